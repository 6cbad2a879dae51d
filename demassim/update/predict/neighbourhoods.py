"""Which cells the survey covers, and which observations predict each."""

from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.grid import Window
from demassim.geostat.kriging import Observations
from demassim.geostat.lattice_neighbourhoods import LATTICE_NEIGHBOURS, LATTICE_REACH, lattice_neighbours
from demassim.geostat.mesh import locate, triangulate
from demassim.geostat.neighbourhoods import find_neighbours
from demassim.update.intake.spill import Records, as_bytes
from demassim.update.predict.breaklines import Breaklines
from demassim.update.predict.fringes import anchors_in_cells, anchors_on_rims
from demassim.update.predict.halo import block_side, needed_for_triangles
from demassim.update.site import Site


def observations_of(records: Records) -> Observations:
    """With their stated noise, and no trend yet."""
    x, y, height, noise = (records[name].astype(np.float64) for name in ("x", "y", "z", "noise"))
    return Observations(x, y, height, np.full(x.size, np.nan), noise)


@dataclass(frozen=True)
class Neighbourhoods:
    """`spacing` and `max_gap` have a length in metres for each stratum. Each target gets up to `size` neighbours."""

    site: Site
    spacing: FloatArray
    max_gap: FloatArray
    size: int
    breaklines: Breaklines
    needs_triangles: bool

    def of_points(self, records: Records, x: FloatArray, y: FloatArray) -> IntArray:
        """Rows of observation numbers, padded with -1. A position outside the bridged triangles has none."""
        return self._from_triangles(records, x, y, None)

    def of_cells(self, records: Records, tile: Window) -> IntArray:
        """As `of_points`, but a cell that holds an observation, or lies on a fringe, is covered too."""
        x, y = self.site.centres(tile)
        anchors = anchors_in_cells(self.site, tile, records, float(self.spacing[records["stratum"].max()]))
        if not self._suits_lattice():
            return self._from_triangles(records, x, y, anchors)
        # Triangulate only around the cells that the lattice cannot serve.
        own_x, own_y = records["x"].copy(), records["y"].copy()
        neighbours = lattice_neighbours(own_x, own_y, self.site.cell, tile.row, tile.column, tile.shape)
        rest = np.flatnonzero(neighbours[:, 0] < 0)
        if rest.size:
            needed = needed_for_triangles(own_x, own_y, x[rest], y[rest], block_side(self.site, self.spacing[0]))
            renumbered = np.where(anchors[rest] < 0, -1, np.cumsum(needed, dtype=np.int32)[anchors[rest]] - 1)
            found = self._from_triangles(
                as_bytes(records)[np.flatnonzero(needed)].view(records.dtype), x[rest], y[rest], renumbered
            )
            neighbours[rest] = np.append(np.flatnonzero(needed), -1)[found]
        return neighbours

    def _suits_lattice(self) -> bool:
        plain = not (self.needs_triangles or len(self.breaklines.segments)) and self.size == LATTICE_NEIGHBOURS
        return plain and self.spacing[0] < self.site.cell_size and self.max_gap[0] > LATTICE_REACH * max(self.site.cell)

    def _from_triangles(self, records: Records, x: FloatArray, y: FloatArray, anchors: IntArray | None) -> IntArray:
        own_x, own_y, gaps = records["x"].copy(), records["y"].copy(), self.max_gap[records["stratum"]]
        widest = float(self.max_gap.max())
        mesh = triangulate(own_x, own_y, widest, gaps=gaps)
        triangles = locate(mesh, x, y)
        if anchors is None:
            anchors = np.full(x.size, -1, np.int32)
        else:
            bare = np.flatnonzero((triangles < 0) & (anchors < 0))
            spacing = np.maximum(self.spacing, self.site.cell_size / 2)[records["stratum"]]

            def misfit(which: IntArray) -> FloatArray:
                return np.abs(records["z"][which] - self.site.heights_at(own_x[which], own_y[which]))

            anchors[bare] = anchors_on_rims(mesh, x[bare], y[bare], spacing, gaps, misfit)
        segments = self.breaklines.touching(self.site, self.site.window_around(own_x, own_y).grown(1))
        if len(segments):
            # The points alone say what is covered: a line must not carry the survey across a gap.
            covered = (triangles >= 0) | (anchors >= 0)
            mesh = triangulate(own_x, own_y, widest, segments, gaps)
            triangles = np.where(covered, locate(mesh, x, y), np.int32(-1))
        return find_neighbours(mesh, x, y, triangles, anchors, self.size, widest)
