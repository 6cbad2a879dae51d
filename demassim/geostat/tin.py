"""The TIN: heights that are linear in each Delaunay triangle of some points. Lengths are metres."""

from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.geostat.mesh import locate, triangulate


def corner_weights(east: FloatArray, north: FloatArray) -> FloatArray:
    """Barycentric weights, from rows of the three corners' offsets from a position. Not finite if they are in line."""
    areas = np.roll(east, -1, 1) * np.roll(north, 1, 1) - np.roll(east, 1, 1) * np.roll(north, -1, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return areas / areas.sum(axis=1, keepdims=True)


class Corners(NamedTuple):
    """For each position that is `inside` a triangle, a row of its three points, their weights and their offsets."""

    inside: BoolArray
    points: IntArray
    weights: FloatArray
    east: FloatArray
    north: FloatArray

    @property
    def sides(self) -> FloatArray:
        return np.hypot(*(axis - np.roll(axis, 1, 1) for axis in (self.east, self.north)))

    @property
    def widths(self) -> FloatArray:
        """The diameters of the triangles' circumcircles."""
        return self.sides.prod(axis=1) / _cross(self.east, self.north)

    def of(self, values: FloatArray) -> FloatArray:
        """The points' values, interpolated at all positions. NaN outside the triangles."""
        return self._at_all((values[self.points] * self.weights).sum(axis=1))

    def slopes(self, z: FloatArray) -> FloatArray:
        """Degrees from level, likewise."""
        rises = np.hypot(_cross(z[self.points], self.north), _cross(self.east, z[self.points]))
        return self._at_all(np.degrees(np.arctan2(rises, _cross(self.east, self.north))))

    def _at_all(self, values: FloatArray) -> FloatArray:
        found = np.full(self.inside.size, np.nan)
        found[self.inside] = values
        return found


class Tin:
    """Of distinct points. A triangle whose circumcircle is wider than `max_gap` spans a gap, and has no heights."""

    def __init__(self, x: FloatArray, y: FloatArray, z: FloatArray, max_gap: float) -> None:
        self.x, self.y, self.z = x, y, z
        self._mesh = triangulate(x, y, max_gap)

    @classmethod
    def of(cls, x: FloatArray, y: FloatArray, z: FloatArray, max_gap: float) -> "Tin | None":
        """Points at one place count as their mean. None if there are fewer than three places."""
        places, owners = np.unique(x + 1j * y, return_inverse=True)
        if places.size < 3:
            return None
        return cls(places.real.copy(), places.imag.copy(), np.bincount(owners, z) / np.bincount(owners), max_gap)

    def corners_at(self, x: FloatArray, y: FloatArray) -> Corners:
        """The search walks from one position to the next, so they should come in spatial order."""
        mesh = self._mesh
        triangles = locate(mesh, np.ascontiguousarray(x), np.ascontiguousarray(y))
        inside = (triangles >= 0) & np.isfinite(x + y)
        inside[inside] = mesh.corners[triangles[inside]].max(axis=1) < mesh.observed
        points = mesh.corners[triangles[inside]]
        east, north = mesh.x[points] - x[inside, None], mesh.y[points] - y[inside, None]
        return Corners(inside, points, corner_weights(east, north), east, north)

    def heights_at(self, x: FloatArray, y: FloatArray) -> FloatArray:
        return self.corners_at(x, y).of(self.z)


def _cross(u: FloatArray, v: FloatArray) -> FloatArray:
    """Twice the signed area of each triangle in the plane of u and v."""
    return (u[:, 1] - u[:, 0]) * (v[:, 2] - v[:, 0]) - (u[:, 2] - u[:, 0]) * (v[:, 1] - v[:, 0])
