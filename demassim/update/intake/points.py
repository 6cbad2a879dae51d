"""Survey points on their way through the update: compact on disk, and in the site's frame in memory."""

from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel, inlined, kernel
from demassim.io.survey.points import PointChunk
from demassim.update.intake.spill import Bucket, Records, Spill
from demassim.update.site import Site

MAX_BUCKET_CELLS = 256
_MAX_LISTED_BUCKETS = 50_000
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
        ("classification", "u1"),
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


def members_of(group: IntArray, count: int) -> list[IntArray]:
    """For each of `count` groups, the places of its points."""
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group, minlength=count))[:-1])


def is_timed(points: Points) -> bool:
    times = points.time[np.isfinite(points.time)]
    return bool(times.size and np.ptp(times) > 0)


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
    numbers, buckets = _number_buckets(column, row, keep, bucket_cells)
    place, counts = _places(numbers, len(buckets))
    records = np.empty(counts.sum(), POINT)
    fields = chunk.z, noise, chunk.time, chunk.source, chunk.last_return, chunk.classification
    _scatter(records, place, column, row, bucket_cells, file, *fields)
    return records, buckets[counts > 0], counts[counts > 0]


@inlined
def _steps(cells: float) -> int:
    return int(np.rint(cells * _STEPS_PER_CELL))


def _number_buckets(
    column: FloatArray, row: FloatArray, keep: BoolArray, bucket_cells: int
) -> tuple[IntArray, IntArray]:
    """Each point's number in a list of buckets, or -1; and that list."""
    numbers, bits = np.full(column.size, -1, np.int64), round(np.log2(bucket_cells * _STEPS_PER_CELL))
    top, left, height, width = _number_in_box(column, row, keep, bits, numbers)
    if height * width <= _MAX_LISTED_BUCKETS:
        listed = np.arange(height * width)
    else:
        listed, numbers[keep] = np.unique(numbers[keep], return_inverse=True)
    return numbers, np.column_stack(np.divmod(listed, width)) + np.array([top, left])


@kernel
def _number_in_box(
    column: FloatArray, row: FloatArray, keep: BoolArray, bits: int, numbers: IntArray
) -> tuple[int, int, int, int]:
    top = left = 2**62
    bottom = right = -(2**62)
    for point in range(column.size):
        if keep[point]:
            i, j = _steps(row[point]) >> bits, _steps(column[point]) >> bits
            top, bottom, left, right = min(top, i), max(bottom, i), min(left, j), max(right, j)
    if bottom < top:
        return 0, 0, 1, 1
    for point in range(column.size):
        if keep[point]:
            i, j = _steps(row[point]) >> bits, _steps(column[point]) >> bits
            numbers[point] = (i - top) * (right - left + 1) + j - left
    return top, left, bottom - top + 1, right - left + 1


def _places(numbers: IntArray, bucket_count: int) -> tuple[IntArray, IntArray]:
    """Each point's place in a stable order by bucket, or -1; and the buckets' counts."""
    counts, place = np.zeros(bucket_count, np.int64), np.full(numbers.size, -1, np.int32)
    _count_and_place(numbers, counts, np.zeros_like(counts), place)
    return place, counts


@kernel
def _count_and_place(numbers: IntArray, counts: IntArray, following: IntArray, place: IntArray) -> None:
    for number in numbers:
        if number >= 0:
            counts[number] += 1
    for bucket in range(1, counts.size):
        following[bucket] = following[bucket - 1] + counts[bucket - 1]
    for point, number in enumerate(numbers):
        if number >= 0:
            place[point] = following[number]
            following[number] += 1


@bare_kernel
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
    classification: IntArray,
) -> None:
    within_bucket = bucket_cells * _STEPS_PER_CELL - 1  # a mask, since both are powers of two
    for point in range(place.size):
        if place[point] >= 0:
            record = records[place[point]]
            record["column"] = (_steps(column[point]) & within_bucket) / _STEPS_PER_CELL
            record["row"] = (_steps(row[point]) & within_bucket) / _STEPS_PER_CELL
            record["z"], record["noise"], record["time"] = z[point], noise[point], time[point]
            record["source"], record["file"] = source[point], file
            record["last_return"], record["classification"] = last_return[point], classification[point]
