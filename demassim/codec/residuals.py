"""Coding one integer, given where it is expected and how far off that tends to be.

Its error follows Student's t distribution, held as tables of integers, which are the same on every processor.
"""

from functools import cache
from itertools import accumulate
from math import isqrt
from typing import NamedTuple

import numpy as np

from demassim.codec.range_coder import (
    TOTAL,
    Coder,
    bit_length,
    code_adaptive_bit,
    code_bits,
    code_magnitude,
    is_decoding,
    narrow,
    peek,
    unit_of,
)
from demassim.core.arrays import IntArray
from demassim.core.compiled import bare_step

MOST_DEGREES = 32
REACH = 32  # in scales
# The rest of TOTAL gives each symbol one count, so that none is impossible.
_HALF = (TOTAL - 2048) // 2
_STEPS = 32 * REACH
_POSITION_BITS = 13
_GUESS_BITS = 12
# Predictions, errors and scales are counted in 256ths.
FRACTION_BITS = 8
ONE = 1 << FRACTION_BITS

_ESCAPE_CONTEXTS = 64
_CHANCE_CLASSES = 16
PATTERNS = 128
CONTEXTS = _ESCAPE_CONTEXTS + PATTERNS * _CHANCE_CLASSES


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


class Bins(NamedTuple):
    """The integers, cut into runs of 2^shift. Bin 0 holds the prediction; bins ±last hold all that lies beyond."""

    first_value: int  # of bin 0
    first_edge: int  # of bin 0, from the prediction
    shift: int
    last: int
    scale: int


@bare_step
def bins_around(prediction: int, scale: int) -> Bins:
    # Where a scale spans 8 bins or more, the values within one are as good as equally likely.
    shift = max(bit_length(scale) - FRACTION_BITS - 4, 0)
    first_value = ((prediction + ONE // 2) >> FRACTION_BITS) - ((1 << shift) >> 1)
    last = (REACH * scale >> (FRACTION_BITS + shift)) + 2
    return Bins(first_value, first_value * ONE - ONE // 2 - prediction, shift, last, scale)


@bare_step
def _bin_of(bins: Bins, value: int) -> int:
    return min(max((value - bins.first_value) >> bins.shift, -bins.last), bins.last)


@bare_step
def _start_of(distribution: Distribution, bins: Bins, number: int) -> int:
    if number <= -bins.last:
        return 0
    if number > bins.last:
        return TOTAL
    edge = bins.first_edge + (number << (FRACTION_BITS + bins.shift))
    return mass_below(distribution, edge, bins.scale) + number + bins.last


@bare_step
def code_repeat(
    coder: Coder,
    counters: IntArray,
    distribution: Distribution,
    bins: Bins,
    pattern: int,
    earlier: int,
    value: int,
    gone: int,
) -> tuple[bool, int, int]:
    """Whether `value` equals `earlier`; and the start and number of the counts that are ruled out if it does not.

    `gone` counts were ruled out before.
    """
    number = _bin_of(bins, earlier)
    start = _start_of(distribution, bins, number)
    counts = _start_of(distribution, bins, number + 1) - start
    inside = abs(number) < bins.last
    chance = (counts * TOTAL // (TOTAL - gone)) >> bins.shift if inside else 0
    # Classes by powers of two, away from one half on either side.
    if chance < TOTAL // 2:
        kind = max(bit_length(chance) - 16, 0)
    else:
        kind = min(31 - bit_length(TOTAL - chance), _CHANCE_CLASSES - 1)
    context = _ESCAPE_CONTEXTS + pattern * _CHANCE_CLASSES + kind
    repeated = code_adaptive_bit(coder, counters, context, chance, value == earlier)
    return repeated, start, counts if inside and bins.shift == 0 else 0


@bare_step
def code_value(
    coder: Coder,
    counters: IntArray,
    distribution: Distribution,
    bins: Bins,
    ruled_out: tuple[int, int, int, int],
    value: int,
) -> int:
    """`ruled_out` is the start and size of two runs of counts, the lower first, which the other bins close up over."""
    lower, lower_size, upper, upper_size = ruled_out
    total = TOTAL - lower_size - upper_size
    unit = unit_of(coder, total)
    if is_decoding(coder):
        count = peek(coder, unit, total)
        count += lower_size if count >= lower else 0
        count += upper_size if count >= upper else 0
        number, start, end = _search(distribution, bins, count)
    else:
        number = _bin_of(bins, value)
        start, end = _start_of(distribution, bins, number), _start_of(distribution, bins, number + 1)
    closed = (lower_size if start > lower else 0) + (upper_size if start > upper else 0)
    narrow(coder, (start - closed) * unit, (end - start) * unit)
    offset = value - bins.first_value
    if abs(number) == bins.last:
        sign = 1 if number > 0 else -1
        beyond = code_magnitude(coder, counters, 0, sign * (offset >> bins.shift) - bins.last + 1)
        number += sign * (beyond - 1)
    return bins.first_value + (number << bins.shift) + code_bits(coder, bins.shift, offset)


@bare_step
def _search(distribution: Distribution, bins: Bins, count: int) -> tuple[int, int, int]:
    """The bin that holds `count`, with its first count and the next bin's."""
    guess = (guess_offset(distribution, count, bins.scale) - bins.first_edge) >> (FRACTION_BITS + bins.shift)
    number = min(max(guess, -bins.last), bins.last)
    start, end = _start_of(distribution, bins, number), _start_of(distribution, bins, number + 1)
    while count < start:
        number -= 1
        start, end = _start_of(distribution, bins, number), start
    while count >= end:
        number += 1
        start, end = end, _start_of(distribution, bins, number + 1)
    return number, start, end
