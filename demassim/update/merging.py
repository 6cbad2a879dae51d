"""One tile of the result, from the old model and the survey's estimate."""

from dataclasses import dataclass, field, replace

import numpy as np

from demassim.assimilate.account import LEAST_SIGMA
from demassim.assimilate.areas import AreaPart, area_parts, label_areas
from demassim.assimilate.change import CHANGE_REACH, significant_change
from demassim.assimilate.differences import Differences
from demassim.assimilate.model_error import RUGGED_REACH, OldError
from demassim.assimilate.seams import Seams
from demassim.assimilate.sigmas import Prior, merged_variances
from demassim.assimilate.volumes import SUMS, sum_regions
from demassim.assimilate.weights import FUSION_REACH, Fused, fuse
from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.choices import Policy
from demassim.core.grid import Window
from demassim.gridding.cells import no_estimates
from demassim.gridding.estimates import Estimates
from demassim.points.site import Site
from demassim.points.store import Records
from demassim.surface.smoothing import gaussian_taps, smooth
from demassim.update.intake.surveys import DEFAULT_MAX_GAP
from demassim.update.settings import UpdateSettings
from demassim.update.stated_sigma import StatedSigma
from demassim.update.water_bodies import WaterBodies, WaterCells, WaterCounts

_ROUGHNESS_TAPS = gaussian_taps(2.0)
_LEAST_SEEN = 0.5  # of a stated variance: so much at least is error that a new survey can lessen
_USUAL_CELLS = 10


@dataclass(frozen=True)
class MergePlan:
    """`unseen_variance` is error that a grid may have without showing it. It counts in sigma, not in the weights.

    A survey with a level of its `own` replaces the doubt about the old model's level, rather than inheriting it.
    """

    site: Site
    estimates: Estimates
    old_error: OldError
    stated: StatedSigma
    unseen_variance: float
    has_own_level: bool
    policy: Policy
    seams: Seams
    bodies: WaterBodies | None = None

    @property
    def window(self) -> Window:
        """The result's part of the lattice."""
        return self.site.grid.window.union(self.estimates.covered)

    @property
    def margin(self) -> int:
        """Cells further than this from the survey neither change nor bear on those that do."""
        return RUGGED_REACH + CHANGE_REACH + FUSION_REACH + self.seams.reach

    @property
    def surroundings(self) -> int:
        """Of the old model, only the cells this near the survey are needed to merge it."""
        return RUGGED_REACH + self.seams.reach

    @property
    def reached(self) -> list[Window]:
        """Beyond these, the result is the old model."""
        windows = self.estimates.windows + self.estimates.water.windows
        return [window.grown(self.margin) for window in windows] + (self.bodies.windows if self.bodies else [])


@dataclass(frozen=True)
class MergedTile:
    """Metres; NaN in voids. `signs` is -1, 0 or +1 by significant change, and `sums` are over all surveyed cells.

    `shared` is the part of sigma that does not average out, and NaN where sigma is only a guess.
    """

    tile: Window
    old: FloatArray
    old_variance: FloatArray
    height: FloatArray
    sigma: FloatArray
    shared: FloatArray
    signs: FloatArray
    surveyed: BoolArray
    areas: list[AreaPart] = field(default_factory=list)
    sums: FloatArray = field(default_factory=lambda: np.zeros(SUMS))
    water: WaterCounts = field(default_factory=WaterCounts)


def merge_tile(plan: MergePlan, tile: Window) -> MergedTile:
    wide = tile.grown(plan.margin).intersection(plan.estimates.covered.grown(plan.surroundings))
    wide = tile if wide.intersection(tile).is_empty else wide
    both = wide.union(tile)
    if plan.bodies is None and not plan.estimates.water.touches(both):
        return _merge_ground(plan, tile, wide, None)
    nowhere = np.full(both.shape, np.nan)
    water = WaterCells(plan.estimates.water.read(both), *(plan.bodies.read(both) if plan.bodies else (nowhere,) * 2))
    merged = _merge_ground(plan, tile, wide, water.wet[wide.within(both)])
    height = merged.height.copy()
    counts = water.part(tile.within(both)).settle(height, merged.sigma, merged.shared, plan.policy == "stable-only")
    return replace(merged, height=height, water=counts)


def _merge_ground(plan: MergePlan, tile: Window, wide: Window, wet: BoolArray | None) -> MergedTile:
    """Only the part of the tile near the survey is worked on. The `wet` cells of the `wide` window stay as they are."""
    near = tile.grown(plan.surroundings)
    if not plan.estimates.touches(near) or near.intersection(plan.estimates.covered).is_empty:
        return _unchanged(plan, tile)
    cells = plan.estimates.read(wide)
    if wet is not None:
        cells[wet] = no_estimates((1,))
    surveyed = np.isfinite(cells["height"])
    if not surveyed[near.intersection(wide).within(wide)].any():
        return _unchanged(plan, tile)
    window = wide.around(surveyed).grown(plan.surroundings).intersection(wide)
    inner, part = window.within(wide), tile.intersection(window)
    merged = _merge_surveyed(plan, part, window, cells[inner], surveyed[inner], None if wet is None else wet[inner])
    if part == tile:
        return merged
    whole = _unchanged(plan, tile)
    whole = replace(whole, height=whole.old.copy(), areas=merged.areas, sums=merged.sums)
    for name in ("old_variance", "height", "sigma", "shared", "signs", "surveyed"):
        getattr(whole, name)[part.within(tile)] = getattr(merged, name)
    return whole


def _unchanged(plan: MergePlan, tile: Window) -> MergedTile:
    old, (stated, shared) = plan.site.heights(tile), plan.stated.read(plan.site, tile)
    variance, unsurveyed = _old_variance(plan, old, stated), np.zeros(tile.shape, bool)
    return MergedTile(tile, old, variance, old, np.sqrt(variance), np.sqrt(shared), old - old, unsurveyed)


def _old_variance(plan: MergePlan, old: FloatArray, stated: FloatArray) -> FloatArray:
    variance = np.where(np.isnan(stated), plan.old_error.guess**2, stated)
    variance[np.isnan(old)] = np.nan
    return variance


def _merge_surveyed(
    plan: MergePlan, tile: Window, window: Window, cells: Records, surveyed: BoolArray, wet: BoolArray | None
) -> MergedTile:
    """The arrays cover the `window` around the tile. The shore of `wet` cells is a real step, and no seam."""
    site, core = plan.site, tile.within(window)
    old, (stated, old_shared) = site.heights(window), plan.stated.read(site, window)
    differences, missed_by_both = _differences(plan, window, cells, old, stated, old_shared)
    compared, in_doubt = np.isfinite(differences.value), cells["in_doubt"].astype(np.float64)
    signs = significant_change(differences, site.cell_size)
    changed, filled = signs != 0, surveyed & ~compared
    fused = _fused(plan, differences, changed, old_shared > 0)
    taken, kept = _choices(plan.policy, compared, changed)
    taken |= filled
    raised = fused.raised.copy()
    np.multiply(old, 0, out=raised, where=kept | ~surveyed)
    np.copyto(raised, differences.value, where=taken)
    # `fuse` has left changed ground without an estimate, as the seams need it.
    land = old if wet is None else np.where(wet, np.nan, old)
    easing = plan.seams.easing(land, raised, fused.raised, differences, surveyed)
    if plan.policy in ("changes-only", "stable-only"):
        easing.height[kept] = easing.variance[kept] = 0
    height = old[core] + raised[core] + easing.height[core]
    np.copyto(height, cells["height"][core], where=filled[core])

    prior = Prior(_old_variance(plan, old, stated), old_shared, missed_by_both, plan.old_error.guess**2)
    before, variance, shared = merged_variances(
        prior, differences, in_doubt, fused, taken, surveyed & ~kept, core, plan.unseen_variance, plan.has_own_level
    )
    # Easing may knowingly move heights off the best estimate, and sigma owns up to it.
    sigma = np.sqrt(variance + easing.variance[core])

    old, signs = old[core], signs[core] * (plan.policy != "stable-only")
    labels, cell_areas = label_areas(signs), np.broadcast_to(site.cell_areas(tile), tile.shape)
    sums, areas = sum_regions(differences, core, in_doubt, cell_areas, labels), []
    if len(sums) > 1:
        own = signs != 0
        volumes = cell_areas[own] * (height[own] - old[own] - differences.offset[core][own])
        areas = area_parts(tile, labels, signs, sums, np.bincount(labels[own], volumes).astype(np.float64))
    band = signs.astype(np.float64)
    band[np.isnan(old)] = np.nan
    return MergedTile(tile, old, before, height, sigma, np.sqrt(shared), band, surveyed[core], areas, sums.sum(axis=0))


def _fused(plan: MergePlan, differences: Differences, changed: BoolArray, was_surveyed: BoolArray) -> Fused:
    """An earlier result's variance falls by no more than the square of its change, unless the survey is far better.

    Surveys miss the same detail, so sigma would otherwise shrink with each one while the error stays.
    """
    fused = fuse(differences, changed, plan.site.cell_size, survey_is_older=plan.policy == "stable-only")
    if was_surveyed.any():
        own = differences.noise + differences.missed + differences.hidden
        least = np.minimum(differences.model - np.square(fused.raised), 2 * own)
        np.fmax(fused.variance, least, out=fused.variance, where=was_surveyed)
    return fused


def _differences(
    plan: MergePlan, window: Window, cells: Records, old: FloatArray, stated: FloatArray, shared: FloatArray
) -> tuple[Differences, FloatArray]:
    """Also the variance of the detail that the old model misses just as the survey does."""
    offset, noise, missed, grain, hidden, warp = (
        cells[name].astype(np.float64) for name in ("offset", "noise", "missed", "grain", "hidden", "warp_variance")
    )
    # A dozen neighbours can look smooth by chance, on ground that those around show to be rough.
    np.fmax(missed, smooth(missed, _ROUGHNESS_TAPS), out=missed)
    if np.isnan(stated).all():
        model, missed_by_both = plan.old_error.variance(plan.site, window, old), missed
    else:
        binding = stated - shared * (not plan.has_own_level) + LEAST_SIGMA**2
        model = np.maximum(binding - missed, _LEAST_SEEN * binding)
        missed_by_both = np.where(np.isnan(binding), missed, binding - model)
        if np.isnan(binding).any():
            model = np.where(np.isnan(binding), plan.old_error.variance(plan.site, window, old), model)
    error = plan.old_error.seen
    return Differences(cells["height"] - old, offset, model, error, noise, missed, grain, hidden, warp), missed_by_both


def _choices(policy: Policy, compared: BoolArray, changed: BoolArray) -> tuple[BoolArray, BoolArray]:
    """The cells that take the survey's height as it is, and those that keep the old one. The rest are fused."""
    none = np.zeros_like(changed)
    if policy == "stable-only":
        return none, changed
    return (
        compared.copy() if policy == "replace" else changed.copy(),
        compared & ~changed if policy == "changes-only" else none,
    )


def seams_for(site: Site, spacing: float, settings: UpdateSettings, soundings: bool) -> Seams:
    to_shore = max(settings.max_gap or DEFAULT_MAX_GAP, 4 * site.cell_size) * soundings
    return Seams(site, settings.seam, settings.seam_width or _USUAL_CELLS * site.cell_size, spacing, to_shore)
