"""What shows a survey's warps without the old model: ties between its overlapping parts, and control points."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from demassim.assimilate.overlaps import Overlaps
from demassim.assimilate.warps import Shapes
from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.robust import biweight, main_population, robust_rms
from demassim.points.store import Points

OUTLIER_SIGMAS = 4.685  # Tukey's, at which normal errors lose only 5% of their weight


class Checked(NamedTuple):
    """The survey at control points, once for each part there. A point's z is the survey minus the control point."""

    points: Points
    variance: FloatArray


class Narrowed(NamedTuple):
    """The terms' distribution under one flaw, given the direct rows. `times` multiplies by its covariance."""

    mean: FloatArray
    times: Callable[[FloatArray], FloatArray]
    log_evidence: float


class DirectRows:
    """Ties between overlapping parts, and control points: `mixing` takes the warps at `places` to their `values`."""

    def __init__(
        self, places: sparse.csr_array, mixing: sparse.csr_array, values: FloatArray, variance: FloatArray, ties: int
    ) -> None:
        self.places, self.mixing, self.values, self.variance, self.ties = places, mixing, values, variance, ties
        self.weigh(1 / variance)

    @classmethod
    def of(
        cls,
        shapes: Shapes,
        design: Callable[[Points], sparse.csr_array],
        is_own: Callable[[Points], BoolArray],
        overlaps: Overlaps | None,
        control: Checked | None,
    ) -> "DirectRows":
        rows: list[tuple[sparse.csr_array, sparse.csr_array, FloatArray, FloatArray]]
        rows = [(sparse.csr_array((0, shapes.first[-1])), sparse.csr_array((0, 0)), np.empty(0), np.empty(0))]
        if overlaps:
            ties = overlaps.among(is_own(overlaps.places))
            rows.append((design(ties.places), ties.contrasts, ties.values, ties.variance))
        count = rows[-1][2].size
        if control:
            points = control.points.take(own := is_own(control.points))
            rows.append((design(points), sparse.eye_array(points.size), points.z, control.variance[own]))
        places, mixing, values, variance = zip(*rows, strict=True)
        stacked = sparse.vstack(places, "csr"), sparse.csr_array(sparse.block_diag(mixing))
        return cls(*stacked, np.concatenate(values), np.concatenate(variance), count)

    @property
    def has_control(self) -> bool:
        return self.values.size > self.ties

    def residuals(self, terms: FloatArray) -> FloatArray:
        return self.values - self.mixing @ (self.places @ terms)

    def weigh(self, weights: FloatArray) -> None:
        weighted = self.mixing.T @ sparse.diags_array(weights)
        self._normal = sparse.csc_array(self.places.T @ (weighted @ self.mixing) @ self.places)
        self._right = self.places.T @ (weighted @ self.values)

    def without_outliers(self, sigmas: FloatArray) -> FloatArray:
        """Reweigh the rows, under a prior that lets the terms take all that they can. Gives those terms."""
        for _ in range(2 * bool(self.values.size)):
            scaled = self.residuals(self.narrowed(sigmas).mean) / np.sqrt(self.variance)
            scale = np.concatenate(
                [np.full(each.size, max(robust_rms(each), 1)) for each in np.split(scaled, [self.ties]) if each.size]
            )
            self.weigh(biweight(scaled / (OUTLIER_SIGMAS * scale)) / (self.variance * scale**2))
        return self.narrowed(sigmas).mean

    def narrowed(self, sigmas: FloatArray) -> Narrowed:
        used = np.flatnonzero(sigmas)
        scale = sparse.diags_array(sigmas[used])
        matrix = sparse.csc_array(scale @ self._normal[:, used][used] @ scale + sparse.eye_array(used.size))
        solve, log_determinant = _factorised(matrix)

        def times(columns: FloatArray) -> FloatArray:
            product = np.zeros(columns.shape)
            product[used] = scale @ solve(scale @ columns[used])
            return product

        mean = times(self._right)
        return Narrowed(mean, times, float(mean @ self._right - log_determinant) / 2)

    def mismatch(self, terms: FloatArray) -> tuple[float, float] | None:
        """The root mean square height between overlapping parts, before and after, without outliers and noise."""
        if self.ties < 20:
            return None
        noise = float(np.median(self.variance[: self.ties])) / 2

        def between(apart: FloatArray) -> float:
            return max(main_population(np.r_[apart, -apart], share=0.8)[1] ** 2 - noise, 0) ** 0.5

        return between(self.values[: self.ties]), between(self.residuals(terms)[: self.ties])


def _factorised(matrix: sparse.csc_array) -> tuple[Callable[[FloatArray], FloatArray], float]:
    """A solver and the log determinant. Lines side by side make a sparse matrix; passes over one site fill it."""
    if matrix.nnz >= matrix.shape[0] ** 2 / 10:
        lower = linalg.cho_factor(matrix.toarray(), lower=True, check_finite=False)
        return partial(linalg.cho_solve, lower, check_finite=False), 2 * float(np.log(lower[0].diagonal()).sum())
    factor = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    return factor.solve, float(np.log(np.abs(factor.U.diagonal())).sum())
