"""The part of a COPC file that lies in a box."""

import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from laspy import Bounds, CopcReader, DecompressionSelection
from numpy.typing import NDArray

from demassim.core.arrays import FloatArray

_POINTS_AT_ONCE = 4_000_000


def share_within(box: FloatArray, bounds: FloatArray) -> float:
    """Of the ground within `bounds`. Both have rows of the least and the greatest x and y."""
    inside = np.minimum(box[1], bounds[1]) - np.maximum(box[0], bounds[0])
    return 0.0 if (inside < 0).any() else float(np.prod((inside + 1e-9) / (bounds[1] - bounds[0] + 1e-9)))


def records_within(file: IO[bytes], box: FloatArray, layers: DecompressionSelection) -> Iterator[NDArray[Any]]:
    """Square by square, since the reader holds all that it is asked for."""
    reader = CopcReader(file, decompression_selection=layers)
    header = reader.header
    bounds, scales, offsets = np.array([header.mins[:2], header.maxs[:2]]), header.scales[:2], header.offsets[:2]
    sides = math.ceil(math.sqrt(header.point_count * share_within(box, bounds) / _POINTS_AT_ONCE)) or 1
    # In the file's own whole numbers, so that no point falls into two squares.
    low, high = np.round((np.clip(box, *bounds) - offsets) / scales)
    edges = np.round(np.linspace(low, high + 1, sides + 1))
    for column, row in np.ndindex(sides, sides):
        first, last = edges[[column, row], [0, 1]], edges[[column + 1, row + 1], [0, 1]] - 1
        yield reader.query(Bounds(first * scales + offsets, last * scales + offsets)).array
