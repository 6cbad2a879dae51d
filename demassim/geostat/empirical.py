"""Empirical covariances of anomalies, by Knudsen's two estimators, and the Hirvonen model read off them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.geostat.covariance import Hirvonen


@dataclass(frozen=True)
class EmpiricalCovariance:
    """Mean products of anomalies (m²) at rising lags (m). The first lag is zero."""

    lags: FloatArray
    values: FloatArray

    def hirvonen(self) -> Hirvonen:
        """C0 is the mean square, and Ld the first lag at which the covariance falls below C0 / 2.

        If it never does, Ld is the longest lag: a lower bound.
        """
        variance = float(self.values[0])
        below = np.flatnonzero(self.values < variance / 2)
        if below.size == 0:
            return Hirvonen(variance, float(self.lags[-1]))
        pair = [below[0], below[0] - 1]
        return Hirvonen(variance, float(np.interp(variance / 2, self.values[pair], self.lags[pair])))


def grid_covariance(grids: Iterable[FloatArray], cell_size: tuple[float, float], max_lag: float) -> EmpiricalCovariance:
    """Covariance along the rows and columns of grids of anomalies, with cells of (width, height) metres."""
    step = max(cell_size)
    lags = step * np.arange(max(int(max_lag / step), 1) + 1)
    products, pairs = np.zeros(lags.size), np.zeros(lags.size)
    for anomalies in grids:
        valid = np.isfinite(anomalies)
        for axis, size in ((1, cell_size[0]), (0, cell_size[1])):
            own_lags = size * np.arange(anomalies.shape[axis])
            products += np.interp(lags, own_lags, _lagged_sums(np.where(valid, anomalies, 0), axis), right=0)
            pairs += np.interp(lags, own_lags, _lagged_sums(valid.astype(float), axis), right=0)
    seen = pairs > 0.5
    return EmpiricalCovariance(lags[seen], products[seen] / pairs[seen])


def pair_covariance(
    x: FloatArray,
    y: FloatArray,
    anomalies: FloatArray,
    bin_width: float,
    max_lag: float,
    pairs: int = 120_000,
) -> EmpiricalCovariance:
    """Covariance of scattered anomalies from seeded random pairs, in bins centred on multiples of the width.

    Partners are drawn from the same square at several scales, or short lags would hardly ever be drawn.
    """
    random = np.random.default_rng(0)
    bins = max(int(max_lag / bin_width), 1) + 1
    sums = np.zeros((3, bins))
    sides = np.geomspace(4 * bin_width, max(2 * max_lag, 4 * bin_width), 4)
    for side in sides:
        square = np.floor((y - y.min()) / side) * 2**26 + np.floor((x - x.min()) / side)
        order = np.argsort(square, kind="stable")
        _, starts, counts = np.unique(square[order], return_index=True, return_counts=True)
        place = random.integers(x.size, size=pairs // sides.size)
        group = np.searchsorted(starts, place, side="right") - 1
        first, second = order[place], order[starts[group] + random.integers(counts[group])]
        lag = np.rint(np.hypot(x[first] - x[second], y[first] - y[second]) / bin_width).astype(int)
        use = (lag > 0) & (lag < bins)
        a, b = anomalies[first[use]], anomalies[second[use]]
        for total, weights in zip(sums, (None, a * b, (a * a + b * b) / 2), strict=True):
            total += np.bincount(lag[use], weights, bins)
    seen = (sums[0] >= 10) & (sums[2] > 0)
    variance = np.mean(np.square(anomalies))
    # Each bin's own mean square divides out the luck of which points were drawn.
    values = variance * sums[1, seen] / sums[2, seen]
    return EmpiricalCovariance(np.r_[0, bin_width * np.flatnonzero(seen)], np.r_[variance, values])


def _lagged_sums(values: FloatArray, axis: int) -> FloatArray:
    """Sums of values[i] * values[i + k] along an axis, for every k."""
    length = values.shape[axis]
    power = np.square(np.abs(np.fft.rfft(values, 2 * length, axis=axis))).sum(axis=1 - axis)
    return np.fft.irfft(power, 2 * length)[:length]
