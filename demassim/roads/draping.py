"""The Bayesian drape: Cooper's objective on a network, and the heights that minimise it."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.errors import InputError
from demassim.core.run import Run
from demassim.io.raster.dem_stack import DemStack
from demassim.io.raster.rasters import open_raster
from demassim.roads.ground import wander_sigmas
from demassim.roads.kinds import usual
from demassim.roads.lines import DECOUPLED, FIXED, ORDINARY, Lines
from demassim.roads.network import Network, build_network
from demassim.roads.settings import DrapeSettings
from demassim.roads.solver import Problem, differences, minimise

# With no continuity at all, every bridge that does not dip would be equally likely. This much makes it straight.
_LEAST_CONTINUITY_OF_STRUCTURES = 1e-3
_LEAST_MEAN_SLOPE_DEGREES = 0.1
_RAMP_METRES = 60.0
_DOUBTFUL_GAP = 1e-5
_SAME_METRES = 0.01


@dataclass(frozen=True)
class Objective:
    """The unknowns of `problem` are what to add to `start` at the `free` vertices.

    `mean_slope` is the prior's, averaged along the lines.
    """

    problem: Problem
    start: FloatArray
    free: IntArray
    mean_slope: float

    def heights(self, offsets: FloatArray) -> FloatArray:
        heights = self.start.copy()
        heights[self.free] += offsets
        return heights


def state_objective(network: Network, settings: DrapeSettings, sigmas: FloatArray | float) -> Objective:
    """F = Σ d (a |g| + b g²) + Σ w (z - z0)² / (2 variance), over segments of length d and grade g, and vertices."""
    tails, heads, lengths, count = network.tails, network.heads, network.lengths, network.heights.size
    slopes, scales = (_by_segment(network, settings, name) for name in ("mean_slope", "error_scale"))
    grade, continuity = np.tan(np.radians(slopes)), np.full(lengths.size, settings.continuity)
    decoupled = network.kinds == DECOUPLED
    continuity[decoupled[tails] | decoupled[heads]] = max(settings.continuity, _LEAST_CONTINUITY_OF_STRUCTURES)

    shares = np.bincount(np.r_[tails, heads], np.r_[lengths, lengths], count) / 2
    variances = (_scales_of_vertices(network, scales) * network.relief) ** 2 / 12 + np.square(sigmas)
    movable = (network.kinds == ORDINARY) & (variances > 1e-18) & (shares > 0)
    free, anchored = np.flatnonzero(movable | (decoupled & (shares > 0))), np.flatnonzero(movable)
    start = np.where(np.isnan(network.heights) & network.usable, 0, network.heights)

    rises = differences(tails, heads, count)
    offsets = sparse.csr_array((np.ones(anchored.size), (np.arange(anchored.size), anchored)), (anchored.size, count))
    rows = [rises, offsets]
    at_start = [rises @ start, np.zeros(anchored.size)]
    weights = [continuity / (math.pi * grade**2 * lengths), shares[anchored] / (2 * variances[anchored])]
    if settings.curve_radius is not None:
        bends, spans = _changes_of_grade(network, rises)
        rows, at_start = [*rows, bends], [*at_start, bends @ start]
        weights.append(settings.curve_radius**2 / (2 * spans))
    problem = Problem(
        sparse.vstack(rows, format="csr")[:, free],
        np.concatenate(at_start),
        np.concatenate(weights),
        rises[:, free],
        at_start[0],
        (1 - settings.continuity) / grade,
    )
    mean_slope = np.average(slopes, weights=lengths) if slopes.size else DrapeSettings().mean_slope
    return Objective(problem, start, free, round(float(mean_slope), 10))


def _by_segment(network: Network, settings: DrapeSettings, name: str) -> FloatArray:
    """An option that was given holds for every line, even if it equals the default."""
    lines, value = network.lines, getattr(settings, name)
    if name in settings.model_fields_set or lines.way_kinds is None:
        return np.full(network.starts.size, measured_slope(network) if value == "auto" else value, float)
    return usual(name, lines.way_kinds)[lines.line[network.starts]]


def _scales_of_vertices(network: Network, scales: FloatArray) -> FloatArray:
    """A path that meets a road must get down into its cutting, so the road's error scale fades out along the path."""
    count, ends = network.heights.size, np.stack([network.tails, network.heads])
    levels = np.unique(scales)
    result = np.full(count, levels[0] if levels.size else 0.0)
    for level in levels[1:]:
        others = scales < level
        graph = sparse.csr_matrix((network.lengths[others], tuple(ends[:, others])), (count, count))
        sources = np.unique(ends[:, scales == level])
        distances = dijkstra(graph, directed=False, indices=sources, limit=_RAMP_METRES, min_only=True)
        result = np.maximum(result, level * (1 - distances / _RAMP_METRES))
    return result


def measured_slope(network: Network) -> float:
    """The plain drape's mean, by length, in degrees. Bridges and tunnels do not count."""
    lines = network.lines
    on_ground = lines.kinds[lines.line[network.starts]] != DECOUPLED
    climb = np.abs(network.heights[network.heads] - network.heights[network.tails])[on_ground].sum()
    return max(math.degrees(math.atan2(climb, network.lengths[on_ground].sum())), _LEAST_MEAN_SLOPE_DEGREES)


def _changes_of_grade(network: Network, rises: Any) -> tuple[Any, FloatArray]:
    """Along each line, and from one line to the next where only two meet; with the length that each stands for."""
    count, lengths = network.lengths.size, network.lengths
    # End k is the tail of segment k, and end count + k is its head.
    ends = np.r_[network.tails, network.heads]
    order, degrees = np.argsort(ends, kind="stable"), np.bincount(ends)
    plain = order[degrees[ends[order]] == 2]
    through = np.flatnonzero((np.diff(network.starts) == 1) & (degrees[network.heads[:-1]] > 2))
    first, second = np.r_[plain[0::2], through + count], np.r_[plain[1::2], through + 1]
    away = sparse.vstack([rises, -rises], format="csr").multiply(1 / np.tile(lengths, 2)[:, None]).tocsr()
    return away[first] + away[second], (lengths[first % count] + lengths[second % count]) / 2


@dataclass(frozen=True)
class Drape:
    """`heights` and `plain` are for each vertex of `lines`, to which some were added. NaN means no height."""

    lines: Lines
    heights: FloatArray
    plain: FloatArray
    unknowns: int
    mean_slope: float
    objective: float
    plain_objective: float
    gap: float
    steps: int


def drape_lines(run: Run, name: Path, lines: Lines, dems: DemStack, settings: DrapeSettings) -> Drape:
    """`name` is what messages call the lines."""
    with run.stage("sample"):
        network = build_network(lines, dems, settings.position_error)
        sigmas = _sigmas(run, network, dems, settings.sigma)
        # An error scale that was given says how far every line may leave the DEM.
        if lines.recorded is not None and lines.recorded.any() and "error_scale" not in settings.model_fields_set:
            wander = np.zeros(network.x.size)
            np.maximum.at(
                wander, network.vertex, wander_sigmas(network.lines, lines.recorded, dems, settings.position_error)
            )
            sigmas = np.hypot(sigmas, wander)
    if network.loose_structures:
        run.warnings.append(
            f"{name}: {network.loose_structures:,} of its bridges or tunnels touch no other line, "
            "so their ends were laid on the ground."
        )
    if network.gaps:
        run.warnings.append(
            f"{name}: {network.gaps:,} of its segments cross voids or leave the DEMs between their vertices. "
            "They run straight there, so their climbs may be too small. Name a further DEM to fill the gaps."
        )
    with run.stage("solve"):
        objective = state_objective(network, settings, sigmas)
        solution = minimise(objective.problem)
    if not solution.gap <= _DOUBTFUL_GAP * max(solution.objective, 1):
        run.warnings.append(
            f"{name}: the solver stopped up to {solution.gap:.3g} above the optimum. Try milder settings."
        )
    lines = network.lines
    # Where two fixed lines disagree, each keeps its own heights.
    own = lines.kinds[lines.line] == FIXED
    if disputed := np.unique(
        network.vertex[own & (np.abs(lines.z - network.heights[network.vertex]) > _SAME_METRES)]
    ).size:
        run.warnings.append(
            f"{name}: fixed lines disagree in height at {disputed:,} of their shared vertices. "
            "Each keeps its own, and other lines meet the first."
        )
    heights, plain = (
        np.where(own, lines.z, each[network.vertex]) for each in (objective.heights(solution.x), network.heights)
    )
    at_start = objective.problem.value(np.zeros(objective.free.size))
    figures = objective.free.size, objective.mean_slope, solution.objective, at_start, solution.gap, solution.steps
    return Drape(lines, heights, plain, *figures)


def _sigmas(run: Run, network: Network, dems: DemStack, sigma: float | Path | None) -> FloatArray | float:
    if not isinstance(sigma, Path):
        return sigma or 0.0
    with open_raster(sigma) as raster:
        sigmas = dems.heights_in(raster, network.x, network.y)
    run.warnings += raster.warnings
    if np.isnan(sigmas).all() or np.nanmin(sigmas) < 0:
        raise InputError(
            f"{sigma}: it has no values under the lines, or negative ones. Give --sigma an update's OUT_sigma.tif."
        )
    if missing := int((np.isnan(sigmas) & network.usable & (network.kinds == ORDINARY)).sum()):
        run.warnings.append(f"{sigma}: it has no value at {missing:,} vertices, which got its largest under the lines.")
    return np.nan_to_num(sigmas, nan=float(np.nanmax(sigmas)))
