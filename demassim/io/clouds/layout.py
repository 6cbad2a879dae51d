"""The layout of a LAS or LAZ file, checked against its size before anything is allocated or decoded."""

import io
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import lazrs

from demassim.core.errors import InputError

Records = dict[tuple[str, int], bytes]
"""The bodies of variable-length records, by user and record number."""

_SHORTEST_HEADER = 227
_RECORD, _EXTENDED_RECORD = "<2x16sHH32x", "<2x16sHQ32x"
_LASZIP_RECORD = ("laszip encoded", 22204)
_WANTED_USERS = ("LASF_Projection", "liblas", _LASZIP_RECORD[0])
_UNCHUNKED_COMPRESSOR = 1


@dataclass(frozen=True)
class LasLayout:
    records: Records
    unclaimed_points: bool


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: it is damaged or cut short: {cause}. Copy or download it again.")


def read_layout(path: Path, file: BinaryIO) -> LasLayout:
    size = file.seek(0, io.SEEK_END)
    if _unpack(file, 0, f"{min(size, 4)}s") != (b"LASF",):
        raise InputError(f"{path}: it is not a LAS or LAZ file, whatever its name says. Check the file.")
    try:
        return _read_layout(path, file, size)
    except struct.error:
        raise damaged(path, "its header points beyond its end") from None


def _read_layout(path: Path, file: BinaryIO, size: int) -> LasLayout:
    major, minor = _unpack(file, 24, "<BB")
    header_size, start, record_count, point_format, point_size, count = _unpack(file, 94, "<HIIBHI")
    if major != 1 or minor > 5:
        raise InputError(f"{path}: LAS {major}.{minor} is not a known version. Export it as LAS 1.4.")
    if not _SHORTEST_HEADER <= header_size <= start <= size or point_size == 0:
        raise damaged(path, "its header does not fit in it")
    records = _read_records(file, header_size, record_count, _RECORD, start)
    waveforms_start = _unpack(file, 227, "<Q")[0] if minor >= 3 else 0
    extended_start = extended_count = 0
    if minor >= 4:
        extended_start, extended_count, count = _unpack(file, 235, "<QIQ")
        records |= _read_records(file, extended_start, extended_count, _EXTENDED_RECORD, size)
    if point_format & 0x80:
        fewest, most = _compressed_capacity(path, file, records, start, size, point_size)
    else:
        ends = (size, extended_start if extended_count else 0, waveforms_start)
        fewest = most = (min(end for end in ends if end >= start) - start) // point_size
    if count > most:
        raise damaged(path, f"its header claims {count:,} points, but it holds at most {most:,}")
    if count == 0 and fewest > 0:
        raise InputError(f"{path}: it holds points, but its header counts none. Export it again.")
    return LasLayout(records, unclaimed_points=count < fewest)


def _read_records(file: BinaryIO, position: int, count: int, layout: str, end: int) -> Records:
    records: Records = {}
    for _ in range(count):
        name, number, length = _unpack(file, position, layout)
        position += struct.calcsize(layout) + length
        if position > end:
            raise struct.error
        user = name.split(b"\0")[0].decode("latin-1")
        # Others may be gigabytes of waveforms.
        if user in _WANTED_USERS:
            records[user, number] = file.read(length)
    return records


def _compressed_capacity(
    path: Path, file: BinaryIO, records: Records, start: int, size: int, point_size: int
) -> tuple[int, int]:
    """The fewest and the most points that a LAZ file can hold, by its chunk table."""
    if _LASZIP_RECORD not in records:
        raise damaged(path, "the record that describes its compression is missing")
    description = records[_LASZIP_RECORD]
    if struct.unpack_from("<H", description)[0] == _UNCHUNKED_COMPRESSOR:
        raise InputError(
            f"{path}: it was compressed by an early LASzip, whose format cannot be read. "
            "Compress it again with a current laszip."
        )
    if start == size:
        return 0, 0
    (table_start,) = _unpack(file, start, "<q")
    if table_start == -1:
        # A writer that could not seek leaves the position at the end.
        (table_start,) = _unpack(file, size - 8, "<q")
    if not start + 8 <= table_start <= size - 8:
        raise damaged(path, "the chunk table at its end is missing")
    # lazrs trusts these numbers, and aborts the process if it cannot allocate for them.
    version, chunk_count = _unpack(file, table_start, "<II")
    compression = lazrs.LazVlr(description)
    if version != 0 or chunk_count > (table_start - start) // point_size + 1:
        raise damaged(path, "its chunk table makes no sense")
    if compression.item_size() != point_size:
        raise damaged(path, "its header and its compression disagree on the size of a point")
    file.seek(start)
    chunks = [(points, length) for points, length in lazrs.read_chunk_table(file, compression)]
    if sum(length for _, length in chunks) > table_start - start:
        raise damaged(path, "its chunk table lists more than it holds")
    counts = [points for points, length in chunks if length >= point_size]
    if compression.uses_variable_size_chunks() or not counts:
        return sum(counts), sum(counts)
    return sum(counts[:-1]) + 1, sum(counts)


def _unpack(file: BinaryIO, position: int, layout: str) -> tuple[Any, ...]:
    if position > file.seek(0, io.SEEK_END):
        raise struct.error
    file.seek(position)
    return struct.unpack(layout, file.read(struct.calcsize(layout)))
