"""Delaunay triangulation, plain or constrained, and the search for the triangle under a position."""

from typing import Any, NamedTuple

import numpy as np
import pythoncdt

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import kernel

SUPER_VERTICES = 3  # pythoncdt numbers the corners of its enclosing triangle first


class Mesh(NamedTuple):
    """Anticlockwise triangles. Edge k runs from corner k to corner k + 1.

    The first `observed` vertices are the points given. The rest lie on breaklines or far outside.
    """

    x: FloatArray
    y: FloatArray
    observed: int
    corners: IntArray  # (triangles, 3)
    across: IntArray  # (triangles, 3): the triangle beyond each edge, or -1
    barriers: IntArray  # bit k is set where edge k lies on a breakline
    bridged: BoolArray  # false for triangles that span a gap
    triangle_of: IntArray  # one triangle at each vertex


def triangulate(x: FloatArray, y: FloatArray, max_gap: float, segments: FloatArray | None = None) -> Mesh:
    """Triangulate distinct points, with `segments` (n, 2, 2) as fixed edges.

    A triangle spans a gap if its circumcircle, which holds no point, is wider than `max_gap`. That
    depends only on points within `max_gap`, so a tile with such a halo agrees with the whole survey.
    """
    points = np.column_stack([x, y])
    edges = np.empty((0, 2), np.uint32)
    if segments is not None and len(segments):
        ends, index = np.unique(segments.reshape(-1, 2), axis=0, return_inverse=True)
        edges = (index.reshape(-1, 2) + len(points)).astype(np.uint32)
        edges = edges[edges[:, 0] != edges[:, 1]]
        points = np.concatenate([points, ends])
    (west, south), (east, north) = points.min(axis=0) - 2 * max_gap, points.max(axis=0) + 2 * max_gap
    frame = [(west, south), (east, south), (east, north), (west, north)]
    triangulation: Any = pythoncdt.Triangulation(
        pythoncdt.VertexInsertionOrder.AUTO, pythoncdt.IntersectingConstraintEdges.TRY_RESOLVE, 0.0
    )
    triangulation.insert_vertices(np.concatenate([points, frame]))
    if len(edges):
        triangulation.insert_edges(edges)

    vertices = np.roll(triangulation.vertices_array().view(np.float64).reshape(-1, 2), -SUPER_VERTICES, 0)
    table = triangulation.triangles_array().view(np.int32).reshape(-1, 6)
    corners = table[:, :3] - SUPER_VERTICES
    corners[corners < 0] += len(vertices)
    fixed = [(edge.v1 - SUPER_VERTICES, edge.v2 - SUPER_VERTICES) for edge in triangulation.fixed_edges_iter()]
    all_x, all_y = vertices.T.copy()
    bridged, triangle_of = _classify(all_x, all_y, corners, max_gap)
    barriers = _barriers(corners, x.size, np.array(fixed, np.int64).reshape(-1, 2))
    return Mesh(all_x, all_y, x.size, corners, table[:, 3:].copy(), barriers, bridged, triangle_of)


def _barriers(corners: IntArray, observed: int, fixed: IntArray) -> IntArray:
    barriers = np.zeros(len(corners), np.uint8)
    if len(fixed):
        keys = np.concatenate([fixed[:, 0] << 32 | fixed[:, 1], fixed[:, 1] << 32 | fixed[:, 0]])
        near = np.flatnonzero(corners.max(axis=1) >= observed)
        for k in range(3):
            edge = corners[near, k].astype(np.int64) << 32 | corners[near, (k + 1) % 3]
            barriers[near[np.isin(edge, keys)]] |= 1 << k
    return barriers


@kernel
def _classify(x: FloatArray, y: FloatArray, corners: IntArray, max_gap: float) -> tuple[BoolArray, IntArray]:
    bridged = np.empty(len(corners), np.bool_)
    triangle_of = np.zeros(x.size, np.int32)
    for triangle in range(len(corners)):
        a, b, c = corners[triangle, 0], corners[triangle, 1], corners[triangle, 2]
        ux, uy, vx, vy = x[b] - x[a], y[b] - y[a], x[c] - x[a], y[c] - y[a]
        sides = (ux * ux + uy * uy) * (vx * vx + vy * vy) * ((ux - vx) ** 2 + (uy - vy) ** 2)
        bridged[triangle] = sides <= (max_gap * (ux * vy - uy * vx)) ** 2
        triangle_of[a] = triangle_of[b] = triangle_of[c] = triangle
    return bridged, triangle_of


@kernel
def locate(mesh: Mesh, x: FloatArray, y: FloatArray) -> IntArray:
    """The bridged triangle under each position, or -1. It walks, so positions should come in spatial order."""
    vertex_x, vertex_y, corners, across = mesh.x, mesh.y, mesh.corners, mesh.across
    found = np.empty(x.size, np.int32)
    triangle, dice = 0, 1
    for target in range(x.size):
        previous = beyond = -2
        while True:
            # A walk in a fixed order can circle for ever among constrained edges.
            dice = (dice * 1103515245 + 12345) & 0x7FFFFFFF
            k = (dice >> 16) % 3
            beyond = triangle
            for _ in range(3):
                following = k + 1 if k < 2 else 0
                if across[triangle, k] != previous:
                    a, b = corners[triangle, k], corners[triangle, following]
                    ax, ay = vertex_x[a] - x[target], vertex_y[a] - y[target]
                    if ax * (vertex_y[b] - y[target]) < ay * (vertex_x[b] - x[target]):
                        beyond = across[triangle, k]
                        break
                k = following
            if beyond == triangle or beyond < 0:
                break
            previous, triangle = triangle, beyond
        found[target] = triangle if beyond >= 0 and mesh.bridged[triangle] else -1
    return found
