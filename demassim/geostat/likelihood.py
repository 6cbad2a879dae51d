"""The covariance that predicts best, found by the likelihood of held-out points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.geostat.covariance import ISOTROPIC, Anisotropy, Covariance, Hirvonen
from demassim.geostat.kriging import Observations, Prediction, Targets, only_used
from demassim.geostat.kriging_kernel import ROUGH_GAIN
from demassim.geostat.predictor import MIN_NUGGET, Predictor

_LENGTH_RATIO = 6.0  # of the long term to the short one; freeing it gained nothing on real clouds
_TAIL_FREEDOM = 8.0  # of the Student-t that scores the errors, so that a cliff does not set the fit
_DETAIL_SWAY = 0.25  # where the model's detail is real, this much of it may be gone in any one neighbourhood
_ANISOTROPY_EVIDENCE = 6.0  # log likelihood that two more parameters must gain
_SETTLED, _MOST_STEPS, _NUDGE = 0.003, 30, 1e-4  # the log likelihood left to gain; and the step of a derivative
_STATED_SHARES = (1.0, 0.2)
# The prior sigmas of the unknowns: the logs of the nugget, the short variance and length and the long variance; β.
_PRIOR_SIGMAS = np.array([2.5, 2.5, 0.6, 2.5, 1.0])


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

    def thinned(self, count: int) -> "HeldOut":
        kept = np.linspace(0, self.height.size - 1, min(count, self.height.size)).astype(np.intp)
        return joined(
            [replace(self, targets=self.targets.take(kept), height=self.height[kept], noise=self.noise[kept])]
        )

    def predict(self, model: Predictor) -> Prediction:
        return model.predict(
            self.observations._replace(noise=model.scatter(self.observations.noise, self.share)), self.targets
        )

    def error_variance(self, model: Predictor, prediction: Prediction) -> FloatArray:
        return prediction.variance + prediction.misfit * model.scatter(self.noise)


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
            return Predictor(
                Covariance(fixed, anisotropy=axes), nugget, 0, spacing, stated_share, ordinary, adapts=False
            )
        (short, length, long), share = np.exp(unknowns[1:4]), float(unknowns[4])
        terms = Hirvonen(short, length), Hirvonen(long, _LENGTH_RATIO * length)
        covariance = Covariance(
            *terms, short / length**2 if ordinary else 0.0, axes, _DETAIL_SWAY**2 * share / ROUGH_GAIN
        )
        return Predictor(covariance, nugget, share, spacing, stated_share, ordinary)

    def guess(share: float) -> FloatArray:
        errors = (
            held_out.height
            - held_out.predict(predictor(np.r_[np.log([0.002, 0.01, 2 * spacing, 0.1]), share][:size])).height
        )
        square = max(2.2 * float(np.median(np.square(errors))), MIN_NUGGET) if errors.size else 0.1**2
        return np.r_[np.log([square / 2, square / 2, 2 * spacing, 5 * square]), share][:size]

    # With no points to say otherwise, the model's detail is kept.
    start = min(map(guess, (1.0, 0.5, 0.0)), key=lambda unknowns: unknowns[0])

    def fitted(first: FloatArray, stated_share: float = 0.0) -> tuple[FloatArray, float]:
        def surprises(unknowns: FloatArray) -> FloatArray:
            return _surprises(held_out, predictor(unknowns, stated_share))

        return _minimise(
            surprises,
            first,
            np.r_[start, 0, 0][: first.size],
            np.r_[_PRIOR_SIGMAS[:size], 2, 2][: first.size],
            size > 1,
        )

    (found, cost), stated_share = fitted(start), 0.0
    if held_out.noise.size and np.ptp(held_out.noise) > 0:
        # Points that state their own noise may or may not scatter by it.
        for share in _STATED_SHARES:
            if (other := fitted(found - 2 * np.eye(size)[0], share))[1] < cost:
                (found, cost), stated_share = other, share
    if anisotropy == "auto":
        grained, lower = fitted(np.r_[found, 0.01, 0.01], stated_share)
        found = grained if cost - lower > _ANISOTROPY_EVIDENCE else found
    return predictor(found, stated_share)


def _grain(cosine: float, sine: float) -> Anisotropy:
    """From a vector at twice the angle, as long as the log of the ratio: smooth through isotropy."""
    return Anisotropy(math.atan2(sine, cosine) / 2, math.exp(min(math.hypot(cosine, sine), 3.0)))


def _minimise(
    surprises: Callable[[FloatArray], FloatArray],
    first: FloatArray,
    usual: FloatArray,
    sigmas: FloatArray,
    has_share: bool,
) -> tuple[FloatArray, float]:
    """The unknowns that make the points' surprises least, under a normal prior; and that least sum.

    Fisher scoring runs until it has settled, so a tiny change in the data cannot send the fit elsewhere.
    """
    low, high = usual - 5 * sigmas, usual + 5 * sigmas
    low[4 : 4 + has_share], high[4 : 4 + has_share] = 0, 1

    def cost(unknowns: FloatArray, each: FloatArray) -> float:
        return float(each.sum() + np.square((unknowns - usual) / sigmas).sum() / 2)

    unknowns, own = first, surprises(first)
    for _ in range(_MOST_STEPS):
        slopes = np.array([(surprises(unknowns + _NUDGE * axis) - own) / _NUDGE for axis in np.eye(first.size)])
        gradient = slopes.sum(axis=1) + (unknowns - usual) / sigmas**2
        free = np.flatnonzero(~((unknowns <= low) & (gradient > 0) | (unknowns >= high) & (gradient < 0)))
        step = np.zeros(first.size)
        step[free] = -np.linalg.solve((slopes @ slopes.T + np.diag(sigmas**-2))[np.ix_(free, free)], gradient[free])
        if -step @ gradient < _SETTLED:
            break
        for length in 0.4 ** np.arange(5) / max(np.abs(step).max() / 1.5, 1):
            trial = np.clip(unknowns + length * step, low, high)
            if cost(trial, other := surprises(trial)) < cost(unknowns, own):
                unknowns, own = trial, other
                break
        else:
            break
    return unknowns, cost(unknowns, own)


def _surprises(held_out: HeldOut, model: Predictor) -> FloatArray:
    """Minus the log likelihood of each held-out height."""
    prediction = held_out.predict(model)
    scale = held_out.error_variance(model, prediction) * (_TAIL_FREEDOM - 1)
    squared = np.square(held_out.height - prediction.height)
    return np.nan_to_num((_TAIL_FREEDOM + 1) / 2 * np.log(scale + squared) - _TAIL_FREEDOM / 2 * np.log(scale), nan=1e6)
