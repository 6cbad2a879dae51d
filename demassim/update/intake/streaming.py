"""Stage one: read each survey once, drop what cannot be used, and spill the rest by bucket."""

import math
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel
from demassim.core.executors import stop_if_abandoned
from demassim.core.grid import Window
from demassim.core.progress import Progress
from demassim.io.survey.classes import NOISE_CLASSES, WATER_SURFACES, class_table
from demassim.io.survey.grid_surveys import GridSurvey
from demassim.io.survey.points import PointChunk
from demassim.io.survey.surveys import Survey
from demassim.update.intake.left_out import NEVER_GROUND
from demassim.update.intake.points import MAX_BUCKET_CELLS, pack
from demassim.update.intake.spill import Allowance, SpillFile, SpillWriter
from demassim.update.site import Site

_CHUNK_POINTS = 400_000
_POINTS_PER_BUCKET = 4_000_000
_DENSE_CLOUD_PER_M2 = 100
_HIGHEST = float(np.finfo(np.float32).max)  # that a record can hold


@dataclass(frozen=True)
class StreamPlan:
    """Points of a file's `classes` are spilled if they lie in `reach`, and count as used if they lie in `extent`.

    Without `own_noise`, a sigma that the points carry gives way to the one that the user stated.
    Water points are spilled apart, and so is one in `sample_step` of the unused points that might be ground.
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
    has_a_spare_worker: bool = False
    allowance: Allowance | None = None


@dataclass
class Streamed:
    """What one survey file held. `example` is the world position of one of its points of a wanted class.

    `synthetic` and `withheld` count by class the points that those flags left out, and `classes` all others.
    """

    spilled: SpillFile | None = None
    water: SpillFile | None = None
    others: SpillFile | None = None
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
    needed, is_other = wanted | is_water, ~(wanted | class_table(NEVER_GROUND))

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
    for chunk in _one_ahead(chunks) if plan.has_a_spare_worker else chunks:
        stop_if_abandoned()
        chunk = chunk if plan.own_noise else replace(chunk, noise=None)
        column, row = plan.site.grid.to_cells(chunk.x, chunk.y)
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
        for writer, table in ((water, is_water), (others, is_other)):
            if table[[*result.classes, *result.synthetic]].any():
                kept = valid & table.take(chunk.classification)
                writer.append(*pack(chunk, column, row, kept, plan.bucket_cells, number))

    for code, count in result.classes.items():
        if not wanted[code]:
            result.dropped["noise" if code in NOISE_CLASSES else "other_class"] += count
        if is_other[code]:
            result.unused[code] = count
    result.spilled, result.water, result.others = ground.finish(), water.finish(), others.finish()
    result.warnings, result.days = survey.warnings, survey.days_seen
    return result


def _one_ahead(chunks: Iterator[PointChunk]) -> Iterator[PointChunk]:
    """Read each chunk while the caller works on the one before."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, chunks, None)
        while (chunk := coming.result()) is not None:
            coming = pool.submit(next, chunks, None)
            yield chunk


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
