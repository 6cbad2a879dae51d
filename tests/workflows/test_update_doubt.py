"""What an update cannot remove or see must be in its sigma."""

import numpy as np
import pytest
from scipy import ndimage

import demassim
from benchmarks.jobs.deliveries import write_table
from tests.scenes import SOUTH, WEST, centres, read, rms, write_grid, write_points

pytestmark = [pytest.mark.usefixtures("in_an_empty_folder"), pytest.mark.parametrize("seed", range(3))]

SIDE = 160
EAST, NORTH = centres(SIDE, SIDE)
MIDDLE = np.maximum(np.abs(EAST - 80), np.abs(NORTH - 80)) < 55


def ground(x, y):
    return 50 + 3 * np.sin(x / 17 + np.cos(y / 23)) + 2.5 * np.cos(y / 13 - x / 41)


def errors(random, sigma, cells):
    field = ndimage.gaussian_filter(random.normal(size=(SIDE, SIDE)), cells)
    return sigma * field / field.std()


def updated(old, survey, **options):
    result = demassim.update_model(write_grid("old.tif", old), survey, "out.tif", no_report=True, **options)
    return read(result.height), read(result.sigma), result.report["alignment"]


def test_a_shift_that_is_too_unsure_to_remove_widens_sigma(seed):
    """Without that, 42% to 61% of the cells are covered."""
    random = np.random.default_rng(seed)
    x, y = random.uniform(20, 140, (2, 20_000))
    survey = write_points("new.las", x, y, ground(x - 1.2, y + 0.8) + random.normal(0, 0.03, x.size))
    old = ground(EAST, NORTH) + errors(random, 0.5, 5)
    height, sigma, _ = updated(old, survey, sensor="lidar")
    assert np.mean((np.abs(height - ground(EAST, NORTH)) < 1.96 * sigma)[MIDDLE]) > 0.7
    assert rms(sigma[MIDDLE]) < 0.4


def test_a_wide_pad_does_not_hide_a_shift(seed):
    def graded(x, y):
        inside = np.clip((48 - np.maximum(np.abs(x - 80), np.abs(y - 80))) / 4, 0, 1)
        return ground(x, y) + inside * (50 - ground(x, y))

    random = np.random.default_rng(seed)
    x, y = random.uniform(20, 140, (2, 20_000))
    survey = write_points("new.las", x, y, graded(x - 1.2, y + 0.8) + random.normal(0, 0.03, x.size))
    alignment = updated(ground(EAST, NORTH) + errors(random, 0.05, 1), survey, sensor="lidar")[2]
    assert alignment["applied"]
    assert (alignment["shift_east_m"], alignment["shift_north_m"]) == pytest.approx((1.2, -0.8), abs=0.15)


def test_a_hole_among_lines_keeps_the_models_fine_error(seed):
    random = np.random.default_rng(seed)
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(20, 140, 6.3), np.arange(20, 140, 0.7)))
    x, y = (axis[np.hypot(x - 80, y - 80) > 22] for axis in (x, y))
    bumpy = ground(EAST, NORTH) + errors(random, 0.6, 1.5)
    z = demassim.Surface(bumpy).at(x, SIDE - y) + random.normal(0, 0.02, x.size)
    height, sigma, _ = updated(bumpy + errors(random, 0.3, 0), write_table("new.csv", x + WEST, y + SOUTH, z))
    hole = np.hypot(EAST - 80, NORTH - 80) < 15
    assert 0.7 < rms((height - bumpy)[hole]) / rms(sigma[hole]) < 1.2
