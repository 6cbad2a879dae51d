"""Evenly spaced values, rounded to a sample type with integer arithmetic alone."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from demassim.codec.range_coder import bit_length
from demassim.core.arrays import IntArray
from demassim.core.compiled import bare_step, kernel

LARGEST_INDEX = 2**30 - 1
_LIMB = 2**32 - 1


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
