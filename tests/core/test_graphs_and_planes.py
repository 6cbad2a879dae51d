import numpy as np
import pytest

from demassim.core.graphs import connected_groups, label_linked
from demassim.core.planes import NO_POINTS, fit_plane, with_point


def test_a_group_is_named_by_its_lowest_node():
    assert connected_groups(6, iter([(5, 3), (4, 1), (3, 2)])).tolist() == [0, 1, 2, 2, 1, 2]
    assert connected_groups(2, []).tolist() == [0, 1]
    assert connected_groups(0, []).size == 0


def test_cells_that_touch_are_apart_unless_linked():
    to_right, to_below = np.array([[1, 0], [0, 0]], bool), np.array([[0, 1, 1]], bool)
    assert label_linked(to_right, to_below).tolist() == [[0, 0, 1], [2, 0, 1]]


def test_a_plane_is_that_of_weighted_least_squares():
    x, y, z, weights = np.random.default_rng(0).uniform(1, 2, (4, 20))
    sums = NO_POINTS
    for point in zip(x, y, z, weights, strict=True):
        sums = with_point(sums, *point)
    plane, squares = np.linalg.lstsq((np.array([x**0, x, y]) * weights**0.5).T, z * weights**0.5)[:2]
    assert fit_plane(sums, 0.0, 0.0) == pytest.approx([*plane, squares[0] / weights.sum()])
