"""Connected regions of a grid."""

import numpy as np
from scipy import ndimage

from demassim.core.arrays import BoolArray, IntArray


def label_regions(mask: BoolArray) -> tuple[IntArray, int]:
    """Numbers from 1 for the regions of cells that share sides, 0 elsewhere; and how many there are."""
    return ndimage.label(mask)


def label_linked(to_right: BoolArray, to_below: BoolArray) -> IntArray:
    """Numbers from 0 for the regions of cells that are linked. The links have one column, and one row, fewer."""
    woven = np.zeros((2 * to_right.shape[0] - 1, 2 * to_below.shape[1] - 1), np.bool_)
    woven[::2, ::2], woven[::2, 1::2], woven[1::2, ::2] = True, to_right, to_below
    return label_regions(woven)[0][::2, ::2] - 1
