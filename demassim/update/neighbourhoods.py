"""Setting up a kriging problem: which super-observations predict each target, and the trend under both."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.grid import Window
from demassim.geostat.kriging import Observations, Targets
from demassim.geostat.mesh import locate, triangulate
from demassim.geostat.neighbourhoods import find_neighbours
from demassim.geostat.roof_edges import keep_to_one_surface
from demassim.surface.smoothing import convolve
from demassim.update.breaklines import Breaklines
from demassim.update.site import Site
from demassim.update.spill import Records
from demassim.update.trend import bcf_trend, low_pass_taps


class Problem(NamedTuple):
    """`edge_variance` is what a target's doubt about its side of a roof edge adds to its variance."""

    observations: Observations
    share: FloatArray
    targets: Targets
    edge_variance: FloatArray


@dataclass(frozen=True)
class Neighbourhoods:
    site: Site
    spacing: float
    size: int
    max_gap: float
    cmax: float
    breaklines: Breaklines
    roof_edges: bool

    def problem(self, records: Records, x: FloatArray, y: FloatArray, anchors: IntArray) -> Problem:
        """Targets outside the bridged triangles have no neighbours, unless `anchors` names an observation."""
        own_x, own_y, height = records["x"].copy(), records["y"].copy(), records["z"].astype(np.float64)
        neighbours = self._neighbours(own_x, own_y, x, y, anchors)
        noise = records["noise"].astype(np.float64)
        edge_variance: FloatArray = np.zeros(x.size)
        if self.roof_edges:
            # An old surface model's roofs and trees make no trend.
            trend, target_trend = np.full(own_x.size, np.nan), np.full(x.size, np.nan)
            jump = max(1.0, 0.75 * max(self.spacing, self.site.cell_size / 2))
            edge_variance = keep_to_one_surface(own_x, own_y, height, x, y, neighbours, jump)
        else:
            used = np.zeros(own_x.size + 1, bool)
            used[neighbours] = True
            served = neighbours[:, 0] >= 0
            window = self.site.window_around(own_x[used[:-1]], own_y[used[:-1]])
            window = window.union(self.site.window_around(x[served], y[served])).grown(1)
            surface = self._trend(window)
            trend = self.site.sample(surface, window, own_x, own_y)
            target_trend = self.site.sample(surface, window, x, y)
        observations = Observations(own_x, own_y, height, trend, noise)
        targets = Targets(x, y, target_trend, neighbours)
        return Problem(observations, records["share"].astype(np.float64), targets, edge_variance)

    def _neighbours(
        self, own_x: FloatArray, own_y: FloatArray, x: FloatArray, y: FloatArray, anchors: IntArray
    ) -> IntArray:
        mesh = triangulate(own_x, own_y, self.max_gap)
        triangles = locate(mesh, x, y)
        segments = self.breaklines.touching(self.site, self.site.window_around(own_x, own_y).grown(1))
        if len(segments):
            # The points alone say what is covered: a line must not carry the survey across a gap.
            covered = (triangles >= 0) | (anchors >= 0)
            mesh = triangulate(own_x, own_y, self.max_gap, segments)
            triangles = np.where(covered, locate(mesh, x, y), np.int32(-1))
        return find_neighbours(mesh, x, y, triangles, anchors, self.size, self.max_gap)

    def _trend(self, window: Window) -> FloatArray:
        taps = low_pass_taps(self.site, self.spacing)
        trend = bcf_trend(self.site, window, self.cmax, taps)
        if len(self.breaklines.segments):
            # Smoothing has smeared the old model across the lines, so there is no trend beside them.
            wide = window.grown(taps.size // 2)
            smeared = convolve(self.breaklines.crossed_cells(self.site, wide), np.ones(taps.size)) > 0
            trend[smeared[window.within(wide)]] = np.nan
        return trend
