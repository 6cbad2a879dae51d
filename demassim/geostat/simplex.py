"""Nelder and Mead's minimiser. Importing SciPy's takes longer than the whole fit that it would serve."""

from collections.abc import Callable

import numpy as np

from demassim.core.arrays import FloatArray


def minimise(
    cost: Callable[[FloatArray], float], start: FloatArray, steps: FloatArray, rounds: int, tolerance: float
) -> FloatArray:
    """The best corner after `rounds`, or as soon as all corners cost within `tolerance` of each other."""
    corners = [(cost(corner), corner) for corner in (start, *(start + np.diag(steps)))]

    def towards(origin: FloatArray, target: FloatArray, share: float) -> tuple[float, FloatArray]:
        corner = origin + share * (target - origin)
        return cost(corner), corner

    for _ in range(rounds):
        corners.sort(key=lambda corner: corner[0])
        best, worst = corners[0], corners[-1]
        if worst[0] - best[0] < tolerance:
            break
        centre = np.mean([corner for _, corner in corners[:-1]], axis=0)
        tried = towards(centre, worst[1], -1)
        if tried[0] < best[0]:
            tried = min(tried, towards(centre, worst[1], -2), key=lambda corner: corner[0])
        elif tried[0] >= corners[-2][0]:
            tried = towards(centre, worst[1], -0.5 if tried[0] < worst[0] else 0.5)
        if tried[0] < worst[0]:
            corners[-1] = tried
        else:
            corners[1:] = [towards(best[1], corner, 0.5) for _, corner in corners[1:]]
    return min(corners, key=lambda corner: corner[0])[1]
