"""Names for the kinds of array that pass between modules, the check at the door, and ragged lists held flat."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from demassim.core.errors import InputError

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]


def finite_columns(**named: ArrayLike) -> list[FloatArray]:
    """A caller's arrays as flat float64 columns of one length. Kernels check nothing, so this does."""
    try:
        columns = np.broadcast_arrays(*(np.asarray(values, dtype=np.float64) for values in named.values()))
    except ValueError:
        raise InputError(f"{', '.join(named)} must be numbers in arrays of one shape.") from None
    for name, column in zip(named, columns, strict=True):
        if column.size == 0 or not np.isfinite(column).all():
            raise InputError(f"{name} is empty or holds NaN or infinity. Leave such points out.")
    return [column.flatten() for column in columns]


def ranges(firsts: IntArray, counts: IntArray) -> IntArray:
    """The numbers from each first one on, `counts` of them, one run after another."""
    return np.arange(counts.sum()) + np.repeat(firsts - (np.cumsum(counts) - counts), counts)


def owners(counts: IntArray) -> IntArray:
    """For each item, the number of the run that it is in."""
    return np.repeat(np.arange(counts.size), counts)


def offsets(counts: IntArray) -> IntArray:
    """Where each run starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def runs_of(keys: IntArray) -> tuple[IntArray, IntArray]:
    """Where each run of equal keys starts, and its length."""
    starts = np.flatnonzero(np.r_[keys.size > 0, keys[1:] != keys[:-1]])
    return starts, np.diff(starts, append=keys.size)
