"""Volumes and their sigmas, from sums over cells that tiles can add up."""

import math
from typing import NamedTuple

import numpy as np

from demassim.assimilate.account import ModelError, surviving
from demassim.assimilate.corrections import DOUBT
from demassim.assimilate.differences import Differences
from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import bare_kernel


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


def sum_regions(
    differences: Differences, core: tuple[slice, slice], in_doubt: FloatArray, areas: FloatArray, labels: IntArray
) -> FloatArray:
    """A row of `Sums` for each label from 0, over the cells in `core` that have a difference.

    `in_doubt` lies on the window of the differences, and the others on its core.
    """
    value, _, model, _, noise, missed, grain, hidden, warp = differences
    sums, areas = np.zeros((labels.max() + 1, SUMS)), np.full(labels.shape, areas, np.float64)
    corner = core[0].start or 0, core[1].start or 0
    _add_cells(value, model, noise, missed, grain, hidden, warp, in_doubt, corner, areas, labels, sums)
    return sums


@bare_kernel
def _add_cells(
    value: FloatArray,
    model: FloatArray,
    noise: FloatArray,
    missed: FloatArray,
    grain: FloatArray,
    hidden: FloatArray,
    warp: FloatArray,
    in_doubt: FloatArray,
    corner: tuple[int, int],
    areas: FloatArray,
    labels: IntArray,
    sums: FloatArray,
) -> None:
    for row in range(labels.shape[0]):
        for column in range(labels.shape[1]):
            at = np.uint64(row + corner[0]), np.uint64(column + corner[1])
            if math.isfinite(value[at]):
                label, area, own = np.uint64(labels[row, column]), areas[row, column], noise[at] + missed[at]
                sums[label, 0] += area
                sums[label, 1] += area * max(-value[at], 0.0)
                sums[label, 2] += area * max(value[at], 0.0)
                sums[label, 3] += area * model[at]
                sums[label, 4] += area * own
                sums[label, 5] += area * own * grain[at]
                sums[label, 6] += area * math.sqrt(hidden[at] + warp[at])
                sums[label, 7] += area * in_doubt[at]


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
