"""The forms in which a raster's cells lie on disk: one file, tiles, or changed tiles over either."""

from pathlib import Path
from typing import cast

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.io.raster.overlay_vrt import Layers, Overlay, read_overlay
from demassim.io.raster.raster_file import RasterFile
from demassim.io.raster.raster_header import Direction
from demassim.io.raster.sources import check_grid_size
from demassim.io.raster.stac_mosaic import StacMosaic
from demassim.io.raster.tile_folders import TileFolder
from demassim.io.raster.tile_listing import names_tiles
from demassim.io.raster.tile_set import TileSet, check_place
from demassim.io.raster.tiles import Tile, TileTable
from demassim.io.raster.voids import VoidRules
from demassim.io.reference.units import Unit, unit_named
from demassim.io.stac import is_stac

_DEEPEST = 4


class OverlaidModel:
    """A VRT that demassim wrote. It answers as a `RasterFile` does, and reads each source as that source alone."""

    def __init__(self, path: Path, overlay: Overlay, warnings: list[str], heights: bool, band: int, depth: int) -> None:
        if depth > _DEEPEST:
            raise InputError(f"{path}: it is its own source. Write it again under another name.")
        check_grid_size(path, overlay.grid)
        self.path, self.grid, self.crs = path, overlay.grid, overlay.crs
        self.tags, self.nodata = overlay.tags, overlay.nodata
        self.output_dtype = np.result_type(overlay.dtype, np.float32)
        self.declared_z_unit = unit_named(overlay.unit or "") if heights else None
        self.positive, self.called_depth = cast(Direction | None, overlay.positive), False
        self.uncertainty_band: int | None = None
        changed, originals = TileTable.of(overlay.layers.changed), TileTable.of(overlay.layers.originals)
        whole, constant = overlay.layers.whole, overlay.layers.constant
        self._below = Layers(whole=whole, constant=constant)
        self._changed = TileSet(changed, self.grid, warnings, heights=heights, band=band, must_agree=False)
        self._originals = TileSet(originals, self.grid, warnings, heights=heights, band=band, must_agree=True)
        self._whole: Store | None = whole and open_store(Path(whole.file), warnings, heights, band, depth + 1)
        self._mask: Store | None = constant and open_store(Path(constant.mask.file), [], True, 1, depth + 1)
        for store, tile in ((self._whole, whole), (self._mask, constant and constant.mask)):
            if store and tile:
                check_place(store.path, store.grid, self.grid, tile.place)

    @property
    def layers(self) -> Layers:
        changed, originals = self._changed.tiles.as_list(), self._originals.tiles.as_list()
        return Layers(changed, originals, self._below.whole, self._below.constant)

    @property
    def files(self) -> list[Path]:
        tiles = map(Path, self._changed.tiles.files + self._originals.tiles.files)
        return [self.path, *tiles, *(file for store in (self._whole, self._mask) if store for file in store.files)]

    def tiles_in(self, window: Window) -> list[Tile]:
        tiles = self._changed.tiles_in(window) + self._originals.tiles_in(window)
        if self._whole and self._below.whole:
            row, column, taken = self._below.whole.place.row, self._below.whole.place.column, {t.place for t in tiles}
            below = (tile.moved(row, column) for tile in self._whole.tiles_in(window.moved(-row, -column)))
            tiles += [tile for tile in below if tile.place not in taken]
        return tiles

    def read(self, window: Window, z_unit: Unit, rules: VoidRules) -> FloatArray:
        values = np.full((max(window.height, 0), max(window.width, 0)), np.nan)
        inside, whole, constant = window.intersection(self.grid.window), self._below.whole, self._below.constant
        if inside.is_empty:
            return values
        own = values[inside.within(window)]
        own[:] = self._changed.read(inside, z_unit, rules)
        if self._originals.tiles.files and np.isnan(own).any():
            np.copyto(own, self._originals.read(inside, z_unit, rules), where=np.isnan(own))
        if self._whole and whole and np.isnan(own).any():
            below = self._whole.read(inside.moved(-whole.place.row, -whole.place.column), z_unit, rules)
            np.copyto(own, below, where=np.isnan(own))
        if self._mask and constant and np.isnan(own).any():
            mask = self._mask.read(inside.moved(-constant.mask.place.row, -constant.mask.place.column), z_unit, rules)
            for tile in self._changed.tiles_in(inside):
                if tile.storage.nodata is None:
                    mask[tile.place.intersection(inside).within(inside)] = np.nan
            own[np.isnan(own) & np.isfinite(mask)] = constant.value
        return values

    def close(self) -> None:
        for part in filter(None, (self._changed, self._originals, self._whole, self._mask)):
            part.close()


Store = RasterFile | TileFolder | StacMosaic | OverlaidModel


def open_store(path: Path, warnings: list[str], heights: bool, band: int, depth: int = 0) -> Store:
    if is_stac(path):
        return StacMosaic(path, warnings, heights=heights)
    if names_tiles(path):
        return TileFolder(path, warnings, heights=heights)
    if overlay := read_overlay(path):
        return OverlaidModel(path, overlay, warnings, heights, band, depth)
    return RasterFile(path, warnings, heights=heights, band=band)


def layers_of(store: Store) -> Layers:
    """The store as the layers of a VRT."""
    if isinstance(store, RasterFile):
        return Layers(whole=Tile(str(store.path), store.path.name, store.grid.window, store.storage))
    return store.layers if isinstance(store, OverlaidModel) else Layers(originals=store.tiles)
