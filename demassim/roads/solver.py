"""Minimising a sum of weighted squares and absolute values, to an optimum that a dual bound certifies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.run import stop_if_abandoned

_RELATIVE_GAP = 1e-10
_MOST_STEPS = 80
_TO_BOUNDARY = 0.995


@dataclass(frozen=True)
class Problem:
    """F(x) = Σ weights (squared x + squared_at_zero)² + Σ price |rises x + rises_at_zero|.

    The squares alone must determine x. `price` is one number, or one for each rise; all are positive, or all 0.
    """

    squared: Any
    squared_at_zero: FloatArray
    weights: FloatArray
    rises: Any
    rises_at_zero: FloatArray
    price: float | FloatArray

    def value(self, x: FloatArray) -> float:
        squares = self.weights @ np.square(self.squared @ x + self.squared_at_zero)
        return float(squares + (self.price * np.abs(self.rises @ x + self.rises_at_zero)).sum())


@dataclass(frozen=True)
class Solution:
    """No x has an objective below `objective - gap`."""

    x: FloatArray
    objective: float
    gap: float
    steps: int


class _Systems:
    """Solves with H + risesᵀ diag(stiffness) rises, where H is the squares' Hessian. The pattern is analysed once."""

    def __init__(self, problem: Problem) -> None:
        self.hessian = (2 * problem.squared.T @ (sparse.diags_array(problem.weights) @ problem.squared)).tocsr()
        rises, size = problem.rises.tocsr(), self.hessian.shape[0]
        # Each row of `rises` has one or two entries, and adds their products to the upper triangle.
        rows = np.flatnonzero(np.diff(rises.indptr))
        first, last = rises.indptr[rows], rises.indptr[rows + 1] - 1
        pairs = first != last
        left, right = np.r_[first, last[pairs], first[pairs]], np.r_[first, last[pairs], last[pairs]]
        upper = sparse.triu(self.hessian, format="coo")
        i, j = np.r_[upper.row, rises.indices[left]], np.r_[upper.col, rises.indices[right]]
        keys, slots = np.unique(np.maximum(i, j).astype(np.int64) * size + np.minimum(i, j), return_inverse=True)
        self._base = np.bincount(slots[: upper.nnz], upper.data, keys.size)
        entries = rises.data[left] * rises.data[right], (slots[upper.nnz :], np.r_[rows, rows[pairs], rows[pairs]])
        self._spread = sparse.csr_array(entries, shape=(keys.size, rises.shape[0]))
        starts = np.searchsorted(keys // size, np.arange(size + 1))
        self._matrix = sparse.csc_matrix((self._base.copy(), keys % size, starts), shape=(size, size))
        self._factors = qdldl.Solver(self._matrix, upper=True)

    def stiffen(self, stiffness: FloatArray) -> None:
        self._matrix.data[:] = self._base + self._spread @ stiffness
        self._factors.update(self._matrix, upper=True)

    def solve(self, right: FloatArray) -> FloatArray:
        return self._factors.solve(right)


def differences(tails: IntArray, heads: IntArray, count: int) -> Any:
    """The sparse matrix from heights to the rise of each segment, which runs from its tail to its head."""
    places = np.tile(np.arange(tails.size), 2), np.r_[tails, heads]
    return sparse.csr_array((np.repeat([-1.0, 1.0], tails.size), places), (tails.size, count))


def minimise(problem: Problem) -> Solution:
    """Mehrotra's interior-point method. Each rise is up - down, and its multiplier y lies within ±price."""
    if problem.squared.shape[1] == 0:
        return Solution(np.empty(0), problem.value(np.empty(0)), 0.0, 0)
    systems, price, rises = _Systems(problem), problem.price, problem.rises.tocsr()
    falls, pull = rises.T.tocsr(), 2 * problem.squared.T @ (problem.weights * problem.squared_at_zero)
    x, y = systems.solve(-pull), np.zeros(rises.shape[0])
    rise = rises @ x + problem.rises_at_zero
    # Row 0 is for up, and row 1 for down.
    signs = np.array([[1.0], [-1.0]])
    parts, rooms = np.maximum(signs * rise, 0) + 0.1 * np.abs(rise).sum() / max(rise.size, 1) + 1e-6, price - signs * y
    wanted, steps = _RELATIVE_GAP * max(problem.value(x), 1), 0
    while np.any(price) and steps < _MOST_STEPS and (duality := float(np.vdot(parts, rooms))) > wanted:
        stop_if_abandoned()
        ratios = parts / rooms
        stiffness = 1 / ratios.sum(axis=0)
        systems.stiffen(stiffness)
        imbalance, rise = systems.hessian @ x + pull + falls @ y, rises @ x + problem.rises_at_zero
        aims = np.zeros_like(parts)
        for is_predictor in (True, False):
            misfit = rise - aims[0] + aims[1]
            dx = systems.solve(-imbalance - falls @ (stiffness * misfit))
            dy = stiffness * (rises @ dx + misfit)
            d_rooms = -signs * dy
            d_parts = aims - parts - ratios * d_rooms
            length = 1 / max(-(d_parts / parts).min(), -(d_rooms / rooms).min(), _TO_BOUNDARY) * _TO_BOUNDARY
            if is_predictor:
                shrinkage = np.vdot(parts + length * d_parts, rooms + length * d_rooms) / duality
                aims = (shrinkage**3 * duality / parts.size - d_parts * d_rooms) / rooms
        if not np.isfinite(dx).all():
            break
        x, y, parts, rooms = x + length * dx, y + length * dy, parts + length * d_parts, rooms + length * d_rooms
        steps += 1
    # For any y within its bounds, the least of the squares plus y · rise is a lower bound on F.
    y, rise = y.clip(-price, price), rises @ x + problem.rises_at_zero
    systems.stiffen(np.zeros(y.size))
    imbalance = systems.hessian @ x + pull + falls @ y
    gap = float((price * np.abs(rise) - y * rise).sum() + abs(imbalance @ systems.solve(imbalance)) / 2)
    return Solution(x, problem.value(x), gap, steps)
