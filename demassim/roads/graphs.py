"""Segments from tails to heads, as sparse matrices."""

from typing import Any

import numpy as np
from scipy import sparse

from demassim.core.arrays import IntArray


def differences(tails: IntArray, heads: IntArray, count: int) -> Any:
    """The sparse matrix from heights to each segment's rise."""
    places = np.tile(np.arange(tails.size), 2), np.r_[tails, heads]
    return sparse.csr_array((np.repeat([-1.0, 1.0], tails.size), places), (tails.size, count))
