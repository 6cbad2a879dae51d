"""Connected groups of a small graph."""

from collections.abc import Iterable

import numpy as np

from demassim.core.arrays import IntArray


def connected_groups(count: int, links: Iterable[tuple[int, int]]) -> IntArray:
    """For each of `count` nodes, the lowest node that links join it to."""
    parents = list(range(count))

    def root(node: int) -> int:
        while parents[node] != node:
            parents[node] = parents[parents[node]]
            node = parents[node]
        return node

    for link in links:
        low, high = sorted(map(root, link))
        parents[high] = low
    return np.array([root(node) for node in range(count)], dtype=np.int64)
