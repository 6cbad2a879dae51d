"""Lines with the heights that they carry, such as breaklines."""

from pathlib import Path

import numpy as np
import shapely
from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.io.cad.reading import is_cad, read_drawing
from demassim.io.raster.datums import datum_shift
from demassim.io.reference.crs import (
    horizontal_transformer,
    horizontal_unit,
    measures_depth,
    usual_z_unit,
    vertical_unit,
)
from demassim.io.reference.frames import Frame
from demassim.io.vector.cad_layers import breakline_layers
from demassim.io.vector.features import Features, cad_features, read_layers
from demassim.io.vector.vectors import check_cad_unit, name_to_read, projected, usable_crs

_NO_HEIGHT = 9000.0  # no ground lies so many metres from sea level, but -9999 and the like do


def read_lines(path: Path, model: Frame, notes: list[str]) -> list[FloatArray]:
    """The lines and polygon outlines of all layers, as rows of x and y in the model's CRS, and z in its metres.

    z is NaN where a vertex has no height. A line that is all at 0 has none, since many programs store it so.
    """
    found = []
    if is_cad(path):
        drawing = read_drawing(path)
        check_cad_unit(path, drawing.crs, drawing.unit, model)
        notes += [f"{path}: {sentence}" for sentence in drawing.warnings]
        layers = [cad_features(drawing, breakline_layers(drawing, notes), "LineString")]
    else:
        layers = read_layers(path, "LineString")
    for features in layers:
        parts = shapely.get_parts(shapely.get_parts(features.shapes))
        lines = np.r_[parts[shapely.get_dimensions(parts) == 1], shapely.get_rings(parts)]
        lines = lines[~shapely.is_empty(lines)]
        if lines.size == 0:
            continue
        crs = usable_crs(path, lines, features.crs, None, notes)
        stored, owners = shapely.get_coordinates(lines, include_z=True, return_index=True)
        has_heights = np.bincount(owners, np.nan_to_num(stored[:, 2]) != 0) > 0
        xy = shapely.get_coordinates(projected(path, shapely.force_2d(lines), crs, model))
        z = in_model_heights(features, xy, np.where(has_heights[owners], stored[:, 2], np.nan), crs, model, notes)
        found += np.split(np.column_stack([xy, z]), np.flatnonzero(np.diff(owners)) + 1)
    return found


def in_model_heights(
    features: Features, xy: FloatArray, z: FloatArray, crs: CRS | None, model: Frame, warnings: list[str]
) -> FloatArray:
    """Metres on the model's datum, and NaN for no height. `xy` is in the model's CRS, and `z` as stored in `crs`."""
    path, unit = features.path, features.cad_unit or vertical_unit(crs)
    if unit is None:
        as_model = horizontal_transformer(crs, model.crs) is None
        unit = model.z_unit if crs is None or as_model else usual_z_unit(horizontal_unit(crs))
    z = z * unit.metres * (-1 if measures_depth(crs) else 1)
    known = np.abs(z) < (_NO_HEIGHT * min(unit.metres, 1))
    z = np.where(known, z, np.nan)
    if not z[known].any() or vertical_unit(crs) is None:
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
    if shift:
        z[known] = shift.convert(xy[known, 0], xy[known, 1], z[known])
    return z
