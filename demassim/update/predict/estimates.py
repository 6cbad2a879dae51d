"""The survey's own estimate of each cell, made tile by tile and kept in memory or in scratch files."""

import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.update.intake.spill import Allowance, Records, Spill, allowance_for, as_bytes
from demassim.update.intake.surveys import Intake
from demassim.update.predict.cells import ESTIMATE, estimate_cells, no_estimates
from demassim.update.predict.fitting import SurveyFit
from demassim.update.predict.halo import observations_around
from demassim.update.water_surface import WET, WaterSurface, find_water

_MOST_OBSERVATIONS = 250_000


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


def predict(
    intake: Intake, fit: SurveyFit, observations: Spill, water: WaterSurface, tile_size: int, run: Run
) -> Estimates:
    """Krige every tile that the survey touches."""
    reach = intake.site.cells_in(fit.neighbourhoods.max_gap.max() + water.corrections.moves.reach)
    buckets = {*observations.counts, *water.spill.counts}
    near = (observations.window(bucket).grown(reach).intersection(intake.extent) for bucket in buckets)
    side = _piece_size(observations, tile_size, reach)
    blocks = sorted({block for window in near for block in window.blocks(side)})
    tiles = [Window(row * side, column * side, side, side) for row, column in blocks]
    tiles = [tile.intersection(intake.extent) for tile in tiles]
    shared = fit, observations, water, run.scratch, allowance_for(len(tiles) * side**2, run.executor)
    found = list(run.map("interpolate", _estimate_tile, shared, tiles))
    observations.delete()
    if not any(ground for ground, _ in found):
        raise InputError(f"{intake.name}: it covers no cell of {intake.site.model.path}. Check its CRS, or pass --crs.")
    return Estimates([ground for ground, _ in found if ground], tile_size, (wet for _, wet in found if wet))


def _piece_size(observations: Spill, tile_size: int, reach: int) -> int:
    """A dense tile is kriged in quarters, if that adds little halo: they need less memory, and share out better."""
    densest = max(observations.counts.values(), default=0) * (tile_size / observations.bucket_cells) ** 2
    is_worth_it = min(densest, observations.total) > _MOST_OBSERVATIONS and 8 * reach <= tile_size
    return tile_size // 2 if is_worth_it and tile_size % 2 == 0 else tile_size


def _estimate_tile(
    shared: tuple[SurveyFit, Spill, WaterSurface, Path, Allowance | None], tile: Window
) -> tuple[TileEstimate | None, TileEstimate | None]:
    """The tile's ground, and its water."""
    fit, observations, water, folder, allowance = shared
    search, moved = fit.neighbourhoods, water.corrections.moves.reach
    records = observations_around(observations, search.site, tile, search.spacing[0], search.max_gap.max(), moved)
    cells = estimate_cells(fit, observations, records, tile) if records.size else no_estimates(tile.shape)
    wet = find_water(water, observations, tile, cells["height"])
    if wet is None:
        return _stored(cells, "height", tile, folder, allowance), None
    cells["missed"] += np.nan_to_num(wet["doubt"])
    cells[np.isfinite(wet["level"])] = no_estimates((1,))
    return _stored(cells, "height", tile, folder, allowance), _stored(wet, "level", tile, folder, allowance)


def _stored(cells: Records, field: str, tile: Window, folder: Path, allowance: Allowance | None) -> TileEstimate | None:
    covered = np.isfinite(cells[field])
    if not covered.any():
        return None
    if allowance and allowance.take(cells.nbytes):
        return TileEstimate(tile, cells, tile.around(covered), int(covered.sum()))
    path = folder / f"{uuid.uuid4().hex}.cells"
    path.write_bytes(cells.view(np.uint8).data)
    return TileEstimate(tile, path, tile.around(covered), int(covered.sum()))
