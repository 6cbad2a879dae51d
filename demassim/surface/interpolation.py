"""A grid as a function of position, by any of the interpolators."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.checks import check_choice
from demassim.core.errors import InputError, SettingsError
from demassim.surface import akima, facets, stencils
from demassim.surface.bases import TERMS, differentiated
from demassim.surface.bilinear import sample_bilinear
from demassim.surface.bspline import to_coefficients
from demassim.surface.choices import DEFAULT_METHOD, METHODS, SMOOTH_METHODS
from demassim.surface.extension import extend

# The cells to read around a tile. The B-spline feels its edge from there by 0.268^16 of the relief: under a billionth.
HALO = 16

_MARGIN = 7
_RINGS = 8
_DOWN_SHARES = {"plane-down": 1.0, "plane-up": 0.0, "double-linear": 0.5}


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
        heights = np.ma.filled(np.ma.asarray(heights, np.float64), np.nan)
        if heights.ndim != 2 or heights.size == 0:
            raise InputError(f"a surface needs rows and columns of heights, not an array of shape {heights.shape}.")
        self.method, self._void = method, np.ascontiguousarray(~np.isfinite(heights))
        self._has_voids = bool(self._void.any())
        self._values = values = np.full(np.add(heights.shape, 2 * _MARGIN), np.nan)
        values[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN] = heights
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
        return partial(facets.planes, values, _DOWN_SHARES[method])
    if method == "idw":
        return partial(facets.inverse_distance, values, float(aspect))
    if method == "akima":
        return partial(akima.hermite, akima.akima_nodes(values))
    if method == "bilinear":
        return lambda u, v: sample_bilinear(values, u + 0.5, v + 0.5)
    last_row, last_column = np.array(values.shape) - _MARGIN - 1
    return lambda u, v: values[np.minimum(v + 0.5, last_row).astype(int), np.minimum(u + 0.5, last_column).astype(int)]
