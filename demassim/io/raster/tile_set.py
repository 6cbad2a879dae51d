"""Reading cells from many tiles, of which only those that are needed are opened."""

from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Grid, Window
from demassim.io.raster.raster_file import RasterFile
from demassim.io.raster.tiles import Tile
from demassim.io.units import Unit

# The rounded corners and cell sizes of text headers are this far out.
ALIGNED_WITHIN_CELLS = 0.01
_AGREE_WITHIN_METRES = 0.01
_WIDEST_MARGIN_CELLS = 16
_OPEN_TILES = 16


class TileSet:
    """Where tiles overlap, the first that has a value gives it. With `must_agree`, the others are checked by it."""

    def __init__(
        self, tiles: list[Tile], grid: Grid, warnings: list[str], *, heights: bool, band: int, must_agree: bool
    ) -> None:
        self.tiles, self._grid, self._warnings = tiles, grid, warnings
        self._heights, self._band, self._must_agree = heights, band, must_agree
        edges = [(p.row, p.end_row, p.column, p.end_column) for _, _, p, _ in tiles]
        self._edges = np.array(edges, np.int64).reshape(-1, 4).T.copy()
        self._files: dict[int, RasterFile] = {}
        self._recent: deque[int] = deque()

    def tiles_in(self, window: Window) -> list[Tile]:
        return [self.tiles[index] for index in self._meeting(window)]

    def read(self, window: Window, z_unit: Unit) -> FloatArray:
        """Values in the tiles' own unit, which is `z_unit`. Voids, and cells in no tile, are NaN."""
        values = np.full((max(window.height, 0), max(window.width, 0)), np.nan)
        owners = np.zeros(values.shape, dtype=np.int32)
        for index in self._meeting(window):
            place = self.tiles[index].place
            part = place.intersection(window)
            new = self._file(index).read(part.moved(-place.row, -place.column), z_unit)
            self._note_use(index)
            so_far, owner = values[part.within(window)], owners[part.within(window)]
            if self._must_agree:
                for other in np.unique(owner[np.abs(new - so_far) * z_unit.metres > _AGREE_WITHIN_METRES]):
                    self._report_disagreement(self.tiles[other], self.tiles[index])
            empty = np.isnan(so_far)
            so_far[empty], owner[empty] = new[empty], index
        return values

    def close(self) -> None:
        for file in list(self._files.values()):
            file.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_files": {}, "_recent": deque()}

    def _meeting(self, window: Window) -> list[int]:
        top, bottom, left, right = self._edges
        met = (top < window.end_row) & (bottom > window.row) & (left < window.end_column) & (right > window.column)
        return [] if window.is_empty else np.flatnonzero(met).tolist()

    def _file(self, index: int) -> RasterFile:
        if index not in self._files:
            tile = self.tiles[index]
            file = RasterFile(Path(tile.file), self._warnings, heights=self._heights, band=self._band)
            check_place(file.path, file.grid, self._grid, tile.place)
            self._files.setdefault(index, file)
        return self._files[index]

    def _note_use(self, index: int) -> None:
        """Close the tile that was opened longest ago, since a process may hold only so many files."""
        if index not in self._recent.copy():
            self._recent.append(index)
        if len(self._recent) > _OPEN_TILES:
            with suppress(IndexError):
                self._files[self._recent.popleft()].close()

    def _report_disagreement(self, first: Tile, second: Tile) -> None:
        shared = first.place.intersection(second.place)
        clash = f"{first.file} and {second.file} give different heights where they overlap"
        if min(shared.shape) > _WIDEST_MARGIN_CELLS or shared in (first.place, second.place):
            raise InputError(f"{clash}, so they are not tiles of one model. Move one out of the folder.")
        warning = f"{clash}, along their edge. Those of the first were used."
        if warning not in self._warnings:
            self._warnings.append(warning)


def check_place(path: Path, own: Grid, model: Grid, place: Window) -> None:
    """A list of tiles may be older than one of its files."""
    found = np.array(model.to_cells(*own.to_world(*own.probes(2))))
    listed = np.array(model.to_cells(*model.part(place).to_world(*model.part(place).probes(2))))
    if own.window.shape != place.shape or np.abs(found - listed).max() > 2 * ALIGNED_WITHIN_CELLS:
        raise InputError(
            f"{path}: it no longer has the place or size that it had in the model. "
            "Put the earlier file back, or make the model again from its tiles."
        )
