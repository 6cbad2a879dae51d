"""Which cells the survey covers, and which observations predict each."""

from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel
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

_BAND_ROWS = 4


def observations_of(records: Records) -> tuple[Observations, FloatArray]:
    """With their stated noise, and no trend yet; and the share of one point's noise that each holds."""
    x, y, height, noise, share = (np.empty(records.size) for _ in range(5))
    _unpack(records, x, y, height, noise, share)
    return Observations(x, y, height, np.full(x.size, np.nan), noise), share


@bare_kernel
def _unpack(
    records: Records, x: FloatArray, y: FloatArray, height: FloatArray, noise: FloatArray, share: FloatArray
) -> None:
    for number in range(records.size):
        record = records[number]
        x[number], y[number], height[number] = record["x"], record["y"], record["z"]
        noise[number], share[number] = record["noise"], record["share"]


def _in_short_steps(cells: BoolArray) -> tuple[IntArray, IntArray]:
    """Rows and columns, in narrow bands, since the search for each cell's triangle starts at the last one's."""
    row, column = np.nonzero(cells)
    order = np.argsort(row // _BAND_ROWS * cells.shape[1] + column, kind="stable")
    return row[order], column[order]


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

    def of_cells(self, records: Records, observations: Observations, tile: Window) -> IntArray:
        """As `of_points`, but a cell that holds an observation, or lies on a fringe, is covered too."""
        site = self.site
        if not self._suits_lattice():
            return self._from_triangles(records, *site.centres(tile), self._anchors(records, tile, records))
        neighbours = lattice_neighbours(
            observations.x, observations.y, site.cell, tile.row, tile.column, tile.shape, float(self.max_gap.min())
        )
        # Triangulate only around the cells that are left.
        row, column = _in_short_steps(neighbours[:, 0].reshape(tile.shape) < 0)
        rest = row * tile.width + column
        if rest.size:
            x, y = (tile.column + column + 0.5) * site.cell[0], (tile.row + row + 0.5) * site.cell[1]
            needed = needed_for_triangles(records, x, y, block_side(site, self.spacing[0]), self.max_gap.max())
            if needed.size:
                near = as_bytes(records).take(needed).view(records.dtype)
                found = self._from_triangles(near, x, y, self._anchors(near, tile, records)[rest])
                neighbours[rest] = np.append(needed, -1).astype(np.int32).take(found)
        return neighbours

    def _anchors(self, candidates: Records, tile: Window, records: Records) -> IntArray:
        """Among `candidates`, which are some or all of the tile's `records`."""
        sparsest = records["stratum"].max() if self.spacing.size > 1 else 0
        return anchors_in_cells(self.site, tile, candidates, float(self.spacing[sparsest]))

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
