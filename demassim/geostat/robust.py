"""Statistics that outliers and real change do not move."""

import numpy as np

from demassim.core.arrays import FloatArray

MAD_TO_SIGMA = 1.4826


def nmad(values: FloatArray) -> float:
    """The normalised median absolute deviation: the standard deviation, for normal values."""
    return float(MAD_TO_SIGMA * np.median(np.abs(values - np.median(values))))


def rms(values: FloatArray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def main_population(values: FloatArray, share: float = 0.25, clip: float = 4.0) -> tuple[float, float]:
    """Mean and standard deviation of the densest cluster, which need not hold half of the values.

    It starts from the narrowest interval that holds `share` of them, and widens to `clip` sigmas.
    """
    ordered = np.sort(values)
    count = min(max(int(share * ordered.size), 8), ordered.size)
    first = int(np.argmin(ordered[count - 1 :] - ordered[: ordered.size - count + 1]))
    members = ordered[first : first + count]
    for _ in range(50):
        reach = clip * members.std() + 1e-9
        low, high = np.searchsorted(ordered, [members.mean() - reach, members.mean() + reach])
        if high - low == members.size:
            break
        members = ordered[low:high]
    return float(members.mean()), float(members.std())


def biweight(scaled: FloatArray) -> FloatArray:
    """Tukey's weight: 1 at zero, and 0 from ±1 outwards."""
    return np.square(np.maximum(1 - np.square(scaled), 0))
