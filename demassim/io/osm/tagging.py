"""Adding `ele` to the nodes of a PBF block. All else in the block keeps its bytes."""

from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import kernel
from demassim.io.osm.blocks import DENSE_NODES, GROUP, STRING, STRING_TABLE, WORD, Block
from demassim.io.osm.protobuf import Bytes, MalformedError, Message, encode_field, encode_integers, integers

_IDS, _TAGS = 1, 10
_HIGHEST_METRES = 1e7


class Tagged(NamedTuple):
    """`kept` nodes had an `ele` that stays, and `missing` ones have none."""

    data: bytes
    written: int
    kept: int
    missing: int


def tag_block(block: Block, heights: FloatArray, replace: bool) -> Tagged:
    """`heights` is for each node in the block's order, in metres, with NaN for none."""
    # The first string is empty by convention, and its number ends a node's tags.
    table = block.message.strings(STRING_TABLE)[0] + encode_field(STRING, b"") * (len(block.strings) == 0)
    key, is_ele = max(len(block.strings), 1), block.words == WORD["ele"]
    known = np.abs(heights) < _HIGHEST_METRES
    decimetres, values = _distinct(np.rint(10 * np.where(known, heights, 0)).astype(np.int64))
    table += encode_field(STRING, b"ele") + _as_strings(decimetres).tobytes()
    values = np.where(known, key + 1 + values, 0)

    groups, done, had = [], 0, [np.empty(0, bool)]
    for group in block.groups:
        data = group.without(DENSE_NODES)
        for span in group.spans(DENSE_NODES):
            count, old = integers(group.data, span[None], _IDS)[0].size, integers(group.data, span[None], _TAGS)[0]
            new, with_ele, sound = _retagged(old, is_ele, key, values[done : done + count], replace)
            if not sound:
                raise MalformedError("its nodes' tags make no sense")
            dense = Message.of(group.data, span).without(_TAGS) + encode_field(_TAGS, encode_integers(new))
            data, done = data + encode_field(DENSE_NODES, dense), done + count
            had.append(with_ele)
        groups.append(encode_field(GROUP, data))
    existing = np.concatenate(had)
    written = known & (replace | ~existing)
    data = encode_field(STRING_TABLE, table) + b"".join(groups) + block.message.without(STRING_TABLE, GROUP)
    return Tagged(data, int(written.sum()), int((existing & ~written).sum()), int((~existing & ~written).sum()))


@kernel
def _distinct(numbers: IntArray) -> tuple[IntArray, IntArray]:
    """The numbers in the order of their first use, and each one's place among them. Sorting would take longer."""
    size = 1 << int(np.log2(2 * numbers.size + 1) + 1)
    slots, distinct, places, count = np.full(size, -1, np.int32), np.empty_like(numbers), np.empty_like(numbers), 0
    for index, number in enumerate(numbers):
        slot = (number * 2654435761 >> 8) & (size - 1)
        while slots[slot] >= 0 and distinct[slots[slot]] != number:
            slot = (slot + 1) & (size - 1)
        if slots[slot] < 0:
            slots[slot], distinct[count] = count, number
            count += 1
        places[index] = slots[slot]
    return distinct[:count], places


@kernel
def _retagged(
    old: IntArray, is_ele: BoolArray, key: int, values: IntArray, replace: bool
) -> tuple[IntArray, BoolArray, bool]:
    """Tags are pairs of string numbers, with a 0 after each node's. A block with no tags at all leaves them out."""
    new, had = np.empty(old.size + 3 * values.size, np.int64), np.zeros(values.size, np.bool_)
    read = written = 0
    for node, value in enumerate(values):
        while read < old.size and old[read] != 0:
            if read + 1 == old.size or not (0 < old[read] < is_ele.size and 0 <= old[read + 1] < is_ele.size):
                return new[:0], had, False
            had[node] |= is_ele[old[read]]
            new[written] = old[read]
            new[written + 1] = value if is_ele[old[read]] and replace and value else old[read + 1]
            read, written = read + 2, written + 2
        if value and not had[node]:
            new[written], new[written + 1] = key, value
            written += 2
        new[written] = 0
        read, written = read + 1, written + 1
    return new[:written], had, read >= old.size


@kernel
def _as_strings(decimetres: IntArray) -> Bytes:
    """Each as an entry of a string table, such as -0.4 or 1234.0."""
    data, end = np.empty(16 * decimetres.size, np.uint8), 0
    for number in decimetres:
        rest, digits = abs(number), 2
        while rest >= 10**digits:
            digits += 1
        length = digits + 1 + (number < 0)
        data[end], data[end + 1], data[end + 2] = STRING << 3 | 2, length, ord("-")
        end += 2 + length
        for place in range(digits):
            data[end - 1 - place - (place > 0)] = ord("0") + rest % 10
            rest //= 10
        data[end - 2] = ord(".")
    return data[:end]
