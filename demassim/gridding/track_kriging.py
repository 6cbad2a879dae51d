"""Kriging between lines of points, on the map or in the coordinates of a river."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from demassim.core.arrays import FloatArray, IntArray
from demassim.geostat.error_mixture import ErrorMixture
from demassim.geostat.mesh import locate, triangulate
from demassim.gridding.channels import Channel
from demassim.points.tracks import averaged

_Complex = NDArray[np.complex128]

MESH_RATIO = 4.0  # triangles follow the anisotropy only so far, which bounds the halo that a tile needs
_POINTS, _MEANS = 3, 7  # around each of a corner's three hubs: single points, and means over short stretches
_NEAR, _FAR = 10, 14  # single points and means, from which the model's error is kriged
_NUGGET = 0.01  # of a stretch's length: enough to keep twice-used points apart
_FRINGE_STEPS = 64
_AT_ONCE = 4096
_RIVER_EDGE = 0.75  # of its reach: from here outwards a river gives way to the map
_ROUNDING = 0.1  # m: of the crease where two beds cross
DEPTH, USUAL_DEPTH, RISE, HEIGHT, DRY, GRADED, ROUGH = range(7)


class Reach(NamedTuple):
    """In metres: the widest `gap` that is bridged, and how far beyond the lines' outline a `fringe` is."""

    gap: float
    fringe: float


class Between(NamedTuple):
    """Rows of values at the targets that are `served`, as `linear` in a TIN and as `kriged`.

    `looseness` is proportional to the error's variance.
    """

    served: IntArray
    linear: FloatArray
    kriged: FloatArray
    looseness: FloatArray


def between_lines(
    places: FloatArray, values: FloatArray, targets: FloatArray, ratio: float, stretch: float, reach: Reach
) -> Between:
    """Interpolate each column of `values`. The ground varies `ratio` times as slowly along the first axis.

    Means are taken over `stretch` metres across that axis.
    """
    triangles, served, corners, shares = _triangles(places, targets, min(ratio, MESH_RATIO), reach)
    places, targets = (each / np.array([ratio, 1.0]) for each in (places, targets[served]))
    sides = np.linalg.norm(places[corners] - places[np.roll(corners, 1, axis=1)], axis=2)
    away = np.linalg.norm(places[corners] - targets[:, None], axis=2)
    looseness = 2 * (shares * (away - np.roll(shares, 1, axis=1) * sides)).sum(axis=1)
    linear = np.einsum("nk,nkc->nc", shares, values[corners])
    kriged = np.empty_like(linear)
    if served.size:
        used, corner = np.unique(corners, return_inverse=True)
        neighbours, weights = _solved(places, values, _hubs(places, triangles, used), stretch)
        within = np.einsum("nk,nkc->nc", shares, places[corners])
        for start in range(0, served.size, _AT_ONCE):
            some = slice(start, start + _AT_ONCE)
            own = corner.reshape(-1, 3)[some]
            distances = np.abs(neighbours[own] - _complex(within[some])[:, None, None])
            terms = np.concatenate([distances, np.ones((len(own), 3, 1))], axis=2) * shares[some, :, None]
            kriged[some] = (terms[:, :, None] @ weights[own]).sum(axis=(1, 2))
    return Between(served, linear, kriged, np.maximum(looseness, 0))


def _complex(places: FloatArray) -> _Complex:
    return np.asarray(places[..., 0] + 1j * places[..., 1], np.complex128)


def typical_side(places: FloatArray, ratio: float, gap: float) -> float:
    """How far apart the lines lie once the first axis is shrunk by `ratio`."""
    corners = places[_triangles(places, places[:0], min(ratio, MESH_RATIO), Reach(gap, 0))[0]] / [ratio, 1]
    sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    return float(np.median(sides.max(axis=1))) if sides.size else gap


def _triangles(
    places: FloatArray, targets: FloatArray, ratio: float, reach: Reach
) -> tuple[IntArray, IntArray, IntArray, FloatArray]:
    """The triangles that span no gap; the targets in or beside them; and those targets' corners and shares."""
    mesh = triangulate(places[:, 0] / ratio, places[:, 1].copy(), reach.gap)
    x, y = mesh.x[mesh.corners] * ratio, mesh.y[mesh.corners]
    short = np.hypot(x - np.roll(x, 1, axis=1), y - np.roll(y, 1, axis=1)).max(axis=1) <= reach.gap
    mesh = mesh._replace(bridged=mesh.bridged & short)
    found = locate(mesh, targets[:, 0] / ratio, targets[:, 1].copy())
    corners, shares = mesh.corners[found], np.zeros((len(targets), 3))
    inside, outside = found >= 0, np.flatnonzero(found < 0)
    east, north = (places[corners[inside]] - targets[inside, None]).transpose(2, 0, 1)
    shares[inside] = np.roll(east, -1, 1) * np.roll(north, 1, 1) - np.roll(east, 1, 1) * np.roll(north, -1, 1)

    triangle, edge = np.nonzero(mesh.bridged[:, None] & ~mesh.bridged[mesh.across])
    if triangle.size and outside.size and reach.fringe:
        ends = np.c_[mesh.corners[triangle, edge], mesh.corners[triangle, (edge + 1) % 3]]
        first, step = places[ends[:, 0]], places[ends[:, 1]] - places[ends[:, 0]]
        marks = first[:, None] + ((np.arange(_FRINGE_STEPS) + 0.5) / _FRINGE_STEPS)[:, None] * step[:, None]
        distance, mark = KDTree(marks.reshape(-1, 2)).query(targets[outside], distance_upper_bound=reach.fringe)
        near, own = outside[np.isfinite(distance)], mark[np.isfinite(distance)] // _FRINGE_STEPS
        share = np.clip(((targets[near] - first[own]) * step[own]).sum(axis=1) / np.square(step[own]).sum(axis=1), 0, 1)
        corners[near], shares[near] = ends[own][:, [0, 1, 1]], np.c_[1 - share, share, 0 * share]
    served = np.flatnonzero(shares.sum(axis=1) > 0)
    return mesh.corners[mesh.bridged], served, corners[served], shares[served] / shares[served].sum(axis=1)[:, None]


def _hubs(places: FloatArray, triangles: IntArray, used: IntArray) -> IntArray:
    """For each used corner: itself, its furthest neighbour, and the furthest in the opposite direction."""
    tails, heads = np.repeat(triangles, 2, axis=1).ravel(), triangles[:, [1, 2, 0, 2, 0, 1]].ravel()
    steps = places[heads] - places[tails]

    def furthest(by: FloatArray) -> IntArray:
        order, best = np.lexsort((by, tails)), np.zeros(len(places), np.int64)
        best[tails[order]] = heads[order]
        return best

    far = furthest(np.square(steps).sum(axis=1))
    opposite = furthest((steps * (places[tails] - places[far[tails]])).sum(axis=1))
    return np.c_[used, far[used], opposite[used]]


def _solved(places: FloatArray, values: FloatArray, hubs: IntArray, stretch: float) -> tuple[_Complex, FloatArray]:
    """For each row of hubs, the neighbours as complex positions; and the weights of the distances to them, and of 1."""
    data = np.c_[places, values]
    means = averaged(places, data, stretch)
    parts = [
        each[KDTree(each[:, :2]).query(places[hubs], [*range(1, min(count, len(each)) + 1)])[1]]
        for each, count in ((data, _POINTS), (means, _MEANS))
    ]
    near = np.concatenate(parts, axis=2).reshape(len(hubs), -1, data.shape[1])
    around, count = _complex(near), near.shape[1]
    # A mean misses the relief within its stretch.
    nuggets = np.tile(np.repeat([_NUGGET, 10 * _NUGGET], [part.shape[2] for part in parts]), 3) * stretch
    weights = np.zeros((len(hubs), count + 1, values.shape[1]))
    weights[:, :count] = near[:, :, 2:]
    for start in range(0, len(hubs), _AT_ONCE):
        own = around[start : start + _AT_ONCE]
        system = np.ones((len(own), count + 1, count + 1))
        system[:, :count, :count] = np.abs(own[:, :, None] - own[:, None]) - np.diag(nuggets)
        system[:, count, count] = 0
        weights[start : start + _AT_ONCE] = np.linalg.solve(system, weights[start : start + _AT_ONCE])
    return around, weights


class Frame(NamedTuple):
    """`ratio` and `stretch` are as in `between_lines`, and `kriged` is kriging's share beside the TIN's.

    `unit` is the looseness at which the error is that of the held-out lines. The model's `error`, if it is known,
    says how far the lines' rise above the model carries.
    """

    ratio: float
    stretch: float
    kriged: float = 0.0
    unit: float = 1.0
    error: ErrorMixture | None = None


class Interpolated(NamedTuple):
    """Rows of values for every target, NaN where there are none."""

    linear: FloatArray
    kriged: FloatArray
    looseness: FloatArray

    def mixed(self, kriged: float) -> FloatArray:
        return self.linear + kriged * (self.kriged - self.linear)


@dataclass(frozen=True)
class Rivers:
    """Each bears on what lies within `width` of it. Where they meet, they share the points in a belt of `overlap`."""

    channels: list[Channel]
    width: float
    overlap: float

    def interpolate(
        self, places: FloatArray, values: FloatArray, targets: FloatArray, frame: Frame, reach: Reach
    ) -> tuple[Interpolated, FloatArray]:
        """Also each target's weight against the map's coordinates."""
        everything, count = np.r_[places, targets], len(places)
        placed = [each.coordinates(everything) for each in self.channels if each.comes_within(targets, self.width)]
        nearest = np.min([distance for _, distance in placed], axis=0, initial=np.inf)
        rows = np.zeros((len(placed), len(targets), 2 * values.shape[1] + 1))
        weights = np.zeros(rows.shape[:2])
        for river, (coordinates, distance) in enumerate(placed):
            near = (distance < self.width + reach.gap / 2) & (distance < nearest + self.overlap)
            own, wanted = np.flatnonzero(near[:count]), np.flatnonzero(distance[count:] < self.width)
            if own.size > 2 and wanted.size:
                found = between_lines(coordinates[own], values[own], coordinates[count + wanted], *frame[:2], reach)
                served = wanted[found.served]
                rows[river, served] = np.column_stack(found[1:])
                weights[river, served] = np.interp(distance[count + served] / self.width, [_RIVER_EDGE, 1], [1, 0])
        against_map = weights.max(axis=0, initial=0)
        # Where two rivers meet, each has cut its own bed, so the lower one is the bed.
        heights = np.where(weights > 0, rows[:, :, HEIGHT], 1e9)
        weights *= np.exp((heights.min(axis=0, initial=1e9) - heights) / _ROUNDING)
        total = np.where(against_map > 0, weights.sum(axis=0), np.nan)
        return _split(np.einsum("rn,rnc->nc", weights / total, rows)), against_map


def on_the_map(places: FloatArray, values: FloatArray, targets: FloatArray, frame: Frame, reach: Reach) -> Interpolated:
    found = between_lines(places, values, targets, frame.ratio, frame.stretch, reach)
    rows = np.full((len(targets), 2 * values.shape[1] + 1), np.nan)
    dry = values[:, DRY] > 0
    if frame.error and dry.any():
        rise, variance = _kriged_rise(places[dry], values[dry, RISE], targets[found.served], frame.error, frame.stretch)
        found.linear[:, RISE], found.kriged[:, RISE], found.looseness[:] = rise, rise, variance
    rows[found.served] = np.column_stack(found[1:])
    return _split(rows)


def _kriged_rise(
    places: FloatArray, rise: FloatArray, targets: FloatArray, error: ErrorMixture, stretch: float
) -> tuple[FloatArray, FloatArray]:
    """Ordinary kriging, with its variance. Near points give the fine error, and means over stretches the broad."""
    data, fine = np.c_[places, rise], math.sqrt(error.areas[1]) / 2
    sets = [(averaged(places, data, side), count) for side, count in ((fine, _NEAR), (stretch, _FAR))]
    trees = [(KDTree(each[:, :2]), each, [*range(1, min(count, len(each)) + 1)]) for each, count in sets]
    is_mean = np.repeat([0, 1], [len(ranks) for *_, ranks in trees])
    # A mean is taken for a point under a blurred error. Along a line it averages less away than that, and keeps more.
    blur, variances = is_mean * stretch**2 / 2, error.variances[error.variances > 0]
    own_areas = error.areas[error.variances > 0, None, None]
    areas = own_areas + blur[:, None] + np.r_[blur, 0]
    shares, left = variances[:, None, None] * own_areas / areas, np.diagonal(own_areas / areas, axis1=1, axis2=2)
    nuggets = np.diag(variances @ (np.sqrt(left) - left) + _NUGGET * error.variance * (1 + 4 * is_mean))
    found = np.empty((2, len(targets)))
    for start in range(0, len(targets), _AT_ONCE):
        own = targets[start : start + _AT_ONCE]
        near = np.concatenate([each[tree.query(own, ranks)[1]] for tree, each, ranks in trees], axis=1)
        around = _complex(near - np.c_[own, np.zeros(len(own))][:, None]).astype(np.complex64)
        squares = np.square(np.abs(around[:, :, None] - np.c_[around, 0 * around[:, 0]][:, None]))
        table = np.zeros(squares.shape)
        for share, scale in zip(shares, (np.pi / areas).astype(np.float32), strict=True):
            table += share * np.exp(-np.minimum(squares * scale, 50))
        system, shared = table[..., :-1] + nuggets, table[..., -1]
        simple, level = np.moveaxis(np.linalg.solve(system, np.dstack([shared, np.ones(shared.shape)])), 2, 0)
        rest = (1 - simple.sum(axis=1)) / level.sum(axis=1)
        found[0, start : start + _AT_ONCE] = np.sum((simple + rest[:, None] * level) * near[..., 2], axis=1)
        unknown = error.variance - np.sum(simple * shared, axis=1)
        found[1, start : start + _AT_ONCE] = np.maximum(unknown, 0) + np.square(rest) * level.sum(axis=1)
    return found[0], found[1]


def _split(rows: FloatArray) -> Interpolated:
    linear, kriged = np.hsplit(rows[:, :-1], 2)
    return Interpolated(linear, kriged, rows[:, -1])
