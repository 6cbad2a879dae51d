import numpy as np
import pytest
from scipy import ndimage

from demassim import fit_hirvonen, fit_hirvonen_to_grid
from demassim.core.robust import main_population
from demassim.geostat.empirical import EmpiricalCovariance, grid_covariance

# White noise under a Gaussian of sigma s has a correlation of exp(-d² / 4s²).
HALF_LENGTH = 2 * 5 * np.sqrt(np.log(2))
FIELD = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(600, 600)), 5, mode="wrap")
FIELD *= 0.7 / FIELD.std()


def test_the_grid_estimator_finds_a_known_field_despite_voids():
    holed = np.where(np.random.default_rng(1).random(FIELD.shape) < 0.3, np.nan, FIELD)
    model = fit_hirvonen_to_grid(holed, cell_size=2)
    assert (model.variance, model.half_length) == pytest.approx((0.49, 2 * HALF_LENGTH), rel=0.05)


def test_the_pair_estimator_finds_it_too():
    rows, columns = np.random.default_rng(2).integers(600, size=(2, 40_000))
    model = fit_hirvonen(columns, rows, FIELD[rows, columns])
    assert (model.variance, model.half_length) == pytest.approx((0.49, HALF_LENGTH), rel=0.07)


def test_cells_that_are_not_square_are_measured_in_metres():
    assert grid_covariance([FIELD[::2]], (1, 2), 50).hirvonen().half_length == pytest.approx(HALF_LENGTH, rel=0.05)


def test_the_half_length_is_read_at_the_first_crossing():
    model = EmpiricalCovariance(np.array([0, 10, 20, 30, 40.0]), np.array([4, 3, 1, 3, 0.0])).hirvonen()
    assert (model.variance, model.half_length) == (4, 15)


def test_the_main_population_need_not_be_a_majority():
    random = np.random.default_rng(3)
    values = np.r_[random.normal(2, 0.1, 4000), random.uniform(3, 30, 6000)]
    assert main_population(values) == pytest.approx((2, 0.1), abs=0.01)


def test_a_narrow_peak_is_not_lost_in_broad_change_around_it():
    random = np.random.default_rng(3)
    values = np.r_[random.normal(0.2, 0.05, 4000), random.normal(0, 1, 6000)]
    assert main_population(values) == pytest.approx((0.2, 0.05), abs=0.02)
