"""Knudsen's bimorphologically constrained filter (BCF): the smoothest surface that stays near a model.

The paper gives no value for cmax, but 1 m fits its histogram. It pads edges and voids with zeros; here the cells that
exist are averaged.
"""

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.grid import Window
from demassim.points.site import Site
from demassim.surface.smoothing import dilate, erode, smooth

# (size, w) of Octave's gaussian(size, w). The paper lists one more in front, and never uses it.
_LEVELS = ((5, 0.1), (7, 0.1), (9, 0.09), (11, 0.07), (21, 0.07), (41, 0.04), (77, 0.04))
_FINISH = (19, 0.1)

BCF_REACH = sum(size // 2 for size, _ in (*_LEVELS, _FINISH)) + 2 * len(_LEVELS)
"""How many cells away a height can still change the result."""


def bcf(heights: FloatArray, cmax: float = 1.0) -> FloatArray:
    """Find the smooth trend of a grid of heights, without rounding off its cliffs and banks.

    This is Knudsen's bimorphologically constrained filter (BCF). Each cell gets the widest smoothing that moves it by
    at most `cmax`. Isolated cells and thin lines may move further. `filter_model` does the same for a file.

    Parameters
    ----------
    heights : numpy.ndarray
        A two-dimensional grid, in metres. NaN marks voids.
    cmax : float, default 1.0
        How far the trend may lie from the heights, in metres. More gives a smoother trend.

    Returns
    -------
    numpy.ndarray
        The trend in metres, in the same shape. Voids stay voids, and neither they nor the grid's edges pull the trend
        towards zero.

    Examples
    --------
    >>> import demassim
    >>> import numpy as np
    >>> cliff = np.zeros((60, 60))
    >>> cliff[:, 30:] = 10
    >>> bool(abs(demassim.bcf(cliff, cmax=0.5) - cliff).max() <= 0.5)
    True
    """
    heights = np.asarray(heights, dtype=np.float64)
    levels: list[FloatArray] = [heights]
    for size, decay in _LEVELS:
        levels.append(smooth(levels[-1], _taps(size, decay)))
    trend, room = levels.pop(), np.empty(heights.shape)

    def too_far(surface: FloatArray) -> BoolArray:
        return np.abs(np.subtract(surface, heights, out=room), out=room) > cmax

    for level in reversed(levels):
        beyond = _opened(too_far(trend))
        if not beyond.any():
            break  # nothing changes, so the finer levels would find the same
        np.copyto(trend, level, where=beyond)
    finished = smooth(trend, _taps(*_FINISH))
    np.copyto(finished, trend, where=too_far(finished))
    return finished


def _taps(size: int, decay: float) -> FloatArray:
    return np.exp(-0.5 * np.square(decay * (np.arange(size) - size // 2)))


def _opened(mask: BoolArray) -> BoolArray:
    # Opening also removes the lone cells that the paper first takes out with `clean`.
    return dilate(erode(mask))


def bcf_trend(
    site: Site, window: Window, cmax: float, taps: FloatArray | None = None, within: Window | None = None
) -> FloatArray:
    """The BCF trend on a window, as the whole model or the part `within` some bounds gives it, smoothed with `taps`."""
    bounds = site.window.intersection(within or site.window)
    trend = np.full(window.shape, np.nan)
    inside = window.intersection(bounds)
    if not inside.is_empty:
        wide = inside.grown(0 if taps is None else taps.size // 2).intersection(bounds)
        wider = wide.grown(BCF_REACH).intersection(bounds)
        filtered = bcf(site.heights(wider), cmax)[wide.within(wider)]
        trend[inside.within(window)] = (filtered if taps is None else smooth(filtered, taps))[inside.within(wide)]
    return trend
