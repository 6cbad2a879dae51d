"""Water in lidar: nothing is bridged over it, and a bed under it is still ground."""

import numpy as np
import pytest

import demassim
from tests.scenes import centres, read, rms, scatter, write_grid, write_points

EAST, NORTH = centres(100, 100)
ACROSS = np.abs(NORTH - 50)


def valley(north, half_width=10):
    """Water at 100 m, between banks that rise 2 m in 2 m."""
    return 100 + np.clip(np.abs(north - 50) - half_width, 0, 2)


def river_survey(folder, seed, *, returns=1.0, half_width=10, hidden=1.5, water=9, raised=0.0):
    """Bushes hide the foot of the bank, and the water sends back a share of the pulses."""
    east, north, noise = scatter(100, 100, seed=seed)
    wet = np.abs(north - 50) < half_width
    kept = np.where(
        wet, np.random.default_rng(seed + 9).random(wet.size) < returns, abs(north - 50) > half_width + hidden
    )
    z = valley(north, half_width) + 0.03 * noise + raised
    classes = np.where(wet, water, 2)
    return write_points(folder / "lidar.las", east[kept], north[kept], z[kept], classification=classes[kept])


def update(folder, old, surveys, name="out.tif", **options):
    model = write_grid(folder / "old.tif", old)
    result = demassim.update_model(model, surveys, folder / name, **{"no_report": True, "workers": 1} | options)
    return read(result.height), read(result.sigma), result.report


def noisy(heights, seed, sigma=0.05):
    return (heights + np.random.default_rng(seed + 5).normal(0, sigma, heights.shape)).astype(np.float32)


@pytest.mark.parametrize(("seed", "returns", "water"), [(0, 1, 9), (1, 0.1, 41), (2, 0.01, 9)])
@pytest.mark.slow
def test_an_unchanged_river_keeps_its_noisy_heights(tmp_path, seed, returns, water):
    old = noisy(valley(NORTH), seed)
    height, _, report = update(tmp_path, old, river_survey(tmp_path, seed, returns=returns, water=water))
    assert (height == old)[ACROSS < 10].all()
    assert rms((height - valley(NORTH))[ACROSS > 13]) < 0.03
    assert report["change"]["fill_m3"] < 10


@pytest.mark.parametrize("seam", ["auto", "blend-old"])
def test_the_seam_does_not_bend_the_water(tmp_path, seam):
    old = noisy(valley(NORTH), 0)
    height, _, _ = update(tmp_path, old, river_survey(tmp_path, 0, raised=0.3), seam=seam, drift="off")
    assert (height == old)[ACROSS < 10].all()
    assert (height - old)[ACROSS > 14].mean() == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize("seed", range(2))
def test_a_ditch_s_bed_is_not_filled_to_its_water(tmp_path, seed):
    old = noisy(valley(NORTH, 1) - (ACROSS < 1), seed)
    height, _, _ = update(tmp_path, old, river_survey(tmp_path, seed, half_width=1, hidden=0))
    assert np.mean((height == old)[ACROSS < 1]) > 0.75
    assert (height - old)[ACROSS < 1].mean() < 0.25


@pytest.mark.parametrize(("seed", "returns"), [(0, 1), (1, 0.1)])
def test_voids_take_the_water_s_level(tmp_path, seed, returns):
    old = np.where(ACROSS < 11, np.nan, noisy(valley(NORTH), seed))
    height, sigma, report = update(tmp_path, old, river_survey(tmp_path, seed, returns=returns))
    inner = (EAST > 5) & (EAST < 95)
    error, river = height - valley(NORTH), inner & (ACROSS < 10)
    assert rms(error[river]) < 0.03
    assert np.median(sigma[inner & (ACROSS < 5)]) < 0.25
    assert np.mean((np.abs(error) < 1.96 * sigma)[inner & (ACROSS < 11)]) > 0.93
    assert report["water"]["filled_cells"] >= river.sum()


@pytest.mark.parametrize(("seed", "density"), [(0, 2.0), (1, 0.3)])
def test_a_bed_under_the_surface_is_used_where_it_was_seen(tmp_path, seed, density):
    def bed(north):
        return 100 - 0.2 * (20 - np.abs(north - 50))

    east, north, noise = scatter(100, 100, seed=seed)
    wet, (x, y, error) = np.abs(north - 50) < 20, scatter(100, 100, density, seed + 7)
    seen = (np.abs(y - 50) < 20) & (np.abs(y - 50) > 8)
    z = np.r_[np.maximum(bed(north), 100) + 0.02 * noise, (bed(y) + 0.02 * error)[seen]]
    classes = np.r_[np.where(wet, 41, 2), np.full(seen.sum(), 40)]
    survey = write_points(tmp_path / "a.las", np.r_[east, x[seen]], np.r_[north, y[seen]], z, classification=classes)
    old = noisy(np.maximum(bed(NORTH), 100), seed, 0.03)
    height, _, _ = update(tmp_path, old, survey)
    assert rms((height - bed(NORTH))[(ACROSS > 11) & (ACROSS < 18) & (np.abs(EAST - 50) < 45)]) < 0.05
    assert (height == old)[ACROSS < 6].all()


def test_water_that_is_asked_for_is_data_and_otherwise_the_model_falls_to_it(tmp_path):
    old, survey = noisy(np.maximum(valley(NORTH), 101.5), 0), river_survey(tmp_path, 0, hidden=0)
    height, _, _ = update(tmp_path, old, survey, classes="2,9")
    assert rms(height[ACROSS < 9] - 100) < 0.03
    height, sigma, report = update(tmp_path, old, survey, "kept.tif")
    assert rms(height[ACROSS < 8] - 100) < 0.03 and np.median(sigma[ACROSS < 8]) < 0.2
    assert report["water"]["stranded_cells"] >= np.sum(ACROSS < 8)


def test_stray_water_points_leave_no_pits_in_new_fill(tmp_path):
    east, north, noise = scatter(100, 100)
    classes = np.where(np.arange(east.size) % 200, 2, 9)
    survey = write_points(tmp_path / "a.las", east, north, valley(north, 30) + 0.02 * noise, classification=classes)
    height, _, _ = update(tmp_path, noisy(valley(NORTH, 30) - 2 * (ACROSS < 20), 0), survey)
    assert np.abs(height - 100)[(ACROSS < 18) & (np.abs(EAST - 50) < 47)].max() < 0.15


@pytest.mark.slow
def test_tiles_leave_no_trace_on_water(tmp_path):
    old = np.where((ACROSS < 11) & (EAST < 50), np.nan, noisy(valley(NORTH), 0))
    survey = river_survey(tmp_path, 0, returns=0.03)
    whole, tiled = (update(tmp_path, old, survey, f"{size}.tif", tile_size=size) for size in (512, 37))
    np.testing.assert_allclose(whole[:2], tiled[:2], atol=1e-4)
    assert whole[2]["water"] == tiled[2]["water"]


def test_another_survey_s_soundings_are_joined_up_under_the_water(tmp_path):
    east, north = (axis.ravel() for axis in np.meshgrid(np.arange(2, 100, 6.0), np.arange(41, 59.1, 1.5)))
    soundings = write_points(tmp_path / "bed.las", east, north, noisy(np.full(east.size, 98.0), 1, 0.02))
    old = noisy(valley(NORTH), 0)
    height, _, _ = update(tmp_path, old, [river_survey(tmp_path, 0), soundings], drift="off")
    assert rms(height[(ACROSS < 5) & (np.abs(EAST - 50) < 45)] - 98) < 0.2


def test_a_tile_of_open_water_fills_voids_and_a_half_classified_one_is_named(tmp_path):
    east, north, noise = scatter(100, 100)
    z, wet = valley(north) + 0.03 * noise, np.abs(north - 50) < 10
    parts = {"land": (north < 40, 2), "sea": (wet, 9), "raw": (north > 60, np.where(east < 10, 11, 1))}
    surveys = [
        write_points(tmp_path / f"{name}.las", east[own], north[own], z[own], classification=(code + 0 * wet)[own])
        for name, (own, code) in parts.items()
    ]
    height, _, report = update(tmp_path, np.where(ACROSS < 10, np.nan, noisy(valley(NORTH), 0)), surveys)
    assert rms(height[(ACROSS < 9) & (np.abs(EAST - 50) < 47)] - 100) < 0.03
    warnings = " ".join(report["warnings"])
    assert "raw.las: unlike the other files" in warnings and "sea.las: it shows only water" in warnings
