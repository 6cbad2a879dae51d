"""Samples of any type as whole steps on a lattice plus corrections, without losing a bit.

An ordinal is a sample as a 64-bit integer, in the order of the values. A lattice is evenly spaced values, rounded to
the sample type with integer arithmetic alone. A correction is how many ordinals a sample lies from its lattice point.
"""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from demassim.codec.prediction import VOID, Plane
from demassim.codec.range_coder import Coder, bit_length, code_bits, code_flag, code_magnitude, new_counters
from demassim.core.arrays import IntArray
from demassim.core.compiled import bare_kernel, bare_step, kernel

LARGEST_INDEX = 2**30 - 1
_LIMB = 2**32 - 1
# Every sample is on the lattice; or anywhere from its point up to the next; or mostly on it.
EXACT, REMAINDERS, MISSES = range(3)

_MEMORY = 1 << 16
_MISS_FLAGS = 32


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


class Lattice(NamedTuple):
    """Point k is (origin + k step) 2^exponent, with origin and step as a high part and 32 low bits.

    For floats it is rounded to `precision` bits, and to no finer than 2^finest. For integers `precision` is 0,
    and the high part is the value.
    """

    origin_high: int
    origin_low: int
    step_high: int
    step_low: int
    exponent: int
    precision: int
    finest: int


def rounding_of(dtype: np.dtype[Any], unused: int) -> tuple[int, int]:
    """A lattice's `precision` and `finest` for samples whose lowest `unused` bits are zeros."""
    if dtype.kind != "f":
        return 0, 0
    info = np.finfo(dtype)
    return info.nmant + 1 - unused, info.minexp - info.nmant + unused


def make_lattice(origin: Fraction, step: Fraction, last: int, dtype: np.dtype[Any], unused: int) -> Lattice:
    """The lattice from `origin` to `origin + last * step`, as exactly as the format can hold it."""
    exponent = -32
    if dtype.kind == "f":
        size = max(abs(origin), abs(origin + (last + 1) * step), step)
        exponent = size.numerator.bit_length() - size.denominator.bit_length() - 91
    scaled = [round(number / Fraction(2) ** exponent) for number in (origin, step)]
    if dtype.kind == "f":
        either = scaled[0] | scaled[1]
        zeros = (either & -either).bit_length() - 1
        exponent, scaled = exponent + zeros, [number >> zeros for number in scaled]
    limbs = [limb for number in scaled for limb in (((number >> 32) + 2**63) % 2**64 - 2**63, number & _LIMB)]
    return Lattice(limbs[0], limbs[1], limbs[2], limbs[3], exponent, *rounding_of(dtype, unused))


@bare_step
def ordinal_at(lattice: Lattice, index: int) -> int:
    low = lattice.origin_low + index * lattice.step_low
    high = lattice.origin_high + index * lattice.step_high + (low >> 32)
    if lattice.precision == 0:
        return high
    negative = high < 0
    low &= _LIMB
    if negative:
        high, low = -high - (low != 0), -low & _LIMB
    # Keep 62 bits, of which the last remembers whether any were lost.
    lost = min(max(bit_length(high) - 30, 0), 32)
    number = (high << (32 - lost)) | (low >> lost) | ((low & ((1 << lost) - 1)) != 0)
    exponent = lattice.exponent + lost
    excess = max(bit_length(number) - lattice.precision, lattice.finest - exponent)
    if number == 0 or excess > 62:
        ordinal = 0
    else:
        if excess <= 0:
            rounded = number << -excess
        else:
            rounded = (number + (1 << (excess - 1)) - 1 + ((number >> excess) & 1)) >> excess
        # The leading bit of a normal number adds one to its exponent field, as IEEE 754 has it.
        ordinal = ((exponent + excess - lattice.finest) << (lattice.precision - 1)) + rounded
    return ~ordinal if negative else ordinal


@kernel
def ordinals_at(lattice: Lattice, indices: IntArray) -> IntArray:
    ordinals = np.empty_like(indices)
    for cell in range(indices.size):
        ordinals[cell] = ordinal_at(lattice, indices[cell])
    return ordinals


def code_corrections(coder: Coder, kind: int, lattice: Lattice, plane: Plane, corrections: IntArray) -> bool:
    """Write or fill `corrections`, which is laid out as the plane. False if one cannot be written as this kind."""
    if kind == REMAINDERS:
        return _code_remainders(coder, new_counters(2 * 65), lattice, plane, corrections)
    if kind == MISSES:
        memory, missed = np.full((_MEMORY, 2), -1, np.int64), np.zeros_like(plane.support)
        _code_misses(coder, new_counters(_MISS_FLAGS + 65 * 64), lattice, plane, corrections, memory, missed)
    return True


@bare_step
def _twin(plane: Plane, cell: int) -> int:
    """The cell to the west or north that has the same lattice point, or 0."""
    for other in (cell - 1, cell - plane.stride):
        if plane.support[other] != VOID and plane.values[other] == plane.values[cell]:
            return other
    return 0


@bare_step
def _gap_bits(lattice: Lattice, index: int) -> int:
    return bit_length(ordinal_at(lattice, index + 1) - ordinal_at(lattice, index) - 1)


@bare_kernel
def _code_remainders(coder: Coder, counters: IntArray, lattice: Lattice, plane: Plane, corrections: IntArray) -> bool:
    repeated = False
    for cell in range(corrections.size):
        if plane.support[cell] == VOID:
            continue
        bits, twin = _gap_bits(lattice, plane.values[cell]), _twin(plane, cell)
        if bit_length(corrections[cell]) > bits:
            return False
        if bits and twin:
            repeated = code_flag(coder, counters, 2 * bits + repeated, corrections[cell] == corrections[twin])
            if repeated:
                corrections[cell] = corrections[twin]
                continue
        corrections[cell] = code_bits(coder, bits, corrections[cell])
    return True


@bare_kernel
def _code_misses(
    coder: Coder,
    counters: IntArray,
    lattice: Lattice,
    plane: Plane,
    corrections: IntArray,
    memory: IntArray,
    missed: IntArray,
) -> None:
    for cell in range(corrections.size):
        if plane.support[cell] == VOID:
            continue
        index, correction, twin = plane.values[cell], corrections[cell], _twin(plane, cell)
        slot = index & (_MEMORY - 1)
        # A program that rounds in its own way does so alike each time, so a point's correction tends to recur.
        if twin:
            source, expected = 2, corrections[twin]
        elif memory[slot, 0] == index:
            source, expected = 1, memory[slot, 1]
        else:
            source, expected = 0, 0
        around = missed[cell - 1] + 2 * missed[cell - plane.stride] + 4 * missed[cell - plane.stride + 1]
        if code_flag(coder, counters, 8 * source + around, correction == expected):
            correction, recurs = expected, source == 0
        else:
            bits = _gap_bits(lattice, index)
            if expected != 0 and code_flag(coder, counters, 24, correction == 0):
                correction = 0
            else:
                negative = code_flag(coder, counters, 25, correction < 0)
                size = code_magnitude(coder, counters, _MISS_FLAGS + 64 * bits, -correction if negative else correction)
                correction = -size if negative else size
            missed[cell] = 1
            recurs = bit_length(abs(correction)) <= max(bits - 4, 1)
        corrections[cell] = correction
        if recurs:
            memory[slot, 0], memory[slot, 1] = index, correction
