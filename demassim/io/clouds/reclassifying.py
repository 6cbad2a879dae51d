"""Copying a cloud with new classes, and with nothing else changed."""

import struct
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import lazrs
import numpy as np
from laspy import DecompressionSelection, LazBackend
from numpy.typing import NDArray

from demassim.core.arrays import BoolArray, IntArray
from demassim.core.errors import OutputError
from demassim.io.clouds.classes import NOISE_CLASSES
from demassim.io.clouds.laz import laz_backend
from demassim.io.clouds.reading import CloudSurvey
from demassim.io.files.remote import located

Reclassifier = Callable[[int, IntArray, BoolArray, BoolArray], IntArray]
"""From (the first point's place in the file, classification, withheld, synthetic) to the new classes."""

_CHUNK_POINTS = 500_000
_COPY_BYTES = 2**20
_RECORD, _EXTENDED_RECORD = struct.Struct("<2x16sHH32s"), struct.Struct("<2x16sHQ32s")
# These describe how the points were stored: their compression, and the COPC octree.
_STORAGE_USERS = (b"laszip encoded", b"copc")
_WAVEFORMS = (b"LASF_Spec", 65535)
_COMPRESSED = 0x80
_WAVEFORMS_INSIDE, _WAVEFORMS_BESIDE = 0b010, 0b100  # bits of the global encoding


class WholeCloud(CloudSurvey):
    """A cloud on its own, whose points can also be had as they are stored.

    If all of its points but noise are flagged synthetic, none is given out as such. The stored flags stay.
    """

    def __init__(self, path: Path, *, crs: str | None, z_unit: str | None) -> None:
        self._decoded: Path | None = None
        self._record: np.dtype[Any] | None = None
        super().__init__(path, None, crs=crs, z_unit=z_unit, noise=None)
        self._flag_marks_fill = not self.is_only_synthetic(set(range(256)).difference(NOISE_CLASSES))
        self._layers = DecompressionSelection.all()

    def keep_decoded(self, folder: Path) -> None:
        """Have the next whole reading leave the points in a scratch file, from which later ones take them."""
        self._decoded = folder / "decoded.points"

    def _read_records(self, size: int) -> Generator[NDArray[Any], None, None]:
        if self._decoded is None:
            yield from super()._read_records(size)
        elif self._record is None:
            with self._decoded.open("wb") as file:
                for records in super()._read_records(size):
                    file.write(records.view(np.uint8).data)
                    self._record = records.dtype
                    yield records
        else:
            for start in range(0, self.count, size):
                yield np.fromfile(self._decoded, self._record, size, offset=start * self._record.itemsize)

    def _class_and_flags(self, records: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        classes, withheld, synthetic = self._stored_flags(records)
        return classes, withheld, synthetic & self._flag_marks_fill

    def reclassified(self, reclassify: Reclassifier) -> Iterator[NDArray[Any]]:
        """The bytes of the points, with their new classes."""
        start = 0
        for stored in self._read_records(_CHUNK_POINTS):
            records = stored.view(np.uint8).copy().view(stored.dtype)
            classes = reclassify(start, *self._class_and_flags(records))
            if self.has_extended_format:
                records["classification"] = classes
            else:
                records["raw_classification"] = records["raw_classification"] & 0xE0 | classes
            start += records.size
            yield records.view(np.uint8)


def copy_with_classes(cloud: WholeCloud, target: Path, reclassify: Reclassifier) -> None:
    """Write `cloud` to `target`, compressed if that ends in .laz. The header and records go byte for byte."""
    with located(cloud.path).open("rb") as source, target.open("w+b") as file:
        header = bytearray(source.read(96))
        header += source.read(struct.unpack_from("<H", header, 94)[0] - len(header))
        points_start, record_count, stored_format, point_size = struct.unpack_from("<IIBH", header, 96)
        point_format = stored_format & 0x3F
        file.write(header)
        kept = len(_copy_records(source, file, _RECORD, record_count))
        padding = source.read(points_start - source.tell())
        compression = _describe_compression(file, point_format, point_size) if target.suffix.lower() == ".laz" else None
        file.write(padding)
        stored_format = point_format | (_COMPRESSED if compression else 0)
        struct.pack_into("<IIB", header, 96, file.tell(), kept + bool(compression), stored_format)
        _write_points(target, file, cloud.reclassified(reclassify), compression)
        _copy_extended_records(source, file, header)
        file.seek(0)
        file.write(header)


def _describe_compression(file: BinaryIO, point_format: int, point_size: int) -> lazrs.LazVlr:
    extra_bytes = point_size - lazrs.LazVlr.new_for_compression(point_format, 0).item_size()
    compression = lazrs.LazVlr.new_for_compression(point_format, extra_bytes)
    body = bytes(compression.record_data())
    file.write(_RECORD.pack(_STORAGE_USERS[0], 22204, len(body), b"LAZ compression") + body)
    return compression


def _write_points(
    target: Path, file: BinaryIO, chunks: Iterator[NDArray[Any]], compression: lazrs.LazVlr | None
) -> None:
    if compression is None:
        file.writelines(chunk.data for chunk in chunks)
        return
    try:
        compressor = (
            lazrs.ParLasZipCompressor if laz_backend() == LazBackend.LazrsParallel else lazrs.LasZipCompressor
        )(file, compression)
        compressor.reserve_offset_to_chunk_table()
        for chunk in chunks:
            compressor.compress_many(chunk)
        compressor.done()
    except lazrs.LazrsError as error:
        raise OutputError(f"{target}: it could not be written ({error}). Check that the disk is not full.") from None
    file.seek(0, 2)


def _copy_extended_records(source: BinaryIO, file: BinaryIO, header: bytearray) -> None:
    """Copy what follows the points, and note its new place in `header`."""
    minor, start = header[25], file.tell()
    if minor < 3 or len(header) < 235:
        return
    (waveforms_start,) = struct.unpack_from("<Q", header, 227)
    old_start, count = struct.unpack_from("<QI", header, 235) if minor >= 4 else (waveforms_start, 1)
    places = []
    if count and 0 < old_start <= source.seek(0, 2) - _EXTENDED_RECORD.size:
        source.seek(old_start)
        places = _copy_records(source, file, _EXTENDED_RECORD, count)
    waveforms_start = dict(places).get(_WAVEFORMS, 0)
    struct.pack_into("<Q", header, 227, waveforms_start)
    # A .wdp file goes by the name of the source, so the copy has none.
    header[6] &= ~(_WAVEFORMS_BESIDE | (0 if waveforms_start else _WAVEFORMS_INSIDE))
    if minor >= 4:
        struct.pack_into("<QI", header, 235, start if places else 0, len(places))


def _copy_records(
    source: BinaryIO, file: BinaryIO, layout: struct.Struct, count: int
) -> list[tuple[tuple[bytes, int], int]]:
    """The (user, number) of each record that was kept, and its place in the new file."""
    places = []
    for _ in range(count):
        head = source.read(layout.size)
        name, number, length, _ = layout.unpack(head)
        user = name.split(b"\0")[0]
        if user in _STORAGE_USERS:
            source.seek(length, 1)
            continue
        places.append(((user, number), file.tell()))
        file.write(head)
        while length and (piece := source.read(min(length, _COPY_BYTES))):
            length -= file.write(piece)
    return places
