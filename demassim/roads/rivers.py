"""Water does not run uphill."""

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import kernel
from demassim.core.runs import offsets


def lower_downstream(heights: FloatArray, tails: IntArray, heads: IntArray) -> FloatArray:
    """Each node gets the lowest height upstream of it, through forks, loops and nodes that have none."""
    sources = np.unique(tails[np.isfinite(heights[tails])])
    firsts = offsets(np.bincount(tails, minlength=heights.size))
    return _flood(heights, sources[np.argsort(heights[sources])], firsts, heads[np.argsort(tails, kind="stable")])


@kernel
def _flood(heights: FloatArray, sources: IntArray, firsts: IntArray, heads: IntArray) -> FloatArray:
    """From the lowest source up, so that the first to reach a node is the lowest that can."""
    result, reached, stack = heights.copy(), np.zeros(heights.size, np.bool_), np.empty(heads.size + 1, np.int64)
    for source in sources:
        stack[0], count = source, 1
        while count:
            count -= 1
            node = stack[count]
            if not reached[node]:
                reached[node] = True
                if heights[source] < result[node]:
                    result[node] = heights[source]
                for edge in range(firsts[node], firsts[node + 1]):
                    stack[count] = heads[edge]
                    count += 1
    return result
