"""One sparse least-squares system for all the parts of a block.

A patch gives one *anchor*, its mean difference from the old model. Where parts overlap they give *ties*, which say how
far each lies above the others. In those, and in the rows of control points, the model plays no part.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from demassim.assimilate.account import BROAD_LENGTH, SHORT_DISTANCE
from demassim.assimilate.normals import Factor, Normals, Reduced, Rows, factorise
from demassim.assimilate.overlaps import Overlaps
from demassim.assimilate.patches import Patches, Places
from demassim.assimilate.terms import FREE, SHORTEST_WAVELENGTH, BroadField, Prior, Root, WarpTerms, precision_of
from demassim.core.arrays import BoolArray, FloatArray, IntArray

EVIDENCE = 2.5  # log likelihood that a kind of term must gain before it is used: about three sigmas
_LEAST_MISMATCH = (
    0.01  # m: by this much parts differ over short distances, through grass and scan angle, without a warp
)
_SEARCH_STEP = 3.0  # sizes are tried in steps of this factor; a wavelength acts as its square
_SETTLED = 0.5  # log likelihood that a step must gain
_SIZING_PATCHES, _SIZING_SIDE = 20_000, 50  # in a larger block, so many size the terms, in squares so many wide
_DRAWS = 64  # for the posterior's variance, which they give to within a fifth
_REFINING_STEPS, _REFINED = 25, 1e-9  # of conjugate gradients, and the share of the residual that they may leave


class _Posterior(NamedTuple):
    """The columns in use, their factorised precision, their priors, and the log ratio of determinants."""

    columns: IntArray
    factor: Factor
    roots: list[Root]
    log_determinant: float


class ControlOffsets(NamedTuple):
    """How far each part lies above the control points that it covers, and the variance of that."""

    places: Places
    values: FloatArray
    variance: FloatArray


class System:
    def __init__(
        self, patches: Patches, terms: WarpTerms, control: ControlOffsets, overlaps: tuple[Places, Overlaps] | None
    ) -> None:
        self.patches, self.terms = patches, terms
        precision = np.bincount(patches.patch, 1 / patches.variance)
        shares = 1 / patches.variance / precision[patches.patch]
        mean = sparse.csr_array((shares, (patches.patch, np.arange(shares.size))))
        self.x, self.y = mean @ patches.places.x, mean @ patches.places.y
        # The nodes lie as far apart as the broad error reaches, or half of that in a small block.
        spacing = max(BROAD_LENGTH * patches.side, BROAD_LENGTH * SHORT_DISTANCE / 2)
        self._field = BroadField(self.x, self.y, spacing, terms.size)
        self.size = terms.size + self._field.design.shape[1]

        entries = self._widened(terms.design(patches.places))
        sampled = _in_sample(patches.square, precision.size)
        self.warps = Rows(sparse.csr_array(mean @ entries), mean @ patches.difference, 1 / precision, sampled)
        """The anchors, without the model's broad error."""
        field = sparse.hstack([sparse.csr_array((precision.size, terms.size)), self._field.design], "csr")
        self.anchors = self.warps._replace(design=self.warps.design + field)
        self.ties = self._ties(*overlaps) if overlaps else Rows(sparse.csr_array((0, self.size)), *np.empty((2, 0)))
        self.overlaps = overlaps and overlaps[1]
        self.control = Rows(self._widened(terms.design(control.places)), control.values, control.variance)
        self._last: tuple[Normals, tuple[Prior, float], _Posterior] | None = None
        self.density = float(precision.sum() / patches.frames.length.sum())

    def _ties(self, places: Places, overlaps: Overlaps) -> Rows:
        design = sparse.csr_array(overlaps.contrasts @ self._widened(self.terms.design(places)))
        design.data[np.abs(design.data) < 1e-6] = 0
        design.eliminate_zeros()
        at = abs(overlaps.contrasts).argmax(axis=1) if overlaps.values.size else np.empty(0, np.int64)
        x, y = places.x[at], places.y[at]
        # The ties of one stretch of ground share their mismatch, so together they count as one.
        _, stretch, crowding = np.unique(
            np.c_[places.part[at], x // SHORT_DISTANCE, y // SHORT_DISTANCE],
            axis=0,
            return_inverse=True,
            return_counts=True,
        )
        variance = (overlaps.variance + _LEAST_MISMATCH**2 * crowding[stretch]) * overlaps.repeats
        squares = (np.c_[y - self.y.min(), x - self.x.min()] // self.patches.side).astype(np.int64)
        return Rows(design, overlaps.values, variance, _in_sample(squares, self.x.size))

    def normals(self, *weighted: tuple[Rows, FloatArray]) -> Normals:
        return Normals(weighted)

    def without_model(self, unknowns: FloatArray) -> list[tuple[Rows, FloatArray]]:
        """The ties and the control points, with robust weights."""
        return [(rows, rows.robust_weights(unknowns)) for rows in (self.ties, self.control)]

    def solve(self, normals: Normals, prior: Prior) -> FloatArray:
        unknowns = np.zeros(self.size)
        if self._last and self._last[0] is not normals and self._last[1] == (prior, self.density):
            # Only the weights have changed, so the last factors lead to the answer in a few steps.
            columns, factor, roots, _ = self._last[2]
            matrix = normals.with_prior(columns, precision_of(roots))
            guide = LinearOperator(matrix.shape, factor.solve, dtype=np.float64)
            unknowns[columns], unsettled = cg(
                matrix, normals.vector[columns], rtol=_REFINED, maxiter=_REFINING_STEPS, M=guide
            )
            if not unsettled:
                return unknowns
            del factor, guide, matrix
        if posterior := self._posterior(normals, prior):
            columns, factor, _, _ = posterior
            unknowns[columns] = factor.solve(normals.vector[columns])
        return unknowns

    def draws(self, normals: Normals, prior: Prior) -> FloatArray:
        """Columns of errors that the solution might have."""
        errors, random = np.zeros((self.size, _DRAWS)), np.random.default_rng(0)
        if posterior := self._posterior(normals, prior):
            columns, factor, roots, _ = posterior
            root = sparse.block_diag([each.matrix for each in roots], "csr")
            rows = sparse.vstack([normals.weighted()[:, columns], root], "csr").T
            errors[columns] = factor.solve(
                np.column_stack([rows @ random.standard_normal(rows.shape[1]) for _ in errors.T])
            )
        return errors

    def log_likelihood(self, normals: Normals, prior: Prior) -> float:
        """The marginal one, up to a constant."""
        return _log_likelihood(self._posterior(normals, prior), normals.vector)

    def best_prior(
        self, normals: Normals, start: Prior, free: Iterable[str], penalty: Callable[[Prior], float] = lambda _: 0.0
    ) -> Prior:
        """The `free` terms' sizes by marginal likelihood. A warp without clear evidence is left out."""
        names = [name for name in free if start.get(name)]
        if normals.sampled:
            return self._climbed(normals, start, names, penalty)
        best = self._climbed(normals.sample(), start, names, penalty)
        # One faulty line may lie outside the sample, so a warp is left out only on the evidence of the whole block.
        left_out = [name for name in names if not best[name]]
        bar = self.log_likelihood(normals, best) if left_out else 0.0
        for name in left_out:
            if (score := self.log_likelihood(normals, other := {**best, name: start[name]})) > bar + EVIDENCE:
                best, bar = other, score
        return best

    def _climbed(self, normals: Normals, start: Prior, names: list[str], penalty: Callable[[Prior], float]) -> Prior:
        scores = dict[frozenset[tuple[str, float]], float]()
        optional = [name for name in names if name in self.terms.columns]
        log_likelihood = self._likelihood_of(names, normals, start)

        def score(prior: Prior) -> float:
            if (key := frozenset(prior.items())) not in scores:
                used = sum(prior[name] > 0 for name in optional)
                scores[key] = log_likelihood(prior) - EVIDENCE * used - penalty(prior)
            return scores[key]

        def climbed(prior: Prior, name: str) -> Prior:
            step = math.sqrt(_SEARCH_STEP) if name == "curve" else _SEARCH_STEP
            largest = 1 / SHORTEST_WAVELENGTH if name == "curve" else FREE
            best = {**prior, name: prior[name] or start[name]}
            for factor in (1 / step, step):
                while (
                    score(other := {**best, name: min(float(f"{best[name] * factor:.6g}"), largest)})
                    > score(best) + _SETTLED
                ):
                    best = other
            return max(best, {**prior, name: 0.0}, key=score) if name in optional else best

        best = start
        for name in (*names, *names[:-1]):
            best = max(best, climbed(best, name), key=score)
        return best

    def _likelihood_of(self, names: list[str], normals: Normals, start: Prior) -> Callable[[Prior], float]:
        """The log likelihood, up to a constant, of priors that differ from `start` only in the named sizes.

        If those are all of the warps, or all of the model's error, the other half is solved for only once.
        """
        halves: list[tuple[IntArray, Callable[[Prior], list[Root]]]] = [
            (np.arange(self.terms.size), partial(self.terms.roots, density=self.density)),
            (np.arange(self.terms.size, self.size), self._field.roots),
        ]
        are_warps = {name in self.terms.columns for name in names}
        (kept, varied), (_, held) = halves if all(are_warps) else halves[::-1]
        fixed = held(start) if len(are_warps) == 1 else []
        reduced = normals.reduced(kept, _columns_of(fixed), precision_of(fixed)) if fixed else None
        if reduced is None:
            return partial(self.log_likelihood, normals)
        return lambda prior: _log_likelihood(_factorised(reduced, varied(prior)), reduced.vector)

    def _posterior(self, normals: Normals, prior: Prior) -> _Posterior | None:
        """That of a block too large to be sized whole is kept, since factorising grows faster than the block does."""
        if self._last and self._last[0] is normals and self._last[1] == (prior, self.density):
            return self._last[2]
        self._last = None
        posterior = _factorised(normals, self.terms.roots(prior, self.density) + self._field.roots(prior))
        if posterior and not normals.sampled:
            self._last = normals, (dict(prior), self.density), posterior
        return posterior

    def _widened(self, design: sparse.csr_array) -> sparse.csr_array:
        design.resize((design.shape[0], self.size))
        return design


def _columns_of(roots: list[Root]) -> IntArray:
    return np.concatenate([root.columns for root in roots])


def _factorised(normals: Normals | Reduced, roots: list[Root]) -> _Posterior | None:
    if not roots:
        return None
    columns = _columns_of(roots)
    factor, log_determinant = factorise(normals.with_prior(columns, precision_of(roots)))
    return _Posterior(columns, factor, roots, sum(root.log_determinant for root in roots) - log_determinant)


def _log_likelihood(posterior: _Posterior | None, vector: FloatArray) -> float:
    if posterior is None:
        return 0.0
    own = vector[posterior.columns]
    return (posterior.log_determinant + float(own @ posterior.factor.solve(own))) / 2


def _in_sample(squares: IntArray, patches: int) -> BoolArray:
    """Patches in whole squares that are spread over the block. Apart, those are many times cheaper to solve."""
    row, column = (squares // _SIZING_SIDE).T
    # Steps of these two irrational lengths spread evenly over any shape.
    dice = (0.7548776662 * row + 0.5698402910 * column) % 1
    return dice <= _SIZING_PATCHES / patches
