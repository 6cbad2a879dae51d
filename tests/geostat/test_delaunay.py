import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay, cKDTree

from demassim.geostat import mesh
from demassim.geostat.delaunay import insertion_order
from demassim.geostat.lattice_neighbourhoods import lattice_neighbours


def bridged_triangles(x, y, gap):
    found = mesh.triangulate(x, y, gap)
    return {tuple(sorted(row)) for row in found.corners[found.bridged].tolist()}


@given(st.integers(0, 10**6), st.integers(4, 400), st.sampled_from([0, 6e6]), st.sampled_from([1, 0.05]))
def test_the_triangles_are_qhulls_that_span_no_gap(seed, count, origin, flatness):
    points = (np.random.default_rng(seed).uniform(0, 50, (count, 2)) * (1, flatness) + origin) - origin
    corners = Delaunay(points).simplices
    a, b, c = (points[corners[:, k]] - points[corners[:, k - 1]] for k in range(3))
    diameters = np.linalg.norm([a, b, c], axis=2).prod(axis=0) / np.abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0])
    expected = {tuple(sorted(row)) for row in corners[diameters <= 20].tolist()}
    assert bridged_triangles(*(points + origin).T.copy(), 20.0) == expected


def test_the_first_points_to_be_inserted_are_spread_over_all():
    x, y = np.random.default_rng(0).random((2, 20_000))
    order = insertion_order(x, y)
    assert (np.sort(order) == np.arange(x.size)).all()
    assert np.histogram2d(x[order[:400]], y[order[:400]], 4, [(0, 1), (0, 1)])[0].min() > 5


def test_an_exact_lattice_is_triangulated_in_exact_arithmetic():
    x, y = np.indices((20, 30), dtype=float).reshape(2, -1)
    assert len(bridged_triangles(x, y, 5.0)) == 2 * 19 * 29


def test_a_full_lattice_gives_the_twelve_nearest_and_a_gap_gives_none():
    y, x = (np.indices((40, 40)).reshape(2, -1) + 0.5) / 2
    x, y = x[x < 15], y[x < 15]
    rows = lattice_neighbours(x, y, (1.0, 1.0), 2, 2, (10, 16)).reshape(10, 16, 12)
    assert set(rows[3, 4]) == set(cKDTree(np.c_[x, y]).query([6.5, 5.5], 12)[1])
    assert (rows[:, :13] >= 0).all()
    assert (rows[:, 13:] == -1).all()
