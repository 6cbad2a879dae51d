"""Which observations predict a position: its triangle's corners, then their nearest Delaunay neighbours."""

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import bare_kernel, bare_part
from demassim.geostat.mesh import Mesh

ONE_RING = 12  # the corners and their own neighbours number this many on average
ENOUGH = 7  # with fewer, as at the survey's edge, the next ring is searched too
_CAPACITY, _RING_CAPACITY = 512, 64


def find_neighbours(
    mesh: Mesh, x: FloatArray, y: FloatArray, triangles: IntArray, anchors: IntArray, size: int, reach: float
) -> IntArray:
    """Up to `size` observations for each position, as rows padded with -1.

    The search starts at the position's triangle or, where that is -1, at the observation in `anchors`. It
    never crosses a breakline or a gap, and stays within `reach`.
    """
    result = np.full((x.size, size), -1, np.int32)
    if size <= ONE_RING and not mesh.barriers.any():
        _fill_ordinary(
            mesh, x, y, triangles, reach, result, np.empty(_RING_CAPACITY, np.int32), np.empty(_RING_CAPACITY)
        )
    seen_by, walls = np.full(mesh.x.size, -1, np.int32), np.empty((_CAPACITY, 2), np.int32)
    vertices, met_in = np.empty((2, _CAPACITY), np.int32)
    _fill_rest(mesh, x, y, triangles, anchors, reach, result, (seen_by, vertices, met_in, np.empty(_CAPACITY), walls))
    return result


@bare_kernel
def _fill_ordinary(
    mesh: Mesh,
    x: FloatArray,
    y: FloatArray,
    triangles: IntArray,
    reach: float,
    result: IntArray,
    vertices: IntArray,
    distances: FloatArray,
) -> None:
    """The quick way, for the many positions whose ring touches no gap. It leaves the others' rows empty."""
    vertex_x, vertex_y, corners, across, bridged = mesh.x, mesh.y, mesh.corners, mesh.across, mesh.bridged
    index = np.uint32
    for target in range(x.size):
        start = triangles[target]
        if start < 0:
            continue
        count, ordinary = 3, True
        for corner in range(3):
            # Round each corner from one side of the triangle to the next, which meets each vertex once.
            hub, end = corners[index(start), corner], across[index(start), corner]
            vertices[corner], triangle = hub, across[index(start), (corner + 2) % 3]
            while ordinary and triangle != end:
                here = index(triangle)
                behind = index(2 * (corners[here, 0] == hub) + (corners[here, 2] == hub))
                vertices[index(count)], triangle = corners[here, behind], across[here, behind]
                count += 1
                ordinary = bridged[here] and count < _RING_CAPACITY
            count -= ordinary  # the next corner's turn begins with this one's last vertex
        if not ordinary or count <= ENOUGH:
            continue
        farthest, repeats = 0.0, 0
        for k in range(count):
            vertex = index(vertices[k])
            distances[k] = (vertex_x[vertex] - x[target]) ** 2 + (vertex_y[vertex] - y[target]) ** 2
            farthest = max(farthest, distances[k])
        for k in range(3):
            distances[k] = -1 / (1 + distances[k])
        for k in range(count if farthest <= reach * reach else 0):
            rank = 0
            for other in range(count):
                rank += distances[other] < distances[k]
                repeats += distances[other] == distances[k]
            if rank < result.shape[1]:
                result[target, rank] = vertices[k]
        if repeats > count:
            for k in range(result.shape[1]):
                result[target, k] = -1


@bare_kernel
def _fill_rest(
    mesh: Mesh,
    x: FloatArray,
    y: FloatArray,
    triangles: IntArray,
    anchors: IntArray,
    reach: float,
    result: IntArray,
    room: tuple[IntArray, IntArray, IntArray, FloatArray, IntArray],
) -> None:
    vertex_x, vertex_y, corners, across = mesh.x, mesh.y, mesh.corners, mesh.across
    barriers, bridged, observed = mesh.barriers, mesh.bridged, mesh.observed
    size = result.shape[1]
    # A vertex is `met_in` a triangle, which keeps a breakline's vertex on its side.
    seen_by, vertices, met_in, distances, walls = room

    for target in range(x.size):
        if result[target, 0] >= 0:
            continue
        if triangles[target] >= 0:
            seeds = 3
            for k in range(3):
                vertices[k], met_in[k] = corners[triangles[target], k], triangles[target]
        elif anchors[target] >= 0:
            seeds = 1
            vertices[0], met_in[0] = anchors[target], mesh.triangle_of[anchors[target]]
        else:
            continue
        usable = 0
        for k in range(seeds):
            seen_by[vertices[k]] = target
            # Negative, so that they sort first; by distance, so that their order is the same in every tile.
            distances[k] = -1 / (
                1 + (vertex_x[vertices[k]] - x[target]) ** 2 + (vertex_y[vertices[k]] - y[target]) ** 2
            )
            usable += vertices[k] < observed
        count, expanded, wall_count = seeds, 0, 0

        while expanded < count:
            ring_end = count
            for place in range(expanded, ring_end):
                hub, start = vertices[place], met_in[place]
                for turn in (2, 0):  # anticlockwise; then clockwise, if something barred the way round
                    triangle = start
                    while True:
                        k = 0 if corners[triangle, 0] == hub else (1 if corners[triangle, 1] == hub else 2)
                        if bridged[triangle]:
                            for other in (corners[triangle, (k + 1) % 3], corners[triangle, (k + 2) % 3]):
                                if seen_by[other] == target:
                                    continue
                                seen_by[other] = target
                                squared = (vertex_x[other] - x[target]) ** 2 + (vertex_y[other] - y[target]) ** 2
                                if squared <= reach * reach and count < _CAPACITY:
                                    vertices[count], met_in[count], distances[count] = (
                                        other,
                                        triangle,
                                        squared,
                                    )
                                    count += 1
                                    usable += other < observed
                        edge = (k + turn) % 3
                        if barriers[triangle] >> edge & 1:
                            if wall_count < _CAPACITY:
                                walls[wall_count, 0] = corners[triangle, edge]
                                walls[wall_count, 1] = corners[triangle, (edge + 1) % 3]
                                wall_count += 1
                            triangle = -1
                            break
                        triangle = across[triangle, edge]
                        if triangle == start or triangle < 0:
                            break
                    if triangle == start:
                        break
            expanded = ring_end
            if usable >= size or (size <= ONE_RING and usable == count and usable > ENOUGH):
                break

        kept = 0
        for place in range(count):
            vertex, squared = vertices[place], distances[place]
            if vertex >= observed:
                continue
            if wall_count and _is_hidden(vertex_x, vertex_y, walls, wall_count, vertex, x[target], y[target]):
                continue
            slot = kept
            while slot > 0 and distances[slot - 1] > squared:
                vertices[slot], distances[slot] = vertices[slot - 1], distances[slot - 1]
                slot -= 1
            vertices[slot], distances[slot] = vertex, squared
            kept += 1
        for slot in range(min(kept, size)):
            result[target, slot] = vertices[slot]


@bare_part
def _is_hidden(
    x: FloatArray, y: FloatArray, walls: IntArray, wall_count: int, vertex: int, from_x: float, from_y: float
) -> bool:
    """Whether one of the walls stands between a position and a vertex, as round the end of a breakline."""
    px, py = x[vertex] - from_x, y[vertex] - from_y
    hidden = False
    for wall in range(wall_count):
        ax, ay = x[walls[wall, 0]] - from_x, y[walls[wall, 0]] - from_y
        bx, by = x[walls[wall, 1]] - from_x, y[walls[wall, 1]] - from_y
        straddles = (px * ay - py * ax) * (px * by - py * bx) <= 0
        if straddles and (ax * by - ay * bx) * ((ax - px) * (by - py) - (ay - py) * (bx - px)) < 0:
            hidden = True
    return hidden
