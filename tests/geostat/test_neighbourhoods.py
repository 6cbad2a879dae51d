import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay

from demassim.geostat import interpolators
from demassim.geostat.kriging import Observations, Targets
from demassim.geostat.mesh import locate, triangulate
from demassim.geostat.neighbourhoods import find_neighbours

X, Y, Z = np.random.default_rng(1).uniform(0, 50, (3, 2000))
TARGET_X, TARGET_Y = np.random.default_rng(2).uniform(10, 40, (2, 300))


def neighbours(size, segments=None):
    mesh = triangulate(X, Y, 30.0, segments)
    triangles = locate(mesh, TARGET_X, TARGET_Y)
    return find_neighbours(mesh, TARGET_X, TARGET_Y, triangles, np.full(300, -1, np.int32), size, 30.0)


def test_a_neighbourhood_is_qhulls_triangle_and_the_nearest_of_its_corners_neighbours():
    qhull = Delaunay(np.c_[X, Y])
    starts, linked = qhull.vertex_neighbor_vertices
    triangles = qhull.simplices[qhull.find_simplex(np.c_[TARGET_X, TARGET_Y])]
    for row, corners, x, y in zip(neighbours(12), triangles, TARGET_X, TARGET_Y, strict=True):
        ring = {int(v) for corner in corners for v in linked[starts[corner] : starts[corner + 1]]} - set(corners)
        assert set(row[:3]) == set(corners)
        if len(ring) > 4:
            assert [v for v in row[3:] if v >= 0] == sorted(ring, key=lambda v: np.hypot(X[v] - x, Y[v] - y))[:9]


def test_a_large_neighbourhood_is_filled_from_further_rings():
    assert all(len(set(row)) == 30 and row.min() >= 0 for row in neighbours(30))


def test_no_neighbour_lies_across_a_breakline():
    stops = np.linspace(0, 50, 51)
    line = np.c_[stops, 10 + 0.6 * stops]
    rows = neighbours(12, np.stack([line[:-1], line[1:]], axis=1))
    same_side = (Y > 10 + 0.6 * X)[rows] == (TARGET_Y > 10 + 0.6 * TARGET_X)[:, None]
    assert same_side[rows >= 0].all()
    assert (rows >= 0).sum(axis=1).min() >= 6


def test_the_tin_is_scipys():
    observations = Observations(X, Y, Z, 0 * X, 0 * X)
    heights = interpolators.tin(observations, Targets(TARGET_X, TARGET_Y, 0 * TARGET_X, neighbours(12)))
    assert heights == pytest.approx(LinearNDInterpolator(np.c_[X, Y], Z)(TARGET_X, TARGET_Y))


@pytest.mark.parametrize(
    ("method", "anomaly"),
    [(interpolators.nearest, 1), (interpolators.local_mean, 3.5), (interpolators.inverse_distance, 2)],
)
def test_weighted_means_of_anomalies(method, anomaly):
    observations = Observations(*np.array([[1.0, -2], [0, 0], [11, 26], [10, 20], [0, 0]]))
    targets = Targets(np.zeros(1), np.zeros(1), np.full(1, 100.0), np.array([[0, 1, -1]]))
    assert method(observations, targets) == pytest.approx([100 + anomaly])
