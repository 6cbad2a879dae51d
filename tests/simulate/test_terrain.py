import numpy as np
import pytest

from demassim.simulate.scenario import GridLayout, Scenario
from demassim.simulate.terrain import gaussian_field, natural_ground, random_stream

STRIPS = [{"start": (0, 0), "end": (1, 0)}]


def ground(seed=0, lakes=(), **terrain):
    grid = {"columns": 500, "rows": 500, "cell": 2}
    return natural_ground(Scenario(grid=grid, terrain=terrain, lakes=lakes, strips=STRIPS), seed).heights


@pytest.mark.parametrize("lag", [2, 4, 8])
def test_a_field_has_the_gaussian_covariance_in_both_directions(lag):
    field = gaussian_field(GridLayout(columns=900, rows=700, cell=2), 8, random_stream(0, "test"))
    expected = 2 ** -((2 * lag / 8) ** 2)
    assert np.mean(field**2) == pytest.approx(1, abs=0.04)
    assert np.mean(field[lag:] * field[:-lag]) == pytest.approx(expected, abs=0.04)
    assert np.mean(field[:, lag:] * field[:, :-lag]) == pytest.approx(expected, abs=0.04)


def test_a_field_with_no_correlation_length_is_white():
    field = gaussian_field(GridLayout(), 0, random_stream(0, "test"))
    assert field.std() == pytest.approx(1, abs=0.02)
    assert np.mean(field[1:] * field[:-1]) == pytest.approx(0, abs=0.02)


def test_hills_span_the_relief():
    heights = ground(base=10, relief=25, roughness=0)
    assert (heights.min(), heights.max()) == pytest.approx((10, 35))


def test_no_relief_and_no_roughness_is_a_plane():
    assert (ground(base=3, relief=0, roughness=0) == 3).all()


def test_roughness_is_the_sigma_of_the_bumps():
    assert ground(relief=0, roughness=0.3).std() == pytest.approx(0.3, rel=0.15)


def test_ditches_go_down_and_banks_go_up():
    ditched = ground(base=0, relief=0, roughness=0, ditches_per_km2=5)
    banked = ground(base=0, relief=0, roughness=0, banks_per_km2=5)
    assert ditched.max() == 0 and ditched.min() < -0.3
    assert banked.min() == 0 and banked.max() > 0.3


def test_a_lake_is_level():
    heights = ground(lakes=[{"centre": (500, 500), "radius": 60}])
    level_area = 4 * np.count_nonzero(heights == heights[250, 250])
    assert level_area == pytest.approx(np.pi * 60**2, rel=0.04)


def test_the_seed_decides_the_terrain():
    assert np.array_equal(ground(seed=1), ground(seed=1))
    assert not np.allclose(ground(seed=1), ground(seed=2))
