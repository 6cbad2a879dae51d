"""Filling the holes in a delivery's ground class from its spilled spare points, a tile at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import IntArray
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.ground.holes import TILE, Batch, cell_for, fill_tile, square_counts, with_halo
from demassim.points.samples import spread_places
from demassim.points.site import Site
from demassim.points.store import Bucket, Records, Spill, SpillFile, SpillWriter, as_bytes, read_bucket, unpack


class Filled(NamedTuple):
    """A tile's spare points that are ground. `files` counts them by file, and `inside` those in the extent."""

    points: SpillFile
    area: float
    files: IntArray
    inside: IntArray


@dataclass(frozen=True)
class _Job:
    ground: Spill
    spare: Spill
    site: Site
    extent: Window
    cell: float
    folder: Path

    def batch(self, records: Records, bucket: Bucket) -> Batch:
        corner, cell = self.spare.window(bucket), self.site.cell
        return Batch(
            records["column"], records["row"], records["z"], (corner.column * cell[0], corner.row * cell[1]), cell
        )

    def pieces(self, spill: Spill, tile: Bucket) -> Iterator[tuple[Records, Bucket]]:
        for bucket in spill.buckets_in(_covering(with_halo(tile), (self.cell, self.cell), self.site.cell)):
            yield from ((records, bucket) for records in spill.pieces(bucket))


def fill_holes(ground: Spill, spare: Spill, site: Site, extent: Window, run: Run) -> list[Filled]:
    if not (ground.total and spare.total and (cell := _cell(ground, spare, site))):
        return []
    windows = (_covering(_occupied(spare, bucket, site), site.cell, (cell, cell)) for bucket in spare.counts)
    tiles = sorted({tile for window in windows for tile in window.blocks(TILE)})
    job = _Job(ground, spare, site, extent, cell, run.scratch)
    return [filled for filled in run.map("fill holes", _fill, job, tiles) if filled]


def _cell(ground: Spill, spare: Spill, site: Site) -> float | None:
    """From a few buckets all over the survey."""
    buckets, counts = list(ground.counts), []
    for bucket in (buckets[place] for place in spread_places(len(buckets), 3)):
        records = [spill.read([bucket]) for spill in (ground, spare) if bucket in spill.counts]
        x, y = (np.concatenate([part[axis] for part in records]) for axis in ("column", "row"))
        counts.append(square_counts(x * site.cell[0], y * site.cell[1]))
    return cell_for(np.concatenate(counts))


def _occupied(spare: Spill, bucket: Bucket, site: Site) -> Window:
    """A bucket of a coarse model spans many tiles, and its points may lie in few."""
    if spare.bucket_cells * site.cell_size <= TILE:
        return spare.window(bucket)
    points = read_bucket(spare, bucket, site)
    return site.window_around(points.x, points.y)


def _covering(window: Window, own: tuple[float, float], other: tuple[float, float]) -> Window:
    """A window of cells of its `own` size, in cells of the `other`."""
    across, down = own[0] / other[0], own[1] / other[1]
    top, left = math.floor(window.row * down), math.floor(window.column * across)
    return Window(top, left, math.ceil(window.end_row * down) - top, math.ceil(window.end_column * across) - left)


def _fill(job: _Job, tile: Bucket) -> Filled | None:
    ground, spare = ((job.batch(*piece) for piece in job.pieces(spill, tile)) for spill in (job.ground, job.spare))
    if not (filling := fill_tile(tile, job.cell, ground, spare)):
        return None
    writer, none = SpillWriter(job.folder), np.empty(0, np.int64)
    files: list[IntArray] = [none]
    inside: list[IntArray] = [none]
    for bucket in job.spare.buckets_in(_covering(filling.window, (job.cell, job.cell), job.site.cell)):
        if filling.reaches(_covering(job.spare.window(bucket), job.site.cell, (job.cell, job.cell))):
            records = job.spare.read([bucket])
            records = as_bytes(records)[filling.holds(job.batch(records, bucket))].view(records.dtype)
            writer.append(records, [bucket], [records.size])
            points = unpack(records, job.spare, bucket, job.site)
            files.append(points.file)
            inside.append(points.file[job.site.within(job.extent, points.x, points.y)])
    counts = np.bincount(np.concatenate(files))
    return Filled(writer.finish(), filling.area, counts, np.bincount(np.concatenate(inside), minlength=counts.size))
