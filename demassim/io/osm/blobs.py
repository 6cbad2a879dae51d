"""The frames of a PBF file, each of which holds one compressed block."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from zlib_ng import zlib_ng as zlib  # twice as fast, and packing is most of the work

from demassim.io.osm.protobuf import MalformedError, Message, encode_field

# The format's own limits.
_LONGEST_HEADER, _LONGEST_BLOCK = 64 * 2**10, 32 * 2**20
_TYPE, _DATA_SIZE = 1, 3
_RAW, _RAW_SIZE, _ZLIB = 1, 2, 3
_REQUIRED_FEATURES = 4
_KNOWN_FEATURES = {b"OsmSchema-V0.6", b"DenseNodes"}
_HEADER, _DATA = b"OSMHeader", b"OSMData"
_LEVEL = 2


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
            if len(kinds := header.strings(_TYPE)) != 1:
                raise MalformedError("a block has no type")
            is_empty = kinds[0] not in (_HEADER, _DATA) and header.integer(_DATA_SIZE, -1) == 0
            blob = b"" if is_empty else exactly(header.integer(_DATA_SIZE, 0), _LONGEST_BLOCK)
            yield Frame(kinds[0], length + head, blob)


def framed(block: bytes) -> bytes:
    blob = encode_field(_RAW_SIZE, len(block)) + encode_field(_ZLIB, zlib.compress(block, _LEVEL))
    if max(len(block), len(blob)) >= _LONGEST_BLOCK:
        raise LongBlockError
    header = encode_field(_TYPE, _DATA) + encode_field(_DATA_SIZE, len(blob))
    return len(header).to_bytes(4, "big") + header + blob
