"""The linear model of all lines' drift, solved jointly.

A patch gives one *anchor*, its mean difference from the old model, and where lines overlap also *ties*: each
line's departure from that mean, in which the old model's error and any real change cancel. The unknowns are
one common offset and, for each line, an offset, a ramp, a tilt and a curve that is zero at both ends.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from demassim.core.arrays import FloatArray, IntArray
from demassim.update.register.patches import Patches

OFF = 1e-6  # m: a prior sigma that holds a term at zero
STRAIGHT = 1e8  # m: a wavelength that does so for the curve
SHORTEST_WAVELENGTH = 200.0
_EVIDENCE = 2.5  # log likelihood that a kind of term must gain before it is used: about three sigmas
_MAX_CURVE_KNOTS = 400
_MAX_KNOTS_PER_LINE = 100
_SIGMAS = np.geomspace(0.004, 8, 8)


@dataclass(frozen=True)
class Prior:
    """Prior sigmas in metres, and the wavelength of which the curves take out half."""

    common: float = OFF
    offset: float = OFF
    ramp: float = OFF
    tilt: float = OFF
    wavelength: float = STRAIGHT


@dataclass(frozen=True)
class Normals:
    """Normal equations. `density` is the weight per metre of line, which turns a wavelength into a stiffness."""

    matrix: FloatArray
    vector: FloatArray
    density: float


class DriftSystem:
    def __init__(self, patches: Patches, shortest_wavelength: float = SHORTEST_WAVELENGTH) -> None:
        self._length = np.maximum(patches.length, patches.side)
        step = max(shortest_wavelength / 8, patches.side, self._length.sum() / _MAX_CURVE_KNOTS)
        self.spans = np.clip(np.rint(self._length / step), 1, _MAX_KNOTS_PER_LINE).astype(np.int64)
        self.spans[~patches.has_track] = 1
        self._first = 1 + np.cumsum(self.spans + 2) - (self.spans + 2)
        self.size = int(1 + (self.spans + 2).sum())
        self._bending = np.zeros((self.size, self.size))
        for first, spans, length in zip(self._first + 3, self.spans, self._length, strict=True):
            second_differences = np.diff(np.eye(spans + 1), 2, axis=0)[:, 1:-1]
            block = slice(first, first + spans - 1)
            self._bending[block, block] = second_differences.T @ second_differences * (spans / length) ** 3

        self.entries = self.design(patches.line, patches.along, patches.across)
        shares = 1 / patches.variance / np.bincount(patches.patch, 1 / patches.variance)[patches.patch]
        self.patch_mean = sparse.csr_array((shares, (patches.patch, np.arange(shares.size))))
        self.anchors, self.anchor_values = (
            self.patch_mean @ self.entries,
            self.patch_mean @ patches.difference,
        )
        self.tied = np.flatnonzero(np.bincount(patches.patch)[patches.patch] > 1)
        self.ties = self.entries[self.tied] - self.anchors[patches.patch[self.tied]]
        self.tie_values = (patches.difference - self.anchor_values[patches.patch])[self.tied]

    def design(self, line: IntArray, along: FloatArray, across: FloatArray) -> sparse.csr_array:
        """The matrix from the unknowns to the drift at places on lines."""
        first, spans = self._first[line], self.spans[line]
        knot = np.clip(np.floor(along * spans), 0, spans - 1).astype(np.int64)
        part = along * spans - knot
        ones = np.ones(line.size)
        columns = [0 * first, first, first + 1, first + 2, first + 2 + knot, first + 3 + knot]
        values = [ones, ones, 2 * along - 1, across, (1 - part) * (knot > 0), part * (knot < spans - 1)]
        indices = np.minimum(np.column_stack(columns), self.size - 1).ravel()
        layout = np.column_stack(values).ravel(), indices, 6 * np.arange(line.size + 1)
        return sparse.csr_array(layout, shape=(line.size, self.size))

    def normals(self, anchor_weights: FloatArray, tie_weights: FloatArray, density: float) -> Normals:
        matrix, vector = np.zeros((self.size, self.size)), np.zeros(self.size)
        for rows, values, weights in (
            (self.anchors, self.anchor_values, anchor_weights),
            (self.ties, self.tie_values, tie_weights),
        ):
            matrix += (rows.T @ rows.multiply(weights[:, None]).tocsr()).toarray()
            vector += rows.T @ (weights * values)
        return Normals(matrix, vector, density * self.anchor_values.size / self._length.sum())

    def solve(self, normals: Normals, prior: Prior) -> FloatArray:
        return np.linalg.solve(normals.matrix + self._precision(normals, prior)[0], normals.vector)

    def covariance(self, normals: Normals, prior: Prior) -> FloatArray:
        return np.linalg.inv(normals.matrix + self._precision(normals, prior)[0])

    def best_prior(self, normals: Normals, start: Prior, free: tuple[str, ...]) -> Prior:
        """The `free` terms' sizes by marginal likelihood. A term without clear evidence stays off."""
        longest = max(30 * self._length.max(), 2 * SHORTEST_WAVELENGTH)
        choices = {name: [OFF, *_SIGMAS] for name in free}
        choices["common"] = [OFF, *_SIGMAS[::2], 100.0]
        choices["wavelength"] = [STRAIGHT, *np.geomspace(SHORTEST_WAVELENGTH, longest, 16)]
        scores: dict[Prior, float] = {}

        def score(prior: Prior) -> float:
            if prior not in scores:
                used = sum(getattr(prior, name) != choices[name][0] for name in free)
                scores[prior] = self._log_likelihood(normals, prior) - _EVIDENCE * used
            return scores[prior]

        best = start
        for name in (*free, *free):
            best = max((replace(best, **{name: float(value)}) for value in choices[name]), key=score)
        return best

    def _precision(self, normals: Normals, prior: Prior) -> tuple[FloatArray, float]:
        """The prior's precision matrix, and its log determinant up to a constant."""
        stiffness = normals.density * (prior.wavelength / (2 * math.pi)) ** 4
        precision = stiffness * self._bending
        precision[0, 0] = prior.common**-2
        # The curve is zero at both ends only by convention, so the ends get as much freedom as its middle.
        swing = (self.spans > 1) * self._length**3 / (48 * stiffness)
        variances = [prior.offset**2 + swing, prior.ramp**2 + swing, np.full(swing.size, prior.tilt**2)]
        for place, variance in enumerate(variances):
            precision[self._first + place, self._first + place] = 1 / variance
        log_variances = np.log(variances).sum() + 2 * math.log(prior.common)
        return precision, (self.spans - 1).sum() * math.log(stiffness) - log_variances

    def _log_likelihood(self, normals: Normals, prior: Prior) -> float:
        precision, log_determinant = self._precision(normals, prior)
        # With the right-hand side as one more row, the factorisation also does the forward substitution.
        bordered = np.block([[normals.matrix + precision, normals.vector[:, None]], [normals.vector, 1e100]])
        try:
            factor = np.linalg.cholesky(bordered)
        except np.linalg.LinAlgError:
            return -math.inf
        explained = factor[-1, :-1] @ factor[-1, :-1]
        return float(0.5 * (log_determinant + explained) - np.log(factor.diagonal()[:-1]).sum())
