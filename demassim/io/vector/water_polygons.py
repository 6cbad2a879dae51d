"""Polygons of standing water, with the heights that their outlines carry."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.io.raster.rasters import Raster
from demassim.io.vector.features import Features, names_of, polygon_parts, read_layers, repaired
from demassim.io.vector.lines import in_model_heights
from demassim.io.vector.vectors import check_cad_unit, projected, usable_crs


@dataclass(frozen=True)
class WaterPolygon:
    """One valid polygon in the model's CRS. `heights` are its corners' in metres, and empty if it has none.

    It is `at_zero` if they are all stored as 0, which is also how many programs store no height.
    """

    name: str
    outline: Any
    heights: FloatArray
    at_zero: bool


def read_water_polygons(path: Path, model: Raster, warnings: list[str]) -> list[WaterPolygon]:
    """Those of all layers. Each part of a multi-part feature stands alone."""
    layers, polygons = read_layers(path, "Polygon"), []
    for features in layers:
        polygons += _of_layer(features, model, len(layers) > 1, warnings)
    if not polygons:
        raise InputError(f"{path}: it holds no polygons. Give --water the outlines of the water as polygons.")
    return polygons


def _of_layer(features: Features, model: Raster, one_of_several: bool, warnings: list[str]) -> list[WaterPolygon]:
    path, (parts, owners) = features.path, polygon_parts(features.shapes)
    if parts.size == 0:
        return []
    check_cad_unit(path, features.crs, features.cad_unit, model)
    crs = usable_crs(path, parts, features.crs, None, warnings)
    names = names_of(features, "name", f"{features.layer} " if one_of_several else "polygon ")
    polygons = []
    for part, flat, owner in zip(parts, projected(path, parts, crs, model), owners.tolist(), strict=True):
        z = shapely.get_coordinates(part, include_z=True)[:, 2]
        heights = in_model_heights(features, shapely.get_coordinates(flat), z, crs, model, warnings)
        for outline in polygon_parts(np.array([repaired(flat)]))[0]:
            polygons.append(WaterPolygon(names[owner], outline, heights[np.isfinite(heights)], not z.any()))
    return polygons
