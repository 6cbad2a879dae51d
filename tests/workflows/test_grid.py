"""A first model from a survey alone."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from pyproj import CRS, Transformer
from typer.testing import CliRunner

import demassim
from benchmarks.jobs.deliveries import write_table
from demassim.cli import app
from tests.held_out import grid_over_tin
from tests.scenes import (
    SOUTH,
    UTM,
    WEST,
    assert_sigma_fits,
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

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def places(path, origin=(WEST, SOUTH)):
    """East and north of a raster's cells."""
    with rasterio.open(path) as dataset:
        x, y = dataset.transform @ (np.indices(dataset.shape)[::-1] + 0.5)
    return x - origin[0], y - origin[1]


def errors(result, ground=hills):
    error, sigma = read(result.height) - ground(*places(result.height)), read(result.sigma)
    assert np.array_equal(np.isfinite(error), np.isfinite(sigma))
    return error, sigma


def lidar(name="lidar.las", seed=0, side=150, density=1.0, kept=None, **fields):
    x, y, noise = scatter(side, side, density, seed)
    own = np.ones(x.size, bool) if kept is None else kept(x, y)
    return write_points(name, x[own], y[own], (hills(x, y) + 0.03 * noise)[own], **{"gps_time": x[own]} | fields)


@pytest.mark.parametrize("seed", [0, 1])
def test_it_beats_a_tin_with_a_sigma_that_fits_in_round_cells(seed, tmp_path):
    result = demassim.grid_survey(lidar(seed=seed), "first.tif")
    with rasterio.open(result.height) as dataset:
        assert dataset.bounds == (WEST, SOUTH, WEST + 150, SOUTH + 150) and dataset.res == (1, 1)
        assert CRS(dataset.crs) == CRS(UTM) and "DEMASSIM_BLANK" not in dataset.tags()
    x, y, noise = scatter(150, 150, 1, seed)
    tin = tin_grid(x, 150 - y, hills(x, y) + 0.03 * noise, (150, 150)) - hills(*centres(150, 150))
    error, sigma = (each[2:-2, 2:-2] for each in errors(result))
    assert rms(error) < 0.8 * rms(tin[2:-2, 2:-2])
    assert_sigma_fits(error, sigma)
    written = {"first.tif", "first_sigma.tif", "first_shared.tif", "first_report.json", "first_report.html"}
    written |= {"first.qml", "first_sigma.qml", "first_shared.qml"}
    assert {path.name for path in tmp_path.iterdir()} == written | {"lidar.las"}
    assert "old model" not in " ".join(result.summary() + result.report["warnings"])


def test_holes_are_bridged_with_a_sigma_that_grows_but_the_outside_is_not():
    def kept(x, y):
        return (np.hypot(x - 100, y - 100) > 35) & (np.hypot(x - 100, y - 100) < 100)

    result = demassim.grid_survey(lidar(side=200, kept=kept), "first.tif", no_report=True)
    (error, sigma), radius = errors(result), np.hypot(*np.subtract(places(result.height), 100))
    assert np.isfinite(error[radius < 97]).all() and np.isnan(error[radius > 103]).all()
    assert np.mean(np.abs(error[radius < 35]) < 1.96 * sigma[radius < 35]) > 0.8
    rings = [np.median(sigma[(radius > inner) & (radius < inner + 8)]) for inner in (45, 27, 0)]
    assert rings == sorted(rings) and rms(sigma[radius < 35]) < 3 * rms(error[radius < 35])


def test_a_boundary_clips_it_and_like_gives_its_cells():
    ring = shapely.Point(WEST + 70, SOUTH + 80).buffer(40, 64)
    result = demassim.grid_survey(lidar(), "a.tif", boundary=write_features("site.gpkg", [ring]), no_report=True)
    east, north = places(result.height)
    assert east.shape == (80, 80)
    assert np.array_equal(np.isfinite(read(result.height)), shapely.contains_xy(ring, east + WEST, north + SOUTH))
    result = demassim.grid_survey("lidar.las", "b.tif", like=write_grid("like.tif", np.zeros((40, 50)), 2.5))
    assert np.array_equal(places(result.height), places("like.tif")) and rms(errors(result)[0]) < 0.03


def test_lines_are_tied_to_each_other_and_to_control():
    x, y, noise = scatter(150, 150, 3)
    line = np.where(y + np.random.default_rng(1).uniform(-20, 20, y.size) > 75, 2, 1)
    z = hills(x, y) + 0.03 * noise + np.where(line == 1, 0.2, 0.5)
    cloud = write_points("lines.las", x, y, z, point_source_id=line, gps_time=100 * line + x / 60)
    error = errors(demassim.grid_survey(cloud, "tied.tif", no_report=True))[0]
    assert np.nanstd(error) < 0.04 and np.nanmean(error) == pytest.approx(0.35, abs=0.05)
    east, north = np.random.default_rng(2).uniform(10, 140, (2, 8))
    control = write_table(Path("control.csv"), east + WEST, north + SOUTH, hills(east, north))
    assert rms(np.nan_to_num(errors(demassim.grid_survey(cloud, "fixed.tif", control=control))[0])) < 0.04


@pytest.mark.parametrize("surface", ["dtm", "dsm"])
def test_a_raw_cloud_is_classified_unless_its_top_is_wanted(surface):
    def roof(x, y):
        return 6 * ((np.abs(x - 60) < 10) & (np.abs(y - 50) < 7))

    x, y, noise = scatter(120, 120, 3)
    cloud = write_points("raw.las", x, y, hills(x, y) / 4 + roof(x, y) + 0.03 * noise, classification=1)
    result = demassim.grid_survey(cloud, "first.tif", surface=surface, no_report=True)
    raised = errors(result, lambda *at: hills(*at) / 4)[0]
    assert np.median(raised[roof(*places(result.height)) > 0]) == pytest.approx(6 * (surface == "dsm"), abs=0.1)


def test_each_pond_keeps_its_own_level():
    """The lower one returns few pulses, so the nearest water points of its shore are those of the upper one."""

    def ground(x, y):
        return 50 + 6 * np.clip((x - 56) / 8, 0, 1)

    x, y, noise = scatter(120, 100, 2)
    wet = (np.abs(y - 50) < 25) & (np.abs(np.abs(x - 60) - 25) < 20)
    kept = ~wet | (x > 60) | (np.arange(x.size) % 800 == 0)
    z = ground(x, y) - 0.3 * wet + 0.02 * noise
    cloud = write_points("ponds.las", x[kept], y[kept], z[kept], classification=np.where(wet, 9, 2)[kept])
    error = errors(demassim.grid_survey(cloud, "first.tif", no_report=True), ground)[0]
    assert np.nanmax(np.abs(error)) < 0.6 and np.isfinite(error[3:-3, 3:-3]).all()


def test_feet_stay_feet_and_degrees_become_metres():
    x, y, noise = scatter(100, 100, 1)
    z, feet = hills(x, y) + 0.03 * noise, 1200 / 3937
    cloud = write_points("feet.las", x / feet, y / feet, z / feet, crs="EPSG:2264+6360", origin=(2e6, 7e5))
    result = demassim.grid_survey(cloud, "feet.tif", no_report=True)
    east, north = places(result.height, (2e6, 7e5))
    assert (
        np.diff(east[0, :2]) == 2.5 and np.nanstd(read(result.height) * feet - hills(east * feet, north * feet)) < 0.03
    )
    table = write_table(
        Path("degrees.csv"), *Transformer.from_crs(UTM, 4326, always_xy=True).transform(x + WEST, y + SOUTH), z
    )
    with rasterio.open(demassim.grid_survey(table, "utm.tif", crs="EPSG:4326", no_report=True).height) as dataset:
        assert dataset.crs.to_epsg() == 32632


def test_a_grid_keeps_its_cells_and_a_stray_point_sizes_nothing():
    east, north = centres(200, 200, 0.75)
    heights = np.random.default_rng(0).normal(hills(east, north), 0.03)
    result = demassim.grid_survey(write_grid("dsm.tif", heights, 0.75), "a.tif", no_report=True)
    assert np.allclose(places(result.height), (east, north)) and rms(errors(result)[0]) < 0.03
    x, y, noise = scatter(100, 100, 1)
    x[0] += 90_000
    result = demassim.grid_survey(write_points("stray.las", x, y, hills(x, y) + 0.03 * noise), "b.tif", res=1)
    assert read(result.height).shape == (100, 100) and result.report["points"]["dropped"] == {"stray": 1}


def test_the_next_update_takes_up_its_sigma_and_knows_its_survey():
    first = demassim.grid_survey(lidar(), "first.tif", no_report=True)
    with pytest.raises(demassim.SurveyRejectedError, match="already in the model"):
        demassim.update_model(first.height, "lidar.las", "again.tif")
    later = demassim.update_model(first.height, lidar("later.las", 1), "later.tif", no_report=True)
    assert later.report["cells"]["old_sigma_source"] == "remembered"
    assert np.nanstd(errors(later)[0]) < 0.85 * np.nanstd(errors(first)[0])


def test_the_command_refuses_options_of_an_old_model_and_will_not_overwrite():
    with pytest.raises(demassim.SettingsError, match="--policy is about an old model"):
        demassim.grid_survey(lidar(side=50), "first.tif", policy="replace")
    done = CliRunner().invoke(app, ["grid", "lidar.las", "-o", "first.tif", "--res", "2", "--json"])
    assert json.loads(done.stdout)["cells"]["total"] == 25**2
    assert "exists" in CliRunner().invoke(app, ["grid", "lidar.las", "-o", "first.tif"]).output


@pytest.mark.slow
def test_a_job_may_start_without_a_model_and_grows(tmp_path):
    lidar("a.las", kept=lambda x, _: x < 90), lidar("b.las", 1, kept=lambda x, _: x > 60)
    job = tmp_path / "job.yaml"
    job.write_text("output: out/now.tif\nsurveys: [{files: b.las, date: 2026-02-01}, {files: a.las, date: 2026-01-01}]")
    assert demassim.run_job(job, dry_run=True).errors == [] and not (tmp_path / "out").exists()
    result = demassim.run_job(job)
    assert result.errors == [] and [each["status"] for each in result.surveys] == ["applied"] * 2
    error = read(result.output) - hills(*places(result.output))
    assert np.isfinite(error).sum() * np.diff(places(result.output)[0][0, :2]) ** 2 > 148**2 and np.nanstd(error) < 0.03
    (tmp_path / "a.las").unlink()
    assert not demassim.run_job(job).done


@pytest.mark.parametrize("cloud", ["pairs/fortbragg/points_2004.laz", "pairs/ign/lidar.laz"])
@pytest.mark.slow
def test_real_clouds_are_gridded_better_than_by_a_tin(data, tmp_path, cloud):
    ratio, within = grid_over_tin([data / cloud], tmp_path)
    assert ratio < 0.95 and 0.9 < within < 0.99
