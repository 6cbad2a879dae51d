"""Lines with M values, such as a road's chainage, which shapely can read but not build."""

import struct

import numpy as np
import shapely

from demassim.core.arrays import FloatArray, IntArray
from demassim.io.vector.vectors import Geometries

# A shapefile has no NaN. In it, any M under -1e38 means none.
NO_MEASURE = -np.finfo(float).max
_LINESTRING_ZM = 3002


def vertices_of(shapes: Geometries) -> FloatArray:
    """Rows of x, y, z and M, with NaN for what is missing."""
    rows = shapely.get_coordinates(shapes, include_z=True, include_m=True)
    rows[rows[:, 3] < -1e38, 3] = np.nan
    return rows


def measured_lines(rows: FloatArray, line: IntArray) -> Geometries:
    """From rows of x, y, z and M, and the rising number of each one's line."""
    parts = np.split(rows.astype("<f8"), np.flatnonzero(np.diff(line)) + 1)
    with np.errstate(invalid="ignore"):
        return shapely.from_wkb([struct.pack("<BII", 1, _LINESTRING_ZM, len(part)) + part.tobytes() for part in parts])
