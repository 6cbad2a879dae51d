"""Coding how far each sample lies from its lattice point, in steps from one representable number to the next."""

import numpy as np

from demassim.codec.lattice import Lattice, ordinal_at
from demassim.codec.range_coder import Coder, bit_length, code_bits, code_flag, code_magnitude, new_counters
from demassim.codec.template import VOID, Plane
from demassim.core.arrays import IntArray
from demassim.core.compiled import bare_kernel, bare_step

# Every sample is on the lattice; or anywhere from its point up to the next; or mostly on it.
EXACT, REMAINDERS, MISSES = range(3)

_MEMORY = 1 << 16
_MISS_FLAGS = 32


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
