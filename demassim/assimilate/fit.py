"""The one fit: a survey's warps, the model's level and broad error, and where the ground has changed.

Overlaps and control points come first, and narrow each flaw that the sensor may have. The patches then weigh the flaws
against each other and against change. The warp that is taken off follows the likelier explanations, and its variance
covers them all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from demassim.assimilate.direct_rows import Checked, DirectRows
from demassim.assimilate.overlaps import Overlaps
from demassim.assimilate.patches import Patches, squares_of
from demassim.assimilate.sensors import TRAITS, Flaw
from demassim.assimilate.warps import SHORTEST_WAVELENGTH, Shapes, Tables, Warps
from demassim.assimilate.weighing import FREE, Flawed, Known, weigh_flaws, weigh_with_model
from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.choices import FROM_IMAGES, Sensor
from demassim.geostat.regions import Regional
from demassim.points.flight_lines import PartIndex
from demassim.points.store import Points, members_of

NOTICEABLE = 0.005  # m: a smaller warp is not worth a word
_KEPT_IN_DOUBT = 0.6  # of the square of an offset that is kept
_REMOTE = 0.01  # so small a chance of a far worse flaw is left out of sigma, which it would swamp
_POINTS_IN_A_PATCH = 150  # more would only measure the model's fine error better


class Evidence(NamedTuple):
    """Sample points with the old model's height under each, or NaN, and whether each is allowed to be stable."""

    points: Points
    old: FloatArray
    allowed: BoolArray


@dataclass(frozen=True)
class SensorFit:
    """What the fit found for the files of one sensor. Lengths are in metres, and variances in m².

    `variance` is that of the corrected survey's level from place to place, and `mean_variance` that of its mean.
    `level` is how far it then lies above the model on stable ground. The model's error also has a `broad` sigma, with
    a `reach`. `mismatch` is the height between overlapping parts, before and after.
    """

    sensor: Sensor
    variance: Regional
    mean_variance: float
    level: float = 0.0
    broad: float = 0.0
    reach: float = 1.0
    stable_share: float = 0.0
    used_model: bool = False
    mismatch: tuple[float, float] | None = None


@dataclass(frozen=True)
class Fit:
    """`changed` is each sample point's probability of lying on changed ground, and NaN where the model cannot tell.

    `lengths` has each part's in metres.
    """

    warps: Warps
    sensors: dict[Sensor, SensorFit]
    changed: FloatArray
    lengths: FloatArray


def fit_differences(
    evidence: Evidence,
    index: PartIndex,
    sensors: list[Sensor],
    known: Known,
    model_cell: float,
    overlaps: Overlaps | None = None,
    control: Checked | None = None,
) -> Fit:
    """`sensors` has each file's. Those of different sensors are never tied, since they may be of different days."""
    points, count = evidence.points, index.start.size
    tables, changed, lengths = Tables.level(count + 1), np.full(points.size, np.nan), np.zeros(count)
    fits, part_of_point = {}, index.numbers(points)
    for sensor in dict.fromkeys(sensors):
        members = np.flatnonzero((np.array(sensors) == sensor)[points.file])
        if members.size == 0:
            continue
        own = Evidence(points.take(members), evidence.old[members], evidence.allowed[members])
        parts, part = np.unique(part_of_point[members], return_inverse=True)
        wavelength = min(known.wavelength / 2, SHORTEST_WAVELENGTH) if known.wavelength else SHORTEST_WAVELENGTH
        shapes = Shapes.of(own.points, part, sensor not in FROM_IMAGES, own.points.z - own.old, wavelength)
        design = partial(_design, shapes, index, parts)
        direct = DirectRows.of(shapes, design, partial(_lie_in, index, parts), overlaps, control)
        terms, fits[sensor], changed[members] = _fit_sensor(own, design, shapes, direct, sensor, known, model_cell)
        for whole, rows in zip(tables, shapes.tables(terms), strict=True):
            whole[parts] = rows
        lengths[parts] = shapes.length
        if sensor == "lidar":
            tables.quadric[-1, 0] = terms[0]  # for a line too small to be sampled
    return Fit(Warps(index, tables), fits, changed, lengths)


def _lie_in(index: PartIndex, parts: IntArray, points: Points) -> BoolArray:
    return np.isin(index.numbers(points), parts)


def _design(shapes: Shapes, index: PartIndex, parts: IntArray, points: Points) -> sparse.csr_array:
    return shapes.design(points, np.searchsorted(parts, index.numbers(points)))


def _flaws(sensor: Sensor, known: Known, has_control: bool) -> list[Flaw]:
    """The sensor's flaws, as far as the user's word leaves them open."""
    flaws = list(TRAITS[sensor].flaws)
    if known.mode == "off":
        return [Flaw(1.0)]
    if known.mode == "offset":
        flaws = [Flaw(1.0, common=FREE, offset=FREE / 10)]
    if known.mode == "drape":
        flaws = [
            flaw._replace(offset=FREE / 10, ramp=FREE / 10, tilt=flaw.tilt or 1.0 * (sensor in FROM_IMAGES))
            for flaw in flaws
        ]
    if known.wavelength:
        flaws = [flaw._replace(drift=1.0, ramp=FREE / 10, reach=known.wavelength / 2) for flaw in flaws[:1]]
    if (
        has_control
        or known.trust == "model"
        or (known.trust == "auto" and (known.stable_given or known.mode != "auto"))
    ):
        return [flaw._replace(common=FREE) for flaw in flaws]
    return flaws


def _fit_sensor(
    evidence: Evidence,
    design: Callable[[Points], sparse.csr_array],
    shapes: Shapes,
    direct: DirectRows,
    sensor: Sensor,
    known: Known,
    model_cell: float,
) -> tuple[FloatArray, SensorFit, FloatArray]:
    """The terms, the fit, and each point's probability of change."""
    points, flaws = evidence.points, _flaws(sensor, known, direct.has_control)
    flaws = flaws if TRAITS[sensor].is_flown or direct.ties else flaws[:1]
    sigmas = [shapes.sigmas(flaw) for flaw in flaws]
    tied = direct.without_outliers(np.max(sigmas, axis=0).clip(max=FREE if direct.has_control else 0.5))
    narrowed = [direct.narrowed(each) for each in sigmas]
    chances = np.array([math.log(flaw.chance) + own.log_evidence for flaw, own in zip(flaws, narrowed, strict=True)])
    kept = np.flatnonzero((chances > chances.max() - 30) | (known.trust == "model"))

    # The warp's variance is followed at one point in each square of the survey, and in the mean over all.
    side, square = squares_of(points.x, points.y, model_cell)
    probed = points.take(np.unique(square, return_index=True)[1])
    probes = design(probed).toarray()
    probes = np.vstack([probes, np.average(probes, axis=0, weights=np.bincount(square))])
    flawed = Flawed.of([flaws[k] for k in kept], [narrowed[k] for k in kept], chances[kept], probes)

    allowed, changed, found = np.flatnonzero(evidence.allowed), np.full(points.size, np.nan), weigh_flaws(flawed)
    # A ground survey is moved only on request: whoever made it would not expect that.
    may_move = (TRAITS[sensor].is_flown or flaws[0].common == FREE) and known.trust != "survey" and known.mode != "off"
    if allowed.size > 2:
        patches, patch, anchors = _patches(points.take(allowed), evidence.old[allowed], design, tied, model_cell)
        found, of_patch = weigh_with_model(flawed, patches, anchors, known, direct.has_control, may_move, model_cell)
        changed[allowed] = of_patch[patch]

    # About the warp that is taken off, whichever flaw is the true one.
    squares = found.variance + np.square(found.mean - probes @ found.terms)
    worst_last = np.argsort(squares.mean(axis=1))
    variance = np.diff(np.minimum(found.weights[worst_last].cumsum(), 1 - _REMOTE), prepend=0) @ squares[worst_last]
    if known.trust == "survey" and not direct.has_control:
        variance = np.maximum(flawed.variance[0] - flawed.variance[0, -1], 0)
    elif known.trust == "auto" and known.mode != "off" and not direct.has_control:
        # An offset that is kept is the model's by the odds. But a pole's height can be mistaken too.
        variance += _KEPT_IN_DOUBT * found.square_level
    places = zip((probed.y // side).astype(int).tolist(), (probed.x // side).astype(int).tolist(), strict=True)
    logs = np.log(np.maximum(variance, 1e-12)).tolist()
    field = Regional((side, side), dict(zip(places, logs, strict=False)), float(np.log(variance[:-1].mean() + 1e-12)))
    of_model = found.level, found.broad, found.reach, found.stable_share, may_move and allowed.size > 2
    return found.terms, SensorFit(sensor, field, float(variance[-1]), *of_model, direct.mismatch(found.terms)), changed


def _patches(
    points: Points,
    old: FloatArray,
    design: Callable[[Points], sparse.csr_array],
    tied: FloatArray,
    model_cell: float,
) -> tuple[Patches, IntArray, FloatArray]:
    """The patches, each point's patch, and the matrix from the terms to the patches' means."""
    side, patch = squares_of(points.x, points.y, model_cell)
    some = np.concatenate([own[:: own.size // _POINTS_IN_A_PATCH + 1] for own in members_of(patch, 0)])
    points, own, terms = points.take(some), patch[some], design(points.take(some))
    anchors = (sparse.csr_array((1 / np.bincount(own)[own], (own, np.arange(own.size)))) @ terms).toarray()
    # Lines that disagree must not look like rough ground.
    differences = points.z - old[some] - terms @ tied + (anchors @ tied)[own]
    return Patches.of(points.x, points.y, points.z, differences, side, own), patch, anchors
