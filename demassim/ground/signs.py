"""Whether an area that differs from the old model is ground, judged by a few general signs.

Loose material stands no steeper than some 45°, has the texture of terrain, and runs out at its foot. Plants, roofs and
false matches do not. Each other explanation of an area gets odds against ground, which are log-linear in the signs.
"""

from typing import Literal, NamedTuple, get_args

import numpy as np
from scipy import ndimage, special

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel
from demassim.core.graphs import components
from demassim.core.planes import NO_POINTS, fit_plane, with_point
from demassim.surface.smoothing import dilate

Reason = Literal["plants or buildings", "false heights", "noise on water", "interpolated gaps"]
REASONS: tuple[Reason, ...] = get_args(Reason)

_REPOSE, _SHEER = 0.9, 1.6  # slopes: loose material stands at the first, and nothing does at the second
_LUMP, _NOISE_SIGMAS = 0.2, 4.0  # m at least
_WIDEST_GAP = 32  # cells without a point, across which two are still compared
_FRAGMENT = 6  # cells: a steep or broken surface falls into pieces smaller than this
_ROUNDING = 0.002  # m: no survey is smoother
_QUIET, _CURVATURE = 0.3, 0.004  # of the survey's noise, and of a cell: ice and asphalt are smooth, but less so
_SMOOTH = 0.1  # of a cell's width: earth lies closer than this to its neighbours' plane, and shrubs do not
_CLASSED = 6.0  # log odds for what a cloud's producer has classed as ground
_WOOD = 25.0  # m
_WIDEST_OBJECT = 50.0  # m, where there is no old model


class Seen(NamedTuple):
    """One point for each cell of a grid, whose cells are `size` metres wide. `z` is NaN in empty cells.

    `x` and `y` are from the grid's corner, and `rise` is above the old model, or NaN where that has no height.
    A point may be `classed` as ground by its producer, `rejected` by the ground filter,
    or `afloat`: over the old model's level water, and clear of it.
    """

    x: FloatArray
    y: FloatArray
    z: FloatArray
    rise: FloatArray
    rejected: BoolArray
    afloat: BoolArray
    classed: BoolArray
    size: float


class Signs(NamedTuple):
    """For each area."""

    any: FloatArray
    """One, for the odds before any sign."""
    sheer: FloatArray
    """The share of its rim that is a wall, net of walls that face the other way."""
    steep: FloatArray
    """The logarithm of the share of its ups and downs that is steeper than loose material stands."""
    rough: FloatArray
    """The logarithm of its roughness, over the survey's noise and the old model's roughness."""
    height: FloatArray
    """The logarithm of its mean distance from the old model, in metres."""
    width: FloatArray
    """The logarithm of its width in metres: four times its area over its rim."""
    bulk: FloatArray
    """The same, up to the width of a wood. Plants and roofs are mostly narrow, but can be of any size."""


# A row for each reason, and a column for each sign. They are fitted by benchmarks/ground_signs.py.
WEIGHTS = np.array(
    [
        [4.5, 2.9, 1.0, 0.3, 0.0, 0.0, -1.3],
        [-8.7, 3.6, 0.0, 1.6, 2.5, -1.9, 0.0],
        [-5.6, 0.0, 0.0, 3.7, -0.6, 0.0, 0.0],
        [2.2, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
    ]
)


class Areas(NamedTuple):
    """`label` numbers each cell's area from 1, and is 0 elsewhere. `signs`, `possible` and the share that is
    `classed` start at area 1.

    `possible` has a column for each reason. `rise` is measured from the surroundings where the old model has no height.
    """

    label: IntArray
    signs: Signs
    possible: BoolArray
    classed: FloatArray
    rise: FloatArray
    is_smooth: BoolArray

    def chances(self) -> FloatArray:
        """For each area, the probability of each reason."""
        odds = np.where(self.possible, np.column_stack(self.signs) @ WEIGHTS.T, -np.inf)
        return special.softmax(np.column_stack([_CLASSED * self.classed, odds]), axis=1)[:, 1:]


class _Steps(NamedTuple):
    """Pairs of cells that are next along a row or a column, with the `drop` from first to second over a `length`.

    A `lump` of it may be one stone, or noise.
    """

    first: IntArray
    second: IntArray
    drop: FloatArray
    lump: FloatArray
    length: FloatArray
    sheer: FloatArray


def find_areas(seen: Seen, least: float) -> Areas | None:
    """The areas that lie over `least` metres from the old model, parted at walls and where their kind changes."""
    known, rise = np.isfinite(seen.z), _with_voids_filled(seen)
    if not ((np.abs(rise) > least) | seen.afloat).any():
        return None
    bumps = _off_plane(seen, seen.z, known)
    # Noise falls below the ground as often as above it, and plants do not. A survey may be far noisier in a part.
    dips = np.clip(np.minimum(bumps, -rise), 0, seen.size)
    scatter = np.sqrt(2 * np.fmax(_mean_around(np.square(dips), 15), 0))
    changed = (np.abs(rise) > np.maximum(least, _NOISE_SIGMAS * scatter)) | seen.afloat
    if not changed.any():
        return None
    # Curvature is alike from cell to cell, and noise is not.
    roughness, grain = np.abs(bumps), np.log(np.abs(bumps - _mean_around(bumps, 3)) + _ROUNDING)
    # Flattened water and the steps of rounded heights have no noise either, and are meant.
    grain[(np.diff(seen.z, axis=0, append=np.nan) == 0) | (np.diff(seen.z, axis=1, append=np.nan) == 0)] = np.nan
    texture = np.exp(_mean_around(grain, 5))
    # Gaps that were interpolated agree with the old model in places, so the noise is measured well away from change.
    plain = np.isfinite(texture) & known & ~ndimage.maximum_filter(changed, 9)
    noise = _quantile(texture[plain if plain.sum() > known.sum() / 20 else known], 0.25)
    is_quiet = dilate(dilate(texture < min(_QUIET * noise, _ROUNDING + _CURVATURE * seen.size))) & known
    member = changed | is_quiet

    steps, kind = (
        _steps(seen, rise, member, scatter),
        np.select([is_quiet, seen.afloat, member], [2, 3, np.sign(rise)]).ravel(),
    )
    alike, gentle = kind[steps.first] == kind[steps.second], steps.sheer < 0.5
    label = _labelled(member, steps.first, steps.second, alike, gentle)
    own, count = label[member], label.max() + 1

    def mean(values: FloatArray | BoolArray) -> FloatArray:
        usable = np.isfinite(values)
        return np.bincount(own[usable], values[usable], count) / np.maximum(np.bincount(own[usable], None, count), 1)

    raised, of_old = mean(rise[member]), np.abs(np.nan_to_num(_off_plane(seen, seen.z - rise, member)[member]))
    sheer, steep, rim = _shapes(steps, label, rise, np.sign(raised), alike & gentle)
    width = 4 * seen.size * np.minimum((np.bincount(own, None, count) + 1) / (rim + 1), _WIDEST_GAP)
    signs = Signs(
        np.ones(count),
        sheer,
        np.log(steep + 0.01),
        mean(np.log((roughness[member] + noise) / (of_old + noise))),
        np.log(mean(np.abs(rise[member])) + _ROUNDING),
        np.log(width),
        np.log(np.minimum(width, _WOOD)),
    )
    possible = np.array([raised > 0, signs.any > 0, mean(seen.afloat[member]) > 0.5, mean(is_quiet[member]) > 0.5])
    possible &= mean(changed[member]) > 0
    is_smooth = _mean_around(roughness, 5) < _SMOOTH * seen.size
    return Areas(
        label, Signs._make(each[1:] for each in signs), possible.T[1:], mean(seen.classed[member])[1:], rise, is_smooth
    )


def _shapes(steps: _Steps, label: IntArray, rise: FloatArray, side: FloatArray, runs_on: BoolArray) -> FloatArray:
    """For each area, on this `side` of the model: the shares of sheer rim and of steep steps, and its rim in cells.

    Where a step `runs_on` into the next area, it shows neither a wall nor a foot.
    """
    totals = np.zeros((5, side.size))
    for own, other, drop in ((steps.first, steps.second, steps.drop), (steps.second, steps.first, -steps.drop)):
        area = label.take(own)
        on_rim, outwards = area != label.take(other), drop * side[area]
        # At its rim, an area answers only for its own height. A wall that faces it is its neighbour's.
        size = np.where(on_rim, np.clip(outwards, 0, np.abs(rise.take(own))), np.abs(drop))
        sheer = _sheerness(size - steps.lump, steps.length)
        walls = on_rim * np.where(outwards > 0, sheer, -steps.sheer)
        totals += [
            np.bincount(area, each, side.size)
            for each in (walls * ~runs_on, on_rim & ~runs_on, on_rim, size * sheer, size)
        ]
    walls, ends, rim, steep, whole = totals
    return np.array([walls / (ends + 1), steep / (whole + _LUMP), rim])


def _with_voids_filled(seen: Seen) -> FloatArray:
    """Without an old model, the rise is above the survey itself with its bumps shaved off."""
    void = np.isnan(seen.rise) & np.isfinite(seen.z)
    if not void.any():
        return seen.rise
    side = 2 * max(round(_WIDEST_OBJECT / 2 / seen.size), 1) + 1
    lowest = ndimage.minimum_filter(np.nan_to_num(seen.z, nan=np.inf), side)
    return np.where(void, seen.z - ndimage.maximum_filter(np.nan_to_num(lowest, posinf=-np.inf), side), seen.rise)


def _steps(seen: Seen, rise: FloatArray, member: BoolArray, scatter: FloatArray) -> _Steps:
    """A drop counts as far as both the heights and the change show it. So an old cliff is none, nor a filled pit."""
    columns = member.shape[1]
    pairs = []
    for turned in (False, True):
        known = np.isfinite(seen.z.T if turned else seen.z)
        line, place = np.divmod(np.flatnonzero(known), known.shape[1])
        cells = place * columns + line if turned else line * columns + place
        own = member.take(cells)
        near = np.flatnonzero((own[:-1] | own[1:]) & (line[:-1] == line[1:]) & (np.diff(place) <= _WIDEST_GAP))
        pairs.append([cells[near], cells[near + 1]])
    first, second = np.concatenate(pairs, axis=1)
    east, south, drop, of_change = (each.take(first) - each.take(second) for each in (seen.x, seen.y, seen.z, rise))
    drop = np.clip(drop, np.minimum(of_change, 0), np.maximum(of_change, 0))
    length = np.maximum(np.hypot(east, south), seen.size / 2)
    lump = np.maximum(_NOISE_SIGMAS * scatter.take(first), _LUMP)
    return _Steps(first, second, drop, lump, length, _sheerness(np.abs(drop) - lump, length))


def _sheerness(height: FloatArray, length: FloatArray) -> FloatArray:
    return np.clip((height / length - _REPOSE) / (_SHEER - _REPOSE), 0, 1)


def _labelled(member: BoolArray, first: IntArray, second: IntArray, alike: BoolArray, gentle: BoolArray) -> IntArray:
    """Cells that are alike are joined by gentle steps, and the fragments that are then left by any steps.

    A cell at a wall joins only one neighbour, or a single ramp of shrubs would tie a wood to the ground.
    """
    at_wall = np.zeros(member.size, bool)
    at_wall[first[~gentle]] = at_wall[second[~gentle]] = True
    numbers, at_wall = np.cumsum(member) - 1, at_wall[member.ravel()]
    first, second, gentle, count = numbers[first[alike]], numbers[second[alike]], gentle[alike], numbers[-1] + 1
    leader = np.arange(count)
    for own, other in ((first, second), (second, first)):
        follows = gentle & at_wall[own] & ~at_wall[other]
        leader[own[follows]] = other[follows]
    gentle &= (~at_wall[first] & ~at_wall[second]) | (leader[first] == second) | (leader[second] == first)
    pieces = components(first[gentle], second[gentle], count)
    is_small = (np.bincount(pieces) < _FRAGMENT)[pieces]
    joined = gentle | (is_small[first] & is_small[second])
    label = np.zeros(member.shape, np.int32)
    label[member] = components(first[joined], second[joined], count) + 1
    return label


def _quantile(values: FloatArray, share: float) -> float:
    values = values[np.isfinite(values)]
    return float(np.quantile(values[:: values.size // 20_000 + 1], share)) if values.size else _ROUNDING


def _mean_around(values: FloatArray, side: int) -> FloatArray:
    """Over a square of cells. NaN unless most of them have a value."""
    total, count = (
        ndimage.uniform_filter(each, side, np.float32) for each in (np.nan_to_num(values), np.isfinite(values))
    )
    return total / np.where(count > 0.5, count, np.nan)


def _off_plane(seen: Seen, heights: FloatArray, wanted: BoolArray) -> FloatArray:
    """How far each wanted cell's point lies under the plane of its neighbours, or NaN."""
    distances = np.full(heights.shape, np.nan, np.float32)
    _fit_planes(seen.x, seen.y, heights, wanted, 1e-6 * seen.size**2, distances)
    return distances


@bare_kernel
def _fit_planes(x: FloatArray, y: FloatArray, z: FloatArray, wanted: BoolArray, ridge: float, off: FloatArray) -> None:
    rows, columns = z.shape
    for i in range(rows):
        for j in range(columns):
            if wanted[i, j]:
                sums: tuple[float, ...] = NO_POINTS
                for r in range(max(i - 1, 0), min(i + 2, rows)):
                    for c in range(max(j - 1, 0), min(j + 2, columns)):
                        if (r != i or c != j) and not np.isnan(z[r, c]):
                            sums = with_point(sums, x[r, c] - x[i, j], y[r, c] - y[i, j], z[r, c] - z[i, j], 1.0)
                if sums[0] > 3:
                    off[i, j] = fit_plane(sums, ridge, 0.0)[0]
