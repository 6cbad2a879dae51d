"""`demassim terrain`: slope, aspect, curvature, normals, hillshade or contours."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.choices import ATTRIBUTES, SMOOTH_METHODS, check_choice, check_positive
from demassim.core.errors import SettingsError
from demassim.core.grid import Window
from demassim.core.notices import Notice
from demassim.core.progress import Progress
from demassim.core.round_numbers import ladder
from demassim.core.run import Run
from demassim.core.version import __version__
from demassim.heights.overview import round_interval
from demassim.io.cad.writing import MOST_IN_DXF, drawing_unit, write_dxf_contours
from demassim.io.files.outputs import check_outputs, staged_outputs
from demassim.io.raster.output import CreationOptions, creation_options_of
from demassim.io.raster.rasters import Raster, all_voids, open_raster
from demassim.io.reference.crs import horizontal_part
from demassim.io.reference.epochs import PLACING_TAGS
from demassim.io.reference.units import METRE, Unit, unit_named
from demassim.io.vector.vectors import DRIVERS, write_layer
from demassim.surface.attributes import Shape
from demassim.surface.contours import Lines, joined, trace
from demassim.surface.interpolation import HALO, Surface
from demassim.workflows.data_arguments import Input, as_file, taking_data
from demassim.workflows.naming import PathName, geotiff_name, output_name
from demassim.workflows.results import GridResult, Layers
from demassim.workflows.running import running
from demassim.workflows.styles import style_contours
from demassim.workflows.tiled_output import write_by_tile

TILE_SIZE = 1024
_OTHER_NAMES = {"curvature": "total-curvature", "normal": "normals", "contour": "contours"}
_LAYOUTS: dict[str, dict[str, Any]] = {
    "slope": {"unit": "degree"},
    # The mean of 359° and 1° is not 180°.
    "aspect": {"unit": "degree", "overview_resampling": "nearest"},
    "normals": {"bands": 3, "descriptions": ("east", "north", "up")},
    "hillshade": {"dtype": np.uint8, "nodata": 0},
}
_CONTOUR_TILE_SIZE = 512
_VERTICES_HELD = 1_500_000
_MAJOR_EVERY = 5


@dataclass(frozen=True)
class TerrainResult(GridResult):
    """What `derive_terrain` wrote.

    `to_xarray()` loads a raster under the attribute's name, or normals as `east`, `north` and `up`.

    Attributes
    ----------
    output : Path
        The raster, or the file of contours.
    attribute : str
        What it holds, such as "slope".
    count : int
        How many cells have a value, or how many contour lines there are.
    method : str or None
        The interpolator that was used. It is None for contours.
    interval_m : float or None
        The metres between contours. It is None for the other attributes.
    interval_ft : float or None
        The same in feet, if it was given in feet or chosen for a model in feet.
    warnings : tuple of str
        What to check before you rely on the result.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> demassim.derive_terrain(scene.old, "contours.gpkg", "contours", interval=2.0).interval_m
    2.0
    """

    output: Path
    attribute: str
    count: int
    method: str | None
    interval_m: float | None
    interval_ft: float | None
    warnings: tuple[str, ...]

    def _layers(self) -> Layers:
        names = {"contours": [], "normals": ["east", "north", "up"]}.get(self.attribute, [self.attribute])
        return {name.replace("-", "_"): (self.output, band) for band, name in enumerate(names, 1)}

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        if self.interval_m is not None:
            apart = f"{self.interval_ft:g} ft" if self.interval_ft else f"{self.interval_m:g} m"
            return [f"Wrote {self.output}: {self.count:,} contours, {apart} apart."]
        return [f"Wrote {self.output}: the {self.attribute.replace('-', ' ')} of {self.count:,} cells."]


class Attribute(NamedTuple):
    """A raster to derive from the heights. Only a hillshade has a `sun`: its azimuth and altitude."""

    name: str
    method: str
    sun: tuple[float, ...]

    @staticmethod
    def of(name: str, method: str | None, azimuth: float, altitude: float) -> "Attribute":
        # The C1 spline's second derivatives jump at the cell centres.
        method = method or ("bspline" if name.endswith("curvature") else "spline")
        return Attribute(name, method, (azimuth, altitude) if name == "hillshade" else ())

    def layout(self, model: Raster) -> dict[str, Any]:
        """The arguments of its `RasterWriter`."""
        tags = {"DEMASSIM_VERSION": __version__, "AREA_OR_POINT": "Area"}
        tags |= {key: value for key, value in model.tags.items() if key in PLACING_TAGS}
        usual = {"dtype": np.float32, "nodata": None, "descriptions": [self.name], "tags": tags}
        return usual | _LAYOUTS.get(self.name, {"unit": "1/m"})

    def values(self, model: Raster, tile: Window) -> FloatArray:
        window = tile.grown(HALO).intersection(model.grid.window)
        columns, rows = tile.moved(-window.row, -window.column).centres()
        strips = Shape.in_strips(Surface(model.read(window), self.method), columns, rows, model.cells_per_metre(tile))
        parts = [getattr(strip, self.name.replace("-", "_"))(*self.sun).astype(np.float32) for strip in strips]
        return np.concatenate(parts, axis=-2)


@taking_data("dem")
def derive_terrain(
    dem: Input,
    output: PathName,
    attribute: str,
    *,
    method: str | None = None,
    interval: float | str | None = None,
    azimuth: float = 315.0,
    altitude: float = 45.0,
    co: CreationOptions = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> TerrainResult:
    """Derive slope, aspect, curvature, normals, a hillshade or contours from a model.

    Parameters
    ----------
    dem : path or data
        The elevation model: a raster file, a folder of tiles, or an xarray DataArray in memory.
    output : path
        The .tif file to write; for contours, a .gpkg, .geojson or .dxf file.
    attribute : str
        What to derive. "slope" is in degrees from level. "aspect" is the way downhill, in degrees clockwise from grid
        north. "profile-curvature", "plan-curvature" and "total-curvature" are in 1/m, and positive on convex ground.
        "normals" are unit vectors in three bands: east, north and up. "hillshade" is bytes from 1 to 255. "contours"
        are lines.
    method : str, optional
        One of the smooth interpolators that `Surface` lists. By default "spline", or for curvature "bspline". Contours
        take none.
    interval : float or str, optional
        The metres between contours, or a length with its unit, such as "1ft". By default a round number in the unit of
        the model's heights, which gives about 15 to 50 levels.
    azimuth : float, default 315.0
        The direction of a hillshade's sun, in degrees clockwise from north.
    altitude : float, default 45.0
        The height of that sun, in degrees from 0 to 90.
    co : dict or list of str, optional
        Creation options of GDAL's COG driver for a raster, such as {"COMPRESS": "ZSTD"}. By default DEFLATE.
    workers : int, optional
        How many cores to use. By default all of them.
    overwrite : bool, default False
        Replace outputs that exist already.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.

    Returns
    -------
    TerrainResult
        The file, and what it holds.

    Raises
    ------
    InputError
        If the model cannot be read, holds only voids, or is in degrees and the output is DXF.
    OutputError
        If an output exists and `overwrite` is not set, has the wrong suffix, or cannot be written.
    SettingsError
        If the attribute is unknown, or an option makes no sense for it.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> demassim.derive_terrain(scene.old, "slope.tif", "slope").summary()
    ['Wrote slope.tif: the slope of 60,000 cells.']
    """
    creation = creation_options_of(co)
    dem = as_file(dem)
    attribute = check_terrain_options(attribute, method, interval, azimuth, altitude)
    target = output_name(output, *DRIVERS, ".dxf") if attribute == "contours" else geotiff_name(output)
    metres = feet = None
    with open_raster(dem) as model:
        model.grid.window.workable(model.path)
        check_outputs([target], model.files, overwrite)
        with staged_outputs([target], overwrite=overwrite) as staged, running(workers, staged.scratch, progress) as run:
            if attribute == "contours":
                size, unit = _interval_for(model, interval, run.executor.workers)
                metres, feet = size * unit.metres, size if unit.is_foot else None
                write = _draw_contours if target.name.lower().endswith(".dxf") else write_contours
                count = write(run, model, metres, staged.path(target))
                if target.suffix.lower() == ".geojson" and not (model.crs and model.crs.to_authority()):
                    model.warn(f"it has no CRS with a code, so some programs will misplace {target}. Use a .gpkg file.")
            else:
                wanted = Attribute.of(attribute, method, azimuth, altitude)
                method = wanted.method
                count = write_by_tile(
                    run,
                    attribute,
                    partial(wanted.values, model),
                    list(model.grid.window.tiles(TILE_SIZE)),
                    staged.path(target),
                    model.grid,
                    model.crs and horizontal_part(model.crs),
                    if_empty=None if attribute == "aspect" else all_voids(model.path),
                    creation_options=creation,
                    **wanted.layout(model),
                )
    return TerrainResult(target, attribute, count, method, metres, feet, tuple(model.warnings))


def check_terrain_options(
    attribute: str, method: str | None, interval: float | str | None, azimuth: float, altitude: float
) -> str:
    """Returns the attribute's usual name."""
    attribute = _OTHER_NAMES.get(attribute, attribute.replace("_", "-"))
    check_choice("attribute", attribute, (*ATTRIBUTES, "contours"))
    if interval is not None:
        _length(interval)
    if method is not None:
        check_choice("method", method, SMOOTH_METHODS)
    if (interval if attribute != "contours" else method) is not None:
        raise SettingsError(
            Notice(
                "needless-option",
                "{--interval} is for contours, and {--method} for the other attributes. Leave it out.",
            )
        )
    if not (0 <= altitude <= 90 and abs(azimuth) <= 360):
        raise SettingsError(
            Notice(
                "bad-value", "the sun's {--altitude} must be from 0 to 90 degrees, and its {--azimuth} from 0 to 360."
            )
        )
    return attribute


def _length(interval: float | str) -> tuple[float, Unit]:
    """A plain number is in metres."""
    unit: Unit | None = METRE
    size = interval
    if isinstance(interval, str) and (parts := re.fullmatch(r"\s*(-?\d*\.?\d+(?:[eE][-+]?\d+)?)\s*(\D*)", interval)):
        size, unit = float(parts[1]), unit_named(parts[2] or "m")
    if unit is None or isinstance(size, str):
        template = "{--interval} cannot be {value!r}: give metres, or a number and its unit, as in 1ft."
        raise SettingsError(Notice("bad-value", template, value=interval))
    check_positive(interval=size)
    return size, unit


def _interval_for(model: Raster, interval: float | str | None, workers: int) -> tuple[float, Unit]:
    if interval is not None:
        size, unit = _length(interval)
        # A foot is the model's kind of foot, or its levels would not be round.
        return size, model.z_unit if unit.agrees_with(model.z_unit) else unit
    least = round_interval(model, model.grid.window, workers) / model.z_unit.metres
    return ladder(least, 10 * least)[0], model.z_unit


def write_contours(run: Run, model: Raster, interval: float, path: Path) -> int:
    """Returns the number of lines. Those of a large model are cut at some tile edges, where they share their ends."""
    count = 0
    for lines, numbers, _ in _contours(run, model, interval, _VERTICES_HELD):
        metres = numbers * float(interval)
        fields = {"height": (metres / model.z_unit.metres).round(9), "height_m": metres.round(9)}
        write_layer(path, "contours", "LineString", lines, fields, model.crs)
        count += len(lines)
    style_contours(path, "contours", interval / model.z_unit.metres, _MAJOR_EVERY, model.z_unit.name)
    return count


def _draw_contours(run: Run, model: Raster, interval: float, path: Path) -> int:
    unit = drawing_unit(model)
    # Specks are still among the vertices that are held.
    lines, numbers, is_last = next(_contours(run, model, interval, 3 * MOST_IN_DXF))
    if not is_last or shapely.get_num_coordinates(lines).sum() > MOST_IN_DXF:
        raise SettingsError(
            Notice(
                "too-many-vertices",
                "its contours have over {most:,} vertices, which is the limit for DXF. Widen {--interval}, "
                "resample the model to wider cells, or write a .gpkg file.",
                model.path,
                most=MOST_IN_DXF,
            )
        )
    lines = shapely.force_3d(lines, numbers * interval / unit.metres)
    points = (shapely.get_coordinates(line, include_z=True) for line in lines)
    write_dxf_contours(path, zip(points, numbers % _MAJOR_EVERY == 0, strict=True), unit)
    return len(lines)


def _contours(run: Run, model: Raster, interval: float, most: int) -> Iterator[tuple[Lines, IntArray, bool]]:
    """Batches of about `most` vertices: lines in the model's CRS, their levels' numbers, and whether it is the last."""
    held: dict[int, list[Lines]] = defaultdict(list)
    vertices = 0
    has_heights = False
    for found in run.map("contours", _trace_tile, (model, interval), list(model.grid.window.tiles(_CONTOUR_TILE_SIZE))):
        has_heights |= found is not None
        for number, lines in (found or {}).items():
            held[number].append(lines)
            vertices += int(shapely.get_num_coordinates(lines).sum())
        if vertices > most:
            yield *_emptied(model, held), False
            vertices = 0
    if not has_heights:
        raise all_voids(model.path)
    yield *_emptied(model, held), True


def _trace_tile(shared: tuple[Raster, float], tile: Window) -> dict[int, Lines] | None:
    model, interval = shared
    window = Window(tile.row, tile.column, tile.height + 1, tile.width + 1).intersection(model.grid.window)
    heights = model.read(window)
    return None if np.isnan(heights).all() else trace(heights, window, model.grid.window, interval)


def _emptied(model: Raster, held: dict[int, list[Lines]]) -> tuple[Lines, IntArray]:
    levels = {number: joined(held.pop(number)) for number in sorted(held)}
    lines = np.concatenate([np.empty(0, object), *levels.values()])
    numbers = np.repeat(np.array(list(levels), np.int64), [len(each) for each in levels.values()] or 0)
    return shapely.transform(lines, lambda cells: np.column_stack(model.grid.to_world(*cells.T))), numbers
