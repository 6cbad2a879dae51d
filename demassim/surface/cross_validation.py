"""Which interpolator best predicts a grid's own cells from every third one."""

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.surface.choices import METHODS
from demassim.surface.interpolation import Surface

_THINNING = 3


def held_out_rmse(patches: list[FloatArray]) -> dict[str, float]:
    """Each method's error over all the patches. Empty if no cell could be held out."""
    squares, count = dict.fromkeys(METHODS, 0.0), 0
    for patch in patches:
        kept = patch[_THINNING // 2 :: _THINNING, _THINNING // 2 :: _THINNING]
        if kept.size == 0:
            continue
        rows, columns = ((np.arange(size) + 0.5) / _THINNING for size in patch.shape)
        errors = np.array([Surface(kept, method).on_lattice(columns, rows) - patch for method in METHODS])
        errors[:, _THINNING // 2 :: _THINNING, _THINNING // 2 :: _THINNING] = np.nan
        errors = errors[:, np.isfinite(errors).all(axis=0)]
        count += errors.shape[1]
        for method, own in zip(METHODS, errors, strict=True):
            squares[method] += float(own @ own)
    return {method: (total / count) ** 0.5 for method, total in squares.items() if count}
