"""Repeatable samples of a spilled survey, taken by area, for the things that are fitted to it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.executors import Executor
from demassim.core.grid import Window
from demassim.update.intake.points import Points, joined, unpack
from demassim.update.intake.spill import Bucket, Records, Spill, as_bytes
from demassim.update.site import Site

_SMALL_SURVEY_POINTS = 120_000  # a small survey is sampled more densely, since that costs little
_POINTS_PER_M2 = 0.02  # a dozen in each patch that a large adjustment uses


@dataclass(frozen=True)
class Sample:
    """Points from every file in every bucket, with the old model's height under each (NaN in voids).

    Each stands for `weight` points of the survey.
    """

    points: Points
    old: FloatArray
    weight: FloatArray

    @property
    def differences(self) -> FloatArray:
        return self.points.z - self.old


def draw_sample(spill: Spill, site: Site, executor: Executor, move: Callable[[Points], Points] | None = None) -> Sample:
    """A sample of the survey as it lies once `move` has corrected its positions."""
    return _joined(list(executor.map(_sample_buckets, (spill, site, move), spill.batches())))


def _sample_buckets(shared: tuple[Spill, Site, Callable[[Points], Points] | None], buckets: list[Bucket]) -> Sample:
    spill, site, move = shared
    by_area = _POINTS_PER_M2 * (spill.bucket_cells * site.cell_size) ** 2
    limit = math.ceil(max(_SMALL_SURVEY_POINTS / len(spill.counts), by_area))
    parts = []
    for bucket in buckets:
        records = spill.read([bucket])
        counts = np.bincount(records["file"])
        weights = np.maximum(counts / limit, 1)[records["file"]]
        chosen = np.flatnonzero(_dice(records) * weights < 1)
        points = unpack(as_bytes(records)[chosen].view(records.dtype), spill, bucket, site)
        points = points if move is None else move(points)
        parts.append(Sample(points, site.heights_at(points.x, points.y), weights[chosen]))
    return _joined(parts)


def _dice(records: Records) -> FloatArray:
    """Random numbers from 0 to 1 that depend on position alone, so that the order of the points does not matter."""
    bits = records["column"].view(np.uint32) * np.uint32(0x9E3779B1)
    for more in (records["row"].view(np.uint32), np.uint32(0)):
        bits = (bits ^ (bits >> 15) ^ more) * np.uint32(0x85EBCA77)
    return (bits ^ (bits >> 16)) / 2**32


def _joined(parts: list[Sample]) -> Sample:
    old, weight = (np.concatenate([getattr(part, name) for part in parts]) for name in ("old", "weight"))
    return Sample(joined([part.points for part in parts]), old, weight)


def choose_windows(points: Points, site: Site, side: int, count: int) -> list[Window]:
    """Up to `count` separate squares of `side` cells, spread over the survey as its points are."""
    rows, columns = points.y // (side * site.cell[1]), points.x // (side * site.cell[0])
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
