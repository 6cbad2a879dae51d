"""The covariance that predicts best, found by the likelihood of held-out points."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.geostat.covariance import ISOTROPIC, Anisotropy, Covariance, Hirvonen
from demassim.geostat.kriging import Observations, Prediction, Targets, krige
from demassim.geostat.kriging_kernel import ROUGH_GAIN, ROUGH_SHORTENING
from demassim.geostat.simplex import minimise

MIN_NUGGET = 0.001**2  # m²: no survey is stored more finely
_LENGTH_RATIO = 6.0  # of the long term to the short one; freeing it gained nothing on real clouds
_TAIL_FREEDOM = 8.0  # of the Student-t that scores the errors, so that a cliff does not set the fit
_PRIOR_POINTS = 3.0  # the starting guess counts as much as this many points
_LEAST_TO_CALIBRATE = 20
_CLEARLY_BETTER = 0.9
_WORTH_A_SEARCH = 0.01  # log likelihood for each point
_LEAST_HIDDEN = 0.5  # less is within what the fit can tell
_ANISOTROPY_EVIDENCE = 6.0  # log likelihood that two more parameters must gain


@dataclass(frozen=True)
class HeldOut:
    """Points kept out of the observations, with their neighbourhoods among the rest.

    `observations.noise` and `noise` are the stated variances. A nugget adds to each held-out point's, and
    `share` of it to each observation's, since those are means of several points.
    """

    observations: Observations
    share: FloatArray
    targets: Targets
    height: FloatArray
    noise: FloatArray

    def without_trend(self) -> "HeldOut":
        observations = self.observations._replace(trend=np.full(self.share.size, np.nan))
        return replace(self, observations=observations)

    def predict(self, model: "Predictor") -> Prediction:
        return model.predict(self.observations, self.share, self.targets)

    def error_variance(self, model: "Predictor", prediction: Prediction) -> FloatArray:
        return prediction.variance + prediction.misfit * model.scatter(self.noise)


@dataclass(frozen=True)
class Predictor:
    """All that kriging needs besides the data.

    `nugget` is the variance of a point beyond its stated noise. `hidden` is the share of the stated variance
    that does not show as scatter: neighbours must have it in common, so averaging cannot lessen it.
    `inflation` widens the variance for errors whose tails are heavier than the model's.
    """

    covariance: Covariance
    nugget: float
    edge_length: float | None
    ordinary: bool = True
    hidden: float = 0.0
    inflation: float = 1.0

    def predict(self, observations: Observations, share: FloatArray, targets: Targets) -> Prediction:
        """The prediction, whose variance leaves out the hidden noise."""
        noisy = observations._replace(noise=self.scatter(observations.noise, share))
        plain = krige(noisy, targets, self.covariance, ordinary=self.ordinary, edge_length=self.edge_length)
        return Prediction(plain.height, plain.variance * self.inflation, plain.misfit * self.inflation)

    def scatter(self, stated: FloatArray, share: FloatArray | float = 1.0) -> FloatArray:
        return (1 - self.hidden) * stated + self.nugget * share

    def hidden_variance(self, observations: Observations, share: FloatArray, targets: Targets) -> FloatArray:
        if self.hidden == 0:
            return np.zeros(targets.x.size)
        source = targets.neighbours[:, 0]
        return self.hidden * observations.noise[source] / share[source]


def fit_predictor(
    held_out: HeldOut,
    spacing: float,
    *,
    ordinary: bool = True,
    fixed: Hirvonen | None = None,
    anisotropy: Anisotropy | Literal["auto"] = ISOTROPIC,
) -> Predictor:
    """Fit two nested Hirvonen terms and a nugget; with a `fixed` covariance, only the nugget."""
    stated = float(held_out.noise.mean()) if held_out.noise.size else 0.0
    given_axes = ISOTROPIC if anisotropy == "auto" else anisotropy

    size = 1 if fixed is not None else 4

    def predictor(unknowns: FloatArray) -> Predictor:
        """From the logs of a point's scatter, C0 and Ld of the short term and C0 of the long; then the grain."""
        scatter = math.exp(unknowns[0])
        nugget, hidden = MIN_NUGGET + max(scatter - stated, 0.0), 1 - scatter / max(stated, scatter)
        axes = _grain(*unknowns[size:]) if unknowns.size > size else given_axes
        if fixed is not None:
            return Predictor(Covariance(fixed, anisotropy=axes), nugget, None, ordinary)
        short, length, long = np.exp(unknowns[1:4])
        terms = Hirvonen(short, length), Hirvonen(long, _LENGTH_RATIO * length)
        tilt = short / length**2 if ordinary else 0.0
        return Predictor(Covariance(*terms, tilt, axes), nugget, 1.5 * spacing, ordinary, hidden)

    length = 2 * spacing
    error = _typical_square_error(held_out, predictor(np.log([0.002, 0.01, length, 0.1])[:size]))
    start = np.log([error / 2, error / 2, length, 5 * error])[:size]
    spread, steps = np.array([[3.0, 3.0, 0.7, 3.0], [-1.0, -1.0, 0.5, 1.0]])[:, :size]

    def cost(unknowns: FloatArray) -> float:
        departure = np.mean(((unknowns[:size] - start) / spread) ** 2)
        return _surprise(held_out, predictor(unknowns)) + _PRIOR_POINTS * departure

    found = _minimise(cost, start, steps)
    if fixed is None:
        # There is often a second optimum, in which the rough covariance is the one that fits most ground.
        swapped = found - np.log([1, ROUGH_GAIN, ROUGH_SHORTENING, ROUGH_GAIN])
        if cost(swapped) < cost(found) + _WORTH_A_SEARCH * held_out.height.size:
            found = min(found, _minimise(cost, swapped, steps / 2), key=cost)
    if anisotropy == "auto":
        grained = np.r_[found, _minimise(lambda grain: cost(np.r_[found, grain]), np.zeros(2), np.full(2, 0.7))]
        grained = _minimise(cost, grained, np.r_[steps, 0.3, 0.3])
        found = grained if cost(found) - cost(grained) > _ANISOTROPY_EVIDENCE else found
    best = predictor(found)
    if best.hidden < _LEAST_HIDDEN:
        best = replace(best, hidden=0.0)
    return best if fixed is not None else _calibrated(held_out, best)


def trend_misleads(held_out: HeldOut, model: Predictor) -> bool:
    """Whether the heights are predicted clearly better as they are, as on a plane, which BCF bends near edges."""
    with_trend, without = (
        np.square(points.predict(model).height - points.height).sum() for points in (held_out, held_out.without_trend())
    )
    return bool(without < _CLEARLY_BETTER**2 * with_trend)


def _grain(cosine: float, sine: float) -> Anisotropy:
    """From a vector at twice the angle, as long as the log of the ratio: smooth through isotropy."""
    return Anisotropy(math.atan2(sine, cosine) / 2, math.exp(min(math.hypot(cosine, sine), 3.0)))


def _calibrated(held_out: HeldOut, model: Predictor) -> Predictor:
    """Widen sigma until 95% of the errors lie within 1.96 of it. The odd points are left to check that."""
    prediction = held_out.predict(model)
    squares = (np.square(held_out.height - prediction.height) / held_out.error_variance(model, prediction))[::2]
    if squares.size < _LEAST_TO_CALIBRATE:
        return model
    return replace(model, inflation=max(float(np.quantile(squares, 0.95)) / 1.96**2, 1.0))


def _minimise(cost: Callable[[FloatArray], float], start: FloatArray, steps: FloatArray) -> FloatArray:
    return minimise(cost, start, steps, rounds=18 * start.size, tolerance=0.3)


def _surprise(held_out: HeldOut, model: Predictor) -> float:
    """Minus the log likelihood of the held-out heights."""
    prediction = held_out.predict(model)
    scale = held_out.error_variance(model, prediction) * (_TAIL_FREEDOM - 1)
    squared = np.square(held_out.height - prediction.height)
    total = np.sum(0.5 * np.log(scale) + (_TAIL_FREEDOM + 1) / 2 * np.log1p(squared / scale))
    return float(total) if np.isfinite(total) else math.inf


def _typical_square_error(held_out: HeldOut, model: Predictor) -> float:
    errors = held_out.height - held_out.predict(model).height
    return max(2.2 * float(np.median(np.square(errors))), MIN_NUGGET) if errors.size else 0.1**2
