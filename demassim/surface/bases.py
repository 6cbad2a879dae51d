"""The polynomial interpolators, as tables of weights along one axis.

Row k of a table is the weight of the k-th cell of the stencil, as a polynomial in t, lowest power first. t runs from 0
to 1 between the stencil's two middle cells.
"""

from collections.abc import Sequence

import numpy as np

from demassim.core.arrays import FloatArray


def _table(constraints: Sequence[tuple[float, int, list[float]]]) -> FloatArray:
    """The polynomial whose derivative of some order at some t is a given sum of the cells, for each constraint."""
    size = len(constraints)
    powers = [np.polynomial.Polynomial.basis(power) for power in range(size)]
    conditions = [[power.deriv(order)(t) for power in powers] for t, order, _ in constraints]
    return np.linalg.solve(conditions, [cells for _, _, cells in constraints]).T.copy()


def _hermite(*stencils: list[float]) -> FloatArray:
    """From the height and its derivatives at both ends, each estimated by a centred stencil."""
    return _table(
        [(0, order, [*stencil, 0]) for order, stencil in enumerate(stencils)]
        + [(1, order, [0, *stencil]) for order, stencil in enumerate(stencils)]
    )


def _jancaitis() -> FloatArray:
    """The parabolas through the first three cells and the last three, blended by 3t² - 2t³."""
    first = _table([(t, 0, list(np.eye(4)[t + 1])) for t in (-1, 0, 1)])
    last = _table([(t, 0, list(np.eye(4)[t + 1])) for t in (0, 1, 2)])
    return np.array(
        [np.convolve(a, [1, 0, -3, 2]) + np.convolve(b, [0, 0, 3, -2]) for a, b in zip(first, last, strict=True)]
    )


def _bernstein() -> FloatArray:
    """Barrera's C1 spline, from its Bézier ordinates."""
    ordinates = np.array([[0, 1, 0, 0], [-1 / 6, 1, 1 / 6, 0], [0, 1 / 6, 1, -1 / 6], [0, 0, 1, 0]])
    return ordinates.T @ np.array([[1.0, -3, 3, -1], [0, 3, -6, 3], [0, 0, 3, -3], [0, 0, 0, 1]])


_HEIGHT, _SLOPE = [0.0, 0, 1, 0, 0], [1 / 12, -8 / 12, 0, 8 / 12, -1 / 12]
_BEND = [-1 / 12, 16 / 12, -30 / 12, 16 / 12, -1 / 12]

_LEVEL = np.array([[0.5], [0.5]])
_LINEAR = _table([(0, 0, [0, 1, 0, 0]), (1, 0, [0, 0, 1, 0])])
# The middle of a side comes from the cubic through the four cells in its line.
_QUADRATIC = _table([(0, 0, [0, 1, 0, 0]), (1, 0, [0, 0, 1, 0]), (0.5, 0, [-1 / 16, 9 / 16, 9 / 16, -1 / 16])])
_CUBIC = _hermite([0, 1, 0], [-0.5, 0, 0.5])
_B_SPLINE = np.array([[1.0, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6

# A method is a sum of terms, each the product of a table down the rows and one along the columns.
Terms = list[tuple[FloatArray, FloatArray]]


def _product(table: FloatArray) -> Terms:
    return [(table, table)]


def _incomplete(table: FloatArray) -> Terms:
    """The product without the terms that are above linear in both directions."""
    excess = table.copy()
    excess[:, :2] -= _LINEAR
    return [(table, _LINEAR), (_LINEAR, excess)]


TERMS: dict[str, Terms] = {
    "level": _product(_LEVEL),
    "biquadratic8": _incomplete(_QUADRATIC),
    "biquadratic9": _product(_QUADRATIC),
    "jancaitis": _product(_jancaitis()),
    "cubic": _product(_hermite(_HEIGHT, _SLOPE)),
    "bicubic12": _incomplete(_CUBIC),
    "bicubic16": _product(_CUBIC),
    "biquintic": _product(_hermite(_HEIGHT, _SLOPE, _BEND)),
    "spline": _product(_bernstein()),
    "bspline": _product(_B_SPLINE),
}


def differentiated(table: FloatArray, order: int) -> FloatArray:
    return np.ascontiguousarray(np.polynomial.polynomial.polyder(table, order, axis=1) if order else table)
