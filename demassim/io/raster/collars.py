"""Round values, above all zero, that fill what a survey did not reach.

The sea is zero too. But land comes down to the sea, whereas a collar meets the ground in a wall all round.
"""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window

FILLERS = (0.0, -99.0, -999.0, -1000.0)
ZEROS_KEPT = (
    "its exact zeros meet the ground in a wall, as voids do, but were read as heights. If they are voids, "
    "pass --nodata 0 where the command has it, or declare it, as with rio edit-info --nodata 0."
)

Reader = Callable[[Window], FloatArray]

_READ_WHOLE = 1 << 22  # cells
_PROBES, _LOOKS, _LOOK = 9, 24, 32  # in a larger grid: probes a side, places on the rim, and cells around each
_RAMP = 2  # cells: resampling blurs a wall this far
_LEAST_RIM = 8  # cells
_LOW = 0.1  # the share of a wall that may be lower than its stated height
_STEEPER = 10.0  # times the ground's own steps


def wall_around(filler: float, read: Reader, grid: Window) -> float:
    """The height of the wall between the cells of `filler` and the ground, in stored units; 0 if there is none.

    It depends on the file alone, and not on the part that is wanted.
    """
    small = grid.height * grid.width <= _READ_WHOLE
    windows = [grid] if small else islice(_places_on_the_rim(filler, read, grid), _LOOKS)
    rims = [rim for window in windows for rim in _rims(read(window), filler)]
    walls, steps = np.concatenate([np.empty((2, 0)), *rims], axis=1)
    if walls.size < _LEAST_RIM:
        return 0.0
    wall = float(np.quantile(walls, _LOW))
    return wall if wall > _STEEPER * np.median(steps) else 0.0


def _rims(values: FloatArray, filler: float) -> Iterator[FloatArray]:
    """From each side: how far the ground just inside the rim is from `filler`, and the step that it takes there."""
    for turned in (values, values[::-1], values.T, values.T[::-1]):
        filled, count = turned == filler, max(len(turned) - _RAMP - 2, 0)
        rows, columns = np.nonzero(filled[:count] & ~filled[1 : count + 1])
        ground, further = turned[rows + _RAMP + 1, columns], turned[rows + _RAMP + 2, columns]
        usable = np.isfinite(turned[rows + 1, columns] + ground + further) & (ground != filler) & (further != filler)
        yield np.abs([ground - filler, further - ground])[:, usable]


def _places_on_the_rim(filler: float, read: Reader, grid: Window) -> Iterator[Window]:
    """Found by halving the way between a probe in the filler and a neighbour that is not."""

    def is_filled(cell: FloatArray) -> bool:
        return bool(read(Window(int(cell[0]), int(cell[1]), 1, 1)).item() == filler)

    axes = (np.linspace(0, size - 1, _PROBES) for size in grid.shape)
    probes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    filled = np.apply_along_axis(is_filled, -1, probes)
    for cells, kinds in ((probes, filled), (probes.swapaxes(0, 1), filled.T)):
        for row, column in np.argwhere(kinds[1:] != kinds[:-1]):
            near, far = cells[row, column], cells[row + 1, column]
            while np.abs(far - near).max() > _LOOK / 2:
                middle = (near + far) / 2
                near, far = (middle, far) if is_filled(middle) == kinds[row, column] else (near, middle)
            yield Window(int(near[0]), int(near[1]), 1, 1).grown(_LOOK)
