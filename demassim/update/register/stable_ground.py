"""Which patches show drift and which show real change.

Drift is smooth along the track and change has edges. So the fit starts from one level, and grows outwards
with ever more supple curves, taking in only the patches that lie close to it.
"""

from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.graphs import connected_groups
from demassim.core.robust import MAD_TO_SIGMA, biweight, main_peak, nmad
from demassim.update.register.patches import Patches
from demassim.update.register.system import OFF, DriftSystem, Prior

CUTOFF_SIGMAS = 4.0
_LEAST_SCATTER = 0.02
# (wavelength, metres added to the cutoff while the curve is too stiff to follow the drift)
_STAGES = ((64e3, 0.3), (16e3, 0.3), (8e3, 0.3), (4e3, 0.3), (2e3, 0.2), (1e3, 0.1), (700.0, 0.0))
_MAX_ROUNDS = 6


@dataclass(frozen=True)
class Consensus:
    """A robust fit: its unknowns, the residual beyond which a patch has changed, and the weights of all."""

    unknowns: FloatArray
    cutoff: float
    anchor_weights: FloatArray
    tie_weights: FloatArray

    @property
    def stable(self) -> BoolArray:
        return self.anchor_weights > 0


def find_consensus(system: DriftSystem, patches: Patches, scatter: float, allowed: BoolArray) -> Consensus:
    """The fit that most of the `allowed` patches agree with, given their `scatter` in metres."""
    scatter = max(scatter, _LEAST_SCATTER)
    tied, ties = _tie_lines(system, patches)
    residuals = system.anchor_values - system.anchors @ tied
    groups, levels = line_groups(system, patches), np.zeros(residuals.size)
    for group in np.unique(groups[allowed]):
        levels[groups == group] = main_peak(residuals[allowed & (groups == group)])[0]
    best = _grow(system, patches, scatter, allowed, residuals - levels, ties)
    if best.stable.sum() < 0.8 * allowed.sum():
        from_zero = _grow(system, patches, scatter, allowed, residuals, ties)
        best = max(best, from_zero, key=lambda fit: int(fit.stable.sum()))
    return best


def line_groups(system: DriftSystem, patches: Patches) -> IntArray:
    """For each patch, a number that it shares with all lines that overlaps tie to its own."""
    same_patch = np.flatnonzero(np.diff(patches.patch) == 0)
    pairs, counts = np.unique(patches.line[same_patch] << 32 | patches.line[same_patch + 1], return_counts=True)
    groups = connected_groups(system.spans.size, (divmod(pair, 2**32) for pair in pairs[counts >= 3].tolist()))
    return groups[patches.line[np.unique(patches.patch, return_index=True)[1]]]


def tie_weights(system: DriftSystem, patches: Patches, unknowns: FloatArray) -> FloatArray:
    if system.tied.size == 0:
        return np.empty(0)
    variance = patches.variance[system.tied]
    scaled = (system.tie_values - system.ties @ unknowns) / np.sqrt(variance)
    # Doubled, since each of two lines holds half of their difference.
    scale = max(2 * MAD_TO_SIGMA * float(np.median(np.abs(scaled))), 1.4)
    return biweight(scaled / (CUTOFF_SIGMAS * scale)) / (variance * scale**2)


def _tie_lines(system: DriftSystem, patches: Patches) -> tuple[FloatArray, FloatArray]:
    unknowns: FloatArray = np.zeros(system.size)
    for _ in range(3 if system.tied.size else 0):
        normals = system.normals(0 * system.anchor_values, tie_weights(system, patches, unknowns), 1.0)
        unknowns = system.solve(normals, Prior(OFF, 1.0, 0.3, 0.03))
    return unknowns, tie_weights(system, patches, unknowns)


def _grow(
    system: DriftSystem,
    patches: Patches,
    scatter: float,
    allowed: BoolArray,
    residuals: FloatArray,
    ties: FloatArray,
) -> Consensus:
    # Neighbouring patches err together, so each counts for much less than its scatter suggests.
    weight = 0.1 / scatter**2
    for wavelength, slack in _STAGES:
        members = np.zeros_like(allowed)
        for _ in range(_MAX_ROUNDS):
            weights = allowed * biweight(residuals / (CUTOFF_SIGMAS * scatter + slack))
            if members.any() and np.count_nonzero(members != (weights > 0)) <= 0.003 * members.size:
                break
            members = weights > 0
            normals = system.normals(weight * weights, ties, weight)
            unknowns = system.solve(normals, Prior(100.0, 3.0, 3.0, 0.1, max(wavelength, 8 * patches.side)))
            residuals = system.anchor_values - system.anchors @ unknowns
        ties = tie_weights(system, patches, unknowns)
    cutoff = CUTOFF_SIGMAS * max(scatter, nmad(residuals[members]) if members.any() else 0)
    return Consensus(unknowns, cutoff, allowed * biweight(residuals / cutoff), ties)
