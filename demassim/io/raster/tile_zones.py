"""Tiles whose cells differ in width, as those of Copernicus and DTED do from one band of latitude to the next."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.choices import DEFAULT_METHOD
from demassim.core.grid import Grid, Window
from demassim.io.raster.tile_headers import Header
from demassim.io.raster.tile_set import TileSet
from demassim.io.raster.tiles import are_neighbours, places_meeting
from demassim.io.raster.voids import VoidRules
from demassim.io.reference.units import Unit
from demassim.surface.interpolation import HALO, Surface

_SAME_WITHIN = 1e-4  # of a cell's size, which text headers round


class Zone(NamedTuple):
    """The tiles with cells of one width, and the grid that holds them."""

    grid: Grid
    tiles: TileSet


def by_cell_width(headers: list[Header]) -> list[list[int]]:
    """The numbers of the tiles of each width, narrowest first. Cells that differ in any other way make one group."""
    axes = np.array([kind.axes for kind in dict.fromkeys(header.kind for header in headers)])
    widths, first = np.sort(np.abs(axes[:, 0])), axes[0]
    starts = widths[np.r_[True, np.diff(widths) > _SAME_WITHIN * widths[1:]]]
    if starts.size == 1 or axes[:, 1:3].any() or not np.allclose(axes[:, 3], first[3], rtol=_SAME_WITHIN, atol=0):
        return [list(range(len(headers)))]
    group = np.searchsorted(starts, [abs(header.kind.axes[0]) for header in headers], side="right") - 1
    return [np.flatnonzero(group == number).tolist() for number in range(starts.size)]


def first_overlap(zones: list[Zone]) -> tuple[str, str] | None:
    """Two files of different zones that share more than a margin, and so are two models of one place."""
    files = [file for zone in zones for file in zone.tiles.tiles.files]
    parts = [_places_on(zones[0].grid, zone.grid, zone.tiles.tiles.places) for zone in zones]
    places, start = np.concatenate(parts), 0
    for part in parts:
        for number, place in enumerate((Window(*each) for each in part.tolist()), start):
            for other in places_meeting(places[:start], place):
                if not are_neighbours(Window(*places[other].tolist()), place):
                    return files[other], files[number]
        start += len(part)
    return None


@dataclass(frozen=True)
class ZoneView:
    """All zones on `grid`, which has the cells of zone `own`. Those are copied, and the others' are interpolated."""

    zones: list[Zone]
    own: int
    grid: Grid
    method: str

    @classmethod
    def of(cls, zones: list[Zone], own: int, *, heights: bool) -> "ZoneView":
        cells = zones[own].grid
        places = np.concatenate(
            [_places_on(cells, zone.grid, np.array([[0, 0, *zone.grid.window.shape]])) for zone in zones]
        )
        low, high = places[:, :2].min(axis=0), (places[:, :2] + places[:, 2:]).max(axis=0)
        grid = cells.part(Window(*low.tolist(), *(high - low).tolist()))
        return cls(zones, own, grid, DEFAULT_METHOD if heights else "nearest")

    def holds(self, x: FloatArray, y: FloatArray) -> BoolArray:
        """Which points lie on a tile of its own zone."""
        grid, tiles = self.zones[self.own]
        column, row = grid.to_cells(x, y)
        held, places = np.zeros(x.shape, bool), tiles.tiles.places
        near = np.flatnonzero((column >= 0) & (column <= grid.width) & (row >= 0) & (row <= grid.height))
        if near.size:
            column, row = column[near], row[near]
            for top, left, height, width in places[places_meeting(places, _around(column, row).grown(1))].tolist():
                held[near] |= (column >= left) & (column <= left + width) & (row >= top) & (row <= top + height)
        return held

    def read(self, window: Window, z_unit: Unit, rules: VoidRules) -> FloatArray:
        own = self.zones[self.own]
        column, row = (
            round(float(each)) for each in own.grid.to_cells(*self.grid.to_world(np.zeros(()), np.zeros(())))
        )
        values = own.tiles.read(window.moved(row, column), z_unit, rules)
        for zone in self.zones:
            if zone is not own and np.isnan(values).any():
                np.copyto(values, self._interpolated(zone, window, z_unit, rules), where=np.isnan(values))
        return values

    def _interpolated(self, zone: Zone, window: Window, z_unit: Unit, rules: VoidRules) -> FloatArray | float:
        # No grid here is rotated, so columns and rows convert apart.
        columns, rows = window.centres()
        u = zone.grid.to_cells(*self.grid.to_world(columns, rows[:1]))[0]
        v = zone.grid.to_cells(*self.grid.to_world(columns[:1], rows))[1]
        if not places_meeting(zone.tiles.tiles.places, _around(u, v)):
            return np.nan
        needed = _around(u, v).grown(HALO).intersection(zone.grid.window)
        heights = zone.tiles.read(needed, z_unit, rules)
        return Surface(heights, self.method).on_lattice(u - needed.column, v - needed.row)


def _around(column: FloatArray, row: FloatArray) -> Window:
    top, left = math.floor(row.min()), math.floor(column.min())
    return Window(top, left, math.floor(row.max()) + 1 - top, math.floor(column.max()) + 1 - left)


def _places_on(target: Grid, source: Grid, places: IntArray) -> IntArray:
    """Rows of (row, column, height, width) on `source` as the cells of `target` whose centres they hold."""
    corners = np.array([places[:, :2], places[:, :2] + places[:, 2:]], float)
    column, row = target.to_cells(*source.to_world(corners[..., 1], corners[..., 0]))
    low, high = np.sort(np.round(np.stack([row, column], axis=-1)).astype(np.int64), axis=0)
    return np.hstack([low, high - low])
