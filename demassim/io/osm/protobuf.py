"""The little of Protocol Buffers that PBF needs, and the frames of a PBF file, each of which holds one block.

Every read is checked against the end of its message.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from zlib_ng import zlib_ng as zlib  # twice as fast, and packing is most of the work

from demassim.core.arrays import IntArray
from demassim.core.compiled import bare_step, kernel

Bytes = NDArray[np.uint8]

_VARINT, _FIXED64, _BYTES, _FIXED32 = 0, 1, 2, 5
_NUMBER, _TYPE, _HEAD, _START, _END = range(5)
# The format's own limits.
_LONGEST_HEADER, _LONGEST_BLOCK = 64 * 2**10, 32 * 2**20
_BLOB_TYPE, _DATA_SIZE = 1, 3
_RAW, _RAW_SIZE, _ZLIB = 1, 2, 3
_REQUIRED_FEATURES = 4
_KNOWN_FEATURES = {b"OsmSchema-V0.6", b"DenseNodes"}
_HEADER, _DATA = b"OSMHeader", b"OSMData"
_LEVEL = 2


class MalformedError(Exception):
    """The bytes are not what the format says."""


class Message(NamedTuple):
    """A row of `fields` is a field's number, its wire type, where it begins, and where its contents begin and end."""

    data: Bytes
    fields: IntArray

    @classmethod
    def of(cls, data: Bytes | bytes, span: IntArray | None = None) -> "Message":
        data = np.frombuffer(data, np.uint8)
        start, end = (0, data.size) if span is None else span
        fields, sound = _fields(data, start, end)
        if not sound:
            raise MalformedError("a message runs past its end")
        return cls(data, fields)

    def has(self, number: int) -> bool:
        return len(_of_number(self.fields, number, _BYTES)[0]) > 0

    def spans(self, number: int) -> IntArray:
        """The start and end of each string or message of this field."""
        return np.ascontiguousarray(self._rows(number, _BYTES)[:, _START:])

    def strings(self, number: int) -> list[bytes]:
        return [self.data[start:end].tobytes() for start, end in self.spans(number)]

    def messages(self, number: int) -> list["Message"]:
        return [Message.of(self.data, span) for span in self.spans(number)]

    def integer(self, number: int, default: int) -> int:
        rows = self._rows(number, _VARINT)
        return int(integers(self.data, rows[-1:, [_HEAD, _END]], number)[0][0]) if len(rows) else default

    def without(self, *numbers: int) -> bytes:
        """The message's bytes, less these fields."""
        kept = (row for row in self.fields.tolist() if row[_NUMBER] not in numbers)
        return b"".join(self.data.data[row[_HEAD] : row[_END]] for row in kept)

    def _rows(self, number: int, wire_type: int) -> IntArray:
        rows, sound = _of_number(self.fields, number, wire_type)
        if not sound:
            raise MalformedError("a field is of the wrong type")
        return rows


def integers(data: Bytes, spans: IntArray, number: int, *, deltas: bool = False) -> tuple[IntArray, IntArray]:
    """A repeated field of many messages: all its values, and how many each message has.

    With `deltas`, they are signed, and each counts from the one before it in its message.
    """
    values, counts, sound = _integers(data, np.ascontiguousarray(spans), number, deltas)
    if not sound:
        raise MalformedError("a number runs past its end")
    return values, counts


def encode_field(number: int, value: bytes | int) -> bytes:
    if isinstance(value, int):
        return encode_integers(np.array([number << 3 | _VARINT, value]))
    return encode_integers(np.array([number << 3 | _BYTES, len(value)])) + value


def encode_integers(values: IntArray) -> bytes:
    """Of numbers that are not negative."""
    return _encoded(values.astype(np.int64, copy=False)).tobytes()


@bare_step
def _varint(data: Bytes, position: int, end: int) -> tuple[int, int]:
    """The number and the position after it, which is -1 if it does not end in time."""
    value = 0
    for place in range(min(end - position, 10)):
        byte = data[position + place]
        value |= (byte & 127) << (7 * place)
        if byte < 128:
            return value, position + place + 1
    return 0, -1


@bare_step
def _field(data: Bytes, position: int, end: int) -> tuple[int, int, int, int]:
    """Its number, its type, and where its contents start and end. The end is -1 if it is not sound."""
    key, start = _varint(data, position, end)
    if start < 0:
        return 0, 0, 0, -1
    kind, length = key & 7, -1
    if kind == _VARINT:
        length = _varint(data, start, end)[1] - start
    elif kind == _BYTES:
        length, start = _varint(data, start, end)
    elif kind in (_FIXED64, _FIXED32):
        length = 8 if kind == _FIXED64 else 4
    return key >> 3, kind, start, start + length if start >= 0 and 0 <= length <= end - start else -1


@kernel
def _fields(data: Bytes, start: int, end: int) -> tuple[IntArray, bool]:
    count, position = 0, start
    while 0 <= position < end:
        count, position = count + 1, _field(data, position, end)[3]
    fields = np.empty((count if position == end else 0, 5), np.int64)
    for row in fields:
        row[_HEAD] = start
        row[_NUMBER], row[_TYPE], row[_START], row[_END] = _field(data, start, end)
        start = row[_END]
    return fields, position == end


@kernel
def _of_number(fields: IntArray, number: int, wire_type: int) -> tuple[IntArray, bool]:
    rows, count, sound = np.empty_like(fields), 0, True
    for index in range(len(fields)):
        if fields[index, _NUMBER] == number:
            for column in range(fields.shape[1]):
                rows[count, column] = fields[index, column]
            count, sound = count + 1, sound and fields[index, _TYPE] == wire_type
    return rows[:count], sound


@kernel
def _integers(data: Bytes, spans: IntArray, wanted: int, deltas: bool) -> tuple[IntArray, IntArray, bool]:
    # No number is shorter than a byte. Pages that are never written cost nothing.
    values, counts, found = np.empty((spans[:, 1] - spans[:, 0]).sum(), np.int64), np.zeros(len(spans), np.int64), 0
    for message in range(len(spans)):
        position, first, total = spans[message, 0], found, 0
        while position < spans[message, 1]:
            number, kind, start, position = _field(data, position, spans[message, 1])
            if position < 0 or (number == wanted and kind not in (_VARINT, _BYTES)):
                return values[:0], counts, False
            while number == wanted and start < position:
                value, start = _varint(data, start, position)
                if start < 0:
                    return values[:0], counts, False
                total += ((value >> 1) & (2**63 - 1)) ^ -(value & 1)
                values[found] = total if deltas else value
                found += 1
        counts[message] = found - first
    return values[:found].copy(), counts, True


@kernel
def _encoded(values: IntArray) -> Bytes:
    data, length = np.empty(9 * values.size, np.uint8), 0
    for value in values:
        while value >= 128:
            data[length] = value & 127 | 128
            value, length = value >> 7, length + 1
        data[length] = value
        length += 1
    return data[:length]


class UnknownBlockError(Exception):
    """Possibly sound, but of a kind that is left to osmium."""


class LongBlockError(Exception):
    """No reader would take it."""


class Frame(NamedTuple):
    """`head` and `blob` are its bytes in the file."""

    kind: bytes
    head: bytes
    blob: bytes

    @property
    def is_data(self) -> bool:
        return self.kind == _DATA

    def block(self) -> Message:
        blob = Message.of(self.blob)
        if blob.has(_RAW):
            return Message.of(blob.strings(_RAW)[-1])
        if not blob.has(_ZLIB):
            raise UnknownBlockError
        inflater = zlib.decompressobj()
        try:
            data = inflater.decompress(blob.strings(_ZLIB)[-1], _LONGEST_BLOCK)
        except zlib.error:  # type: ignore[misc]
            raise MalformedError("a block cannot be unpacked") from None
        if not inflater.eof or len(data) != blob.integer(_RAW_SIZE, len(data)):
            raise MalformedError("a block is not of its stated size")
        return Message.of(data)


def read_frames(path: Path) -> Iterator[Frame]:
    """A header, and then data."""
    for number, frame in enumerate(_every_frame(path)):
        if frame.kind != (_DATA if number else _HEADER):
            raise UnknownBlockError
        if number == 0 and not _KNOWN_FEATURES.issuperset(frame.block().strings(_REQUIRED_FEATURES)):
            raise UnknownBlockError
        yield frame


def set_aside_foreign(source: Path, target: Path) -> dict[int, list[Frame]]:
    """The frames of types that the format leaves to others, by how many of its own precede them.

    If there are any, `target` gets the rest, since osmium refuses a file that holds one.
    """
    foreign: dict[int, list[Frame]] = {}
    own = 0
    for frame in _every_frame(source):
        if frame.kind in (_HEADER, _DATA):
            own += 1
        else:
            foreign.setdefault(own, []).append(frame)
    if foreign:
        with target.open("wb") as file:
            file.writelines(frame.head + frame.blob for frame in _every_frame(source) if frame.kind in (_HEADER, _DATA))
    return foreign


def _every_frame(path: Path) -> Iterator[Frame]:
    with path.open("rb") as file:

        def exactly(count: int, most: int) -> bytes:
            if not 0 < count <= most:
                raise MalformedError("a block's size makes no sense")
            if len(data := file.read(count)) < count:
                raise MalformedError("it ends inside a block")
            return data

        while file.peek(1):
            length = exactly(4, 4)
            head = exactly(int.from_bytes(length, "big"), _LONGEST_HEADER)
            header = Message.of(head)
            if len(kinds := header.strings(_BLOB_TYPE)) != 1:
                raise MalformedError("a block has no type")
            is_empty = kinds[0] not in (_HEADER, _DATA) and header.integer(_DATA_SIZE, -1) == 0
            blob = b"" if is_empty else exactly(header.integer(_DATA_SIZE, 0), _LONGEST_BLOCK)
            yield Frame(kinds[0], length + head, blob)


def framed(block: bytes) -> bytes:
    blob = encode_field(_RAW_SIZE, len(block)) + encode_field(_ZLIB, zlib.compress(block, _LEVEL))
    if max(len(block), len(blob)) >= _LONGEST_BLOCK:
        raise LongBlockError
    header = encode_field(_BLOB_TYPE, _DATA) + encode_field(_DATA_SIZE, len(blob))
    return len(header).to_bytes(4, "big") + header + blob
