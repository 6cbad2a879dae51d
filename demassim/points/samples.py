"""Repeatable samples of a spilled survey, taken by area, for the things that are fitted to it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel, bare_part
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.points.site import Site
from demassim.points.store import MAX_FILES, POINT, Bucket, Points, Records, Spill, joined, unpack

_SMALL_SURVEY_POINTS = 120_000  # a small survey is sampled more densely, since that costs little
_POINTS_PER_M2, _MOST_POINTS = 0.02, 400_000  # a large one by area, up to a number that bounds the fit's memory


@dataclass(frozen=True)
class Sample:
    """Points from every file in every bucket, with the old model's height under each (NaN in voids).

    A point was taken if its `dice` is under one over its `crowding`: the points of its file in its `bucket`, over
    the number wanted.
    """

    points: Points
    old: FloatArray
    dice: FloatArray
    bucket: IntArray
    crowding: FloatArray

    @property
    def weight(self) -> FloatArray:
        """How many points of the survey each stands for."""
        return np.maximum(self.crowding, 1)

    @property
    def differences(self) -> FloatArray:
        return self.points.z - self.old

    def pooled(self, pool_of_file: IntArray) -> "Sample":
        """The sample that would have been drawn had the files of each pool been one."""
        file = self.points.file
        if np.unique(pool_of_file).size == pool_of_file.size:
            return self
        _, first, share = np.unique(self.bucket * pool_of_file.size + file, return_index=True, return_inverse=True)
        _, pool = np.unique(self.bucket[first] * pool_of_file.size + pool_of_file[file[first]], return_inverse=True)
        crowding = np.bincount(pool, self.crowding[first]).astype(np.float64)[pool][share]
        kept = self.dice * crowding < 1
        return Sample(self.points.take(kept), self.old[kept], self.dice[kept], self.bucket[kept], crowding[kept])


def draw_sample(spill: Spill, site: Site, run: Run, move: Callable[[Points], Points] | None = None) -> Sample:
    """A sample of the survey as it lies once `move` has corrected its positions."""
    parts = [
        part for batch in run.steps("sample", _sample_buckets, (spill, site, move), spill.batches()) for part in batch
    ]
    points, old, dice, crowding = zip(*parts, strict=True)
    bucket = np.repeat(np.arange(len(parts)), [part.size for part in points])
    return Sample(joined(list(points)), np.concatenate(old), np.concatenate(dice), bucket, np.concatenate(crowding))


def _sample_buckets(
    shared: tuple[Spill, Site, Callable[[Points], Points] | None], buckets: list[Bucket]
) -> list[tuple[Points, FloatArray, FloatArray, FloatArray]]:
    spill, site, move = shared
    by_area = min(_POINTS_PER_M2 * (spill.bucket_cells * site.cell_size) ** 2, _MOST_POINTS / len(spill.counts))
    limit = math.ceil(max(_SMALL_SURVEY_POINTS / len(spill.counts), by_area))
    parts = []
    for bucket in buckets:
        records, dice, crowding = _chosen(spill.pieces(bucket), limit)
        points = unpack(records, spill, bucket, site)
        points = points if move is None else move(points)
        parts.append((points, site.heights_at(points.x, points.y), dice, crowding))
    return parts


def _chosen(pieces: list[Records], limit: int) -> tuple[Records, FloatArray, FloatArray]:
    """About `limit` records of each file, and the dice and the crowding of each."""
    counts, size = np.zeros(MAX_FILES + 1, np.int64), sum(map(len, pieces))
    crowding = counts[: max(_count_files(records, counts) for records in pieces)] / limit
    chosen, dice, taken = np.empty(size, POINT), np.empty(size), 0
    for records in pieces:
        taken += _throw_dice(records, crowding, chosen[taken:], dice[taken:])
    # In the order of their dice, so that every later choice among them is one by position too.
    order = np.argsort(dice[:taken], kind="stable")
    return chosen[order], dice[order], crowding[chosen["file"][order]]


@bare_kernel
def _count_files(records: Records, counts: IntArray) -> int:
    """Returns one more than the highest number of a file."""
    highest = 0
    for number in range(records.size):
        counts[records[number]["file"]] += 1
        highest = max(highest, records[number]["file"])
    return highest + 1


@bare_kernel
def _throw_dice(records: Records, crowding: FloatArray, chosen: Records, dice: FloatArray) -> int:
    """Dice depend on position alone, so that the order of the points does not matter. Returns the number taken."""
    taken = 0
    for number in range(records.size):
        record = records[number]
        bits = _times(np.float32(record["column"]).view(np.uint32), 0x9E3779B1)
        bits = _times(bits ^ bits >> 15 ^ np.float32(record["row"]).view(np.uint32), 0x85EBCA77)
        bits = _times(bits ^ bits >> 15, 0x85EBCA77)
        thrown = (bits ^ bits >> 16) / 2**32
        if thrown * crowding[record["file"]] < 1:
            chosen[taken], dice[taken] = record, thrown
            taken += 1
    return taken


@bare_part
def _times(bits: Any, factor: int) -> int:
    """The low 32 bits of the product. It is unsigned, since the compiler may assume that signed ones never overflow."""
    return np.int64(np.uint64(bits) * np.uint64(factor) & np.uint64(0xFFFFFFFF))  # type: ignore[return-value]


def choose_windows(points: Points, site: Site, side: int, count: int) -> list[Window]:
    """Up to `count` separate squares of `side` cells, spread over the survey as its points are."""
    rows, columns = np.floor(points.y / (side * site.cell[1])), np.floor(points.x / (side * site.cell[0]))
    keys = np.sort(rows.astype(np.int64) * 2**32 + (columns.astype(np.int64) + 2**31))
    chosen = list(dict.fromkeys(keys[spread_places(keys.size, 4 * count)].tolist()))[:count]
    return [Window((key >> 32) * side, (key % 2**32 - 2**31) * side, side, side) for key in sorted(chosen)]


def spread_places(size: int, count: int) -> list[int]:
    """Places in a list, by golden-ratio steps, which do not fall into step with the rows of a lattice."""
    return ((0.5 + 0.6180339887 * np.arange(count)) % 1 * size).astype(int).tolist()


def read_windows(spill: Spill, site: Site, windows: list[Window], files: BoolArray, limit: int = 200_000) -> Points:
    """The points of some files in some windows, evenly thinned to about `limit`."""
    parts = [unpack(spill.read([]), spill, (0, 0), site)]
    for bucket in sorted({bucket for window in windows for bucket in spill.buckets_in(window)}):
        own = spill.window(bucket)
        wanted = np.zeros(own.shape, bool)
        for shared in (window.intersection(own) for window in windows):
            wanted[shared.within(own)] = True
        inside, taken = np.empty(spill.counts[bucket], POINT), 0
        for records in spill.pieces(bucket):
            taken += _copy_wanted(records, wanted, files, inside[taken:])
        parts.append(unpack(inside[:taken], spill, bucket, site))
        if sum(part.size for part in parts) > 20 * limit:
            break
    points = joined(parts)
    return points.take(slice(None, None, math.ceil(max(points.size, 1) / limit)))


@bare_kernel
def _copy_wanted(records: Records, cells: BoolArray, files: BoolArray, copies: Records) -> int:
    taken = 0
    for number in range(records.size):
        record = records[number]
        if cells[int(record["row"]), int(record["column"])] and files[record["file"]]:
            copies[taken] = record
            taken += 1
    return taken
