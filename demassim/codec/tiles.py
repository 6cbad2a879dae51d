"""One band of one tile, to bytes and back: its header, its voids and its samples.

Reading checks each number of the header, so that the kernels can trust them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from demassim.codec.fitting import LARGEST_CONSTANT, LARGEST_WEIGHT, Fit, fit_plane
from demassim.codec.lattice import (
    EXACT,
    LARGEST_INDEX,
    MISSES,
    Lattice,
    bit_patterns,
    code_corrections,
    from_bit_patterns,
    from_ordinals,
    ordinals_at,
    rounding_of,
    unused_bits,
)
from demassim.codec.lattice_search import Placement, place
from demassim.codec.prediction import ALL, LARGEST_SCALE, NEAR, SCALE_TERMS, VOID, Model, Plane, code_plane, empty_plane
from demassim.codec.predictors import BEST
from demassim.codec.range_coder import (
    Coder,
    code_bits,
    code_flag,
    finish_encoding,
    new_counters,
    start_decoding,
    start_encoding,
)
from demassim.codec.residuals import MOST_DEGREES
from demassim.core.arrays import BoolArray, IntArray
from demassim.core.compiled import bare_kernel
from demassim.core.errors import InputError

_LONGEST_NUMBER_BYTES = 10
_LARGEST_EXPONENT = 2000
_LARGEST_SCALE_WEIGHT = 2**16
_MOST_MARKERS = 3
_PATTERNS = 128
_RAW, _CONSTANT, _PREDICTED = b"\0", b"\1", b"\2"


def damaged(cause: str) -> InputError:
    return InputError(f"it is damaged or cut short: {cause}. Copy or download it again.")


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
        for digit, byte in enumerate(self._data[self.position : self.position + _LONGEST_NUMBER_BYTES]):
            folded |= (byte & 127) << 7 * digit
            if byte < 128:
                self.position += digit + 1
                number = -(folded + 1) // 2 if folded % 2 else folded // 2
                if least <= number <= most:
                    return number
                break
        raise damaged("a tile's header makes no sense")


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


def encode_tile(
    samples: NDArray[Any], predictor: str = BEST, nodata: float | None = None, known_step: float | None = None
) -> bytes:
    """The last three only steer the search for a short code. The result is at most a byte longer than the samples."""
    patterns = bit_patterns(samples)
    if (patterns == patterns[0, 0]).all():
        return _CONSTANT + stored_bytes(samples[:1, :1])
    coded = _encode_predicted(samples, predictor, nodata, known_step)
    return _PREDICTED + coded if coded and len(coded) < samples.nbytes else _RAW + stored_bytes(samples)


def decode_tile(data: bytes, shape: tuple[int, int], dtype: np.dtype[Any]) -> NDArray[Any]:
    kind, body = data[:1], data[1:]
    if kind == _PREDICTED:
        return _decode_predicted(body, shape, dtype)
    stored_shape = shape if kind == _RAW else (1, 1)
    if kind not in (_RAW, _CONSTANT) or len(body) != stored_shape[0] * stored_shape[1] * dtype.itemsize:
        raise damaged("a tile is of no known kind and length")
    patterns = np.frombuffer(body, f"<u{dtype.itemsize}").reshape(stored_shape)
    return from_bit_patterns(np.broadcast_to(patterns, shape), dtype)


def stored_bytes(samples: NDArray[Any]) -> bytes:
    """Row by row, least significant byte first."""
    return samples.view(f"u{samples.itemsize}").astype(f"<u{samples.itemsize}", copy=False).tobytes()


def lay_out(
    samples: NDArray[Any], nodata: float | None, known_step: float | None = None
) -> tuple[BoolArray, int, Placement, Plane]:
    """Which cells are heights, their unused bits, their places on a lattice, and those as the plane to predict."""
    # Any bit pattern may come, and an overflow only spoils a candidate.
    with np.errstate(all="ignore"):
        valid, distinct = find_heights(samples, nodata)
        heights, plane = samples[valid], empty_plane(valid)
        if heights.size == 0:
            return valid, 0, Placement(Lattice(*[0] * 7), plane.values[:0], plane.values[:0], EXACT), plane
        unused = unused_bits(heights)
        placement = place(heights, distinct, unused, known_step)
    plane.values[plane.support != VOID] = placement.indices
    return valid, unused, placement, plane


def _encode_predicted(
    samples: NDArray[Any], predictor: str, nodata: float | None, known_step: float | None
) -> bytes | None:
    valid, unused, placement, plane = lay_out(samples, nodata, known_step)
    fit = fit_plane(plane, predictor) if placement.indices.any() else None
    header = TileHeader(not valid.all(), unused, placement.lattice, placement.kind, fit)
    coder = start_encoding(samples.nbytes)
    if header.has_voids:
        code_voids(coder, valid, bit_patterns(samples), 8 * samples.itemsize)
    corrections = np.zeros_like(plane.values)
    corrections[plane.support != VOID] = placement.corrections
    sound = fit is None or code_plane(coder, plane, fit.model, fit.degrees, fit.repeats)
    sound = sound and code_corrections(coder, placement.kind, placement.lattice, plane, corrections)
    coded = finish_encoding(coder)
    return write_header(header) + coded if sound and coded is not None else None


def _decode_predicted(data: bytes, shape: tuple[int, int], dtype: np.dtype[Any]) -> NDArray[Any]:
    header, coded = read_header(data, dtype)
    coder, fit = start_decoding(coded), header.fit
    valid, patterns = np.ones(shape, np.bool_), np.zeros(shape, np.int64)
    if header.has_voids:
        valid = code_voids(coder, valid, patterns, 8 * dtype.itemsize)
    plane = empty_plane(valid)
    if fit is not None and not code_plane(coder, plane, fit.model, fit.degrees, fit.repeats):
        raise damaged("a tile's values lie beyond its range")
    corrections = np.zeros_like(plane.values)
    code_corrections(coder, header.corrections, header.lattice, plane, corrections)
    ordinals = (ordinals_at(header.lattice, plane.values) + corrections)[plane.support != VOID]
    samples = from_bit_patterns(patterns, dtype)
    samples[valid] = from_ordinals(ordinals, dtype, header.unused_bits)
    return samples
