"""Ground that the user declares unchanged, or changed: the non-zero cells of a raster, or the inside of polygons."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.errors import InputError
from demassim.io.raster.datums import check_datum_of_grid
from demassim.io.raster.rasters import open_raster
from demassim.io.reference.frames import Frame
from demassim.io.vector.vectors import read_geometries
from demassim.points.site import Site
from demassim.update.settings import UpdateSettings

StableMask = Callable[[FloatArray, FloatArray], BoolArray]
"""Which positions in the site's frame lie on stable ground."""

_GRID_ONLY_SUFFIXES = (".tif", ".tiff", ".asc", ".vrt", ".img")


def stable_mask_of(settings: UpdateSettings, site: Site, notes: list[str]) -> StableMask | None:
    """The ground inside `stable` and outside `unstable`. None if neither is given."""
    masks = [
        (_open(path, site, notes), wanted)
        for path, wanted in ((settings.stable, True), (settings.unstable, False))
        if path
    ]
    return (lambda x, y: np.logical_and.reduce([mask(x, y) == wanted for mask, wanted in masks])) if masks else None


def _open(path: Path, site: Site, notes: list[str]) -> StableMask:
    try:
        raster = open_raster(path, heights=False)
    except InputError:
        if path.suffix.lower() in _GRID_ONLY_SUFFIXES:
            raise
        return _polygon_mask(path, site, notes)
    site.model.add_warnings(check_datum_of_grid(raster, site.model))

    def contains(x: FloatArray, y: FloatArray) -> BoolArray:
        with raster:
            return np.nan_to_num(raster.sample(*site.to_world(x, y), site.model.crs, nearest=True)) != 0

    return contains


def _polygon_mask(path: Path, site: Site, notes: list[str]) -> StableMask:
    ground = read_polygons(path, site.model, notes)
    shapely.prepare(ground)
    return lambda x, y: shapely.contains_xy(ground, *site.to_world(x, y))


def read_polygons(path: Path, model: Frame, notes: list[str]) -> Any:
    """All of a file's polygons as one, in the model's CRS. CAD draws them as closed lines."""
    shapes = read_geometries(path, model, notes)
    polygons = shapes[shapely.get_dimensions(shapes) == 2]
    polygons = polygons if polygons.size else shapely.get_parts(shapely.polygonize(shapes[shapely.is_ring(shapes)]))
    if polygons.size == 0:
        raise InputError(f"{path}: it holds no polygons. Give a file that does.")
    return shapely.union_all(shapely.make_valid(polygons))
