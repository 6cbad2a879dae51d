"""Rival explanations of the patches, each weighed by its evidence.

    a patch's mean = the survey's warp + the model's level and broad error + change + fine error

An explanation names a flaw of the sensor, the sizes of the model's errors, and the patches that changed. Given those,
everything is normal, so its marginal likelihood has a closed form. None is thrown out by a rule.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from demassim.assimilate.change_maps import TEMPER, Change, change_on
from demassim.assimilate.patches import FAR_REACH, Patches
from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.robust import nmad, rms

_FAR_SHARE = 0.25  # of any broad error: it reaches right across a survey, and looks like a warp
_POOR_COST = 2.5  # log odds against a model whose broad error is larger than its fine one
_POOR_MODEL = 0.7  # m: the broad error of a model of 1 m cells that was made from contours
_USUAL_REACH = 200.0  # m, for cells of 1 m: a model's error seldom reaches much further
_BROKEN = 4.0  # times the usual scatter: such a patch holds change under every map
_STEP = 2.0  # sizes are tried in steps of this factor
_CONTENDERS, _HOPELESS = 4, 25.0  # the maps that are refined; and the log evidence by which one cannot catch up


class Candidates(NamedTuple):
    """What the patches' common offset and shape may be, before they are looked at.

    Each candidate is a normal distribution over the factors of the columns of `basis`, which are orthonormal. `shape`
    is the covariance of one that may bend, and `level` holds the factors that make a level of 1 m.
    """

    basis: FloatArray
    log_chance: FloatArray
    mean: FloatArray
    covariance: FloatArray
    shape: FloatArray
    level: FloatArray


class Sizes(NamedTuple):
    """Steps from the usual: the sigma of the model's `broad` error, its `reach`, what is left in each patch, and
    the `bumps` of the changed areas.
    """

    broad: float
    reach: float
    nugget: float
    bumps: float


@dataclass(frozen=True)
class Explanation:
    """For each candidate: its log posterior, up to a constant; and the `pull` of the patches on its factors.
    `normal` is their normal matrix. `broad` is a sigma and `reach` a length, in metres.
    """

    changed: BoolArray
    sizes: Sizes
    broad: float
    reach: float
    scores: FloatArray
    pull: FloatArray
    normal: FloatArray

    def information(self, candidates: Candidates) -> FloatArray:
        """What the patches add under each candidate."""
        return np.linalg.solve(np.eye(len(self.normal)) + self.normal @ candidates.covariance, self.normal)

    @property
    def score(self) -> float:
        return float(self.scores.max())


class Rivals:
    """The search among the explanations of some patches. Coarser models may err by more, and further."""

    def __init__(self, patches: Patches, candidates: Candidates, model_cell: float, stated_sigma: float) -> None:
        self._patches, self._candidates = patches, candidates
        self._worst = min(
            _POOR_MODEL * max(1, math.sqrt(model_cell), model_cell / 3), max(stated_sigma, patches.fine / 4)
        )
        self._furthest = _USUAL_REACH * max(1, math.sqrt(model_cell))
        # A rough patch may be any part changed. It is left out under every map, or the map that suits a few would win.
        self._smooth = np.ix_(~patches.rough, ~patches.rough)
        self._table = np.column_stack([candidates.basis, patches.mean])[~patches.rough]
        self.found: dict[tuple[bytes, Sizes], Explanation] = {}

    def search(self, may_have_changed: bool) -> list[Explanation]:
        """Every explanation that was tried."""
        maps = self._first_maps() if may_have_changed else [np.zeros(self._patches.mean.size, bool)]
        # Small steps never lead from a warp on a good model to a sound survey on a poor one, so both are tried.
        best = [self._sized(changed, sizes, 1) for changed in maps for sizes in self._first_sizes(changed)]
        for _ in range(2):
            best = sorted({id(each): each for each in best}.values(), key=lambda each: -each.score)
            contenders = [each for each in best[:_CONTENDERS] if each.score > best[0].score - _HOPELESS]
            for each in contenders:
                maps = [each.changed, self._redrawn(each)] if may_have_changed else [each.changed]
                best += [self._sized(changed, each.sizes, 0.5) for changed in maps]
        return list(self.found.values())

    def _first_maps(self) -> list[BoolArray]:
        """No change; all changed; and what stands out of each level, or warp, that some of the ground fits."""
        patches, basis = self._patches, self._candidates.basis
        rough, values = patches.rough, patches.mean - basis @ self._candidates.mean[0]
        maps, noise = (
            [rough & (patches.scatter > _BROKEN * patches.fine), np.ones(rough.size, bool)],
            patches.fine / np.sqrt(patches.count),
        )
        starts = [0, *np.quantile(values, [0.1, 0.3, 0.5, 0.7, 0.9])]
        for start, width, bends in itertools.product(starts, (0.5, 1.5, 4), {False, self._candidates.shape.any()}):
            tolerance, surface = np.hypot(width * patches.fine + 0.02, 2 * noise), np.full(rough.size, start)
            for widening in (3, 2, 1.5, 1, 1) if bends else (1, 1):
                weights = ((np.abs(values - surface) < widening * tolerance) & ~rough) * 4 / tolerance**2
                level = np.average(values, weights=weights) if weights.any() else start
                shape = self._candidates.shape * bends
                normal, right = basis.T * weights @ basis, basis.T @ (weights * (values - level))
                surface = level + basis @ np.linalg.solve(np.eye(len(shape)) + shape @ normal, shape @ right)
            maps.append((np.abs(values - surface) > tolerance) | rough)
        # A bowl has no edge, and only its middle stands out.
        blurred = patches.around @ values / patches.around.sum(axis=1)
        core = np.abs(blurred - np.median(blurred)) > 3 * nmad(blurred)
        maps += [(patches.apart[core] < reach).any(axis=0) | maps[0] for reach in (1.5, 2.5, 3.5)]
        # Maps that differ in a few patches are alike, unless one of those stands far out.
        worth = ~rough * np.where(np.abs(values - np.median(values)) > 3 * patches.usual, 1, 25 / rough.size)
        distinct: list[BoolArray] = []
        for changed in sorted(maps, key=np.sum):
            if changed.all() or all(worth[changed != other].sum() > 0.75 * other[~rough].any() for other in distinct):
                distinct.append(changed)
        return distinct

    def _first_sizes(self, changed: BoolArray) -> list[Sizes]:
        stable = self._patches.mean[~changed & ~self._patches.rough]
        spread = stable.std() if stable.size else 0
        poor = round(math.log(2 * spread / self._patches.usual + 1, _STEP))
        return [Sizes(0, 1, 0, -1), Sizes(poor, 2, 0, -1)][: 1 + (poor > 1)]

    def _sized(self, changed: BoolArray, sizes: Sizes, stride: float) -> Explanation:
        """The likeliest sizes of the model's errors, for one map of change."""
        change = change_on(self._patches, changed)
        best, moved = self._weighed(changed, sizes, change), True
        while moved:
            moved = False
            for name, step in itertools.product(Sizes._fields, (stride, -stride)):
                while 0 <= (other := best.sizes._replace(**{name: getattr(best.sizes, name) + step})).reach <= 3:
                    if (trial := self._weighed(changed, other, change)).score <= best.score:
                        break
                    best, moved = trial, True
            moved &= best.score > max(each.score for each in self.found.values()) - _HOPELESS
        return best

    def _errors(self, sizes: Sizes) -> tuple[FloatArray, float]:
        """The covariance of the patches if none has changed, and the sigma of the broad error in it."""
        patches, broad = self._patches, self._patches.usual / 2 * _STEP**sizes.broad
        covariance = broad**2 * (
            self._patches.correlation(_STEP**sizes.reach) + _FAR_SHARE * self._patches.correlation(FAR_REACH)
        )
        # A model errs more where it scatters more.
        local = np.maximum(patches.scatter, patches.fine) * (_STEP**sizes.nugget / 5)
        covariance[np.diag_indices_from(covariance)] += np.square(local) + patches.fine**2 / patches.count
        return covariance, broad

    def _weighed(self, changed: BoolArray, sizes: Sizes, change: Change) -> Explanation:
        if (key := (changed.tobytes(), sizes)) in self.found:
            return self.found[key]
        (errors, broad), candidates = self._errors(sizes), self._candidates
        errors += change.broad + _STEP ** (2 * sizes.bumps) * change.bumps
        factor = linalg.cholesky(errors[self._smooth], lower=True, overwrite_a=True, check_finite=False)
        white = linalg.solve_triangular(factor, self._table, lower=True, check_finite=False)
        products = white.T @ white
        normal, right, total = products[:-1, :-1], products[:-1, -1], products[-1, -1]
        left = right - candidates.mean @ normal
        system = np.eye(right.size) + normal @ candidates.covariance
        pull = np.linalg.solve(system, left[:, :, None])[:, :, 0]
        explained = np.einsum("hij,hj->hi", candidates.covariance, left)
        misfit = total - np.sum(candidates.mean * (right + left) + explained * pull, axis=1)
        evidence = -(misfit + np.linalg.slogdet(system)[1]) / 2 - np.log(factor.diagonal()).sum()
        factors = candidates.mean + np.einsum("hij,hj->hi", candidates.covariance, pull)
        stable, reach = self._table[~changed[~self._patches.rough]], self._patches.side * _STEP**sizes.reach
        remaining = np.square(stable[:, -1] - factors @ stable[:, :-1].T).sum(axis=1).min() / max(len(stable), 1)
        cost = change.cost + self._cost(sizes, broad, reach, math.sqrt(remaining))
        scores = evidence - evidence.max() + candidates.log_chance + evidence.max() / TEMPER - cost
        self.found[key] = Explanation(changed, sizes, broad, reach, scores, pull, normal)
        return self.found[key]

    def _cost(self, sizes: Sizes, broad: float, reach: float, remaining: float) -> float:
        """The log odds against these sizes. The broad error is free of the fine one, up to that of a poor model.

        A smooth heap passes for the tip of a modest error that reaches far, so the sigma `remaining` counts too.
        """
        shown = self._patches.usual + 2 * rms(self._patches.mean)
        cost = (max(broad, remaining) / self._worst) ** 4 + (broad / shown) ** 4
        cost += min(max(1.5 * sizes.broad, 0), _POOR_COST) + max(math.log(reach / self._furthest), 0) ** 2
        return cost + ((sizes.broad / 4) ** 2 + (sizes.nugget / 1.5) ** 2 + ((sizes.bumps + 1) / 2) ** 2) / 2

    def _redrawn(self, found: Explanation) -> BoolArray:
        """The patches that the stable ones predict badly, and their skirts."""
        patches, candidates, chosen = self._patches, self._candidates, int(found.scores.argmax())
        stable, basis = ~found.changed & ~patches.rough, candidates.basis
        if not stable.any():
            return found.changed
        covariance = self._errors(found.sizes)[0] + basis @ candidates.covariance[chosen] @ basis.T
        values, inverse = (
            patches.mean - basis @ candidates.mean[chosen],
            np.linalg.inv(covariance[np.ix_(stable, stable)]),
        )
        weights = covariance[:, stable] @ inverse
        variance = covariance.diagonal() - np.sum(weights * covariance[:, stable], axis=1)
        scaled = (values - weights @ values[stable]) / np.sqrt(np.maximum(variance, 1e-12))
        scaled[stable] = inverse @ values[stable] / np.sqrt(inverse.diagonal())
        core = (np.abs(scaled) > 3) | (patches.rough & found.changed)
        return core | (np.abs(scaled) > 1.5) & (patches.beside @ (core * np.sign(scaled)) * np.sign(scaled) > 0)
