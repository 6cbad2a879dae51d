"""The volume between two surfaces, from the C1 spline through their differences."""

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.surface.interpolation import Surface

# Two Gauss points in each half of a cell integrate its cubics exactly.
_POINTS = (np.array([[0.25], [0.75]]) + np.array([-0.25, 0.25]) / 3**0.5).ravel()


def cut_and_fill(differences: FloatArray, halo: int, areas: FloatArray) -> tuple[float, float]:
    """The volumes below and above zero, both positive, over the cells inside the halo, which have these areas."""
    surface = Surface(differences, "spline")
    rows, columns = (np.arange(halo, size - halo) for size in differences.shape)
    cut = fill = 0.0
    for down, along in np.ndindex(_POINTS.size, _POINTS.size):
        parts = surface.on_lattice(columns + _POINTS[along], rows + _POINTS[down]) * (areas / _POINTS.size**2)
        cut, fill = cut - float(np.fmin(parts, 0).sum()), fill + float(np.fmax(parts, 0).sum())
    return cut, fill
