"""Samples of any type as 64-bit integers in the order of their values, and back, without losing a bit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from demassim.core.arrays import IntArray


def bit_patterns(samples: NDArray[Any]) -> IntArray:
    """The samples' bits, as int64."""
    return samples.view(f"u{samples.itemsize}").astype(np.int64)


def from_bit_patterns(patterns: IntArray, dtype: np.dtype[Any]) -> NDArray[Any]:
    return patterns.astype(f"u{dtype.itemsize}").view(dtype)


def unused_bits(samples: NDArray[Any]) -> int:
    """How many of the lowest bits of the mantissa are zero in every sample, as when float32 is stored as float64."""
    if samples.dtype.kind != "f":
        return 0
    used = (
        int(np.bitwise_or.reduce(samples.view(f"u{samples.itemsize}"), axis=None)) | 1 << np.finfo(samples.dtype).nmant
    )
    return (used & -used).bit_length() - 1


def to_ordinals(samples: NDArray[Any], unused: int) -> IntArray:
    """Neighbouring floats differ by one, and -0.0 lies just below 0.0. A uint64 of 2^63 or more wraps around."""
    if samples.dtype.kind != "f":
        return samples.astype(np.int64)
    bits = samples.view(f"i{samples.itemsize}").astype(np.int64)
    return ((bits & (2 ** (8 * samples.itemsize - 1) - 1)) >> unused) ^ (bits >> 63)


def from_ordinals(ordinals: IntArray, dtype: np.dtype[Any], unused: int) -> NDArray[Any]:
    if dtype.kind != "f":
        return ordinals.astype(dtype)
    sign = ordinals >> 63
    return from_bit_patterns(((ordinals ^ sign) << unused) | (sign << (8 * dtype.itemsize - 1)), dtype)
