"""Statistics that outliers and real change do not move."""

import numpy as np

from demassim.core.arrays import FloatArray

MAD_TO_SIGMA = 1.4826
_PEAK_SIGMAS = 2.2
_PEAK_SHRINKAGE = 0.84  # of a normal distribution's sigma, when clipped there again and again
_TWO_HUMP_KURTOSIS = 2.3
_LEAST_PEAK_WIDTH = 0.01  # m: a narrower peak is rounding, or a copy of the same data


def nmad(values: FloatArray) -> float:
    """The normalised median absolute deviation: the standard deviation, for normal values."""
    return robust_rms(values - np.median(values))


def robust_rms(residuals: FloatArray) -> float:
    """As `nmad`, but about zero."""
    return MAD_TO_SIGMA * float(np.median(np.abs(residuals)))


def rms(values: FloatArray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def main_population(values: FloatArray, share: float = 0.25) -> tuple[float, float]:
    """Mean and standard deviation of the densest cluster of lengths, which need not hold half of them.

    It starts from the narrowest interval that holds `share` of the values, and widens to four sigmas. A
    much narrower peak within that, as of unchanged land beside a shifting beach, is a cluster of its own,
    and so is one of two humps.
    """
    ordered = np.sort(values)
    peak = _peak(ordered, share)
    whole = _widened(ordered, peak, 4.0)
    squares = np.square(whole - whole.mean())
    two_humps = squares @ squares / whole.size < _TWO_HUMP_KURTOSIS * squares.mean() ** 2
    if ordered.size > 500 and _LEAST_PEAK_WIDTH < peak.std() < whole.std() / (2 if two_humps else 4):
        return float(peak.mean()), float(peak.std()) / _PEAK_SHRINKAGE
    return float(whole.mean()), float(whole.std())


def _peak(ordered: FloatArray, share: float) -> FloatArray:
    count = min(max(int(share * ordered.size), 8), ordered.size)
    first = int(np.argmin(ordered[count - 1 :] - ordered[: ordered.size - count + 1]))
    return _widened(ordered, ordered[first : first + count], _PEAK_SIGMAS)


def _widened(ordered: FloatArray, members: FloatArray, sigmas: float) -> FloatArray:
    for _ in range(60):
        middle, reach = members.mean(), sigmas * members.std() + 1e-9
        low, high = np.searchsorted(ordered, [middle - reach, middle + reach])
        if high - low <= 1.0005 * members.size:
            break
        members = ordered[low:high]
    return members


def biweight(scaled: FloatArray) -> FloatArray:
    """Tukey's weight: 1 at zero, and 0 from ±1 outwards."""
    return np.square(np.maximum(1 - np.square(scaled), 0))
