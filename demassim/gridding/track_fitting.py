"""Choosing how to interpolate between lines, by holding whole lines out and predicting them from the others."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.geostat.error_mixture import ErrorMixture
from demassim.gridding.channels import Channel, through_sections
from demassim.gridding.held_out import CrossValidation
from demassim.gridding.track_cells import Lines, Relief, Under
from demassim.gridding.track_kriging import (
    DRY,
    HEIGHT,
    RISE,
    ROUGH,
    Frame,
    Interpolated,
    Rivers,
    on_the_map,
    typical_side,
)
from demassim.points.store import Spill
from demassim.points.tracks import Layout, line_numbers, pair_width, thinned

_RATIOS = (1.0, 3.0, 8.0, 20.0)
_SHARES = (0.0, 0.5, 1.0)
_GRADED = (0.0, 1.0, 1000.0)  # times what the lines nearby show: none of the model's relief is left out, that, or all
_LEAST_ROUGH = (0.03, 0.1, 0.3, 1.0, 10.0)  # of the mean
_SIZED = 20_000  # points from which the lines' spacing in a river's coordinates is measured
_RIVER_WIDTHS = 4.0  # of the points' median distance from it, which is a quarter of a river's breadth
_FOLDS, _SITES = 4, 60  # and so many places are held out in each fold
_HELD, _TESTED, _APART = 1.5, 0.75, 3.0  # in spacings from such a place: its line is removed, tested, and alone
_UNTESTED_SLOPE = 0.05  # assumed between lines that are too few to be held out


class _Fold(NamedTuple):
    kept: IntArray
    tested: IntArray


class _Trial(NamedTuple):
    """Errors at the tested points, NaN where a point is not covered; and those `unaided` by the usual depths."""

    frame: Frame
    relief: Relief
    errors: FloatArray
    unaided: FloatArray
    looseness: FloatArray
    values: FloatArray


class _HeldLines:
    """The observations around some sites, and in each fold the lines through those sites, which are tested."""

    def __init__(self, lines: Lines, observations: Spill, sites: list[FloatArray], pair: float) -> None:
        site, margin = lines.site, lines.site.cells_in(_APART * lines.spacing)
        windows = [site.window_around(place[:1], place[1:]).grown(margin) for place in np.concatenate(sites)]
        records = lines.read(observations, windows)
        self._places, height = np.c_[records["x"], records["y"]], records["z"].astype(np.float64)
        under = lines.under(self._places)
        self.relief = Relief.of(height, under)
        self._values = self.relief.values(self._places, height, under, lines.spacing)
        folds = (_fold(self._places, own, lines.spacing, pair) for own in sites)
        self.folds = [fold for fold in folds if fold.kept.size > 2 and fold.tested.size]
        self._kept_values = [
            self.relief.values(self._places[kept], height[kept], Under(*(each[kept] for each in under)), lines.spacing)
            for kept, _ in self.folds
        ]
        tested = np.concatenate([np.empty(0, np.int64), *(fold.tested for fold in self.folds)])
        self.truth, self.under = height[tested], Under(under.model[tested], under.shore[tested])
        self._reach = lines.reach._replace(gap=lines.reach.gap + lines.spacing)

    def model_error(self, cell: float) -> ErrorMixture | None:
        dry = self._values[:, DRY] > 0
        return ErrorMixture.of_points(self._places[dry], self._values[dry, RISE], cell) if dry.sum() > 2 else None

    def predicted(self, frame: Frame, rivers: Rivers | None = None) -> Interpolated:
        parts = []
        for (kept, tested), values in zip(self.folds, self._kept_values, strict=True):
            data = self._places[kept], values, self._places[tested], frame, self._reach
            parts.append(rivers.interpolate(*data)[0] if rivers else on_the_map(*data))
        return Interpolated._make(map(np.concatenate, zip(*parts, strict=True)))

    def usual_share(self, lines: Lines) -> float:
        """The mean variance between the lines as they lie, over that across the double gap where one is held out."""
        tested = self._places[np.concatenate([fold.tested for fold in self.folds])]
        targets = tested + np.random.default_rng(0).uniform(-lines.spacing, lines.spacing, tested.shape) / 2
        shares = lines.relief.share_of_error(*lines.interpolate(self._places, self._values, targets))
        return float(np.nanmean(shares)) if np.isfinite(shares).any() else 1.0

    def best_trial(self, found: Interpolated, frame: Frame) -> _Trial:
        unit = float(np.nanmean(found.looseness)) + 1e-9
        looseness = found.looseness / unit
        trials = []
        for kriged, deepens, graded in itertools.product(_SHARES, _SHARES, _GRADED):
            relief = replace(self.relief, deepens=deepens, graded=graded)
            errors, unaided = (
                each.heights(found.mixed(kriged), self.under) - self.truth
                for each in (relief, replace(relief, deepens=0.0))
            )
            trials.append(
                _Trial(frame._replace(kriged=kriged, unit=unit), relief, errors, unaided, looseness, found.linear)
            )
        return min(trials, key=lambda trial: float(np.nanmean(np.square(trial.errors))))


def fit_lines(
    lines: Lines, observations: Spill, sample: FloatArray, centrelines: list[FloatArray], are_far: bool = False
) -> tuple[Lines, CrossValidation]:
    """`sample` has the places of some of the stratum's points, from all over it.

    Between lines that `are_far` apart, the model's error is kriged with the covariance that it shows along them.
    """
    layout, sample = Layout(lines.spacing, lines.reach.gap), thinned(sample, lines.site.cell_size)
    held = _HeldLines(lines, observations, _sites(sample, layout.spacing), pair_width(sample))
    model_error = held.model_error(lines.site.model_cell)
    if are_far:
        lines = replace(lines, on_map=lines.on_map._replace(error=model_error))
    if lines.on_map.error:
        held.truth[np.isnan(held.under.model)] = np.nan  # voids are then not filled, and so not tested
    sections = [] if centrelines or are_far else through_sections(sample, layout)
    rivers = _rivers(centrelines or sections, sample, layout, lines.reach.fringe)
    on_map = held.predicted(lines.on_map) if held.folds else None
    if on_map is None or np.isnan(on_map.looseness + held.truth).all():
        return _untested(replace(lines, relief=held.relief, rivers=rivers)), CrossValidation(*np.empty((4, 0)))

    plain = best = held.best_trial(on_map, lines.on_map)
    lines = replace(lines, on_map=plain.frame)
    if rivers and (along := _best_along(rivers, held, plain, sample, layout)):
        gain = _gain(along, plain)
        if centrelines or gain < 1:
            # Where the map's coordinates stand in for a river's, their larger error counts.
            stand_in = plain.frame._replace(unit=plain.frame.unit * min(gain + 1e-3, 1))
            best, lines = along, replace(lines, rivers=rivers, along=along.frame, on_map=stand_in)

    known, wet = np.isfinite(best.errors + plain.errors), held.under.shore > 0
    # The usual depths were fitted with the held-out lines in view, so only half of what they gain is believed.
    squares = (np.square(best.errors) + np.square(best.unaided)) / 2

    def surprise(relief: Relief) -> float:
        shares = relief.share_of_error(best.values, best.looseness + 0.01)[known]
        return float(np.log(np.mean(squares[known] / shares) + 1e-12) + np.log(shares).mean())

    rough = float(best.values[known, ROUGH].mean()) + 1e-8
    relief = best.relief if are_far else replace(best.relief, error=model_error, held_at=plain.frame.unit)
    relief = min((replace(relief, least_rough=share * rough) for share in _LEAST_ROUGH), key=surprise)
    shares = relief.share_of_error(best.values, best.looseness)
    bed, land = (_variance(squares, shares, known & own if (known & own).any() else known) for own in (wet, ~wet))
    tin_errors, sigmas = on_map.linear[:, HEIGHT] - held.truth, np.sqrt(np.where(wet, bed, land) * shares)
    lines = replace(lines, relief=relief, bed=bed, land=land)
    scale = min(math.sqrt(held.usual_share(lines) / shares[known].mean()), 1.0)
    scaled = (scale * each[known] for each in (best.errors, tin_errors, sigmas, np.ones(known.size)))
    return lines, CrossValidation._make(scaled)


def _best_along(rivers: Rivers, held: _HeldLines, plain: _Trial, sample: FloatArray, layout: Layout) -> _Trial | None:
    placed = (channel.coordinates(sample[:: len(sample) // _SIZED + 1]) for channel in rivers.channels)
    own = max((coordinates[distance < rivers.width] for coordinates, distance in placed), key=len)
    trials = []
    for ratio in _RATIOS if len(own) > 2 else ():
        frame = Frame(ratio, typical_side(own, ratio, layout.gap) / 2)
        found = held.predicted(frame, rivers)
        if np.isfinite(found.looseness + plain.errors).any():
            trials.append(held.best_trial(found, frame))
    return min(trials, key=lambda trial: _gain(trial, plain), default=None)


def _gain(trial: _Trial, other: _Trial) -> float:
    """The ratio of their squared errors, at the points that both cover."""
    both = np.isfinite(trial.errors + other.errors)
    return float(np.square(trial.errors[both]).sum() / (np.square(other.errors[both]).sum() + 1e-12))


def _sites(sample: FloatArray, spacing: float) -> list[FloatArray]:
    """For each fold, places far enough apart for their lines to be held out together."""
    left = np.random.default_rng(0).permutation(thinned(sample, spacing / 4))
    folds = []
    for _ in range(_FOLDS):
        chosen, free = list[FloatArray](), left
        while len(free) and len(chosen) < _SITES:
            chosen.append(free[0])
            free = free[np.linalg.norm(free - free[0], axis=1) > _APART * spacing]
        if chosen:
            folds.append(np.array(chosen))
            left = left[KDTree(folds[-1]).query(left)[0] > _TESTED * spacing]
    return folds


def _fold(places: FloatArray, sites: FloatArray, spacing: float, pair: float) -> _Fold:
    tree, held, tested = KDTree(places), np.zeros(len(places), bool), np.zeros(len(places), bool)
    for place, near in zip(sites, map(np.array, tree.query_ball_point(sites, _HELD * spacing)), strict=True):
        if near.size:
            distance, numbers = np.linalg.norm(places[near] - place, axis=1), line_numbers(places[near], spacing, pair)
            own = numbers == numbers[distance.argmin()]
            held[near[own]] = tested[near[own & (distance < _TESTED * spacing)]] = True
    around = KDTree(sites).query(places)[0] < _APART * spacing
    return _Fold(np.flatnonzero(around & ~held), np.flatnonzero(tested))


def _variance(squares: FloatArray, shares: FloatArray, which: BoolArray) -> float:
    """Between the scale that suits the largest errors and the one that suits most places, but covering 95%."""
    squares, shares = squares[which], shares[which] + 0.01
    scale = math.sqrt(squares.sum() / shares.sum() * np.mean(squares / shares))
    return max(scale, float(np.quantile(squares / shares, 0.95)) / 1.96**2)


def _rivers(centrelines: list[FloatArray], sample: FloatArray, layout: Layout, fringe: float) -> Rivers | None:
    if not centrelines:
        return None
    channels = [Channel.through(line, layout) for line in centrelines]
    distance = KDTree(np.concatenate([channel.vertices for channel in channels])).query(sample)[0]
    return Rivers(channels, _RIVER_WIDTHS * float(np.median(distance)) + fringe, fringe)


def _untested(lines: Lines) -> Lines:
    """Two sections still make a bed: linear between them."""
    if lines.on_map.error and not lines.rivers:
        # The looseness is then a variance already.
        return replace(lines, relief=replace(lines.relief, least_rough=math.inf), bed=1.0, land=1.0)
    variance, frame = (_UNTESTED_SLOPE * lines.spacing / 2) ** 2, lines.on_map._replace(unit=lines.spacing)
    return replace(lines, on_map=frame, along=frame if lines.rivers else None, bed=variance, land=variance)
