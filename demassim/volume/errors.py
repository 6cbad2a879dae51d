"""How wrong a volume may be. Errors of height are correlated, so they average out only slowly over an area.

The ground around a zone shows how much is left of them in the means of ever larger squares. A mixture of errors with
different reaches is fitted to that, and then summed over the zone's own shape. Lengths are in pixels of a `Picture`.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.robust import main_population, robust_rms
from demassim.geostat.error_mixture import ErrorMixture, correlations

_WHITE = 0.03  # an area far below a pixel's
_LEAST_SQUARES = 2.0  # that fit side by side in the ground
_LEAST_PIXELS = 100
_CHANGE_SIGMAS = 4.5
_NEGLIGIBLE = 0.001  # m
_WIDEST = 3.0  # inside a zone, errors are taken to be at most this many times what short distances show
_SHORT = 20.0  # m
# Of a stated variance, where no ground shows its reach: in one cell, over a short distance, and everywhere.
_USUAL_SHARES = (0.5, 0.45, 0.05)


def per_cell(mixture: ErrorMixture, cells: int) -> float:
    """The variance of one cell, where a pixel is the mean of `cells` by `cells`."""
    return mixture.variance + (cells**2 - 1) * float(mixture.variances[mixture.areas == _WHITE].sum())


def is_negligible(mixture: ErrorMixture) -> bool:
    return mixture.variance < _NEGLIGIBLE**2


def usual_mixture(pixel: float, cells: int) -> ErrorMixture:
    """For a variance of 1 in each cell, and pixels of `pixel` metres."""
    areas = np.array([_WHITE, math.pi * max(_SHORT / pixel, 2 / cells) ** 2, math.inf])
    return ErrorMixture(np.array(_USUAL_SHARES) / [cells**2, 1, 1], areas)


def is_enough(ground: BoolArray) -> bool:
    return bool(ground.sum() >= _LEAST_PIXELS)


def from_differences(differences: FloatArray, size: float) -> tuple[ErrorMixture, float]:
    """From ground that should not differ at all, for a zone `size` pixels across. Also its usual difference."""
    unchanged = _unchanged(differences)
    return _fit(lambda side: _level(unchanged, side), _sides(2 * size), bends=False, shared=True), _mean(unchanged)


def from_changed_ground(differences: FloatArray, pixel: float) -> tuple[ErrorMixture, float]:
    """Where no ground is known to be unchanged, the commonest difference stands for it. Also gives that, or 0."""
    unchanged, size = _unchanged(differences), math.sqrt(np.isfinite(differences).sum())
    usual = _mean(unchanged)
    mixture = _fit(lambda side: _level(unchanged - usual, side), _sides(size / 5), bends=False)
    seconds = _second_differences(differences, max(round(min(max(_SHORT / pixel, 2), size / 16)), 1))
    # An error of level would show at the edge too. Above a toe line, the surfaces meet there.
    known = np.isfinite(differences)
    edge = differences[known & ~ndimage.binary_erosion(known)]
    if edge.size and np.quantile(np.abs(edge), 0.75) < abs(usual) / 2:
        usual = 0.0
    return mixture.at_most((_WIDEST * robust_rms(seconds)) ** 2 / 6) if seconds.size else mixture, usual


def from_relief(heights: FloatArray, size: float) -> ErrorMixture:
    """How far a surface bends, by its errors and by its ground, for a zone `size` pixels across."""
    return _fit(lambda side: _bend(heights, side), _sides(size / 2), bends=True)


def from_rim(misfits: FloatArray, size: float, cells: int) -> ErrorMixture:
    """From the departures of a rim from its plane, in their order along it."""
    white = robust_rms(np.diff(misfits, 2)) ** 2 / 6 if misfits.size > 2 else 0.0
    broad = max(float(np.mean(np.square(misfits))) - white, 0.0)
    return ErrorMixture(np.array([white / cells**2, broad]), np.array([_WHITE, math.pi * max(size / 4, 1) ** 2]))


def _unchanged(differences: FloatArray) -> FloatArray:
    values = differences[np.isfinite(differences)]
    if values.size == 0:
        return differences
    middle, spread = main_population(values[:: values.size // 20_000 + 1], 0.5)
    changed = np.abs(differences - middle) > _CHANGE_SIGMAS * spread + _NEGLIGIBLE
    # A change has a skirt. A lone blunder has none.
    changed |= ndimage.binary_dilation(ndimage.binary_erosion(changed), iterations=3)
    return np.where(changed, np.nan, differences)


def _mean(values: FloatArray) -> float:
    return float(np.nansum(values) / max(np.isfinite(values).sum(), 1))


def _sides(largest: float) -> list[int]:
    return [2**power for power in range(math.floor(math.log2(max(largest, 2))) + 1)]


def _means(values: FloatArray, side: int, least_share: float) -> FloatArray:
    known = np.isfinite(values)
    sums, share = (ndimage.uniform_filter(each, side, mode="constant") for each in (np.nan_to_num(values), known * 1.0))
    return np.where(share > least_share, sums / np.maximum(share, 1e-9), np.nan)


def _level(values: FloatArray, side: int) -> tuple[float, float]:
    """The mean square of the means of squares of this side, and about how many of those are independent."""
    means = _means(values, side, 0.7)
    count = int(np.isfinite(means).sum())
    return _mean(np.square(means)), (math.sqrt(count) / side + 1) ** 2 if count else 0.0


def _bend(values: FloatArray, side: int) -> tuple[float, float]:
    """As `_level`, of second differences, which no slope adds to and few other heaps spoil."""
    seconds = _second_differences(_means(values, side, 1 - 1e-6), side)
    return (robust_rms(seconds) ** 2, seconds.size / side**2 / 2 + 1) if seconds.size else (0.0, 0.0)


def _second_differences(values: FloatArray, lag: int) -> FloatArray:
    both = [(each[: -2 * lag] + each[2 * lag :] - 2 * each[lag:-lag]).ravel() for each in (values, values.T)]
    seconds = np.concatenate(both)
    return seconds[np.isfinite(seconds)]


def _fit(
    measure: Callable[[int], tuple[float, float]], sides: list[int], bends: bool, shared: bool = False
) -> ErrorMixture:
    found = [(side, *measure(side)) for side in sides]
    found = [each for each in found if each[2] >= _LEAST_SQUARES]
    if not found:
        return ErrorMixture(np.zeros(1), np.array([_WHITE]))
    used, variances, counts = np.array(found).T
    reaches = np.geomspace(0.7, used[-1] * (4 if bends else 1), 2 * used.size + 3)
    areas = np.r_[_WHITE, math.pi * reaches**2, [math.inf] * shared]
    terms = np.array([[_shown(int(side), area, bends) for area in areas] for side in used])
    # However many squares there are, real errors are never just such a mixture.
    trust, expected = np.sqrt(np.minimum(counts, 200)), variances
    for _ in range(3):
        mixture = ErrorMixture.fitted(areas, terms, variances, trust / (expected + 1e-14))
        expected = terms @ mixture.variances
    return mixture


def _shown(side: int, area: float, bends: bool) -> float:
    """The share of an error's variance that `_level` or `_bend` shows."""
    square = np.full(side, 1 / side)
    profile = np.r_[square, -2 * square, square] if bends else square
    return math.prod(float(each @ correlations(np.arange(each.size), area) @ each) for each in (square, profile))
