"""Ground classification of points in memory, tile by tile."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from demassim.core.arrays import BoolArray, FloatArray, IntArray, finite_columns
from demassim.core.errors import InputError
from demassim.core.run import stop_if_abandoned
from demassim.ground.lowest import Lowest, lowest_points
from demassim.ground.surface import GroundCells, fit_surface, on_surface

TILE = 512.0
HALO = 96.0


def find_ground(
    x: ArrayLike, y: ArrayLike, z: ArrayLike, last_return: ArrayLike | None = None, *, strip: ArrayLike | None = None
) -> BoolArray:
    """Find which points of a cloud lie on the ground, and not on plants or buildings.

    `classify_ground` does the same for a file.

    Parameters
    ----------
    x, y, z : array_like
        The points' coordinates, all in metres.
    last_return : array_like of bool, optional
        Which points are the last return of their pulse. Only those can be ground. By default all are.
    strip : array_like of int, optional
        Each point's flight line, so that a line which lies a little above another keeps its ground. By default there is
        one line.

    Returns
    -------
    numpy.ndarray
        True for each ground point, in the shape of `z`.

    Raises
    ------
    InputError
        If the arrays differ in shape, or hold NaN or infinity.

    Examples
    --------
    >>> import demassim
    >>> import numpy as np
    >>> x, y = np.random.default_rng(0).uniform(0, 60, (2, 8000))
    >>> on_roof = (abs(x - 30) < 4) & (abs(y - 30) < 4)
    >>> ground = demassim.find_ground(x, y, 0.02 * x + 5 * on_roof)
    >>> np.array_equal(ground, ~on_roof)
    True
    """
    shape = np.shape(z)
    if any(np.shape(values) != shape for values in (x, y, last_return, strip) if values is not None):
        raise InputError("x, y, z, last_return and strip must each have one value for each point.")
    ground = np.ones(np.size(z), np.bool_) if last_return is None else np.array(last_return, np.bool_).ravel()
    if ground.any():
        last = np.flatnonzero(ground)
        east, north, up = (column[last] for column in finite_columns(x=x, y=y, z=z))
        strips = np.zeros(last.size, np.int64) if strip is None else np.ravel(strip)[last]
        # A small cloud is then one tile, wherever it lies.
        tiling = Tiling(np.floor(np.median(east)) - TILE / 2, np.floor(np.median(north)) - TILE / 2, TILE, TILE)
        ground[last] = Terrain(lowest_points(east, north, up), tiling).holds(east, north, up, strips)
    return ground.reshape(shape)


@dataclass(frozen=True)
class Tiling:
    """Tiles of `width` by `height` metres, one of which has its lowest corner at (x, y)."""

    x: float
    y: float
    width: float
    height: float

    def split(self, x: FloatArray, y: FloatArray) -> Iterator[tuple[tuple[int, int], IntArray]]:
        """The (row, column) of each tile that has points, and their indices."""
        if x.size == 0:
            return
        rows, columns = np.floor((y - self.y) / self.height), np.floor((x - self.x) / self.width)
        order = np.arange(x.size) if np.ptp(rows) == np.ptp(columns) == 0 else np.lexsort((columns, rows))
        changes = (np.diff(rows[order]) != 0) | (np.diff(columns[order]) != 0)
        for members in np.split(order, np.flatnonzero(changes) + 1):
            yield (int(rows[members[0]]), int(columns[members[0]])), members

    def near(self, tile: tuple[int, int], x: FloatArray, y: FloatArray) -> BoolArray:
        """Which positions lie in a tile or its halo."""
        across = np.abs(x - self.x - (tile[1] + 0.5) * self.width) <= self.width / 2 + HALO
        return across & (np.abs(y - self.y - (tile[0] + 0.5) * self.height) <= self.height / 2 + HALO)


class Terrain:
    """The ground under some lowest points. A tile's surface is fitted when it is first needed."""

    def __init__(self, lowest: Lowest, tiling: Tiling) -> None:
        self._lowest, self._tiling = lowest, tiling
        self._members = dict(tiling.split(lowest.x, lowest.y))
        # Only the latest is kept: callers go through the tiles in turn.
        self._latest: dict[tuple[int, int], GroundCells] = {}

    def holds(self, x: FloatArray, y: FloatArray, z: FloatArray, strip: IntArray) -> BoolArray:
        """Which of the points, from which the lowest were taken, lie on the ground."""
        ground = np.zeros(x.size, np.bool_)
        for tile, members in self._tiling.split(x, y):
            stop_if_abandoned()
            if tile not in self._latest:
                self._latest = {tile: self._fit(tile)}
            ground[members] = on_surface(self._latest[tile], x[members], y[members], z[members], strip[members])
        return ground

    def _fit(self, tile: tuple[int, int]) -> GroundCells:
        neighbours = [(tile[0] + down, tile[1] + across) for down in (-1, 0, 1) for across in (-1, 0, 1)]
        around = self._lowest.take(np.concatenate([self._members[key] for key in neighbours if key in self._members]))
        return fit_surface(around.take(self._tiling.near(tile, around.x, around.y)))
