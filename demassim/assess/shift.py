"""A model's shift from a reference grid, overall and block by block."""

import math
from functools import partial

import numpy as np

from demassim.assess.findings import BlockShift, Shift
from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.grid import Window
from demassim.core.run import Run, map_on
from demassim.io.raster.resampling import GridPair
from demassim.surface.shift import MARGIN, Atlas, Declined, Move, Samples, fit_move, misfits

_BLOCKS_A_SIDE, _LEAST_BLOCK, _LARGEST_PATCH = 16, 24, 64
# A block whose shift is less certain than this many cells says nothing.
_LOOSEST_CELLS = 0.5
_REACH_CELLS = 24
_NEAR_CELLS = 2  # no grid shows hills that are closer together
_POINTS, _POINTS_A_PATCH = 100_000, 1500
# A patch is cut into this many parts a side, whose scatter gives the sigma of its own shift.
_PARTS = 4


class ShiftMap:
    """Each block is judged on one patch of it: the one with the most cells to compare, and then the most central."""

    def __init__(self, pair: GridPair, model_cell: float) -> None:
        self._pair, self._window, self._model_cell = pair, pair.window, model_cell
        block = max(math.ceil(max(self._window.shape) / _BLOCKS_A_SIDE), _LEAST_BLOCK)
        self._patches_a_block = math.ceil(block / _LARGEST_PATCH)
        self._size = math.ceil(block / self._patches_a_block)
        self._counts = np.zeros([math.ceil(side / self._size) for side in self._window.shape], np.int32)

    def add(self, tile: Window, compared: BoolArray) -> None:
        tile = tile.moved(-self._window.row, -self._window.column)
        for part in tile.tiles(self._size):
            self._counts[part.row // self._size, part.column // self._size] += np.count_nonzero(
                compared[part.within(tile)]
            )

    def fit(self, run: Run, with_map: bool) -> Shift:
        windows = self._chosen()
        atlas, patches = self._read(windows, run.executor.workers)
        samples = Samples._make(np.concatenate(fields, axis=-1) for fields in zip(*patches, strict=True))
        # Errors that reach further than a few cells show in how much whole patches disagree, if there are enough.
        overall = samples._replace(block=samples.level) if len(patches) >= _PARTS**2 else samples
        some = _thinned(samples.z.size, _POINTS)
        whole = _overall_shift(atlas, overall.take(some), run.notes)
        if whole is None or _may_be_chance(whole, max(atlas.cell, self._model_cell)):
            return Shift(shift_map=[])
        differences = misfits(atlas, samples.take(some), whole.amounts)[0]
        east, north = whole.amounts.tolist()
        return Shift(
            shift_east_m=east,
            shift_north_m=north,
            shift_m=math.hypot(east, north),
            shift_azimuth_deg=math.degrees(math.atan2(east, north)) % 360,
            shift_sigma_m=whole.shift_sigma,
            height_offset_m=float(np.nanmedian(differences)),
            shift_map=self._local_shifts(atlas, windows, patches, samples, whole.amounts) if with_map else [],
        )

    def _local_shifts(
        self, atlas: Atlas, windows: list[Window], patches: list[Samples], samples: Samples, start: FloatArray
    ) -> list[BlockShift]:
        """`samples` are those of all the `patches`, whose shared warp is taken off first."""
        blocks, ends = [], np.cumsum([patch.z.size for patch in patches])
        for window, patch, warp in zip(
            windows, patches, np.split(misfits(atlas, samples, start)[1], ends[:-1]), strict=True
        ):
            own = fit_move(atlas, patch._replace(z=patch.z - warp), start, warped=False)
            if isinstance(own, Move) and own.shift_sigma < _LOOSEST_CELLS * atlas.cell:
                column, row = window.column + window.width / 2, window.row + window.height / 2
                x, y = self._pair.reference.grid.transform @ (column, row)
                blocks.append(BlockShift(x, y, column, row, own.amounts[0], own.amounts[1], own.shift_sigma))
        return blocks

    def _read(self, windows: list[Window], workers: int) -> tuple[Atlas, list[Samples]]:
        to_ground = self._pair.to_ground(self._window)
        around, patches = zip(*map_on(workers, partial(self._patch, to_ground), enumerate(windows)), strict=True)
        return Atlas(list(around), _REACH_CELLS, float(np.linalg.norm(to_ground, axis=0).max())), list(patches)

    def _patch(self, to_ground: FloatArray, numbered: tuple[int, Window]) -> tuple[FloatArray, Samples]:
        """The reference around a patch, and the model's cells in it as points."""
        (number, window), pair, size, margin = numbered, self._pair, self._size, _REACH_CELLS + MARGIN
        around = pair.read_reference(Window(window.row, window.column, size, size).grown(margin))
        heights = pair.read_model(window)
        known = np.argwhere(np.isfinite(heights))
        rows, columns = known[_thinned(len(known), _POINTS_A_PATCH)].T
        cells = np.array([columns, rows]) + 0.5
        places = cells + np.array([[margin], [margin + number * (size + 2 * margin)]])
        corner = np.array([[window.column - self._window.column], [window.row - self._window.row]])
        to_cells = np.repeat(np.linalg.inv(pair.to_ground(window))[..., None], rows.size, axis=2)
        part = (number * _PARTS + rows * _PARTS // window.height) * _PARTS + columns * _PARTS // window.width
        level = np.full(rows.size, number)
        return around, Samples(places, to_ground @ (cells + corner), to_cells, heights[rows, columns], level, part)

    def _chosen(self) -> list[Window]:
        chosen, size = [], self._size
        whole = Window(0, 0, *self._counts.shape)
        for block in whole.tiles(self._patches_a_block):
            counts = self._counts[block.within(whole)]
            rows, columns = np.nonzero(counts == counts.max())
            best = np.argmin(np.hypot(rows + 0.5 - block.height / 2, columns + 0.5 - block.width / 2))
            if counts.max():
                patch = Window(int(block.row + rows[best]) * size, int(block.column + columns[best]) * size, size, size)
                chosen.append(patch.moved(self._window.row, self._window.column).intersection(self._window))
        return chosen


def _overall_shift(atlas: Atlas, samples: Samples, notes: list[str]) -> Move | None:
    move = fit_move(atlas, samples, np.zeros(2))
    if move is Declined.TOO_FLAT:
        move = fit_move(atlas, samples._replace(level=np.zeros_like(samples.level)), np.zeros(2), warped=False)
        if isinstance(move, Move):
            notes.append(
                "the ground is too smooth to tell a shift from a tilt, so the model was taken to have no tilt."
            )
    return move if isinstance(move, Move) else None


def _may_be_chance(move: Move, cell: float) -> bool:
    """Far from its start, the search can lay one hill on another. The patches then disagree."""
    return math.hypot(*move.amounts) > _NEAR_CELLS * cell and move.shift_sigma > _LOOSEST_CELLS * cell


def _thinned(count: int, most: int) -> IntArray:
    """At random, since a stride would fall into step with the columns."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])
