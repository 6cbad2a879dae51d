"""Which cells the survey covers, and which observations predict each."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel
from demassim.core.grid import Window
from demassim.geostat.kriging import Observations
from demassim.geostat.lattice_neighbourhoods import LATTICE_NEIGHBOURS, LATTICE_REACH, lattice_neighbours
from demassim.geostat.mesh import Mesh, locate, triangulate
from demassim.geostat.neighbourhoods import find_neighbours
from demassim.gridding.breaklines import ON_THE_LINE, Breaklines
from demassim.gridding.halo import block_side, needed_for_triangles
from demassim.points.site import Site
from demassim.points.store import Records, as_bytes

_BAND_ROWS = 4
_FRINGE_SPACINGS = 1.4  # among random points, all but one place in 500 has one this near
_OUTLINE_SPACINGS = 20.0  # how far along a rim its outline is judged; a tile's near halo must hold that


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
            return self._from_triangles(records, *site.centres(tile), anchors_in_cells(site, tile, records))
        neighbours = lattice_neighbours(observations.x, observations.y, site.cell, tile.row, tile.column, tile.shape)
        # Triangulate only around the cells that are left.
        row, column = _in_short_steps(neighbours[:, 0].reshape(tile.shape) < 0)
        rest = row * tile.width + column
        if rest.size:
            x, y = (tile.column + column + 0.5) * site.cell[0], (tile.row + row + 0.5) * site.cell[1]
            needed = needed_for_triangles(records, x, y, block_side(site, self.spacing[0]), self.max_gap.max())
            if needed.size:
                near = as_bytes(records).take(needed).view(records.dtype)
                found = self._from_triangles(near, x, y, anchors_in_cells(site, tile, near)[rest])
                neighbours[rest] = np.append(needed, -1).astype(np.int32).take(found)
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
            anchors[bare] = anchors_on_rims(mesh, x[bare], y[bare], spacing, gaps)
        segments = self.breaklines.touching(self.site, self.site.window_around(own_x, own_y).grown(1))
        if not len(segments):
            return find_neighbours(mesh, x, y, triangles, anchors, self.size, widest)
        # The points alone say what is covered: a line must not carry the survey across a gap.
        covered = (triangles >= 0) | (anchors >= 0)
        mesh = triangulate(own_x, own_y, widest, segments, gaps)
        # Between two lines, triangles are thin without spanning any gap.
        corners = (mesh.x + 1j * mesh.y)[mesh.corners]
        mesh.bridged[np.abs(corners - np.roll(corners, 1, axis=1)).max(axis=1) < gaps.min()] = True
        triangles = np.where(covered, locate(mesh, x, y), np.int32(-1))
        neighbours = find_neighbours(mesh, x, y, triangles, anchors, self.size, widest)
        # A face that only lines span is flat, as whoever drew them meant. It may have creases that no line marks.
        on_lines = self.breaklines.has_height_at(mesh.x, mesh.y)
        rows = np.flatnonzero(on_lines[mesh.corners[triangles]].all(axis=1) & (triangles >= 0))
        # Of the vertices at each corner, the one on this side of the line is among the neighbours.
        apart = np.abs(
            np.append(own_x + 1j * own_y, np.inf)[neighbours[rows, None]] - corners[triangles[rows], :, None]
        )
        rows, nearest = (each[(apart.min(axis=2) < ON_THE_LINE).all(axis=1)] for each in (rows, apart.argmin(axis=2)))
        neighbours[rows, :3], neighbours[rows, 3:] = np.take_along_axis(neighbours[rows], nearest, axis=1), -1
        return neighbours


def anchors_in_cells(site: Site, tile: Window, records: Records) -> IntArray:
    """For each cell of a tile an observation that lies in it, or -1."""
    inside, held = np.flatnonzero(site.within(tile, records["x"], records["y"])), np.full(tile.shape, -1, np.int32)
    column, row = (each.astype(np.intp) for each in site.cells_within(tile, records["x"][inside], records["y"][inside]))
    held[np.minimum(row, tile.height - 1), np.minimum(column, tile.width - 1)] = inside
    return held.ravel()


def anchors_on_rims(
    mesh: Mesh,
    x: FloatArray,
    y: FloatArray,
    spacing: FloatArray,
    gaps: FloatArray,
) -> IntArray:
    """For positions in long triangles, the nearest observation if it is near and others surround them; or -1.

    That takes in the shores of gaps and the slivers along the outline, but nothing beyond the outline.
    """
    anchors = np.full(x.size, -1, np.int32)
    if x.size == 0:
        return anchors
    rim = np.unique(mesh.corners[~mesh.bridged])
    rim = rim[rim < mesh.observed]
    if rim.size < 3:
        return anchors
    fringe = np.minimum(_FRINGE_SPACINGS * spacing[rim], gaps[rim] / 2)
    tree, places = KDTree(np.c_[mesh.x[rim], mesh.y[rim]]), np.c_[x, y]
    distance, nearest = tree.query(places, distance_upper_bound=fringe.max())
    nearest = np.minimum(nearest, rim.size - 1)
    near, nearest = np.flatnonzero(distance < fringe[nearest]), rim[nearest]
    distances, around = tree.query(places[near], k=int(2 * _OUTLINE_SPACINGS))
    reach = np.minimum(_OUTLINE_SPACINGS * spacing, gaps)[nearest[near], None]
    around = rim[np.where(distances < reach, around, around[:, :1])]
    angles = np.sort(np.arctan2(mesh.y[around] - y[near, None], mesh.x[around] - x[near, None]), axis=1)
    surrounded = near[np.diff(angles, append=angles[:, :1] + 2 * np.pi).max(axis=1, initial=0) < np.pi]
    anchors[surrounded] = nearest[surrounded]
    return anchors
