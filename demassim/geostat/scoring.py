"""The unknowns that make some errors most likely under Student's t, by Fisher's scoring.

Each trial is a kriging of all the points. A search that sees every point's error and variance, and not just the sum
of their surprises, knows the curvature after one trial for each unknown.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.minima import bounded_least_squares, simplex_minimum

_FREEDOM = 8.0  # so that a cliff does not set the fit
_SETTLED = 0.2  # log likelihood: a search ends when it can gain no more than this
_ROUGHLY_SETTLED = 0.5
_NUDGE = 1e-3  # of an unknown's stride, for its slopes
_MOST_ROUNDS, _MOST_TRIES = 20, 6

Misses = Callable[[FloatArray], tuple[FloatArray, FloatArray]]
"""From the unknowns to the points' errors, and the variances that were foretold for them."""


class Unknown(NamedTuple):
    """`stride` is the most that one step may change it. Its prior has a `centre` and a `sigma`."""

    stride: float
    centre: float = 0.0
    sigma: float = math.inf
    least: float = -math.inf
    most: float = math.inf


class Trial(NamedTuple):
    """`cost` is minus the log of the posterior. `spreads` are the squared scales of t, times its degrees of freedom."""

    values: FloatArray
    cost: float
    errors: FloatArray
    spreads: FloatArray


class Search:
    """With `heavy_tails` the priors are Student's t with three degrees of freedom, and otherwise normal."""

    def __init__(self, misses: Misses, unknowns: list[Unknown], heavy_tails: bool = False) -> None:
        self._misses, self._heavy_tails = misses, heavy_tails
        self._strides, self._centres, self._sigmas, self._least, self._most = np.array(unknowns, float).T

    def at(self, values: FloatArray) -> Trial:
        values = np.clip(values, self._least, self._most)
        errors, spreads = self._spread(values)
        surprise = (_FREEDOM + 1) / 2 * np.log(spreads + errors * errors).sum() - _FREEDOM / 2 * np.log(spreads).sum()
        squares = np.square((values - self._centres) / self._sigmas)
        cost = float(surprise + np.sum(2 * np.log1p(squares / 3) if self._heavy_tails else squares / 2))
        return Trial(values, cost if math.isfinite(cost) else math.inf, errors, spreads)

    def explore(self, start: FloatArray, steps: FloatArray) -> FloatArray:
        """A slower search, which feels its way past the nearest optimum."""
        return simplex_minimum(self._cost_anywhere, start, steps, _ROUGHLY_SETTLED)

    def best_around(self, trial: Trial, steps: FloatArray) -> Trial:
        """The nearest optimum, or a better one some `steps` away. Each point at a cliff makes a ridge between two."""
        nearest = self.best_from(trial)
        beyond = min((self.at(nearest.values + step) for step in (*np.diag(steps), *np.diag(-steps))), key=cost_of)
        return self.best_from(beyond) if beyond.cost < nearest.cost else nearest

    def best_from(self, trial: Trial) -> Trial:
        """The nearest optimum. Steps that gain much less than they promise are damped, as by Levenberg's method."""
        damping = 0.0
        for _ in range(_MOST_ROUNDS if math.isfinite(trial.cost) else 0):
            gradient, curvature = self._quadratic_at(trial)
            room = [np.clip((end - trial.values) / self._strides, -1, 1) for end in (self._least, self._most)]
            for _ in range(_MOST_TRIES):
                step = _lowest(gradient, curvature + damping * np.eye(gradient.size), *room)
                promise = -float(step @ (gradient + curvature @ step / 2))
                tried = self.at(trial.values + step * self._strides)
                gain = trial.cost - tried.cost
                if gain > promise / 2:
                    damping /= 3
                else:
                    # What was missing from the curvature along this step.
                    damping = max(2 * damping, 2 * min(promise - gain, 4 * promise) / float(step @ step + 1e-12))
                if gain > 0 or promise < _SETTLED:
                    break
            if gain > max(1.5 * promise, _SETTLED):
                tried = min(tried, self.at(trial.values + 2 * step * self._strides), key=cost_of)
            trial = min(trial, tried, key=cost_of)
            if gain < 0 or max(gain, promise) < _SETTLED:
                break
        return trial

    def _cost_anywhere(self, values: FloatArray) -> float:
        trial = self.at(values)
        return trial.cost + float(np.square((values - trial.values) / self._sigmas).sum()) / 2

    def _spread(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        errors, variances = self._misses(values)
        return errors, variances * (_FREEDOM - 1)

    def _slopes(self, trial: Trial) -> FloatArray:
        """Of the errors, and of the logs of the spreads: a row for each unknown, per stride."""
        nudges = np.where(trial.values + _NUDGE * self._strides > self._most, -_NUDGE, _NUDGE)
        errors, spreads = np.stack([self._spread(trial.values + row) for row in np.diag(nudges * self._strides)], 1)
        slopes = np.array([errors - trial.errors, np.log(spreads / trial.spreads)]) / nudges[:, None]
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def _quadratic_at(self, trial: Trial) -> tuple[FloatArray, FloatArray]:
        """The cost's gradient and its expected curvature, per stride."""
        (of_errors, of_spreads), (values, _, errors, spreads) = self._slopes(trial), trial
        pull, away = (_FREEDOM + 1) * errors / (spreads + errors * errors), (values - self._centres) / self._strides
        firmness = np.square(self._strides / self._sigmas)
        if self._heavy_tails:
            firmness *= 4 / (3 + firmness * away * away)
        gradient = of_errors @ pull + of_spreads @ (1 - pull * errors) / 2 + firmness * away
        information = (_FREEDOM + 1) * (of_errors / spreads) @ of_errors.T + of_spreads @ of_spreads.T / 2
        return gradient, _FREEDOM / (_FREEDOM + 3) * information + np.diag(firmness)


def cost_of(trial: Trial) -> float:
    return trial.cost


def _lowest(gradient: FloatArray, curvature: FloatArray, least: FloatArray, most: FloatArray) -> FloatArray:
    """Where a quadratic is least within a box around zero."""
    lower = np.linalg.cholesky(curvature + 1e-9 * (1 + curvature.trace()) * np.eye(gradient.size))
    return bounded_least_squares(lower.T, -np.linalg.solve(lower, gradient), least, most)
