"""Survey minus model on a window of cells, with all that is known of its errors."""

from typing import NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.update.account import ModelError, surviving


class Differences(NamedTuple):
    """Metres and m², NaN unless both have a height. `offset` is the part of `value` that stable ground has too.

    `model` is the variance of the error that the survey can see in the old model, which is correlated as `error`
    says. The other variances and `grain` are as in the survey's estimate.
    """

    value: FloatArray
    offset: FloatArray
    model: FloatArray
    error: ModelError
    noise: FloatArray
    missed: FloatArray
    grain: FloatArray
    hidden: FloatArray
    warp: FloatArray

    def variance_of_mean(self, area: float) -> FloatArray:
        """That of a mean over `area` m² around each cell, if nothing has changed."""
        local = (self.noise + self.missed) * surviving(self.grain, area)
        return self.model * self.error.surviving(area) + local + self.hidden + self.warp


def window_area(sigma_cells: float, cell_size: float) -> float:
    """The area in m² over which a Gaussian window averages."""
    return 4 * np.pi * (sigma_cells * cell_size) ** 2
