"""Records kept on disk by bucket: a square of the lattice whose size does not depend on the tile size."""

import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from demassim.core.arrays import IntArray
from demassim.core.grid import Window

Bucket = tuple[int, int]
Records = NDArray[Any]

_BATCH_RECORDS = 400_000
_BATCH_BUCKETS = 64


def as_bytes(records: Records) -> Records:
    """A view in which whole records are copied, many times faster than field by field."""
    return records.view(f"V{records.itemsize}")


@dataclass(frozen=True)
class SpillFile:
    """One file of records. Each row of `runs` is (bucket row, bucket column, first record, count)."""

    path: Path
    runs: IntArray


class SpillWriter:
    """Appends to a file of its own, so that a task that is run twice does no harm."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / f"{uuid.uuid4().hex}.records"
        self._runs = [np.empty((0, 4), np.int64)]
        self._written = 0

    def append(self, records: Records, buckets: IntArray | list[Bucket], counts: IntArray | list[int]) -> None:
        """Add records that are grouped by bucket, in the order of `buckets`."""
        with self._path.open("ab") as file:
            file.write(records.view(np.uint8).data)
        starts = self._written + np.cumsum(counts) - counts
        self._runs.append(np.column_stack([np.reshape(buckets, (-1, 2)), starts, counts]).astype(np.int64))
        self._written += records.size

    def finish(self) -> SpillFile:
        return SpillFile(self._path, np.concatenate(self._runs))


class Spill:
    """Reads the records of several files back by bucket, in the order in which they were written."""

    def __init__(self, files: Iterable[SpillFile], dtype: np.dtype[Any], bucket_cells: int) -> None:
        files = list(files)
        self.dtype, self.bucket_cells = dtype, bucket_cells
        self._paths = [file.path for file in files]
        runs = np.concatenate([np.empty((0, 4), np.int64), *(file.runs for file in files)])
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
        records = np.empty(sum(count for _, count, _ in runs), self.dtype)
        raw, size, place = records.view(np.uint8).data, self.dtype.itemsize, 0
        for start, count, number in runs:
            with self._paths[number].open("rb") as file:
                file.seek(start * size)
                if file.readinto(raw[place : place + count * size]) != count * size:
                    raise OSError(f"the scratch file {self._paths[number].name} was cut short")
            place += count * size
        return records

    def delete(self) -> None:
        for path in self._paths:
            path.unlink(missing_ok=True)
