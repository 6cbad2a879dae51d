import numpy as np
import pytest

from demassim.geostat.regions import Regional

STEP = 1 / 32  # of a region: values hold over so much
PLANES = {(row, column): 3.0 * column - row for row in range(-2, 3) for column in range(-1, 3)}
FIELD = Regional((100.0, 50.0), PLANES, -40.0)


def test_a_plane_through_the_regions_centres_is_reproduced():
    x, y = np.random.default_rng(0).uniform([-50, -75], [250, 125], (200, 2)).T
    column, row = (np.floor([x / 100 / STEP, y / 50 / STEP]) + 0.5) * STEP - 0.5
    assert np.log(FIELD.at(x, y)) == pytest.approx(3 * column - row)


def test_the_typical_value_holds_only_far_from_every_region():
    logarithms = np.log(FIELD.at(np.array([299.0, 900]), np.array([25.0, 25])))
    np.testing.assert_allclose(logarithms, [6, -40], atol=STEP)


def test_a_value_does_not_depend_on_what_else_is_asked_for():
    x, y = np.random.default_rng(1).uniform(-300, 500, (2, 100))
    alone = [FIELD.at(x[[k]], y[[k]])[0] for k in range(100)]
    np.testing.assert_allclose(FIELD.at(x, y), alone, atol=1e-9)


def test_there_is_no_step_between_regions_beside_a_missing_one():
    field = Regional((10.0, 10.0), {(0, 0): 0.0, (0, 1): 1.0, (1, 1): 2.0}, 9.0)
    values = np.log(field.at(10 * STEP * np.arange(0.5, 64), np.full(64, 9.0)))
    assert np.abs(np.diff(values)).max() < 0.3 * 10 * STEP  # 0.3 a metre
    assert values[[0, -1]] == pytest.approx([0, 1.4], abs=STEP)


@pytest.mark.parametrize("size", [64 * 0.3, 64 * 0.7, 128 * 1.1])
def test_a_position_on_the_border_of_a_region_gets_a_value_from_beside_it(size):
    field = Regional((size, size), {(0, k): float(k) for k in range(-1, 60)}, 0.0)
    found = [np.log(field.at(np.array([k * size]), np.array([size / 2])))[0] for k in range(58)]
    np.testing.assert_allclose(found, np.arange(58) - 0.5, atol=STEP)
