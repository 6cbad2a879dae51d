"""The .dmz container: a header, metadata, an index, and tiles that decode independently."""

import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from demassim.codec.tiles import damaged, decode_tile, encode_tile, stored_bytes
from demassim.core.errors import DemassimError, InputError
from demassim.core.grid import Window

MAGIC = b"\x89DMZ\r\n\x1a\n"
VERSION = 1
TILE_SIZE = 512
SAMPLE_TYPES = ("i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8")
MOST_METADATA_BYTES = 2**24

_HEADER = struct.Struct("<8sH2sIIHHHI")
_CHECKSUM = struct.Struct("<I")
_ENTRY = np.dtype([("length", "<u4"), ("data", "<u4"), ("samples", "<u4")])
_LARGEST_TILE = 1024
# Enough for three rows of tiles of a wide model, since tasks with a halo come back to them.
_CACHED_TILES = 128


class Part(NamedTuple):
    """One layer of one tile. The layers are the bands from 0, then the mask if there is one."""

    layer: int
    window: Window


class CodedPart(NamedTuple):
    data: bytes
    checksum: int  # of the samples


@dataclass(frozen=True)
class Layout:
    height: int
    width: int
    bands: int
    dtype: np.dtype[Any]
    has_mask: bool = False
    tile_size: int = TILE_SIZE

    @property
    def window(self) -> Window:
        return Window(0, 0, self.height, self.width)

    @property
    def layers(self) -> int:
        return self.bands + self.has_mask

    def dtype_of(self, layer: int) -> np.dtype[Any]:
        return self.dtype if layer < self.bands else np.dtype(np.uint8)

    def tiles(self, window: Window) -> Iterator[Window]:
        """The whole tiles that a window touches."""
        size = self.tile_size
        for row, column in window.blocks(size):
            yield Window(row * size, column * size, size, size).intersection(self.window)

    def parts(self, window: Window) -> Iterator[Part]:
        """In the order of the file."""
        return (Part(layer, tile) for tile in self.tiles(window) for layer in range(self.layers))

    def number_of(self, part: Part) -> int:
        across = -(-self.width // self.tile_size)
        tile = part.window.row // self.tile_size * across + part.window.column // self.tile_size
        return tile * self.layers + part.layer

    @property
    def part_count(self) -> int:
        return self.number_of(Part(self.layers, Window(self.height - 1, self.width - 1, 1, 1)))


def encode_part(samples: NDArray[Any], *, verify: bool, **hints: Any) -> CodedPart:
    """`hints` are those of `encode_tile`."""
    data, stored = encode_tile(samples, **hints), stored_bytes(samples)
    if verify and stored_bytes(decode_tile(data, samples.shape, samples.dtype)) != stored:
        raise DemassimError("a tile did not decode to what was encoded. This is a fault in demassim: report it.")
    return CodedPart(data, zlib.crc32(stored))


def write_container(file: IO[bytes], layout: Layout, metadata: bytes, parts: Iterable[CodedPart]) -> None:
    """`parts` come in the order of `layout.parts`. Only the index is held in memory."""
    packed, sample_type = zlib.compress(metadata, 9), layout.dtype.str[1:].encode()
    sizes = layout.width, layout.height, layout.bands, layout.has_mask, layout.tile_size, len(packed)
    head = _HEADER.pack(MAGIC, VERSION, sample_type, *sizes) + packed
    index = np.zeros(layout.part_count, _ENTRY)
    file.seek(len(head) + index.nbytes + _CHECKSUM.size)
    for number, part in zip(range(index.size), parts, strict=True):
        index[number] = len(part.data), zlib.crc32(part.data), part.checksum
        file.write(part.data)
    head += index.tobytes()
    file.seek(0)
    file.write(head + _CHECKSUM.pack(zlib.crc32(head)))


class Container:
    """A file's checked header and index. `read_at(offset, length)` gives its bytes."""

    def __init__(self, read_at: Callable[[int, int], bytes], size: int) -> None:
        self._read_at = read_at
        header = read_at(0, _HEADER.size)
        self.layout, packed_length = _parse_header(header)
        head_length = _HEADER.size + packed_length + self.layout.part_count * _ENTRY.itemsize
        if head_length + _CHECKSUM.size > size:
            raise damaged("its header claims more than it holds")
        head = read_at(0, head_length)
        if read_at(head_length, _CHECKSUM.size) != _CHECKSUM.pack(zlib.crc32(head)):
            raise damaged("its header fails its checksum")
        self.metadata = _unpacked(head[_HEADER.size : _HEADER.size + packed_length])
        self._index = np.frombuffer(head, _ENTRY, offset=_HEADER.size + packed_length)
        self._ends = head_length + _CHECKSUM.size + np.cumsum(self._index["length"], dtype=np.int64)
        if self._ends[-1] != size:
            raise damaged(f"its index claims {self._ends[-1]:,} bytes, but it holds {size:,}")
        if self._index["length"].max() > 1 + self.layout.tile_size**2 * self.layout.dtype.itemsize:
            raise damaged("its index makes no sense")

    def coded(self, part: Part) -> CodedPart:
        number = self.layout.number_of(part)
        length, of_data, of_samples = self._index[number].tolist()
        data = self._read_at(int(self._ends[number]) - length, length)
        if zlib.crc32(data) != of_data:
            raise damaged(f"the tile at row {part.window.row}, column {part.window.column} fails its checksum")
        return CodedPart(data, of_samples)

    def decode(self, part: Part) -> NDArray[Any]:
        return _decode(self.coded(part), part.window.shape, self.layout.dtype_of(part.layer))

    def read(self, layer: int, window: Window) -> NDArray[Any]:
        """The samples of a window that lies within the grid. Tiles are kept for a while, for the next window."""
        samples = np.empty(window.shape, self.layout.dtype_of(layer))
        for tile in self.layout.tiles(window):
            shared = tile.intersection(window)
            decoded = _decode_cached(self.coded(Part(layer, tile)), tile.shape, samples.dtype)
            samples[shared.within(window)] = decoded[shared.within(tile)]
        return samples


def _decode(part: CodedPart, shape: tuple[int, int], dtype: np.dtype[Any]) -> NDArray[Any]:
    samples = decode_tile(part.data, shape, dtype)
    if zlib.crc32(stored_bytes(samples)) != part.checksum:
        raise damaged("a tile does not decode to what was stored")
    return samples


_decode_cached = lru_cache(_CACHED_TILES)(_decode)


def _parse_header(header: bytes) -> tuple[Layout, int]:
    if not header or not MAGIC.startswith(header[: len(MAGIC)]):
        raise InputError("it is not a .dmz file, or its start is damaged. Name a file that `demassim compress` wrote.")
    version = int.from_bytes(header[len(MAGIC) : len(MAGIC) + 2], "little")
    if version > VERSION:
        raise InputError(f"it is of .dmz version {version}, and this demassim reads up to {VERSION}. Upgrade demassim.")
    if len(header) < _HEADER.size:
        raise damaged("its header is incomplete")
    _, _, code, width, height, bands, has_mask, tile_size, packed_length = _HEADER.unpack(header)
    sample_type = code.decode("latin-1")
    sizes_fit = min(version, width, height, bands, tile_size) > 0 and tile_size <= _LARGEST_TILE and has_mask <= 1
    if sample_type not in SAMPLE_TYPES or not sizes_fit:
        raise damaged("its header makes no sense")
    return Layout(height, width, bands, np.dtype(sample_type), bool(has_mask), tile_size), packed_length


def _unpacked(packed: bytes) -> bytes:
    inflater = zlib.decompressobj()
    try:
        metadata = inflater.decompress(packed, MOST_METADATA_BYTES + 1)
    except zlib.error:
        raise damaged("its metadata cannot be unpacked") from None
    if not inflater.eof:
        raise damaged("its metadata are too long or incomplete")
    return metadata
