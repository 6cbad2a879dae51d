"""The survey's own estimate of each cell, made tile by tile and kept in memory or in scratch files."""

import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from demassim.core.grid import Window
from demassim.gridding.cells import ESTIMATE
from demassim.points.store import Allowance, Records, as_bytes

# All NaN in a dry cell. `variance` is that of the level as the cell's height, and `shared` does not average out.
WET = np.dtype([("level", "f8"), ("variance", "f4"), ("shared", "f4"), ("doubt", "f4")])


@dataclass(frozen=True)
class TileEstimate:
    """`covered` bounds the cells with a height, and `count` is their number."""

    tile: Window
    kept: Records | Path
    covered: Window
    count: int

    def cells(self, dtype: np.dtype[Any]) -> Records:
        return np.memmap(self.kept, dtype, "r", shape=self.tile.shape) if isinstance(self.kept, Path) else self.kept


class TileGrid:
    """Tiles of records, read as one grid. Where there is no tile, every field is NaN.

    A tile of `tile_size` may come in several pieces.
    """

    def __init__(self, tiles: list[TileEstimate], tile_size: int, dtype: np.dtype[Any]) -> None:
        self._size, self._dtype = tile_size, dtype
        self._tiles: dict[tuple[int, int], list[TileEstimate]] = {}
        for piece in tiles:
            self._tiles.setdefault((piece.tile.row // tile_size, piece.tile.column // tile_size), []).append(piece)

    @property
    def windows(self) -> list[Window]:
        return [reduce(Window.union, (piece.covered for piece in pieces)) for pieces in self._tiles.values()]

    def touches(self, window: Window) -> bool:
        return any(block in self._tiles for block in window.blocks(self._size))

    def read(self, window: Window) -> Records:
        cells = np.full((*window.shape, self._dtype.itemsize), 255, np.uint8).view(self._dtype)[..., 0]
        for own in (piece for block in window.blocks(self._size) for piece in self._tiles.get(block, ())):
            shared = own.tile.intersection(window)
            if not shared.is_empty:
                as_bytes(cells)[shared.within(window)] = as_bytes(own.cells(self._dtype))[shared.within(own.tile)]
        return cells


class Estimates(TileGrid):
    """The estimates of the ground. The cells that the survey saw only as water have none, and are in `water`."""

    def __init__(self, tiles: list[TileEstimate], tile_size: int, wet_tiles: Iterable[TileEstimate] = ()) -> None:
        super().__init__(tiles, tile_size, ESTIMATE)
        self.water = TileGrid(list(wet_tiles), tile_size, WET)
        self.covered = reduce(Window.union, (tile.covered for tile in tiles))
        self.count = sum(tile.count for tile in tiles)

    def blocks(self, side: int) -> list[tuple[int, int]]:
        """The blocks of the lattice, `side` cells wide, that may hold estimates."""
        return sorted({block for window in self.windows for block in window.blocks(side)})


def stored(cells: Records, field: str, tile: Window, folder: Path, allowance: Allowance | None) -> TileEstimate | None:
    covered = np.isfinite(cells[field])
    if not covered.any():
        return None
    if allowance and allowance.take(cells.nbytes):
        return TileEstimate(tile, cells, tile.around(covered), int(covered.sum()))
    path = folder / f"{uuid.uuid4().hex}.cells"
    path.write_bytes(cells.view(np.uint8).data)
    return TileEstimate(tile, path, tile.around(covered), int(covered.sum()))
