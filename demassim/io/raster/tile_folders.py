"""A folder of tiles as one raster. Cells are copied from the tiles, and never resampled."""

from pathlib import Path

import numpy as np
from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.io.crs import horizontal_unit, usual_z_unit
from demassim.io.paths import may_hold_heights, without_compressed_copies
from demassim.io.raster.limits import check_grid_size
from demassim.io.raster.raster_file import RasterFile
from demassim.io.raster.sources import grids_in_zip
from demassim.io.raster.tile_set import ALIGNED_WITHIN_CELLS, TileSet
from demassim.io.raster.tiles import Tile
from demassim.io.units import Unit


class MismatchedTilesError(InputError):
    """The files of a folder do not lie on one grid."""


class TileFolder:
    """It answers as a `RasterFile` does. Where tiles overlap, the first by name that has a value gives it."""

    def __init__(self, path: Path, warnings: list[str], *, heights: bool = True) -> None:
        self.path = path
        files = [RasterFile(file, warnings, heights=heights) for file in tile_files(path)]
        first = files[0]
        for file in files[1:]:
            _check_same_reference(first, file)
        places = [_place(first, file) for file in files]
        whole = places[0]
        for place in places:
            whole = whole.union(place)
        self.grid = first.grid.part(whole)
        check_grid_size(path, self.grid)
        self.tiles = [
            Tile(str(file.path), file.path.name, place.moved(-whole.row, -whole.column), file.storage)
            for file, place in zip(files, places, strict=True)
        ]
        self._set = TileSet(self.tiles, self.grid, warnings, heights=heights, band=1, must_agree=True)

        self.files = [path, *(part for file in files for part in file.files)]
        self.crs = first.crs
        # Tiles that state their direction are read as heights already, so the rest must not be turned with them.
        self.positive = next((file.positive for file in files if file.positive), None)
        self.called_depth = any(file.called_depth for file in files)
        self.declared_z_unit = next((file.declared_z_unit for file in files if file.declared_z_unit), None)
        self.output_dtype = np.result_type(*{file.output_dtype for file in files})
        # One tile's nodata value may be a height in another.
        self.nodata = first.nodata if all(file.nodata == first.nodata for file in files) else None
        self.tags = {k: v for k, v in first.tags.items() if all(file.tags.get(k) == v for file in files)}
        self.uncertainty_band: int | None = None

    def tiles_in(self, window: Window) -> list[Tile]:
        return self._set.tiles_in(window)

    def read(self, window: Window, z_unit: Unit) -> FloatArray:
        return self._set.read(window, z_unit)

    def close(self) -> None:
        self._set.close()


def tile_files(folder: Path) -> list[Path]:
    try:
        files = sorted(file for file in folder.iterdir() if not file.is_dir() and not file.name.startswith("."))
    except OSError as error:
        raise InputError(f"{folder}: it cannot be read ({error.strerror}). Check its permissions.") from None
    tiles = [f for f in files if may_hold_heights(f.name) or (f.suffix.lower() == ".zip" and grids_in_zip(f))]
    tiles = without_compressed_copies(tiles)
    if not tiles:
        raise InputError(f"{folder}: the folder holds no tiles of heights. Name the model's file, or its own folder.")
    return tiles


def _check_same_reference(first: RasterFile, tile: RasterFile) -> None:
    if not _same_crs(first.crs, tile.crs):
        names = " and ".join(crs.name if crs else "none" for crs in (first.crs, tile.crs))
        raise _mismatch(first, tile, f"CRS ({names})")
    ours, theirs = (t.declared_z_unit or usual_z_unit(horizontal_unit(t.crs)) for t in (first, tile))
    if not ours.agrees_with(theirs):
        raise _mismatch(first, tile, f"the unit of heights (the {ours.name} and the {theirs.name})")


def _same_crs(one: CRS | None, other: CRS | None) -> bool:
    if one is None or other is None:
        return one is other
    if one.equals(other, ignore_axis_order=True):
        return True
    # A .prj file spells a registered CRS in its own way.
    return one.to_epsg() is not None and one.to_epsg() == other.to_epsg()


def _place(first: RasterFile, tile: RasterFile) -> Window:
    """The cells of the first tile's grid that `tile` covers."""
    columns, rows = np.array([0.0, tile.grid.width, 0.0]), np.array([0.0, 0.0, tile.grid.height])
    shifts = np.array(first.grid.to_cells(*tile.grid.to_world(columns, rows))) - [columns, rows]
    if np.ptp(shifts, axis=1).max() > ALIGNED_WITHIN_CELLS:
        raise _mismatch(first, tile, "cell size or orientation")
    whole = np.round(shifts[:, :1])
    if np.abs(shifts - whole).max() > ALIGNED_WITHIN_CELLS:
        raise _mismatch(first, tile, "alignment, by a part of a cell")
    return tile.grid.window.moved(int(whole[1, 0]), int(whole[0, 0]))


def _mismatch(first: RasterFile, tile: RasterFile, what: str) -> InputError:
    return MismatchedTilesError(
        f"{first.path} and {tile.path} differ in {what}, so they are not tiles of one model. "
        "Move one out of the folder, or bring them to one grid with gdalwarp."
    )
