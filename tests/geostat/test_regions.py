import numpy as np
import pytest

from demassim.geostat.regions import Regional

PLANES = {(row, column): np.array([3.0 * column - row, row]) for row in range(-2, 3) for column in range(-1, 3)}
FIELD = Regional((100.0, 50.0), PLANES, np.array([-40.0, 40.0]))


def test_a_plane_through_the_regions_centres_is_reproduced():
    x, y = np.random.default_rng(0).uniform([-50, -75], [250, 125], (200, 2)).T
    column, row = x / 100 - 0.5, y / 50 - 0.5
    assert FIELD.at(x, y) == pytest.approx(np.array([3 * column - row, row]))
    assert FIELD.at(x, y, slice(1, 2)) == pytest.approx(row[None])


def test_the_typical_value_holds_only_far_from_every_region():
    np.testing.assert_allclose(FIELD.at(np.array([299.0, 900]), np.array([25.0, 25])).T, [[6, 0], [-40, 40]])


def test_a_value_does_not_depend_on_what_else_is_asked_for():
    x, y = np.random.default_rng(1).uniform(-300, 500, (2, 100))
    alone = [FIELD.at(x[[k]], y[[k]])[:, 0] for k in range(100)]
    np.testing.assert_allclose(FIELD.at(x, y).T, alone, atol=1e-9)


def test_there_is_no_step_between_regions_beside_a_missing_one():
    field = Regional((10.0, 10.0), {(0, 0): np.zeros(1), (0, 1): np.ones(1), (1, 1): np.full(1, 2.0)}, np.full(1, 9.0))
    (values,) = field.at(np.arange(0.05, 20, 0.1), np.full(200, 9.0))
    assert np.abs(np.diff(values)).max() < 0.03
    assert values[[0, -1]] == pytest.approx([0, 1.4])
