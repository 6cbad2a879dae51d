"""Errors of height as a mixture of errors that reach over different areas. Updates and volumes both use it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from demassim.core.arrays import FloatArray, IntArray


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
