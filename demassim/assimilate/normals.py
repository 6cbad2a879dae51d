"""The normal equations of weighted rows, and their factors: dense for a small system, and sparse for a large one."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import splu

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel
from demassim.core.robust import biweight, robust_rms

OUTLIER_SIGMAS = 4.685  # Tukey's, at which normal errors lose only 5% of their weight
_MOST_DENSE = 1100  # unknowns: with more, the zeros of a dense matrix cost more than a sparse one's bookkeeping


class Rows(NamedTuple):
    """Those that are `sampled` are enough to size the terms."""

    design: sparse.csr_array
    values: FloatArray
    variance: FloatArray
    sampled: BoolArray | bool = True

    def residuals(self, unknowns: FloatArray) -> FloatArray:
        return self.values - self.design @ unknowns

    def robust_weights(self, unknowns: FloatArray) -> FloatArray:
        """The variances are scaled up if the residuals are larger, and outliers get no weight."""
        if self.values.size == 0:
            return np.empty(0)
        scaled = self.residuals(unknowns) / np.sqrt(self.variance)
        scale = max(robust_rms(scaled), 1.0)
        return biweight(scaled / (OUTLIER_SIGMAS * scale)) / (self.variance * scale**2)


class Entries(NamedTuple):
    """Of a sparse matrix. None occurs twice."""

    row: IntArray
    column: IntArray
    value: FloatArray


class Normals:
    """Of sets of rows, each with its weights. They are `sampled` if all of the rows are."""

    def __init__(self, parts: Sequence[tuple[Rows, FloatArray]]) -> None:
        self._parts, self._size = parts, parts[0][0].design.shape[1]
        self.sampled = all(np.all(rows.sampled) for rows, _ in parts)
        self.is_dense = self._size <= _MOST_DENSE
        self.vector: FloatArray = np.sum([(weights * rows.values) @ rows.design for rows, weights in parts], axis=0)

    def sample(self) -> "Normals":
        parts = []
        for rows, weights in self._parts:
            own = np.flatnonzero(np.broadcast_to(rows.sampled, weights.shape))
            parts.append((Rows(rows.design[own], rows.values[own], rows.variance[own]), weights[own]))
        return Normals(parts)

    def weighted(self) -> sparse.csr_array:
        """All rows, each times the root of its weight."""
        design = sparse.vstack([rows.design for rows, _ in self._parts], "csr")
        roots = np.sqrt(np.concatenate([weights for _, weights in self._parts]))
        layout = design.data * np.repeat(roots, np.diff(design.indptr)), design.indices, design.indptr
        return sparse.csr_array(layout, design.shape)

    def with_prior(self, columns: IntArray, prior: Entries) -> FloatArray | sparse.csc_array:
        """The matrix of some columns, plus their prior precision."""
        if self.is_dense:
            return _add(self._dense.take(columns, axis=0).take(columns, axis=1), prior)
        precision = sparse.csc_array((prior.value, (prior.row, prior.column)), (columns.size, columns.size))
        return self._sparse[:, columns][columns] + precision

    def reduced(self, kept: IntArray, columns: IntArray, prior: Entries) -> "Reduced | None":
        """The equations of the `kept` columns, once some others are solved for. None if these are not dense."""
        if not self.is_dense or not isinstance(factor := factorise(self.with_prior(columns, prior))[0], _Cholesky):
            return None
        links = np.column_stack([self._dense[columns][:, kept], self.vector[columns]])
        links = blas.dtrsm(1.0, factor.lower, links, lower=True)
        explained = links.T @ links
        matrix, vector = self._dense[kept][:, kept] - explained[:-1, :-1], np.zeros(self._size)
        vector[kept] = self.vector[kept] - explained[-1, :-1]
        return Reduced(kept, np.ascontiguousarray(matrix), vector)

    @cached_property
    def _sparse(self) -> sparse.csc_array:
        weighted = self.weighted()
        return sparse.csc_array(weighted.T @ weighted)

    @cached_property
    def _dense(self) -> FloatArray:
        half = np.zeros((self._size, self._size))
        for (design, *_), weights in self._parts:
            starts, columns = (each.astype(np.int64, copy=False) for each in (design.indptr, design.indices))
            _add_half_products(starts, columns, design.data, np.ascontiguousarray(weights, np.float64), half)
        return half + half.T


class Reduced(NamedTuple):
    """A Schur complement. `matrix` has only the `kept` columns, which rise, and `vector` has all."""

    kept: IntArray
    matrix: FloatArray
    vector: FloatArray

    def with_prior(self, columns: IntArray, prior: Entries) -> FloatArray:
        own = np.searchsorted(self.kept, columns)
        return _add(self.matrix.take(own, axis=0).take(own, axis=1), prior)


def _add(matrix: FloatArray, entries: Entries) -> FloatArray:
    matrix.flat[entries.row * len(matrix) + entries.column] += entries.value
    return matrix


@bare_kernel
def _add_half_products(
    starts: IntArray, columns: IntArray, values: FloatArray, weights: FloatArray, half: FloatArray
) -> None:
    """Each pair of a row's entries counts once, so the normal matrix is `half` plus its transpose."""
    for row in range(weights.size):
        for first in range(starts[row], starts[row + 1]):
            column, weighted = np.uint64(columns[first]), weights[row] * values[first]
            half[column, column] += weighted * values[first] / 2
            for second in range(np.uint64(starts[row]), np.uint64(first)):
                half[column, np.uint64(columns[second])] += weighted * values[second]


class Factor(Protocol):
    def solve(self, right: FloatArray, /) -> FloatArray:
        """For a vector, or for columns."""


class _Cholesky(NamedTuple):
    lower: FloatArray

    def solve(self, right: FloatArray, /) -> FloatArray:
        return lapack.dpotrs(self.lower, right, lower=True)[0]


def factorise(matrix: FloatArray | sparse.sparray) -> tuple[Factor, float]:
    """A positive definite matrix, and its log determinant."""
    if isinstance(matrix, np.ndarray):
        lower, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
        # Rounding can take a pivot below zero where only a very loose prior holds a term. LU factors bear that.
        if not failed:
            return _Cholesky(lower), 2 * float(np.log(lower.diagonal()).sum())
    factor = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    return factor, float(np.log(np.abs(factor.U.diagonal())).sum())
