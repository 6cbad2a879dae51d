"""The horizontal move that best lays some points on a grid: a shift, and if wanted a turn and a scale.

Shifted points lie too high on slopes that face one way and too low on those that face the other. Vertical faults
must not pass for that, so each group of points has a level of its own, and all share a tilt, a dome and a bias that
grows with height. Those are only kept out of the fit; nothing here removes them.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray, runs_of
from demassim.core.robust import biweight, robust_rms
from demassim.surface.bilinear import sample_bilinear
from demassim.surface.interpolation import Surface
from demassim.surface.smoothing import gaussian_taps, smooth

MARGIN = 8
"""Cells to read around a patch beyond the reach of the search, for the smoothing and the spline."""

_STEPS = 30
_SETTLED_CELLS, _ROUGHLY_CELLS = 0.003, 0.02
_SMOOTHING_CELLS = 1.5  # leaves a slope little of the grid's noise
_CUTOFF_SIGMAS = 6.0
_LEAST_SCATTER = 0.005  # m: heights are seldom stored more finely
_LEAST_POINTS = 30
_SPARE_BLOCKS = 2  # beyond one for each unknown, to show the scatter
_LEAST_BALANCE = 0.02  # the slope that tells the weakest unknown, against the ground's whole slope
_LEAST_SHARED_RELIEF = 0.3  # of the grid's slopes; the rest is its own error, which says nothing


class Declined(Enum):
    TOO_FEW = auto()
    TOO_FLAT = auto()
    TOO_FAR = auto()


class Atlas:
    """Equal patches of a grid, one below the other, each with `reach` + MARGIN cells around its points."""

    def __init__(self, patches: list[FloatArray], reach: int, cell: float) -> None:
        """`cell` is the size in metres of the finest relief that the grid shows."""
        heights = np.concatenate(patches)
        self.reach, self.cell, self._surface = reach, cell, Surface(heights, "spline")
        self._smooth_slopes = np.gradient(smooth(heights, gaussian_taps(_SMOOTHING_CELLS)))[::-1]

    def at(self, places: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Heights at (column, row), and smoothed slopes per cell."""
        return self._surface.at(*places), np.array([sample_bilinear(grid, *places) for grid in self._smooth_slopes])

    def gradients(self, places: FloatArray) -> FloatArray:
        """The slopes of the heights themselves."""
        return np.array([self._surface.at(places[0], places[1], orders) for orders in ((1, 0), (0, 1))])


class Samples(NamedTuple):
    """Points over an atlas. The last axis of each field counts them.

    `places` are its columns and rows, and `positions` are metres from the centre of any turn. `to_cells` holds the
    matrices from metres to cells. Points of one `level` share a height offset, and those of one `block` their errors.
    """

    places: FloatArray
    positions: FloatArray
    to_cells: FloatArray
    z: FloatArray
    level: IntArray
    block: IntArray

    def take(self, which: BoolArray | IntArray | slice) -> "Samples":
        return Samples._make(field[..., which] for field in self)


class Move(NamedTuple):
    """The points' position minus the grid's: the shift in metres, then the amount of each further mode."""

    amounts: FloatArray
    covariance: FloatArray

    @property
    def shift_sigma(self) -> float:
        """In the direction in which it is largest."""
        return math.sqrt(np.linalg.eigvalsh(self.covariance[:2, :2])[-1])


def fit_move(
    atlas: Atlas,
    samples: Samples,
    start: FloatArray,
    modes: Sequence[FloatArray] = (),
    *,
    warped: bool = True,
    rough: bool = False,
) -> Move | Declined:
    """`modes` are further ways to move: each gives every point's displacement, about a metre in size.

    Points that are not `warped` have only their levels. The misfit is made orthogonal to smoothed slopes. Least
    squares would use the grid's own, whose noise is in the misfit too, and so be drawn to shifts of half a cell,
    where interpolating smooths that noise most. A `rough` fit stops sooner, and is good enough for a warning.
    """
    order = np.argsort(samples.level, kind="stable")  # sums by level are quickest over long runs
    samples, modes = samples.take(order), [mode[:, order] for mode in modes]
    misfit, amounts = _Misfit(atlas, samples, modes, warped), np.array(start, float)
    weights: FloatArray = np.ones(samples.z.size)
    for _ in range(_STEPS):
        terms = misfit.at(amounts, weights, with_gradients=True)
        if np.count_nonzero(terms.weights) < _LEAST_POINTS:
            return Declined.TOO_FEW
        weights = _robust_weights(terms) * _block_weights(terms, samples.block)
        weighted = terms.slopes * weights
        information, jacobian = weighted @ terms.slopes.T, weighted @ terms.gradients.T
        weakest = np.linalg.eigvalsh([information, (jacobian + jacobian.T) / 2]).min()
        if weakest <= weights @ (np.square(_LEAST_BALANCE * terms.steepness) + 1e-12):
            return Declined.TOO_FLAT
        step = -np.linalg.solve(jacobian, weighted @ terms.residuals)
        amounts += step
        if np.abs(misfit.in_cells(amounts)).max() > atlas.reach:
            return Declined.TOO_FAR
        if np.linalg.norm(step) < (_ROUGHLY_CELLS if rough else _SETTLED_CELLS) * atlas.cell:
            break
    return _with_uncertainty(misfit, amounts, weights, information)


def misfits(atlas: Atlas, samples: Samples, shift: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Once `shift` is undone: the points' heights above the grid, and the part of them that is a shared warp."""
    misfit = _Misfit(atlas, samples, (), warped=True)
    terms = misfit.at(shift, _robust_weights(misfit.at(shift, np.ones(samples.z.size))))
    return terms.differences, terms.warp


class _Terms(NamedTuple):
    """`residuals`, and the smoothed `slopes` and true `gradients` along each mode, are free of levels and warp."""

    residuals: FloatArray
    slopes: FloatArray
    gradients: FloatArray
    weights: FloatArray
    steepness: FloatArray
    differences: FloatArray
    warp: FloatArray


class _Misfit:
    def __init__(self, atlas: Atlas, samples: Samples, modes: Sequence[FloatArray], warped: bool) -> None:
        self.atlas, self.samples, self._warped = atlas, samples, warped
        shifts = samples.to_cells.swapaxes(0, 1)
        self._modes = np.array([*shifts, *(np.einsum("ijn,jn->in", samples.to_cells, mode) for mode in modes)])
        x, y = samples.positions / (np.abs(samples.positions).max(initial=0) + atlas.cell)
        self._runs = runs_of(samples.level)
        self._quadric = [x, y, x * x, x * y, y * y]

    def in_cells(self, amounts: FloatArray) -> FloatArray:
        return np.tensordot(amounts, self._modes, 1)

    def at(self, amounts: FloatArray, weights: FloatArray, with_gradients: bool = False) -> _Terms:
        places, count = self.samples.places - self.in_cells(amounts), len(amounts)
        heights, smoothed = self.atlas.at(places)
        true = [self.atlas.gradients(places)] if with_gradients else []
        slopes = np.concatenate([np.einsum("kin,in->kn", self._modes, each) for each in (smoothed, *true)])
        differences = self.samples.z - heights
        known = np.isfinite(differences + slopes.sum(axis=0))
        weights, slopes = weights * known, np.where(known, slopes, 0)
        table = self._about_levels(np.vstack([np.where(known, differences, 0), slopes]), weights)
        warp = np.zeros(known.size)
        if self._warped:
            shapes = np.array([np.where(known, heights, 0), *self._quadric])
            own = self._about_levels(shapes.copy(), weights)
            sizes = np.sqrt(np.square(own) @ weights)[:, None] + 1e-6
            own /= sizes
            weighted = own * weights
            parts = np.linalg.lstsq(weighted @ own.T, weighted @ table.T, rcond=1e-9)[0]
            table -= parts.T @ own
            warp = (parts[:, 0] / sizes[:, 0]) @ shapes
        steepness = np.sqrt(np.square(slopes[0]) + np.square(slopes[1]))
        return _Terms(table[0], table[1 : count + 1], table[count + 1 :], weights, steepness, differences, warp)

    def _about_levels(self, table: FloatArray, weights: FloatArray) -> FloatArray:
        starts, lengths = self._runs
        level = self.samples.level[starts]
        totals = np.maximum(np.bincount(level, np.add.reduceat(weights, starts)), 1e-300)
        for values in table:
            means = np.bincount(level, np.add.reduceat(weights * values, starts)) / totals
            values -= np.repeat(means[level], lengths)
        return table


def _robust_weights(terms: _Terms) -> FloatArray:
    """Scaled by the misfit on the steeper ground: water fits at any shift, and must not set the scale."""
    known = terms.weights > 0
    steep = known & (terms.steepness >= terms.steepness[known].mean() / 2)
    limit = _CUTOFF_SIGMAS * (robust_rms(terms.residuals[steep]) + _LEAST_SCATTER)
    # Never quite zero, so that a level whose points all stand out can still find them.
    return known * (biweight(terms.residuals / limit) + 1e-6)


def _block_weights(terms: _Terms, block: IntArray) -> FloatArray:
    """Less where the grid fits worse than in its better blocks, or a poor part of it would set the move."""
    known = terms.weights > 0
    counts = np.bincount(block, known)
    misfit = np.bincount(block, np.abs(terms.residuals) * known) / np.maximum(counts, 1)
    better = 2 * np.quantile(misfit[counts > 0], 0.25) + _LEAST_SCATTER
    return (np.minimum(better / (misfit + 1e-12), 1) ** 2)[block]


def _with_uncertainty(
    misfit: _Misfit, amounts: FloatArray, weights: FloatArray, information: FloatArray
) -> Move | Declined:
    def scores(at: FloatArray) -> FloatArray:
        terms = misfit.at(at, weights)
        return np.array(
            [np.bincount(misfit.samples.block, row) for row in terms.slopes * terms.weights * terms.residuals]
        )

    # Measured rather than derived: only relief that both data sets show makes the misfit grow.
    cell, unknowns = misfit.atlas.cell, amounts.size
    steps = 0.5 * cell * np.eye(unknowns)
    response = np.array([(scores(amounts + step) - scores(amounts - step)).sum(axis=1) / cell for step in steps])
    response = (response + response.T) / 2
    blocks = np.unique(misfit.samples.block[weights > 0]).size
    shared_relief = np.linalg.eigvals(np.linalg.solve(information, response)).real.min()
    if blocks < unknowns + _SPARE_BLOCKS or shared_relief < _LEAST_SHARED_RELIEF:
        return Declined.TOO_FLAT
    # Errors are correlated within a block, so the blocks are the independent trials.
    influence = np.linalg.solve(response, scores(amounts))
    remaining = influence.sum(axis=1)
    if np.linalg.norm(remaining) > cell / 2:
        return Declined.TOO_FAR
    covariance = influence @ influence.T * blocks / (blocks - unknowns - 1)
    return Move(amounts - remaining, covariance + (_SETTLED_CELLS * cell) ** 2 * np.eye(unknowns))
