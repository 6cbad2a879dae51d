"""The observations that a tile needs from around it.

A cell's neighbours lie within one gap of it, and their triangles depend on the points within another. But long
triangles occur only beside empty ground. So of that wide halo, a tile needs just the points near itself and,
if there is empty ground nearby, the points that line empty ground.
"""

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import kernel
from demassim.core.grid import Window
from demassim.surface.smoothing import convolve
from demassim.update.intake.spill import Records, Spill
from demassim.update.site import Site

_BLOCK_SPACINGS = 4.0
# A triangle whose circumcircle holds no whole block has sides of under three blocks; this allows for two.
_NEAR_BLOCKS = 6


def observations_around(
    spill: Spill, site: Site, tile: Window, spacing: float, max_gap: float, shift: float
) -> Records:
    """`shift` is how far the observations may lie from the buckets that hold them."""
    block = site.cells_in(block_side(site, spacing))
    far = site.cells_in(2 * max_gap) // block + 1
    core = Window(0, 0, -(-tile.height // block), -(-tile.width // block))

    def frame(blocks: Window) -> tuple[float, float, float, float]:
        west, north = (
            (tile.column + blocks.column * block) * site.cell[0],
            (tile.row + blocks.row * block) * site.cell[1],
        )
        return west, north, 1 / (block * site.cell[0]), 1 / (block * site.cell[1])

    wide, near = core.grown(far), core.grown(min(_NEAR_BLOCKS, far))
    occupied, wanted = np.zeros(wide.shape, bool), np.zeros(wide.shape, bool)
    records = spill.read(spill.buckets_in(tile.grown((far + 1) * block + site.cells_in(shift))))
    _choose(records, frame(wide), wanted, occupied)
    if not occupied[near.within(wide)].all():
        wanted = convolve(~occupied, np.ones(2 * _NEAR_BLOCKS + 1)) > 0
    wanted[near.within(wide)] = True
    return _choose(records, frame(wide), wanted, occupied)


@kernel
def _choose(records: Records, frame: tuple[float, float, float, float], wanted: BoolArray, seen: BoolArray) -> Records:
    """The records in wanted blocks. Every block that holds one, wanted or not, is marked as seen."""
    count = 0
    for number in range(records.size):
        column, row = (records[number]["x"] - frame[0]) * frame[2], (records[number]["y"] - frame[1]) * frame[3]
        if 0 <= row < wanted.shape[0] and 0 <= column < wanted.shape[1]:
            seen[int(row), int(column)] = True
            if wanted[int(row), int(column)]:
                records[count] = records[number]
                count += 1
    return records[:count]


def needed_for_triangles(
    x: FloatArray, y: FloatArray, cells_x: FloatArray, cells_y: FloatArray, side: float
) -> BoolArray:
    """Of a tile's observations, those that can shape the neighbourhoods of just some of its cells."""
    west, north = min(x.min(), cells_x.min()) - side, min(y.min(), cells_y.min()) - side

    def blocks(x: FloatArray, y: FloatArray) -> tuple[IntArray, IntArray]:
        return ((y - north) / side).astype(np.int32), ((x - west) / side).astype(np.int32)

    own, cells = blocks(x, y), blocks(cells_x, cells_y)
    empty = np.ones([max(a.max(), b.max()) + 2 for a, b in zip(own, cells, strict=True)], bool)
    empty[own] = False
    empty[cells] = True
    return (convolve(empty, np.ones(2 * _NEAR_BLOCKS + 1)) > 0)[own]


def block_side(site: Site, spacing: float) -> float:
    """Metres: wide enough that the survey rarely leaves a block empty by chance."""
    return _BLOCK_SPACINGS * site.merged_spacing(spacing)
