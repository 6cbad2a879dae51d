"""Survey points on their way through the update: compact on disk, and in the site's frame in memory."""

import math
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel, inlined
from demassim.core.grid import Window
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
    return _unpacked([np.ascontiguousarray(records)], spill.window(bucket), site)


def _unpacked(pieces: list[Records], corner: Window, site: Site) -> Points:
    kinds = np.float64, np.float64, np.float64, np.float32, np.float64, np.uint16, np.uint16
    points, start = Points._make(np.empty(sum(map(len, pieces)), kind) for kind in kinds), 0
    for records in pieces:
        _gather(records, corner.row, corner.column, site.cell, points.take(slice(start, start + records.size)))
        start += records.size
    return points


@bare_kernel
def _gather(records: Records, top: int, left: int, cell: tuple[float, float], points: Points) -> None:
    x, y, z, noise, time, source, file = points
    for point in range(records.size):
        record = records[point]
        x[point] = (np.float64(record["column"]) + left) * cell[0]
        y[point] = (np.float64(record["row"]) + top) * cell[1]
        z[point], noise[point], time[point] = record["z"], record["noise"], record["time"]
        source[point], file[point] = record["source"], record["file"]


def read_bucket(spill: Spill, bucket: Bucket, site: Site) -> Points:
    return _unpacked(spill.pieces(bucket), spill.window(bucket), site)


def pack(
    chunk: PointChunk, column: FloatArray, row: FloatArray, keep: BoolArray, bucket_cells: int, file: int
) -> tuple[Records, IntArray, IntArray]:
    """The kept points of a chunk as records grouped by bucket, with the buckets and their counts."""
    noise = np.empty(0, np.float32) if chunk.noise is None else chunk.noise
    numbers, buckets, counts = _number_buckets(column, row, keep, bucket_cells)
    records = np.empty(counts.sum(), POINT)
    fields = chunk.z, noise, chunk.time, chunk.source, chunk.last_return, chunk.classification
    _scatter(records, numbers, np.cumsum(counts) - counts, column, row, bucket_cells, file, *fields)
    return records, buckets[counts > 0], counts[counts > 0]


@inlined
def _steps(cells: float) -> int:
    return int(np.rint(cells * _STEPS_PER_CELL))


def _number_buckets(
    column: FloatArray, row: FloatArray, keep: BoolArray, bucket_cells: int
) -> tuple[IntArray, IntArray, IntArray]:
    """For each point its number in a list of buckets, or -1; that list; and the buckets' counts."""
    numbers, bits = np.empty(column.size, np.int64), round(np.log2(bucket_cells * _STEPS_PER_CELL))
    counts = np.zeros(_MAX_LISTED_BUCKETS, np.int64)
    top, left, height, width = _number_in_box(column, row, keep, bits, numbers, counts)
    if height * width <= counts.size:
        listed, counts = np.arange(height * width), counts[: height * width]
    else:
        listed, numbers[keep], counts = np.unique(numbers[keep], return_inverse=True, return_counts=True)
    return numbers, np.column_stack(np.divmod(listed, width)) + np.array([top, left]), counts


@bare_kernel
def _number_in_box(
    column: FloatArray, row: FloatArray, keep: BoolArray, bits: int, numbers: IntArray, counts: IntArray
) -> tuple[int, int, int, int]:
    """The box of buckets around the points. As many of its buckets are counted as there is room for."""
    north = west = math.inf
    south = east = -math.inf
    for point in range(column.size):
        if keep[point]:
            north, south = min(north, row[point]), max(south, row[point])
            west, east = min(west, column[point]), max(east, column[point])
    if south < north:
        north = south = west = east = 0.0
    top, left = _steps(north) >> bits, _steps(west) >> bits
    height, width = (_steps(south) >> bits) - top + 1, (_steps(east) >> bits) - left + 1
    for point in range(column.size):
        number = -1
        if keep[point]:
            number = ((_steps(row[point]) >> bits) - top) * width + (_steps(column[point]) >> bits) - left
            if 0 <= number < counts.size:
                counts[number] += 1
        numbers[point] = number
    return top, left, height, width


@bare_kernel
def _scatter(
    records: Records,
    numbers: IntArray,
    following: IntArray,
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
    for point in range(numbers.size):
        if numbers[point] >= 0:
            record = records[following[numbers[point]]]
            following[numbers[point]] += 1
            record["column"] = (_steps(column[point]) & within_bucket) / _STEPS_PER_CELL
            record["row"] = (_steps(row[point]) & within_bucket) / _STEPS_PER_CELL
            record["z"], record["time"] = z[point], time[point]
            record["noise"] = noise[point] if noise.size else math.nan
            record["source"], record["file"] = source[point], file
            record["last_return"], record["classification"] = last_return[point], classification[point]
