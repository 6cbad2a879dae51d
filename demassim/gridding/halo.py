"""The observations that a tile needs from around it.

A cell's neighbours lie within one gap of it, and their triangles depend on the points within another. But long
triangles occur only beside empty ground. So of that wide halo, a tile needs just the points near itself and,
if there is empty ground nearby, the points that line empty ground.
"""

import math

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel
from demassim.core.grid import Window
from demassim.points.site import Site
from demassim.points.store import Records, Spill, as_bytes
from demassim.surface.smoothing import dilate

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
    buckets = spill.buckets_in(tile.grown((far + 1) * block + site.cells_in(shift)))
    parts = [piece for bucket in buckets for piece in spill.pieces(bucket)]
    occupied = np.zeros(wide.shape, bool)
    blocks = [_blocks_of(part, frame(wide), occupied) for part in parts]
    wanted = np.zeros(wide.shape, bool) if occupied[near.within(wide)].all() else _grown(~occupied, _NEAR_BLOCKS)
    wanted[near.within(wide)] = True
    is_wanted, chosen = np.append(wanted, False), [as_bytes(np.empty(0, spill.dtype))]
    for part, own in zip(parts, blocks, strict=True):
        kept = is_wanted.take(own)
        chosen.append(as_bytes(part) if kept.all() else as_bytes(part).compress(kept))
    return np.concatenate(chosen).view(spill.dtype)


def needed_for_triangles(
    records: Records, cells_x: FloatArray, cells_y: FloatArray, side: float, max_gap: float
) -> IntArray:
    """The numbers of a tile's observations that can shape the neighbourhoods of just some of its cells."""
    far = max(math.ceil(2 * max_gap / side) + 1, _NEAR_BLOCKS)
    margin = (far + _NEAR_BLOCKS + 1) * side
    west, north = cells_x.min() - margin, cells_y.min() - margin
    rows, columns = ((cells_y - north) / side).astype(np.intp), ((cells_x - west) / side).astype(np.intp)
    occupied, asked = np.zeros((2, rows.max() + far + _NEAR_BLOCKS + 1, columns.max() + far + _NEAR_BLOCKS + 1), bool)
    blocks = _blocks_of(records, (west, north, 1 / side, 1 / side), occupied)
    asked[rows, columns] = True
    wanted = _grown(asked, _NEAR_BLOCKS)
    # Only a cell that has empty ground nearby can have long triangles, and they end within two gaps of it.
    beside_empty = _grown(~occupied, _NEAR_BLOCKS)
    wanted |= _grown(asked & beside_empty, far) & beside_empty
    return np.flatnonzero(np.append(wanted, False).take(blocks))


def _blocks_of(records: Records, frame: tuple[float, float, float, float], occupied: BoolArray) -> IntArray:
    """Each record's place in `occupied`, which is marked there; or -1 beyond it."""
    blocks = np.empty(records.size, np.intp)
    _mark(records, frame, occupied, blocks)
    return blocks


@bare_kernel
def _mark(records: Records, frame: tuple[float, float, float, float], occupied: BoolArray, blocks: IntArray) -> None:
    height, width = occupied.shape
    for number in range(records.size):
        column, row = (records[number]["x"] - frame[0]) * frame[2], (records[number]["y"] - frame[1]) * frame[3]
        blocks[number] = -1
        if 0 <= row < height and 0 <= column < width:
            occupied[np.uint32(row), np.uint32(column)] = True
            blocks[number] = int(row) * width + int(column)


def _grown(blocks: BoolArray, reach: int) -> BoolArray:
    """True within `reach` blocks of one that is, along both axes."""
    for _ in range(reach):
        blocks = dilate(blocks)
    return blocks


def block_side(site: Site, spacing: float) -> float:
    """Metres: wide enough that the survey rarely leaves a block empty by chance."""
    return _BLOCK_SPACINGS * site.merged_spacing(spacing)
