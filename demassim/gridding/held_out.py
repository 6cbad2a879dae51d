"""Holding points out of dense clusters all over a survey, to fit the covariance and to cross-validate it."""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.grid import Window
from demassim.core.robust import nmad, rms
from demassim.geostat.kriging import NONE, Observations, Targets
from demassim.geostat.likelihood import HeldOut, joined
from demassim.gridding.coverage import Neighbourhoods, observations_of
from demassim.gridding.half_cells import Condenser, with_marks
from demassim.gridding.trend import Trend
from demassim.points.samples import Sample, choose_windows, read_windows
from demassim.points.site import Site
from demassim.points.store import Spill

_HELD_OUT = 4000  # points of a stratum
_CLUSTER_SPACINGS, _CLUSTERS = 44, 24
_RIM_SPACINGS = 2.0  # points so near a cluster's rim lack neighbours that they really have
_FOLDS = 10
_MOST_CELLS = 4_000_000  # under one cluster


class ValidationReport(TypedDict, total=False):
    """It has only `points` if none was held out."""

    points: int
    bias_m: float
    rmse_m: float
    nmad_m: float
    without_whole_lines_rmse_m: float | None
    tin_rmse_m: float
    tin_nmad_m: float
    share_within_1_96_sigma: float | None


class CrossValidation(NamedTuple):
    """Errors in metres at held-out points, of the chosen method and of a TIN of the same observations.

    A whole line that is held out leaves twice the real gap, so those errors have been shrunk by `scales`.
    """

    errors: FloatArray
    tin_errors: FloatArray
    sigmas: FloatArray
    scales: FloatArray

    def summary(self) -> ValidationReport:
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
class HoldingPlan:
    spill: Spill
    condenser: Condenser
    neighbourhoods: Neighbourhoods
    trend: Trend
    stratum: int


def choose_clusters(sample: Sample, own: BoolArray, spacing: float, site: Site) -> list[Window]:
    """Squares from which to hold out the sample's `own` points, which lie `spacing` apart. A small survey is one."""
    points, merged = sample.points.take(own), site.merged_spacing(spacing)
    if sample.weight[own].sum() * (spacing / merged) ** 2 < _CLUSTERS * _CLUSTER_SPACINGS**2:
        whole = site.window_around(points.x, points.y).grown(1)
        if whole.height * whole.width < _MOST_CELLS:
            return [whole]
    return choose_windows(points, site, site.cells_in(_CLUSTER_SPACINGS * merged), _CLUSTERS)


def hold_out(shared: tuple[HoldingPlan, int], cluster: Window) -> HeldOut:
    """The held-out points of one of so many clusters."""
    (plan, count), condenser, site = shared, shared[0].condenser, shared[0].condenser.site
    points = read_windows(plan.spill, site, [cluster], condenser.strata.files_of(plan.stratum))
    rim = site.cells_in(_RIM_SPACINGS * site.merged_spacing(condenser.strata.spacing[plan.stratum])) * (count > 1)
    inner, wanted = site.within(cluster.grown(-rim), points.x, points.y), _HELD_OUT / count
    points = condenser.corrected(points)
    clean = condenser.cleaned(points, plan.stratum)[0]
    points = points.take(clean)
    # Only the points near the cells' centres test what is asked of the rest.
    inner = inner[clean] & (condenser.nearness(points, plan.stratum) > 0.3)
    inner &= ~condenser.breaklines.has_height_at(points.x, points.y)
    # Ranked by position: neither the file's order nor a turn must matter, nor a point be predicted from its own copy.
    places = points.x + 1j * points.y
    from_middle = np.abs(places - places.mean()).round(4) if places.size else places
    _, place = np.unique(from_middle + 1j * (points.x + np.pi * points.y), return_inverse=True)
    if place.max(initial=0) < 4:
        return _nothing_held(plan.neighbourhoods.size)
    ranks = np.random.default_rng(0).permutation(place.max() + 1)[place]
    # In a small survey, each tenth takes its turn.
    folds = min(math.ceil(wanted * _FOLDS / (1.5 * max(inner.sum(), 1))), _FOLDS)
    limit = 1.2 * wanted * _FOLDS / folds / max(inner.mean(), 0.01)
    surfaces = plan.trend.surfaces(site.window_around(points.x, points.y).grown(1))
    parts = []
    for fold in range(folds):
        held = (ranks % _FOLDS == fold) & (ranks < limit) & inner
        records = with_marks(condenser.merged(points, ~held, plan.stratum), condenser.breaklines, site, cluster)
        own = points.take(np.flatnonzero(held)[np.lexsort((points.x[held], points.y[held] // (8 * site.cell_size)))])
        neighbours = plan.neighbourhoods.of_points(records, own.x, own.y)
        own, neighbours = own.take(neighbours[:, 2] >= 0), neighbours[neighbours[:, 2] >= 0]
        observations, share = observations_of(records)
        observations, targets = surfaces.under(observations, Targets(own.x, own.y, NONE, neighbours))
        noise = np.square(own.noise, dtype=np.float64)
        parts.append(HeldOut(observations, share, targets, own.z, noise))
    return joined(parts)


def _nothing_held(size: int) -> HeldOut:
    targets = Targets(NONE, NONE, NONE, np.empty((0, size), np.int32))
    return HeldOut(Observations(NONE, NONE, NONE, NONE, NONE), NONE, targets, NONE, NONE)
