"""Knudsen's characterisation of a survey and of the model on the same ground: the covariance of anomalies."""

from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.core.run import Executor
from demassim.geostat.empirical import EmpiricalCovariance, grid_covariance, pair_covariances
from demassim.gridding.bcf import bcf_trend
from demassim.gridding.half_cells import Condenser
from demassim.points.samples import choose_windows
from demassim.points.store import Points
from demassim.update.registration import Registration

_WINDOWS = 3
_WINDOW_CELLS = 256
_MIN_POINTS = 50


@dataclass(frozen=True)
class Geostatistics:
    """Anomalies are heights minus the old model's BCF trend.

    `survey` and `model` come from random pairs of the same points, and `model_grid` from rows and columns.
    """

    survey: EmpiricalCovariance
    model: EmpiricalCovariance
    model_grid: EmpiricalCovariance
    anomalies: FloatArray


def characterise(
    registration: Registration, condenser: Condenser, cmax: float, executor: Executor
) -> Geostatistics | None:
    """From the sample's points on stable ground, without warp or bias. None if there are too few."""
    site, sample, stable = condenser.site, registration.sample, registration.fit.changed < 0.5
    chosen = stable if stable.any() else np.isfinite(sample.old)
    points = sample.points.take(chosen)
    points = points._replace(z=points.z - registration.fit.warps.at(points))
    if points.size:
        points = points._replace(z=points.z - np.median(points.z - sample.old[chosen]))
    windows = choose_windows(points, site, _WINDOW_CELLS, _WINDOWS) if points.size else []
    parts = list(executor.map(_anomalies, (condenser, points, cmax), windows))
    x, y, survey, model = np.concatenate([np.empty((4, 0)), *(table for table, _ in parts)], axis=1)
    if x.size < _MIN_POINTS:
        return None
    max_lag = _WINDOW_CELLS * site.cell_size / 2
    width = max(site.cell_size, float(condenser.strata.spacing[condenser.strata.main]))
    of_survey, of_model = pair_covariances(x, y, [survey, model], width, max_lag)
    return Geostatistics(of_survey, of_model, grid_covariance([grid for _, grid in parts], site.cell, max_lag), survey)


def _anomalies(shared: tuple[Condenser, Points, float], window: Window) -> tuple[FloatArray, FloatArray]:
    condenser, points, cmax = shared
    site = condenser.site
    points = points.take(site.within(window, points.x, points.y))
    points = points.take(~condenser.cleaned(points, condenser.strata.main)[1]) if points.size > _MIN_POINTS else points
    window = site.window_around(points.x, points.y)
    trend, old = bcf_trend(site, window, cmax), site.heights(window)
    under = site.sample(trend, window, points.x, points.y)
    table = np.stack([points.x, points.y, points.z - under, site.sample(old, window, points.x, points.y) - under])
    return table[:, np.isfinite(under)], old - trend
