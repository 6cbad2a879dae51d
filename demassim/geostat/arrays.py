"""Covariance fitting and kriging for people who bring their own arrays. Lengths are metres."""

import numpy as np
from numpy.typing import ArrayLike

from demassim.core.arrays import FloatArray, finite_columns
from demassim.core.choices import check_positive
from demassim.core.errors import InputError
from demassim.geostat.covariance import Covariance, Hirvonen
from demassim.geostat.empirical import grid_covariance, pair_covariance
from demassim.geostat.kriging import Observations, Targets, check_variances, krige
from demassim.geostat.mesh import locate, triangulate
from demassim.geostat.neighbourhoods import find_neighbours


def fit_hirvonen(x: ArrayLike, y: ArrayLike, anomalies: ArrayLike, *, bin_width: float = 1.0) -> Hirvonen:
    """Fit a covariance model to scattered points, for use in kriging.

    The covariance is measured on random pairs of points, out to half the diagonal of their bounding box.

    Parameters
    ----------
    x, y : array_like
        The points' positions, in metres.
    anomalies : array_like
        Their heights minus a trend, in metres. The mean is not removed, so take it off first.
    bin_width : float, default 1.0
        Pairs are grouped by distance in steps of this many metres.

    Returns
    -------
    Hirvonen
        Its `variance` is the mean square of the anomalies. If the covariance never falls to a half of that,
        `half_length` is the longest distance measured, and so a lower bound.

    Raises
    ------
    InputError
        If the arrays are empty, differ in shape, or hold NaN or infinity.

    Examples
    --------
    >>> import demassim
    >>> import numpy as np
    >>> x, y = np.random.default_rng(0).uniform(0, 200, (2, 2000))
    >>> round(demassim.fit_hirvonen(x, y, np.sin(x / 10)).variance, 1)
    0.5
    """
    check_positive(bin_width=bin_width)
    east, north, values = finite_columns(x=x, y=y, anomalies=anomalies)
    extent = float(np.hypot(np.ptp(east), np.ptp(north)))
    return pair_covariance(east, north, values, bin_width, extent / 2, pairs=2_000_000).hirvonen()


def fit_hirvonen_to_grid(anomalies: ArrayLike, cell_size: float = 1.0) -> Hirvonen:
    """Fit a covariance model to a grid, along its rows and columns, for use in kriging.

    Parameters
    ----------
    anomalies : array_like
        A two-dimensional grid of heights minus a trend, in metres. NaN marks voids. The mean is not removed.
    cell_size : float, default 1.0
        The side of a cell, in metres.

    Returns
    -------
    Hirvonen
        Its `variance` is the mean square of the anomalies. If the covariance never falls to a half of that,
        `half_length` is the longest distance measured, and so a lower bound.

    Raises
    ------
    InputError
        If the array is not two-dimensional, or holds only voids.

    Examples
    --------
    >>> import demassim
    >>> import numpy as np
    >>> wave = np.sin(np.arange(200) / 5)
    >>> round(demassim.fit_hirvonen_to_grid(np.outer(wave, wave), cell_size=2).variance, 2)
    0.25
    """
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
    """Interpolate scattered points by kriging, and give the uncertainty of each result.

    Each target is predicted from the corners of the Delaunay triangle that it lies in, and the points nearest to it.

    Parameters
    ----------
    x, y : array_like
        The points' positions, in metres.
    values : array_like
        Their heights or anomalies, in metres.
    target_x, target_y : array_like
        The positions to predict at, in metres. They are broadcast against each other.
    model : Hirvonen
        The covariance of the values, such as `fit_hirvonen` gives.
    noise : float or array_like, default 0.0
        The variance of each value's error, or one for all, in m². This is a variance, whereas the `noise` of
        `update_model` and of a `Scenario` is a sigma: for a sigma of 0.1 m, pass 0.01 here.
    ordinary : bool, default True
        Estimate the mean near each target (ordinary kriging). False takes it to be zero (simple kriging).
    neighbours : int, default 12
        The most points to use for a target. Fewer than 3 counts as 3.
    max_gap : float, default 30.0
        The widest gap between points to interpolate across, in metres.

    Returns
    -------
    predictions : numpy.ndarray
        In metres, in the targets' shape. Targets beyond the points, or in a gap wider than `max_gap`, get NaN.
    sigmas : numpy.ndarray
        The standard deviation of each prediction, in metres.

    Raises
    ------
    InputError
        If the arrays are empty, differ in shape, or hold NaN or infinity.

    Examples
    --------
    >>> import demassim
    >>> x, y, z = [0, 10, 0, 10], [0, 0, 10, 10], [1, 2, 3, 4]
    >>> model = demassim.Hirvonen(variance=0.5, half_length=20)
    >>> heights, sigmas = demassim.krige_points(x, y, z, [5, 500], [5, 500], model, noise=0.1**2)
    >>> heights.round(2).tolist()
    [2.5, nan]
    """
    east, north, heights, variances = finite_columns(x=x, y=y, values=values, noise=noise)
    check_variances(variances)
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
