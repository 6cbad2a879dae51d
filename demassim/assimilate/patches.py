"""Survey minus model, averaged over a few hundred squares. However large the survey, the fit sees no more."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.robust import MAD_TO_SIGMA

MOST_PATCHES = 230
FAR_REACH = 12.0  # patches: about the width of a survey
_OUTLIER_SIGMAS = 5.0
_LEAST_SCATTER = 0.002  # m: heights are seldom stored more finely


def squares_of(x: FloatArray, y: FloatArray, least_side: float) -> tuple[float, IntArray]:
    """The side in metres of squares that hold two points each or more, and the number of each point's square."""
    # About the middle, so that a survey which is turned gets the same squares.
    east, north = (axis - (axis.min() + axis.max()) / 2 for axis in (x, y))
    some, wanted = slice(None, None, x.size // 5000 + 1), min(MOST_PATCHES, max(x.size // 2, 1))
    side = max(math.sqrt(east.max() * north.max() / wanted) / 2, least_side)
    while (excess := np.unique(np.rint((east[some] + 1j * north[some]) / side)).size / wanted) > 1:
        side *= max(math.sqrt(excess), 1.03)
    keys = np.rint(north / side).astype(np.int64) * 2**31 + np.rint(east / side).astype(np.int64)
    return side, np.unique(keys, return_inverse=True)[1]


@dataclass(frozen=True)
class Patches:
    """The middles of squares of `side` metres, with the `mean` and the `scatter` of `count` differences in each.

    `relief` is the survey's own, in metres about a plane.
    """

    side: float
    x: FloatArray
    y: FloatArray
    mean: FloatArray
    scatter: FloatArray
    count: FloatArray
    relief: float
    _correlations: dict[float, FloatArray] = field(default_factory=dict)

    @classmethod
    def of(
        cls, x: FloatArray, y: FloatArray, z: FloatArray, differences: FloatArray, side: float, patch: IntArray
    ) -> Self:
        order = np.lexsort((differences, patch))
        counts = np.bincount(patch)
        starts = np.cumsum(counts) - counts
        lower, middle, upper = (differences[order[starts + share * counts // 4]] for share in (1, 2, 3))
        spread = (upper - lower) * MAD_TO_SIGMA / 2
        limit = _OUTLIER_SIGMAS * np.maximum(spread, np.median(spread)) + _LEAST_SCATTER
        kept = (np.abs(differences - middle[patch]) <= limit[patch]) | (counts < 4)[patch]
        count = np.bincount(patch, kept).astype(np.float64)
        x, y, z, mean = (np.bincount(patch, each * kept) / count for each in (x, y, z, differences))
        plane = np.c_[np.ones(x.size), x - x.mean(), y - y.mean()]
        relief = float(np.std(z - plane @ np.linalg.lstsq(plane, z)[0]))
        squares = np.bincount(patch, np.square(differences - mean[patch]) * kept)
        return cls(side, x, y, mean, np.sqrt(squares / np.maximum(count - 1, 1)), count, relief)

    @cached_property
    def fine(self) -> float:
        """The scatter in metres of the quieter patches: the model's fine error, and the survey's noise."""
        several = self.count > 1
        usual = self.scatter[several] / self._by_chance(0.3)[several]
        return max(float(np.quantile(usual, 0.3)) if usual.size else 0.0, _LEAST_SCATTER)

    @cached_property
    def rough(self) -> BoolArray:
        """Those that scatter far more, as at the edge of change."""
        return self.scatter > 1.5 * self.fine * self._by_chance(0.99)

    @cached_property
    def apart(self) -> FloatArray:
        """The distance between each two, in sides."""
        return np.hypot(self.x - self.x[:, None], self.y - self.y[:, None]) / self.side

    @cached_property
    def beside(self) -> BoolArray:
        return (self.apart > 0) & (self.apart < 1.3)

    @cached_property
    def around(self) -> BoolArray:
        """Each patch itself, and the eight next to it."""
        return self.apart < 1.8

    @property
    def usual(self) -> float:
        """The size in metres by which the model's other errors are judged."""
        return max(self.fine, 0.02)

    def correlation(self, reach: float) -> FloatArray:
        """Of a smooth field (Matérn's, of order 5/2) that reaches over so many sides."""
        if reach not in self._correlations:
            scaled = math.sqrt(5) * self.apart / reach
            self._correlations[reach] = (1 + scaled + scaled**2 / 3) * np.exp(-scaled)
        return self._correlations[reach]

    def _by_chance(self, share: float) -> FloatArray:
        """The scatter, over the true one, that so many patches stay below."""
        freedom = np.maximum(self.count - 1, 1)
        return np.sqrt(special.chdtri(freedom, 1 - share) / freedom)
