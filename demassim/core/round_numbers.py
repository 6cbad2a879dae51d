"""Round numbers for axes, legends and scale bars."""

import math
from collections.abc import Sequence

ONE_TWO_FIVE = (1.0, 2.0, 5.0)
_TOLERANCE = 1e-6


def ladder(low: float, high: float, rungs: Sequence[float] = ONE_TWO_FIVE) -> list[float]:
    """The rungs times powers of ten, from `low` to `high`."""
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    values = [float(f"{rung}e{power}") for power in powers for rung in rungs]
    return [value for value in values if low * (1 - _TOLERANCE) <= value <= high * (1 + _TOLERANCE)]


def round_down(value: float) -> float:
    return ladder(value / 10, value)[-1]


def ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    """At most `most` + 1 evenly spaced values from `low` to `high`, each with its label."""
    step = ladder((high - low) / most, 10 * (high - low) / most)[0]
    decimals = max(-math.floor(math.log10(step) + _TOLERANCE), 0)
    counts = range(math.ceil(low / step - _TOLERANCE), math.floor(high / step + _TOLERANCE) + 1)
    return [(count * step, f"{count * step:,.{decimals}f}".replace("-", "−")) for count in counts]
