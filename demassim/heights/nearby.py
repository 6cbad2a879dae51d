"""The height of a cloud's TIN at a few places, from only the points around each."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from demassim.core.arrays import FloatArray

# Nearest points alone could all lie on one scan line, or on one side of a gap.
_SECTORS, _POINTS_A_SECTOR = 16, 12


class Heights(NamedTuple):
    """Metres, and degrees from level. NaN where there is no surface."""

    z: FloatArray
    slopes: FloatArray


class LocalTins:
    """Memory grows with the places, not with the cloud. Positions are rows of (east, north) in metres.

    A place whose triangle has a side longer than `max_gap` gets no height.
    """

    def __init__(self, places: FloatArray, max_gap: float) -> None:
        self._places, self._max_gap = places, max_gap
        self._known = np.flatnonzero(np.isfinite(places).all(axis=1))
        self._tree = KDTree(places[self._known])
        self._around = [np.empty((0, 3))] * len(places)

    def add(self, positions: FloatArray, z: FloatArray) -> None:
        near = np.isfinite(self._tree.query(positions, distance_upper_bound=self._max_gap)[0])
        if not near.any():
            return
        points = np.column_stack([positions[near], z[near]])
        tree = KDTree(points[:, :2], balanced_tree=False)
        reached = np.isfinite(tree.query(self._places[self._known], distance_upper_bound=self._max_gap)[0])
        for number in self._known[reached]:
            place = self._places[number]
            found = points[tree.query_ball_point(place, self._max_gap)] - [*place, 0]
            self._around[number] = _nearest_by_sector(np.concatenate([self._around[number], found]))

    def heights(self) -> Heights:
        return Heights(*np.array([_at_origin(points, self._max_gap) for points in self._around]).T)


def _nearest_by_sector(points: FloatArray) -> FloatArray:
    east, north, z = points.T
    sectors = np.floor(np.arctan2(north, east) / (2 * np.pi) * _SECTORS) % _SECTORS
    order = np.lexsort((z, np.hypot(east, north), sectors))
    ranks = np.arange(order.size) - np.searchsorted(sectors[order], sectors[order])
    return points[order[ranks < _POINTS_A_SECTOR]]


def _at_origin(points: FloatArray, max_gap: float) -> tuple[float, float]:
    if len(points) < 3:
        return np.nan, np.nan
    try:
        mesh = Delaunay(points[:, :2])
    except QhullError:  # all on one line
        return np.nan, np.nan
    triangle = int(mesh.find_simplex(np.zeros(2)))
    corners = points[mesh.simplices[triangle]]
    if triangle < 0 or np.hypot(*(corners - np.roll(corners, 1, axis=0))[:, :2].T).max() > max_gap:
        return np.nan, np.nan
    height, *rises = np.linalg.solve(np.column_stack([np.ones(3), corners[:, :2]]), corners[:, 2])
    return float(height), float(np.degrees(np.arctan(np.hypot(*rises))))
