"""The TIN: heights that are linear in each Delaunay triangle of some points. Lengths are metres."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.geostat.mesh import SUPER_VERTICES, locate, triangulate

_SAME_PLACE = 0.002
_ANY_CIRCLE = 1000  # times a gap
_FRAME = 4  # the vertices that a mesh puts far around its points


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

    def widths(self, corners: Corners) -> FloatArray:
        """Of the gaps that these triangles span."""
        return corners.widths

    def heights_at(self, x: FloatArray, y: FloatArray) -> FloatArray:
        return self.corners_at(x, y).of(self.z)


class LinedTin(Tin):
    """With `segments`, as (segments, 2 ends, x y z), among its edges. Their ends take the place of points there.

    A triangle along a line may be thin in the densest survey, so its longest side is the width of its gap.
    """

    def __init__(self, x: FloatArray, y: FloatArray, z: FloatArray, max_gap: float, segments: FloatArray) -> None:
        kept = KDTree(segments[..., :2].reshape(-1, 2)).query(np.c_[x, y])[0] > _SAME_PLACE
        # A mesh needs a point of its own. This one has no height, and is too far off to be joined to anything.
        far = segments[..., :2].min(axis=(0, 1)) - _ANY_CIRCLE * max_gap
        x, y, z = np.r_[x[kept], far[0]], np.r_[y[kept], far[1]], np.r_[z[kept], np.nan]
        mesh = triangulate(x, y, _ANY_CIRCLE * max_gap, segments[..., :2])
        # These are the segments' ends, and the places where two cross.
        added = np.c_[mesh.x, mesh.y][x.size + _FRAME : -SUPER_VERTICES]
        own = segments[shapely.STRtree(shapely.linestrings(segments[..., :2])).nearest(shapely.points(added))]
        start, step = own[:, 0], own[:, 1] - own[:, 0]
        share = ((added - start[:, :2]) * step[:, :2]).sum(axis=1) / np.square(step[:, :2]).sum(axis=1)
        self.z = np.r_[z, [np.nan] * _FRAME, start[:, 2] + share * step[:, 2], [np.nan] * SUPER_VERTICES]
        self.x, self.y, self._points, self._max_gap = mesh.x, mesh.y, x.size, max_gap
        self._mesh = mesh._replace(observed=mesh.x.size)

    def corners_at(self, x: FloatArray, y: FloatArray) -> Corners:
        corners = super().corners_at(x, y)
        kept = (self.widths(corners) <= self._max_gap) & np.isfinite(self.z[corners.points]).all(axis=1)
        inside, points, weights, east, north = corners
        inside[inside.copy()] = kept
        return Corners(inside, points[kept], weights[kept], east[kept], north[kept])

    def widths(self, corners: Corners) -> FloatArray:
        return np.where(corners.points.max(axis=1) >= self._points, corners.sides.max(axis=1), corners.widths)


def segments_of(lines: list[FloatArray], longest: float) -> FloatArray:
    """From rows of x, y and z: (segments, 2 ends, x y z), in equal pieces of at most this length."""
    ends = np.concatenate([np.empty((0, 2, 3)), *(np.stack([line[:-1], line[1:]], 1) for line in lines)])
    # Lines that meet must meet exactly.
    ends[..., :2] = ends[..., :2].round(4)
    counts = np.ceil(np.hypot(*(ends[:, 1, :2] - ends[:, 0, :2]).T) / longest).astype(np.int64)
    owners = np.repeat(np.arange(counts.size), counts)
    steps = np.arange(owners.size) - (np.cumsum(counts) - counts)[owners]
    shares, first, last = (
        ((steps[:, None] + [0, 1]) / counts[owners, None])[..., None],
        ends[owners, :1],
        ends[owners, 1:],
    )
    return np.where(shares == 0, first, np.where(shares == 1, last, first + shares * (last - first)))


def _cross(u: FloatArray, v: FloatArray) -> FloatArray:
    """Twice the signed area of each triangle in the plane of u and v."""
    return (u[:, 1] - u[:, 0]) * (v[:, 2] - v[:, 0]) - (u[:, 2] - u[:, 0]) * (v[:, 1] - v[:, 0])
