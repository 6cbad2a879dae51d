"""The encoder's choice of a model for a tile. It may use floats, since its choices are written down as integers."""

import math
from dataclasses import dataclass

import numpy as np

from demassim.codec.prediction import (
    ALL,
    HAS_ALL,
    HAS_NEAR,
    NEAR,
    NORTH,
    REACH,
    SCALE_TERMS,
    SCALE_WEIGHT_BITS,
    SMALLEST_SCALE,
    VOID,
    WEIGHT_BITS,
    WEST,
    Model,
    Plane,
    neighbour,
    predict,
    scale_terms,
)
from demassim.codec.predictors import JPEG, LAGRANGE
from demassim.codec.residuals import ONE
from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import kernel

LARGEST_WEIGHT = 2**24
LARGEST_CONSTANT = 2**48

_FIRST_FIT_CELLS, _FIT_CELLS, _SCALE_CELLS = 3000, 22000, 5000
_CELLS_A_WEIGHT = 12
_DEGREES = (1, 2, 3, 4, 6, 9, 14, 30)
_PLAIN_SCALE = np.array([0.05, 0.16, 0.16, 0.09, 0.04, 0.015, 0.0])
_REPEATS_WORTH_A_FLAG = 0.02


@dataclass(frozen=True)
class Fit:
    model: Model
    degrees: int
    repeats: bool


def fit_plane(plane: Plane, predictor: str) -> Fit:
    valid = np.flatnonzero(plane.support != VOID)
    near = np.flatnonzero(plane.support >= HAS_NEAR)
    full = near[plane.support[near] == HAS_ALL]
    some = _thinned(near, _SCALE_CELLS)
    west, north = (plane.values[some] == plane.values[some + plane.offsets[which]] for which in (WEST, NORTH))
    repeats = np.count_nonzero(west | north) > _REPEATS_WORTH_A_FLAG * some.size
    # Flat water is left to the repeat flags, and must not decide the weights for the land.
    land = _uneven(plane, full) if repeats else full
    weights = np.zeros(ALL, np.int64)
    weights[1:3] = np.multiply(JPEG.get(predictor, JPEG["jpeg4"]), 1 << WEIGHT_BITS)
    scale_weights = _scale_integers(_PLAIN_SCALE)
    model = Model(weights, weights[:NEAR], scale_weights, 0, int(plane.values[valid[0]]), int(plane.values.max()))
    if predictor in LAGRANGE:
        model = _fit_weights(plane, model, land, LAGRANGE[predictor])
    errors = np.abs(signed_errors(plane, model))
    typical = int(errors[land if land.size else valid].mean()) + 1
    degrees = _DEGREES[2]
    if land.size >= _CELLS_A_WEIGHT * SCALE_TERMS:
        scale_weights, degrees = _fit_scale(plane, errors, _thinned(land, _SCALE_CELLS))
    return Fit(model._replace(scale_weights=scale_weights, typical_error=typical), degrees, bool(repeats))


def _fit_weights(plane: Plane, model: Model, cells: IntArray, count: int) -> Model:
    """Kidner's optimal predictor, with each cell weighted by the inverse variance of the errors around it."""
    few = _thinned(cells, _FIRST_FIT_CELLS)
    if few.size < _CELLS_A_WEIGHT * NEAR:
        return model
    count = min(count, few.size // _CELLS_A_WEIGHT)
    rows = _weighted_rows(plane, np.abs(signed_errors(plane, model)), few)
    model = model._replace(weights=_least_squares(rows.T @ rows, count))
    rows = _weighted_rows(plane, np.abs(signed_errors(plane, model)), _thinned(cells, _FIT_CELLS))
    products = rows.T @ rows
    near_weights = _least_squares(products, min(count, NEAR))[:NEAR]
    return model._replace(weights=_least_squares(products, count), near_weights=near_weights)


def _least_squares(products: FloatArray, count: int) -> IntArray:
    """Solving for a constant as well holds the mean error at zero, as the paper's Lagrange multiplier does."""
    normal, right = products[:count, :count], products[:count, ALL]
    lower = np.linalg.cholesky(normal + np.diag(normal.diagonal() * 1e-11 + 1e-9))
    reduced = np.linalg.solve(lower, right)
    # A weight need be no finer than makes a fiftieth of the error, and coarse ones take fewer bytes.
    squares = max(products[ALL, ALL] - reduced @ reduced, 0)
    grain = 0.02 * math.sqrt(squares / max(normal.diagonal()[1:].mean(), 1e-300)) * 2**WEIGHT_BITS
    unit = 2.0 ** (int(min(max(grain, 1), 1024)).bit_length() - 1 - WEIGHT_BITS)
    solution, largest = np.zeros(ALL), LARGEST_WEIGHT / 2**WEIGHT_BITS
    # Rounding during the back substitution lets the weights that are still free make up for it.
    for which in range(count - 1, -1, -1):
        weight = (reduced[which] - lower[:, which] @ solution[:count]) / lower[which, which]
        solution[which] = round(min(max(weight, -largest), largest) / unit) * unit if which else weight
    solution[WEST] = min(max(solution[WEST] * ONE, -LARGEST_CONSTANT), LARGEST_CONSTANT)
    solution[1:] *= 2**WEIGHT_BITS
    return solution.astype(np.int64)


def _fit_scale(plane: Plane, errors: IntArray, cells: IntArray) -> tuple[IntArray, int]:
    """The scale's weights and Student's degrees of freedom that make the cells' errors likeliest."""
    terms, sizes = _scale_rows(plane, errors, cells), errors[cells].astype(np.float64)
    weights = _PLAIN_SCALE.copy()
    weights[0] += 0.05 * np.median(sizes) / ONE
    degrees = 4
    for step in range(4):
        scales = np.maximum(terms @ weights, SMALLEST_SCALE)
        if step >= 2:
            degrees = _likeliest_degrees(np.square(sizes / scales))
        # Fisher scoring, with weights held at zero or above.
        squares = np.square(sizes / scales)
        scores = ((degrees + 1) * squares / (degrees + squares) - 1) * (degrees + 3) / (2 * degrees)
        rows = terms / scales[:, None]
        weights = _nonnegative_solution(rows.T @ rows, rows.T @ (1 + scores), weights)
    return _scale_integers(weights), degrees


def _likeliest_degrees(squares: FloatArray) -> int:
    # Classes of equal ratio stand in for the cells.
    counts = np.bincount((2 * np.log2(squares.clip(2.0**-8, 2.0**24)) + 16).astype(np.int64))
    shares, middles = counts / squares.size, np.exp2((np.arange(counts.size) - 15.5) / 2)
    degrees = np.array(_DEGREES)[:, None]
    # Roughly what the scale would become for these degrees.
    spreads = degrees * (((degrees + 1) * middles / (degrees + middles)) @ shares)[:, None] ** 1.3
    costs = (np.log(spreads) + (degrees + 1) * np.log1p(middles / spreads)) @ shares / 2
    constants = [math.lgamma(each / 2) - math.lgamma((each + 1) / 2) for each in _DEGREES]
    return _DEGREES[np.argmin(costs + constants)]


def _nonnegative_solution(normal: FloatArray, right: FloatArray, earlier: FloatArray) -> FloatArray:
    free = np.flatnonzero(normal.diagonal() > 0)
    while free.size:
        part = normal[np.ix_(free, free)]
        solution = np.linalg.solve(part + np.diag(part.diagonal() * 1e-9), right[free])
        if solution.min() >= 0:
            return np.bincount(free, solution, SCALE_TERMS).astype(np.float64)
        free = np.delete(free, solution.argmin())
    return earlier


def _scale_integers(weights: FloatArray) -> IntArray:
    limits = [LARGEST_CONSTANT] + [1 << (SCALE_WEIGHT_BITS + 6)] * (SCALE_TERMS - 1)
    return np.rint(np.minimum(weights * (1 << SCALE_WEIGHT_BITS), limits)).astype(np.int64)


@kernel
def _thinned(cells: IntArray, most: int) -> IntArray:
    """About evenly spread, but in no rhythm that a grid of repeated rows or columns could share."""
    if cells.size <= most:
        return cells
    kept = np.empty(most, cells.dtype)
    for step in range(most):
        kept[step] = cells[(step * 1024 + step * 633 % 1024) * cells.size // (most * 1024)]
    return kept


@kernel
def signed_errors(plane: Plane, model: Model) -> IntArray:
    """Value minus prediction, in 256ths, laid out as the plane. Floats are used where they are faster."""
    errors, previous, stride = np.zeros_like(plane.values), model.first, plane.stride
    values, weights, sums = plane.values.astype(np.float64), model.weights / 2.0**WEIGHT_BITS, np.empty(stride)
    weights[WEST] = 1 - weights[1:].sum()
    for start in range(REACH * stride, errors.size, stride):
        sums[:] = model.weights[WEST] / ONE
        for which in range(ALL):
            weight, others = weights[which], values[start + plane.offsets[which] :]
            for column in range(stride if weight else 0):
                sums[column] += weight * others[column]
        for cell in range(start, start + stride):
            if plane.support[cell] == HAS_ALL:
                errors[cell] = int((values[cell] - min(max(sums[cell - start], 0), model.largest)) * ONE)
            elif plane.support[cell] != VOID:
                errors[cell] = plane.values[cell] * ONE - predict(plane, model, cell, previous)
            else:
                continue
            previous = plane.values[cell]
    return errors


@kernel
def _uneven(plane: Plane, cells: IntArray) -> IntArray:
    kept, count = np.empty_like(cells), 0
    for cell in cells:
        for which in range(1, 12):
            if neighbour(plane, plane.values, cell, which) != plane.values[cell - 1]:
                kept[count] = cell
                count += 1
                break
    return kept[:count]


@kernel
def _weighted_rows(plane: Plane, errors: IntArray, cells: IntArray) -> FloatArray:
    """For each cell: one, its neighbours and itself minus the west one, all over the local error."""
    rows = np.empty((cells.size, ALL + 1))
    floor = 0.0
    for cell in cells:
        floor += errors[cell]
    floor = 0.1 * floor / cells.size + ONE / 16
    for row, cell in enumerate(cells):
        _, west_error, north_error, corners, middle, outer, _ = scale_terms(plane, errors, cell)
        local = floor + 0.16 * (west_error + north_error) + 0.09 * corners + 0.04 * middle + 0.015 * outer
        # The cell's own error counts as it does under Student's t, so that outliers have little say.
        weight, west = ONE / math.sqrt(local * local + 0.15 * float(errors[cell]) ** 2), plane.values[cell - 1]
        rows[row, WEST] = weight
        for which in range(1, ALL):
            rows[row, which] = weight * (neighbour(plane, plane.values, cell, which) - west)
        rows[row, ALL] = weight * (plane.values[cell] - west)
    return rows


@kernel
def _scale_rows(plane: Plane, errors: IntArray, cells: IntArray) -> FloatArray:
    rows = np.empty((cells.size, SCALE_TERMS))
    for row, cell in enumerate(cells):
        terms = scale_terms(plane, errors, cell)
        for term in range(SCALE_TERMS):
            rows[row, term] = terms[term]
    return rows
