"""Rounding stored samples to a step, without turning a void into a height or a height into a void."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from demassim.io.raster import voids


def round_samples(samples: NDArray[Any], step: float, nodata: float | None) -> NDArray[Any]:
    """The nearest multiples of `step`, which for integers is first taken down to a whole number."""
    step = step if samples.dtype.kind == "f" else np.floor(step * (1 + 1e-9))
    if samples.dtype.kind != "f" and step <= 1:
        return samples
    markers = voids.void_markers(samples.dtype, np.inf, 0.0)
    limits = np.finfo(samples.dtype) if samples.dtype.kind == "f" else np.iinfo(samples.dtype)
    with np.errstate(all="ignore"):
        values = samples.astype(np.float64)
        # Dividing by a whole number gives the float nearest to each decimal, which multiplying by 0.01 does not.
        whole = np.rint(np.divide(1, step))
        parts = whole if abs(whole * step - 1) < 1e-12 else 0
        rounded = (np.rint(values * parts) / parts if parts else np.rint(values / step) * step) + 0.0
        movable = (rounded >= limits.min) & (rounded <= limits.max) & (np.abs(values) < 2**52)
        for numbers in (values, rounded):
            movable &= ~voids.suspect_cells(numbers, markers)
            if nodata is not None and np.isfinite(nodata):
                movable &= np.abs(numbers - nodata) > abs(nodata) * voids.NODATA_CLEARANCE
        result = samples.copy()
        result[movable] = rounded[movable]
    return result
