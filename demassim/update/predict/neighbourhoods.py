"""Setting up a kriging problem: which super-observations predict each target, and the trend under both."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.grid import Window
from demassim.geostat.kriging import Observations, Targets
from demassim.geostat.lattice_neighbourhoods import LATTICE_NEIGHBOURS, LATTICE_REACH, lattice_neighbours
from demassim.geostat.mesh import locate, triangulate
from demassim.geostat.neighbourhoods import find_neighbours
from demassim.geostat.roof_edges import keep_to_one_surface
from demassim.surface.smoothing import convolve
from demassim.update.intake.spill import Records
from demassim.update.predict.breaklines import Breaklines
from demassim.update.predict.halo import block_side, needed_for_triangles
from demassim.update.predict.trend import bcf_trend, low_pass_taps
from demassim.update.site import Site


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
    needs_triangles: bool
    use_trend: bool = True

    def problem(
        self, records: Records, x: FloatArray, y: FloatArray, anchors: IntArray, tile: Window | None = None
    ) -> Problem:
        """Targets outside the bridged triangles have no neighbours, unless `anchors` names an observation.

        Give the `tile` if the targets are its cells.
        """
        own_x, own_y, height = records["x"].copy(), records["y"].copy(), records["z"].astype(np.float64)
        if tile is not None and self._suits_lattice():
            neighbours = self._lattice_first(own_x, own_y, x, y, anchors, tile)
        else:
            neighbours = self._neighbours(own_x, own_y, x, y, anchors)
        noise = records["noise"].astype(np.float64)
        edge_variance: FloatArray = np.zeros(x.size)
        if self.roof_edges:
            jump = max(1.0, 0.75 * self.site.merged_spacing(self.spacing))
            edge_variance = keep_to_one_surface(own_x, own_y, height, x, y, neighbours, jump)
        trend: FloatArray = np.full(own_x.size, np.nan)
        target_trend: FloatArray = np.full(x.size, np.nan)
        if self.use_trend and (neighbours[:, 0] >= 0).any():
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

    def _suits_lattice(self) -> bool:
        plain = not (self.needs_triangles or self.roof_edges or len(self.breaklines.segments))
        dense = self.spacing < self.site.cell_size
        return (
            plain and dense and self.size == LATTICE_NEIGHBOURS and self.max_gap > LATTICE_REACH * max(self.site.cell)
        )

    def _lattice_first(
        self, own_x: FloatArray, own_y: FloatArray, x: FloatArray, y: FloatArray, anchors: IntArray, tile: Window
    ) -> IntArray:
        """Triangulate only around the cells that the lattice cannot serve."""
        neighbours = lattice_neighbours(own_x, own_y, self.site.cell, tile.row, tile.column, tile.shape)
        rest = np.flatnonzero(neighbours[:, 0] < 0)
        if rest.size:
            needed = needed_for_triangles(own_x, own_y, x[rest], y[rest], block_side(self.site, self.spacing))
            renumbered = np.where(anchors[rest] < 0, -1, np.cumsum(needed, dtype=np.int32)[anchors[rest]] - 1)
            found = self._neighbours(own_x[needed], own_y[needed], x[rest], y[rest], renumbered)
            neighbours[rest] = np.append(np.flatnonzero(needed), -1)[found]
        return neighbours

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
