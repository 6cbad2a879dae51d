"""Survey points on their way through the update: compact on disk, and in the site's frame in memory."""

from typing import Any, NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import kernel
from demassim.io.points import PointChunk
from demassim.update.site import Site
from demassim.update.spill import Bucket, Records, Spill

MAX_BUCKET_CELLS = 256
MAX_FILES = 65_535
# Positions are cells from the bucket's corner, in steps that float32 holds exactly. Rounding to them puts a
# point in the same half-cell whatever the size of its coordinates.
_STEPS_PER_CELL = 2**24 // MAX_BUCKET_CELLS

POINT = np.dtype(
    [
        ("column", "f4"),
        ("row", "f4"),
        ("z", "f4"),
        ("noise", "f4"),
        ("time", "f8"),
        ("source", "u2"),
        ("file", "u2"),
        ("last_return", "?"),
    ],
    align=True,
)


class Points(NamedTuple):
    """`noise` is the stated sigma, or NaN. `file` numbers the survey files."""

    x: FloatArray
    y: FloatArray
    z: FloatArray
    noise: FloatArray
    time: FloatArray
    source: IntArray
    file: IntArray

    @property
    def size(self) -> int:
        return self.x.size

    def take(self, which: BoolArray | IntArray | slice) -> "Points":
        return Points._make(field[which] for field in self)


def joined(parts: list[Points]) -> Points:
    return Points._make(np.concatenate(fields) for fields in zip(*parts, strict=True))


def unpack(records: Records, spill: Spill, bucket: Bucket, site: Site) -> Points:
    corner = spill.window(bucket)
    x = (records["column"].astype(np.float64) + corner.column) * site.cell[0]
    y = (records["row"].astype(np.float64) + corner.row) * site.cell[1]
    rest = (records[name].copy() for name in ("noise", "time", "source", "file"))
    return Points(x, y, records["z"].astype(np.float64), *rest)


def read_bucket(spill: Spill, bucket: Bucket, site: Site) -> Points:
    return unpack(spill.read([bucket]), spill, bucket, site)


def pack(
    chunk: PointChunk, column: FloatArray, row: FloatArray, keep: BoolArray, bucket_cells: int, file: int
) -> tuple[Records, IntArray, IntArray]:
    """The kept points of a chunk as records grouped by bucket, with the buckets and their counts."""
    noise = np.full(len(chunk), np.nan, np.float32) if chunk.noise is None else chunk.noise
    place, buckets, counts = _group(column, row, keep, bucket_cells)
    records = np.zeros(counts.sum(), POINT)
    fields = chunk.z, noise, chunk.time, chunk.source, chunk.last_return
    _scatter(records, place, column, row, bucket_cells, file, *fields)
    return records, buckets, counts


@kernel
def _steps(cells: float) -> int:
    return int(np.rint(cells * _STEPS_PER_CELL))


@kernel
def _group(
    column: FloatArray, row: FloatArray, keep: BoolArray, bucket_cells: int
) -> tuple[IntArray, IntArray, IntArray]:
    """Each point's place in a stable order by bucket, or -1."""
    span = bucket_cells * _STEPS_PER_CELL
    numbers = {(0, 0): 0}
    place: Any = np.full(column.size, -1, np.int32)
    latest, number = (0, 0), 0
    for point in range(column.size):
        if keep[point]:
            bucket = (_steps(row[point]) // span, _steps(column[point]) // span)
            if bucket != latest:
                latest, number = bucket, numbers.setdefault(bucket, len(numbers))
            place[point] = number
    buckets, counts = np.empty((len(numbers), 2), np.int64), np.zeros(len(numbers), np.int64)
    for bucket, number in numbers.items():
        buckets[number, 0], buckets[number, 1] = bucket
    for number in place:
        if number >= 0:
            counts[number] += 1
    following = np.cumsum(counts) - counts
    for point, number in enumerate(place):
        if number >= 0:
            place[point] = following[number]
            following[number] += 1
    return place, buckets, counts


@kernel
def _scatter(
    records: Records,
    place: IntArray,
    column: FloatArray,
    row: FloatArray,
    bucket_cells: int,
    file: int,
    z: FloatArray,
    noise: FloatArray,
    time: FloatArray,
    source: IntArray,
    last_return: BoolArray,
) -> None:
    within_bucket = bucket_cells * _STEPS_PER_CELL - 1  # a mask, since both are powers of two
    for point in range(place.size):
        if place[point] >= 0:
            record = records[place[point]]
            record["column"] = (_steps(column[point]) & within_bucket) / _STEPS_PER_CELL
            record["row"] = (_steps(row[point]) & within_bucket) / _STEPS_PER_CELL
            record["z"], record["noise"], record["time"] = z[point], noise[point], time[point]
            record["source"], record["file"] = source[point], file
            record["last_return"] = last_return[point]
