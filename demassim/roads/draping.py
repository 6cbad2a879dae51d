"""The Bayesian drape, from lines to their heights."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.run import Run
from demassim.io.raster.dem_stack import DemStack
from demassim.io.raster.rasters import open_raster
from demassim.roads.lines import FIXED, ORDINARY, Lines
from demassim.roads.network import Network, build_network
from demassim.roads.objective import state_objective
from demassim.roads.settings import DrapeSettings
from demassim.roads.solver import minimise

_DOUBTFUL_GAP = 1e-5
_SAME_METRES = 0.01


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
