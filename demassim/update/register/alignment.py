"""The horizontal shift between a survey and the old model.

A shifted survey lies too high on slopes that face one way and too low on those that face the other. Each
block of ground and flight line has a level of its own, so that drift and real change do not pass for a shift.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.grid import Window
from demassim.core.robust import biweight, robust_rms
from demassim.surface.bilinear import sample_bilinear
from demassim.surface.smoothing import gaussian_taps, smooth
from demassim.update.intake.points import Points
from demassim.update.intake.samples import choose_windows
from demassim.update.site import Site

_BLOCKS = 48
_BLOCK_CELLS = 48
_POINTS = 16_000
_SEARCH_METRES, _SEARCH_CELLS = 20.0, (4, 200)
_LEAST_BLOCKS = 4
_LEAST_SHARED_RELIEF = 0.3  # of the old model's slopes; the rest is its own error, which says nothing
_CLEAR_SIGMAS = 5.0
_THOROUGH_EFFORT = 3
_TOO_FEW = "too few points lie on the old model"
_TOO_FLAT = "the ground is too flat, or too alike in one direction, to show a shift"


@dataclass(frozen=True)
class Alignment:
    """The survey's position minus the model's, in metres of the site's frame, with its covariance."""

    shift: FloatArray | None = None
    covariance: FloatArray | None = None
    declined: str | None = None

    def is_clear(self, site: Site) -> bool:
        """Whether the shift is both certain and large enough to matter."""
        if self.shift is None or self.covariance is None:
            return False
        sigmas = math.sqrt(self.shift @ np.linalg.solve(self.covariance, self.shift))
        return sigmas > _CLEAR_SIGMAS and math.hypot(*self.shift) > max(0.3, site.model_cell / 4)

    def describe(self, site: Site, applied: bool) -> dict[str, Any]:
        east = north = sigma_east = sigma_north = None
        if self.shift is not None and self.covariance is not None:
            east, north = site.to_ground @ self.shift
            sigma_east, sigma_north = np.sqrt(np.diag(site.to_ground @ self.covariance @ site.to_ground.T))
        return {
            "applied": applied and self.shift is not None,
            "declined": self.declined,
            "shift_east_m": east,
            "shift_north_m": north,
            "sigma_east_m": sigma_east,
            "sigma_north_m": sigma_north,
        }


class _Blocks:
    """Points in blocks, over an atlas in which the old model around each block is stacked."""

    def __init__(self, points: Points, site: Site, windows: list[Window], margin: int, effort: int) -> None:
        members = [np.flatnonzero(site.within(window, points.x, points.y)) for window in windows]
        members = [own[:: math.ceil(max(own.size, 1) * len(windows) / (_POINTS * effort))] for own in members]
        self.block = np.repeat(np.arange(len(windows)), [own.size for own in members])
        points = points.take(np.concatenate(members))
        corners = np.array([(window.column - margin, window.row - margin) for window in windows])[self.block]
        self._column = points.x / site.cell[0] - corners[:, 0]
        self._row = points.y / site.cell[1] - corners[:, 1] + self.block * (windows[0].height + 2 * margin)
        self._z, self._cell = points.z, site.cell
        self._line = self._group = np.unique(self.block * 2**16 + points.source, return_inverse=True)[1]
        self._old = np.concatenate([site.heights(window.grown(margin)) for window in windows])
        self._slopes = np.gradient(smooth(self._old, gaussian_taps(1.5)), site.cell[1], site.cell[0])[::-1]

    def level_squares(self, cells: float) -> None:
        """Give each square of this side, rather than each block, a level of its own for each line."""
        rows, columns = ((axis // cells).astype(np.int64) for axis in (self._row, self._column))
        self._group = np.unique(self._line << 40 | rows << 16 | columns, return_inverse=True)[1]

    def terms(self, shift: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Residuals and slopes about their groups' means, and the weights with voids taken out."""
        column, row = self._column - shift[0] / self._cell[0], self._row - shift[1] / self._cell[1]
        old, *slopes = (sample_bilinear(grid, column, row) for grid in (self._old, *self._slopes))
        table = np.array([self._z - old, *slopes])
        weights = np.where(np.isfinite(table.sum(axis=0)), weights, 0)
        table = np.nan_to_num(table)
        totals = np.bincount(self._group, weights) + 1e-12
        table -= [(np.bincount(self._group, weights * values) / totals)[self._group] for values in table]
        return table[0], table[1:], weights


def estimate_alignment(points: Points, site: Site, spacing: float, *, thorough: bool) -> Alignment:
    """From a sample of the survey on the old model; `spacing` is that of the sample.

    A `thorough` estimate uses more points, and also tries levels for smaller squares: where the old model's
    error is smooth, fine relief tells the shift better than hills do.
    """
    if points.size < 100:
        return Alignment(declined=_TOO_FEW)
    extent = site.window_around(points.x, points.y)
    quarter = max(math.isqrt(extent.height * extent.width) // 4, 4)
    side = min(max(_BLOCK_CELLS, site.cells_in(8 * spacing)), 256, quarter)
    effort = _THOROUGH_EFFORT if thorough else 1
    reach = int(np.clip(site.cells_in(_SEARCH_METRES), *_SEARCH_CELLS))
    blocks = _Blocks(points, site, choose_windows(points, site, side, _BLOCKS * effort), reach + 8, effort**2)
    best = _fit(blocks, np.zeros(2), site, reach)
    for cells in (side / 4, side / 12) if thorough else ():
        if best.shift is not None and cells * site.cell_size > 2 * spacing:
            blocks.level_squares(cells)
            best = min(best, _fit(blocks, best.shift, site, reach), key=_variance)
    return best


def _variance(alignment: Alignment) -> float:
    return math.inf if alignment.covariance is None else float(np.trace(alignment.covariance))


def _fit(blocks: _Blocks, shift: FloatArray, site: Site, reach: int) -> Alignment:
    weights: FloatArray = np.ones(blocks.block.size)
    for _ in range(30):
        residuals, slopes, weights = blocks.terms(shift, weights)
        if not weights.any():
            return Alignment(declined=_TOO_FEW)
        scale = robust_rms(residuals[weights > 0]) + 0.005
        weights = (weights > 0) * (biweight(residuals / (8 * scale)) + 1e-6)
        information = slopes * weights @ slopes.T + 1e-9 * np.eye(2)
        step = -np.linalg.solve(information, slopes @ (weights * residuals))
        shift = shift + step
        if np.abs(shift / site.cell).max() > reach:
            return Alignment(declined=f"no shift of under {reach * site.cell_size:.0f} m fits")
        if math.hypot(*step) < 0.003 * site.model_cell:
            break
    return _with_uncertainty(blocks, shift, weights, information, site.model_cell)


def _with_uncertainty(
    blocks: _Blocks, shift: FloatArray, weights: FloatArray, information: FloatArray, cell: float
) -> Alignment:
    def scores(at: FloatArray) -> FloatArray:
        residuals, slopes, valid = blocks.terms(at, weights)
        return _by_block(blocks.block, slopes * (valid * residuals))

    # Measured rather than derived: only relief that both data sets show makes the misfit grow.
    steps = 0.5 * cell * np.eye(2)
    response = np.array([(scores(shift + step) - scores(shift - step)).sum(axis=1) / cell for step in steps])
    response = (response + response.T) / 2
    own = scores(shift)
    count = int(np.count_nonzero(own.any(axis=0)))
    shared_relief = np.linalg.eigvals(np.linalg.solve(information, response)).real.min()
    if count < _LEAST_BLOCKS or shared_relief < _LEAST_SHARED_RELIEF:
        return Alignment(declined=_TOO_FLAT)
    # Errors are correlated within a block, so the blocks are the independent trials.
    influence = np.linalg.solve(response, own)
    covariance = influence @ influence.T * count / (count - 3) + (0.001 * cell) ** 2 * np.eye(2)
    if math.sqrt(np.linalg.eigvalsh(covariance).max()) > max(0.5, cell / 4):
        return Alignment(declined=_TOO_FLAT)
    return Alignment(shift, covariance)


def _by_block(block: IntArray, values: FloatArray) -> FloatArray:
    return np.array([np.bincount(block, row) for row in values])


def alignment_warnings(alignment: Alignment, site: Site, wanted: bool, name: str) -> list[str]:
    if wanted:
        return [f"{name}: it was not aligned, because {alignment.declined}."] if alignment.declined else []
    if not alignment.is_clear(site):
        return []
    found = alignment.describe(site, False)
    return [
        f"{name}: it seems shifted by {found['shift_east_m']:+.2f} m east and {found['shift_north_m']:+.2f} m north "
        "from the old model, which shows as false change on slopes. Pass --align to remove the shift."
    ]
