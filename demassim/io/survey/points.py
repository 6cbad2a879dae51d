"""Points as they leave the file layer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from demassim.core.arrays import BoolArray, FloatArray

GROUND_CLASS = 2

Selector = Callable[[NDArray[np.uint8], BoolArray, BoolArray], BoolArray]
"""From (classification, withheld, synthetic) to the mask of the points to keep."""


@dataclass(frozen=True)
class PointChunk:
    """Some points of a survey, in the file's order.

    `x` and `y` are in the model's CRS, and NaN where they could not be transformed. `z` and `noise` are
    metres. `time` is NaN where the file has none, and so is `noise` where it is missing or negative.
    `several_returns` says that some pulse gave more than one, as only lidar does.
    """

    x: FloatArray
    y: FloatArray
    z: FloatArray
    classification: NDArray[np.uint8]
    withheld: BoolArray
    synthetic: BoolArray
    last_return: BoolArray
    source: NDArray[np.uint16]
    time: FloatArray
    noise: FloatArray | None = None
    several_returns: bool = False

    @classmethod
    def of_ground(cls, x: FloatArray, y: FloatArray, z: FloatArray, noise: FloatArray | None = None) -> "PointChunk":
        """Ground points of which nothing more is known."""
        unflagged, classes = np.zeros(z.size, bool), np.full(z.size, GROUND_CLASS, np.uint8)
        return cls(
            x,
            y,
            z,
            classes,
            unflagged,
            unflagged,
            ~unflagged,
            np.zeros(z.size, np.uint16),
            np.full(z.size, np.nan),
            noise,
        )

    def __len__(self) -> int:
        return len(self.x)


def noise_in_metres(values: FloatArray, unit_metres: float) -> FloatArray:
    """Standard deviations as a chunk holds them."""
    usable = (values >= 0) & (values < np.finfo(np.float32).max)
    return np.where(usable, values * unit_metres, np.nan).astype(np.float32)
