"""The account of the differences: how much of survey minus model is the model's own error, and how it is correlated.

The error is measured by second differences over short distances. Tilts and drift cancel in those, and real change
spoils only the ones that cross its edges, so neither is taken for error.
"""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.robust import MAD_TO_SIGMA
from demassim.geostat.regions import Regional

LEAST_SIGMA = 0.001  # m
SHORT_DISTANCE = 20.0  # m: errors that reach further than this, or than four cells, are broad
BROAD_LENGTH = 4.0  # of the longest short distance
WIDEST_SPREAD = 2.0  # broad error seldom widens the differences to more than this many times the fine error
_CHANGE_SIGMAS = 5.0  # the scale of the Cauchy distribution that stands for change of any size
_LEAST_TRIPLES = 12
_ROOM = 0.5  # a distance is short only if this share of the survey is wide enough to measure it
_REGIONAL_CHANCE = 0.5  # by this much, the log of a region's variance differs from the whole's by chance
_SAMPLED = 3000  # second differences for each region and distance
_SETTLED = 1e-12  # a smaller step of a spread and a share is rounding
_NORMAL_QUANTILES = np.array([NormalDist().inv_cdf(share) for share in np.linspace(0.01, 0.99, 50)])
_DIRECTIONS = 4  # of those: along, down, and both diagonals


@dataclass(frozen=True)
class ModelError:
    """The variance in m² of each region, as its logarithm, and the `shares` of it that reach each of `lengths`.

    A part's correlation at distance d is exp(-(d / length)²).
    """

    log_variance: Regional
    lengths: FloatArray
    shares: FloatArray

    @property
    def typical_variance(self) -> float:
        return math.exp(self.log_variance.typical[0])

    def variance_at(self, x: FloatArray, y: FloatArray) -> FloatArray:
        return self.log_variance.at(x, y)[0]

    def correlation(self, distance: FloatArray) -> FloatArray:
        return np.exp(-np.square(distance[..., None] / self.lengths)) @ self.shares

    def surviving(self, area: float) -> float:
        """The share of the variance that is left in a mean over `area` m²."""
        return float(self.shares @ surviving(np.pi * self.lengths**2, area))

    def scaled(self, gain: float, evenness: float) -> "ModelError":
        """With `gain` times the variance, and the regions drawn towards the whole by an `evenness` from 0 to 1."""
        field = self.log_variance
        typical = field.typical + math.log(gain)
        values = {key: typical + (1 - evenness) * (own - field.typical) for key, own in field.values.items()}
        return replace(self, log_variance=Regional(field.size, values, typical))

    def widened(self, spread: float) -> "ModelError":
        """With a broad part that makes the whole `spread` times as wide."""
        lengths, shares = np.r_[self.lengths, BROAD_LENGTH * self.lengths[-1]], np.r_[self.shares, spread**2 - 1]
        return ModelError(self.scaled(spread**2, 0).log_variance, lengths, shares / spread**2)


def surviving(correlation_area: FloatArray, area: float) -> FloatArray:
    """Errors add in full over ground smaller than their correlation area, and in quadrature beyond it."""
    return correlation_area / (correlation_area + area)


class Scatter(NamedTuple):
    """One region's variance of second differences at each lag, how many there were, and the survey's part of it."""

    variances: FloatArray
    counts: FloatArray
    known: FloatArray


def short_lags(step: float, spacing: float) -> list[int]:
    """Lags of 1, 2, 4 ... steps of a lattice, up to the short distance for points `spacing` apart."""
    longest = max(SHORT_DISTANCE / step, 2 * spacing / step, 2)
    return [2**power for power in range(round(math.log2(longest)) + 1)]


def measure_scatter(differences: FloatArray, noise: FloatArray, grain: float, lags: list[int]) -> Scatter:
    """From a region with a margin of the longest lag. `noise` has a correlation area of `grain` steps squared."""
    margin, (height, width) = lags[-1], differences.shape
    core = differences[margin : height - margin, margin : width - margin]
    places = np.flatnonzero(np.isfinite(core))
    stride = max(places.size * _DIRECTIONS // _SAMPLED, 1) | 1  # odd, so as not to fall into step with the rows
    found = np.zeros((3, len(lags)))
    if places.size == 0:
        return Scatter(*found)
    rows, columns = np.add(np.divmod(places[::stride], core.shape[1]), margin)
    values, places = differences.ravel(), rows * width + columns
    slanted = [round(lag / math.sqrt(2)) for lag in lags]
    steps = np.outer(lags, [1, width, 0, 0]) + np.outer(slanted, [0, 0, width + 1, width - 1])
    seconds = values.take(places - steps[..., None]) + values.take(places + steps[..., None]) - 2 * values[places]
    # Voids are sorted to the end.
    sizes = np.sort(np.abs(seconds).reshape(len(lags), -1))
    own = float(np.median(noise[rows, columns])) * _second_variance(np.array(lags), np.sqrt(grain / np.pi))
    for number, ordered in enumerate(sizes):
        if count := int(ordered.searchsorted(np.inf)):
            found[:, number] = _narrow_sigma(ordered[:count]) ** 2 / 6, count * stride, own[number]
    return Scatter(*found)


def fit_fine_error(
    scatters: dict[tuple[int, int], Scatter], lags: FloatArray, size: tuple[float, float]
) -> ModelError | None:
    """From regions `size` metres wide and high, with `lags` in metres. None if they hold too little."""
    variances, counts, known = np.moveaxis(np.array([*scatters.values()]).reshape(-1, 3, lags.size), 1, 0)
    totals = counts.sum(axis=0)
    usable = np.flatnonzero(totals >= max(_ROOM * totals.max(initial=0), _LEAST_TRIPLES))
    if usable.size == 0:
        return None
    # The survey's own part is only an estimate, so a little of the scatter is always left to the model.
    own = np.log(np.maximum(variances - known, 0.05 * known + LEAST_SIGMA**2))
    typical = np.exp([_weighted_median(own[:, lag], counts[:, lag]) for lag in usable])
    lengths = np.geomspace(lags[0] / 2, lags[usable[-1]], 2 * usable[-1] + 3)
    scale = typical + 0.1 * typical.max()
    # Of the mixtures that fit, the last row picks the one with the least variance.
    terms = np.vstack(
        [_second_variance(lags[usable, None], lengths) / scale[:, None], np.full(lengths.size, 0.05 / scale.max())]
    )
    parts = nnls(terms, np.r_[typical / scale, 0])[0]

    last = usable[-1]
    departures = own[:, last] - math.log(typical[-1])
    chance = _REGIONAL_CHANCE * np.sqrt(counts[:, last].max() / np.maximum(counts[:, last], 1e-9))
    # Small departures are put down to chance, and large ones are believed in full.
    believed = departures * np.maximum(1 - np.square(chance / (np.abs(departures) + 1e-9)), 0)
    whole = np.log([parts.sum()])
    values = {key: whole + departure for key, departure in zip(scatters, believed, strict=True)}
    return ModelError(Regional(size, values, whole), lengths, parts / parts.sum())


def uniform_error(variance: float, length: float) -> ModelError:
    return ModelError(Regional((1.0, 1.0), {}, np.log([variance])), np.array([length]), np.ones(1))


class Stability(NamedTuple):
    """The `probability` that each place is unchanged; the `spread` of those that are, in sigmas; and their `share`."""

    probability: FloatArray
    spread: float
    share: float


def weigh_stability(
    scaled: FloatArray, allowed: BoolArray | None = None, spreads: tuple[float, float] = (1, WIDEST_SPREAD)
) -> Stability:
    """From differences in units of their fine error, as a mixture of errors about zero and change of any size.

    Errors lie evenly on both sides of zero and change seldom does, so the emptier side sets spread and share.
    """
    values = scaled if allowed is None else scaled[allowed]
    values = values[:: max(values.size // 20_000, 1)]
    if values.size == 0:
        return Stability(np.zeros(scaled.size), 1.0, 0.0)
    spread, share, squares = 1.0, 0.5, np.square(values)
    moments = _side_moments(values)
    for _ in range(20):
        probability = _probability(squares, spread, share)
        earlier = spread, share
        spread = min(max(math.sqrt(_lesser_square(moments, probability)), spreads[0]), spreads[1])
        share = min(max(float(probability.mean()), 0.5), 0.98)
        if abs(spread - earlier[0]) + abs(share - earlier[1]) < _SETTLED:
            break
    # Even true errors are given some chance of being change, and the share must make up for that.
    counted = _probability(np.square(spread * _NORMAL_QUANTILES), spread, share).mean()
    even = min(2 * min(probability @ side for side in (values >= 0, values <= 0)) / values.size / counted, 1)
    probability = _probability(np.square(scaled), spread, share)
    return Stability(probability if allowed is None else probability * allowed, float(spread), float(even))


def one_sided_square(values: FloatArray, weights: FloatArray) -> float:
    """The weighted mean square on that side of zero where it is less, and where change has added less to it."""
    return _lesser_square(_side_moments(values), weights)


def _side_moments(values: FloatArray) -> FloatArray:
    """Four rows: each value's part in the upper and in the lower side, and those parts of its square."""
    # A few values on one side say little, so each side has some of the other's.
    sides = 0.05 + np.array([values >= 0, values <= 0])
    return np.concatenate([sides, sides * np.square(values)])


def _lesser_square(moments: FloatArray, weights: FloatArray) -> float:
    upper, lower, upper_square, lower_square = (moments @ weights).tolist()
    return float(min(upper_square / (upper + 1e-300), lower_square / (lower + 1e-300)))


def ramp(value: float, low: float, high: float) -> float:
    """A weight that rises smoothly from 0 at `low` to 1 at `high`, where a threshold would flip."""
    part = min(max((value - low) / (high - low), 0.0), 1.0)
    return part * part * (3 - 2 * part)


def _narrow_sigma(ordered: FloatArray) -> float:
    """The sigma of the narrowest population among some sorted absolute values, which need not hold half of them."""
    kept = ordered.size // 2 + 1
    for _ in range(8):
        sigma = MAD_TO_SIGMA * float(ordered[kept // 2])
        kept = max(int(ordered.searchsorted(3.5 * sigma + LEAST_SIGMA)), 1)
    return sigma


def _probability(squares: FloatArray, spread: float, share: float) -> FloatArray:
    """That a place is stable, from the square of its scaled difference."""
    odds = np.exp(squares * (-0.5 / spread**2))
    odds *= squares + _CHANGE_SIGMAS**2
    odds *= share / (1 - share) * math.sqrt(math.pi / 2) / (spread * _CHANGE_SIGMAS)
    return odds / (odds + 1)


def _second_variance(lag: FloatArray | float, length: FloatArray | float) -> FloatArray:
    """The share of an error's variance that second differences at `lag` show."""
    correlation = np.exp(-np.square(lag / length))
    return 1 - 4 / 3 * correlation + correlation**4 / 3


def _weighted_median(values: FloatArray, weights: FloatArray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
