"""Repeatable samples of a spilled survey, taken by area, for the things that are fitted to it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.update.intake.points import Points, joined, unpack
from demassim.update.intake.spill import Bucket, Records, Spill, as_bytes
from demassim.update.site import Site

_SMALL_SURVEY_POINTS = 120_000  # a small survey is sampled more densely, since that costs little
_POINTS_PER_M2 = 0.02  # a dozen in each patch that a large adjustment uses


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
    by_area = _POINTS_PER_M2 * (spill.bucket_cells * site.cell_size) ** 2
    limit = math.ceil(max(_SMALL_SURVEY_POINTS / len(spill.counts), by_area))
    parts = []
    for bucket in buckets:
        records = spill.read([bucket])
        chosen, dice, crowding = _chosen(records, limit)
        points = unpack(as_bytes(records)[chosen].view(records.dtype), spill, bucket, site)
        points = points if move is None else move(points)
        parts.append((points, site.heights_at(points.x, points.y), dice, crowding))
    return parts


def _chosen(records: Records, limit: int) -> tuple[IntArray, FloatArray, FloatArray]:
    """The places of about `limit` records of each file, and the dice and the crowding of each."""
    files, bits = np.ascontiguousarray(records["file"]), _random_bits(records)
    counts = np.bincount(files) if files.min() < files.max() else np.bincount(files[:1]) * files.size
    # Most records would not be taken even from the least crowded file, which whole numbers show sooner.
    likely = np.flatnonzero(bits <= min(2**32 * limit // int(counts[counts > 0].min()) + 1, 2**32 - 1))
    dice, crowding = bits[likely] / 2**32, (counts / limit)[files[likely]]
    taken = dice * crowding < 1
    return likely[taken], dice[taken], crowding[taken]


def _random_bits(records: Records) -> IntArray:
    """32 for each record. They depend on position alone, so that the order of the points does not matter."""
    bits = records["column"].view(np.uint32) * np.uint32(0x9E3779B1)
    bits ^= bits >> 15
    bits ^= records["row"].view(np.uint32)
    for shift in (15, 16):
        bits *= np.uint32(0x85EBCA77)
        bits ^= bits >> shift
    return bits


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
        records, own = spill.read([bucket]), spill.window(bucket)
        wanted = np.zeros(own.shape, bool)
        for shared in (window.intersection(own) for window in windows):
            wanted[shared.within(own)] = True
        inside = wanted[records["row"].astype(np.int32), records["column"].astype(np.int32)] & files[records["file"]]
        parts.append(unpack(as_bytes(records)[np.flatnonzero(inside)].view(records.dtype), spill, bucket, site))
        if sum(part.size for part in parts) > 20 * limit:
            break
    points = joined(parts)
    return points.take(slice(None, None, math.ceil(max(points.size, 1) / limit)))
