"""Eckner's moving average for unevenly spaced points, along every path."""

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import bare_step, kernel
from demassim.roads.kinds import usual
from demassim.roads.routes import Paths


def smooth_along(paths: Paths, heights: FloatArray, way_kinds: IntArray) -> FloatArray:
    """A node on several paths gets the mean of their results, each counting by the length that it averaged over.

    Near a path's end the window narrows on both sides alike, so an even slope stays as it is. Each way's kind
    sets how far the window reaches, and where two ways join, the longer reach holds.
    """
    reaches = usual("reach", way_kinds)[paths.ways]
    sums, weights = _sum_windows(paths.nodes, paths.path, paths.distances, heights[paths.nodes], reaches, heights.size)
    return np.divide(sums, weights, out=heights.copy(), where=weights > 1e-3)


@kernel
def _sum_windows(
    nodes: IntArray, path: IntArray, distances: FloatArray, heights: FloatArray, reaches: FloatArray, count: int
) -> tuple[FloatArray, FloatArray]:
    """For each node, the integrals over its windows and their widths. A vertex with no height cuts its path."""
    integrals, widths, first = np.zeros(count), np.zeros(count), 0
    while first < heights.size:
        last = first
        while (
            last + 1 < heights.size and path[last + 1] == path[first] and np.isfinite(heights[last] + heights[last + 1])
        ):
            last += 1
        for vertex in range(first + 1, last):
            reach = max(reaches[vertex - 1], reaches[vertex])
            reach = min(reach, distances[vertex] - distances[first], distances[last] - distances[vertex])
            integrals[nodes[vertex]] += _integral(distances, heights, vertex, first, -1, reach)
            integrals[nodes[vertex]] += _integral(distances, heights, vertex, last, 1, reach)
            widths[nodes[vertex]] += 2 * reach
        first = last + 1
    return integrals, widths


@bare_step
def _integral(distances: FloatArray, heights: FloatArray, vertex: int, end: int, step: int, reach: float) -> float:
    """Of the straight lines between the heights, for `reach` metres in one direction."""
    total = 0.0
    while reach > 0 and vertex != end:
        length = abs(distances[vertex + step] - distances[vertex])
        if length > 0:
            part = min(length, reach)
            total += part * (heights[vertex] + (heights[vertex + step] - heights[vertex]) * part / (2 * length))
            reach -= part
        vertex += step
    return total
