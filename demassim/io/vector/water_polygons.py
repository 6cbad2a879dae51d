"""Polygons of standing water, with the heights that their outlines carry."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.io.raster.datums import datum_shift
from demassim.io.raster.rasters import Raster
from demassim.io.reference.crs import (
    horizontal_transformer,
    horizontal_unit,
    measures_depth,
    usual_z_unit,
    vertical_unit,
)
from demassim.io.vector.features import Features, names_of, polygon_parts, read_features, repaired
from demassim.io.vector.vectors import name_to_read, projected, reading_vectors, usable_crs

_NO_HEIGHT = 9000.0  # no water lies so many metres from sea level, but -9999 and the like do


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
    with reading_vectors(path) as (pyogrio, source):
        layers = [name for name, kind in pyogrio.list_layers(source) if kind is not None]
    polygons = []
    for layer in layers:
        polygons += _of_layer(read_features(path, "Polygon", layer), model, len(layers) > 1, warnings)
    if not polygons:
        raise InputError(f"{path}: it holds no polygons. Give --water the outlines of the water as polygons.")
    return polygons


def _of_layer(features: Features, model: Raster, one_of_several: bool, warnings: list[str]) -> list[WaterPolygon]:
    path, (parts, owners) = features.path, polygon_parts(features.shapes)
    if parts.size == 0:
        return []
    crs = usable_crs(path, parts, features.crs, None, warnings)
    names = names_of(features, "name", f"{features.layer} " if one_of_several else "polygon ")
    polygons = []
    for part, flat, owner in zip(parts, projected(path, parts, crs, model), owners.tolist(), strict=True):
        z = shapely.get_coordinates(part, include_z=True)[:, 2]
        heights = _in_model_heights(path, shapely.get_coordinates(flat), z, crs, model, warnings)
        for outline in polygon_parts(np.array([repaired(flat)]))[0]:
            polygons.append(WaterPolygon(names[owner], outline, heights, not z.any()))
    return polygons


def _in_model_heights(
    path: Path, xy: FloatArray, z: FloatArray, crs: CRS | None, model: Raster, warnings: list[str]
) -> FloatArray:
    unit = vertical_unit(crs)
    if unit is None:
        as_model = horizontal_transformer(crs, model.crs) is None
        unit = model.z_unit if crs is None or as_model else usual_z_unit(horizontal_unit(crs))
    z = z * unit.metres * (-1 if measures_depth(crs) else 1)
    known = np.abs(z) < (_NO_HEIGHT * min(unit.metres, 1))
    xy, z = xy[known], z[known]
    if not z.any() or vertical_unit(crs) is None:
        return z
    # GeoJSON declares ellipsoidal heights by definition, whatever was put in it.
    if name_to_read(path).lower().endswith((".geojson", ".json")) and crs is not None and crs.is_geographic:
        return z
    try:
        shift, doubt = datum_shift(path, crs, model, None)
    except InputError:
        raise InputError(
            f"{path}: its heights are on a datum that cannot be converted to the model's here. "
            "Save it with heights on the model's datum, or with none."
        ) from None
    if doubt:
        warnings.append(f"{path}: its heights may be on another datum than the model's, and were not converted.")
    z = shift.convert(xy[:, 0].copy(), xy[:, 1].copy(), z) if shift else z
    return z[np.isfinite(z)]
