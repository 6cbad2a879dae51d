"""Errors of height as a mixture of errors that reach over different areas. Updates and volumes both use it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import KDTree

from demassim.core.arrays import FloatArray, IntArray

_POINTS, _LEAST_PAIRS = 3000, 10
_WILD = 25.0  # times the median square: a step of over 3.4 sigmas counts as no more


class ErrorMixture(NamedTuple):
    """Each error has a variance in m², and is alike over an area: its correlation is exp(-π d² / area).

    One whose area is infinite is shared by all the ground.
    """

    variances: FloatArray
    areas: FloatArray

    @classmethod
    def fitted(cls, areas: FloatArray, terms: FloatArray, seen: FloatArray, weights: FloatArray) -> "ErrorMixture":
        """From some variances that were `seen`. For each, `terms` has the share of every error that it shows."""
        return cls(nnls(terms * weights[:, None], seen * weights, maxiter=1000)[0], areas)

    @classmethod
    def of_points(cls, places: FloatArray, values: FloatArray, least: float) -> "ErrorMixture":
        """From the variogram of some values. What reaches less far than `least` metres is the first error."""
        step = len(places) // _POINTS + 1
        ranks = np.unique(np.geomspace(2, max(min(len(places), 512), 2), 24).astype(int))
        near = KDTree(places).query(places[::step], ranks.tolist())[1].clip(max=len(places) - 1)
        near = np.c_[near, np.random.default_rng(0).integers(len(places), size=near.shape)]
        apart = np.linalg.norm(places[near] - places[::step, None], axis=2).ravel()
        squares = np.square(values[near] - values[::step, None]).ravel() / 2
        # Over half of the span, the pairs are few and all alike.
        reach = max(float(np.ptp(places, axis=0).max()) / 2, 2 * least)
        lag = np.where((apart > 0) & (apart < reach), np.rint(2 * np.log2(np.maximum(2 * apart / least, 1))), -1)
        lags = [own for k in range(int(lag.max()) + 1) if (own := np.flatnonzero(lag == k)).size >= _LEAST_PAIRS]
        areas = np.r_[1e-6, least**2 * 4.0 ** np.arange(1, math.log2(reach / least) + 1)]
        if not lags:
            return cls(np.r_[np.var(values) + 1e-8, 0 * areas[1:]], areas)
        seen = np.array([np.minimum(squares[own], _WILD * np.median(squares[own])).mean() for own in lags]) + 1e-8
        terms = np.array([1 - np.exp(-np.pi * np.square(apart[own, None]) / areas).mean(axis=0) for own in lags])
        return cls.fitted(areas, terms, seen, 1 / seen)

    def covariance(self, distance: FloatArray) -> FloatArray:
        total = np.zeros(distance.shape)
        for variance, area in zip(self.variances, self.areas, strict=True):
            if variance > 0:
                total += variance * np.exp(-np.minimum(np.pi / area * np.square(distance), 50))
        return total

    @property
    def variance(self) -> float:
        return float(self.variances.sum())

    def at_most(self, variance: float) -> "ErrorMixture":
        return self._replace(variances=self.variances * min(variance / max(self.variance, 1e-30), 1))

    def correlation(self, distance: FloatArray) -> FloatArray:
        return np.exp(-np.pi * np.square(distance)[..., None] / self.areas) @ self.variances / self.variance

    def of_mean(self, area: float) -> float:
        """The variance of the mean over a compact area. No error may be shared."""
        return float(self.variances @ surviving(self.areas, area))

    def of_sum(self, weights: FloatArray) -> tuple[float, float]:
        """The variance of a weighted sum of pixels of unit area: the part that is its own, and the shared part."""
        rows, columns = (np.flatnonzero(weights.any(axis=axis)) for axis in (1, 0))
        weights, parts = weights[np.ix_(rows, columns)], np.zeros(2)
        for variance, area in zip(self.variances, self.areas, strict=True):
            if variance > 0:
                spread = correlations(rows, area) @ weights @ correlations(columns, area)
                parts[int(area == math.inf)] += variance * max(float((weights * spread).sum()), 0)
        return float(parts[0]), float(parts[1])


def surviving(reach: FloatArray, area: float) -> FloatArray:
    """The share of its variance that an error keeps in a mean over an area, if it is alike over the area `reach`."""
    return reach / (reach + area)


def correlations(places: IntArray, area: float) -> FloatArray:
    """Between each two places along a line."""
    return np.exp(-np.minimum(np.pi * np.square(places[:, None] - places) / area, 400))
