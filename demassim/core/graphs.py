"""Connected groups of a graph."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from demassim.core.arrays import IntArray


def components(tails: IntArray, heads: IntArray, count: int) -> IntArray:
    """For each of `count` nodes, its group's number from 0. Links run from `tails` to `heads`."""
    return connected_components(sparse.coo_array((np.ones(tails.size), (tails, heads)), (count, count)), False)[1]


def connected_groups(count: int, links: Iterable[tuple[int, int]]) -> IntArray:
    """For each of `count` nodes, the lowest node that links join it to."""
    tails, heads = np.array(list(links), np.int64).reshape(-1, 2).T
    groups = components(tails, heads, count)
    return np.unique(groups, return_index=True)[1][groups]
