"""Names for the kinds of array that pass between modules, and the check at the door."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from demassim.core.errors import InputError

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]


def finite_columns(**named: ArrayLike) -> list[FloatArray]:
    """A caller's arrays as flat float64 columns of one length. Kernels check nothing, so this does."""
    try:
        columns = np.broadcast_arrays(*(np.asarray(values, dtype=np.float64) for values in named.values()))
    except ValueError:
        raise InputError(f"{', '.join(named)} must be numbers in arrays of one shape.") from None
    for name, column in zip(named, columns, strict=True):
        if column.size == 0 or not np.isfinite(column).all():
            raise InputError(f"{name} is empty or holds NaN or infinity. Leave such points out.")
    return [column.flatten() for column in columns]
