"""A model without heights, which gives a first survey its cells. Gridding that survey is then updating this model."""

import math
from itertools import islice
from pathlib import Path

import numpy as np
import shapely
from affine import Affine
from pyproj import CRS
from scipy.spatial import KDTree

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Grid
from demassim.core.round_numbers import ladder
from demassim.io.clouds.classes import class_table, ground_classes
from demassim.io.raster.overlay_vrt import Layers, Overlay, overlay_text
from demassim.io.raster.rasters import BLANK_TAG, Raster
from demassim.io.reference.crs import (
    horizontal_part,
    measures_depth,
    reproject,
    rough_metres_per_unit,
    vertical_unit,
)
from demassim.io.reference.frames import BareFrame
from demassim.io.reference.units import METRE
from demassim.io.survey.grids import GridSurvey
from demassim.io.survey.surveys import Survey
from demassim.points.site import Site
from demassim.update.intake.opening import open_as_set
from demassim.update.settings import UpdateSettings
from demassim.update.stable_mask import read_polygons

_SAMPLED_POINTS = 200_000
_NEIGHBOURS = 32
_MANY_POINTS, _FINEST = 20_000, 8  # fewer points get up to so many cells between them, so that their kinks show
_ROUND_CELLS = (1, 2, 2.5, 5)


def for_a_first_model(settings: UpdateSettings, grows: bool) -> UpdateSettings:
    """The survey sets the level, and the blank model has the cells that were asked for."""
    trust = "auto" if settings.control else "survey"
    return settings.model_copy(update={"trust": trust, "res": None, "extent": "union" if grows else "old"})


def blank_like(model: Raster, path: Path) -> bytes:
    """The text of a VRT at `path`."""
    return _text(path, model.grid, model.crs, model.z_unit.name)


def surveys_near(paths: list[Path], settings: UpdateSettings, boundary: Path | None) -> list[Survey]:
    """The files that a first model draws on, of which a COPC file reads only what lies near the `boundary`."""
    near = None
    if boundary and (first := open_as_set(paths[:1], None, settings)[0]).crs:
        frame = BareFrame(first.path, Grid(Affine.identity(), 1, 1), first.crs, first.z_unit)
        x, y = shapely.get_coordinates(read_polygons(boundary, frame, [])).T
        near = x, y, first.crs
    return open_as_set(paths, None, settings, near)


def blank_for(
    surveys: list[Survey], settings: UpdateSettings, boundary: Path | None, path: Path, like: Raster | None = None
) -> bytes:
    """In the CRS and the unit of the largest file, around the `boundary`. Without one, the model must grow.

    If it is `like` a raster, it has that one's CRS and unit, and some of its cells.
    """
    survey = max(surveys, key=lambda each: (each.crs_declared, each.count))
    x, y, share, thinning = _some_ground(survey, settings)
    if like is not None:
        x, y = like.project(x, y, survey.crs)
        middle = np.argsort(np.hypot(x - np.nanmedian(x), y - np.nanmedian(y)))[:1]
        return _text(path, _around(Site.of(like, settings.res).grid, x[middle], y[middle]), like.crs, like.z_unit.name)
    crs, z_unit = _crs_for(survey, float(np.median(x)), float(np.median(y)), settings), survey.z_unit
    x, y = reproject(x, y, survey.crs, crs)
    metres = rough_metres_per_unit(crs)
    own = survey.raster.grid if isinstance(survey, GridSurvey) else None
    if settings.res:
        cell = settings.res / metres
    elif own:
        cell = math.sqrt(abs(own.transform.determinant))
    else:
        cell = _round_cell(x, y, thinning, share * sum(each.count for each in surveys))
    # A grid keeps its own cells, and other corners are round numbers.
    lattice = Grid(own.transform if own and not settings.res else Affine.scale(cell, -cell), 1, 1)
    central = [np.argmin(np.hypot(x - np.median(x), y - np.median(y)))]
    x, y = x[central], y[central]
    if own:
        x, y = (axis.ravel() for axis in own.to_world(*own.probes(2)))
    if boundary:
        frame = BareFrame(survey.path, _around(lattice, x, y), crs, z_unit)
        x, y = shapely.get_coordinates(read_polygons(boundary, frame, [])).T
    unit = vertical_unit(crs) or (z_unit if z_unit.is_foot else METRE)
    return _text(path, _around(lattice, x, y), crs, unit.name)


def _text(path: Path, grid: Grid, crs: CRS | None, unit: str) -> bytes:
    return overlay_text(Overlay(grid, crs, "float32", -9999.0, unit, [""], {BLANK_TAG: "1"}, Layers()), path)


def _around(lattice: Grid, x: FloatArray, y: FloatArray) -> Grid:
    cells = np.array(lattice.to_cells(x, y)).round(6)
    corner = np.floor(cells.min(axis=1))
    width, height = np.maximum(np.ceil(cells.max(axis=1)) - corner, 1).astype(int).tolist()
    return Grid(lattice.transform @ Affine.translation(*corner), height, width)


def _some_ground(survey: Survey, settings: UpdateSettings) -> tuple[FloatArray, FloatArray, float, float]:
    """The places of its first points on the ground, their share of all kinds, and of the ground points around them."""
    chunks = list(islice(survey.chunks(_SAMPLED_POINTS), 2))
    if not chunks or not (placed := np.isfinite((chunk := chunks[0]).x + chunk.y + chunk.z)).any():
        raise InputError(f"{survey.path}: it holds no heights. Check that it is the right file.")
    ground = placed & class_table(settings.classes or ground_classes(survey))[chunk.classification]
    if settings.surface == "dsm" or ground.mean() < 0.01:
        ground = placed
    x, y = chunk.x[ground], chunk.y[ground]
    # In a COPC file, or a shuffled one, later points fall among the first.
    side, later = np.hypot(np.ptp(x), np.ptp(y)) / 50 + 1e-12, chunks[-1]
    is_mixed = np.isin(later.x // side + 1j * (later.y // side), x // side + 1j * (y // side)).mean() > 0.9
    return x, y, float(ground.mean()), len(chunk) / survey.count if is_mixed and chunks[1:] else 1.0


def _crs_for(survey: Survey, x: float, y: float, settings: UpdateSettings) -> CRS | None:
    crs = survey.crs
    if crs is None:
        unit = survey.xy_unit
        return CRS(f'LOCAL_CS["site grid",UNIT["{unit.name}",{unit.metres!r}]]') if unit.is_foot else None
    if crs.is_geographic and not isinstance(survey, GridSurvey):
        if abs(y) > 90:
            raise InputError(f"{survey.path}: its CRS is in degrees, but its y of {y:.7g} is no latitude. Pass --crs.")
        return CRS.from_epsg((32601 if y >= 0 else 32701) + int((x + 180) % 360 // 6))
    return horizontal_part(crs) if settings.geoid or survey.gives_depths or measures_depth(crs) else crs


def _round_cell(x: FloatArray, y: FloatArray, thinning: float, count: float) -> float:
    """About the spacing of `count` points. Where these lie, they are the share `thinning` of them."""
    places = np.unique(np.c_[x, y], axis=0)
    if len(places) < 3:
        return 1.0
    neighbours = min(_NEIGHBOURS, len(places) - 1)
    reach = KDTree(places).query(places[:: len(places) // 2000 + 1], [neighbours + 1])[0]
    spacing = float(np.median(reach)) * math.sqrt(math.pi / neighbours)
    spacing *= math.sqrt(thinning)
    wanted = spacing * float(np.clip(math.sqrt(count / _MANY_POINTS), 1 / _FINEST, 1))
    return min(ladder(wanted / 3, wanted * 3, _ROUND_CELLS), key=lambda cell: abs(math.log(cell / wanted)))
