"""Ragged lists held as one flat array."""

import numpy as np

from demassim.core.arrays import IntArray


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
