"""Survey minus model on a window of cells, with all that is known of its errors."""

from typing import NamedTuple

import numpy as np

from demassim.assimilate.account import ModelError, surviving
from demassim.core.arrays import FloatArray, IntArray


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

    @property
    def variance(self) -> FloatArray:
        """That of each cell's value, if nothing has changed."""
        return self.model + self.noise + self.missed + self.hidden + self.warp

    def variance_of_mean(self, area: float, cells: IntArray) -> FloatArray:
        """That of a mean over `area` m² around some cells, which are numbered row by row."""
        local = (self.noise.take(cells) + self.missed.take(cells)) * surviving(self.grain.take(cells), area)
        shared = self.hidden.take(cells) + self.warp.take(cells)
        return self.model.take(cells) * self.error.surviving(area) + local + shared


def window_area(sigma_cells: float, cell_size: float) -> float:
    """The area in m² over which a Gaussian window averages."""
    return 4 * np.pi * (sigma_cells * cell_size) ** 2
