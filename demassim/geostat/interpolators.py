"""The plain interpolators: the TIN, and Knudsen's weighted means of anomalies."""

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.geostat.kriging import Observations, Targets
from demassim.geostat.tin import corner_weights


def tin(observations: Observations, targets: Targets) -> FloatArray:
    """Linear heights in each target's triangle; the nearest height where it has no whole triangle."""
    corners = targets.neighbours[:, :3]
    east, north = observations.x[corners] - targets.x[:, None], observations.y[corners] - targets.y[:, None]
    weights = corner_weights(east, north)
    with np.errstate(invalid="ignore"):
        linear = (weights * observations.height[corners]).sum(axis=1)
    inside = (corners >= 0).all(axis=1) & (weights > -1e-6).all(axis=1)
    closest = targets.neighbours[np.arange(len(corners)), _squared_distances(observations, targets).argmin(1)]
    return np.where(inside, linear, np.where(closest >= 0, observations.height[closest], np.nan))


def inverse_distance(observations: Observations, targets: Targets) -> FloatArray:
    """The mean anomaly weighted by 1 / distance², plus the trend."""
    return _weighted_mean(observations, targets, 1 / (_squared_distances(observations, targets) + 1e-18))


def nearest(observations: Observations, targets: Targets) -> FloatArray:
    """The nearest anomaly, plus the trend."""
    squared = _squared_distances(observations, targets)
    return _weighted_mean(observations, targets, squared == squared.min(axis=1, keepdims=True))


def local_mean(observations: Observations, targets: Targets) -> FloatArray:
    """The neighbourhood's mean anomaly, plus the trend."""
    return _weighted_mean(observations, targets, np.ones(targets.neighbours.shape))


def _squared_distances(observations: Observations, targets: Targets) -> FloatArray:
    rows = targets.neighbours
    squared = (observations.x[rows] - targets.x[:, None]) ** 2 + (observations.y[rows] - targets.y[:, None]) ** 2
    return np.where(rows >= 0, squared, np.inf)


def _weighted_mean(observations: Observations, targets: Targets, weights: FloatArray) -> FloatArray:
    rows = targets.neighbours
    weights = np.where(rows >= 0, weights, 0.0)
    with np.errstate(invalid="ignore"):
        weights /= weights.sum(axis=1, keepdims=True)
    height = (weights * observations.height[rows]).sum(axis=1)
    restored = targets.trend - (weights * np.where(weights > 0, observations.trend[rows], 0)).sum(axis=1)
    return height + np.nan_to_num(restored)
