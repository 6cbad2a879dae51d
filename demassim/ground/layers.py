"""How far the points of bare ground lie above its lowest ones, through noise and through mismatched strips."""

import numpy as np

from demassim.core.arrays import FloatArray, IntArray

_BLOCK_CELLS = 12
_BIN, _BINS = 0.04, 30  # metres; strips that differ by more than these bins span are not matched
_FEWEST_POINTS = 20
_MOST_STRIPS = 64  # beyond this the numbers are not those of flight lines


def layer_heights(
    column: FloatArray, row: FloatArray, offset: FloatArray, strip: IntArray, tolerance: float
) -> FloatArray:
    """For each point, the median `offset` from the surface of its strip nearby, if that forms a thin layer; else 0.

    Without this, the upper half of the noise would be cut off, and the higher of two overlapping strips.
    """
    numbers, strips = _numbered(strip)
    across, down = ((axis - axis.min()).astype(np.int64) // _BLOCK_CELLS for axis in (column, row))
    shape = (across.max() + 1) * (down.max() + 1), strips, _BINS
    group = (down * (across.max() + 1) + across) * strips + numbers
    low = np.flatnonzero((offset > -tolerance) & (offset < _BIN * (_BINS - 1)))
    bins = np.maximum(offset[low] / _BIN + 0.5, 0).astype(np.int64)
    below = np.bincount(group[low] * _BINS + bins, minlength=np.prod(shape)).reshape(shape).cumsum(axis=2)
    bottom, median, top = (_BIN * (below < share * below[..., -1:]).sum(axis=2) for share in (0.15, 0.5, 0.85))
    thin = (below[..., -1] >= _FEWEST_POINTS) & (top - bottom < 2 * tolerance)
    # A crop is a thin layer too, but it is one in every strip, so the lowest strip is lifted only a little.
    lowest = np.where(thin, median, _BIN * _BINS).min(axis=1, keepdims=True)
    return np.where(thin, median - np.where(lowest > 1.5 * tolerance, lowest, 0), 0).ravel()[group]


def _numbered(strip: IntArray) -> tuple[IntArray, int]:
    names = np.unique(strip[np.r_[True, strip[1:] != strip[:-1]]])
    if not 1 < names.size <= _MOST_STRIPS:
        return np.zeros(strip.size, np.int64), 1
    return np.searchsorted(names, strip), names.size
