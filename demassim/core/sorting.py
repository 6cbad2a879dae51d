"""Grouping by whole-number keys, several times faster than `np.unique` does."""

import numpy as np

from demassim.core.arrays import IntArray


def stable_order(keys: IntArray) -> IntArray:
    """A stable argsort. NumPy sorts plain values in vector lanes, so each key carries its place in its low bits."""
    bits = keys.size.bit_length()
    if keys.size == 0 or keys.min() < 0 or int(keys.max()).bit_length() + bits > 63:
        return np.argsort(keys, kind="stable")
    return np.sort(keys.astype(np.int64, copy=False) << bits | np.arange(keys.size)) & (2**bits - 1)


def runs_of(keys: IntArray) -> tuple[IntArray, IntArray]:
    """Where each run of equal keys starts, and its length."""
    starts = np.flatnonzero(np.r_[keys.size > 0, keys[1:] != keys[:-1]])
    return starts, np.diff(starts, append=keys.size)


def narrowed(keys: IntArray) -> IntArray:
    """Keys from 0 up, in 32 bits if they fit, which sort twice as fast."""
    return keys.astype(np.int32) if keys.max(initial=0) < 2**31 else keys
