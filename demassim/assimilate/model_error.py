"""The old model's error, as a mixture of errors that reach over different areas.

It is measured by how much of the differences on stable ground is left in means over ever larger areas. Heights, change
and volumes all take their sigmas from it.
"""

import math
from collections.abc import Iterable

import numpy as np

from demassim.assimilate.scales import area_of, spread
from demassim.core.arrays import FloatArray
from demassim.geostat.error_mixture import ErrorMixture, surviving

LEAST_SIGMA = 0.001  # m: heights are seldom stored more finely
USUAL_SIGMA = 0.1  # m, for cells of 1 m: that of a lidar model. It grows with the root of the cell size.
_USUAL_AREAS, _USUAL_SHARES = (1.0, 100.0, 10_000.0), (0.5, 0.4, 0.1)  # in cells, and of the variance
_CHANGE_SIGMAS = 4.0  # larger differences are taken for change that the patches were too coarse to show
_SAMPLED = 20_000


def usual_error(cell: float) -> ErrorMixture:
    """For a model whose error no ground shows."""
    return ErrorMixture(USUAL_SIGMA**2 * cell * np.array(_USUAL_SHARES), cell**2 * np.array(_USUAL_AREAS))


def scatter_by_scale(differences: FloatArray, stable: FloatArray, blocks: list[int]) -> list[FloatArray]:
    """For the cells alone and then for each block: a sample of the local means on stable ground.

    A mean over less ground than usual, as at an edge, varies more than its scale does, and is left out.
    """
    places = np.flatnonzero(stable > 0.5)
    places = places[:: places.size // _SAMPLED + 1 | 1]
    values = differences.take(places)
    weights = stable * (np.abs(differences) < _CHANGE_SIGMAS * _clipped_rms(values))
    found = [values]
    for block in blocks:
        support, total = (spread(each, block).take(places) for each in (weights, weights * differences))
        found.append((total / (support + 1e-12))[support > 0.6])
    return found


def fit_mixture(
    samples: Iterable[list[FloatArray]], blocks: list[int], cell: float, noise: ErrorMixture, broad: ErrorMixture
) -> ErrorMixture:
    """From `scatter_by_scale` in some windows, less the survey's `noise`. The patches have shown the `broad` error."""
    means = [np.concatenate(each) for each in zip(*samples, strict=True)]
    scales = [(cell**2 * area_of(block), own) for block, own in zip([0, *blocks], means, strict=True) if own.size]
    areas, seen = np.array([(area, _clipped_rms(own) ** 2) for area, own in scales]).T
    reaches = cell**2 * 4.0 ** np.arange(math.log(areas[-1] / cell**2 + 1, 4) + 1)
    own = seen - [noise.of_mean(area) for area in areas]
    # A wide mean has few independent values, and so counts for less.
    weights = (cell**2 / (cell**2 + areas)) ** 0.1 / (seen + LEAST_SIGMA**2)
    terms = np.array([surviving(reaches, area) for area in areas])
    fine = ErrorMixture.fitted(reaches, terms, own, weights)
    fine = fine._replace(variances=fine.variances + LEAST_SIGMA**2 / reaches.size)
    # What is level over the whole survey shows in no local mean.
    lacking = max(1 - fine.of_mean(broad.areas[0]) / (broad.of_mean(broad.areas[0]) + 1e-12), 0)
    return ErrorMixture(np.r_[fine.variances, lacking * broad.variances], np.r_[fine.areas, broad.areas])


def _clipped_rms(values: FloatArray) -> float:
    if values.size == 0:
        return 0.0
    sigma = 1.5 * float(np.median(np.abs(values))) + LEAST_SIGMA
    for _ in range(3):
        sigma = math.sqrt(np.mean(np.square(values[np.abs(values) < _CHANGE_SIGMAS * sigma]))) + LEAST_SIGMA / 10
    return sigma
