"""Each cell's straight line through time, from whichever epochs saw it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from demassim.core.arrays import FloatArray
from demassim.core.compiled import bare_kernel, bare_part

_BY_CHANCE = 1e-4  # that steady ground is called unsteady


class Rates(NamedTuple):
    """In metres a year. Where no steady rate fits, the largest `step` came at about `step_year`. Elsewhere it is NaN.

    `shares` has the factor of each epoch's height in the rate, if they span half of the series. A shorter span tells
    of other years, and is left out of a zone's rate.
    """

    rate: FloatArray
    sigma: FloatArray
    step_year: FloatArray
    step: FloatArray
    shares: FloatArray


def fit_rates(years: FloatArray, heights: FloatArray, variances: FloatArray) -> Rates:
    """The arrays have a row for each epoch."""
    found, shares = np.full((4, heights.shape[1]), np.nan), np.zeros(heights.shape, np.float32)
    limits = np.r_[np.inf, special.chdtri(np.arange(1, years.size), _BY_CHANCE)]
    _fit_lines(years - years.mean(), heights, variances, limits, found, shares)
    return Rates(found[0], found[1], found[2] + years.mean(), found[3], shares)


@bare_part
def _line(times: FloatArray, z: FloatArray, variances: FloatArray, without: int) -> tuple[float, ...]:
    """The count, the sum of weights, the mean time and height, the spread of the times, the slope, and chi squared."""
    count = total = t = h = tt = th = hh = 0.0
    first = np.nan
    for k in range(times.size):
        if k != without and not np.isnan(z[k]):
            first = z[k] if count == 0 else first
            weight, rise = 1 / variances[k], z[k] - first
            count, total, t, h = count + 1, total + weight, t + weight * times[k], h + weight * rise
            tt, th, hh = tt + weight * times[k] ** 2, th + weight * times[k] * rise, hh + weight * rise * rise
    spread, along = tt - t * t / total, th - t * h / total
    return (
        count,
        total,
        t / total,
        first + h / total,
        spread,
        along / spread,
        hh - h * h / total - along * along / spread,
    )


@bare_kernel
def _fit_lines(
    times: FloatArray,
    heights: FloatArray,
    variances: FloatArray,
    limits: FloatArray,
    found: FloatArray,
    shares: FloatArray,
) -> None:
    for cell in range(heights.shape[1]):
        z, own, without = heights[:, cell], variances[:, cell], -1
        count, total, middle, level, spread, slope, misfit = _line(times, z, own, without)
        if count < 2:
            continue
        is_steady = misfit <= limits[int(count) - 2]
        if not is_steady and count > 3:
            # One epoch may be bad. The first or the last may as well be right, and show a step.
            worst, most, first, last = -1, 0.0, -1, -1
            for k in range(times.size):
                if not np.isnan(z[k]):
                    first, last, elapsed = k if first < 0 else first, k, times[k] - middle
                    off = (z[k] - level - slope * elapsed) ** 2 / (own[k] - 1 / total - elapsed**2 / spread + 1e-12)
                    worst, most = (k, off) if off > most else (worst, most)
            if misfit - most <= limits[int(count) - 3]:
                without, is_steady = worst, first < worst < last
                count, total, middle, level, spread, slope, misfit = _line(times, z, own, without)
        excess = misfit / (count - 2) if misfit > limits[int(count) - 2] else 1.0
        found[0, cell], found[1, cell] = slope, math.sqrt(excess / spread)
        earlier, largest, start = -1, 0.0, np.inf
        for k in range(times.size):
            if not np.isnan(z[k]):
                shares[k, cell] = (times[k] - middle) / (own[k] * spread) * (k != without)
                if not is_steady and earlier >= 0 and abs(z[k] - z[earlier]) > largest:
                    largest = abs(z[k] - z[earlier])
                    found[2, cell], found[3, cell] = (times[k] + times[earlier]) / 2, z[k] - z[earlier]
                earlier, start = k, min(start, times[k])
        if 2 * (times[earlier] - start) < times[-1] - times[0]:
            shares[:, cell] = 0
