"""The covariance that predicts best, found by the likelihood of held-out points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np
from scipy.optimize import minimize

from demassim.core.arrays import FloatArray
from demassim.geostat.covariance import ISOTROPIC, Anisotropy, Covariance, Hirvonen
from demassim.geostat.kriging import Observations, Prediction, Targets, only_used
from demassim.geostat.kriging_kernel import ROUGH_GAIN, ROUGH_SHORTENING
from demassim.geostat.predictor import MIN_NUGGET, Ground, Predictor

_LENGTH_RATIO = 6.0  # of the long term to the short one; freeing it gained nothing on real clouds
_TAIL_FREEDOM = 8.0  # of the Student-t that scores the errors, so that a cliff does not set the fit
_DETAIL_SWAY = 0.25  # where the model's detail is real, this much of it may be gone in any one neighbourhood
_WORTH_A_SEARCH = 0.01  # log likelihood for each point
_ANISOTROPY_EVIDENCE = 6.0  # log likelihood that two more parameters must gain
_SETTLED = 0.3  # log likelihood: a search ends when it can gain no more than this
# The prior sigmas of the unknowns: the logs of the nugget, the short variance and length and the long variance; β.
_PRIOR_SIGMAS = np.array([2.5, 2.5, 0.6, 2.5, 1.0])
# The same for a region about the whole survey, without the long variance. Their tails are heavy.
_REGIONAL_SIGMAS = np.array([0.15, 0.3, 0.15, 0.1])


@dataclass(frozen=True)
class HeldOut:
    """Points kept out of the observations, with their neighbourhoods among the rest.

    `observations.noise` and `noise` are the stated variances. Each observation is a mean of several points, and
    holds `share` of one point's noise.
    """

    observations: Observations
    share: FloatArray
    targets: Targets
    height: FloatArray
    noise: FloatArray

    def without_trend(self) -> "HeldOut":
        return replace(self, observations=self.observations._replace(trend=np.full(self.share.size, np.nan)))

    def thinned(self, count: int) -> "HeldOut":
        kept = np.linspace(0, self.height.size - 1, min(count, self.height.size)).astype(np.intp)
        return joined(
            [replace(self, targets=self.targets.take(kept), height=self.height[kept], noise=self.noise[kept])]
        )

    def predict(self, model: Predictor, ground: Ground) -> Prediction:
        noise = model.scatter(self.observations.noise, ground.nugget * self.share)
        return model.predict(self.observations._replace(noise=noise), self.targets, ground)

    def error_variance(self, model: Predictor, ground: Ground, prediction: Prediction) -> FloatArray:
        return prediction.variance + prediction.misfit * model.scatter(self.noise, ground.nugget)


def joined(parts: Sequence[HeldOut]) -> HeldOut:
    """One set of all, with only the observations that some target uses."""
    offsets = np.cumsum([0, *(part.share.size for part in parts)])
    rows = np.concatenate(
        [np.where(p.targets.neighbours < 0, -1, p.targets.neighbours + n) for p, n in zip(parts, offsets, strict=False)]
    )
    observations = Observations._make(map(np.concatenate, zip(*(part.observations for part in parts), strict=True)))
    targets = Targets._make(map(np.concatenate, zip(*(part.targets for part in parts), strict=True)))
    observations, targets, used = only_used(observations, targets._replace(neighbours=rows))
    return HeldOut(
        observations,
        np.concatenate([part.share for part in parts])[used],
        targets,
        np.concatenate([part.height for part in parts]),
        np.concatenate([part.noise for part in parts]),
    )


def fit_predictor(
    held_out: HeldOut,
    spacing: float,
    *,
    ordinary: bool = True,
    fixed: Hirvonen | None = None,
    anisotropy: Anisotropy | Literal["auto"] = ISOTROPIC,
) -> Predictor:
    """Fit two nested Hirvonen terms, a nugget and β; with a `fixed` covariance, only the nugget."""
    given_axes = ISOTROPIC if anisotropy == "auto" else anisotropy
    size = 1 if fixed is not None else _PRIOR_SIGMAS.size

    def predictor(unknowns: FloatArray, stated_share: float = 0.0) -> Predictor:
        """Any unknowns beyond the usual ones are the grain."""
        nugget = MIN_NUGGET + math.exp(unknowns[0])
        axes = _grain(*unknowns[size:]) if unknowns.size > size else given_axes
        if fixed is not None:
            typical = Ground.of(nugget, 1, 1, 0, spacing)
            return Predictor(Covariance(fixed, anisotropy=axes), typical, stated_share, ordinary, adapts=False)
        (short, length, long), share = np.exp(unknowns[1:4]), min(max(float(unknowns[4]), 0.0), 1.0)
        terms = Hirvonen(short, length), Hirvonen(long, _LENGTH_RATIO * length)
        covariance = Covariance(
            *terms, short / length**2 if ordinary else 0.0, axes, _DETAIL_SWAY**2 * share / ROUGH_GAIN
        )
        return Predictor(covariance, Ground.of(nugget, 1, 1, share, spacing), stated_share, ordinary)

    def guess(share: float) -> FloatArray:
        model = predictor(np.r_[np.log([0.002, 0.01, 2 * spacing, 0.1]), share][:size])
        errors = held_out.height - held_out.predict(model, model.typical).height
        square = max(2.2 * float(np.median(np.square(errors))), MIN_NUGGET) if errors.size else 0.1**2
        return np.r_[np.log([square / 2, square / 2, 2 * spacing, 5 * square]), share][:size]

    # With no points to say otherwise, the model's detail is kept.
    start = min(map(guess, (1.0, 0.5, 0.0)), key=lambda unknowns: unknowns[0])
    steps = np.array([-1.0, -1.0, 0.5, 1.0, 0.25 if start[-1] < 0.75 else -0.25])[:size]

    @_remembered
    def cost(unknowns: FloatArray, stated_share: float = 0.0) -> float:
        model = predictor(unknowns, stated_share)
        return (
            _surprise(held_out, model, model.typical)
            + np.sum(((unknowns[:size] - start) / _PRIOR_SIGMAS[:size]) ** 2) / 2
        )

    found = _minimise(cost, start, steps)
    if fixed is None:
        # There is often a second optimum, in which the rough covariance is the one that fits most ground.
        swapped = found - np.log([1, ROUGH_GAIN, ROUGH_SHORTENING, ROUGH_GAIN, 1])
        if cost(swapped) < cost(found) + _WORTH_A_SEARCH * held_out.height.size:
            found = min(found, _minimise(cost, swapped, steps / 2), key=cost)
    stated_share = 0.0
    if held_out.noise.size and np.ptp(held_out.noise) > 0:
        # Points that state their own noise may or may not scatter by it.
        lowered = np.r_[0.0, found[0] - 2, found[1:]]
        both = _minimise(lambda each: cost(each[1:], math.exp(each[0])), lowered, np.r_[-1, steps])
        if cost(both[1:], math.exp(both[0])) < cost(found):
            found, stated_share = both[1:], math.exp(both[0])
    if anisotropy == "auto":
        grain = _minimise(lambda grain: cost(np.r_[found, grain], stated_share), np.zeros(2), np.full(2, 0.7))
        grained = _minimise(lambda each: cost(each, stated_share), np.r_[found, grain], np.r_[steps, 0.3, 0.3])
        found = grained if cost(found, stated_share) - cost(grained, stated_share) > _ANISOTROPY_EVIDENCE else found
    return predictor(found, stated_share)


def fit_ground(held_out: HeldOut, model: Predictor, spacing: float) -> Ground:
    """One region's ground, drawn towards the typical one as far as its points leave room."""
    nugget, _, _, share, usual_spacing = (float(each[0]) for each in model.typical)

    def ground(unknowns: FloatArray) -> Ground:
        gain, scale, stretch = np.exp(unknowns[:3])
        return Ground.of(MIN_NUGGET + gain * nugget, scale, stretch, min(max(share + unknowns[3], 0), 1), spacing)

    @_remembered
    def cost(unknowns: FloatArray) -> float:
        return _surprise(held_out, model, ground(unknowns)) + 2 * np.log1p((unknowns / _REGIONAL_SIGMAS) ** 2 / 3).sum()

    # Sparser points see longer and larger bumps.
    sparser = math.log(spacing / usual_spacing)
    start = min(np.zeros(4), np.array([0, 2 * sparser, sparser, 0]), key=cost)
    return ground(_minimise(cost, start, np.array([0.5, 0.7, 0.3, 0.3 if share < 0.5 else -0.3])))


def _grain(cosine: float, sine: float) -> Anisotropy:
    """From a vector at twice the angle, as long as the log of the ratio: smooth through isotropy."""
    return Anisotropy(math.atan2(sine, cosine) / 2, math.exp(min(math.hypot(cosine, sine), 3.0)))


def _remembered(cost: Callable[..., float]) -> Callable[..., float]:
    """A search's start and end are asked for again, and each answer takes a kriging of all the points."""
    recalled = cache(lambda unknowns, *others: cost(np.array(unknowns), *others))
    return lambda unknowns, *others: recalled(tuple(unknowns.tolist()), *others)


def _minimise(cost: Callable[[FloatArray], float], start: FloatArray, steps: FloatArray) -> FloatArray:
    """By a simplex: the likelihood has ridges wherever a point lies at a cliff, where a search by gradients stops."""
    simplex = np.vstack([start, start + np.diag(steps)])
    options = {"initial_simplex": simplex, "fatol": _SETTLED, "xatol": np.inf, "maxiter": 20 * start.size}
    return minimize(cost, start, method="Nelder-Mead", options=options).x


def _surprise(held_out: HeldOut, model: Predictor, ground: Ground) -> float:
    """Minus the log likelihood of the held-out heights."""
    prediction = held_out.predict(model, ground)
    scale = held_out.error_variance(model, ground, prediction) * (_TAIL_FREEDOM - 1)
    squared = np.square(held_out.height - prediction.height)
    total = float((_TAIL_FREEDOM + 1) / 2 * np.log(scale + squared).sum() - _TAIL_FREEDOM / 2 * np.log(scale).sum())
    return total if math.isfinite(total) else 1e30
