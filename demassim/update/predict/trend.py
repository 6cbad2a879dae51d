"""The trend that is removed before kriging and restored after it."""

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.surface.smoothing import gaussian_taps, smooth
from demassim.update.predict.bcf import BCF_REACH, bcf
from demassim.update.site import Site


def bcf_trend(site: Site, window: Window, cmax: float, taps: FloatArray | None = None) -> FloatArray:
    """The old model's BCF trend on a window, as the whole model would give it, then smoothed with `taps`."""
    trend = np.full(window.shape, np.nan)
    inside = window.intersection(site.grid.window)
    if not inside.is_empty:
        wide = inside.grown(BCF_REACH + (0 if taps is None else taps.size // 2)).intersection(site.grid.window)
        filtered = bcf(site.heights(wide), cmax)
        trend[inside.within(window)] = (filtered if taps is None else smooth(filtered, taps))[inside.within(wide)]
    return trend


def low_pass_taps(site: Site, spacing: float) -> FloatArray:
    """BCF has steps where its level changes, and the points could not take out steps finer than themselves."""
    return gaussian_taps(min(2 * max(spacing / site.cell_size, 1.0), 40.0))
