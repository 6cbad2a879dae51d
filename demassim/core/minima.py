"""Two small minimisers. SciPy has both, but its module for them takes longer to load than they take to run."""

from collections.abc import Callable

import numpy as np

from demassim.core.arrays import FloatArray

_ROUNDS_PER_UNKNOWN = 20


def simplex_minimum(
    cost: Callable[[FloatArray], float], start: FloatArray, steps: FloatArray, settled: float
) -> FloatArray:
    """Nelder and Mead's search, until the costs at all corners lie within `settled`."""
    corners = np.vstack([start, start + np.diag(steps)])
    costs = np.array([cost(corner) for corner in corners])
    for _ in range(_ROUNDS_PER_UNKNOWN * start.size - 1):
        order = np.argsort(costs, kind="stable")
        corners, costs = corners[order], costs[order]
        if not costs[-1] > costs[0] + settled:
            break
        middle = corners[:-1].mean(axis=0)
        away = middle - corners[-1]
        reach, lowest = 1.0, cost(middle + away)
        if lowest < costs[0] and (further := cost(middle + 2 * away)) < lowest:
            reach, lowest = 2.0, further
        elif not lowest < costs[-2]:
            reach, to_beat = (0.5, lowest) if lowest < costs[-1] else (-0.5, costs[-1])
            if not (lowest := cost(middle + reach * away)) < to_beat:
                corners[1:] = (corners[0] + corners[1:]) / 2
                costs[1:] = [cost(corner) for corner in corners[1:]]
                continue
        corners[-1], costs[-1] = middle + reach * away, lowest
    return corners[costs.argmin()]


def nonnegative_least_squares(terms: FloatArray, wanted: FloatArray) -> FloatArray:
    """The amounts of the columns whose sum is nearest to `wanted`, by Lawson and Hanson's method."""
    size = terms.shape[1]
    amounts, free = np.zeros(size), np.zeros(size, bool)
    negligible = 1e-12 * np.linalg.norm(terms) * np.linalg.norm(wanted)
    for _ in range(_ROUNDS_PER_UNKNOWN * size):
        step = np.zeros(size)
        step[free] = np.linalg.lstsq(terms[:, free], wanted - terms @ amounts)[0]
        room = np.divide(amounts, -step, out=np.full(size, np.inf), where=step < 0)
        amounts += min(room[first := room.argmin()], 1) * step
        if room[first] < 1:
            amounts[first], free[first] = 0, False
            continue
        pull = (wanted - terms @ amounts) @ terms * ~free
        if not pull.max() > negligible:
            break
        free[pull.argmax()] = True
    return np.maximum(amounts, 0)
