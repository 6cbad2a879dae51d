"""Stage one: read each survey once, drop what cannot be used, and spill the rest by bucket."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel, inlined
from demassim.core.grid import Window
from demassim.core.progress import Progress
from demassim.core.run import one_ahead, stop_if_abandoned
from demassim.io.clouds.classes import CUT_OFF, NOISE_CLASSES, WATER_SURFACES, class_table
from demassim.io.point_files import PointChunk
from demassim.io.survey.grids import GridSurvey
from demassim.io.survey.surveys import Survey
from demassim.points.site import Site
from demassim.points.store import MAX_BUCKET_CELLS, POINT, Allowance, Records, SpillFile, SpillWriter
from demassim.update.intake.left_out import NEVER_SUGGESTED

_CHUNK_POINTS = 400_000
_POINTS_PER_BUCKET = 4_000_000
_DENSE_CLOUD_PER_M2 = 100
_HIGHEST = float(np.finfo(np.float32).max)  # that a record can hold
_MAX_LISTED_BUCKETS = 50_000
# Positions are cells from the bucket's corner, in steps that float32 holds exactly. Rounding to them puts a
# point in the same half-cell whatever the size of its coordinates.
_STEPS_PER_CELL = 2**24 // MAX_BUCKET_CELLS


@dataclass(frozen=True)
class StreamPlan:
    """Points of a file's `classes` are spilled if they lie in `reach`, and count as used if they lie in `extent`.

    Without `own_noise`, a sigma that the points carry gives way to the one that the user stated.
    Water points are spilled apart, and so is one in `sample_step` of the unused points that might be ground.
    So are all single returns of the classes that may be cut-off ground, if it `fills_holes`.
    Points that are flagged synthetic count only in `synthetic_classes`, or to show where water is.
    """

    site: Site
    surveys: list[Survey]
    classes: list[tuple[int, ...]]
    extent: Window
    reach: Window
    bucket_cells: int
    folder: Path
    progress: Progress
    own_noise: bool
    sample_step: int
    synthetic_classes: tuple[int, ...] = ()
    fills_holes: bool = False
    has_a_spare_worker: bool = False
    allowance: Allowance | None = None
    spare_allowance: Allowance | None = None  # apart, since those points are soon done with


@dataclass
class Streamed:
    """What one survey file held. `example` is the world position of one of its points of a wanted class.

    `synthetic` and `withheld` count by class the points that those flags left out, and `classes` all others.
    """

    spilled: SpillFile | None = None
    water: SpillFile | None = None
    others: SpillFile | None = None
    spare: SpillFile | None = None
    read: int = 0
    inside: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    classes: Counter[int] = field(default_factory=Counter)
    synthetic: Counter[int] = field(default_factory=Counter)
    withheld: Counter[int] = field(default_factory=Counter)
    unused: Counter[int] = field(default_factory=Counter)
    example: tuple[float, float] | None = None
    several_returns: bool = False
    days: set[float] | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def has_water(self) -> bool:
        return self.water is not None and len(self.water.runs) > 0


def choose_bucket_cells(surveys: list[Survey], site: Site) -> int:
    """The largest bucket whose points are sure to fit in memory."""
    if sum(survey.count for survey in surveys) <= _POINTS_PER_BUCKET:
        return MAX_BUCKET_CELLS // 2
    density = max(_density_bound(survey) for survey in surveys)
    cells = math.sqrt(_POINTS_PER_BUCKET / density) / site.cell_size
    return min(2 ** math.floor(math.log2(max(cells, 1))), MAX_BUCKET_CELLS // 2)


def _density_bound(survey: Survey) -> float:
    if isinstance(survey, GridSurvey):
        grid = survey.raster.grid
        return 1 / abs(np.linalg.det(survey.raster.ground_matrix(grid.width / 2, grid.height / 2)))
    return _DENSE_CLOUD_PER_M2


def stream_survey(plan: StreamPlan, number: int) -> Streamed:
    survey, result = plan.surveys[number], Streamed()
    ground, water, others = (SpillWriter(plan.folder, plan.allowance) for _ in range(3))
    # A grid has no classes to choose from.
    wanted = class_table(range(256) if survey.kind == "grid" else plan.classes[number])
    is_water, is_fill = class_table(WATER_SURFACES), ~class_table(plan.synthetic_classes)
    is_spare, spare = class_table(CUT_OFF) & ~wanted & plan.fills_holes, SpillWriter(plan.folder, plan.spare_allowance)
    needed, is_other = wanted | is_water | is_spare, ~(wanted | class_table(NEVER_SUGGESTED))

    def select(classes: IntArray, withheld: BoolArray, synthetic: BoolArray) -> BoolArray:
        stop_if_abandoned()
        synthetic = synthetic & ~withheld & is_fill[classes] if synthetic.any() else synthetic
        flagged = withheld | synthetic
        sampled = slice(-result.read % plan.sample_step, None, plan.sample_step)
        result.read += classes.size
        kept, counts = np.empty(classes.size, bool), np.zeros(needed.size, np.int64)
        _tally(classes, flagged, needed, kept, counts)
        result.classes.update(_by_class(counts))
        result.withheld.update(_by_class(np.bincount(classes[withheld])))
        result.synthetic.update(_by_class(np.bincount(classes[synthetic])))
        result.dropped.update(withheld=int(np.count_nonzero(withheld)), synthetic=int(np.count_nonzero(synthetic)))
        plan.progress.advance(classes.size)
        kept[sampled] |= is_other[classes[sampled]] & ~flagged[sampled]
        # A derived water surface is synthetic by definition. Without it, a river would be bridged from bank to bank.
        kept[synthetic] = is_water[classes[synthetic]]
        return kept

    chunks = survey.heights(_CHUNK_POINTS, select)
    for chunk in one_ahead(chunks) if plan.has_a_spare_worker else chunks:
        stop_if_abandoned()
        chunk = chunk if plan.own_noise else replace(chunk, noise=None)
        column, row = plan.site.lattice.to_cells(chunk.x, chunk.y)
        valid, used = (chunk.z > -_HIGHEST) & (chunk.z < _HIGHEST), wanted.take(chunk.classification)
        used[chunk.synthetic] &= ~is_fill[chunk.classification[chunk.synthetic]]
        in_extent = _within(plan.extent, column, row)
        chosen, sound, inside = (int(np.count_nonzero(each)) for each in (used, used & valid, used & valid & in_extent))
        result.inside += inside
        result.dropped.update(invalid=chosen - sound, outside=sound - inside)
        result.several_returns |= chunk.several_returns
        if result.example is None and used.any():
            result.example = float(np.median(chunk.x[used][:99])), float(np.median(chunk.y[used][:99]))
        if not in_extent.all():
            valid &= _within(plan.reach, column, row)
        ground.append(*pack(chunk, column, row, valid & used, plan.bucket_cells, number))
        for writer, table in ((water, is_water), (others, is_other), (spare, is_spare)):
            if table[[*result.classes, *result.synthetic]].any():
                kept = valid & table.take(chunk.classification)
                if writer is others and plan.fills_holes:  # the spare classes were not sampled as they were read
                    unsampled = is_spare.take(chunk.classification)
                    unsampled[:: plan.sample_step] = False
                    kept &= ~unsampled
                if writer is spare and chunk.single_return is not None:
                    kept &= chunk.single_return
                writer.append(*pack(chunk, column, row, kept, plan.bucket_cells, number))

    if survey.excluded:
        result.read += survey.excluded
        result.dropped["code"] = survey.excluded
    for code, count in result.classes.items():
        if not wanted[code]:
            result.dropped["noise" if code in NOISE_CLASSES else "other_class"] += count
        if is_other[code]:
            result.unused[code] = count
    result.spilled, result.water, result.others = ground.finish(), water.finish(), others.finish()
    result.spare = spare.finish()
    result.warnings, result.days = survey.warnings, survey.days_seen
    return result


@bare_kernel
def _tally(classes: IntArray, flagged: BoolArray, needed: BoolArray, kept: BoolArray, counts: IntArray) -> None:
    """Count the points that no flag rules out, and keep those of the needed classes."""
    for point in range(classes.size):
        counts[classes[point]] += not flagged[point]
        kept[point] = needed[classes[point]] & (not flagged[point])


def _by_class(counts: IntArray) -> dict[int, int]:
    return {code: count for code, count in enumerate(counts.tolist()) if count}


def _within(window: Window, column: FloatArray, row: FloatArray) -> BoolArray:
    return (column >= window.column) & (column <= window.end_column) & (row >= window.row) & (row <= window.end_row)


def pack(
    chunk: PointChunk, column: FloatArray, row: FloatArray, keep: BoolArray, bucket_cells: int, file: int
) -> tuple[Records, IntArray, IntArray]:
    """The kept points of a chunk as records grouped by bucket, with the buckets and their counts."""
    noise = np.empty(0, np.float32) if chunk.noise is None else chunk.noise
    numbers, buckets, counts = _number_buckets(column, row, keep, bucket_cells)
    records = np.empty(counts.sum(), POINT)
    fields = chunk.z, noise, chunk.time, chunk.source, chunk.last_return, chunk.classification
    _scatter(records, numbers, np.cumsum(counts) - counts, column, row, bucket_cells, file, *fields)
    return records, buckets[counts > 0], counts[counts > 0]


@inlined
def _steps(cells: float) -> int:
    return int(np.rint(cells * _STEPS_PER_CELL))


def _number_buckets(
    column: FloatArray, row: FloatArray, keep: BoolArray, bucket_cells: int
) -> tuple[IntArray, IntArray, IntArray]:
    """For each point its number in a list of buckets, or -1; that list; and the buckets' counts."""
    numbers, bits = np.empty(column.size, np.int64), round(np.log2(bucket_cells * _STEPS_PER_CELL))
    counts = np.zeros(_MAX_LISTED_BUCKETS, np.int64)
    top, left, height, width = _number_in_box(column, row, keep, bits, numbers, counts)
    if height * width <= counts.size:
        listed, counts = np.arange(height * width), counts[: height * width]
    else:
        listed, numbers[keep], counts = np.unique(numbers[keep], return_inverse=True, return_counts=True)
    return numbers, np.column_stack(np.divmod(listed, width)) + np.array([top, left]), counts


@bare_kernel
def _number_in_box(
    column: FloatArray, row: FloatArray, keep: BoolArray, bits: int, numbers: IntArray, counts: IntArray
) -> tuple[int, int, int, int]:
    """The box of buckets around the points. As many of its buckets are counted as there is room for."""
    north = west = math.inf
    south = east = -math.inf
    for point in range(column.size):
        if keep[point]:
            north, south = min(north, row[point]), max(south, row[point])
            west, east = min(west, column[point]), max(east, column[point])
    if south < north:
        north = south = west = east = 0.0
    top, left = _steps(north) >> bits, _steps(west) >> bits
    height, width = (_steps(south) >> bits) - top + 1, (_steps(east) >> bits) - left + 1
    for point in range(column.size):
        number = -1
        if keep[point]:
            number = ((_steps(row[point]) >> bits) - top) * width + (_steps(column[point]) >> bits) - left
            if 0 <= number < counts.size:
                counts[number] += 1
        numbers[point] = number
    return top, left, height, width


@bare_kernel
def _scatter(
    records: Records,
    numbers: IntArray,
    following: IntArray,
    column: FloatArray,
    row: FloatArray,
    bucket_cells: int,
    file: int,
    z: FloatArray,
    noise: FloatArray,
    time: FloatArray,
    source: IntArray,
    last_return: BoolArray,
    classification: IntArray,
) -> None:
    within_bucket = bucket_cells * _STEPS_PER_CELL - 1  # a mask, since both are powers of two
    for point in range(numbers.size):
        if numbers[point] >= 0:
            record = records[following[numbers[point]]]
            following[numbers[point]] += 1
            record["column"] = (_steps(column[point]) & within_bucket) / _STEPS_PER_CELL
            record["row"] = (_steps(row[point]) & within_bucket) / _STEPS_PER_CELL
            record["z"], record["time"] = z[point], time[point]
            record["noise"] = noise[point] if noise.size else math.nan
            record["source"], record["file"] = source[point], file
            record["last_return"], record["classification"] = last_return[point], classification[point]
