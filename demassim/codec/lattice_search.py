"""Finding the step on which a tile's samples lie. A poor choice costs bytes, and never a bit of the data."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from demassim.codec.lattice import (
    EXACT,
    LARGEST_INDEX,
    MISSES,
    REMAINDERS,
    Lattice,
    make_lattice,
    ordinals_at,
    rounding_of,
    to_ordinals,
)
from demassim.core.arrays import FloatArray, IntArray

_TRIAL_VALUES = 400
_MOST_DECIMALS = 7
_LEAST_SAVING_BITS = 0.2
_EXACT_IN_FLOAT64 = 2**52


@dataclass(frozen=True)
class Placement:
    """Each sample's ordinal is that of its lattice point plus its correction."""

    lattice: Lattice
    indices: IntArray
    corrections: IntArray
    kind: int


def place(samples: NDArray[Any], distinct: NDArray[Any], unused: int, known_step: float | None) -> Placement:
    """Put a flat array of finite samples on the lattice that should take the fewest bits."""
    few = distinct[np.linspace(0, distinct.size - 1, min(distinct.size, _TRIAL_VALUES)).astype(np.int64)]
    best, least = None, -float(np.log2(_spacings(few, unused)).mean()) - _LEAST_SAVING_BITS
    if distinct.size > 1 and max(abs(float(few[0])), abs(float(few[-1]))) < _EXACT_IN_FLOAT64:
        for origin, step in _candidates(distinct.astype(np.float64), few, unused, known_step):
            if not 0 < float(few[-1]) - float(few[0]) < step * (LARGEST_INDEX - 2):
                continue
            trial = _on_nearest(few, origin, step, unused)
            cost = _bits_a_correction(trial.corrections) - math.log2(step)
            if cost < least:
                best, least = (origin, step), cost
    return _on_nearest(samples, *best, unused) if best else _on_powers_of_two(samples, distinct, unused)


def _spacings(samples: NDArray[Any], unused: int) -> FloatArray:
    """The distance to the next number of the samples' type."""
    if samples.dtype.kind != "f":
        return np.ones(samples.size)
    precision, finest = rounding_of(samples.dtype, unused)
    sizes = np.abs(samples.astype(np.float64))
    # Zero is on any lattice, and says nothing about the spacing.
    exponents = np.frexp(np.where(sizes > 0, sizes, sizes.max()))[1]
    return np.ldexp(1.0, np.maximum(exponents - precision, finest))


def _candidates(
    distinct: FloatArray, few: NDArray[Any], unused: int, known_step: float | None
) -> Iterator[tuple[Fraction, Fraction]]:
    """Origins and steps that are worth a trial."""
    gaps, spacings = np.diff(distinct), _spacings(few, unused)
    if few.dtype.kind != "f":
        yield Fraction(distinct[0]), Fraction(int(np.gcd.reduce(gaps.astype(np.int64))))
    else:
        if known_step is not None:
            yield Fraction(0), Fraction(known_step)
        for decimals in range(_MOST_DECIMALS + 1):
            scaled, tolerance = few.astype(np.float64) * 10**decimals, 1.5 * spacings * 10**decimals
            near = np.abs(scaled - np.rint(scaled)) <= np.minimum(tolerance, 0.25)
            if np.median(tolerance) < 1 and near.mean() > np.minimum(2 * tolerance, 0.5).mean() + 0.1:
                multiple = int(np.gcd.reduce(np.rint(scaled[near]).astype(np.int64))) or 1
                step = Fraction(multiple, 10**decimals)
                # The number itself, and what a program gets that multiplies by it in either precision.
                for rounded in {step, Fraction(float(step)), Fraction(float(np.float32(step)))}:
                    yield Fraction(0), rounded
                if near.all():
                    break
        if gaps.min() > 1.5 * spacings.min():
            yield Fraction(distinct[0]), Fraction(gaps.min())
    yield from _fitted(distinct, gaps, float(spacings.max()))


def _fitted(distinct: FloatArray, gaps: FloatArray, spacing: float) -> Iterator[tuple[Fraction, Fraction]]:
    """Any even spacing, such as that of whole feet in metres."""
    smallest = np.partition(gaps, gaps.size // 20)[gaps.size // 20]
    if smallest < 1.9 * spacing or gaps.min() < smallest / 2 or gaps.max() > smallest * 2**20:
        return
    step = gaps[gaps < 1.6 * smallest].mean()
    indices = np.concatenate([[0], np.cumsum(np.rint(gaps / step))])
    centred, rises = indices - indices.mean(), distinct - distinct[0]
    step = centred @ rises / (centred @ centred)
    if step > 0:
        yield Fraction(distinct[0]) + Fraction(float(np.mean(rises - step * indices))), Fraction(step)


def _bits_a_correction(corrections: IntArray) -> float:
    lengths = np.frexp(corrections.astype(np.float64))[1]
    shares = np.bincount(lengths) / lengths.size
    shares = shares[shares > 0]
    return float(lengths.mean() - shares @ np.log2(shares))


def _on_nearest(samples: NDArray[Any], origin: Fraction, step: Fraction, unused: int) -> Placement:
    steps = np.rint((samples.astype(np.float64) - float(origin)) / float(step)).astype(np.int64)
    first = int(steps.min())
    indices = np.clip(steps - first, 0, LARGEST_INDEX)
    # An integer lattice rounds down, so half is added where it has fractions.
    half = Fraction(samples.dtype.kind != "f" and (origin.denominator, step.denominator) != (1, 1), 2)
    lattice = make_lattice(origin + first * step + half, step, int(indices.max()), samples.dtype, unused)
    corrections = to_ordinals(samples, unused) - ordinals_at(lattice, indices)
    return Placement(lattice, indices, corrections, MISSES if corrections.any() else EXACT)


def _on_powers_of_two(samples: NDArray[Any], distinct: NDArray[Any], unused: int) -> Placement:
    """The finest step that the largest sample is on, and that keeps the indices within their range."""
    ordinals = to_ordinals(samples, unused)
    if samples.dtype.kind != "f":
        low, high = int(ordinals.min()), int(ordinals.max())
        exponent = max((high - low).bit_length() - LARGEST_INDEX.bit_length() + 1, 0)
        steps = ordinals >> exponent
    else:
        exponent = math.frexp(_spacings(distinct[[0, -1]], unused).max())[1] - 1
        if half_span := float(distinct[-1]) / 2 - float(distinct[0]) / 2:
            exponent = max(exponent, math.frexp(half_span)[1] - LARGEST_INDEX.bit_length() + 2)
        steps = np.floor(np.ldexp(samples.astype(np.float64), -exponent)).astype(np.int64)
        steps[(steps == 0) & (ordinals < 0)] = -1
    first, step = int(steps.min()), Fraction(2) ** exponent
    indices = steps - first
    lattice = make_lattice(first * step, step, int(indices.max()), samples.dtype, unused)
    corrections = ordinals - ordinals_at(lattice, indices)
    return Placement(lattice, indices, corrections, REMAINDERS if corrections.any() else EXACT)
