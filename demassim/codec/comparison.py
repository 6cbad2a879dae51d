"""Kidner's table 2: how well each predictor does on a grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from demassim.codec.fitting import fit_plane, signed_errors
from demassim.codec.prediction import VOID
from demassim.codec.residuals import FRACTION_BITS, ONE
from demassim.codec.tiles import encode_tile, lay_out
from demassim.core.arrays import IntArray


@dataclass(frozen=True)
class Tally:
    """How often each correction to the rounded prediction occurs, in steps of the data, and the bytes really needed."""

    corrections: IntArray
    counts: IntArray
    size: int

    def __add__(self, other: "Tally") -> "Tally":
        corrections, places = np.unique(np.concatenate([self.corrections, other.corrections]), return_inverse=True)
        counts = np.bincount(places, np.concatenate([self.counts, other.counts])).astype(np.int64)
        return Tally(corrections, counts, self.size + other.size)

    def entropy(self) -> float:
        """Of order zero, in bits."""
        shares = self.counts / self.counts.sum()
        return float(shares @ np.log2(1 / shares))

    def share_within(self, steps: int) -> float:
        return float(self.counts[np.abs(self.corrections) <= steps].sum() / self.counts.sum())


def tally(samples: NDArray[Any], predictor: str, nodata: float | None) -> Tally:
    _, _, placement, plane = lay_out(samples, nodata)
    corrections = placement.indices
    if corrections.any():
        errors = signed_errors(plane, fit_plane(plane, predictor).model)[plane.support != VOID]
        corrections = (errors + ONE // 2 - 1) >> FRACTION_BITS
    return Tally(*np.unique(corrections, return_counts=True), len(encode_tile(samples, predictor, nodata)))
