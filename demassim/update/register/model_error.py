"""How the old model's error is correlated, measured across the track, where drift cannot pass for it."""

from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.robust import main_peak, main_population
from demassim.update.register.patches import Patches

_LONGEST_LAG = 400.0
_MIN_PAIRS = 20
_CAUTION = 40.0  # independent areas at which the variance is doubled
# Each falls to a half at a distance of one.
_SHAPES = {
    "gaussian": lambda distance: 0.5 ** np.square(distance),
    "cauchy": lambda distance: (1 + 0.5874 * np.square(distance)) ** -1.5,
    "exponential": lambda distance: 0.5**distance,
}


@dataclass(frozen=True)
class ModelError:
    """The variances of a patch's `independent` and `correlated` error, in m²."""

    independent: float
    correlated: float = 0.0
    half_length: float = 1.0
    shape: str = "gaussian"

    def correlation(self, distance: FloatArray) -> FloatArray:
        return _SHAPES[self.shape](distance / self.half_length)

    @property
    def correlation_area(self) -> float:
        """The integral of the correlated part's correlation over the plane, in m²."""
        distance = self.half_length * (np.arange(400) + 0.5) / 20
        return float(np.sum(2 * np.pi * distance * self.correlation(distance)) * self.half_length / 20)

    def effective_variance(self, x: FloatArray, y: FloatArray) -> float:
        """The variance of independent patches that would say as much about a mean as these do."""
        probes = slice(None, None, max(x.size // 32, 1))
        distances = np.hypot(x[probes, None] - x, y[probes, None] - y)
        alike = float(self.correlation(distances).sum(axis=1).mean())
        # Ground that spans few correlation lengths shows only a part of the error's variance and reach.
        return self.independent + self.correlated * alike * (1 + _CAUTION * alike / x.size)


def cross_track_pairs(patches: Patches) -> list[tuple[IntArray, IntArray]]:
    """Entries that lie abreast on one line, in groups of rising separation.

    A line that is one patch wide has none, and gets successive entries instead.
    """
    station = np.floor(patches.along * patches.length[patches.line] / patches.side)
    order = np.lexsort((patches.across, station, patches.line))
    groups = []
    for step in np.unique(np.geomspace(1, max(_LONGEST_LAG / patches.side, 1), 14).astype(int)):
        first, second = order[:-step], order[step:]
        abreast = (station[first] == station[second]) & (patches.line[first] == patches.line[second])
        if abreast.sum() >= max(_MIN_PAIRS, order.size / 4):
            groups.append((first[abreast], second[abreast]))
    order = np.lexsort((patches.along, patches.line))
    return groups or [(order[:-1], order[1:])]


def scatter_across_track(values: FloatArray, pairs: list[tuple[IntArray, IntArray]], allowed: BoolArray) -> float:
    """The standard deviation of a patch, with neither drift nor real change in it."""
    steps = [(values[first] - values[second])[allowed[first] & allowed[second]] for first, second in pairs]
    spreads = [_spread(np.r_[step, -step]) for step in steps if step.size]
    return float(np.median(spreads[len(spreads) // 2 :]) / np.sqrt(2)) if spreads else 0.1


def _spread(values: FloatArray) -> float:
    """The whole population's, unless that has taken in a second cluster: the steps onto changed ground."""
    whole = main_population(values)[1]
    return min(whole, max(1.3 * main_peak(values)[1], whole / 4)) if values.size > 500 else whole


def fit_model_error(
    patches: Patches, residuals: FloatArray, stable: BoolArray, pairs: list[tuple[IntArray, IntArray]]
) -> ModelError:
    lags, semivariances = [], []
    for first, second in pairs:
        both = stable[first] & stable[second]
        a, b = first[both], second[both]
        if a.size >= _MIN_PAIRS:
            lags.append(np.median(np.hypot(patches.x[a] - patches.x[b], patches.y[a] - patches.y[b])))
            semivariances.append(np.mean(np.square(residuals[a] - residuals[b])) / 2)
    least = float(np.min(patches.variance))
    if len(lags) < 3:
        return ModelError(max(float(np.mean(np.square(residuals[stable]))) if stable.any() else 0, least))
    lag, observed = np.array(lags), np.maximum(semivariances, least)

    def fitted(shape: str, half_length: float) -> tuple[float, ModelError]:
        terms = np.column_stack([np.ones(lag.size), 1 - _SHAPES[shape](lag / half_length)]) / observed[:, None]
        weights = np.linalg.lstsq(terms, np.ones(lag.size))[0]
        if weights.min() < 0:
            only = terms[:, weights.argmax()]
            weights = np.eye(2)[weights.argmax()] * only.sum() / (only @ only)
        misfit = float(np.square(terms @ weights - 1).sum())
        return misfit, ModelError(max(weights[0], least), weights[1], half_length, shape)

    lengths = np.geomspace(lag[0], max(lag[-1], lag[0]), 16)
    return min((fitted(shape, length) for shape in _SHAPES for length in lengths), key=lambda fit: fit[0])[1]
