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
from demassim.io.raster.tiles import ALIGNED_WITHIN_CELLS, Tile, TileTable, are_neighbours, places_meeting
from demassim.io.raster.voids import VoidRules
from demassim.io.reference.units import Unit

_AGREE_WITHIN_METRES = 0.01
_PROJECTS_WITHIN_METRES = 0.5  # more is another datum or another kind of surface
_SAME_GROUND = 0.9  # of the cells that either tile has: a second version, and no second project
_COMPARED_CELLS, _SAMPLE_STEP = 1024, 17
_OPEN_TILES = 16


class TileSet:
    """Where tiles overlap, the first that has a value gives it. With `must_agree`, the others are checked by it.

    `warned` says that `warnings` has what opening the tiles gives already.
    """

    def __init__(
        self,
        tiles: TileTable,
        grid: Grid,
        warnings: list[str],
        *,
        heights: bool,
        band: int,
        must_agree: bool,
        warned: bool = False,
    ) -> None:
        self.tiles, self._grid, self._warnings = tiles, grid, warnings
        self._heights, self._band, self._must_agree = heights, band, must_agree
        self._warned, self._home = warned, Path.cwd()
        self._files: dict[int, RasterFile] = {}
        self._recent: deque[int] = deque()

    def tiles_in(self, window: Window) -> list[Tile]:
        return [self.tiles[index] for index in places_meeting(self.tiles.places, window)]

    def read(self, window: Window, z_unit: Unit, rules: VoidRules) -> FloatArray:
        """Values in the tiles' own unit, which is `z_unit`. Voids, and cells in no tile, are NaN."""
        values = np.full((max(window.height, 0), max(window.width, 0)), np.nan)
        owners = np.zeros(values.shape, dtype=np.int32)
        for index in places_meeting(self.tiles.places, window):
            part = self.tiles[index].place.intersection(window)
            new = self._read(index, part, z_unit, rules)
            so_far, owner = values[part.within(window)], owners[part.within(window)]
            if self._must_agree:
                for other in np.unique(owner[np.abs(new - so_far) * z_unit.metres > _AGREE_WITHIN_METRES]):
                    self._report_disagreement(int(other), index, z_unit, rules)
            empty = np.isnan(so_far)
            so_far[empty], owner[empty] = new[empty], index
        return values

    def close(self) -> None:
        for file in list(self._files.values()):
            file.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_files": {}, "_recent": deque()}

    def _read(self, index: int, part: Window, z_unit: Unit, rules: VoidRules) -> FloatArray:
        place = self.tiles[index].place
        values = self._file(index).read(part.moved(-place.row, -place.column), z_unit, rules)
        self._note_use(index)
        return values

    def _file(self, index: int) -> RasterFile:
        if index not in self._files:
            tile = self.tiles[index]
            # A worker may have another working folder.
            path = Path(tile.file) if Path.cwd() == self._home else self._home / tile.file
            warnings, steps = [] if self._warned else self._warnings, (self._grid.transform.a, self._grid.transform.e)
            file = RasterFile(path, warnings, heights=self._heights, band=self._band, as_tile=True, steps=steps)
            file.warn_into(self._warnings)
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

    def _report_disagreement(self, one: int, other: int, z_unit: Unit, rules: VoidRules) -> None:
        first, second = self.tiles[one], self.tiles[other]
        clash = f"{first.file} and {second.file} give different heights where they overlap"
        if any(warning.startswith(clash) for warning in self._warnings):
            return
        if are_neighbours(first.place, second.place):
            self._warnings.append(f"{clash}, along their edge. Those of the first were used.")
            return
        # All of the overlap is judged, so that the answer does not depend on the window that was asked for.
        shared, both, either, gaps = first.place.intersection(second.place), 0, 0, []
        for part in shared.tiles(_COMPARED_CELLS):
            ours, theirs = (self._read(index, part, z_unit, rules) for index in (one, other))
            gap = np.abs(ours - theirs)[np.isfinite(ours - theirs)]
            both, either = both + gap.size, either + int((np.isfinite(ours) | np.isfinite(theirs)).sum())
            gaps.append(gap[::_SAMPLE_STEP].copy())
        typical = float(np.median(np.concatenate(gaps))) * z_unit.metres
        clash += f", typically by {typical:.2f} m in {both:,} cells"
        is_copy = shared in (first.place, second.place) and both >= _SAME_GROUND * either
        if is_copy or typical > _PROJECTS_WITHIN_METRES:
            raise InputError(
                f"{clash}, so they are not tiles of one model. Move one out of the folder or, to keep both, "
                "list the tiles in a VRT with gdalbuildvrt, where the last one wins."
            )
        self._warnings.append(f"{clash}. Those of the first were used, and the second fills its voids.")


def check_place(path: Path, own: Grid, model: Grid, place: Window) -> None:
    """A list of tiles may be older than one of its files."""
    found = np.array(model.to_cells(*own.to_world(*own.probes(2))))
    listed = np.array(model.to_cells(*model.part(place).to_world(*model.part(place).probes(2))))
    if own.window.shape != place.shape or np.abs(found - listed).max() > 2 * ALIGNED_WITHIN_CELLS:
        raise InputError(
            f"{path}: it no longer has the place or size that it had in the model. "
            "Put the earlier file back, or make the model again from its tiles."
        )
