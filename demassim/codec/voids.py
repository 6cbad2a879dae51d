"""The cells that hold no height: finding them, and coding where they are and which bits they hold."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from demassim.codec.range_coder import Coder, code_bits, code_flag, new_counters
from demassim.core.arrays import BoolArray, IntArray
from demassim.core.compiled import bare_kernel

_MOST_MARKERS = 3
_PATTERNS = 128


def find_heights(samples: NDArray[Any], nodata: float | None) -> tuple[BoolArray, NDArray[Any]]:
    """Which cells are worth predicting, and their distinct values in order. Any answer would be lossless."""
    valid = np.isfinite(samples)
    if nodata is not None:
        valid &= samples != nodata
    ordered = np.sort(samples[valid])
    distinct = ordered[np.concatenate([[True], ordered[1:] != ordered[:-1]])] if ordered.size else ordered
    # A marker that the file does not declare lies far from all the heights.
    for _ in range(_MOST_MARKERS):
        if distinct.size < 3:
            break
        low, second, last_but_one, high = (float(distinct[index]) for index in (0, 1, -2, -1))
        below, above = second - low, high - last_but_one
        if max(below, above) <= max(2 * (last_but_one - second), 1000):
            break
        valid &= samples != distinct[0 if below > above else -1]
        distinct = distinct[1:] if below > above else distinct[:-1]
    return valid, distinct


def code_voids(coder: Coder, valid: BoolArray, patterns: IntArray, bits: int) -> BoolArray:
    """Write or read which cells are valid. `patterns` has the bits of the others, and is filled when reading."""
    void = np.zeros((valid.shape[0] + 2, valid.shape[1] + 4), np.uint8)
    void[2:, 2:-2] = ~valid
    _code_voids(coder, new_counters(_PATTERNS + 1), void, patterns, bits)
    return void[2:, 2:-2] == 0


@bare_kernel
def _code_voids(coder: Coder, counters: IntArray, void: IntArray, patterns: IntArray, bits: int) -> None:
    previous = 0
    for row in range(2, void.shape[0]):
        here, above = void[row], void[row - 1]
        for column in range(2, void.shape[1] - 2):
            context = here[column - 1] + 2 * above[column] + 4 * above[column - 1] + 8 * above[column + 1]
            context += 16 * here[column - 2] + 32 * void[row - 2, column] + 64 * above[column + 2]
            here[column] = code_flag(coder, counters, context, here[column] == 1)
            if here[column]:
                pattern = patterns[row - 2, column - 2]
                if not code_flag(coder, counters, _PATTERNS, pattern == previous):
                    previous = code_bits(coder, bits, pattern)
                patterns[row - 2, column - 2] = previous
