"""The old model's error, cell by cell: measured where the survey shows it, stated by the user, or guessed."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from demassim.assimilate.account import (
    LEAST_SIGMA,
    WIDEST_SPREAD,
    ModelError,
    Scatter,
    fit_fine_error,
    measure_scatter,
    one_sided_square,
    short_lags,
    uniform_error,
    weigh_stability,
)
from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.gridding.estimates import Estimates
from demassim.gridding.water import level_water
from demassim.points.site import Site
from demassim.points.store import Records
from demassim.surface.smoothing import gaussian_taps, smooth

_REGION_LAGS = 8  # a region is this many of the longest short distance wide
_BATCH_CELLS = 512  # regions are read together in squares of this side, since each read has a price
_SAMPLED_CELLS, _LEAST_PER_REGION = 100_000, 200
_NARROWEST = 0.6  # of the spread at short distances, which the edges of change widen
_UNKNOWN_SIGMA = 1.0  # m: where the survey meets too few of the model's heights to say anything
_USUAL_SIGMA = 0.1  # m, for cells of 1 m: that of a lidar model. It grows with the root of the cell size.
_FURTHEST_SLIP = 0.6  # of its cells: how far sideways a model's slopes may be misplaced
_RUGGED_TAPS = gaussian_taps(1.0)
_RUGGED_SHARES = (0.0, 0.1, 0.25, 0.45, 0.7)  # of the typical variance that may go with curvature, or with slope
_NEIGHBOURS = (-1, 0), (1, 0), (0, -1), (0, 1)
RUGGED_REACH = 2 * (_RUGGED_TAPS.size // 2)
StableMask = Callable[[FloatArray, FloatArray], BoolArray]
"""Which positions in the site's frame lie on stable ground."""


@dataclass(frozen=True)
class OldError:
    """`seen` is the error that the survey can see, to which `rugged_gains` add on curved and on steep ground.

    `guess` is the whole sigma in metres, for ground that was not surveyed. It is only a guess, the more so where no
    stable ground has `shown` it. `differences` is a sample of the survey's estimate minus the old model.
    """

    seen: ModelError
    even_share: float
    rugged_gains: FloatArray
    guess: float
    shown: bool
    differences: FloatArray

    def variance(self, site: Site, window: Window, heights: FloatArray) -> FloatArray:
        """It holds only for cells at least `RUGGED_REACH` inside the window."""
        regional = self.seen.variance_at(*site.centres(window)).reshape(window.shape)
        if not self.rugged_gains.any():
            return regional
        smoothed, (curved, steep) = smooth(heights, _RUGGED_TAPS), self.rugged_gains
        share = self.even_share + curved * _curvature(heights, smoothed)
        if steep:
            above, below, left, right = smoothed[:-2, 1:-1], smoothed[2:, 1:-1], smoothed[1:-1, :-2], smoothed[1:-1, 2:]
            share[1:-1, 1:-1] += steep * _slope(above, below, left, right)
        return regional * share


class _Cells(NamedTuple):
    """A sample. `difference` is without the offset on stable ground, and `known` is the survey's own variance."""

    x: FloatArray
    y: FloatArray
    difference: FloatArray
    offset: FloatArray
    known: FloatArray
    missed: FloatArray
    curvature: FloatArray
    slope: FloatArray


def fit_old_error(
    site: Site,
    estimates: Estimates,
    spacing: float,
    stable_weight: float,
    may_be_stable: StableMask | None,
    soundings: bool,
    run: Run,
) -> OldError:
    """`stable_weight`, from 0 to 1, is how sure it is that the survey has seen unchanged ground.

    The depths that `soundings` find under the model's water are no error of the model.
    """
    lags = short_lags(site.cell_size, max(spacing, 2 * site.model_cell))
    side = _REGION_LAGS * max(lags[-1], 8)
    blocks = estimates.blocks(side)
    stride = max(math.isqrt(min(estimates.count // _SAMPLED_CELLS, side**2 // _LEAST_PER_REGION)), 1)
    batches: dict[tuple[int, int], list[Window]] = defaultdict(list)
    across = max(_BATCH_CELLS // side, 1)
    for row, column in blocks:
        batches[row // across, column // across].append(Window(row * side, column * side, side, side))
    measured = run.map("compare", _measure_regions, (site, estimates, lags, stride, soundings), [*batches.values()])
    regions = dict(sorted((each for batch in measured for each in batch.items()), key=itemgetter(0)))
    scatters, size = (
        {block: scatter for block, (scatter, _) in regions.items()},
        (side * site.cell[0], side * site.cell[1]),
    )
    fine = fit_fine_error(scatters, site.cell_size * np.array(lags), size)
    if fine is None:
        sigma = _USUAL_SIGMA * math.sqrt(site.model_cell) if soundings else _UNKNOWN_SIGMA
        return OldError(uniform_error(sigma**2, site.cell_size), 1.0, np.zeros(2), sigma, False, np.empty(0))

    cells = _Cells._make(map(np.concatenate, zip(*(own for _, own in regions.values()), strict=True)))
    allowed = may_be_stable(cells.x, cells.y) if may_be_stable else np.ones(cells.x.size, bool)
    allowed = allowed if allowed.any() else ~allowed
    variance = fine.variance_at(cells.x, cells.y)
    stability = weigh_stability(cells.difference / np.sqrt(variance + cells.known), allowed)
    shares, gains = _fit_ruggedness(cells, variance, stability.spread, allowed)
    # Where only the heaps of a level yard have changed, that would pass for error on slopes.
    gains[1] = min(gains[1], (_FURTHEST_SLIP * site.model_cell / site.cell_size) ** 2 / fine.typical_variance)
    variance *= 1 - shares.sum() + gains @ [cells.curvature, cells.slope]
    stability = weigh_stability(
        cells.difference / np.sqrt(variance + cells.known), allowed, (_NARROWEST, WIDEST_SPREAD)
    )
    weights = stability.probability + 1e-12
    mean, known, missed = (float(np.average(each, weights=weights)) for each in (variance, cells.known, cells.missed))
    shown = max(one_sided_square(cells.difference, weights) - known, mean * _NARROWEST**2)

    # Without stable ground even short distances hold change, so the model is taken to be no worse than is usual.
    usual, shortest = _USUAL_SIGMA**2 * site.model_cell, _at_shortest_lags(scatters, site, size)
    unshown = min(max(usual, shortest) / fine.typical_variance, 1.0)
    gain = min(shown / mean, WIDEST_SPREAD**2) ** stable_weight * unshown ** (1 - stable_weight)
    # What stable ground shows beyond the fine error is broad error.
    seen = fine.scaled(min(gain, 1), 1 - stable_weight).widened(math.sqrt(max(gain, 1)))
    guess = math.sqrt(max(mean * gain + min(missed, mean + usual), usual * (1 - stable_weight), LEAST_SIGMA**2))
    return OldError(seen, 1 - shares.sum(), gains, guess, stable_weight > 0.5, cells.difference + cells.offset)


def _at_shortest_lags(scatters: dict[tuple[int, int], Scatter], site: Site, size: tuple[float, float]) -> float:
    """The variance that differences over one and two cells show."""
    shortest = {key: Scatter(*np.array(own)[:, :2]) for key, own in scatters.items()}
    error = fit_fine_error(shortest, site.cell_size * np.array([1, 2]), size)
    return error.typical_variance if error else 0.0


def _measure_regions(
    shared: tuple[Site, Estimates, list[int], int, bool], regions: list[Window]
) -> dict[tuple[int, int], tuple[Scatter, _Cells]]:
    """By their row and column, those of some neighbouring regions in which the survey meets the model."""
    site, estimates, lags, stride, soundings = shared
    margin = max(lags[-1], RUGGED_REACH)
    window = reduce(Window.union, regions).grown(margin)
    cells, old = estimates.read(window), site.heights(window)
    differences, smoothed = cells["height"] - cells["offset"] - old, smooth(old, _RUGGED_TAPS)
    curvature = _curvature(old, smoothed)
    found = {}
    for region in regions:
        wide = region.grown(margin)
        around = wide.within(window)
        difference = differences[around]
        if soundings:
            difference = np.where(level_water(old[around]), np.nan, difference)
        valid = np.isfinite(difference[region.within(wide)])
        if not valid.any():
            continue
        scatter = _scatter_in(cells[around], difference, valid, lags, site.cell_size)
        rows, columns = _sampled(valid, stride)
        rows, columns = rows + region.row, columns + region.column
        at = rows - window.row, columns - window.column
        own, x, y = cells[at], (columns + 0.5) * site.cell[0], (rows + 0.5) * site.cell[1]
        known = own["noise"] + own["hidden"] + own["warp_variance"]
        slope = _slope(*(smoothed[at[0] + down, at[1] + along] for down, along in _NEIGHBOURS))
        sample = _Cells(x, y, differences[at], own["offset"], known, own["missed"], curvature[at], slope)
        found[region.row // region.height, region.column // region.width] = scatter, sample
    return found


def _scatter_in(cells: Records, difference: FloatArray, valid: BoolArray, lags: list[int], cell_size: float) -> Scatter:
    """`valid` covers a region, and the other arrays a margin around it too."""
    region, wide = Window(0, 0, *valid.shape), Window(0, 0, *valid.shape).grown((len(cells) - len(valid)) // 2)
    places = np.flatnonzero(valid)
    some = cells[region.within(wide)][np.divmod(places[:: places.size // _LEAST_PER_REGION + 1], region.width)]
    grain, hidden = np.median([some["grain"], some["hidden"]], axis=1)
    near = region.grown(lags[-1]).within(wide)
    scatter = measure_scatter(difference[near], cells["noise"][near], float(grain) / cell_size**2, lags)
    return scatter._replace(known=scatter.known + hidden)


def _sampled(valid: BoolArray, stride: int) -> tuple[IntArray, IntArray]:
    """The rows and columns of the valid cells on a coarser lattice, or failing that of the first."""
    rows, columns = np.nonzero(valid[::stride, ::stride])
    return (rows * stride, columns * stride) if rows.size else np.divmod([valid.argmax()], valid.shape[1])


def _curvature(heights: FloatArray, smoothed: FloatArray) -> FloatArray:
    """How curved the model is around each cell, as a squared height."""
    return smooth(np.square(heights - smoothed), _RUGGED_TAPS)


def _slope(above: FloatArray, below: FloatArray, left: FloatArray, right: FloatArray) -> FloatArray:
    """How steep it is, as a squared height, from the smoothed neighbours of some cells. Beside a void it is level."""
    return np.fmax(np.square(below - above), 0) / 4 + np.fmax(np.square(right - left), 0) / 4


def _fit_ruggedness(
    cells: _Cells, variance: FloatArray, spread: float, allowed: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """The shares of the typical variance that go with curvature and with slope, and the gain of each."""
    some = np.flatnonzero(allowed)[:: max(allowed.sum() // 10_000, 1)]
    rugged = np.array([cells.curvature[some], cells.slope[some]])
    typical = np.maximum(np.median(rugged, axis=1), 0.1 * rugged.mean(axis=1)) + LEAST_SIGMA**2
    squares, known, variance = np.square(cells.difference[some] / spread), cells.known[some], variance[some]

    def surprise(shares: FloatArray) -> float:
        """By a Student-t with tails so heavy that real change hardly counts."""
        total = known + variance * (1 - shares.sum() + shares / typical @ rugged)
        return float(np.mean(np.log(total) / 2 + 2.5 * np.log1p(squares / total / 4))) + 0.01 * np.count_nonzero(shares)

    pairs = (np.array(pair) for pair in itertools.product(_RUGGED_SHARES, repeat=2) if sum(pair) < 1)
    shares = min(pairs, key=surprise)
    return shares, shares / typical
