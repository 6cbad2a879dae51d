"""A cloud or a table of points as a surface: the triangles between its points, tile by tile."""

import math
from collections.abc import Iterable
from functools import lru_cache, reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.geostat.mesh import triangulate
from demassim.geostat.tin import corners_at
from demassim.heights.lattice import Lattice, window_around
from demassim.heights.surfaces import TILE, Cells, read_by_tiles
from demassim.points.store import Spill, SpillWriter

_POINT = np.dtype([("column", "f8"), ("row", "f8"), ("z", "f8")])
_NEIGHBOURS = 16
_WIDE_SPACINGS, _WIDE_SPARSEST = 10.0, 2.0  # a gap is wide beyond so many usual spacings, and so many of the sparsest
_BRIDGED = 4.0  # times a wide gap
_FINEST, _LEAST_CELLS = 100, 360_000  # few points get up to 100 cells between them, so that their kinks are followed
_CACHED_TILES = 128


class Density(NamedTuple):
    """In metres: the `spacing` of some points, the `cell` that suits them, and from what width a gap is `wide`."""

    spacing: float
    cell: float
    wide: float

    @classmethod
    def of(cls, east: FloatArray, north: FloatArray, count: int) -> "Density":
        """From at least three distinct points that lie together, out of `count`."""
        places = np.column_stack([east, north])
        neighbours = min(_NEIGHBOURS, len(places) - 1)
        reach = KDTree(places, balanced_tree=False).query(places[:: len(places) // 2000 + 1], [neighbours + 1])[0]
        usual, sparsest = np.quantile(reach, [0.5, 0.99]) * math.sqrt(math.pi / neighbours)
        cell = usual * np.clip(math.sqrt(count / _LEAST_CELLS), 1 / _FINEST, 1)
        return cls(float(usual), float(cell), float(max(_WIDE_SPACINGS * usual, _WIDE_SPARSEST * sparsest)))


class PointHeights:
    """`batches` are of x and y in the lattice's CRS, and z. Those beyond `wanted` are not kept."""

    def __init__(
        self,
        batches: Iterable[FloatArray],
        lattice: Lattice,
        wanted: Window | None,
        wide: float,
        max_gap: float | None,
        scratch: Path,
    ) -> None:
        self._wide, self._max_gap = wide, max_gap or _BRIDGED * wide
        self._cell = np.linalg.norm(lattice.to_ground(wanted or lattice.grid.window), axis=0)
        self._halo = math.ceil(self._max_gap / self._cell.min())
        writer, reach, windows = SpillWriter(scratch), wanted and wanted.grown(self._halo), []
        for x, y, z in batches:
            column, row = lattice.grid.to_cells(x, y)
            kept = np.isfinite(column + row + z)
            if reach:
                kept &= (
                    (column > reach.column) & (column < reach.end_column) & (row > reach.row) & (row < reach.end_row)
                )
            if not kept.any():
                continue
            windows.append(
                window_around(shapely.box(*(end(axis[kept]) for end in (np.min, np.max) for axis in (column, row))))
            )
            points = np.rec.fromarrays([column[kept], row[kept], z[kept]], dtype=_POINT).view(np.ndarray)
            keys = np.floor(points["row"] / TILE) + 1j * np.floor(points["column"] / TILE)
            buckets, owners, counts = np.unique(keys, return_inverse=True, return_counts=True)
            places = np.column_stack([buckets.real, buckets.imag]).astype(np.int64)
            writer.append(points[np.argsort(owners, kind="stable")], places, counts)
        self._spill = Spill([writer.finish()], _POINT, TILE)
        self.window = reduce(Window.union, windows) if windows else Window(0, 0, 0, 0)
        self._tile = lru_cache(_CACHED_TILES)(self._triangulated)

    def read(self, window: Window) -> Cells:
        layers = read_by_tiles(window, self.window, self._tile, [np.nan, 0, 0])
        return Cells(layers[0], 0.0, layers[1], layers[2] > 0)

    def _triangulated(self, tile: Window) -> FloatArray | None:
        near = tile.grown(self._halo)
        points = self._spill.read(self._spill.buckets_in(near.intersection(self.window)))
        column, row = points["column"] - tile.column, points["row"] - tile.row
        kept = np.maximum(np.abs(column - TILE / 2), np.abs(row - TILE / 2)) <= TILE / 2 + self._halo
        # Points at one place count as their mean.
        places, owners = np.unique(column[kept] + 1j * row[kept], return_inverse=True)
        if places.size < 3:
            return None
        z = np.bincount(owners, points["z"][kept]) / np.bincount(owners)
        x, y = places.real * self._cell[0], places.imag * self._cell[1]
        down, across = (np.indices(tile.shape).reshape(2, -1) + 0.5) * self._cell[::-1, None]
        corners = corners_at(triangulate(x, y, self._max_gap), across, down)
        layers = np.zeros((3, down.size))
        layers[0], layers[2, corners.inside] = corners.of(z), corners.widths > self._wide
        half = np.random.default_rng(0).random(z.size) < 0.5
        if half.sum() >= 3:
            coarse = corners_at(triangulate(x[half], y[half], self._max_gap), across, down).of(z[half])
            layers[1] = np.nan_to_num(layers[0] - coarse)
        return layers.reshape(3, *tile.shape)
