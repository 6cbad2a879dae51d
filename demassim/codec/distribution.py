"""Student's t distribution as tables of integers, which are the same on every processor."""

from functools import cache
from itertools import accumulate
from math import isqrt
from typing import NamedTuple

import numpy as np

from demassim.codec.range_coder import TOTAL
from demassim.core.arrays import IntArray
from demassim.core.compiled import bare_step

MOST_DEGREES = 32
REACH = 32  # in scales
# The rest of TOTAL gives each symbol one count, so that none is impossible.
_HALF = (TOTAL - 2048) // 2
_STEPS = 32 * REACH
_POSITION_BITS = 13
_GUESS_BITS = 12


class Distribution(NamedTuple):
    masses: IntArray  # between the centre and each 32nd of a scale
    guesses: IntArray  # the inverse, roughly: it speeds up the decoder's search, and is no part of the format


@cache
def student(degrees: int) -> Distribution:
    spread = degrees * 64**2
    power = degrees + 1
    densities = [isqrt((spread**power << 80) // (spread + (2 * step + 1) ** 2) ** power) for step in range(_STEPS)]
    # The last term stands for the tail beyond the table.
    whole = sum(densities) + densities[-1] * _STEPS // degrees
    masses = np.array([mass * _HALF // whole for mass in accumulate([0, *densities, 0])], np.int64)
    counts = ((np.arange(1 << _GUESS_BITS) + 0.5) / (1 << _GUESS_BITS) * 2 - 1) * _HALF
    positions = np.sign(counts) * np.interp(np.abs(counts), masses, np.arange(masses.size) * 256)
    return Distribution(masses, positions.astype(np.int64))


@bare_step
def mass_below(distribution: Distribution, offset: int, scale: int) -> int:
    """The counts that lie below `offset` from the centre."""
    position = min(np.int64(np.uint64(abs(offset) << _POSITION_BITS) // np.uint64(scale)), np.int64(_STEPS << 8))
    below, above = distribution.masses[position >> 8], distribution.masses[(position >> 8) + 1]
    mass = below + ((above - below) * (position & 255) >> 8)
    return _HALF + mass if offset >= 0 else _HALF - mass


@bare_step
def guess_offset(distribution: Distribution, count: int, scale: int) -> int:
    return distribution.guesses[count >> (24 - _GUESS_BITS)] * scale >> _POSITION_BITS
