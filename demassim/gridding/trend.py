"""What is removed before kriging and restored after it: a smooth trend, and a share of the old model's detail."""

from dataclasses import dataclass, replace

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.geostat.kriging import Observations, Targets
from demassim.gridding.bcf import bcf_trend
from demassim.gridding.breaklines import Breaklines
from demassim.points.site import SPLINE_REACH, Site
from demassim.surface.bilinear import sample_bilinear
from demassim.surface.interpolation import Surface
from demassim.surface.smoothing import convolve, gaussian_taps

_MOST_KNOWN_CELLS = 2_000_000
_POINTS_AT_ONCE = 65_536  # their positions then stay in the cache from one surface to the next
_WIDEST_LOW_PASS = 40.0  # cells: it bounds the halo that a tile reads


@dataclass(frozen=True)
class TrendSurfaces:
    """The smooth trend and the old model itself, on a window."""

    site: Site
    window: Window
    smooth: FloatArray
    heights: FloatArray
    model: Surface

    def under(self, observations: Observations, targets: Targets) -> tuple[Observations, Targets]:
        """Both, with the trend and the detail at their positions."""
        trend, detail = self._at(observations.x, observations.y)
        target_trend, target_detail = self._at(targets.x, targets.y)
        return (
            observations._replace(trend=trend, detail=detail),
            targets._replace(trend=target_trend, detail=target_detail),
        )

    def under_centres(self, observations: Observations, targets: Targets) -> tuple[Observations, Targets]:
        """As `under`, for targets at the centres of cells, where both surfaces have the cells' own values."""
        trend, detail = self._at(observations.x, observations.y)
        column, row = (axis.astype(np.intp) for axis in self.site.cells_within(self.window, targets.x, targets.y))
        cells = row * self.window.width + column
        target_trend = self.smooth.take(cells)
        return (
            observations._replace(trend=trend, detail=detail),
            targets._replace(trend=target_trend, detail=self.heights.take(cells) - target_trend),
        )

    def _at(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        trend, detail = np.empty(x.size), np.empty(x.size)
        for part in (slice(first, first + _POINTS_AT_ONCE) for first in range(0, x.size, _POINTS_AT_ONCE)):
            column, row = self.site.cells_within(self.window, x[part], y[part])
            trend[part] = sample_bilinear(self.smooth, column, row)
            np.subtract(self.model.at(column, row), trend[part], out=detail[part])
        return trend, detail


@dataclass(frozen=True)
class Trend:
    """For points `spacing` metres apart. One that is not `used` is NaN, and kriging fits a free tilt instead.

    Only the model within `bounds` around the survey is filtered, so that cropping it further off changes nothing.
    The part that is `known` has been filtered already.
    """

    site: Site
    cmax: float
    spacing: float
    breaklines: Breaklines
    used: bool
    bounds: Window
    known: tuple[Window, FloatArray] | None = None

    def prepared(self) -> "Trend":
        """The filter reaches a hundred cells, so it is far quicker on a survey as a whole than tile by tile."""
        window = self.bounds.grown(2 * SPLINE_REACH)
        if not self.used or window.height * window.width > _MOST_KNOWN_CELLS:
            return self
        return replace(self, known=(window, self._smooth(window)))

    def surfaces(self, window: Window) -> TrendSurfaces:
        site, window = self.site, window.grown(SPLINE_REACH)
        trend = self._smooth(window) if self.used else np.full(window.shape, np.nan)
        heights = site.heights(window)
        return TrendSurfaces(site, window, trend, heights, Surface(heights, "spline"))

    def _smooth(self, window: Window) -> FloatArray:
        if self.known and self.known[0].intersection(window) == window:
            return self.known[1][window.within(self.known[0])].copy()
        # BCF has steps where its level changes, and the points could not take out steps finer than themselves.
        taps = gaussian_taps(min(2 * max(self.spacing / self.site.cell_size, 1.0), _WIDEST_LOW_PASS))
        trend = bcf_trend(self.site, window, self.cmax, taps, self.bounds)
        if len(self.breaklines.segments):
            # Smoothing has smeared the old model across the lines, so there is no trend beside them.
            wide = window.grown(taps.size // 2)
            smeared = convolve(self.breaklines.crossed_cells(self.site, wide), np.ones(taps.size)) > 0
            trend[smeared[window.within(wide)]] = np.nan
        return trend
