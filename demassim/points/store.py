"""The store: points put aside as compact records, by bucket, and read back in the site's frame.

A bucket is a square of the lattice whose size does not depend on the tile size.
"""

import threading
import uuid
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel
from demassim.core.grid import Window
from demassim.core.run import Executor, Threads
from demassim.points.site import Site

Bucket = tuple[int, int]
Records = NDArray[Any]

_BATCH_RECORDS = 400_000
_BATCH_BUCKETS = 64
_HELD_BYTES = 200_000_000
_MOST_WORTH_HOLDING = 20_000_000
MAX_BUCKET_CELLS = 256
MAX_FILES = 65_535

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


def as_bytes(records: Records) -> Records:
    """A view in which whole records are copied, many times faster than field by field."""
    return records.view(f"V{records.itemsize}")


class Allowance:
    """Bytes of records that the threads of one process may keep in memory. The rest go to disk."""

    def __init__(self, size: int) -> None:
        self._left, self._lock = size, threading.Lock()

    def take(self, size: int) -> bool:
        with self._lock:
            granted = size <= self._left
            self._left -= size * granted
        return granted

    def __reduce__(self) -> tuple[type["Allowance"], tuple[int]]:
        """What a copy held would be lost with its process."""
        return Allowance, (0,)


def allowance_for(count: int, executor: Executor) -> Allowance | None:
    """For a spill of at most `count` records. A far larger one would gain nothing, and a cluster shares only files."""
    return Allowance(_HELD_BYTES) if isinstance(executor, Threads) and count <= _MOST_WORTH_HOLDING else None


@dataclass(frozen=True)
class SpillFile:
    """One writer's records. Each row of `runs` is (bucket row, bucket column, first record, count, place).

    The place is the number of an array in `held`, or -1 for the file.
    """

    path: Path
    runs: IntArray
    held: list[Records] = field(default_factory=list)


class SpillWriter:
    """Appends to a file of its own, so that a task that is run twice does no harm."""

    def __init__(self, folder: Path, allowance: Allowance | None = None) -> None:
        self._path = folder / f"{uuid.uuid4().hex}.records"
        self._allowance = allowance
        self._held: list[Records] = []
        self._runs = [np.empty((0, 5), np.int64)]
        self._written = 0

    def append(self, records: Records, buckets: IntArray | list[Bucket], counts: IntArray | list[int]) -> None:
        """Add records that are grouped by bucket, in the order of `buckets`. The array may be kept, not copied."""
        starts, places = np.cumsum(counts) - counts, np.full(len(counts), -1)
        if self._allowance and self._allowance.take(records.nbytes):
            places[:] = len(self._held)
            self._held.append(records)
        else:
            with self._path.open("ab") as file:
                file.write(records.view(np.uint8).data)
            starts += self._written
            self._written += records.size
        self._runs.append(np.column_stack([np.reshape(buckets, (-1, 2)), starts, counts, places]).astype(np.int64))

    def finish(self) -> SpillFile:
        return SpillFile(self._path, np.concatenate(self._runs), self._held)


class Spill:
    """Reads the records of several files back by bucket, in the order in which they were written."""

    def __init__(self, files: Iterable[SpillFile], dtype: np.dtype[Any], bucket_cells: int) -> None:
        self._files = files = list(files)
        self.dtype, self.bucket_cells = dtype, bucket_cells
        self._paths = [file.path for file in files]
        self._held = [file.held for file in files]
        self._released = Counter[tuple[int, int]]()
        runs = np.concatenate([np.empty((0, 5), np.int64), *(file.runs for file in files)])
        runs = np.column_stack([runs, np.repeat(np.arange(len(files)), [len(file.runs) for file in files])])
        runs = runs[runs[:, 3] > 0]
        self._runs = runs[np.lexsort((runs[:, 1], runs[:, 0]))]
        keys, starts = np.unique(self._runs[:, :2], axis=0, return_index=True)
        bounds = np.r_[starts, len(runs)]
        self._spans = {(int(r), int(c)): slice(bounds[k], bounds[k + 1]) for k, (r, c) in enumerate(keys)}
        self.counts: dict[Bucket, int] = {key: int(self._runs[span, 3].sum()) for key, span in self._spans.items()}
        self.total = sum(self.counts.values())

    def discard(self, buckets: Iterable[Bucket]) -> int:
        """Forget some buckets, and return the number of their records."""
        count = sum(self.counts.pop(bucket) for bucket in buckets)
        self.total -= count
        return count

    def replacing(self, files: dict[Bucket, SpillFile]) -> "Spill":
        """The same, but with other records in some buckets. This one must not be used again."""
        kept = self.counts.keys() - files.keys()
        rest = [
            replace(file, runs=file.runs[[(row, column) in kept for row, column in file.runs[:, :2].tolist()]])
            for file in self._files
        ]
        return Spill([*rest, *files.values()], self.dtype, self.bucket_cells)

    def window(self, bucket: Bucket) -> Window:
        size = self.bucket_cells
        return Window(bucket[0] * size, bucket[1] * size, size, size)

    def buckets_in(self, window: Window) -> list[Bucket]:
        return [bucket for bucket in window.blocks(self.bucket_cells) if bucket in self.counts]

    def batches(self) -> list[list[Bucket]]:
        """All buckets, in groups that are worth a task each."""
        groups: list[list[Bucket]] = []
        size = _BATCH_RECORDS
        for bucket, count in self.counts.items():
            if size >= _BATCH_RECORDS or len(groups[-1]) == _BATCH_BUCKETS:
                groups.append([])
                size = 0
            groups[-1].append(bucket)
            size += count
        return groups

    def read(self, buckets: Iterable[Bucket]) -> Records:
        runs = [run for bucket in buckets for run in self._runs[self._spans[bucket], 2:].tolist()]
        records = np.empty(sum(run[1] for run in runs), self.dtype)
        rest = as_bytes(records)
        for start, count, place, number in runs:
            own, rest = rest[:count], rest[count:]
            if place >= 0:
                own[:] = as_bytes(self._held[number][place][start : start + count])
                continue
            with self._paths[number].open("rb") as file:
                file.seek(start * own.itemsize)
                if file.readinto(own.view(np.uint8).data) != own.nbytes:
                    raise OSError(f"the scratch file {self._paths[number].name} was cut short")
        return records

    def pieces(self, bucket: Bucket) -> list[Records]:
        """A bucket's records in order, without a copy if they are in memory. They must not be changed."""
        runs = self._runs[self._spans[bucket], 2:].tolist()
        if any(place < 0 for _, _, place, _ in runs):
            return [self.read([bucket])]
        return [self._held[number][place][start : start + count] for start, count, place, number in runs]

    def release(self, buckets: Iterable[Bucket]) -> None:
        """These will not be read again. An array in memory is freed with the last of its buckets."""
        for bucket in buckets:
            for count, place, number in self._runs[self._spans[bucket], 3:].tolist():
                if place >= 0:
                    self._released[number, place] += count
                    if self._released[number, place] == self._held[number][place].size:
                        self._held[number][place] = np.empty(0, self.dtype)

    def delete(self) -> None:
        for path, held in zip(self._paths, self._held, strict=True):
            held.clear()
            path.unlink(missing_ok=True)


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
