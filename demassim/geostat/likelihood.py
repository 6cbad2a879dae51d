"""The covariance that predicts best, found by the likelihood of held-out points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.geostat.covariance import ISOTROPIC, Anisotropy, Covariance, Hirvonen
from demassim.geostat.kriging import Observations, Prediction, Targets, only_used
from demassim.geostat.kriging_kernel import ROUGH_GAIN, ROUGH_SHORTENING
from demassim.geostat.predictor import MIN_NUGGET, Ground, Predictor
from demassim.geostat.scoring import Search, Trial, Unknown, cost_of

_LENGTH_RATIO = 6.0  # of the long term to the short one; freeing it gained nothing on real clouds
_DETAIL_SWAY = 0.25  # where the model's detail is real, this much of it may be gone in any one neighbourhood
_EXPLORED_POINTS = 640  # enough to tell one optimum from another
_WORTH_A_SEARCH = 0.01  # log likelihood for each point
_ANISOTROPY_EVIDENCE = 6.0  # log likelihood that two more parameters must gain
# The logs of the nugget, the short variance and length and the long variance; and β.
_UNKNOWNS = (
    Unknown(stride=1.5, sigma=2.5),
    Unknown(stride=1.5, sigma=2.5),
    Unknown(stride=0.5, sigma=0.6),
    Unknown(stride=2.0, sigma=2.5),
    Unknown(stride=0.5, sigma=1.0, least=0, most=1),
)
_STATED_SHARE, _GRAIN = Unknown(stride=1.5), Unknown(stride=0.7)
# The same for a region about the whole survey, without the long variance.
_REGIONAL = (
    Unknown(stride=1.0, sigma=0.15),
    Unknown(stride=1.5, sigma=0.3),
    Unknown(stride=0.5, sigma=0.15),
    Unknown(stride=0.5, sigma=0.1, least=0, most=1),
)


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

    def misses(self, model: Predictor, ground: Ground) -> tuple[FloatArray, FloatArray]:
        prediction = self.predict(model, ground)
        return prediction.height - self.height, self.error_variance(model, ground, prediction)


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
    size, few = 1 if fixed is not None else len(_UNKNOWNS), held_out.thinned(_EXPLORED_POINTS)

    def predictor(unknowns: FloatArray, stated_share: float = 0.0) -> Predictor:
        """Any unknowns beyond the usual ones are the grain."""
        nugget = MIN_NUGGET + math.exp(unknowns[0])
        axes = _grain(*unknowns[size:]) if unknowns.size > size else given_axes
        if fixed is not None:
            typical = Ground.of(nugget, 1, 1, 0, spacing)
            return Predictor(Covariance(fixed, anisotropy=axes), typical, stated_share, ordinary, adapts=False)
        (short, length, long), share = np.exp(unknowns[1:4]), float(unknowns[4])
        terms = Hirvonen(short, length), Hirvonen(long, _LENGTH_RATIO * length)
        covariance = Covariance(
            *terms, short / length**2 if ordinary else 0.0, axes, _DETAIL_SWAY**2 * share / ROUGH_GAIN
        )
        return Predictor(covariance, Ground.of(nugget, 1, 1, share, spacing), stated_share, ordinary)

    def misses(points: HeldOut, unknowns: FloatArray, stated_share: float = 0.0) -> tuple[FloatArray, FloatArray]:
        model = predictor(unknowns, stated_share)
        return points.misses(model, model.typical)

    def guess(share: float) -> FloatArray:
        errors = misses(held_out, np.r_[np.log([0.002, 0.01, 2 * spacing, 0.1]), share][:size])[0]
        square = max(2.2 * float(np.median(np.square(errors))), MIN_NUGGET) if errors.size else 0.1**2
        return np.r_[np.log([square / 2, square / 2, 2 * spacing, 5 * square]), share][:size]

    def best(
        of: Callable[..., tuple[FloatArray, FloatArray]], unknowns: list[Unknown], start: FloatArray, steps: FloatArray
    ) -> Trial:
        near, search = Search(partial(of, few), unknowns).explore(start, steps), Search(partial(of, held_out), unknowns)
        return search.best_from(search.at(near))

    # With no points to say otherwise, the model's detail is kept.
    start = min(map(guess, (1.0, 0.5, 0.0)), key=lambda unknowns: unknowns[0])
    steps = np.array([-1.0, -1.0, 0.5, 1.0, 0.25 if start[-1] < 0.75 else -0.25])[:size]
    unknowns = [each._replace(centre=centre) for each, centre in zip(_UNKNOWNS, start, strict=False)]
    found = best(misses, unknowns, start, steps)
    if fixed is None:
        # There is often a second optimum, in which the rough covariance is the one that fits most ground.
        search = Search(partial(misses, held_out), unknowns)
        swapped = search.at(found.values - np.log([1, ROUGH_GAIN, ROUGH_SHORTENING, ROUGH_GAIN, 1]))
        if swapped.cost < found.cost + _WORTH_A_SEARCH * held_out.height.size:
            found = min(found, search.best_from(swapped), key=cost_of)
    values, cost, stated_share = found.values, found.cost, 0.0
    if held_out.noise.size and np.ptp(held_out.noise) > 0:
        # Points that state their own noise may or may not scatter by it.
        both = best(
            lambda points, each: misses(points, each[1:], math.exp(each[0])),
            [_STATED_SHARE, *unknowns],
            np.r_[0.0, values[0] - 2, values[1:]],
            np.r_[-1, steps],
        )
        if both.cost < cost:
            values, cost, stated_share = both.values[1:], both.cost, math.exp(both.values[0])
    if anisotropy == "auto":
        grained = best(
            partial(misses, stated_share=stated_share),
            [*unknowns, _GRAIN, _GRAIN],
            np.r_[values, 0, 0],
            np.r_[steps / 2, 0.7, 0.7],
        )
        values = grained.values if cost - grained.cost > _ANISOTROPY_EVIDENCE else values
    return predictor(values, stated_share)


def fit_ground(held_out: HeldOut, model: Predictor, spacing: float) -> Ground:
    """One region's ground, drawn towards the typical one as far as its points leave room."""
    nugget, _, _, share, usual_spacing = (float(each[0]) for each in model.typical)

    def ground(unknowns: FloatArray) -> Ground:
        gain, scale, stretch = np.exp(unknowns[:3])
        return Ground.of(MIN_NUGGET + gain * nugget, scale, stretch, unknowns[3], spacing)

    unknowns = [*_REGIONAL[:3], _REGIONAL[3]._replace(centre=share)]
    search = Search(lambda each: held_out.misses(model, ground(each)), unknowns, heavy_tails=True)
    # Sparser points see longer and larger bumps.
    sparser = math.log(spacing / usual_spacing)
    starts = (search.at(np.array([0, 2 * stretch, stretch, share])) for stretch in (0, sparser))
    return ground(search.best_around(min(starts, key=cost_of), np.array([0.5, 0.7, 0.3, 0.3])).values)


def _grain(cosine: float, sine: float) -> Anisotropy:
    """From a vector at twice the angle, as long as the log of the ratio: smooth through isotropy."""
    return Anisotropy(math.atan2(sine, cosine) / 2, math.exp(min(math.hypot(cosine, sine), 3.0)))
