"""One tile of the result, from the old model and the survey's estimate."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.grid import Window
from demassim.io.raster.rasters import Raster
from demassim.surface.smoothing import gaussian_taps, smooth
from demassim.update.account import LEAST_SIGMA
from demassim.update.choices import Policy
from demassim.update.fuse.areas import AreaPart, area_parts
from demassim.update.fuse.change import CHANGE_REACH, significant_change
from demassim.update.fuse.differences import Differences
from demassim.update.fuse.model_error import RUGGED_REACH, OldError
from demassim.update.fuse.seams import Seams
from demassim.update.fuse.volumes import SUMS, volume_terms
from demassim.update.fuse.water_cells import WaterCells, WaterCounts
from demassim.update.fuse.weights import FUSION_REACH, fuse
from demassim.update.intake.spill import Records
from demassim.update.predict.cells import no_estimates
from demassim.update.predict.estimates import Estimates
from demassim.update.register.corrections import DOUBT
from demassim.update.site import Site
from demassim.update.water_bodies import WaterBodies

_ROUGHNESS_TAPS = gaussian_taps(2.0)
_LEAST_SEEN = 0.5  # of a stated variance: so much at least is error that a new survey can lessen


class StatedSigma(NamedTuple):
    """The old model's sigma, as one `value` or a `raster`, where the user or an earlier update gives it.

    `shared` holds the part of an earlier update's sigma that does not average out. Where it has no value, that sigma
    was only a guess. The same goes for the cells at which `sources` is zero.
    """

    value: float | None = None
    raster: Raster | None = None
    shared: Raster | None = None
    sources: Raster | None = None

    def read(self, site: Site, window: Window) -> tuple[FloatArray, FloatArray]:
        """The variance, NaN where none is stated; and its shared part, NaN also where it is a guess."""

        def of(raster: Raster) -> FloatArray:
            return raster.read_onto(site.grid, site.model.crs, window, nearest=raster is not self.raster)

        sigma = (
            np.full(window.shape, np.nan if self.value is None else self.value)
            if self.raster is None
            else of(self.raster)
        )
        sigma = np.maximum(np.where(sigma >= 0, sigma, np.nan), LEAST_SIGMA)
        shared = 0 * sigma if self.shared is None else np.minimum(of(self.shared), sigma)
        if self.sources is not None:
            shared[of(self.sources) == 0] = np.nan
        return np.square(sigma), np.square(shared)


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
    wide = tile.grown(plan.margin)
    wide = wide if plan.estimates.touches(wide) else tile
    if plan.bodies is None and not plan.estimates.water.touches(wide):
        return _merge_ground(plan, tile, wide, None)
    nowhere = np.full(wide.shape, np.nan)
    water = WaterCells(plan.estimates.water.read(wide), *(plan.bodies.read(wide) if plan.bodies else (nowhere,) * 2))
    merged = _merge_ground(plan, tile, wide, water.wet)
    height = merged.height.copy()
    counts = water.part(tile.within(wide)).settle(height, merged.sigma, merged.shared, plan.policy == "stable-only")
    return replace(merged, height=height, water=counts)


def _merge_ground(plan: MergePlan, tile: Window, wide: Window, wet: BoolArray | None) -> MergedTile:
    """The `wet` cells of the `wide` window stay as they are. Their shore is a real step, and no seam."""
    site = plan.site
    old, (stated, old_shared) = site.heights(wide), plan.stated.read(site, wide)
    old_variance = np.where(np.isnan(old), np.nan, np.where(np.isnan(stated), plan.old_error.guess**2, stated))
    if wide is tile:
        unsurveyed = np.zeros(tile.shape, bool)
        return MergedTile(
            tile, old, old_variance, old, np.sqrt(old_variance), np.sqrt(old_shared), old - old, unsurveyed
        )

    cells, land = plan.estimates.read(wide), old
    if wet is not None:
        cells[wet], land = no_estimates((1,)), np.where(wet, np.nan, old)
    # A dozen neighbours can look smooth by chance, on ground that those around show to be rough.
    cells["missed"] = np.fmax(cells["missed"], smooth(cells["missed"].astype(np.float64), _ROUGHNESS_TAPS))
    surveyed, compared = np.isfinite(cells["height"]), np.isfinite(cells["height"] - old)
    differences, missed_by_both = _differences(plan, wide, cells, old, stated, old_shared)
    signs = significant_change(differences, site.cell_size)
    fused = fuse(differences, signs != 0, site.cell_size, survey_is_older=plan.policy == "stable-only")
    taken, kept = _choices(plan.policy, compared, signs != 0)
    taken |= surveyed & ~compared
    raised = np.where(taken, differences.value, np.where(kept | ~surveyed, 0 * old, fused.raised))
    easing = plan.seams.easing(land, raised, np.where(signs == 0, fused.raised, np.nan), differences, surveyed)
    if plan.policy in ("changes-only", "stable-only"):
        easing.height[kept] = easing.variance[kept] = 0
    height = np.where(surveyed & ~compared, cells["height"], old + raised + easing.height)

    core = tile.within(wide)
    cells, taken, altered = cells[core], taken[core], (surveyed & ~kept)[core]
    weight = np.where(taken, 1, fused.weight[core])
    own = np.maximum(cells["noise"] + cells["hidden"] + cells["missed"], LEAST_SIGMA**2)
    local = np.where(
        taken, own, fused.variance[core] + np.minimum(cells["missed"], (missed_by_both + fused.excess)[core])
    )
    inherited = np.nan_to_num(old_shared[core]) * (not plan.has_own_level)
    shared = np.maximum(weight * cells["warp_variance"] + DOUBT * np.square(cells["in_doubt"]), inherited)
    before = (differences.model + np.minimum(missed_by_both, differences.model + plan.old_error.guess**2))[core]
    before[~compared[core]] = np.nan
    before = np.where(
        np.isnan(old_shared[core] + before), np.where(compared[core], before, old_variance[core]), old_variance[core]
    )
    variance = np.where(
        altered, np.maximum(local, LEAST_SIGMA**2) + shared + np.square(weight) * plan.unseen_variance, before
    )
    shared = np.where(altered, shared, np.where(compared[core], inherited, old_shared[core]))

    signs = signs[core] * (plan.policy != "stable-only")
    terms = volume_terms(differences, core, cells["in_doubt"], site.cell_areas(tile))
    areas = area_parts(tile, signs, (height - old - differences.offset)[core], terms)
    # Easing may knowingly move heights off the best estimate, and sigma owns up to it.
    sigma = np.sqrt(variance + easing.variance[core])
    band = np.where(np.isnan(old[core]), np.nan, signs)
    sums = terms[:, compared[core]].sum(axis=1)
    return MergedTile(tile, old[core], before, height[core], sigma, np.sqrt(shared), band, surveyed[core], areas, sums)


def _differences(
    plan: MergePlan, window: Window, cells: Records, old: FloatArray, stated: FloatArray, shared: FloatArray
) -> tuple[Differences, FloatArray]:
    """Also the variance of the detail that the old model misses just as the survey does."""
    offset, noise, missed, grain, hidden, warp = (
        cells[name].astype(np.float64) for name in ("offset", "noise", "missed", "grain", "hidden", "warp_variance")
    )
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
