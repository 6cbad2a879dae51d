"""Stations along a line, at even ground distances."""

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import SettingsError
from demassim.io.raster.rasters import Raster
from demassim.io.reference.ground_scale import ground_lengths

_MOST_STATIONS = 5_000_000
_SAME_PLACE_METRES = 1e-6


def stations(model: Raster, vertices_xy: FloatArray, step: float) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Distance, x and y at every vertex and every `step` metres. On a grid in degrees, segments are geodesics."""
    x, y = vertices_xy.T
    ellipsoid = model.crs.get_geod() if model.crs is not None and model.crs.is_geographic else None
    if ellipsoid is not None:
        degrees = np.degrees(model.crs.axis_info[0].unit_conversion_factor) if model.crs else 1
        # One spare segment, since pyproj takes an array of one element for a scalar.
        azimuths, _, lengths = ellipsoid.inv(
            x * degrees, y * degrees, np.roll(x, -1) * degrees, np.roll(y, -1) * degrees
        )
        lengths = lengths[:-1]
    else:
        lengths = ground_lengths(model.crs, x[:-1], y[:-1], x[1:], y[1:])
    vertices = np.r_[0, np.cumsum(lengths)]
    if vertices[-1] > step * _MOST_STATIONS:
        raise SettingsError(f"a line of {vertices[-1]:,.0f} m has too many stations {step:g} m apart. Widen --step.")
    distances = np.union1d(vertices, np.arange(0, vertices[-1], step))
    distances = distances[np.r_[np.diff(distances) > _SAME_PLACE_METRES, True]]
    if ellipsoid is None or distances.size < 2:
        return distances, np.interp(distances, vertices, x), np.interp(distances, vertices, y)
    start = np.searchsorted(vertices, distances, "right") - 1
    east, north, _ = ellipsoid.fwd(x[start] * degrees, y[start] * degrees, azimuths[start], distances - vertices[start])
    return distances, *model.project(east / degrees, north / degrees, None)
