"""Covariance fitting and kriging for people who bring their own arrays. Lengths are metres."""

import numpy as np
from numpy.typing import ArrayLike

from demassim.core.arrays import FloatArray, finite_columns
from demassim.core.errors import InputError
from demassim.geostat.covariance import Covariance, Hirvonen
from demassim.geostat.empirical import grid_covariance, pair_covariance
from demassim.geostat.kriging import Observations, Targets, krige
from demassim.geostat.mesh import locate, triangulate
from demassim.geostat.neighbourhoods import find_neighbours


def fit_hirvonen(x: ArrayLike, y: ArrayLike, anomalies: ArrayLike, *, bin_width: float = 1.0) -> Hirvonen:
    """The Hirvonen model of scattered anomalies, from random pairs. The mean is not removed."""
    east, north, values = finite_columns(x=x, y=y, anomalies=anomalies)
    extent = float(np.hypot(np.ptp(east), np.ptp(north)))
    return pair_covariance(east, north, values, bin_width, extent / 2, pairs=2_000_000).hirvonen()


def fit_hirvonen_to_grid(anomalies: ArrayLike, cell_size: float = 1.0) -> Hirvonen:
    """The Hirvonen model of a grid of anomalies, along its rows and columns. NaN marks voids."""
    grid = np.asarray(anomalies, dtype=np.float64)
    if grid.ndim != 2 or not np.isfinite(grid).any():
        raise InputError("anomalies must be a two-dimensional array with at least one number in it.")
    return grid_covariance([grid], (cell_size, cell_size), cell_size * max(grid.shape) / 2).hirvonen()


def krige_points(
    x: ArrayLike,
    y: ArrayLike,
    values: ArrayLike,
    target_x: ArrayLike,
    target_y: ArrayLike,
    model: Hirvonen,
    *,
    noise: ArrayLike = 0.0,
    ordinary: bool = True,
    neighbours: int = 12,
    max_gap: float = 30.0,
) -> tuple[FloatArray, FloatArray]:
    """Predictions and their sigmas, in the targets' shape, by kriging on Delaunay neighbourhoods.

    `noise` is the variance of each value, or of all. Targets beyond the points, or in a gap wider than
    `max_gap`, get NaN.
    """
    east, north, heights, variances = finite_columns(x=x, y=y, values=values, noise=noise)
    shape = np.broadcast_shapes(np.shape(target_x), np.shape(target_y))
    wanted_x, wanted_y = finite_columns(target_x=target_x, target_y=target_y)
    wanted_x, wanted_y = wanted_x - east[0], wanted_y - north[0]
    # The nudge parts repeated positions, and breaks the ties of a lattice.
    nudge = 1e-9 * max_gap * np.random.default_rng(0).uniform(-1, 1, (2, east.size))
    east, north = east - east[0] + nudge[0], north - north[0] + nudge[1]
    mesh = triangulate(east, north, max_gap)
    no_anchors = np.full(wanted_x.size, -1, np.int32)
    triangles = locate(mesh, wanted_x, wanted_y)
    rows = find_neighbours(mesh, wanted_x, wanted_y, triangles, no_anchors, max(neighbours, 3), float(max_gap))
    observations = Observations(east, north, heights, np.zeros(east.size), variances)
    targets = Targets(wanted_x, wanted_y, np.zeros(wanted_x.size), rows)
    prediction = krige(observations, targets, Covariance(model), ordinary=ordinary)
    return prediction.height.reshape(shape), np.sqrt(prediction.variance).reshape(shape)
