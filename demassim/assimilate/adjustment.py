"""The vertical adjustment of a whole survey. Blocks that do not touch are adjusted each on its own."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demassim.assimilate.blocks import Block, BlockFit, Rules, adjust_block
from demassim.assimilate.overlaps import Overlaps
from demassim.assimilate.patches import Patches, Places, average_patches
from demassim.assimilate.sensors import TRAITS
from demassim.assimilate.system import ControlOffsets, System
from demassim.assimilate.terms import WarpTerms
from demassim.assimilate.warps import UNWARPED, Warps, tabulate
from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.choices import Sensor
from demassim.core.graphs import components
from demassim.core.progress import Progress
from demassim.points.flight_lines import PartIndex
from demassim.points.store import Points, members_of

_LEAST_POINTS, _LEAST_PATCHES = 20, 3
_TOUCHING = 50.0  # m: parts that come about this close are of one block


class Evidence(NamedTuple):
    """Sample points with the old model's height under each, or NaN, and whether each is allowed to be stable."""

    points: Points
    old: FloatArray
    allowed: BoolArray


class Checked(NamedTuple):
    """The survey at control points, once for each part there. A point's z is the survey minus the control point."""

    points: Points
    variance: FloatArray


@dataclass(frozen=True)
class Adjustment:
    """`blocks` hold the numbers of their sample points. `stable` marks those on unchanged ground.

    `lengths` has each part's in metres, or zero if it does not lie on the old model.
    """

    warps: Warps
    blocks: list[tuple[BlockFit, IntArray]]
    stable: BoolArray
    lengths: FloatArray

    @property
    def main(self) -> BlockFit | None:
        """The largest block."""
        return max(self.blocks, key=lambda block: block[1].size)[0] if self.blocks else None


def adjust(
    evidence: Evidence,
    index: PartIndex,
    sensors: list[Sensor],
    grids: BoolArray,
    rules: Rules,
    progress: Progress,
    overlaps: Overlaps | None = None,
    control: Checked | None = None,
) -> Adjustment:
    """`sensors` and `grids` say what each file is."""
    points, old, allowed = evidence
    part_of_point, usable = index.numbers(points), np.flatnonzero(np.isfinite(old))
    progress.start("adjust", usable.size)
    file_of_part = np.zeros(index.start.size, np.int64)
    file_of_part[part_of_point] = points.file
    sensor = np.array(sensors)[file_of_part]
    usual = np.array([TRAITS[each].usual_offset for each in sensors])[file_of_part]
    block_of_part = _blocks(points.take(usable), part_of_point[usable], usual > 0)
    control = control or Checked(points.take(slice(0)), np.empty(0))
    control_parts = index.numbers(control.points)

    tables, lengths = [UNWARPED] * index.start.size, np.zeros(index.start.size)
    blocks, stable = list[tuple[BlockFit, IntArray]](), np.zeros(points.size, bool)
    for members in (usable[own] for own in members_of(block_of_part[part_of_point[usable]], 0)):
        parts, own_parts = np.unique(part_of_point[members], return_inverse=True)
        own = points.take(members)
        if members.size < _LEAST_POINTS:
            progress.advance(members.size)
            continue
        patches = average_patches(own, own.z - old[members], own_parts, allowed[members])
        if patches.allowed.size < _LEAST_PATCHES or not patches.allowed.any():
            progress.advance(members.size)
            continue
        terms = WarpTerms(
            patches.frames, sensor[parts] == "lidar", sensor[parts] == "photo", patches.side, rules.wavelength
        )
        here = np.isin(control_parts, parts)
        at = control.points.take(here)
        offsets = ControlOffsets(_places(at, index, parts, patches), at.z, control.variance[here])
        ties = overlaps and overlaps.among(np.isin(index.numbers(overlaps.places), parts))
        system = System(patches, terms, offsets, ties and (_places(ties.places, index, parts, patches), ties))
        is_grid = bool(grids[file_of_part[parts]].all())
        block = Block(system, old[members], own.z - old[members], float(usual[parts].max()), is_grid)
        fit = adjust_block(block, rules, progress)
        for part, table in zip(parts.tolist(), tabulate(terms, fit), strict=True):
            tables[part] = table
        lengths[parts], stable[members] = patches.frames.length, fit.stable
        blocks.append((fit, members))

    # A part too small to be sampled, or off the model, gets what its survey has in common.
    others = UNWARPED
    if blocks:
        main = max(blocks, key=lambda block: block[1].size)[0]
        others = UNWARPED._replace(curve=np.tile([main.removed[0], main.in_doubt[0]], (2, 1)))
    tables = [others if table is UNWARPED and sensor[part] == "lidar" else table for part, table in enumerate(tables)]
    return Adjustment(Warps.of(index, tables, others), blocks, stable, lengths)


def _places(points: Points, index: PartIndex, parts: IntArray, patches: Patches) -> Places:
    return patches.frames.places(np.searchsorted(parts, index.numbers(points)), points.x, points.y, points.time)


def _blocks(points: Points, parts: IntArray, may_warp: BoolArray) -> IntArray:
    """Each part's block. Parts without warps have blocks of their own: they may be of another day, or under water."""
    count = may_warp.size
    if parts.size == 0 or parts.min() == parts.max():
        return np.arange(count)
    tails, heads = [], []
    # Two lattices, since files often meet just where one has its lines.
    for shift in (0.0, 0.5):
        row, column = (np.floor(axis / _TOUCHING + shift).astype(np.int64) for axis in (points.y, points.x))
        square = ((row - row.min()) * (np.ptp(column) + 1) + column - column.min()) * 2 + may_warp[parts]
        order = np.argsort(square, kind="stable")
        square, own = square[order], parts[order]
        linked = np.flatnonzero((square[1:] == square[:-1]) & (own[1:] != own[:-1]))
        tails.append(own[linked])
        heads.append(own[linked + 1])
    return components(np.concatenate(tails), np.concatenate(heads), count)
