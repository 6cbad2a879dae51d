"""Simple and ordinary kriging on small neighbourhoods, with a noise of its own for each observation."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.errors import InputError
from demassim.geostat.covariance import Covariance, Hirvonen
from demassim.geostat.kriging_kernel import Terms, solve_neighbourhoods

NONE = np.empty(0)


class Observations(NamedTuple):
    """Heights at positions, in metres. `trend` is NaN where there is none; `noise` is a variance in m².

    `detail` is what an older model has beyond the trend. `hidden` is the sigma of an error that neighbours share.
    """

    x: FloatArray
    y: FloatArray
    height: FloatArray
    trend: FloatArray
    noise: FloatArray
    detail: FloatArray = NONE
    hidden: FloatArray = NONE


class Targets(NamedTuple):
    """Positions to predict, each with its row of observation numbers, padded with -1."""

    x: FloatArray
    y: FloatArray
    trend: FloatArray
    neighbours: IntArray
    detail: FloatArray = NONE

    def take(self, which: BoolArray | IntArray) -> "Targets":
        return Targets._make(column[which] if column.size else column for column in self)


def only_used(observations: Observations, targets: Targets) -> tuple[Observations, Targets, IntArray]:
    """Without the observations that no target uses; and the old numbers of those that are kept."""
    rows, numbers = targets.neighbours.astype(np.intp), np.empty(observations.x.size + 1, np.int32)
    is_used = np.zeros(numbers.size, bool)
    is_used[rows] = True
    used = np.flatnonzero(is_used[:-1])
    numbers[used], numbers[-1] = np.arange(used.size), -1
    kept = Observations._make(column[used] if column.size else column for column in observations)
    return kept, targets._replace(neighbours=numbers[rows]), used


class Local(NamedTuple):
    """`detail_share` (β) of the detail joins the trend. No feature under `edge_length` metres wide shows."""

    detail_share: float
    edge_length: float


class Prediction(NamedTuple):
    """Heights and their variances; NaN without neighbours.

    `noise` is the part of `variance` that the observations' noise causes; the `hidden` variance comes on top.
    `misfit` is how much more variable the neighbourhood is than the covariance says. The variance includes it.
    """

    height: FloatArray
    variance: FloatArray
    noise: FloatArray
    hidden: FloatArray
    misfit: FloatArray


def krige(
    observations: Observations,
    targets: Targets,
    covariance: Covariance,
    *,
    ordinary: bool = True,
    local: Local | None = None,
) -> Prediction:
    """Remove the trend, krige the anomalies, and restore the trend.

    A neighbourhood that lacks a trend anywhere is kriged as it is, with a free mean and tilt. Given `local`, the
    prediction adapts to the ground: it is a mean over `covariance` and a rougher one, weighted by how well each
    explains the neighbourhood, and the variance is scaled by the misfit. Without it, this is textbook kriging.
    """
    terms = Terms(
        float(covariance.short.variance),
        1.0 / covariance.short.half_length**2,
        float(covariance.long.variance),
        1.0 / covariance.long.half_length**2,
        float(covariance.slope_variance),
        float(covariance.detail_variance),
        covariance.anisotropy.axes,
        ordinary,
        local is not None,
        float(local.detail_share) if local else 0.0,
        1.0 / local.edge_length**2 if local else 1.0,
    )
    return Prediction(*solve_neighbourhoods(observations, targets, terms))


def check_variances(noise: FloatArray) -> None:
    if (noise < 0).any():
        raise InputError("noise is a variance in m², so it cannot be negative.")


def kriging_weights(
    points: ArrayLike, target: ArrayLike, model: Hirvonen, noise: ArrayLike = 0.0, *, ordinary: bool = False
) -> FloatArray:
    """Give the weight that kriging puts on each of a few points, to predict at one target.

    Parameters
    ----------
    points : array_like
        The points' x and y in metres, of shape (N, 2).
    target : array_like
        The x and y to predict at, in metres.
    model : Hirvonen
        The covariance of the heights.
    noise : float or array_like, default 0.0
        The variance of each point's error, or one for all, in m². This is a variance, whereas the `noise` of
        `update_model` and of a `Scenario` is a sigma: for a sigma of 0.1 m, pass 0.01 here.
    ordinary : bool, default False
        Make the weights sum to one (ordinary kriging). False takes the mean to be zero (simple kriging).

    Returns
    -------
    numpy.ndarray
        A weight for each point. The prediction is the sum of the weights times the points' values.

    Raises
    ------
    ValueError
        If `points`, `target` or `noise` has the wrong shape.
    InputError
        If `noise` is negative.

    Examples
    --------
    >>> import demassim
    >>> model = demassim.Hirvonen(variance=0.5, half_length=5)
    >>> points, target = [(0, 0), (4, 3), (4, 0)], (8 / 3, 1)
    >>> demassim.kriging_weights(points, target, model, noise=[0.1, 0, 0]).round(3).tolist()
    [0.23, 0.302, 0.538]
    """
    x, y = np.asarray(points, dtype=np.float64).T
    target_x, target_y = np.asarray(target, dtype=np.float64)
    count = x.size
    # Kriging is linear, so each weight is the prediction from a height of one at its point alone.
    variances = np.tile(np.broadcast_to(np.asarray(noise, dtype=np.float64), count), count)
    check_variances(variances)
    observations = Observations(
        np.tile(x, count), np.tile(y, count), np.eye(count).ravel(), np.zeros(count**2), variances
    )
    rows = np.arange(count**2, dtype=np.int32).reshape(count, count)
    targets = Targets(np.full(count, target_x), np.full(count, target_y), np.zeros(count), rows)
    return krige(observations, targets, Covariance(model), ordinary=ordinary).height
