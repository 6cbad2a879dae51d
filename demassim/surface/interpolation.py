"""A grid as a function of position, by any of the interpolators, and the choice of the best one.

The grid is first continued a few cells into its voids and past its edges, so that every stencil is whole.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.choices import DEFAULT_METHOD, METHODS, SMOOTH_METHODS, check_choice
from demassim.core.compiled import bare_kernel, bare_step, kernel
from demassim.core.errors import InputError, SettingsError
from demassim.surface import stencils
from demassim.surface.bases import TERMS, differentiated
from demassim.surface.bilinear import sample_bilinear

# The cells to read around a tile. The B-spline feels its edge from there by 0.268^16 of the relief: under a billionth.
HALO = 16

_MARGIN = 7
_RINGS = 8
_DOWN_SHARES = {"plane-down": 1.0, "plane-up": 0.0, "double-linear": 0.5}
_THINNING = 3
_ROWS_AT_ONCE = 16


class Surface:
    """A grid of heights as a function of position, to give heights between its cells.

    A position is (column, row), in cells from the array's corner, so the first cell's centre is (0.5, 0.5). There is no
    height outside the array, nor in a void's own cell.

    Parameters
    ----------
    heights : array_like
        A two-dimensional grid, in any unit. NaN and masked cells are voids.
    method : str, default "bspline"
        The interpolator. These are smooth, and have derivatives: "spline", "bspline", "bicubic16", "jancaitis", "cubic"
        and "biquintic". The others are "nearest", "level", "plane-down", "plane-up", "double-linear", "bilinear",
        "idw", "biquadratic8", "biquadratic9", "bicubic12" and "akima".
    aspect : float, default 1.0
        A cell's width over its height. Only "idw" uses it.

    Raises
    ------
    InputError
        If the array is empty or not two-dimensional.
    SettingsError
        If the method is unknown.

    Examples
    --------
    >>> import demassim
    >>> surface = demassim.Surface([[0, 2], [4, 6]], "bilinear")
    >>> float(surface.at(1.0, 0.5))
    1.0
    >>> surface.on_lattice([0.5, 1.0, 1.5], [1.0]).tolist()
    [[2.0, 3.0, 4.0]]
    """

    def __init__(self, heights: ArrayLike, method: str = DEFAULT_METHOD, aspect: float = 1.0) -> None:
        check_choice("method", method, METHODS)
        heights = np.ascontiguousarray(np.ma.filled(np.ma.asarray(heights, np.float64), np.nan))
        if heights.ndim != 2 or heights.size == 0:
            raise InputError(f"a surface needs rows and columns of heights, not an array of shape {heights.shape}.")
        self.method, self._void = method, ~np.isfinite(heights)
        self._has_voids = bool(self._void.any())
        self._values = values = np.pad(heights, _MARGIN, constant_values=np.nan)
        if self._has_voids:
            values[np.isinf(values)] = np.nan
        if method not in ("nearest", "bilinear", "idw"):
            extend(values, _RINGS)
        if method == "bspline":
            to_coefficients(values)
        self._evaluate = None if method in TERMS else _evaluator(method, values, aspect)

    def at(self, column: ArrayLike, row: ArrayLike, derivative: tuple[int, int] = (0, 0)) -> FloatArray:
        """Give the height, or a derivative of it, at some positions.

        Parameters
        ----------
        column, row : array_like
            The positions, in cells from the array's corner. They are broadcast against each other.
        derivative : tuple of int, default (0, 0)
            The orders of the derivative by column and by row. (1, 0) is the rise for each cell along a row.

        Returns
        -------
        numpy.ndarray
            In the unit of the heights, and the positions' shape. It is NaN outside the array and on voids.

        Raises
        ------
        SettingsError
            If a derivative is asked of a method that is not smooth.
        """
        columns, rows = np.broadcast_arrays(np.asarray(column, np.float64), np.asarray(row, np.float64))
        if self._uses_terms(derivative):
            u, v = (np.require(axis.ravel(), requirements="W") for axis in (columns, rows))
            return self._sum(partial(stencils.at_points, self._void), u, v, derivative).reshape(columns.shape)
        (left, u), (top, v) = self._placed(columns.ravel(), 1), self._placed(rows.ravel(), 0)
        result = self._other(u, v)
        result[(left < 0) | (top < 0)] = np.nan
        if self._has_voids:
            result[self._void[top, left]] = np.nan
        return result.reshape(columns.shape)

    def on_lattice(self, columns: ArrayLike, rows: ArrayLike, derivative: tuple[int, int] = (0, 0)) -> FloatArray:
        """Do as `at` for every pairing of some columns and rows, and much faster.

        Parameters
        ----------
        columns, rows : array_like
            The positions along each axis, in cells from the array's corner.
        derivative : tuple of int, default (0, 0)
            The orders of the derivative by column and by row.

        Returns
        -------
        numpy.ndarray
            In the unit of the heights, of shape (rows, columns). It is NaN outside the array and on voids.

        Raises
        ------
        SettingsError
            If a derivative is asked of a method that is not smooth.
        """
        columns, rows = np.ravel(columns).astype(np.float64), np.ravel(rows).astype(np.float64)
        if not self._uses_terms(derivative):
            return self.at(columns[None, :], rows[:, None])
        (left, u), (top, v) = self._placed(columns, 1), self._placed(rows, 0)
        result = self._sum(stencils.on_lattice, u, v, derivative)
        result[top < 0] = result[:, left < 0] = np.nan
        if self._has_voids:
            np.copyto(result, np.nan, where=self._void.take(left, 1).take(top, 0))
        return result

    def _uses_terms(self, derivative: tuple[int, int]) -> bool:
        if any(derivative) and self.method not in SMOOTH_METHODS:
            raise SettingsError(f"{self.method} has no derivatives here: choose from {', '.join(SMOOTH_METHODS)}.")
        return self.method in TERMS

    def _placed(self, positions: FloatArray, axis: int) -> tuple[IntArray, FloatArray]:
        """Each position's cell, or -1 outside; and the position in centres of the padded array, always a safe one."""
        size = self._void.shape[axis]
        inside = (positions >= 0) & (positions <= size)
        safe = np.where(inside, positions, 0)
        return np.where(inside, np.minimum(safe.astype(np.int64), size - 1), -1), safe + (_MARGIN - 0.5)

    def _sum(
        self, kernel: Callable[..., FloatArray], u: FloatArray, v: FloatArray, orders: tuple[int, int]
    ) -> FloatArray:
        first, *others = (
            kernel(self._values, differentiated(down, orders[1]), differentiated(along, orders[0]), u, v)
            for down, along in TERMS[self.method]
        )
        return sum(others, first)

    def _other(self, u: FloatArray, v: FloatArray) -> FloatArray:
        assert self._evaluate is not None
        return self._evaluate(u, v)


def _evaluator(method: str, values: FloatArray, aspect: float) -> Callable[[FloatArray, FloatArray], FloatArray]:
    if method in _DOWN_SHARES:
        return partial(stencils.planes, values, _DOWN_SHARES[method])
    if method == "idw":
        return partial(stencils.inverse_distance, values, float(aspect))
    if method == "akima":
        return partial(stencils.hermite, stencils.akima_nodes(values))
    if method == "bilinear":
        return lambda u, v: sample_bilinear(values, u + 0.5, v + 0.5)
    last_row, last_column = np.array(values.shape) - _MARGIN - 1
    return lambda u, v: values[np.minimum(v + 0.5, last_row).astype(int), np.minimum(u + 0.5, last_column).astype(int)]


def held_out_rmse(patches: list[FloatArray]) -> dict[str, float]:
    """Each method's error over all the patches. Empty if no cell could be held out."""
    squares, count = dict.fromkeys(METHODS, 0.0), 0
    for patch in patches:
        kept = patch[_THINNING // 2 :: _THINNING, _THINNING // 2 :: _THINNING]
        if kept.size == 0:
            continue
        rows, columns = ((np.arange(size) + 0.5) / _THINNING for size in patch.shape)
        errors = np.array([Surface(kept, method).on_lattice(columns, rows) - patch for method in METHODS])
        errors[:, _THINNING // 2 :: _THINNING, _THINNING // 2 :: _THINNING] = np.nan
        errors = errors[:, np.isfinite(errors).all(axis=0)]
        count += errors.shape[1]
        for method, own in zip(METHODS, errors, strict=True):
            squares[method] += float(own @ own)
    return {method: (total / count) ** 0.5 for method, total in squares.items() if count}


def extend(values: FloatArray, rings: int) -> None:
    """Fill, in place, the voids within `rings` steps along rows and columns of a height."""
    voids = np.flatnonzero(np.isnan(values))
    if 0 < voids.size < values.size:
        height, width = values.shape
        _fill_rings(values.reshape(-1, copy=False), height, width, rings, voids, np.empty(voids.size))


@bare_kernel
def _fill_rings(cells: FloatArray, height: int, width: int, rings: int, voids: IntArray, estimates: FloatArray) -> None:
    count = voids.size
    for _ in range(rings):
        for index in range(count):
            cell = voids[index]
            row, column = divmod(cell, width)
            total = weights = 0.0
            for step, room in ((-1, column), (1, width - 1 - column), (-width, row), (width, height - 1 - row)):
                if room and not math.isnan(cells[cell + step]):
                    estimate, weight = _continued(cells, cell, step, room)
                    total, weights = total + weight * estimate, weights + weight
            estimates[index] = total / weights if weights else np.nan
        left = 0
        for index in range(count):
            cells[voids[index]], voids[left] = estimates[index], voids[index]
            left += math.isnan(estimates[index])
        count = left


@bare_step
def _continued(cells: FloatArray, cell: int, step: int, room: int) -> tuple[float, float]:
    """The cell's height by the run that lies in one direction, and a weight that lets longer runs overrule.

    Slope and bend are continued only as far as the run agrees on them. That is exact on a parabola, and it does not
    carry a wall or noise any further.
    """
    a = cells[cell + step]
    b = cells[cell + 2 * step] if room > 1 else np.nan
    c = cells[cell + 3 * step] if room > 2 else np.nan
    d = cells[cell + 4 * step] if room > 3 else np.nan
    if math.isnan(b):
        return a, 1e-27
    if math.isnan(c):
        return 2 * a - b, 1e-18
    if math.isnan(d):
        return a + _lesser(a - b, b - c), 1e-9
    bend = _lesser(a - 2 * b + c, b - 2 * c + d)
    return a + _lesser(a - b, b - c + bend) + bend, 1.0


@bare_step
def _lesser(first: float, second: float) -> float:
    """The one nearer to zero, or zero if their signs differ."""
    return max(min(first, second), 0.0) + min(max(first, second), 0.0)


@kernel
def to_coefficients(values: FloatArray) -> None:
    """In place. Each unbroken run of cells gets a natural spline of its own, so voids stay voids and spread nothing."""
    height, width = values.shape
    # Each step depends on the one before, so the vector units need many lines side by side.
    strip, factors = np.empty((width, _ROWS_AT_ONCE)), np.empty((width, _ROWS_AT_ONCE))
    for top in range(0, height, _ROWS_AT_ONCE):
        count = min(_ROWS_AT_ONCE, height - top)
        for column in range(width):
            for row in range(count):
                strip[column, row] = values[top + row, column]
        _solve_down(strip, factors, 0, count)
        for column in range(width):
            for row in range(count):
                values[top + row, column] = strip[column, row]
    factors = np.empty((height, 4 * _ROWS_AT_ONCE))
    for left in range(0, width, 4 * _ROWS_AT_ONCE):
        _solve_down(values, factors, left, min(4 * _ROWS_AT_ONCE, width - left))


@bare_step
def _solve_down(values: FloatArray, factors: FloatArray, left: int, count: int) -> None:
    """Thomas's algorithm for (c[i-1] + 4 c[i] + c[i+1]) / 6 = value[i], in `count` columns from `left`."""
    height = values.shape[0]
    factors[0], factors[height - 1] = 0.0, 0.0
    for row in range(1, height - 1):
        above, here, below = values[row - 1, left:], values[row, left:], values[row + 1, left:]
        earlier, own = factors[row - 1], factors[row]
        for column in range(count):
            inner, factor = not math.isnan(above[column] + here[column] + below[column]), 1 / (4 - earlier[column])
            own[column] = factor if inner else 0.0
            here[column] = (6 * here[column] - above[column]) * factor if inner else here[column]
    for row in range(height - 2, 0, -1):
        here, below, own = values[row, left:], values[row + 1, left:], factors[row]
        for column in range(count):
            here[column] -= own[column] * below[column] if own[column] != 0 else 0.0
