"""Ground classification of spilled points, a block of buckets at a time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.ground.canopy import RAISED, Canopy, find_canopy
from demassim.ground.classifier import HALO, TILE, Terrain, Tiling
from demassim.ground.lowest import Lowest, lowest_points
from demassim.io.clouds.classes import UNCLASSIFIED, class_table
from demassim.points.site import Site
from demassim.points.store import Allowance, Bucket, Records, Spill, SpillFile, SpillWriter, allowance_for

_LEAST_AREA = 100.0  # m² of canopy that are worth a warning: about one large crown

_Block = tuple[Window, list[Bucket]]


def keep_ground(spill: Spill, site: Site, name: str, run: Run) -> tuple[Spill, int]:
    """A new spill of the ground points, and the number of the others. Points that have a class are ground already."""
    supposed = ground_records(spill, site.cell, run, trusts_classes=True)
    cloud = _Job(spill, site.cell, run.scratch, True, allowance_for(supposed.total, run.executor))
    jobs = cloud, replace(cloud, spill=supposed), site
    parts = list(run.map("find woods", _clear_block, jobs, _blocks(supposed, site.cell)))
    supposed.delete()
    ground = Spill([file for file, _ in parts], spill.dtype, spill.bucket_cells)
    run.warnings += [f"{name}: {text}" for text in _canopy_warnings(*sum((areas for _, areas in parts), np.zeros(2)))]
    return ground, spill.total - ground.total


def ground_records(spill: Spill, cell: tuple[float, float], run: Run, trusts_classes: bool = False) -> Spill:
    """The ground points of a spill whose cells are `cell` metres wide and high, as the cloud alone shows them."""
    job = _Job(spill, cell, run.scratch, trusts_classes, allowance_for(spill.total, run.executor))
    files = run.map("classify", _classify_block, job, _blocks(spill, cell))
    return Spill(files, spill.dtype, spill.bucket_cells)


def _blocks(spill: Spill, cell: tuple[float, float]) -> list[_Block]:
    across, down = (max(round(TILE / (spill.bucket_cells * size)), 1) for size in cell)
    blocks: dict[Window, list[Bucket]] = defaultdict(list)
    height, width = down * spill.bucket_cells, across * spill.bucket_cells
    for row, column in spill.counts:
        blocks[Window(row // down * height, column // across * width, height, width)].append((row, column))
    return list(blocks.items())


def _canopy_warnings(closed: float, doubtful: float) -> list[str]:
    warnings = []
    if closed >= _LEAST_AREA:
        warnings.append(
            f"about {closed:,.0f} m² of the survey stand over {RAISED:g} m above the old model, with sheer sides and a "
            "rough top. That was taken for closed vegetation, and left out. If it is ground, give it class 2."
        )
    if doubtful >= _LEAST_AREA:
        warnings.append(
            f"about {doubtful:,.0f} m² that were taken for ground stand over {RAISED:g} m above the old model, with "
            "sheer sides or a rough top. That may be vegetation or a roof, so look at the fill before you rely on it."
        )
    return warnings


@dataclass(frozen=True)
class _Job:
    spill: Spill
    cell: tuple[float, float]
    folder: Path
    trusts_classes: bool
    allowance: Allowance | None

    def known_ground(self, records: Records) -> BoolArray:
        return (~class_table(UNCLASSIFIED) & self.trusts_classes)[records["classification"]]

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


def _clear_block(jobs: tuple[_Job, _Job, Site], block: _Block) -> tuple[SpillFile, FloatArray]:
    """The supposed ground without closed canopy; and the m² of that canopy, and of what may be more."""
    (_, supposed, site), (window, buckets) = jobs, block
    tiling, canopies = _tilings(window, site.cell)[1], dict(_canopies(jobs, window))
    writer, areas = SpillWriter(supposed.folder, supposed.allowance), np.zeros(2)
    for bucket in buckets:
        records, x, y, z = supposed.last_returns(bucket)
        found = np.zeros((2, x.size), np.bool_)
        for tile, members in tiling.split(x, y) if canopies else ():
            if tile in canopies:
                own = members[z[members] - site.heights_at(x[members], y[members]) > RAISED]
                own = own[~supposed.known_ground(records[own])]
                found[:, own] = canopies[tile].at(x[own], y[own])
                size = canopies[tile].size
                cells = x[own] // size + 1j * (y[own] // size)
                areas += [np.unique(cells[kind]).size * size**2 for kind in found[:, own]]
        if (ground := np.flatnonzero(~found[0])).size:
            writer.append(_chosen(records, ground), [bucket], [ground.size])
    return writer.finish(), areas


def _canopies(jobs: tuple[_Job, _Job, Site], window: Window) -> Iterator[tuple[tuple[int, int], Canopy]]:
    """For each tile of a block in which some of the supposed ground is raised."""
    cloud, supposed, site = jobs
    whole, tiling = _tilings(window, site.cell)
    parts = [part for part in _lowest_near(supposed, window, whole) if part.x.size]
    ground = _joined(part._replace(z=part.z - site.heights_at(part.x, part.y)) for part in parts)
    ground = ground.take(np.isfinite(ground.z))
    raised = ground.take((ground.z > RAISED) & site.within(window, ground.x, ground.y))
    if raised.x.size:
        lowest = _joined(_lowest_near(cloud, window, whole))
        for tile, _ in tiling.split(raised.x, raised.y):
            near, own = (points.take(tiling.near(tile, points.x, points.y)) for points in (lowest, ground))
            yield tile, find_canopy(near, own.x, own.y, own.z)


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
