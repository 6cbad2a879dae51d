"""Empirical covariances of anomalies, by Knudsen's two estimators, and the Hirvonen model read off them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray, owners, runs_of
from demassim.geostat.covariance import Hirvonen

_PAIRS = 120_000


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
            pairs += np.interp(lags, own_lags, _lagged_counts(valid, axis), right=0)
    seen = pairs > 0.5
    return EmpiricalCovariance(lags[seen], products[seen] / pairs[seen])


def pair_covariance(
    x: FloatArray,
    y: FloatArray,
    anomalies: FloatArray,
    bin_width: float,
    max_lag: float,
    pairs: int = _PAIRS,
) -> EmpiricalCovariance:
    """Covariance of scattered anomalies from seeded random pairs, in bins centred on multiples of the width."""
    return pair_covariances(x, y, [anomalies], bin_width, max_lag, pairs)[0]


def pair_covariances(
    x: FloatArray, y: FloatArray, fields: Sequence[FloatArray], bin_width: float, max_lag: float, pairs: int = _PAIRS
) -> list[EmpiricalCovariance]:
    """That of each of several fields of anomalies, from the same pairs.

    Partners are drawn from the same square at several scales, or short lags would hardly ever be drawn.
    """
    random = np.random.default_rng(0)
    bins = max(int(max_lag / bin_width), 1) + 1
    drawn, (products, squares) = np.zeros(bins), np.zeros((2, len(fields), bins))
    sides, east, north = np.geomspace(4 * bin_width, max(2 * max_lag, 4 * bin_width), 4), x - x.min(), y - y.min()
    for side in sides:
        row, column = (north / side).astype(np.int64), (east / side).astype(np.int64)
        first, second = _pairs_within(row * (column.max() + 1) + column, pairs // sides.size, random)
        lag = np.rint(np.sqrt(np.square(x[first] - x[second]) + np.square(y[first] - y[second])) / bin_width)
        use = np.flatnonzero((lag > 0) & (lag < bins))
        first, second, lag = first[use], second[use], lag[use].astype(np.int64)
        drawn += np.bincount(lag, minlength=bins)
        for number, anomalies in enumerate(fields):
            a, b = anomalies[first], anomalies[second]
            products[number] += np.bincount(lag, a * b, bins)
            squares[number] += np.bincount(lag, (a * a + b * b) / 2, bins)
    found = []
    for anomalies, product, square in zip(fields, products, squares, strict=True):
        seen, variance = (drawn >= 10) & (square > 0), np.mean(np.square(anomalies))
        # Each bin's own mean square divides out the luck of which points were drawn.
        values = variance * product[seen] / square[seen]
        found.append(EmpiricalCovariance(np.r_[0, bin_width * np.flatnonzero(seen)], np.r_[variance, values]))
    return found


def _pairs_within(group: IntArray, count: int, random: np.random.Generator) -> tuple[IntArray, IntArray]:
    """Random points, and for each a random one of its group."""
    order = np.argsort(group, kind="stable")
    starts, sizes = runs_of(group[order])
    place = random.integers(group.size, size=count)
    own = owners(sizes)[place]
    return order[place], order[starts[own] + random.integers(sizes[own])]


def _lagged_counts(valid: BoolArray, axis: int) -> FloatArray:
    if valid.all():
        return np.arange(valid.shape[axis], 0.0, -1) * valid.shape[1 - axis]
    return _lagged_sums(valid.astype(float), axis)


def _lagged_sums(values: FloatArray, axis: int) -> FloatArray:
    """Sums of values[i] * values[i + k] along an axis, for every k."""
    length = values.shape[axis]
    spectra = np.fft.rfft(values, 2 * length, axis=axis)
    power = (np.square(spectra.real) + np.square(spectra.imag)).sum(axis=1 - axis)
    return np.fft.irfft(power, 2 * length)[:length]
