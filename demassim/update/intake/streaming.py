"""Stage one: read each survey once, drop what cannot be used, and spill the rest by bucket."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.executors import stop_if_abandoned
from demassim.core.grid import Window
from demassim.core.progress import Progress
from demassim.io.survey.grid_surveys import GridSurvey
from demassim.io.survey.surveys import Survey
from demassim.update.intake.points import MAX_BUCKET_CELLS, pack
from demassim.update.intake.spill import SpillFile, SpillWriter
from demassim.update.site import Site

NOISE_CLASSES = (7, 18)
_CHUNK_POINTS = 400_000
_POINTS_PER_BUCKET = 4_000_000
_DENSE_CLOUD_PER_M2 = 100


@dataclass(frozen=True)
class StreamPlan:
    """Points of `classes` are spilled if they lie in `reach`, and count as used if they lie in `extent`.

    Without `own_noise`, a sigma that the points carry gives way to the one that the user stated.
    """

    site: Site
    classes: tuple[int, ...]
    extent: Window
    reach: Window
    bucket_cells: int
    folder: Path
    progress: Progress
    own_noise: bool


@dataclass
class Streamed:
    """What one survey file held. `example` is the world position of one of its points of a wanted class."""

    spilled: SpillFile | None = None
    read: int = 0
    inside: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    classes: Counter[int] = field(default_factory=Counter)
    example: tuple[float, float] | None = None
    several_returns: bool = False
    warnings: list[str] = field(default_factory=list)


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


def stream_survey(plan: StreamPlan, numbered: tuple[int, Survey]) -> Streamed:
    number, survey = numbered
    result, writer = Streamed(), SpillWriter(plan.folder)
    wanted = np.isin(np.arange(256), plan.classes)

    def select(classes: IntArray, withheld: BoolArray, synthetic: BoolArray) -> BoolArray:
        stop_if_abandoned()
        flagged = withheld | synthetic
        counts = np.bincount(classes[~flagged] if flagged.any() else classes, minlength=256)
        result.read += classes.size
        result.classes.update({int(code): int(counts[code]) for code in np.flatnonzero(counts)})
        result.dropped.update(withheld=int(withheld.sum()), synthetic=int((synthetic & ~withheld).sum()))
        plan.progress.advance(classes.size)
        # A grid has no classes to choose from.
        return ~flagged if survey.kind == "grid" else wanted[classes] & ~flagged

    for chunk in survey.heights(_CHUNK_POINTS, select):
        chunk = chunk if plan.own_noise else replace(chunk, noise=None)
        column, row = plan.site.grid.to_cells(chunk.x, chunk.y)
        valid = np.abs(chunk.z) < np.finfo(np.float32).max
        inside = int(np.count_nonzero(valid & _within(plan.extent, column, row)))
        result.inside += inside
        result.dropped.update(invalid=int((~valid).sum()), outside=int(valid.sum()) - inside)
        result.several_returns |= chunk.several_returns
        result.example = result.example or (float(np.median(chunk.x[:99])), float(np.median(chunk.y[:99])))
        writer.append(*pack(chunk, column, row, valid & _within(plan.reach, column, row), plan.bucket_cells, number))

    for code, count in result.classes.items():
        if not wanted[code] and survey.kind != "grid":
            result.dropped["noise" if code in NOISE_CLASSES else "other_class"] += count
    result.spilled, result.warnings = writer.finish(), survey.warnings
    return result


def _within(window: Window, column: FloatArray, row: FloatArray) -> BoolArray:
    return (column >= window.column) & (column <= window.end_column) & (row >= window.row) & (row <= window.end_row)
