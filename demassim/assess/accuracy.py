"""Statistics of height errors, overall and by slope, collected in bounded memory."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from demassim.assess.findings import Accuracy, SlopeClass, Vertical
from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import bare_kernel
from demassim.core.robust import nmad

_SLOPE_EDGES_DEGREES = (0, 2, 5, 10, 20, 35, 90)
_CLASSES = len(_SLOPE_EDGES_DEGREES) - 1
_PERCENTILES, _ABSOLUTE_PERCENTILES = (5, 25, 50, 75, 95), (68, 90, 95, 99)
_MOST_KEPT = 1_500_000


class ErrorBatch(NamedTuple):
    """Some errors, with each one's class of slope. `sums` has rows of each class's count, total and squares."""

    errors: FloatArray
    classes: IntArray
    sums: FloatArray

    @classmethod
    def of(cls, errors: FloatArray, slopes: FloatArray) -> "ErrorBatch":
        classes, sums = np.zeros(errors.size, np.uint8), np.zeros((3, _CLASSES))
        for edge in _SLOPE_EDGES_DEGREES[1:-1]:
            classes += ~(slopes < edge)
        _add_by_class(errors, classes, sums)
        return cls(errors, classes, sums)


@bare_kernel
def _add_by_class(errors: FloatArray, classes: IntArray, sums: FloatArray) -> None:
    for index in range(errors.size):
        own, error = classes[index], errors[index]
        sums[0, own] += 1
        sums[1, own] += error
        sums[2, own] += error * error


class HeightErrors:
    """Counts, bias, RMSE and extremes are exact. Beyond 1.5 million errors, the rest come from a random sample."""

    def __init__(self) -> None:
        self._sums = np.zeros((3, _CLASSES))
        self._lowest, self._highest = np.inf, -np.inf
        self._kept: list[FloatArray] = []
        self._share, self._held, self._random = 1.0, 0, np.random.default_rng(0)

    @property
    def count(self) -> int:
        return int(self._sums[0].sum())

    @property
    def sample(self) -> FloatArray:
        return np.concatenate([part[0] for part in self._kept]).astype(np.float64)

    def add(self, batch: ErrorBatch) -> None:
        errors, drawn = batch.errors, self._drawn(batch.errors.size, self._share)
        self._sums += batch.sums
        self._lowest, self._highest = errors.min(initial=self._lowest), errors.max(initial=self._highest)
        self._kept.append(np.array([errors[drawn], batch.classes[drawn]], np.float32))
        self._held += self._kept[-1].shape[1]
        if self._held > _MOST_KEPT:
            self._kept = [part[:, self._drawn(part.shape[1], 0.5)] for part in self._kept]
            self._share /= 2
            self._held = sum(part.shape[1] for part in self._kept)

    def statistics(self) -> Vertical:
        errors, classes = self.sample, np.concatenate([part[1] for part in self._kept])
        by_slope = [
            SlopeClass(**vars(_accuracy(sums, errors[classes == number])), from_deg=low, to_deg=high)
            for number, ((low, high), sums) in enumerate(zip(pairwise(_SLOPE_EDGES_DEGREES), self._sums.T, strict=True))
            if sums[0]
        ]
        overall = _accuracy(self._sums.sum(axis=1), errors)
        return Vertical(**vars(overall), lowest_m=self._lowest, highest_m=self._highest, by_slope=by_slope)

    def _drawn(self, count: int, share: float) -> IntArray | slice:
        return slice(None) if share == 1 else self._random.choice(count, self._random.binomial(count, share), False)


def _accuracy(sums: FloatArray, sample: FloatArray) -> Accuracy:
    count, total, squares = sums
    sample = sample if sample.size else np.array([np.nan])
    signed, absolute = np.percentile(sample, _PERCENTILES), np.percentile(np.abs(sample), _ABSOLUTE_PERCENTILES)
    return Accuracy(
        count=int(count),
        bias_m=total / count,
        rmse_m=(squares / count) ** 0.5,
        nmad_m=nmad(sample),
        percentiles_m=dict(zip(_PERCENTILES, signed, strict=True)),
        absolute_percentiles_m=dict(zip(_ABSOLUTE_PERCENTILES, absolute, strict=True)),
    )
