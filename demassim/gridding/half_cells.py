"""From points to super-observations: corrected, cleaned, and merged by half-cell.

From here on the cost follows the number of cells, not of points.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.gridding.breaklines import Breaklines
from demassim.gridding.cell_means import CellMeans
from demassim.points.blunders import find_blunders
from demassim.points.site import Site
from demassim.points.store import (
    Allowance,
    Bucket,
    Points,
    Records,
    Spill,
    SpillFile,
    SpillWriter,
    allowance_for,
    as_bytes,
    read_bucket,
)
from demassim.points.strata import Strata
from demassim.points.tracks import find_clouds

# `noise` is the variance that was stated for the mean, and `share` the part of a point's scatter that is in it.
SUPER_OBSERVATION = np.dtype(
    [("x", "f8"), ("y", "f8"), ("z", "f4"), ("noise", "f4"), ("share", "f4"), ("stratum", "u1")],
    align=True,
)
_LEAST_STATED_NOISE = 0.001  # m: no survey is stored more finely
_JITTER_CELLS = 1e-6  # so that a regular lattice has one Delaunay triangulation, the same in every tile
_DICE_FACTOR, _DICE_STEP = np.uint64(6364136223846793005), np.uint64(1442695040888963407)  # Knuth's
_TOTAL, _X, _Y, _Z, _NOISE, _SHARE, _SUMS = range(7)  # the columns of the weighted sums
_FOCUS_NEIGHBOURS = 48
MANY_BLUNDERS = 0.003, 0.02  # of a survey's points: worth a warning, and a faulty delivery
_HALO_SPACINGS = 16
_TOP_LAYER = 0.5  # m: a roof's points lie within this of its highest


@dataclass(frozen=True)
class Condenser:
    """`noise` is, for each file, the sigma of points that state none, and `is_grid` whether it is a grid.

    `correct` moves points and takes off their warps. A cell holds the height at its centre, so points count for less
    beyond their stratum's `focus`, in metres from there. The strata `from_orbit` may hold returns from clouds.
    """

    name: str
    site: Site
    strata: Strata
    correct: Callable[[Points], Points]
    noise: FloatArray
    is_grid: BoolArray
    breaklines: Breaklines
    top_only: bool
    focus: FloatArray
    cell_means: tuple[CellMeans, ...] = ()
    drops_blunders: bool = True
    from_orbit: tuple[int, ...] = ()

    def corrected(self, points: Points) -> Points:
        """Points without their warps, each with a stated noise."""
        noise = np.where(np.isnan(points.noise), _of_each(self.noise.astype(np.float32), points), points.noise)
        points = self.correct(points._replace(noise=noise))
        for each in self.cell_means:
            points = each.at_centres(points)
        return points

    def holds_grids(self, stratum: int) -> bool:
        return bool(self.is_grid[self.strata.files_of(stratum)].all())

    def cleaned(self, points: Points, stratum: int) -> tuple[BoolArray, BoolArray]:
        """Which of a stratum's points are kept, and which are blunders."""
        blunders = np.zeros(points.size, bool)
        if self.drops_blunders:
            spacing, is_grid = float(self.strata.spacing[stratum]), self.holds_grids(stratum)
            blunders = find_blunders(points.x, points.y, points.z, spacing, is_grid=is_grid, is_surface=self.top_only)
            if stratum in self.from_orbit and points.size:
                blunders |= find_clouds(np.c_[points.x, points.y], points.z - self.site.heights_at(points.x, points.y))
        keep = ~blunders
        if self.top_only:
            keep[~blunders] = self._on_top(points.take(~blunders))
        return keep, blunders

    def merged(self, points: Points, keep: BoolArray, stratum: int) -> Records:
        window, slots = self._half_cells(points)
        count = 4 * window.height * window.width
        if len(self.breaklines.segments):
            apart = np.flatnonzero(self.breaklines.crossed_cells(self.site, window, 2).ravel()[slots])
            slots[apart] = count + np.arange(apart.size)
            count += apart.size
        slots[~keep] = -1
        rows = np.zeros(count + 1, np.int32)
        records = np.empty(_number(slots, rows), SUPER_OBSERVATION)
        sums = np.zeros((records.size + 1, _SUMS))
        _average(
            rows.take(slots),
            points,
            self.nearness(points, stratum),
            _JITTER_CELLS * self.site.cell_size,
            stratum,
            sums,
            records,
        )
        return records

    def nearness(self, points: Points, stratum: int) -> FloatArray:
        """From 1 at a cell's centre towards 0."""
        if math.isinf(self.focus[stratum]):
            return np.ones(points.size)
        east, north = (
            (axis % size - size / 2) / self.focus[stratum]
            for axis, size in zip(points[:2], self.site.cell, strict=True)
        )
        return np.exp(-np.minimum(east * east + north * north, 60) / 2)

    def _on_top(self, points: Points) -> BoolArray:
        """The points near the highest of their half-cell."""
        window, slots = self._half_cells(points)
        highest = np.full(4 * window.height * window.width, -np.inf)
        np.maximum.at(highest, slots, points.z)
        return points.z >= highest[slots] - max(_TOP_LAYER, self.site.cell_size / 2)

    def _half_cells(self, points: Points) -> tuple[Window, IntArray]:
        window = self.site.window_around(points.x, points.y).grown(1)
        # The nudge keeps a point that lies on a boundary on one side of it, whatever the rounding.
        column = (points.x * (2 / self.site.cell[0]) + (1e-6 - 2 * window.column)).astype(np.int64)
        row = (points.y * (2 / self.site.cell[1]) + (1e-6 - 2 * window.row)).astype(np.int64)
        return window, row * (2 * window.width) + column


def _of_each(of_file: FloatArray, points: Points) -> FloatArray:
    """A value for each point, or just one if all files have the same."""
    return of_file[:1] if (of_file == of_file[0]).all() else of_file.take(points.file)


@bare_kernel
def _number(slots: IntArray, rows: IntArray) -> int:
    """Number in `rows`, from 1, the slots that hold a point, and say how many do. The last is for dropped points."""
    for slot in slots:
        rows[slot] = 1
    used = rows[-1] = 0
    for slot in range(rows.size - 1):
        used += rows[slot]
        rows[slot] *= used
    return used


@bare_kernel
def _average(
    rows: IntArray,
    points: Points,
    nearness: FloatArray,
    jitter: float,
    stratum: int,
    sums: FloatArray,
    records: Records,
) -> None:
    """The inverse-variance mean of the points of each row but the first. `sums` starts as zeros."""
    for point in range(rows.size):
        variance, row = float(points.noise[point]) ** 2, np.uint32(rows[point])
        weight = nearness[point] / (variance + _LEAST_STATED_NOISE**2)
        sums[row, _TOTAL] += weight
        sums[row, _X] += weight * points.x[point]
        sums[row, _Y] += weight * points.y[point]
        sums[row, _Z] += weight * points.z[point]
        sums[row, _NOISE] += weight * weight * variance
        sums[row, _SHARE] += weight * weight
    dice = np.int64(1 + stratum)
    for number in range(records.size):
        record, own = records[number], sums[number + 1]
        scale = 1 / own[_TOTAL]
        # Unsigned, since the compiler may assume that signed products never overflow.
        dice = np.int64(np.uint64(dice) * _DICE_FACTOR + _DICE_STEP & np.uint64(2**63 - 1))
        record["x"] = own[_X] * scale + jitter * ((dice >> 43) / 2**20 - 0.5)
        record["y"] = own[_Y] * scale + jitter * ((dice >> 23 & 0xFFFFF) / 2**20 - 0.5)
        record["z"], record["stratum"] = own[_Z] * scale, stratum
        record["noise"], record["share"] = own[_NOISE] * scale**2, own[_SHARE] * scale**2


def with_marks(records: Records, breaklines: Breaklines, site: Site, window: Window) -> Records:
    """With the heights of the breaklines in a window, which count as points of the densest stratum."""
    marks = breaklines.marks[site.within(window, *breaklines.marks[:, :2].T)]
    if not len(marks):
        return records
    added = np.zeros(len(marks), SUPER_OBSERVATION)
    added["x"], added["y"], added["z"], added["share"] = *marks.T, 1
    return np.concatenate([as_bytes(records), as_bytes(added)]).view(SUPER_OBSERVATION)


def condense(spill: Spill, extent: Window, condenser: Condenser, run: Run) -> tuple[Spill, Counter[str]]:
    """The super-observations, which take the place of the spilled points, and the points dropped on the way."""
    shared = condenser, spill, extent, run.scratch, allowance_for(spill.total, run.executor)
    batches, total, parts = spill.batches(), spill.total, []
    for part, batch in zip(run.map("merge points", _condense_buckets, shared, batches), batches, strict=True):
        parts.append(part)
        if not condenser.is_grid.any():  # a grid's buckets are read again, for their neighbours
            spill.release(batch)
    spill.delete()
    observations = Spill([file for file, _ in parts], SUPER_OBSERVATION, spill.bucket_cells)
    dropped = sum((dropped for _, dropped in parts), Counter[str]())
    # Beyond that, the check that fails gives the warning.
    if MANY_BLUNDERS[0] * total < dropped["blunder"] <= MANY_BLUNDERS[1] * total:
        run.warnings.append(f"{condenser.name}: {blunders_said(dropped['blunder'], total, condenser.is_grid.all())}.")
    return observations, dropped


def blunders_said(count: int, total: int, of_grid: bool | np.bool_) -> str:
    things, kinds = (
        ("cells", "spikes, or a rim that was blended with zeros")
        if of_grid
        else ("points", "lone ones, or runs and patches such as lost pings")
    )
    return f"{count:,} {things} ({count / total:.2%}) were left out as blunders: {kinds}"


def _condense_buckets(
    shared: tuple[Condenser, Spill, Window, Path, Allowance | None], buckets: list[Bucket]
) -> tuple[SpillFile, Counter[str]]:
    """The buckets' super-observations, and the points dropped within the extent, by reason."""
    condenser, spill, extent, folder, allowance = shared
    writer, dropped = SpillWriter(folder, allowance), Counter[str]()
    for bucket in buckets:
        for stratum, part in _by_stratum(read_bucket(spill, bucket, condenser.site), condenser.strata):
            own = condenser.corrected(part)
            keep, blunders = condenser.cleaned(own, stratum)
            if _needs_its_neighbours(condenser, spill, stratum, blunders):
                keep, blunders = _cleaned_with_neighbours(condenser, spill, bucket, stratum, own)
            lost = np.flatnonzero(~keep)
            counted = condenser.site.within(extent, own.x[lost], own.y[lost])
            dropped["blunder"] += int((counted & blunders[lost]).sum())
            dropped["below_top"] += int((counted & ~blunders[lost]).sum())
            records = condenser.merged(own, keep, stratum)
            writer.append(records, [bucket], [records.size])
    return writer.finish(), dropped


def _needs_its_neighbours(condenser: Condenser, spill: Spill, stratum: int, blunders: BoolArray) -> bool:
    """A bucket's edge looks like a grid's own, and a sliver of a grid may hold nothing but its rim."""
    across = spill.bucket_cells * condenser.site.cell_size / condenser.strata.spacing[stratum]
    return condenser.holds_grids(stratum) and bool(blunders.any() or blunders.size < _HALO_SPACINGS * across)


def _cleaned_with_neighbours(
    condenser: Condenser, spill: Spill, bucket: Bucket, stratum: int, own: Points
) -> tuple[BoolArray, BoolArray]:
    site, window = condenser.site, spill.window(bucket)
    reach = site.cells_in(_HALO_SPACINGS * condenser.strata.spacing[stratum])
    parts = [own]
    for other in spill.buckets_in(window.grown(reach)):
        if other != bucket:
            points = read_bucket(spill, other, site)
            is_near = site.within(window.grown(reach), points.x, points.y)
            parts.append(points.take(is_near & condenser.strata.files_of(stratum)[points.file]))
    parts[1:] = [condenser.corrected(part) for part in parts[1:] if part.size]
    keep, blunders = condenser.cleaned(Points._make(map(np.concatenate, zip(*parts, strict=True))), stratum)
    return keep[: own.size], blunders[: own.size]


def _by_stratum(points: Points, strata: Strata) -> list[tuple[int, Points]]:
    if strata.spacing.size == 1:
        return [(0, points)]
    own = strata.of_file.take(points.file)
    present = np.flatnonzero(np.bincount(own)).tolist()
    return [(stratum, points.take(own == stratum) if len(present) > 1 else points) for stratum in present]


def best_focus(points: Points, spacing: float, cell: float) -> float:
    """The width of the window in which a plane through the points best predicts each of them. Infinite if it is wide.

    A wide one averages their noise away, and a narrow one follows the relief.
    """
    if points.size <= _FOCUS_NEIGHBOURS:
        return math.inf
    places = np.c_[points.x, points.y]
    tested = np.lexsort((points.y, points.x))[:: points.size // 2000 + 1]
    distance, near = KDTree(places).query(places[tested], range(2, _FOCUS_NEIGHBOURS + 2))
    design = np.concatenate([np.ones((*near.shape, 1)), places[near] - places[tested, None]], axis=2)
    rises, widths, misses = points.z[near] - points.z[tested, None], spacing * 2.0 ** np.arange(-1, 1.6, 0.5), []
    for width in widths:
        weighted = design.swapaxes(1, 2) * np.exp((distance[:, :1] ** 2 - distance**2) / (2 * width**2))[:, None]
        normal = weighted @ design + np.diag([0, 1e-4, 1e-4]) * spacing**2
        misses.append(np.square(np.linalg.solve(normal, weighted @ rises[..., None])[:, 0, 0]))
    best = widths[np.minimum(misses, np.quantile(misses, 0.99)).mean(axis=1).argmin()]
    return float(best) if best < min(widths[-1], cell / 4) else math.inf
