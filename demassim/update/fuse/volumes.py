"""Volumes and their sigmas, from sums over cells that tiles can add up."""

import math
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.update.account import ModelError, surviving
from demassim.update.fuse.differences import Differences
from demassim.update.register.corrections import DOUBT


class Sums(NamedTuple):
    """Integrals over some ground. Those of variances are in m⁴, and the others in m² or m³."""

    area: float
    cut: float
    fill: float
    model_variance: float
    own_variance: float
    own_grain: float
    shared_sigma: float
    in_doubt: float

    def local_variance(self, error: ModelError) -> float:
        """That of the net volume, from the errors that average out over a large area."""
        if self.area == 0:
            return 0.0
        grain = np.array(self.own_grain / (self.own_variance + 1e-30))
        return self.area * float(
            self.model_variance * error.surviving(self.area) + self.own_variance * surviving(grain, self.area)
        )


SUMS = len(Sums._fields)


def volume_terms(
    differences: Differences, core: tuple[slice, slice], in_doubt: FloatArray, areas: FloatArray
) -> FloatArray:
    """Each cell's part of the `Sums`, for the cells in `core`."""
    value, own = differences.value[core], differences.noise[core] + differences.missed[core]
    shared = np.sqrt(differences.hidden[core] + differences.warp[core])
    fields = (
        1 + 0 * value,
        np.fmax(-value, 0),
        np.fmax(value, 0),
        differences.model[core],
        own,
        own * differences.grain[core],
    )
    return np.array([*fields, shared, in_doubt]) * areas


def describe_all(sums: Sums, error: ModelError) -> dict[str, float]:
    """The adjusted survey minus the model, over all the cells that both have."""
    variance = sums.local_variance(error) + sums.shared_sigma**2 + DOUBT * sums.in_doubt**2
    return {
        "area_m2": sums.area,
        "cut_m3": sums.cut,
        "fill_m3": sums.fill,
        "net_m3": sums.fill - sums.cut,
        "net_sigma_m3": math.sqrt(variance),
    }
