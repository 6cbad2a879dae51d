"""Delaunay triangulation, plain or constrained, and the search for the triangle under a position."""

from typing import Any, NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import kernel
from demassim.geostat.delaunay import delaunay, insertion_order

SUPER_VERTICES = 3  # pythoncdt numbers the corners of its enclosing triangle first
_FIRST_EXIT, _LAST_EXIT = 0x01020100, 0x22221100  # hex digit n is the lowest, or highest, set bit of n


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


def triangulate(
    x: FloatArray, y: FloatArray, max_gap: float, segments: FloatArray | None = None, gaps: FloatArray | None = None
) -> Mesh:
    """Triangulate distinct points, with `segments` (n, 2, 2) as fixed edges.

    A triangle spans a gap if its circumcircle, which holds no point, is wider than `max_gap`. That
    depends only on points within `max_gap`, so a tile with such a halo agrees with the whole survey.
    `gaps` gives each point a lower limit of its own, and a triangle has the widest of its corners'.
    """
    ends = np.empty((0, 2)) if segments is None else segments.reshape(-1, 2)
    west, east = ends[:, 0].min(initial=x.min()) - 2 * max_gap, ends[:, 0].max(initial=x.max()) + 2 * max_gap
    south, north = ends[:, 1].min(initial=y.min()) - 2 * max_gap, ends[:, 1].max(initial=y.max()) + 2 * max_gap
    # Uneven, so that no diagonal passes through a point of a lattice.
    frame_x, frame_y = [west, east + 0.137 * max_gap, east + 0.137 * max_gap, west], [south, south, north, north]
    all_x, all_y = np.r_[x, frame_x], np.r_[y, frame_y]
    fixed: IntArray = np.empty((0, 2), np.int64)
    if not ends.size:
        corners, across = delaunay(all_x, all_y, insertion_order(all_x[:-4], all_y[:-4]))
    if ends.size or not corners.size:
        all_x, all_y, corners, across, fixed = _exact(np.column_stack([all_x, all_y]), ends)
    limits = np.full(all_x.size, float(max_gap))
    if gaps is not None:
        limits[: x.size] = gaps
    bridged, triangle_of = np.empty(len(corners), bool), np.zeros(all_x.size, np.int32)
    _classify(all_x, all_y, corners, limits, bridged, triangle_of)
    return Mesh(all_x, all_y, x.size, corners, across, _barriers(corners, x.size, fixed), bridged, triangle_of)


def _exact(points: FloatArray, ends: FloatArray) -> tuple[FloatArray, FloatArray, IntArray, IntArray, IntArray]:
    """Vertices, triangles and fixed edges by pythoncdt. Each two `ends` make a segment."""
    import pythoncdt

    distinct, index = np.unique(ends, axis=0, return_inverse=True)
    edges = (index.reshape(-1, 2) + len(points)).astype(np.uint32)
    triangulation: Any = pythoncdt.Triangulation(
        pythoncdt.VertexInsertionOrder.AUTO, pythoncdt.IntersectingConstraintEdges.TRY_RESOLVE, 0.0
    )
    triangulation.insert_vertices(np.concatenate([points, distinct]))
    if len(edges):
        triangulation.insert_edges(edges[edges[:, 0] != edges[:, 1]])
    vertices = np.roll(triangulation.vertices_array().view(np.float64).reshape(-1, 2), -SUPER_VERTICES, 0)
    table = triangulation.triangles_array().view(np.int32).reshape(-1, 6)
    corners = table[:, :3] - SUPER_VERTICES
    corners[corners < 0] += len(vertices)
    fixed = np.array([(edge.v1, edge.v2) for edge in triangulation.fixed_edges_iter()], np.int64).reshape(-1, 2)
    return vertices[:, 0].copy(), vertices[:, 1].copy(), corners, table[:, 3:].copy(), fixed - SUPER_VERTICES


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
def _classify(
    x: FloatArray, y: FloatArray, corners: IntArray, limits: FloatArray, bridged: BoolArray, triangle_of: IntArray
) -> None:
    for triangle in range(len(corners)):
        a, b, c = corners[triangle, 0], corners[triangle, 1], corners[triangle, 2]
        ux, uy, vx, vy = x[b] - x[a], y[b] - y[a], x[c] - x[a], y[c] - y[a]
        sides = (ux * ux + uy * uy) * (vx * vx + vy * vy) * ((ux - vx) ** 2 + (uy - vy) ** 2)
        bridged[triangle] = sides <= (max(limits[a], limits[b], limits[c]) * (ux * vy - uy * vx)) ** 2
        triangle_of[a] = triangle_of[b] = triangle_of[c] = triangle


@kernel
def locate(mesh: Mesh, x: FloatArray, y: FloatArray) -> IntArray:
    """The bridged triangle under each position, or -1. It walks, so positions should come in spatial order."""
    vertex_x, vertex_y, corners, across = mesh.x, mesh.y, mesh.corners, mesh.across
    found = np.empty(x.size, np.int32)
    triangle, dice = 0, 1
    for target in range(x.size):
        px, py, beyond = x[target], y[target], triangle
        while beyond >= 0:
            triangle, here = beyond, np.uint32(beyond)
            a, b, c = np.uint32(corners[here, 0]), np.uint32(corners[here, 1]), np.uint32(corners[here, 2])
            ax, ay, bx, by = vertex_x[a] - px, vertex_y[a] - py, vertex_x[b] - px, vertex_y[b] - py
            cx, cy = vertex_x[c] - px, vertex_y[c] - py
            exits = (ax * by < ay * bx) + 2 * (bx * cy < by * cx) + 4 * (cx * ay < cy * ax)
            if exits == 0:
                break
            # Of two ways out, either at random: a fixed choice can circle for ever among constrained edges.
            dice = (dice * 1103515245 + 12345) & 0x7FFFFFFF
            beyond = across[here, np.uint32((_LAST_EXIT if dice >> 30 else _FIRST_EXIT) >> 4 * exits & 3)]
        found[target] = triangle if beyond >= 0 and mesh.bridged[triangle] else -1
    return found
