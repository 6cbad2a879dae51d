"""Carrying the survey's differences from the model into its holes, and past its rim.

Around each cell that no point saw, the differences along the rim are fitted by a plane, less a share of the model's own
relief. The share is 0 where the ground moved as a whole, and 1 where it was graded. The smallest window that surrounds
the cell is used, and what the fit leaves says how far to believe it.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from demassim.assimilate.scales import REACH, block_near, blurred, halved, spread
from demassim.assimilate.seams import fading
from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel, bare_part
from demassim.geostat.error_mixture import ErrorMixture

_WIDEST_HOLE = 130.0  # m across
_CHANGE_SIGMAS = 2.0  # a rim that differs by so many has as likely changed as not
_HIDDEN_SHAPE = 0.15  # of its height: how far change may depart, within a hole, from what its rim shows
_HIDDEN_SLOPE, _SMOOTH_RIM = 0.02, 0.1  # of ground that no survey has seen; and metres about a plane
_NEGLIGIBLE = 0.1  # of a cell's sigma
_BLOCKS = 16, 64  # the least and the greatest of the widest block, which sets a tile's halo
# Weighted sums over the rim, of x, y, the model's height (o) and the difference (d), of level cells, and of variances.
_W, _X, _Y, _XX, _XY, _YY, _O, _OX, _OY, _OO, _D, _DX, _DY, _DO, _DD, _LEVEL, _VARIANCE, _SUMS = range(18)
_MEAN, _SQUARE, _MISFIT, _SHARE_LEVEL, _OF_RIM, _TOTAL, _LEFT, _BESIDE, _REACHED, _RESULTS = range(10)


class Carried(NamedTuple):
    """At some cells: the difference that the rim suggests, and the variance by which the rim itself departs from that.

    `of_rim` is the variance of the rim's own heights, and `beside` the plain mean along its nearest part.
    `distance` is to the nearest point, in metres, and `enclosed` from 0 to 1. `on_fringe` is the chance that the
    survey's outline holds the cell all the same. `level` is the share of the rim that lies
    on level cells of the model.
    """

    difference: FloatArray
    beside: FloatArray
    misfit: FloatArray
    of_rim: FloatArray
    distance: FloatArray
    enclosed: FloatArray
    on_fringe: FloatArray
    level: FloatArray


class Beyond(NamedTuple):
    """What to add to the model at those cells, its variance, and the probability of change, with its sign."""

    raised: FloatArray
    variance: FloatArray
    changed: FloatArray


def beyond_the_points(
    rim: Carried,
    mobility: FloatArray,
    level: float,
    before: FloatArray,
    error: ErrorMixture,
    noise: float,
    seam_width: float,
) -> Beyond:
    """A mixture of two states: the cell lies in a hole, or outside the survey.

    It may move by the share `mobility`, and had the variance `before`. The survey lies `level` above the model on
    stable ground, and has this variance of `noise`.
    """
    distance = rim.distance
    difference, square, usual = rim.difference, np.square(rim.difference), error.variance + noise
    stable, meets = (_small(square, usual), _small(np.square(level + difference), usual + before))
    # Within a hole, the rim is believed as far as its fit explains it.
    believed = difference * square / (square + rim.misfit / 2 + 1e-12)
    misfit = np.maximum(rim.misfit - noise, np.minimum(before, rim.misfit))
    in_hole = rim.of_rim + misfit + np.maximum(misfit - before, 0) + np.square(difference - believed)
    in_hole += square * (_HIDDEN_SHAPE * np.minimum(distance / seam_width, 1)) ** 2
    # Outside, the model's error goes on as far as it correlates. Change may end at the rim, or not.
    correlation = error.correlation(distance) * error.variance / usual * np.maximum(1 - (distance / seam_width) ** 2, 0)
    offset = level**3 / (level**2 + before) * fading(distance, seam_width)
    is_error = _small(np.square(rim.beside), usual)
    outside = offset + is_error * correlation * rim.beside
    of_outside = (
        before + np.square(offset) + (1 - is_error) * np.square(rim.beside) * fading(distance, 3 * seam_width) / 3
    )

    enclosed, step = np.maximum(rim.enclosed, (1 - meets) * rim.on_fringe), level + believed - outside
    best = outside + enclosed * step
    variance = of_outside + enclosed * (in_hole - of_outside) + enclosed * (1 - enclosed) * np.square(step)
    # A move that is small beside the cell's error gains nothing, and old heights are best left exactly as they were.
    best *= np.clip(np.abs(best) / (_NEGLIGIBLE * np.sqrt(before)) - 1, 0, 1)
    # A cell that may not move keeps its sigma, unless the ground all round it has changed.
    variance = mobility * variance + (1 - mobility) * (before + (1 - stable) * enclosed * (square + misfit))
    variance = np.minimum(variance, before) + np.maximum(variance - before * (1 + _NEGLIGIBLE), 0)
    return Beyond(mobility * best, variance, np.sign(difference) * (1 - stable) * enclosed * mobility)


def _small(square: FloatArray, variance: FloatArray | float) -> FloatArray:
    """From 1 for a difference that errors of this variance explain, to 0."""
    return 1 / (1 + np.square(square / (_CHANGE_SIGMAS**2 * variance)))


def widest_block(cell: float, finest: int) -> int:
    return min(max(block_near(_WIDEST_HOLE / REACH / cell), _BLOCKS[0], 2 * finest), _BLOCKS[1])


def carry(
    differences: FloatArray,
    variances: FloatArray,
    old: FloatArray,
    seen: BoolArray,
    level: BoolArray,
    cells: IntArray,
    cell: tuple[float, float],
    stray: float,
    usual: float,
    finest: int,
    widest: int,
) -> Carried:
    """The grids cover a window of whole `widest` blocks, in which the wanted `cells` are numbered row by row.

    The survey's outline may lie some `stray` metres beyond its last points, if they fell at random. On stable ground,
    the differences have the `usual` variance. Their own `variances` are of errors that do not show in their scatter.
    """
    land, block = np.isfinite(old), max(finest, 2)
    # Only the rim counts, or a heap that was surveyed to its toe would spill over.
    weights = np.minimum(4 * spread(land & ~seen, block), 1) * seen
    sums, old = np.zeros((_SUMS, old.shape[0] // 2, old.shape[1] // 2)), old - np.nanmean(old[seen])
    _add_cells(weights, differences, variances, old, level, sums)
    found = np.zeros((cells.size, _RESULTS))
    found[:, _LEFT] = 1
    rows, columns = np.divmod(cells, old.shape[1])
    heights = old.take(cells)
    for side in 2 ** np.arange(1, widest.bit_length()):
        if side >= block:
            windows = np.stack([blurred(np.pad(each, 1)) for each in sums], axis=-1)
            _fit_rims(windows, int(side), block, usual, rows, columns, heights, np.empty(_SUMS), found)
        sums = halved(sums) if side < widest else sums
    mean, square, misfit, share, of_rim = found[:, :_TOTAL].T / (found[:, _TOTAL] + 1e-30)
    distance, *chances = _enclosure(seen, land, cells, cell, REACH * widest / 2 * min(cell), stray)
    enclosed, on_fringe = np.clip(chances, 0, 1) * (found[:, _LEFT] < 1)
    misfit += np.maximum(square - mean**2, 0)
    return Carried(mean, found[:, _BESIDE], misfit, of_rim, distance, enclosed, on_fringe, share)


def bridge(
    heights: FloatArray,
    variances: FloatArray,
    land: FloatArray,
    seen: BoolArray,
    cells: IntArray,
    cell: tuple[float, float],
    *blocks: int,
) -> tuple[FloatArray, FloatArray]:
    """As `carry`, but with no old model: the heights of the cells that lie in holes, and their variances.

    `land` is zero, or NaN on water.
    """
    rim = carry(heights, variances, land, seen, np.zeros(seen.shape, bool), cells, cell, 0.0, _SMOOTH_RIM**2, *blocks)
    variance = rim.of_rim + rim.misfit + np.square(_HIDDEN_SLOPE * rim.distance)
    return np.where(rim.enclosed > 0.5, rim.difference, np.nan), variance


def _enclosure(
    seen: BoolArray, land: BoolArray, cells: IntArray, cell: tuple[float, float], radius: float, stray: float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The distance to the survey; and how surely a cell lies where no ball of this radius rolls in from outside."""
    distances, nearest = ndimage.distance_transform_edt(~seen, cell[::-1], return_indices=True)
    distance, outside = distances.take(cells), distances > radius
    if not outside.any():
        return distance, np.ones(cells.size), np.ones(cells.size)
    depth = ndimage.distance_transform_edt(~outside, cell[::-1]).take(cells) - radius - min(cell)
    chance = 1.5 - (distance + min(cell) / 2) / (stray + 1e-9)
    if not land.all():
        # Where the model ends too, as at a coast, the strip between the two is no outside.
        to_void, void = ndimage.distance_transform_edt(land, cell[::-1], return_indices=True)
        width = np.hypot(*((nearest - void).reshape(2, -1)[:, cells].T * cell[::-1]).T)
        way = distance + to_void.take(cells)
        is_between = (width > 0.93 * way) | (way < 2.5 * max(cell))
        chance = np.maximum(chance, is_between * (2 - width / (4 * max(stray, min(cell) / 2))))
    return distance, 0.5 + depth / distance, chance


@bare_kernel
def _add_cells(
    weights: FloatArray,
    differences: FloatArray,
    variances: FloatArray,
    old: FloatArray,
    level: BoolArray,
    sums: FloatArray,
) -> None:
    for row in range(weights.shape[0]):
        for column in range(weights.shape[1]):
            i, j, w, o = row >> 1, column >> 1, weights[row, column] / 4, old[row, column]
            if w > 0:
                x, y, d = float(column), float(row), differences[row, column]
                of_places = 1.0, x, y, x * x, x * y, y * y, o, o * x, o * y, o * o
                others = 1.0 * level[row, column], variances[row, column]
                for k, term in enumerate((*of_places, d, d * x, d * y, d * o, d * d, *others)):
                    sums[k, i, j] += w * term


@bare_part
def _rises(value: float, low: float, high: float) -> float:
    """Smoothly from 0 to 1."""
    part = min(max((value - low) / (high - low), 0.0), 1.0)
    return part * part * (3 - 2 * part)


@bare_kernel
def _fit_rims(
    windows: FloatArray,
    side: int,
    finest: int,
    usual: float,
    rows: IntArray,
    columns: IntArray,
    heights: FloatArray,
    s: FloatArray,
    found: FloatArray,
) -> None:
    """Give each cell's remaining weight to the fit in this window, as far as it surrounds the cell, and fits."""
    for cell in range(rows.size):
        result = found[cell]
        if result[_LEFT] == 0:
            continue
        down, along = (rows[cell] + 0.5) / side + 0.5, (columns[cell] + 0.5) / side + 0.5
        i, j = int(down), int(along)
        down, along = down - i, along - j
        for k in range(_SUMS):
            upper = windows[i, j, k] + along * (windows[i, j + 1, k] - windows[i, j, k])
            s[k] = upper + down * (
                windows[i + 1, j, k] + along * (windows[i + 1, j + 1, k] - windows[i + 1, j, k]) - upper
            )
        amount = _rises(s[_W] * (side / finest) ** 2, 0.005, 0.05)
        if amount == 0:
            continue
        for k in range(_X, _SUMS):
            s[k] /= s[_W]
        nearest = amount * (1 - result[_REACHED])
        result[_REACHED] += nearest
        result[_BESIDE] += nearest * s[_D]
        xx, yy, xy = s[_XX] - s[_X] ** 2 + 0.1, s[_YY] - s[_Y] ** 2 + 0.1, s[_XY] - s[_X] * s[_Y]
        determinant = xx * yy - xy * xy
        xx, yy, xy = yy / determinant, xx / determinant, -xy / determinant
        x, y = columns[cell] - s[_X], rows[cell] - s[_Y]
        ox, oy = s[_OX] - s[_O] * s[_X], s[_OY] - s[_O] * s[_Y]
        dx, dy = s[_DX] - s[_D] * s[_X], s[_DY] - s[_D] * s[_Y]
        oo = max(s[_OO] - s[_O] ** 2 - (ox * ox * xx + 2 * ox * oy * xy + oy * oy * yy), 0.0) + 1e-8
        dd = max(s[_DD] - s[_D] ** 2 - (dx * dx * xx + 2 * dx * dy * xy + dy * dy * yy), 0.0) + 1e-8
        do = s[_DO] - s[_D] * s[_O] - (dx * ox * xx + (dx * oy + dy * ox) * xy + dy * oy * yy)
        graded = min(max(-do / oo, 0.0), 1.0) * min(3 * do * do / (oo * dd), 1.0)
        # A noisy model looks graded too, but its detail must stay unless the rim has changed.
        graded *= _rises(s[_DD] / usual, 2.0, 2 * _CHANGE_SIGMAS**2)
        # The cell's distance from the rim's middle, in the rim's own widths: 0 within a ring, and 2 or more outside.
        leverage = x * x * xx + 2 * x * y * xy + y * y * yy
        east, south = dx + graded * ox, dy + graded * oy
        slope = (east * x * xx + (east * y + south * x) * xy + south * y * yy) / (1 + (leverage / 4) ** 2)
        value = s[_D] + slope - graded * (heights[cell] - s[_O])
        weight = result[_LEFT] * amount * min(1.1 / (1 + (leverage / 2) ** 2), 1.0)
        result[_LEFT] -= weight
        misfit = dd + 2 * graded * do + graded * graded * oo
        weight /= misfit + usual
        result[_TOTAL] += weight
        result[_MEAN] += weight * value
        result[_SQUARE] += weight * value * value
        result[_MISFIT] += weight * misfit
        result[_SHARE_LEVEL] += weight * s[_LEVEL]
        result[_OF_RIM] += weight * s[_VARIANCE]
