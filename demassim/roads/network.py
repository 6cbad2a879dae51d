"""Lines on DEMs as the graph that Cooper's model is stated on, with the relief and the bumps along them."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray, offsets, owners
from demassim.core.compiled import bare_step, kernel
from demassim.core.graphs import components
from demassim.io.raster.dem_stack import DemStack
from demassim.io.raster.rasters import Raster
from demassim.io.reference.ground_scale import ground_lengths
from demassim.roads.ground import ashore
from demassim.roads.lines import ADDED, DECOUPLED, FIXED, ORDINARY, Lines, crossings, nodes_by_place, well_apart
from demassim.roads.routes import chains_of

# Two nodes of a map may lie on one spot.
_SHORTEST_METRES = 1e-4
# Larger cells blend a road with its banks, so a smooth profile proves nothing there.
_FINE_CELL_METRES = 10.0
# At the paper's error scale, this gives the ground the variance of an error spread evenly over the bumps' height.
_RELIEF_PER_BUMP = 4.0
# A hundredth of a cell: Cooper's tolerance for everything that would otherwise jump or vanish.
NUDGE = 0.01
_MOST_CELLS_A_SIDE = 24
# A road has at most one crest or sag in this length.
_STRETCH_METRES = 100.0


@dataclass(frozen=True)
class Network:
    """`vertex` gives the unknown for each vertex of `lines`, and the arrays after it are by unknown.

    `heights` is the plain drape, or the fixed height. `relief` is the paper's R plus ν. Segments join `tails` to
    `heads`, and only unknowns that can have a height.
    """

    lines: Lines
    vertex: IntArray
    x: FloatArray
    y: FloatArray
    kinds: IntArray
    heights: FloatArray
    relief: FloatArray
    usable: BoolArray
    starts: IntArray  # of each segment, in `lines`
    tails: IntArray
    heads: IntArray
    lengths: FloatArray
    loose_structures: int
    gaps: int  # input segments that pass over ground with no heights


def build_network(lines: Lines, dems: DemStack, position_error: float) -> Network:
    lines, gaps = _with_crossings(lines, dems)
    nodes, added = lines.node.copy(), lines.node == ADDED
    nodes[added] = nodes.max() + 1 + nodes_by_place(lines.x[added], lines.y[added])
    kinds = lines.kinds[lines.line]
    # Each unknown is described by the first of its vertices that is of the highest kind.
    order = np.lexsort((-kinds, nodes))
    is_first = np.r_[True, np.diff(nodes[order]) != 0]
    leaders, vertex = order[is_first], np.empty_like(nodes)
    vertex[order] = np.cumsum(is_first) - 1
    x, y, kinds = lines.x[leaders], lines.y[leaders], kinds[leaders]

    ground, owners = dems.sample(x, y)
    starts = lines.segments()
    laid_from = starts[lines.kinds[lines.line[starts]] == ORDINARY]
    ground = ashore(dems, x, y, ground, owners, vertex[laid_from], vertex[laid_from + 1])
    heights = np.where(kinds == FIXED, lines.z[leaders], ground)
    # A bridge may span a void, but not leave the DEM.
    usable = np.isfinite(heights)
    spanning = np.flatnonzero(~usable & (kinds == DECOUPLED))
    usable[spanning] = dems.covers(x[spanning], y[spanning])

    tails, heads = vertex[starts], vertex[starts + 1]
    kept = (tails != heads) & usable[tails] & usable[heads]
    starts, tails, heads = starts[kept], tails[kept], heads[kept]
    lengths = np.maximum(ground_lengths(dems.crs, x[tails], y[tails], x[heads], y[heads]), _SHORTEST_METRES)
    relief, cells = np.zeros((2, x.size))
    for number in np.unique(owners[owners >= 0]):
        own = owners == number
        cells[own] = _cell_metres(dems.raster(number))
        relief[own] = _relief(dems, number, x[own], y[own], position_error)
    # The banks beside a line say nothing of its error if the ground along it is as smooth as a road.
    if (fine := (owners >= 0) & (cells < min(_FINE_CELL_METRES, 2 * position_error))).any():
        line, ends = lines.line[starts], np.c_[tails, heads]
        laid = (lines.kinds[line] == ORDINARY) & np.isfinite(ground[ends]).all(axis=1)
        bumps = bump_heights(x, y, ground, ends[laid], lengths[laid], line[laid])
        relief[fine] = np.minimum(relief, _RELIEF_PER_BUMP * bumps)[fine]
    relief += NUDGE * cells
    loose = _ground_loose_structures(kinds, usable, np.isfinite(heights), tails, heads)
    kept = usable[tails]
    segments = starts[kept], tails[kept], heads[kept], lengths[kept]
    return Network(lines, vertex, x, y, kinds, heights, relief, usable, *segments, loose, gaps)


def _with_crossings(lines: Lines, dems: DemStack) -> tuple[Lines, int]:
    """Fixed lines keep their shape, and decoupled ones are straight between their vertices anyway."""
    segments = lines.segments()
    segments = segments[lines.kinds[lines.line[segments]] == ORDINARY]
    found = [(segments[:0], np.empty(0), np.empty(0))]
    over_gaps = np.zeros(lines.x.size, bool)
    for number, near in dems.near_segments(lines.x, lines.y, segments):
        raster, ends = dems.raster(number), np.stack([near, near + 1], axis=1).ravel()
        x, y = raster.project(lines.x[ends], lines.y[ends], dems.crs)
        pairs, shares = crossings(raster.grid, x, y, np.arange(0, ends.size, 2))
        starts = ends[pairs]
        owners = dems.sample(*lines.along(starts, shares, dems.crs))[1]
        own = owners == number
        over_gaps[starts[owners < 0]] = True
        found.append((starts[own], shares[own], np.full(own.sum(), NUDGE * _cell_metres(raster))))
    starts, shares, tolerances = (np.concatenate(parts) for parts in zip(*found, strict=True))
    order = np.lexsort((shares, starts))
    starts, shares = starts[order], shares[order]
    lengths = ground_lengths(dems.crs, lines.x[starts], lines.y[starts], lines.x[starts + 1], lines.y[starts + 1])
    kept = well_apart(starts, shares, tolerances[order] / lengths)
    # A segment with an end that has no height is reported for that.
    ends = np.flatnonzero(over_gaps) + np.array([[0], [1]])
    gaps = (dems.sample(lines.x[ends.ravel()], lines.y[ends.ravel()])[1] >= 0).reshape(ends.shape).all(axis=0)
    return lines.with_vertices(starts[kept], shares[kept], dems.crs), int(gaps.sum())


def is_fine(raster: Raster) -> bool:
    # A projection's scale must not decide on which side cells of 10 m fall.
    return _cell_metres(raster) < 0.99 * _FINE_CELL_METRES


def _cell_metres(raster: Raster) -> float:
    return math.sqrt(math.prod(raster.cell_size()))


def _relief(dems: DemStack, number: int, x: FloatArray, y: FloatArray, position_error: float) -> FloatArray:
    """On a fine grid, the line's own position is less certain than a cell is large."""
    raster = dems.raster(number)
    cell, (along, down) = _cell_metres(raster), (position_error / size for size in raster.cell_size())
    measure = partial(ranges_within, along, down) if position_error > cell / 2 else tile_ranges
    columns, rows = raster.grid.to_cells(*raster.project(x, y, dems.crs))
    return raster.evaluate(columns, rows, measure, math.ceil(max(along, down)) + 2)


def _ground_loose_structures(
    kinds: IntArray, usable: BoolArray, draped: BoolArray, tails: IntArray, heads: IntArray
) -> int:
    """Put the ends of bridges and tunnels that touch nothing on the ground, in place. Returns how many there are."""
    if not (kinds == DECOUPLED).any():
        return 0
    groups = components(tails, heads, kinds.size)

    def in_a_group_with(members: BoolArray) -> BoolArray:
        return np.isin(groups, groups[members])

    loose = usable & ~in_a_group_with(kinds != DECOUPLED)
    ends = loose & draped & (np.bincount(np.r_[tails, heads], minlength=kinds.size) <= 1)
    grounded = ends | (loose & draped & ~in_a_group_with(ends))
    kinds[grounded] = ORDINARY
    usable[loose & ~in_a_group_with(grounded)] = False
    return np.unique(groups[grounded]).size


@kernel
def tile_ranges(heights: FloatArray, columns: FloatArray, rows: FloatArray) -> FloatArray:
    """The range of the square between four cell centres, averaged over four points close around each position."""
    result = np.zeros(columns.size)
    for point in range(columns.size):
        for down in (-NUDGE, NUDGE):
            for along in (-NUDGE, NUDGE):
                top, left = math.floor(rows[point] - 0.5 + down), math.floor(columns[point] - 0.5 + along)
                result[point] += _range(heights, top, top + 1, left, left + 1) / 4
    return result


@kernel
def ranges_within(along: float, down: float, heights: FloatArray, columns: FloatArray, rows: FloatArray) -> FloatArray:
    """The range of the cells up to `along` columns and `down` rows away, and at least of the four around."""
    result = np.empty(columns.size)
    for point in range(columns.size):
        u, v = columns[point] - 0.5, rows[point] - 0.5
        top, bottom = min(round(v - down), math.floor(v)), max(round(v + down), math.floor(v) + 1)
        left, right = min(round(u - along), math.floor(u)), max(round(u + along), math.floor(u) + 1)
        result[point] = _range(heights, top, bottom, left, right)
    return result


@bare_step
def _range(heights: FloatArray, top: int, bottom: int, left: int, right: int) -> float:
    low, high, step = np.inf, -np.inf, max(bottom - top, right - left) // _MOST_CELLS_A_SIDE + 1
    for row in range(max(top, 0), min(bottom + 1, heights.shape[0]), step):
        for column in range(max(left, 0), min(right + 1, heights.shape[1]), step):
            if not math.isnan(heights[row, column]):
                low, high = min(low, heights[row, column]), max(high, heights[row, column])
    return max(high - low, 0.0)


def bump_heights(
    x: FloatArray, y: FloatArray, heights: FloatArray, ends: IntArray, lengths: FloatArray, line: IntArray
) -> FloatArray:
    """For each vertex, the metres of rise or fall on the stretch around it that one crest or sag does not explain.

    `ends` has each segment's two vertices. A stretch carries straight on into the next line, so it does not matter
    where lines are split. A junction gets the largest of its stretches' values.
    """
    bearings = np.arctan2(x[ends[:, ::-1]] - x[ends], y[ends[:, ::-1]] - y[ends])
    steps, counts = chains_of(ends.ravel(), bearings.ravel(), line.repeat(2))
    entries, exits = ends.ravel()[steps], ends.ravel()[steps ^ 1]
    along, bounds, chain = np.r_[0, np.cumsum(lengths[steps // 2])], offsets(counts), owners(counts)
    first, last, middles = bounds[chain], bounds[chain + 1], (along[:-1] + along[1:]) / 2
    # Near a chain's end the stretch keeps its length, and lies to one side.
    start = np.maximum(np.minimum(middles - _STRETCH_METRES / 2, along[last] - _STRETCH_METRES), along[first])
    firsts = np.maximum(np.searchsorted(middles, start), first)
    lasts = np.minimum(np.searchsorted(middles, start + _STRETCH_METRES), last)
    by_step, bumps = _beyond_one_turn(heights[exits] - heights[entries], firsts, lasts), np.zeros(x.size)
    np.maximum.at(bumps, np.r_[entries, exits], np.r_[by_step, by_step])
    return bumps


@kernel
def _beyond_one_turn(rises: FloatArray, firsts: IntArray, lasts: IntArray) -> FloatArray:
    """The least that must be taken from each run of rises to leave one that goes up, then down, or the reverse."""
    result = np.empty(firsts.size)
    for stretch in range(firsts.size):
        ascent = descent = against_crest = against_sag = 0.0
        for step in range(firsts[stretch], lasts[stretch]):
            up, down = max(rises[step], 0.0), max(-rises[step], 0.0)
            ascent, descent = ascent + up, descent + down
            # The turn either came earlier, or is still to come.
            against_crest, against_sag = min(against_crest + up, descent), min(against_sag + down, ascent)
        result[stretch] = min(against_crest, against_sag)
    return result
