"""The grids that a STAC lists, as one raster."""

import threading
from pathlib import Path

import numpy as np
from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Grid, Window
from demassim.io.files.remote import not_for_a_vrt
from demassim.io.raster.raster_file import RasterFile
from demassim.io.raster.sources import check_grid_size
from demassim.io.raster.tiles import ALIGNED_WITHIN_CELLS, Tile, places_meeting
from demassim.io.raster.voids import VoidRules
from demassim.io.reference.crs import reproject
from demassim.io.reference.units import Unit
from demassim.io.stac import Asset, assets_of

_OPENING = threading.Lock()


class StacMosaic:
    """It answers as a `RasterFile` does. The first tile gives the cells, and the others are opened when they are read.

    Where tiles overlap, the first that is listed and has a value gives it.
    """

    def __init__(self, path: Path, warnings: list[str], *, heights: bool = True) -> None:
        self.path, self._warnings, self._heights = path, warnings, heights
        self._assets = assets_of(path)
        first = RasterFile(self._assets[0].path, warnings, heights=heights)
        corners = np.array([_corners(asset, first.grid, first.crs) for asset in self._assets])
        low, high = corners.min(axis=0)[:2], corners.max(axis=0)[2:]
        self.grid = first.grid.part(Window(*low.tolist(), *(high - low).tolist()))
        check_grid_size(path, self.grid)
        self._places = np.c_[corners[:, :2] - low, corners[:, 2:] - corners[:, :2]]
        self.crs, self.nodata, self.output_dtype = first.crs, first.nodata, first.output_dtype
        self.positive, self.called_depth = first.positive, first.called_depth
        self.declared_z_unit = first.declared_z_unit
        self.tags: dict[str, str] = {}
        self.uncertainty_band: int | None = None
        self._opened = {0: self._placed(first)}

    @property
    def files(self) -> list[Path]:
        return [self.path]

    @property
    def tiles(self) -> list[Tile]:
        raise not_for_a_vrt(self.path)

    def tiles_in(self, window: Window) -> list[Tile]:
        return self.tiles

    def read(self, window: Window, z_unit: Unit, rules: VoidRules) -> FloatArray:
        values = np.full((max(window.height, 0), max(window.width, 0)), np.nan)
        for number in places_meeting(self._places, window):
            tile, place = self._tile(int(number))
            if not (part := window.intersection(place)).is_empty and np.isnan(own := values[part.within(window)]).any():
                np.copyto(own, tile.read(part.moved(-place.row, -place.column), z_unit, rules), where=np.isnan(own))
        return values

    def close(self) -> None:
        for tile, _ in list(self._opened.values()):
            tile.close()

    def _tile(self, number: int) -> tuple[RasterFile, Window]:
        with _OPENING:
            if number not in self._opened:
                tile = RasterFile(self._assets[number].path, self._warnings, heights=self._heights)
                self._opened[number] = self._placed(tile)
        return self._opened[number]

    def _placed(self, tile: RasterFile) -> tuple[RasterFile, Window]:
        columns, rows = np.array([0.0, tile.grid.width, 0]), np.array([0.0, 0, tile.grid.height])
        shifts = np.subtract(self.grid.to_cells(*tile.grid.to_world(columns, rows)), [columns, rows])
        whole = np.round(shifts[:, :1])
        is_alike = tile.crs == self.crs and tile.declared_z_unit == self.declared_z_unit
        if not is_alike or np.abs(shifts - whole).max() > ALIGNED_WITHIN_CELLS:
            raise InputError(
                f"{self.path}: {self._assets[0].path.name} and {tile.path.name} differ in their cells, CRS or unit, so "
                "they are not tiles of one model. Narrow the search, as with ?bbox= and &collections=."
            )
        return tile, Window(int(whole[1, 0]), int(whole[0, 0]), tile.grid.height, tile.grid.width)


def _corners(asset: Asset, grid: Grid, crs: CRS | None) -> list[int]:
    """Its first and last row and column, among the cells of the grid."""
    west, south, east, north = asset.box
    x, y = (axis.ravel() for axis in np.meshgrid(np.linspace(west, east, 5), np.linspace(south, north, 5)))
    cells = np.round(grid.to_cells(*reproject(x, y, asset.crs, crs))[::-1], 3)
    if not np.isfinite(cells).all():
        raise InputError(f"{asset.path}: it lies too far from the first tile to share its CRS. Narrow the search.")
    return [*np.floor(cells.min(axis=1)).astype(int).tolist(), *np.ceil(cells.max(axis=1)).astype(int).tolist()]
