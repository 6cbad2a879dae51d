"""Altimetry tracks, a satellite's grid, and mending a whole model from tracks."""

import numpy as np
import pytest
from affine import Affine
from pyproj import Transformer

import demassim
from benchmarks.jobs.site import Site
from demassim.core.errors import InputError, SettingsError
from demassim.points.tracks import find_layout, pair_width
from tests.scenes import SOUTH, UTM, WEST, read, rms, write_grid

SIZE, SHIFT = 6000, (18.0, -12.0)


def tracks(starts, beams=(0, 90), step=20.0):
    north = np.arange(50, SIZE - 50, step)
    return np.concatenate([np.c_[start + beam + 0.1 * north, north] for start in starts for beam in beams]).T


def table(site, east, north, extra=0.0, name="tracks.csv"):
    z = site.before(east, north) + site.random.normal(0, 0.15, east.size) + extra
    np.savetxt(site.folder / name, np.c_[WEST + east, SOUTH + north, z], "%.2f", ",", header="x,y,z", comments="")
    return site.folder / name


def region(folder, seed):
    return Site(folder, seed, SIZE, cell=30.0, terrain="region", relief=4.0)


def flawed(site, east, north):
    """Shifted, 4 m too high, more so high up and on slopes, with a broad error and 2 m of noise."""
    ground = site.before(east - SHIFT[0], north - SHIFT[1])
    bias = 4 + 0.01 * (ground - 100) + 6 * np.hypot(*np.gradient(ground, 30.0))
    return ground + bias + site.error(1.0, 600) + site.error(2**0.5, 45) + site.error(2**0.5)


def update(site, model, survey, name="out.tif", **options):
    old = write_grid(site.folder / f"old_{name}", model, 30.0) if isinstance(model, np.ndarray) else model
    result = demassim.update_model(old, survey, site.folder / name, crs=UTM, **options)
    return read(result.height), read(result.sigma), result


def assert_honest(error, sigma):
    assert 0.9 < np.mean(np.abs(error) < 1.96 * sigma) < 0.995
    assert 0.7 < rms(error) / rms(sigma) < 1.25


FOUR = (600, 1900, 3200, 4500)


@pytest.mark.parametrize("step", [5.0, 20.0, 100.0])
def test_pairs_are_known_and_a_strip_of_scattered_points_is_none(step):
    places = tracks(FOUR, step=step).T
    assert pair_width(places) == pytest.approx(90, abs=10)
    assert find_layout(places, 30.0).spacing == pytest.approx(1210, rel=0.05)
    single = tracks(FOUR, [0], step).T
    assert pair_width(single) == pair_width(places + np.random.default_rng(0).uniform(-45, 45, places.shape)) == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_tracks_better_a_model_and_pairs_more_than_single_ones(tmp_path, seed):
    site = region(tmp_path, seed)
    model, errors = site.noisy_model(3.0, 60), []
    for beams in ([0], [0, 90]):
        survey = table(site, *tracks(range(300, 5300, 800), beams))
        height, sigma, result = update(site, model, survey, f"{len(beams)}.tif", no_report=True)
        errors.append(rms(height - site.exact_model()))
        assert result.report["drift"]["sensor"] == "altimetry"
        assert result.report["cross_validation"]["rmse_m"] == pytest.approx(errors[-1], rel=0.3)
        assert_honest(height - site.exact_model(), sigma)
    assert errors[1] < errors[0] < 3.0


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_four_pairs_mend_a_model(tmp_path, seed):
    site = region(tmp_path, seed)
    model = flawed(site, site.east, site.north)
    height, sigma, result = update(site, model, table(site, *tracks(FOUR)), correct_model=True)
    found = result.report["mending"]
    assert_honest(height - site.exact_model(), sigma)
    assert rms(height - site.exact_model()) < 2.8
    assert (found["shift_east_m"], found["shift_north_m"]) == pytest.approx(SHIFT, abs=3)
    assert found["per_slope_m"] == pytest.approx(6, abs=3.5)
    assert read(result.change) == pytest.approx(height - model, abs=1e-3)
    assert 'id="mending"' in result.report_html.read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("depth", [0.0, 25.0])
def test_clouds_and_change_do_not_steer_it_and_the_sea_stays(tmp_path, seed, depth):
    site, (east, north) = region(tmp_path, seed), tracks(FOUR)
    model, sea = flawed(site, site.east, site.north), site.east > 5600
    clouds = site.random.uniform(30, 900, east.size) * (site.random.random(east.size) < 0.04)
    clouds += 400 * ((east > 4400) & (np.abs(north - 4000) < 150))
    pit = -depth * (np.hypot(east - 2100, north - 1500) < 700)
    survey = table(site, east, north, clouds + pit)
    height, sigma, _ = update(site, np.where(sea, 0, model), survey, correct_model=True, no_report=True)
    away = (site.east < 5500) & (np.hypot(site.east - 2100, site.north - 1500) > 1600)
    # A pit that one pair alone saw widens sigma between all the tracks, where another could hide.
    judged = away & (site.east - 0.1 * site.north > 4900) if depth else away
    assert_honest((height - site.exact_model())[judged], sigma[judged])
    assert rms((height - site.exact_model())[away]) < 2.8
    assert not height[sea].any()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_model_in_degrees_is_mended_far_from_its_one_pair_whatever_the_tiles(tmp_path, seed):
    site, to_degrees = region(tmp_path, seed), Transformer.from_crs(UTM, 4326, always_xy=True)
    west, top = to_degrees.transform(WEST, SOUTH + SIZE)
    transform = Affine(1 / 2200, 0, west, 0, -1 / 3750, top)
    x, y = to_degrees.transform(*(transform @ (np.indices((200, 200))[::-1] + 0.5)), direction="INVERSE")
    old = write_grid(tmp_path / "old.tif", flawed(site, x - WEST, y - SOUTH), transform=transform, crs="EPSG:4326")
    survey = table(site, *tracks([600]))
    height, sigma, _ = update(site, old, survey, correct_model=True, no_report=True)
    assert_honest(height - site.before(x - WEST, y - SOUTH), sigma)
    assert rms(sigma[:, 150:]) > rms(sigma[:, :50])
    tiled = update(site, old, survey, "tiled.tif", correct_model=True, no_report=True, tile_size=96)
    assert np.abs(np.subtract(tiled[:2], (height, sigma))).max() < 1e-3


@pytest.mark.parametrize("options", [{"name": "out.vrt"}, {"trust": "model"}, {"old_sigma": 2.0}, {"drift": "drape"}])
def test_what_cannot_go_with_mending_is_refused(tmp_path, options):
    site = region(tmp_path, 0)
    old = write_grid(tmp_path / "old.tif", site.exact_model(), 30.0)
    with pytest.raises(SettingsError, match="--correct-model"):
        update(site, old, table(site, *tracks(FOUR)), correct_model=True, **options)


@pytest.mark.slow
def test_a_model_in_whole_metres_with_a_void_is_mended_and_keeps_it(tmp_path):
    site = region(tmp_path, 4)
    model = np.round(flawed(site, site.east, site.north))
    model[50:70, 50:90] = np.nan
    height, sigma, _ = update(site, model, table(site, *tracks(FOUR)), correct_model=True, no_report=True)
    assert np.array_equal(np.isnan(height), np.isnan(model))
    assert np.array_equal(np.isnan(height), np.isnan(sigma))
    assert_honest((height - site.exact_model())[np.isfinite(model)], sigma[np.isfinite(model)])


def test_too_few_points_mend_nothing(tmp_path):
    site = region(tmp_path, 0)
    with pytest.raises(InputError, match="too few to mend"):
        update(site, site.exact_model(), table(site, *tracks([600], step=500.0)), correct_model=True)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "offset"), [(0, 0.0), (1, 4.0), (2, -2.0)])
def test_a_satellite_grid_loses_its_waves(tmp_path, seed, offset):
    site = Site(tmp_path, seed, 2000, cell=8.0, terrain="region", relief=4.0)
    waves = np.sin(2 * np.pi * (0.98 * site.north + 0.2 * site.east) / 500 + seed)
    old = write_grid(tmp_path / "old.tif", site.exact_model() + site.error(0.3), 8.0)
    stereo = write_grid(tmp_path / "stereo.tif", site.exact_model() + offset + waves + site.error(0.4), 8.0)
    height, sigma, result = update(site, old, stereo, no_report=True)
    assert result.report["drift"]["sensor"] == "satellite"
    assert_honest(height - site.exact_model(), sigma)
    assert rms(height - site.exact_model()) < 0.3
