"""Stage three, second half: one tile of the result, from the old model and the survey's estimate."""

from dataclasses import dataclass, field

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.grid import Window
from demassim.io.raster.rasters import Raster
from demassim.update.choices import Policy, Seam
from demassim.update.fuse.areas import AreaPart, area_parts
from demassim.update.fuse.change import CHANGE_REACH, significant_change
from demassim.update.fuse.seams import seam_easing, seam_reach
from demassim.update.fuse.weights import FUSION_REACH, LEAST_SIGMA, Roughness, Surface, fuse
from demassim.update.predict.estimates import Estimates
from demassim.update.site import Site


@dataclass(frozen=True)
class MergePlan:
    """`old_sigma` holds wherever `old_sigmas` is None or has no value.

    `unseen_variance` is error that the survey may have without showing it. It counts in sigma, not in the weights.
    """

    site: Site
    estimates: Estimates
    old_sigma: float
    old_sigmas: Raster | None
    roughness: Roughness
    independence: float
    unseen_variance: float
    surviving_share: float
    policy: Policy
    seam: Seam
    seam_width: float
    spacing: float

    def old_surface(self, window: Window) -> Surface:
        height = self.site.heights(window)
        sigma = np.full(window.shape, self.old_sigma)
        if self.old_sigmas is not None:
            stated = self.old_sigmas.read_onto(self.site.grid, self.site.model.crs, window)
            np.copyto(sigma, stated, where=stated >= 0)
        return Surface(height, np.where(np.isnan(height), np.nan, np.maximum(sigma, LEAST_SIGMA) ** 2))


@dataclass(frozen=True)
class MergedTile:
    """Metres; NaN in voids. `signs` is -1, 0 or +1 by significant change."""

    tile: Window
    old: FloatArray
    old_variance: FloatArray
    height: FloatArray
    sigma: FloatArray
    signs: FloatArray
    surveyed: BoolArray
    areas: list[AreaPart] = field(default_factory=list)


def merge_tile(plan: MergePlan, tile: Window) -> MergedTile:
    margin = max(CHANGE_REACH, FUSION_REACH) + seam_reach(plan.site, plan.seam, plan.seam_width, plan.spacing)
    wide = tile.grown(margin)
    if not plan.estimates.touches(wide):
        old = plan.old_surface(tile)
        unsurveyed = np.zeros(tile.shape, bool)
        return MergedTile(tile, *old, old.height, np.sqrt(old.variance), old.height - old.height, unsurveyed)

    old, cells = plan.old_surface(wide), plan.estimates.read(wide)
    new = Surface(cells["height"].copy(), np.maximum(cells["variance"], LEAST_SIGMA**2, dtype=np.float64))
    surveyed = np.isfinite(new.height)
    drift_variance = np.where(surveyed, cells["drift_variance"], 0)
    doubt = old.variance + new.variance + drift_variance
    roughness = np.fmin(plan.roughness.added_variance(new.variance), old.variance)
    signs = significant_change(new.height - old.height, doubt, roughness, plan.surviving_share)
    merged, weight = fuse(old, new, signs != 0, plan.policy, plan.roughness, plan.independence)
    raised, old_sigma = merged.height - old.height, np.sqrt(old.variance)
    easing = seam_easing(plan.site, raised, old_sigma, surveyed, plan.seam, plan.seam_width, plan.spacing)
    if plan.policy == "changes-only":
        easing[surveyed & (signs == 0)] = 0
    if plan.policy == "stable-only":
        easing[signs != 0] = 0
        signs[:] = 0

    core = tile.within(wide)
    height = merged.height[core] + easing[core]
    # Easing knowingly moves heights off the best estimate, and sigma owns up to it.
    variance = merged.variance[core] + np.square(easing[core]) + weight[core] * drift_variance[core]
    variance += np.square(weight[core]) * plan.unseen_variance
    raised = height - old.height[core]
    areas = area_parts(tile, signs[core], raised, doubt[core], drift_variance[core], plan.site.cell_areas(tile))
    band = np.where(np.isnan(raised), np.nan, signs[core])
    return MergedTile(
        tile, old.height[core], old.variance[core], height, np.sqrt(variance), band, surveyed[core], areas
    )
