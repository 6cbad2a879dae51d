"""A range coder that runs in either direction.

Each `code_` function takes the value to write and returns it; when decoding it ignores that argument and returns what
it read. So one description of a model serves both sides, and they cannot drift apart. Whatever bytes are decoded,
every result stays within its stated range, because the kernels check no bounds.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from demassim.core.arrays import IntArray
from demassim.core.compiled import bare_kernel, bare_step

TOTAL_BITS = 24
TOTAL = 1 << TOTAL_BITS

_LOW, _RANGE, _POSITION, _DECODING = range(4)
_WINDOW_BYTES = 7
_WINDOW, _NARROWEST = 1 << 56, 1 << 48
_SLOWEST_RATE = 9
_RAREST = 64


class Coder(NamedTuple):
    state: IntArray
    data: NDArray[np.uint8]


def start_encoding(capacity: int) -> Coder:
    return Coder(np.array([0, _WINDOW, 0, 0], np.int64), np.zeros(capacity, np.uint8))


def finish_encoding(coder: Coder) -> bytes | None:
    """The shortest bytes that decode rightly, or None if they did not fit."""
    _flush(coder)
    length = coder.state[_POSITION]
    return coder.data[:length].tobytes().rstrip(b"\0") if length <= coder.data.size else None


def start_decoding(data: bytes) -> Coder:
    first = int.from_bytes(data[:_WINDOW_BYTES].ljust(_WINDOW_BYTES, b"\0"), "big")
    return Coder(np.array([first, _WINDOW, _WINDOW_BYTES, 1], np.int64), np.frombuffer(data, np.uint8).copy())


def new_counters(count: int) -> NDArray[Any]:
    """Adaptive contexts for `code_adaptive_bit`: each row holds a bias, and how often it was used."""
    return np.zeros((count, 2), np.int32)


@bare_step
def is_decoding(coder: Coder) -> bool:
    return coder.state[_DECODING] != 0


@intrinsic
def _leading_zeros(_: Any, value: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, arguments: builder.ctlz(arguments[0], ir.IntType(1)(0))


@bare_step
def bit_length(value: int) -> int:
    return 64 - _leading_zeros(np.int64(value))  # type: ignore[call-arg]


@bare_step
def unit_of(coder: Coder, total: int) -> int:
    """The width of one count, where a symbol's counts add up to `total`."""
    return np.int64(np.uint64(coder.state[_RANGE]) // np.uint64(total))  # type: ignore[return-value]


@bare_step
def peek(coder: Coder, unit: int, total: int) -> int:
    """The count, below `total`, within the next symbol to decode."""
    return np.int64(min(np.uint64(coder.state[_LOW]) // np.uint64(unit), np.uint64(total - 1)))  # type: ignore[return-value]


@bare_step
def narrow(coder: Coder, start: int, width: int) -> None:
    """Keep `width` of the range, from `start` on."""
    state, data = coder
    position = state[_POSITION]
    if is_decoding(coder):
        low = state[_LOW] - start
        while width < _NARROWEST:
            low = (low << 8) | (data[position] if position < data.size else 0)
            width <<= 8
            position += 1
    else:
        low = state[_LOW] + start
        if low >= _WINDOW:
            low -= _WINDOW
            _carry(data, position)
        while width < _NARROWEST:
            if position < data.size:
                data[position] = low >> 48
            low = (low << 8) & (_WINDOW - 1)
            width <<= 8
            position += 1
    state[_LOW], state[_RANGE], state[_POSITION] = low, width, position


@bare_step
def code_adaptive_bit(coder: Coder, counters: IntArray, context: int, expected: int, bit: bool) -> bool:
    """A bit whose chance is `expected` in TOTAL, plus what the context has learnt about such expectations."""
    uses, chance = counters[context, 1], min(max(expected + counters[context, 0], _RAREST), TOTAL - _RAREST)
    whole = coder.state[_RANGE]
    split = (whole >> TOTAL_BITS) * chance
    if is_decoding(coder):
        bit = coder.state[_LOW] < split
    narrow(coder, 0 if bit else split, split if bit else whole - split)
    rate = min(bit_length(uses + 2), _SLOWEST_RATE)
    counters[context, 0] += ((TOTAL if bit else 0) - chance) >> rate
    counters[context, 1] = uses + 1
    return bit


@bare_step
def code_flag(coder: Coder, counters: IntArray, context: int, bit: bool) -> bool:
    return code_adaptive_bit(coder, counters, context, TOTAL // 2, bit)


@bare_step
def code_bits(coder: Coder, count: int, value: int) -> int:
    """The low `count` bits of `value`, up to 64, all values being equally likely."""
    result = 0
    while count > 0:
        bits = min(count, TOTAL_BITS)
        count -= bits
        unit = coder.state[_RANGE] >> bits
        part = peek(coder, unit, 1 << bits) if is_decoding(coder) else (value >> count) & ((1 << bits) - 1)
        narrow(coder, part * unit, unit)
        result = (result << bits) | part
    return result


@bare_kernel
def code_magnitude(coder: Coder, counters: IntArray, first: int, value: int) -> int:
    """An unsigned number above 0: its length through the 64 contexts from `first` on, then its other bits."""
    length, node = bit_length(value) - 1, 1
    for place in range(5, -1, -1):
        node = 2 * node + code_flag(coder, counters, first + node, (length >> place) & 1 == 1)
    length = node - 64
    return (1 << length) | code_bits(coder, length, value)


@bare_kernel
def _carry(data: NDArray[np.uint8], position: int) -> None:
    for index in range(min(position, data.size) - 1, -1, -1):
        data[index] += 1
        if data[index] != 0:
            return


@bare_kernel
def _flush(coder: Coder) -> None:
    # Move up to the next number whose lower six bytes are zeros, which the decoder supplies itself.
    narrow(coder, -coder.state[_LOW] & (_NARROWEST - 1), _NARROWEST - 1)
