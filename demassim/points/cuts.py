"""Finding the files that were cut from one cloud or grid, so that the cuts leave no trace."""

import math
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.graphs import connected_groups
from demassim.core.robust import nmad
from demassim.points.samples import Sample
from demassim.points.store import Points, is_timed, members_of

_NEAR_SPACINGS = 2.0  # of the sample: points so close together face each other across a border
_LEAST_PAIRS = 10
_MOST_PAIRS = 2000
_STRETCHES = 4  # a border is judged in so many, since a twist between two flights has no step on average
_STEP_SIGMAS, _LEAST_STEP = 4.0, 0.01  # the latter in metres
_SAME_PASS_SECONDS = 5.0
_SHARED = 0.2  # of the pairs: the rest may face another line, or lie beyond the rim that tiles repeat
_SLIGHT_OVERLAP = 0.01  # of the smaller file's area: a cut that was straight in another CRS is slightly bent


class Origins(NamedTuple):
    """For each file, the first of those cut from the same `whole`; and from the same `flight`, as GPS time proves."""

    whole: IntArray
    flight: IntArray


class _Piece(NamedTuple):
    points: Points
    differences: FloatArray
    hull: shapely.Geometry
    spacing: float
    timed: bool


def find_origins(sample: Sample, kinds: list[str]) -> Origins:
    """Files of one kind were cut apart if they repeat each other's points, or meet without an overlap or a step."""
    differences = sample.differences
    members = members_of(sample.points.file, len(kinds)) if len(kinds) > 1 else []
    files = [file for file, own in enumerate(members) if own.size > 1]
    pieces = [_piece(sample.points.take(members[file]), differences[members[file]]) for file in files]
    links, flown = [], []
    if pieces:
        hulls, reaches = [piece.hull for piece in pieces], [_NEAR_SPACINGS * piece.spacing for piece in pieces]
        near = np.sort(shapely.STRtree(hulls).query(hulls, "dwithin", reaches), axis=0)
        for a, b in np.unique(near[:, near[0] < near[1]], axis=1).T:
            if kinds[files[a]] == kinds[files[b]] and _were_cut_apart(pieces[a], pieces[b]):
                links.append((files[a], files[b]))
                flown += [links[-1]] if pieces[a].timed else []
    return Origins(connected_groups(len(kinds), links), connected_groups(len(kinds), flown))


def parted(origin: IntArray, kind: IntArray) -> IntArray:
    """For each file, the first with the same origin and of the same kind."""
    _, first, group = np.unique(np.c_[origin, kind], axis=0, return_index=True, return_inverse=True)
    return first[group]


def _piece(points: Points, differences: FloatArray) -> _Piece:
    hull = shapely.convex_hull(shapely.linestrings(points.x, points.y))
    return _Piece(points, differences, hull, math.sqrt(hull.area / points.size), is_timed(points))


def _were_cut_apart(first: _Piece, second: _Piece) -> bool:
    if first.timed != second.timed:
        return False
    first, second = sorted((first, second), key=lambda piece: -piece.spacing)
    own, facing = _facing(first, second, _NEAR_SPACINGS * first.spacing)
    if own.size < min(_LEAST_PAIRS, min(first.points.size, second.points.size) / 2):
        return False
    a, b = first.points.take(own), second.points.take(facing)
    if first.hull.intersection(second.hull).area > _SLIGHT_OVERLAP * min(first.hull.area, second.hull.area):
        return bool(np.mean((a.x == b.x) & (a.y == b.y) & (a.z == b.z)) > _SHARED)
    if first.timed:
        return bool(np.mean((a.source == b.source) & (np.abs(a.time - b.time) < _SAME_PASS_SECONDS)) > _SHARED)
    steps = (first.differences[own] - second.differences[facing])[np.argsort(max(a.x, a.y, key=np.ptp))]
    steps = steps[np.isfinite(steps)]
    stretches = min(steps.size // _LEAST_PAIRS, _STRETCHES)
    return not stretches or not any(map(_is_a_step, np.array_split(steps, stretches)))


def _facing(first: _Piece, second: _Piece, reach: float) -> tuple[IntArray, IntArray]:
    """Some points of the first piece, and the nearest of the second to each, if that is within reach."""

    def near(piece: _Piece, other: _Piece) -> tuple[IntArray, FloatArray]:
        west, south, east, north = np.add(other.hull.bounds, [-reach, -reach, reach, reach])
        x, y = piece.points.x, piece.points.y
        chosen = np.flatnonzero((x >= west) & (x <= east) & (y >= south) & (y <= north))
        return chosen, np.c_[x[chosen], y[chosen]]

    (own, places), (others, their_places) = near(first, second), near(second, first)
    some = slice(None, None, own.size // _MOST_PAIRS + 1)
    distance, nearest = KDTree(their_places, balanced_tree=False).query(places[some], distance_upper_bound=reach)
    # Each of the second's points counts once, with its closest partner, so that the pairs are independent.
    order = np.argsort(distance)[: np.isfinite(distance).sum()]
    pairs = order[np.unique(nearest[order], return_index=True)[1]]
    return own[some][pairs], others[nearest[pairs]]


def _is_a_step(steps: FloatArray) -> bool:
    return bool(abs(np.median(steps)) > _STEP_SIGMAS * nmad(steps) / math.sqrt(steps.size) + _LEAST_STEP)
