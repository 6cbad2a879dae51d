"""One tile of the result: the posterior under the survey, what is carried beyond its points, and the user's policy."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import rasterio.features
from scipy import ndimage

from demassim.assimilate.areas import SUMS, AreaPart, area_parts, label_areas, sum_regions
from demassim.assimilate.carrying import Beyond, beyond_the_points, bridge, carry, widest_block
from demassim.assimilate.fit import SensorFit
from demassim.assimilate.model_error import LEAST_SIGMA
from demassim.assimilate.posterior import SIGNIFICANT, Differences, posterior, reach_of
from demassim.assimilate.scales import REACH, aligned, block_near
from demassim.assimilate.seams import blend, blend_reach, fading
from demassim.assimilate.shallows import SHALLOWS_MARGIN, shallows
from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.choices import Policy, Seam
from demassim.core.grid import Window
from demassim.gridding.estimates import Estimates
from demassim.gridding.water import level_water, open_water, shore_distance
from demassim.points.site import Site
from demassim.points.store import Records
from demassim.surface.smoothing import dilate, gaussian_taps, smooth
from demassim.update.old_error import OldError
from demassim.update.screening import Screening
from demassim.update.stated_sigma import StatedSigma
from demassim.update.water_bodies import WaterBodies, WaterCells, WaterCounts

_ROUGHNESS_TAPS, _SLOPE_TAPS = gaussian_taps(2.0), gaussian_taps(0.7)
_NO_SHIFT = 0.05  # m
_LEAST_SEEN = 0.5  # of a stated variance: so much at least is error that a new survey can lessen
_BANK = 0.2  # m in a cell: how fast a shore may fall
_REMOTE = 1.5, 3.0  # in spacings from the nearest point: where a gap begins to count as a hole, and where it is one


@dataclass(frozen=True)
class MergePlan:
    """`fits` has each stratum's. `hidden` is the variance that a grid may have without showing it.
    `misplacement` is the mean square of the shift that the survey may still have.

    A survey with a level of its `own` replaces the doubt about the old model's level, rather than inheriting it.
    The seam is `seam_width` metres wide. Soundings are carried to a shore that lies within `to_shore` metres.
    Its windows are in the result's own cells. A model that `is_first` has no old heights, so its holes are bridged,
    and it ends at any `boundary`, a polygon in its CRS. One that `is_cut` ends beyond the seam.
    """

    site: Site
    estimates: Estimates
    fits: list[SensorFit]
    main: int
    spacing: float
    blocks: list[int]
    old_error: OldError
    stated: StatedSigma
    screening: Screening
    hidden: float
    misplacement: FloatArray
    has_own_level: bool
    policy: Policy
    seam: Seam
    seam_width: float
    to_shore: float
    bodies: WaterBodies | None = None
    is_first: bool = False
    boundary: Any = None
    is_cut: bool = False

    @property
    def covered(self) -> Window:
        return self.site.in_grid(self.estimates.covered)

    @property
    def window(self) -> Window:
        whole = self.site.grid.window.union(self.covered)
        return self.covered.grown(self.margin).intersection(whole) if self.is_cut else whole

    @property
    def rim_blocks(self) -> tuple[int, int]:
        finest = block_near(self.spacing / self.site.cell_size)
        return finest, widest_block(self.site.cell_size, finest)

    @property
    def surroundings(self) -> int:
        """The cells around one that bear on what is carried to it."""
        return max(
            REACH * sum(self.rim_blocks), 3 * self.site.cells_in(max(self.seam_width, self.to_shore)) + SHALLOWS_MARGIN
        )

    @property
    def outskirts(self) -> int:
        """Further than so many cells beyond the survey's bounds, there is only more of the outside."""
        return REACH * self.rim_blocks[1] // 2 + 2

    @property
    def margin(self) -> int:
        """Cells further than this beyond the survey's bounds do not change."""
        return self.site.cells_in(max(3 * self.seam_width, self.to_shore)) + 2

    @property
    def halo(self) -> int:
        """The cells around one that bear on its posterior and its seam."""
        seam = blend_reach(self.site, self.seam_width, self.spacing) if "blend" in self.seam else 0
        return _ROUGHNESS_TAPS.size if self.is_first else reach_of(self.blocks) + seam

    @property
    def reached(self) -> list[Window]:
        """Beyond these, the result is the old model."""
        reach = self.surroundings if len(self.estimates.windows) > 1 else max(self.margin, self.outskirts)
        windows = [window.grown(reach) for window in self.estimates.windows + self.estimates.water.windows]
        return [self.site.in_grid(window) for window in windows + (self.bodies.windows if self.bodies else [])]


@dataclass(frozen=True)
class MergedTile:
    """Metres; NaN in voids. `signs` is -1, 0 or +1 by significant change, and `sums` are over all surveyed cells.

    `shared` is the part of sigma that does not average out, and NaN where sigma is only a guess. In the cells that are
    `left_out`, the survey saw something other than ground.
    """

    tile: Window
    old: FloatArray
    old_variance: FloatArray
    height: FloatArray
    sigma: FloatArray
    shared: FloatArray
    signs: FloatArray
    surveyed: BoolArray
    left_out: BoolArray
    areas: list[AreaPart] = field(default_factory=list)
    sums: FloatArray = field(default_factory=lambda: np.zeros(SUMS))
    water: WaterCounts = field(default_factory=WaterCounts)


class _Cells(NamedTuple):
    """On the part of a tile near the survey: what is added to the model, and all that is known of it.

    `change` is survey minus model where it is `counted` in volumes. The model's error there has the variance `model`,
    and the survey's the variance `own` over the area `grain`. `common` is the sigma of what does not average out.
    """

    raised: FloatArray
    before: FloatArray
    variance: FloatArray
    shared: FloatArray
    changed: FloatArray
    level: FloatArray
    counted: BoolArray
    change: FloatArray
    model: FloatArray
    own: FloatArray
    grain: FloatArray
    common: FloatArray


def merge_tile(plan: MergePlan, tile: Window) -> MergedTile:
    site, own = plan.site, plan.site.in_lattice(tile)
    old, (stated, shared) = site.heights(own), plan.stated.read(site, own)
    variance = np.where(np.isnan(stated), plan.old_error.guess**2, stated) + 0 * old
    merged = MergedTile(
        tile, old, variance, old.copy(), np.sqrt(variance), np.sqrt(shared), 0 * old, *np.zeros((2, *tile.shape), bool)
    )
    part = own.intersection(plan.estimates.covered.grown(plan.margin))
    if not part.is_empty and plan.estimates.touches(part.grown(plan.surroundings)):
        merged = _with_survey(plan, merged, part)
    if site.mending:
        merged.sigma[:] = np.sqrt(np.square(merged.sigma) + site.mending.read(own)[2])
    if plan.bodies or plan.estimates.water.touches(own):
        counts = _water(plan, own).settle(merged.height, merged.sigma, merged.shared, plan.policy == "stable-only")
        merged = replace(merged, water=counts)
    if plan.boundary is not None:
        outside = rasterio.features.geometry_mask([plan.boundary], tile.shape, site.grid.part(tile).transform)
        merged.height[outside] = merged.sigma[outside] = merged.shared[outside] = np.nan
        merged.surveyed[outside] = False
    return merged


def _water(plan: MergePlan, window: Window) -> WaterCells:
    nowhere = np.full(window.shape, np.nan)
    return WaterCells(plan.estimates.water.read(window), *(plan.bodies.read(window) if plan.bodies else (nowhere,) * 2))


def _with_survey(plan: MergePlan, merged: MergedTile, part: Window) -> MergedTile:
    """Change the tile's arrays in place, on the `part` of the lattice that lies near the survey."""
    site, tile = plan.site, plan.site.in_lattice(merged.tile)
    useful = plan.estimates.covered.grown(plan.outskirts).union(part)
    is_whole = plan.is_first and np.isfinite(plan.estimates.read(part)["height"]).all()
    around = part.grown(plan.halo if is_whole else max(plan.halo, plan.surroundings))
    window = aligned(around.intersection(useful), max(plan.blocks[-1], plan.rim_blocks[1]))
    estimates, old, core, mine = (
        plan.estimates.read(window),
        site.heights(window),
        part.within(window),
        part.within(tile),
    )
    wet = np.zeros(window.shape, bool)
    if plan.bodies or plan.estimates.water.touches(window):
        wet = _water(plan, window).wet
        estimates["height"][wet] = old[wet] = np.nan
        _fill_to_the_water(estimates, np.isnan(old) & ~wet, wet)
    surveyed = np.isfinite(estimates["height"])
    if not surveyed.any():
        return merged

    if plan.is_first:
        _bridge_holes(plan, estimates, ~surveyed & ~wet, part.within(window))
        surveyed = np.isfinite(estimates["height"])

    near = aligned(part.grown(plan.halo), plan.blocks[-1]).intersection(window)
    cells = _under_the_survey(plan, near, estimates[near.within(window)], old[near.within(window)])
    cells = _Cells._make(each[part.within(near)].copy() for each in cells)
    if plan.policy != "stable-only" and (surveyed & np.isfinite(old)).any():
        _carry_on(plan, cells, estimates, old, dilate(wet), core)
    if plan.to_shore and plan.seam == "auto":
        height, variance = shallows(
            old, estimates["height"] - old, surveyed & np.isfinite(old), site.cell, plan.to_shore
        )
        cells.raised[:] += height[core]
        cells.variance[:] += variance[core]

    doubt, merged.left_out[mine] = plan.screening.read(part)
    cells.variance[:] += np.square(doubt)
    cells.common[:] += doubt

    filled, touched = surveyed[core] & np.isnan(old[core]), np.isfinite(old[core]) | surveyed[core]
    signs = np.sign(cells.changed) * (np.abs(cells.changed) > SIGNIFICANT) * (plan.policy != "stable-only")
    height = np.where(filled, estimates["height"][core], old[core] + cells.raised)
    results = (
        height,
        np.sqrt(cells.variance),
        np.sqrt(cells.shared),
        cells.before,
        signs + 0 * old[core],
        surveyed[core],
    )
    for name, values in zip(("height", "sigma", "shared", "old_variance", "signs", "surveyed"), results, strict=True):
        np.copyto(getattr(merged, name)[mine], values, where=touched)

    labels, counted = label_areas(signs * cells.counted), cells.counted
    areas, numbers = np.broadcast_to(site.cell_areas(part), part.shape)[counted], labels[counted]
    errors = cells.model[counted], cells.own[counted], (cells.own * cells.grain)[counted], cells.common[counted]
    sums = sum_regions(numbers, areas, cells.change[counted], *errors)
    volumes = np.bincount(numbers, areas * (cells.raised - cells.level)[counted]).astype(np.float64)
    parts = (
        area_parts(site.in_grid(part), labels, signs.astype(np.int8) * counted, sums, volumes) if len(sums) > 1 else []
    )
    return replace(merged, areas=parts, sums=sums.sum(axis=0))


def _bridge_holes(plan: MergePlan, estimates: Records, empty: BoolArray, core: tuple[slice, slice]) -> None:
    """Give estimates to the `empty` cells of the window's `core` that the survey surrounds."""
    wanted, seen = np.zeros(empty.shape, bool), np.isfinite(estimates["height"])
    wanted[core] = empty[core]
    if wanted.any():
        cells, ground = np.flatnonzero(wanted), np.where(empty | seen, 0.0, np.nan)
        missed = estimates["missed"].astype(np.float64)
        heights, variances = bridge(estimates["height"], missed, ground, seen, cells, plan.site.cell, *plan.rim_blocks)
        filled = np.zeros(cells.size, estimates.dtype)
        filled["height"], filled["missed"], filled["stratum"], filled["grain"] = heights, variances, plan.main, 1
        estimates[wanted] = filled


def _fill_to_the_water(estimates: Records, void: BoolArray, wet: BoolArray) -> None:
    """No triangle spans the void between the last ground points and the water, so it takes the nearest estimate."""
    missing = np.isnan(estimates["height"])
    strip = void & missing & dilate(dilate(wet)) & dilate(dilate(~missing))
    if strip.any():
        distance, nearest = ndimage.distance_transform_edt(missing, return_indices=True)
        estimates[strip] = estimates[tuple(nearest[:, strip])]
        estimates["missed"][strip] += np.square(_BANK * distance[strip])


def _under_the_survey(plan: MergePlan, window: Window, estimates: Records, old: FloatArray) -> _Cells:
    """Variances have single precision, which halves the time and the memory."""
    site, error = plan.site, plan.old_error
    stated, old_shared = (each.astype(np.float32) for each in plan.stated.read(site, window))
    difference, surveyed = estimates["height"] - old, np.isfinite(estimates["height"])
    compared = np.isfinite(difference)
    noise, grain, hidden, stratum = (
        np.where(surveyed, estimates[name], 1.0 * (name == "grain")) for name in ("noise", "grain", "hidden", "stratum")
    )
    # A dozen neighbours can look smooth by chance, on ground that those around show to be rough.
    missed = np.where(surveyed, estimates["missed"], np.nan)
    missed = np.where(surveyed, np.fmax(missed, smooth(missed, _ROUGHNESS_TAPS), dtype=np.float32), 0)
    level, warp, of_all = np.zeros((3, *window.shape), np.float32)
    for number, fit in enumerate(plan.fits):
        own = surveyed & (stratum == number)
        level[own], of_all[own] = fit.level, fit.mean_variance
        warp[own] = fit.variance.at(*(axis[own.ravel()] for axis in site.centres(window)))

    # What is stated of the model binds. What was only guessed is measured again.
    is_stated, inherited = np.isfinite(old_shared), np.nan_to_num(old_shared) * (not plan.has_own_level)
    binding = np.nan_to_num(stated) - inherited + LEAST_SIGMA**2
    model = np.where(
        is_stated, np.maximum(binding - missed, _LEAST_SEEN * binding), float(error.share * error.seen.variance)
    )
    missed_by_both = np.where(is_stated, binding - model, missed)
    value = np.where(compared, difference - level, 0)
    believed = hidden * np.where(is_stated, 1, np.float32(error.borne_out))
    differences = Differences(value, compared.astype(np.float32), model, noise, grain, believed, missed)
    found = posterior(differences, error.seen, site.cell_size, plan.blocks, plan.policy == "stable-only")

    is_changed = np.abs(found.changed) > SIGNIFICANT
    taken = surveyed & ~compared | compared & {"replace": True, "stable-only": False}.get(plan.policy, is_changed)
    kept = ~surveyed | compared & {"changes-only": ~is_changed, "stable-only": is_changed}.get(plan.policy, False)
    of_level = 1 - (1 - np.abs(found.changed)) * believed / (believed + model)
    estimate = of_level * level + (found.if_stable if plan.policy == "stable-only" else found.raised)
    raised, share = (
        np.where(kept | ~compared, 0, np.where(taken, difference, estimate)),
        np.where(taken, 1, found.share),
    )
    unseen = missed_by_both + np.abs(found.changed) * (missed - missed_by_both)
    local = np.where(taken, noise + missed + believed, found.variance + unseen)
    local += np.square(share) * (hidden - believed + plan.hidden + _from_misplacement(plan, estimates["height"]))
    shared = np.maximum(np.maximum(share * warp, of_level * of_all), (1 - share) * inherited)

    guessed = np.where(
        compared, model + missed * (1 - np.abs(found.changed)), np.where(np.isnan(stated), error.guess**2, stated)
    )
    before = np.where(np.isnan(old), np.nan, np.where(is_stated, stated, guessed))
    variance = np.where(kept, before, np.maximum(local, LEAST_SIGMA**2) + shared)
    moved = _seam(plan, raised, level + found.if_stable, before, compared, ~surveyed & np.isfinite(old), is_changed)
    moved[kept & surveyed] = 0
    return _Cells(
        raised + moved,
        before,
        variance + np.square(moved),  # a seam knowingly moves heights off the best estimate
        np.where(kept, old_shared, shared),
        found.changed * compared,
        level,
        compared,
        difference,
        model,
        noise + missed,
        grain,
        # Change is measured from the stable ground, so where there is any, the level of both does not matter.
        np.sqrt(np.maximum(warp - of_all * error.shown, 0) + hidden),
    )


def _from_misplacement(plan: MergePlan, heights: FloatArray) -> FloatArray | float:
    """The variance that a shift adds on slopes."""
    if np.trace(plan.misplacement) < _NO_SHIFT**2 or min(heights.shape) < 2:
        return 0.0
    down, along = np.nan_to_num(np.gradient(smooth(heights, _SLOPE_TAPS), *plan.site.cell[::-1]))
    (xx, xy), (_, yy) = plan.misplacement
    return (xx * along**2 + 2 * xy * along * down + yy * down**2).astype(np.float32)


def _seam(
    plan: MergePlan,
    raised: FloatArray,
    fused: FloatArray,
    before: FloatArray,
    inside: BoolArray,
    outside: BoolArray,
    changed: BoolArray,
) -> FloatArray:
    """What a blend adds. Under `auto` the model beside the survey moves, and that is carried."""
    if "blend" in plan.seam and inside.any():
        return blend(
            plan.site, raised, np.sqrt(before), inside, outside, plan.seam_width, plan.spacing, plan.seam == "blend-new"
        )
    if plan.seam == "auto" and plan.policy == "replace" and outside.any():
        # The survey's own error makes a step too.
        distance = ndimage.distance_transform_edt(~outside, plan.site.cell[::-1])
        return (fused - raised) * fading(distance, plan.seam_width) * (inside & ~changed)
    return np.zeros(raised.shape)


def _carry_on(
    plan: MergePlan, cells: _Cells, estimates: Records, old: FloatArray, by_water: BoolArray, core: tuple[slice, slice]
) -> None:
    """Change in place the `cells` of the window's `core` that lie far from any point, and not by water."""
    remoteness = np.where(np.isfinite(estimates["height"] + old), estimates["remoteness"], np.inf)
    near, remote = remoteness <= _REMOTE[0], (remoteness > _REMOTE[0]) & np.isfinite(old) & ~by_water
    if not remote[core].any():
        return
    level = level_water(old) & plan.site.shows_water
    grounds = [(old, near, remote)]
    if plan.to_shore:
        # A bed says nothing of the land. Near the shore, the shallows rise to meet it instead.
        offshore = shore_distance(old, plan.site.cell, plan.to_shore) > 0.99 * plan.to_shore
        grounds = [
            (np.where(level, np.nan, old), near & ~level, remote & ~level),
            (old, near & level, remote & offshore),
        ]
    for heights, seen, wanted in grounds:
        if seen.any() and wanted[core].any():
            _carry(plan, cells, estimates, heights, remoteness, level, seen, wanted[core], core)


def _carry(
    plan: MergePlan,
    cells: _Cells,
    estimates: Records,
    old: FloatArray,
    remoteness: FloatArray,
    level: BoolArray,
    seen: BoolArray,
    wanted: BoolArray,
    core: tuple[slice, slice],
) -> None:
    site, fit, differences = plan.site, plan.fits[plan.main], estimates["height"] - old
    rows, columns = np.nonzero(wanted)
    at = rows + core[0].start, columns + core[1].start
    stood_on, stray = open_water(old) & (remoteness < 1), plan.spacing * (fit.sensor not in ("gnss", "altimetry"))
    rim = carry(
        differences - fit.level,
        estimates["missed"].astype(np.float64) + fit.mean_variance,
        old,
        seen,
        stood_on,
        np.ravel_multi_index(at, old.shape),
        site.cell,
        stray,
        plan.old_error.seen.variance + plan.old_error.noise,
        *plan.rim_blocks,
    )
    # Level cells are water, unless the survey found ground on such cells too.
    mobility = np.where(level[at], np.minimum(10 * rim.level, 1), 1) * (plan.seam == "auto")
    error, before = plan.old_error, cells.before[wanted]
    found: Beyond = beyond_the_points(rim, mobility, fit.level, before, error.seen, error.noise, plan.seam_width)

    kriged, variance = np.isfinite(differences[at]), cells.variance[wanted]
    share = np.clip((remoteness[at] - _REMOTE[0]) / (_REMOTE[1] - _REMOTE[0]), 0, 1)
    share = np.where(kriged, share * rim.enclosed * mobility * variance / (variance + found.variance), 1)
    changed = share * found.changed + (1 - share) * cells.changed[wanted]
    if plan.policy == "changes-only":
        share = share * (np.abs(changed) > SIGNIFICANT)
    step = found.raised - cells.raised[wanted] * kriged
    cells.raised[wanted] += share * step
    cells.variance[wanted] += share * (
        found.variance - np.where(kriged, variance, before) + (1 - share) * np.square(step)
    )
    cells.changed[wanted], cells.level[wanted] = changed, fit.level
    # In a hole, the change that was carried is a volume too. Its error is alike all over the hole.
    counted = np.flatnonzero(~kriged & (np.abs(changed) > 0.5) & (share > 0))
    at = rows[counted], columns[counted]
    cells.counted[at], cells.change[at], cells.own[at] = True, found.raised[counted], found.variance[counted]
    cells.grain[at], cells.common[at] = 20 * np.square(rim.distance[counted]), math.sqrt(fit.mean_variance)
