"""How bumpy the ground is along the lines, which tells on a fine grid whether they lie on their roads."""

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import kernel
from demassim.core.runs import offsets, owners
from demassim.roads.routes import chains_of

# A road has at most one crest or sag in this length.
_STRETCH_METRES = 100.0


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
