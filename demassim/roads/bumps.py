"""How much the ground rises and falls along the lines, which tells on a fine grid whether they lie on their roads."""

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.runs import offsets, owners
from demassim.roads.routes import chains_of

_STRETCH_METRES = 60.0


def bump_heights(
    x: FloatArray, y: FloatArray, heights: FloatArray, ends: IntArray, lengths: FloatArray, line: IntArray
) -> FloatArray:
    """For each vertex, the lesser of the ascent and the descent on the stretch around it: 0 on a steady climb.

    `ends` has each segment's two vertices. A stretch carries straight on into the next line, so it does not matter
    where lines are split. A junction gets the largest of its stretches' values.
    """
    bearings = np.arctan2(x[ends[:, ::-1]] - x[ends], y[ends[:, ::-1]] - y[ends])
    steps, counts = chains_of(ends.ravel(), bearings.ravel(), line.repeat(2))
    entries, exits = ends.ravel()[steps], ends.ravel()[steps ^ 1]
    rises = heights[exits] - heights[entries]
    along, ascent, descent = (
        np.r_[0, np.cumsum(each)] for each in (lengths[steps // 2], rises.clip(0), (-rises).clip(0))
    )
    bounds, chain = along[offsets(counts)], owners(counts)
    first, last, bumps = bounds[chain], bounds[chain + 1], np.zeros(x.size)
    for vertices, places in ((entries, along[:-1]), (exits, along[1:])):
        # Near a chain's end the stretch keeps its length, and lies to one side.
        start = np.maximum(np.minimum(places - _STRETCH_METRES / 2, last - _STRETCH_METRES), first)
        end = np.minimum(start + _STRETCH_METRES, last)
        up, down = (np.interp(end, along, each) - np.interp(start, along, each) for each in (ascent, descent))
        np.maximum.at(bumps, vertices, np.minimum(up, down))
    return bumps
