"""Ground classification of spilled points, a block of buckets at a time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.ground.classifier import HALO, TILE, Terrain, Tiling
from demassim.ground.lowest import Lowest, lowest_points
from demassim.io.clouds.classes import UNCLASSIFIED, class_table
from demassim.points.site import Site
from demassim.points.store import Allowance, Bucket, Records, Spill, SpillFile, SpillWriter, allowance_for

_Block = tuple[Window, list[Bucket]]


def keep_ground(spill: Spill, site: Site, name: str, run: Run) -> tuple[Spill, int]:
    ground = ground_records(spill, site.cell, run, ~class_table(UNCLASSIFIED))
    return ground, spill.total - ground.total


def ground_records(
    spill: Spill, cell: tuple[float, float], run: Run, classes: BoolArray | None = None, files: BoolArray | None = None
) -> Spill:
    """The ground points of a spill whose cells are `cell` metres wide and high, as the cloud alone shows them.

    The points of some `classes` and `files` may be known to be ground. Both are tables, by number.
    """
    job = _Job(spill, cell, run.scratch, classes, files, allowance_for(spill.total, run.executor))
    return Spill(run.map("classify", _classify_block, job, _blocks(spill, cell)), spill.dtype, spill.bucket_cells)


def _blocks(spill: Spill, cell: tuple[float, float]) -> list[_Block]:
    across, down = (max(round(TILE / (spill.bucket_cells * size)), 1) for size in cell)
    blocks: dict[Window, list[Bucket]] = defaultdict(list)
    height, width = down * spill.bucket_cells, across * spill.bucket_cells
    for row, column in spill.counts:
        blocks[Window(row // down * height, column // across * width, height, width)].append((row, column))
    return list(blocks.items())


@dataclass(frozen=True)
class _Job:
    spill: Spill
    cell: tuple[float, float]
    folder: Path
    classes: BoolArray | None
    files: BoolArray | None
    allowance: Allowance | None

    def known_ground(self, records: Records) -> BoolArray:
        known = np.zeros(records.size, bool) if self.classes is None else self.classes[records["classification"]]
        return known if self.files is None else known | self.files[records["file"]]

    def last_returns(self, bucket: Bucket) -> tuple[Records, FloatArray, FloatArray, FloatArray]:
        records, corner = self.spill.read([bucket]), self.spill.window(bucket)
        if not records["last_return"].all():
            records = _chosen(records, np.flatnonzero(records["last_return"] | self.known_ground(records)))
        x = (records["column"].astype(np.float64) + corner.column) * self.cell[0]
        y = (records["row"].astype(np.float64) + corner.row) * self.cell[1]
        return records, x, y, records["z"].astype(np.float64)


def _classify_block(job: _Job, block: _Block) -> SpillFile:
    """Buckets are read twice, so that only one of them is in memory, however dense the cloud."""
    window, buckets = block
    whole, tiling = _tilings(window, job.cell)
    terrain, writer = Terrain(_joined(_lowest_near(job, window, whole)), tiling), SpillWriter(job.folder, job.allowance)
    for bucket in buckets:
        records, x, y, z = job.last_returns(bucket)
        strip = records["file"].astype(np.int64) << 16 | records["source"]
        ground = np.flatnonzero(terrain.holds(x, y, z, strip) | job.known_ground(records))
        if ground.size:
            writer.append(_chosen(records, ground), [bucket], [ground.size])
    return writer.finish()


def _tilings(window: Window, cell: tuple[float, float]) -> tuple[Tiling, Tiling]:
    """A block as one tile, and as tiles of about the classifier's size."""
    width, height = window.width * cell[0], window.height * cell[1]
    whole = Tiling(window.column * cell[0], window.row * cell[1], width, height)
    return whole, Tiling(whole.x, whole.y, width / max(round(width / TILE), 1), height / max(round(height / TILE), 1))


def _joined(parts: Iterable[Lowest]) -> Lowest:
    return Lowest._make(map(np.concatenate, zip(*parts, strict=True)))


def _lowest_near(job: _Job, window: Window, whole: Tiling) -> Iterator[Lowest]:
    for bucket in job.spill.buckets_in(window.grown(int(HALO / min(job.cell)) + 1)):
        _, x, y, z = job.last_returns(bucket)
        near = whole.near((0, 0), x, y)
        yield lowest_points(x[near], y[near], z[near])


def _chosen(records: Records, indices: IntArray) -> Records:
    # Whole records as plain bytes are copied many times faster than field by field.
    return records.view(f"V{records.itemsize}").take(indices).view(records.dtype)
