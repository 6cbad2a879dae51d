"""How overlapping lines and files differ from each other.

In a small square the ground is close to a quadric. That is fitted to all the points, and what it leaves of each part
shows how far that part lies above the others. The old model's shape is one more term of the fit, with a free factor.
So it steadies the result where points are sparse and the model is good, and a poor model or real change cannot bias it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from demassim.assimilate.warps import quadric
from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.run import Run
from demassim.points.site import Site
from demassim.points.store import Bucket, Points, Spill, joined, read_bucket

_SPACINGS = 6.0  # across a square: enough points for a quadric and a few levels
_SMALL_SURVEY_SQUARES = 3000
_MOST_SQUARES = 20_000
_LEAST_MISMATCH, _STRETCH = 0.01, 20.0  # m: grass and scan angle part lines by so much, over about such a length
_WIDEST_APART = 40.0  # m between the squares of a large survey: an overlap may be no wider
_TERMS, _LEAST_SPARE_POINTS = 7, 6


class Overlaps(NamedTuple):
    """`places` has a point for each part in each square, at its middle. `contrasts` take heights at those places to
    how far one part lies above the others there, which was found to be `values`, with a `variance`.
    """

    places: Points
    contrasts: sparse.csr_array
    values: FloatArray
    variance: FloatArray

    def among(self, places: BoolArray) -> "Overlaps":
        """The contrasts that need only some of the places."""
        rows = np.flatnonzero(abs(self.contrasts) @ ~places == 0)
        contrasts = self.contrasts[rows][:, np.flatnonzero(places)]
        return Overlaps(self.places.take(places), contrasts, self.values[rows], self.variance[rows])


def square_side(spacing: float) -> float:
    return _SPACINGS * spacing


def draw_squares(
    spill: Spill, site: Site, spacing: float, move: Callable[[Points], Points], run: Run
) -> tuple[Points, FloatArray]:
    """All the points in some squares, which are spread evenly over the survey, and the old model under them."""
    side = square_side(spacing)
    share = max(_SMALL_SURVEY_SQUARES * _SPACINGS**2 / spill.total, (side / _WIDEST_APART) ** 2)
    share = min(share, _MOST_SQUARES * _SPACINGS**2 / spill.total)
    batches = run.steps("overlaps", _in_squares, (spill, site, side, share, move), spill.batches())
    points, old = zip(*(part for batch in batches for part in batch), strict=True)
    return joined(list(points)), np.concatenate(old)


def _in_squares(
    shared: tuple[Spill, Site, float, float, Callable[[Points], Points]], buckets: list[Bucket]
) -> list[tuple[Points, FloatArray]]:
    spill, site, side, share, move = shared
    parts = []
    for points in (move(read_bucket(spill, bucket, site)) for bucket in buckets):
        # Steps of these two irrational lengths spread evenly over any shape.
        dice = 0.7548776662 * np.floor(points.y / side) + 0.5698402910 * np.floor(points.x / side)
        chosen = points.take(np.flatnonzero(dice - np.floor(dice) < share))
        parts.append((chosen, site.heights_at(chosen.x, chosen.y) if chosen.size else chosen.z))
    return parts


def compare_parts(points: Points, old: FloatArray, parts: IntArray, side: float) -> Overlaps:
    """From all the points of some squares of `side` metres, the model under each, and the number of its part."""
    (column, east), (row, north) = np.divmod(points.x / side, 1), np.divmod(points.y / side, 1)
    squares, square = np.unique(row.astype(np.int64) * 2**32 + column.astype(np.int64), return_inverse=True)
    _, first, entry = np.unique(square * 2**24 + parts + 1, return_index=True, return_inverse=True)
    owner, count, total = square[first], np.bincount(entry), np.bincount(square)

    by_square, by_entry = (
        sparse.csr_array((np.ones(each.size), (each, np.arange(each.size)))) for each in (square, entry)
    )
    terms = np.c_[quadric(2 * east - 1, 2 * north - 1), np.nan_to_num(old - (by_square @ old / total)[square])]
    normal = (by_square @ (terms[:, :, None] * terms[:, None, :]).reshape(-1, _TERMS**2)).reshape(
        -1, _TERMS, _TERMS
    ) + 1e-6 * np.eye(_TERMS)
    basis = np.einsum("nij,nj->ni", np.linalg.inv(np.linalg.cholesky(normal))[square], terms)
    heights = points.z - (by_square @ points.z / total)[square]
    residuals = heights - np.sum(basis * (by_square @ (basis * heights[:, None]))[square], axis=1)

    # The quadric takes up some of each part's level, so a contrast says exactly what mixture of levels is left.
    layout = (
        (by_entry @ basis).ravel(),
        (_TERMS * owner[:, None] + np.arange(_TERMS)).ravel(),
        _TERMS * np.arange(first.size + 1),
    )
    taken_up = sparse.csr_array(layout, (first.size, _TERMS * squares.size))
    left = sparse.csr_array(sparse.diags_array(count.astype(np.float64)) - taken_up @ taken_up.T)
    information, sums, present = left.diagonal() + 1e-9, by_entry @ residuals, np.bincount(owner)
    explained = np.bincount(owner, np.square(sums) / information) * (1 - 1 / present)
    spare = total - present - (_TERMS - 1)
    scatter = np.maximum(by_square @ np.square(residuals) - explained, 0) / np.maximum(spare, 1)
    # Parts that lie side by side in a square, and not among each other, show its relief rather than their levels.
    mingled = information > count * (1 - count / total[owner]) / 4
    rows = np.flatnonzero((present[owner] > 1) & mingled & (spare[owner] >= _LEAST_SPARE_POINTS))
    typical = np.median(scatter[owner[rows]]) if rows.size else math.nan

    # Squares on one stretch of ground share their mismatch, and a square has a contrast for each of its parts.
    stretches = np.c_[parts[first], points.x[first] // _STRETCH, points.y[first] // _STRETCH][rows]
    _, stretch, crowding = np.unique(stretches, axis=0, return_inverse=True, return_counts=True)
    variance = np.maximum(scatter[owner[rows]], typical) / information[rows] + _LEAST_MISMATCH**2 * crowding[stretch]
    repeats = (present / np.maximum(present - 1, 1))[owner[rows]]

    middle = {"x": (column[first] + 0.5) * side, "y": (row[first] + 0.5) * side, "time": by_entry @ points.time / count}
    return Overlaps(
        points.take(first)._replace(**middle),
        sparse.csr_array(sparse.diags_array(1 / information[rows]) @ left[rows]),
        sums[rows] / information[rows],
        variance * repeats,
    )
