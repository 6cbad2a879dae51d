"""Holding points out of dense clusters in every region, to fit the covariance and to cross-validate it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.grid import Window
from demassim.core.robust import nmad, rms
from demassim.geostat.kriging import NONE, Observations, Targets
from demassim.geostat.likelihood import HeldOut, joined
from demassim.gridding.coverage import Neighbourhoods, observations_of
from demassim.gridding.half_cells import Condenser
from demassim.gridding.trend import Trend
from demassim.points.samples import Sample, choose_windows, read_windows
from demassim.points.site import Site
from demassim.points.store import Points, Spill
from demassim.points.strata import spacing_of

POOLED_REGIONS = 16  # so many share the points from which a stratum's typical ground is fitted
_POOLED_POINTS = 4000  # held out of them together
_REGION_POINTS = 400  # held out of each region at least, if it has them
_REGION_SPACINGS = 64  # the least side of a region; it may double twice in a large survey
_CLUSTER_SPACINGS = 24
_RIM_SPACINGS = 2.0  # points so near a cluster's rim lack neighbours that they really have
_FOLDS = 10


class CrossValidation(NamedTuple):
    """Errors in metres at held-out points, of the chosen method and of a TIN of the same observations.

    A whole line that is held out leaves twice the real gap, so those errors have been shrunk by `scales`.
    """

    errors: FloatArray
    tin_errors: FloatArray
    sigmas: FloatArray
    scales: FloatArray

    def summary(self) -> dict[str, float | int | None]:
        if self.errors.size == 0:
            return {"points": 0}
        within = np.abs(self.errors) <= 1.96 * self.sigmas
        return {
            "points": self.errors.size,
            "bias_m": float(self.errors.mean()),
            "rmse_m": rms(self.errors),
            "nmad_m": nmad(self.errors),
            "without_whole_lines_rmse_m": rms(self.errors / self.scales) if (self.scales < 1).any() else None,
            "tin_rmse_m": rms(self.tin_errors),
            "tin_nmad_m": nmad(self.tin_errors),
            # The even points were used to calibrate sigma.
            "share_within_1_96_sigma": float(within[1::2].mean()) if within.size > 1 else None,
        }


@dataclass(frozen=True)
class Region:
    """A square of the lattice, and the clusters in it from which `wanted` points are to be held out."""

    window: Window
    clusters: list[Window]
    wanted: int


@dataclass(frozen=True)
class HoldingPlan:
    spill: Spill
    condenser: Condenser
    neighbourhoods: Neighbourhoods
    trend: Trend
    stratum: int


def divide_into_regions(sample: Sample, own: BoolArray, spacing: float, site: Site) -> list[Region]:
    """The regions that hold the sample's `own` points, which lie `spacing` apart."""
    points, merged = sample.points.take(own), site.merged_spacing(spacing)
    least = 2 ** math.ceil(math.log2(site.cells_in(_REGION_SPACINGS * max(merged, site.cell_size))))
    for side in (least, 2 * least, 4 * least):
        places = (points.y // (side * site.cell[1])) * 2**26 + points.x // (side * site.cell[0])
        _, firsts, region = np.unique(places, return_index=True, return_inverse=True)
        if firsts.size <= POOLED_REGIONS:
            break
    observations = np.bincount(region, sample.weight[own]) * (spacing / merged) ** 2
    wanted = max(_REGION_POINTS, _POOLED_POINTS // firsts.size)
    cluster_side = site.cells_in(_CLUSTER_SPACINGS * merged)
    cluster_count = math.ceil(wanted * _FOLDS / (_CLUSTER_SPACINGS - 2 * _RIM_SPACINGS) ** 2)
    regions, order = [], np.argsort(region, kind="stable")
    for count, members in zip(observations, np.split(order, np.cumsum(np.bincount(region))[:-1]), strict=True):
        row, column = points.y[members[0]] // (side * site.cell[1]), points.x[members[0]] // (side * site.cell[0])
        window = Window(int(row) * side, int(column) * side, side, side)
        is_small = count < 2 * wanted * _FOLDS
        clusters = [window] if is_small else choose_windows(points.take(members), site, cluster_side, cluster_count)
        regions.append(Region(window, clusters, wanted))
    return regions


def hold_out(plan: HoldingPlan, region: Region) -> tuple[HeldOut, float]:
    """A region's held-out points, and the spacing of its observations (NaN if it has too few)."""
    condenser, site = plan.condenser, plan.condenser.site
    points = read_windows(plan.spill, site, region.clusters, condenser.strata.files_of(plan.stratum))
    inner = _away_from_rims(points, region, site, site.merged_spacing(condenser.strata.spacing[plan.stratum]))
    points, shared = condenser.corrected(points)
    clean = condenser.cleaned(points, plan.stratum)[0]
    points, shared, inner = points.take(clean), shared[clean], inner[clean]
    # Ranked by position: the file's order must not matter, nor a point be predicted from its own copy.
    _, place = np.unique(points.x + 1j * points.y, return_inverse=True)
    if place.max(initial=0) < 4:
        return _nothing_held(plan.neighbourhoods.size), math.nan
    ranks = np.random.default_rng(0).permutation(place.max() + 1)[place]
    # In a small survey, each tenth takes its turn.
    folds = min(math.ceil(region.wanted * _FOLDS / (1.5 * max(inner.sum(), 1))), _FOLDS)
    limit = 1.2 * region.wanted * _FOLDS / folds / max(inner.mean(), 0.01)
    surfaces = plan.trend.surfaces(site.window_around(points.x, points.y).grown(1))
    parts = []
    for fold in range(folds):
        held = (ranks % _FOLDS == fold) & (ranks < limit) & inner
        records = condenser.merged(points, shared, ~held, plan.stratum)
        own = points.take(np.flatnonzero(held)[np.lexsort((points.x[held], points.y[held] // (8 * site.cell_size)))])
        neighbours = plan.neighbourhoods.of_points(records, own.x, own.y)
        own, neighbours = own.take(neighbours[:, 2] >= 0), neighbours[neighbours[:, 2] >= 0]
        observations, share = observations_of(records)
        observations, targets = surfaces.under(observations, Targets(own.x, own.y, NONE, neighbours))
        noise = np.square(own.noise, dtype=np.float64)
        parts.append(HeldOut(observations, share, targets, own.z, noise))
    return joined(parts), spacing_of(records["x"], records["y"], site, share=0.85)


def _away_from_rims(points: Points, region: Region, site: Site, spacing: float) -> BoolArray:
    if region.clusters == [region.window]:
        return np.ones(points.size, bool)
    inner, rim = np.ones(points.size, bool), _RIM_SPACINGS * spacing
    for place, cell in zip((points.x, points.y), site.cell, strict=True):
        side = region.clusters[0].width * cell
        inner &= np.abs(place % side - side / 2) < side / 2 - rim
    return inner


def _nothing_held(size: int) -> HeldOut:
    targets = Targets(NONE, NONE, NONE, np.empty((0, size), np.int32))
    return HeldOut(Observations(NONE, NONE, NONE, NONE, NONE), NONE, targets, NONE, NONE)
