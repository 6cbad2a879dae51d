"""The numbers at the start of a coded tile. Reading checks each, so that the kernels can trust them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from demassim.codec.corrections import EXACT, MISSES
from demassim.codec.distribution import MOST_DEGREES
from demassim.codec.errors import damaged
from demassim.codec.fitting import LARGEST_CONSTANT, LARGEST_WEIGHT, Fit
from demassim.codec.lattice import LARGEST_INDEX, Lattice, rounding_of
from demassim.codec.prediction import LARGEST_SCALE, SCALE_TERMS, Model
from demassim.codec.template import ALL, NEAR
from demassim.core.arrays import IntArray

_LONGEST_NUMBER_BYTES = 10
_LARGEST_EXPONENT = 2000
_LARGEST_SCALE_WEIGHT = 2**16


@dataclass(frozen=True)
class TileHeader:
    has_voids: bool
    unused_bits: int
    lattice: Lattice
    corrections: int
    fit: Fit | None  # None where every cell is on the first lattice point


def write_header(header: TileHeader) -> bytes:
    numbers = [header.has_voids, header.corrections, header.unused_bits, *header.lattice[:5]]
    if header.fit is None:
        numbers.append(0)
    else:
        model = header.fit.model
        numbers += [model.largest, model.first, model.typical_error, header.fit.degrees, header.fit.repeats]
        numbers += [*model.scale_weights, *_weight_numbers(model.weights), *_weight_numbers(model.near_weights)]
    return b"".join(_varint(int(number)) for number in numbers)


def read_header(data: bytes, dtype: np.dtype[Any]) -> tuple[TileHeader, bytes]:
    """The header, and the bytes after it."""
    numbers = _Numbers(data)
    has_voids, corrections = numbers.take(0, 1), numbers.take(EXACT, MISSES)
    unused = numbers.take(0, np.finfo(dtype).nmant if dtype.kind == "f" else 0)
    origin, step = ((numbers.take(-(2**63), 2**63 - 1), numbers.take(0, 2**32 - 1)) for _ in range(2))
    lattice = Lattice(*origin, *step, numbers.take(-_LARGEST_EXPONENT, _LARGEST_EXPONENT), *rounding_of(dtype, unused))
    fit = None
    if largest := numbers.take(0, LARGEST_INDEX):
        first, typical_error = numbers.take(0, largest), numbers.take(0, LARGEST_SCALE)
        degrees, repeats = numbers.take(1, MOST_DEGREES), numbers.take(0, 1)
        limits = [LARGEST_CONSTANT] + [_LARGEST_SCALE_WEIGHT] * (SCALE_TERMS - 1)
        scale_weights = np.array([numbers.take(0, limit) for limit in limits], np.int64)
        weights, near_weights = _read_weights(numbers, ALL), _read_weights(numbers, NEAR)
        fit = Fit(Model(weights, near_weights, scale_weights, typical_error, first, largest), degrees, bool(repeats))
    return TileHeader(bool(has_voids), unused, lattice, corrections, fit), data[numbers.position :]


def _weight_numbers(weights: IntArray) -> list[int]:
    """The constant, how many weights follow, and by how many bits they are shifted."""
    used = np.trim_zeros(weights[1:], "b")
    either = int(np.bitwise_or.reduce(used)) | LARGEST_WEIGHT
    shift = (either & -either).bit_length() - 1
    return [weights[0], used.size, shift, *(used >> shift)]


def _read_weights(numbers: "_Numbers", size: int) -> IntArray:
    weights = np.zeros(size, np.int64)
    weights[0] = numbers.take(-LARGEST_CONSTANT, LARGEST_CONSTANT)
    count, shift = numbers.take(0, size - 1), numbers.take(0, LARGEST_WEIGHT.bit_length() - 1)
    limit = LARGEST_WEIGHT >> shift
    weights[1 : count + 1] = [numbers.take(-limit, limit) << shift for _ in range(count)]
    return weights


def _varint(number: int) -> bytes:
    folded = 2 * number if number >= 0 else -2 * number - 1
    groups = [folded >> shift & 127 for shift in range(0, max(folded.bit_length(), 1), 7)]
    return bytes([*(group | 128 for group in groups[:-1]), groups[-1]])


class _Numbers:
    def __init__(self, data: bytes) -> None:
        self._data, self.position = data, 0

    def take(self, least: int, most: int) -> int:
        folded = 0
        for place, byte in enumerate(self._data[self.position : self.position + _LONGEST_NUMBER_BYTES]):
            folded |= (byte & 127) << 7 * place
            if byte < 128:
                self.position += place + 1
                number = -(folded + 1) // 2 if folded % 2 else folded // 2
                if least <= number <= most:
                    return number
                break
        raise damaged("a tile's header makes no sense")
