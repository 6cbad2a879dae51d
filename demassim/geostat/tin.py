"""Linear interpolation in the Delaunay triangles of some points."""

from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.geostat.mesh import Mesh, locate


class Corners(NamedTuple):
    """For the positions that are `inside` a triangle: its three points, their weights, and its circumcircle's width."""

    inside: BoolArray
    points: IntArray
    weights: FloatArray
    widths: FloatArray

    def of(self, values: FloatArray) -> FloatArray:
        found = np.full(self.inside.size, np.nan)
        found[self.inside] = (values[self.points] * self.weights).sum(axis=1)
        return found


def corners_at(mesh: Mesh, x: FloatArray, y: FloatArray) -> Corners:
    triangles = locate(mesh, x, y)
    inside = triangles >= 0
    inside[inside] = mesh.corners[triangles[inside]].max(axis=1) < mesh.observed
    points = mesh.corners[triangles[inside]]
    arms = (mesh.x[points] - x[inside, None]) + 1j * (mesh.y[points] - y[inside, None])
    following, preceding = np.roll(arms, -1, axis=1), np.roll(arms, 1, axis=1)
    areas = (following.conj() * preceding).imag
    whole = areas.sum(axis=1)
    return Corners(inside, points, areas / whole[:, None], np.abs(following - preceding).prod(axis=1) / whole)
