"""Connected groups of a graph, and of a grid's cells."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from skimage.measure import label

from demassim.core.arrays import BoolArray, IntArray


def components(tails: IntArray, heads: IntArray, count: int) -> IntArray:
    """For each of `count` nodes, its group's number from 0. Links run from `tails` to `heads`."""
    return connected_components(sparse.coo_array((np.ones(tails.size), (tails, heads)), (count, count)), False)[1]


def connected_groups(count: int, links: Iterable[tuple[int, int]]) -> IntArray:
    """For each of `count` nodes, the lowest node that links join it to."""
    tails, heads = np.array(list(links), np.int64).reshape(-1, 2).T
    groups = components(tails, heads, count)
    return np.unique(groups, return_index=True)[1][groups]


def label_linked(to_right: BoolArray, to_below: BoolArray) -> IntArray:
    """Numbers from 0 for the regions of cells that are linked. The links have one column, and one row, fewer."""
    woven = np.zeros((2 * to_right.shape[0] - 1, 2 * to_below.shape[1] - 1), np.bool_)
    woven[::2, ::2], woven[::2, 1::2], woven[1::2, ::2] = True, to_right, to_below
    return label(woven, connectivity=1)[::2, ::2] - 1
