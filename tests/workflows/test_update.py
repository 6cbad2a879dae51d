import json

import numpy as np
import pytest
import rasterio

import demassim
from tests.scenes import centres, hills, read, rms, scatter, write_grid, write_points

EAST, NORTH = centres(120, 160)
TRUTH = hills(EAST, NORTH)


@pytest.fixture
def update(tmp_path):
    def run(old, survey, **options):
        model = write_grid(tmp_path / "old.tif", old, tags={"SURVEYOR": "someone"})
        return demassim.update_model(model, survey, tmp_path / "out.tif", overwrite=True, **options)

    return run


@pytest.fixture
def western_survey(tmp_path):
    x, y, noise = scatter(80, 120)
    return write_points(tmp_path / "new.laz", x, y, hills(x, y) + 0.05 * noise)


def noisy(sigma, seed=5):
    return TRUTH + np.random.default_rng(seed).normal(0, sigma, TRUTH.shape)


def test_the_outputs_are_as_promised(update, western_survey):
    old = noisy(0.2).astype("f4")
    result = update(old, western_survey)
    height = read(result.height)
    assert np.array_equal(height[:, 81:], old[:, 81:])
    assert rms((height - TRUTH)[:, :70]) < 0.03
    assert read(result.change) == pytest.approx(height - old, abs=1e-5)
    assert read(result.sigma)[:, 81:] == pytest.approx(0.2, rel=0.05)
    with rasterio.open(result.height) as dataset:
        assert dataset.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert dataset.tags()["SURVEYOR"] == "someone"
        assert dataset.tags()["DEMASSIM_VERSION"] == demassim.__version__
    report = json.loads(result.report_json.read_text())
    assert report["points"]["read"] == report["points"]["used"] == 19_200
    assert {"covariance", "drift", "cross_validation", "change", "warnings", "timings", "settings"} <= set(report)


def test_agreeing_data_are_weighed_by_their_variances(update, tmp_path):
    survey = write_grid(tmp_path / "new.tif", TRUTH + 0.1)
    result = update(TRUTH, survey, old_sigma=0.3, noise=0.4, drift="off")
    assert np.median(read(result.change)) == pytest.approx(0.1 * 0.09 / 0.25, abs=0.003)
    assert np.median(read(result.sigma)) == pytest.approx(0.24, abs=0.01)


@pytest.mark.parametrize(
    ("method", "worst"),
    [("ok", 0.025), ("sk", 0.03), ("tin", 0.045), ("idw", 0.06), ("nearest", 0.08), ("local-mean", 0.06)],
)
@pytest.mark.slow
def test_each_method_finds_the_ground_and_owns_its_error(update, western_survey, method, worst):
    result = update(noisy(0.2), western_survey, method=method, policy="replace", seam="step", trust="survey")
    error, sigma = (read(result.height) - TRUTH)[:, :78], read(result.sigma)[:, :78]
    assert rms(error) < worst
    assert 0.6 < rms(error) / rms(sigma) < 1.4


def test_the_global_mean_lifts_the_trend_by_the_mean_anomaly(update, tmp_path):
    x, y, noise = scatter(160, 120, 0.5)
    survey = write_points(tmp_path / "new.las", x, y, 12 + 0.3 * noise)
    height = read(update(np.full(TRUTH.shape, 10), survey, method="global-mean", policy="replace", drift="off").height)
    assert height == pytest.approx(12, abs=0.02)


@pytest.mark.slow
def test_each_point_counts_by_its_own_noise(update, tmp_path):
    x, y, noise = scatter(160, 120, 3)
    sigma = np.where(np.arange(x.size) % 2, 0.02, 0.6)
    survey = write_points(tmp_path / "new.laz", x, y, hills(x, y) + sigma * noise, extra={"sigma": sigma})
    assert rms(read(update(noisy(0.3), survey, noise="sigma").height) - TRUTH) < 0.02
    assert rms(read(update(noisy(0.3), survey).height) - TRUTH) > 0.05


def test_a_grids_noise_can_be_a_raster(update, tmp_path):
    sigma = np.where(EAST < 80, 0.01, 0.5)
    survey = write_grid(tmp_path / "new.tif", noisy(sigma, seed=1))
    result = update(noisy(0.1), survey, noise=write_grid(tmp_path / "noise.tif", sigma), old_sigma=0.1)
    error = read(result.height) - TRUTH
    assert rms(error[:, :75]) < 0.015
    assert rms(error[:, 85:]) < 0.11


def test_a_sigma_raster_is_the_next_updates_prior(update, western_survey, tmp_path):
    first = update(noisy(0.2), western_survey, trust="survey")
    x, y, noise = scatter(60, 120, seed=9)
    later = write_points(tmp_path / "later.laz", x, y, hills(x, y) + 0.05 * noise)
    second = demassim.update_model(first.height, later, tmp_path / "second.tif", old_sigma=first.sigma, trust="survey")
    assert np.median((read(second.sigma) / read(first.sigma))[:, :50]) == pytest.approx(np.sqrt(0.5), abs=0.08)
    assert np.array_equal(read(second.sigma)[:, 62:], read(first.sigma)[:, 62:])


def test_a_wide_gap_keeps_the_old_heights_unless_asked(update, tmp_path):
    x, y, noise = scatter(160, 120)
    seen = (np.hypot(x - 40, y - 60) > 10) & (np.hypot(x - 110, y - 60) > 25)
    survey = write_points(tmp_path / "new.laz", x[seen], y[seen], hills(x, y)[seen] + 0.05 * noise[seen])
    lake = np.hypot(EAST - 110, NORTH - 60) < 22
    change = read(update(noisy(0.2), survey).change)
    assert not change[lake].any()
    assert change[np.hypot(EAST - 40, NORTH - 60) < 10].all()
    assert read(update(noisy(0.2), survey, max_gap=60).change)[lake].all()


def test_a_new_edge_on_smooth_ground_stays_sharp(update, tmp_path):
    x, y, noise = scatter(160, 120)
    survey = write_points(tmp_path / "new.laz", x, y, 10 + np.clip(x - 120, 0, 2) + 0.1 * noise)
    error = read(update(np.full(TRUTH.shape, 10), survey).height) - 10 - np.clip(EAST - 120, 0, 2)
    assert rms(error[:, 117:125]) < 0.08


@pytest.mark.slow
def test_tile_size_and_workers_change_nothing(tmp_path):
    files = demassim.synth("demo", tmp_path)
    whole = demassim.update_model(files.old, files.lidar, tmp_path / "a.tif", workers=1, tile_size=1024)
    tiled = demassim.update_model(files.old, files.lidar, tmp_path / "b.tif", workers=3, tile_size=100)
    for name in ("height", "sigma"):
        assert np.abs(read(getattr(whole, name)) - read(getattr(tiled, name))).max() < 1e-5
    assert np.array_equal(read(whole.change, 2), read(tiled.change, 2))
    for key in ("areas", "cut_m3", "fill_m3", "fill_sigma_m3"):
        assert tiled.report["change"][key] == pytest.approx(whole.report["change"][key])


def test_a_folder_of_surveys_skips_earlier_sigma_and_change_rasters(update, tmp_path):
    (tmp_path / "delivery").mkdir()
    for name, heights in (("dem.tif", TRUTH + 0.2), ("dem_sigma.tif", 0 * TRUTH), ("dem_change.tif", 0 * TRUTH)):
        write_grid(tmp_path / "delivery" / name, heights)
    for surveys in (tmp_path / "delivery", tmp_path / "delivery/*.tif"):
        assert read(update(TRUTH, surveys, policy="replace", drift="off").change) == pytest.approx(0.2, abs=0.005)
