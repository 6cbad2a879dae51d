"""A folder of tiles as one raster. Cells are copied from the tiles, and never resampled."""

from collections import deque
from contextlib import suppress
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
from demassim.io.units import Unit

# The rounded corners and cell sizes of text headers are this far out.
_ALIGNED_WITHIN_CELLS = 0.01
_AGREE_WITHIN_METRES = 0.01
_WIDEST_MARGIN_CELLS = 16
_OPEN_TILES = 16


class MismatchedTilesError(InputError):
    """The files of a folder do not lie on one grid."""


class TileFolder:
    """It answers as a `RasterFile` does. Where tiles overlap, the first by name that has a value gives it."""

    def __init__(self, path: Path, warnings: list[str], *, heights: bool = True) -> None:
        self.path, self._warnings = path, warnings
        self._tiles = [RasterFile(file, warnings, heights=heights) for file in tile_files(path)]
        first = self._tiles[0]
        for tile in self._tiles[1:]:
            _check_same_reference(first, tile)
        places = [_place(first, tile) for tile in self._tiles]
        whole = places[0]
        for place in places:
            whole = whole.union(place)
        self.grid = first.grid.part(whole)
        check_grid_size(path, self.grid)
        self._places = [place.moved(-whole.row, -whole.column) for place in places]
        self._edges = np.array([(p.row, p.end_row, p.column, p.end_column) for p in self._places]).T
        self._recent: deque[int] = deque()

        self.files = [path, *(file for tile in self._tiles for file in tile.files)]
        self.crs = first.crs
        # Tiles that state their direction are read as heights already, so the rest must not be turned with them.
        self.positive = next((tile.positive for tile in self._tiles if tile.positive), None)
        self.called_depth = any(tile.called_depth for tile in self._tiles)
        self.declared_z_unit = next((tile.declared_z_unit for tile in self._tiles if tile.declared_z_unit), None)
        self.output_dtype = np.result_type(*{tile.output_dtype for tile in self._tiles})
        # One tile's nodata value may be a height in another.
        self.nodata = first.nodata if all(tile.nodata == first.nodata for tile in self._tiles) else None
        self.tags = {k: v for k, v in first.tags.items() if all(tile.tags.get(k) == v for tile in self._tiles)}
        self.uncertainty_band: int | None = None

    def read(self, window: Window, z_unit: Unit) -> FloatArray:
        """Values in the tiles' own unit, which is `z_unit`. Voids, and cells in no tile, are NaN."""
        values = np.full((max(window.height, 0), max(window.width, 0)), np.nan)
        owners = np.zeros(values.shape, dtype=np.int32)
        top, bottom, left, right = self._edges
        met = (top < window.end_row) & (bottom > window.row) & (left < window.end_column) & (right > window.column)
        for index in np.flatnonzero(met).tolist() if values.size else ():
            place = self._places[index]
            part = place.intersection(window)
            new = self._tiles[index].read(part.moved(-place.row, -place.column), z_unit)
            self._note_use(index)
            so_far, owner = values[part.within(window)], owners[part.within(window)]
            for other in np.unique(owner[np.abs(new - so_far) * z_unit.metres > _AGREE_WITHIN_METRES]):
                self._report_disagreement(int(other), index)
            empty = np.isnan(so_far)
            so_far[empty], owner[empty] = new[empty], index
        return values

    def close(self) -> None:
        for tile in self._tiles:
            tile.close()

    def _note_use(self, index: int) -> None:
        """Close the tile that was opened longest ago, since a process may hold only so many files."""
        if index not in self._recent.copy():
            self._recent.append(index)
        if len(self._recent) > _OPEN_TILES:
            with suppress(IndexError):
                self._tiles[self._recent.popleft()].close()

    def _report_disagreement(self, first: int, second: int) -> None:
        one, other = self._places[first], self._places[second]
        shared = one.intersection(other)
        clash = f"{self._tiles[first].path} and {self._tiles[second].path} give different heights where they overlap"
        if min(shared.shape) > _WIDEST_MARGIN_CELLS or shared in (one, other):
            raise InputError(f"{clash}, so they are not tiles of one model. Move one out of the folder.")
        warning = f"{clash}, along their edge. Those of the first were used."
        if warning not in self._warnings:
            self._warnings.append(warning)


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
    if np.ptp(shifts, axis=1).max() > _ALIGNED_WITHIN_CELLS:
        raise _mismatch(first, tile, "cell size or orientation")
    whole = np.round(shifts[:, :1])
    if np.abs(shifts - whole).max() > _ALIGNED_WITHIN_CELLS:
        raise _mismatch(first, tile, "alignment, by a part of a cell")
    return tile.grid.window.moved(int(whole[1, 0]), int(whole[0, 0]))


def _mismatch(first: RasterFile, tile: RasterFile, what: str) -> InputError:
    return MismatchedTilesError(
        f"{first.path} and {tile.path} differ in {what}, so they are not tiles of one model. "
        "Move one out of the folder, or bring them to one grid with gdalwarp."
    )
