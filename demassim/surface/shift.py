"""The direction of a displacement: the shift that best lays one grid's contours on another's, at every level."""

from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.robust import biweight
from demassim.surface.interpolation import Surface

# In cells: how far the search may go.
REACH = 24

_STEPS = 25
_SETTLED_CELLS = 1e-3
_LEAST_CELLS = 30
_TUKEY_MEDIANS = 7.0
# The ground must slope at least this much across, for the amount it does along.
_LEAST_BALANCE = 0.02
# Neighbouring cells share their errors, so that about this many count as one.
_CELLS_AN_OBSERVATION = 9


class Patch:
    """`reference` is some cells, and `model` the same with REACH more on every side."""

    def __init__(self, model: FloatArray, reference: FloatArray, to_ground: FloatArray) -> None:
        self._model, self._reference, self._to_cells = Surface(model, "spline"), reference, np.linalg.inv(to_ground)
        self._rows, self._columns = (np.arange(size) + 0.5 for size in reference.shape)
        own = Surface(reference, "spline")
        self._slopes = np.array([own.on_lattice(self._columns, self._rows, order) for order in ((1, 0), (0, 1))])

    def cells_of(self, shift: FloatArray) -> float:
        return float(np.abs(self._to_cells @ shift).max())

    def equations(self, shift: FloatArray) -> FloatArray:
        """Rows of the model's slope east and north, the reference's, and the misfit, once `shift` is undone."""
        along, down = self._to_cells @ shift + REACH
        misfit, *slopes = (
            self._model.on_lattice(self._columns + along, self._rows + down, order)
            for order in ((0, 0), (1, 0), (0, 1))
        )
        columns = [self._to_cells.T @ np.reshape(each, (2, -1)) for each in (slopes, self._slopes)]
        rows = np.vstack([*columns, (misfit - self._reference).reshape(1, -1)]).T
        return rows[np.isfinite(rows).all(axis=1)]


@dataclass(frozen=True)
class Shift:
    """The model's position minus the reference's, and its height minus the reference's once that is undone."""

    east: float
    north: float
    up: float
    sigma: float


def fit_shift(patches: list[Patch], start: Shift | None = None, leeway: float = np.inf) -> Shift | None:
    """None where the ground cannot show a shift, as on a plane. `leeway` is the sigma of `start`'s height offset.

    The misfit is made orthogonal to the reference's slopes. Least squares would use the model's, whose noise is in the
    misfit too, and so be drawn to shifts of half a cell, where interpolating smooths that noise most.
    """
    shift = np.array([start.east, start.north] if start else [0.0, 0.0])
    for _ in range(_STEPS):
        parts = [patch.equations(shift) for patch in patches]
        rows = np.concatenate(parts)
        if len(rows) < _LEAST_CELLS:
            return None
        up = float(np.median(rows[:, 4]))
        misfit = rows[:, 4] - up
        weights = _weights(misfit, np.hypot(rows[:, 2], rows[:, 3]))
        variance = _CELLS_AN_OBSERVATION * float(weights @ misfit**2 / weights.sum()) + 1e-12
        model, reference = (np.c_[rows[:, first : first + 2], -np.ones(len(rows))] for first in (0, 2))
        normal, pulls = (reference.T * weights) @ model, reference * (weights * misfit)[:, None]
        normal[2, 2] += variance / leeway**2
        # What is left of the slopes once a change of height has explained all that it can.
        slopes = normal[:2, :2] - np.outer(normal[:2, 2], normal[2, :2]) / normal[2, 2]
        weakest = np.linalg.eigvalsh(slopes + slopes.T)[0] / 2
        if weakest <= _LEAST_BALANCE**2 * np.trace(normal[:2, :2]) + 1e-12 * len(rows):
            return None
        step = -np.linalg.solve(
            normal, pulls.sum(axis=0) + np.array([0, 0, variance * (up - start.up) / leeway**2 if start else 0])
        )
        shift += step[:2]
        if patches[0].cells_of(shift) > REACH:
            return None
        if patches[0].cells_of(step[:2]) < _SETTLED_CELLS:
            break
    if patches[0].cells_of(step[:2]) > 100 * _SETTLED_CELLS:
        return None
    # Errors that reach further than a few cells show in how much the patches disagree.
    by_patch = np.array([part.sum(axis=0) for part in np.split(pulls, np.cumsum([len(part) for part in parts])[:-1])])
    disagreement = np.linalg.norm(np.linalg.solve(normal, by_patch.T)[:2], 2) if len(parts) > 1 else 0
    return Shift(
        float(shift[0]), float(shift[1]), up + float(step[2]), float(max((variance / weakest) ** 0.5, disagreement))
    )


def local_shifts(patches: list[Patch], whole: Shift) -> list[Shift | None]:
    """Each patch's own. Its height offset may differ from the whole's about as much as the patches' offsets do."""
    misfits = [patch.equations(np.array([whole.east, whole.north]))[:, 4] for patch in patches]
    offsets = np.array([np.median(each) for each in misfits if each.size])
    leeway = 1.5 * float(np.median(np.abs(offsets - whole.up))) + 1e-6
    return [fit_shift([patch], whole, leeway) for patch in patches]


def _weights(misfit: FloatArray, steepness: FloatArray) -> FloatArray:
    """Tukey's, scaled by the misfit on the steeper ground: water fits at any shift, and must not set the scale."""
    steep = steepness >= steepness.mean() / 2
    limit = _TUKEY_MEDIANS * float(np.median(np.abs(misfit[steep]))) + 1e-9
    return biweight(misfit / limit)
