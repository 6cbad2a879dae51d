"""Ground classification of spilled points, a block of buckets at a time."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.ground.classifier import HALO, TILE, Terrain, Tiling
from demassim.ground.lowest import Lowest, lowest_points
from demassim.update.intake.spill import Bucket, Records, Spill, SpillFile, SpillWriter
from demassim.update.site import Site


def keep_ground(spill: Spill, site: Site, run: Run) -> tuple[Spill, int]:
    """A new spill of the ground points, and the number of the others."""
    ground = ground_records(spill, site.cell, run)
    return ground, spill.total - ground.total


def ground_records(spill: Spill, cell: tuple[float, float], run: Run) -> Spill:
    """The ground points of a spill whose cells are `cell` metres wide and high."""
    across, down = (max(round(TILE / (spill.bucket_cells * size)), 1) for size in cell)
    blocks: dict[Window, list[Bucket]] = defaultdict(list)
    height, width = down * spill.bucket_cells, across * spill.bucket_cells
    for row, column in spill.counts:
        blocks[Window(row // down * height, column // across * width, height, width)].append((row, column))
    files = run.map("classify", _classify_block, _Job(spill, cell, run.scratch), list(blocks.items()))
    return Spill(files, spill.dtype, spill.bucket_cells)


@dataclass(frozen=True)
class _Job:
    spill: Spill
    cell: tuple[float, float]
    folder: Path

    def last_returns(self, bucket: Bucket) -> tuple[Records, FloatArray, FloatArray, FloatArray]:
        records, corner = self.spill.read([bucket]), self.spill.window(bucket)
        if not records["last_return"].all():
            records = _chosen(records, np.flatnonzero(records["last_return"]))
        x = (records["column"].astype(np.float64) + corner.column) * self.cell[0]
        y = (records["row"].astype(np.float64) + corner.row) * self.cell[1]
        return records, x, y, records["z"].astype(np.float64)


def _classify_block(job: _Job, block: tuple[Window, list[Bucket]]) -> SpillFile:
    """Buckets are read twice, so that only one of them is in memory, however dense the cloud."""
    window, buckets = block
    width, height = window.width * job.cell[0], window.height * job.cell[1]
    whole = Tiling(window.column * job.cell[0], window.row * job.cell[1], width, height)
    lowest = Lowest._make(map(np.concatenate, zip(*_lowest_near(job, window, whole), strict=True)))
    tiling = Tiling(whole.x, whole.y, width / max(round(width / TILE), 1), height / max(round(height / TILE), 1))
    terrain, writer = Terrain(lowest, tiling), SpillWriter(job.folder)
    for bucket in buckets:
        records, x, y, z = job.last_returns(bucket)
        strip = records["file"].astype(np.int64) << 16 | records["source"]
        ground = np.flatnonzero(terrain.holds(x, y, z, strip))
        if ground.size:
            writer.append(_chosen(records, ground), [bucket], [ground.size])
    return writer.finish()


def _lowest_near(job: _Job, window: Window, whole: Tiling) -> Iterator[Lowest]:
    for bucket in job.spill.buckets_in(window.grown(int(HALO / min(job.cell)) + 1)):
        _, x, y, z = job.last_returns(bucket)
        near = whole.near((0, 0), x, y)
        yield lowest_points(x[near], y[near], z[near])


def _chosen(records: Records, indices: IntArray) -> Records:
    # Whole records as plain bytes are copied many times faster than field by field.
    return records.view(f"V{records.itemsize}").take(indices).view(records.dtype)
