"""Weighing a sensor's flaws against each other: by ties and control alone, or with the old model's patches too."""

import math
from typing import NamedTuple, Self

import numpy as np

from demassim.assimilate.direct_rows import Narrowed
from demassim.assimilate.explanations import Candidates, Rivals
from demassim.assimilate.patches import Patches
from demassim.assimilate.sensors import Flaw
from demassim.core.arrays import FloatArray, IntArray
from demassim.core.choices import DriftMode, Trust

# The chance and the sigma in metres of a model's error of level: none, slight, a bias as from grass, and gross.
_MODEL_LEVELS = ((0.6, 0.006), (0.28, 0.04), (0.12, 0.1), (0.002, 0.7))
FREE = 30.0  # m: the sigma of a term that the data alone decide
_DECISIVENESS = 3.0  # the power of their weights by which rival explanations share the warp that is taken off
_NEGLIGIBLE = 0.03  # m: the sigma of a warp that is known as well as heights are
_MOST_MODES = 80  # in which the warps can show in the patches


class Known(NamedTuple):
    """What the user has said. With `stable_given`, the ground that may be stable is known to be.

    `model_sigma` is the old model's, in metres, and `level_sigma` that of its level, if an earlier update found it.
    """

    mode: DriftMode = "auto"
    trust: Trust = "auto"
    wavelength: float | None = None
    stable_given: bool = False
    model_sigma: float = math.inf
    level_sigma: float | None = None


class Flawed(NamedTuple):
    """For each flaw: its terms as the direct rows have `narrowed` them, its log chance, and a row of the warp's `mean`
    and `variance` at some places. `probes` takes the terms to the warp there.
    """

    flaws: list[Flaw]
    narrowed: list[Narrowed]
    chances: FloatArray
    probes: FloatArray
    mean: FloatArray
    variance: FloatArray

    @classmethod
    def of(cls, flaws: list[Flaw], narrowed: list[Narrowed], chances: FloatArray, probes: FloatArray) -> Self:
        variance = np.array([np.sum(probes * own.times(probes.T).T, axis=1) for own in narrowed])
        return cls(flaws, narrowed, chances, probes, np.array([probes @ own.mean for own in narrowed]), variance)

    @property
    def terms(self) -> FloatArray:
        return np.array([own.mean for own in self.narrowed])


class Weighed(NamedTuple):
    """The `terms` to take off. Then each flaw's probability, and the warp's `mean` and `variance` under it.

    The rest is as in `SensorFit`. `square_level` is the mean square of `level` over all explanations.
    """

    terms: FloatArray
    weights: FloatArray
    mean: FloatArray
    variance: FloatArray
    level: float = 0.0
    square_level: float = 0.0
    broad: float = 0.0
    reach: float = 1.0
    stable_share: float = 0.0


def weigh_flaws(flawed: Flawed) -> Weighed:
    terms = _normalised(_DECISIVENESS * flawed.chances) @ flawed.terms
    return Weighed(terms, _normalised(flawed.chances), flawed.mean, flawed.variance)


def weigh_with_model(
    flawed: Flawed,
    patches: Patches,
    anchors: FloatArray,
    known: Known,
    has_control: bool,
    may_move: bool,
    model_cell: float,
) -> tuple[Weighed, FloatArray]:
    """Also each patch's probability of change. `anchors` takes the terms to the patches' means.

    A candidate is a flaw together with a level of the model. In the sums, e counts explanations, h candidates,
    p probes, and r and s modes.
    """
    levels, gains = _model_levels(known, has_control), [own.times(anchors.T) * may_move for own in flawed.narrowed]
    flaw = np.repeat(np.arange(len(gains)), len(levels))
    level_chance, level_sigma = np.tile(levels, (len(gains), 1)).T
    level_variance = np.square(level_sigma) + (patches.fine / 10) ** 2 * (known.trust != "model")
    candidates = _candidates(flawed, anchors, gains, flaw, level_chance, level_variance)

    found = Rivals(patches, candidates, model_cell, known.model_sigma).search(may_have_changed=not known.stable_given)
    best = max(each.score for each in found)
    found = [each for each in found if each.score > best - 6]
    weights, pull = _normalised(np.array([each.scores for each in found])), np.array([each.pull for each in found])
    information = np.einsum("eh,ehrs->hrs", weights, [each.information(candidates) for each in found])

    of_flaw = flaw == np.arange(len(gains))[:, None]
    links = np.array([flawed.probes @ gain @ candidates.basis for gain in gains])[flaw]
    moved, lessened = np.einsum("hpr,ehr->ehp", links, pull), np.sum(links @ information * links, axis=2)
    chances = of_flaw @ weights.sum(axis=0) + 1e-300
    first, second = (of_flaw @ np.einsum("eh,ehp->hp", weights, each) / chances[:, None] for each in (moved, moved**2))
    variance = np.maximum(flawed.variance - of_flaw @ lessened / chances[:, None], 0) + second - first**2

    # The warp that is taken off is at the peak of the posterior, where a flaw that fixes it closely counts for more.
    widths = np.sqrt(variance.mean(axis=1) + _NEGLIGIBLE**2)[flaw]
    decided = weights * weights.sum(axis=0) ** (_DECISIVENESS - 1) / widths**_DECISIVENESS
    decided /= decided.sum()
    pulls = of_flaw @ np.einsum("eh,ehr->hr", decided, pull) @ candidates.basis.T
    terms = of_flaw @ decided.sum(axis=0) @ flawed.terms + np.einsum("ftn,fn->t", gains, pulls)

    # So are the map of change and the level that goes with it.
    decided *= (weights.sum(axis=1, keepdims=True) / weights.sum(axis=1).max()) ** (_DECISIVENESS - 1)
    decided /= decided.sum()
    shares, level = decided.sum(axis=1), level_variance * (pull @ candidates.level)
    changed = shares @ np.array([each.changed for each in found])
    if changed.mean() > 0.5:
        # What is left beside so much change may be only its foot, which is no measure of the model's error.
        clear = ~(patches.around @ (changed > 0.5))
        changed = np.where(patches.beside @ clear | clear, changed, 1)
    return Weighed(
        terms,
        chances,
        flawed.mean + first,
        variance,
        level=float(np.sum(decided * level)),
        square_level=float(np.sum(weights * level**2)),
        broad=math.sqrt(shares @ [each.broad**2 for each in found]),
        reach=math.exp(shares @ [math.log(each.reach) for each in found]),
        stable_share=1 - float(np.average(changed, weights=patches.count)),
    ), changed


def _candidates(
    flawed: Flawed,
    anchors: FloatArray,
    gains: list[FloatArray],
    flaw: IntArray,
    level_chance: FloatArray,
    level_variance: FloatArray,
) -> Candidates:
    """In the few modes in which any of them shows."""
    means, covariances = flawed.terms @ anchors.T, np.array([anchors @ each for each in gains])
    sizes, modes = np.linalg.eigh(covariances.sum(axis=0) + means.T @ means + 1)
    basis = modes[:, sizes > 1e-6 * sizes.size][:, -_MOST_MODES:]
    covariances, level = basis.T @ covariances @ basis, basis.sum(axis=0)
    bending = [own for own, each in zip(covariances, flawed.flaws, strict=True) if each.bends]
    return Candidates(
        basis,
        flawed.chances[flaw] + np.log(level_chance),
        (means @ basis)[flaw],
        covariances[flaw] + level_variance[:, None, None] * np.outer(level, level),
        bending[min(1, len(bending) - 1)] if bending else 0 * covariances[0],
        level,
    )


def _normalised(logs: FloatArray) -> FloatArray:
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def _model_levels(known: Known, has_control: bool) -> FloatArray:
    if known.trust == "model":
        return np.array([[1.0, 0.0]])
    if has_control or known.trust == "survey" or known.mode == "off":
        return np.array([[0.5, 0.05], [0.5, 0.5], [0.05, FREE]])
    return np.array([(1, known.level_sigma), _MODEL_LEVELS[-1]] if known.level_sigma else _MODEL_LEVELS)
