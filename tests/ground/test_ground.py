import laspy
import numpy as np
import pytest

from demassim.core.errors import InputError
from demassim.ground.classifier import find_ground


def land(density, side=200.0, slope=0.05):
    random = np.random.default_rng(1)
    x, y = random.uniform(0, side, (2, int(density * side**2)))
    return x, y, slope * x + 2 * np.sin(y / 30) + random.normal(0, 0.03, x.size)


def square(x, y, middle, side):
    return np.maximum(abs(x - middle[0]), abs(y - middle[1])) < side / 2


@pytest.mark.parametrize(("density", "side"), [(0.05, 600), (1, 200), (100, 50)])
def test_a_house_and_trees_are_told_from_the_ground_at_any_density(density, side):
    x, y, z = land(density, side)
    house, trees = square(x, y, (25, 25), 16), np.arange(x.size) % 3 == 0
    z += np.where(house, 7, trees * np.random.default_rng(2).uniform(2, 20, x.size))
    ground = find_ground(x, y, z)
    assert not ground[house].any()
    assert (ground != ~(house | trees)).mean() < 0.01


def test_a_low_warehouse_far_wider_than_the_openings_is_not_ground():
    x, y, z = land(1, 300, slope=0)
    roof = square(x, y, (150, 150), 180)
    assert (find_ground(x, y, np.where(roof, 8, z)) == roof).mean() < 0.002


def test_a_forested_slope_of_45_degrees_keeps_its_ground():
    x, y, z = land(4, 120, slope=1)
    trees = np.arange(x.size) % 5 > 0
    ground = find_ground(x, y, z + trees * np.random.default_rng(2).uniform(3, 25, x.size))
    assert ground[~trees].mean() > 0.95
    assert ground[trees].mean() < 0.01


def test_both_sides_of_a_quarrys_cliffs_are_ground():
    x, y, z = land(1)
    assert find_ground(x, y, z - 8 * square(x, y, (100, 100), 120) - 8 * square(x, y, (100, 100), 90)).mean() > 0.99


@pytest.mark.parametrize("density", [0.5, 8])
def test_an_embankment_and_a_heap_are_ground(density):
    x, y, z = land(density)
    earth = np.clip(4 - abs(x - 40) / 2, 0, 3) + np.clip(5 - 0.6 * np.hypot(x - 130, y - 100), 0, None)
    assert find_ground(x, y, z + earth)[earth > 0].mean() > 0.98


def test_low_noise_alone_or_in_patches_is_not_ground_and_spoils_nothing():
    x, y, z = land(2)
    low = ((x % 30 < 4) & (y % 30 < 4) & square(x, y, (100, 100), 150)) | (np.arange(x.size) % 500 == 0)
    ground = find_ground(x, y, z - 12 * low)
    assert ground[low].mean() < 0.02
    assert ground[~low].mean() > 0.995


def test_order_position_and_a_stray_point_change_nothing():
    x, y, z = land(1)
    z = (z + (np.arange(x.size) % 2) * np.random.default_rng(2).uniform(0, 3, x.size)).round(1)
    ground, order = find_ground(x, y, z), np.random.default_rng(3).permutation(x.size)
    moved = find_ground(np.r_[x[order], 9e4] + 5e5, np.r_[y[order], 9e4] + 6e6, np.r_[z[order], 0])
    assert np.array_equal(moved[:-1], ground[order])


def test_only_last_returns_are_ground():
    x, y, z = land(1, 50)
    last = np.arange(x.size) % 2 == 0
    assert np.array_equal(find_ground(x, y, z, last), last)
    assert not find_ground(x, y, z, np.zeros(x.size, bool)).any()


@pytest.mark.parametrize("count", [0, 1, 2, 50])
def test_few_or_collinear_points_are_ground(count):
    assert find_ground(np.arange(count), np.zeros(count), np.ones(count)).tolist() == [True] * count


def test_missing_heights_are_refused():
    with pytest.raises(InputError, match="NaN"):
        find_ground([0, 1], [0, 1], [0, np.nan])


def test_mean_total_error_on_the_isprs_samples(data):
    clouds = [laspy.read(path) for path in (data / "isprs").glob("*.laz")]
    assert np.mean([np.mean(find_ground(c.x, c.y, c.z) != (np.array(c.classification) == 2)) for c in clouds]) < 0.034


def test_the_higher_of_two_overlapping_strips_keeps_its_ground():
    x, y, z = land(8, 100)
    strip = (x > 30) & (np.arange(x.size) % 2 == 0)
    assert find_ground(x, y, z + 0.6 * strip, strip=7 + strip).mean() > 0.99


def test_the_ground_of_a_dense_noisy_cloud_is_not_biased():
    x, y, z = land(100, 40)
    noise = np.random.default_rng(2).normal(0, 0.07, x.size)
    assert abs(noise[find_ground(x, y, z + noise)].mean()) < 0.01


def test_a_crop_is_not_ground():
    x, y, z = land(20, 60)
    crop = np.arange(x.size) % 10 > 0
    assert find_ground(x, y, z + 0.7 * crop)[crop].mean() < 0.02


@pytest.mark.parametrize(("density", "side"), [(1, 200), (10, 100), (100, 40)])
def test_one_low_point_in_a_hundred_does_not_take_the_place_of_the_ground(density, side):
    x, y, z = land(density, side)
    low = np.arange(x.size) % 100 == 0
    ground = find_ground(x, y, z - low * np.random.default_rng(2).uniform(1, 10, x.size))
    assert ground[~low].mean() > 0.99
    assert ground[low].mean() < 0.1
