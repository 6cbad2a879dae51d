"""Cells that no point saw, cells coarser than the points, and surveys that a model cannot check."""

import numpy as np
import pytest
import shapely
from scipy import ndimage

import demassim
from benchmarks.jobs.deliveries import write_table
from tests.scenes import (
    SOUTH,
    WEST,
    centres,
    hills,
    read,
    rms,
    scatter,
    tin_grid,
    write_features,
    write_grid,
    write_points,
)

pytestmark = [pytest.mark.usefixtures("in_an_empty_folder"), pytest.mark.parametrize("seed", range(3))]

EAST, NORTH = centres(160, 160)
REACH = np.hypot(EAST - 80, NORTH - 80)
HOLE = REACH < 20


def update(old, survey, seed, error=0.04, cell=1.0, **options):
    model = write_grid("old.tif", np.random.default_rng(seed + 50).normal(old, error), cell, nodata=np.nan)
    result = demassim.update_model(model, survey, "out.tif", no_report=True, **options)
    return read(result.height), read(result.sigma), result.report


def around_a_hole(ground, seed):
    x, y, noise = scatter(160, 160, 1, seed)
    seen = np.hypot(x - 80, y - 80) > 20
    return write_points("new.las", x[seen], y[seen], (ground(x, y) + 0.03 * noise)[seen], gps_time=x[seen] / 60)


def within_45_m(east, north):
    return np.clip((45 - np.hypot(east - 80, north - 80)) / 5, 0, 1)


def test_a_hole_in_a_new_pit_sinks_with_it(seed):
    def ground(east, north):
        return hills(east, north) - 3 * within_45_m(east, north)

    height, sigma, report = update(hills(EAST, NORTH), around_a_hole(ground, seed), seed)
    error = (height - ground(EAST, NORTH))[HOLE]
    assert rms(error) < 0.1 and np.mean(np.abs(error) < 1.96 * sigma[HOLE]) > 0.85
    assert report["change"]["cut_m3"] == pytest.approx(3 * within_45_m(EAST, NORTH).sum(), rel=0.01)


def test_the_ground_under_a_hall_on_a_level_pad_is_level(seed):
    def ground(east, north):
        return hills(east, north) + (28 - hills(east, north)) * within_45_m(east, north)

    height, _, _ = update(hills(EAST, NORTH), around_a_hole(ground, seed), seed)
    assert rms(height[HOLE] - 28) < 0.05


def test_a_hole_amid_unchanged_ground_keeps_its_mound(seed):
    old = 30 + 2 * np.exp(-np.square(REACH / 6))
    height, sigma, _ = update(old, around_a_hole(lambda east, north: 30, seed), seed, error=0.1)
    assert np.abs(height - read("old.tif"))[REACH < 15].max() < 0.05
    assert np.median(sigma[REACH < 15]) == pytest.approx(0.1, rel=0.4)


def test_no_void_is_left_between_a_lake_and_its_shore(seed):
    x, y, noise = scatter(160, 160, 1, seed)
    dry = np.hypot(x - 80, y - 80) > 41
    survey = write_points("new.las", x[dry], y[dry], 30 + 0.02 * noise[dry])
    lake = write_features("lake.gpkg", [shapely.Point(WEST + 80, SOUTH + 80).buffer(40)])
    height, _, _ = update(np.where(REACH < 50, np.nan, 30), survey, seed, water=lake)
    assert np.isfinite(height[REACH < 41.5]).mean() > 0.998


def bumpy(east, north):
    return hills(east, north) + 0.4 * np.sin(east / 2.5) * np.sin(north / 3)


def test_dense_points_give_coarse_cells_the_heights_of_their_centres(seed):
    x, y, noise = scatter(150, 150, 2, seed)
    truth, z = bumpy(*centres(30, 30, 5)), bumpy(x, y) + 0.03 * noise
    height, _, _ = update(truth, write_points("new.las", x, y, z), seed, error=0.2, cell=5, trust="survey")
    assert rms(height - truth) < 1.1 * rms(tin_grid(x / 5, 30 - y / 5, z, truth.shape) - truth)


def test_a_grid_of_coarse_means_does_not_fill_a_ditch(seed):
    truth = hills(EAST, NORTH) - np.maximum(0.8 - np.abs((EAST + NORTH / 3) % 53 - 25) / 2, 0)
    survey = write_grid("coarse.tif", truth.reshape(32, 5, 32, 5).mean(axis=(1, 3)), 5)
    height, _, _ = update(truth, survey, seed)
    assert rms(height - truth) < 1.15 * 0.04


def test_the_steps_of_a_model_in_whole_metres_are_no_water(seed):
    def ground(east, north):
        return 30 + hills(east / 3, north / 3) / 2

    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(5.0, 160, 10), np.arange(0.3, 160, 1)))
    z = np.random.default_rng(seed).normal(ground(x, y), 0.02)
    survey = write_table("pegs.csv", x + WEST, y + SOUTH, z)
    height, _, report = update(np.rint(ground(EAST, NORTH)), survey, seed, error=0)
    assert report["drift"]["sensor"] == "gnss"
    assert rms((height - ground(EAST, NORTH))[5:-5, 5:-5]) < 0.05


def test_sound_lidar_is_not_bent_towards_a_model_from_contours(seed):
    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(160, 160)), 14, mode="wrap")
    old = hills(EAST, NORTH) + 0.6 * (smooth - smooth.mean()) / smooth.std()
    height, _, _ = update(old, around_a_hole(hills, seed), seed, error=0.02)
    assert rms((height - hills(EAST, NORTH))[~HOLE]) < 0.05


def test_a_layer_that_could_be_an_offset_is_given_both_ways(seed):
    x, y, noise = scatter(160, 160, 1, seed)
    write_grid("old.tif", np.random.default_rng(seed).normal(hills(EAST, NORTH), 0.04))
    result = demassim.update_model("old.tif", write_points("new.las", x, y, hills(x, y) - 0.15 + 0.03 * noise))
    change = result.report["change"]["all"]
    both = [change["net_as_delivered_m3"], change["net_at_model_level_m3"]]
    assert both == pytest.approx([-0.15 * 160**2, 0], abs=0.003 * 160**2)
    assert f"{both[0]:+,.0f} m³ as the survey was delivered" in " ".join(result.summary())


def test_the_floor_of_a_wide_pit_is_not_taken_for_the_unchanged_ground(seed):
    def ground(east, north):
        return hills(east, north) - 3 * np.clip((75 - np.hypot(east - 80, north - 80)) / 6, 0, 1)

    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(160, 160)), 8, mode="wrap")
    old = hills(EAST, NORTH) + 0.3 * smooth / smooth.std() * (REACH > 70)
    height, _, _ = update(old, around_a_hole(ground, seed), seed)
    assert abs(np.median(height - ground(EAST, NORTH))) < 0.15
