"""Stage three: from spilled points to a plan from which any tile of the result can be merged."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import reduce

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.core.robust import main_population
from demassim.core.run import Run
from demassim.io.raster.rasters import Raster
from demassim.update.condense.half_cells import SUPER_OBSERVATION, Condenser, condense_buckets
from demassim.update.fuse.change import surviving_share
from demassim.update.fuse.merging import MergePlan
from demassim.update.fuse.weights import LEAST_SIGMA, Roughness, estimate_independence, estimate_old_error
from demassim.update.intake.spill import Spill
from demassim.update.intake.surveys import Intake
from demassim.update.predict.estimates import Estimates, InterpolationPlan, interpolate_tile
from demassim.update.predict.fitting import SurveyFit
from demassim.update.settings import UpdateSettings

_SEAM_CELLS = 10
_COMPARED_CELLS = 150_000
_LEAST_COMPARED = 10
_UNKNOWN_OLD_SIGMA = 1.0


@dataclass(frozen=True)
class Solution:
    """`window` is the result's part of the lattice, and `covered` the survey's.

    `differences` is a sample of the survey's estimate minus the old model.
    """

    plan: MergePlan
    window: Window
    covered: Window
    differences: FloatArray


def condense(intake: Intake, condenser: Condenser, run: Run) -> tuple[Spill, Counter[str]]:
    """The super-observations, and the points dropped on the way to them."""
    shared = condenser, intake.spill, intake.extent, run.scratch
    parts = list(run.map("merge points", condense_buckets, shared, intake.spill.batches()))
    observations = Spill([file for file, _ in parts], SUPER_OBSERVATION, intake.spill.bucket_cells)
    return observations, sum((dropped for _, dropped in parts), Counter[str]())


def solve(
    intake: Intake,
    fit: SurveyFit,
    observations: Spill,
    old_sigmas: Raster | None,
    settings: UpdateSettings,
    run: Run,
) -> Solution:
    site, spacing = intake.site, fit.condenser.spacing
    shift = math.hypot(*fit.condenser.shift)
    tiles = _touched_tiles(observations, intake.extent, site.cells_in(fit.neighbourhoods.max_gap + shift), settings)
    surveyed_cells = intake.spill.total * (spacing / site.cell_size) ** 2
    stride = max(round(math.sqrt(surveyed_cells / _COMPARED_CELLS)), 1)
    plan = InterpolationPlan(fit.neighbourhoods, fit.interpolator, observations, shift, stride, run.scratch)
    estimates = [tile for tile in run.map("interpolate", interpolate_tile, plan, tiles) if tile is not None]
    observations.delete()
    if not estimates:
        raise InputError(f"{intake.name}: it covers no cell of {site.model.path}. Check its CRS, or pass --crs.")

    sampled = np.concatenate([tile.sampled for tile in estimates])
    differences, variances = sampled[np.lexsort((sampled[:, 1], sampled[:, 0])), 2:].T
    old_sigma, roughness = _old_error(intake, differences, variances, settings, run)
    scatter = max(main_population(differences)[1], LEAST_SIGMA) if differences.size else old_sigma
    held_out, independence = fit.cross_validation, 1.0
    if settings.old_sigma is None:
        independence = estimate_independence(
            held_out.errors, held_out.variances, held_out.old_errors, old_sigma, sparse=spacing > site.cell_size
        )
    merge = MergePlan(
        site,
        Estimates(estimates, settings.tile_size),
        old_sigma,
        old_sigmas,
        roughness,
        independence,
        _unseen_variance(intake, fit, scatter if differences.size else 0.0, settings, run),
        surviving_share(fit.drift.model_error, scatter**2, site.cell_size, spacing),
        settings.policy,
        settings.seam,
        settings.seam_width or _SEAM_CELLS * site.cell_size,
        spacing,
    )
    covered = reduce(Window.union, (tile.covered for tile in estimates))
    return Solution(merge, site.grid.window.union(covered), covered, differences)


def _touched_tiles(observations: Spill, extent: Window, reach: int, settings: UpdateSettings) -> list[Window]:
    size = settings.tile_size
    near = (observations.window(bucket).grown(reach).intersection(extent) for bucket in observations.counts)
    blocks = sorted({block for window in near for block in window.blocks(size)})
    return [Window(row * size, column * size, size, size).intersection(extent) for row, column in blocks]


def _unseen_variance(intake: Intake, fit: SurveyFit, scatter: float, settings: UpdateSettings, run: Run) -> float:
    """A grid has been smoothed, which hides its errors. Half of the unexplained scatter may be its own."""
    if not fit.noise_is_hidden:
        return 0.0
    explained = settings.old_sigma**2 if isinstance(settings.old_sigma, float) else 0.0
    unseen = min(scatter**2 / 2, scatter**2 - explained) - fit.noise**2
    if unseen > fit.noise**2:
        run.notes.append(
            f"{intake.name}: a grid does not show its own error, so its sigma allows for "
            f"{math.sqrt(unseen):.3f} m, from its scatter about the old model. Pass --noise if you know better."
        )
    return max(unseen, 0.0)


def _old_error(
    intake: Intake, differences: FloatArray, variances: FloatArray, settings: UpdateSettings, run: Run
) -> tuple[float, Roughness]:
    if isinstance(settings.old_sigma, float):
        return settings.old_sigma, Roughness()
    if differences.size >= _LEAST_COMPARED:
        sigma, roughness = estimate_old_error(differences, variances)
        return sigma, roughness if settings.old_sigma is None else Roughness()
    if settings.old_sigma is None:
        run.warnings.append(
            f"{intake.site.model.path}: the survey covers too few of its heights to show their error, so "
            f"{_UNKNOWN_OLD_SIGMA:g} m was assumed. Pass --old-sigma if you know it."
        )
    return _UNKNOWN_OLD_SIGMA, Roughness()
