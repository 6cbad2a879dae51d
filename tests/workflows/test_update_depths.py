"""Surveys that are positive down, and surveys that only look so."""

import json

import numpy as np
import pytest
import rasterio
import shapely
from typer.testing import CliRunner

import demassim
from demassim.cli import app
from demassim.core.errors import InputError
from demassim.io.raster.rasters import open_raster
from demassim.io.survey.checkpoints import open_checkpoints
from demassim.io.survey.surveys import open_survey
from tests.raster_forms import north_up, write_bag
from tests.scenes import SOUTH, UTM, WEST, centres, hills, read, write_features, write_grid, write_points

SIZE = 60
EAST, NORTH = centres(SIZE, SIZE)
DEPTH = 8 + 2 * np.sin(EAST / 5) * np.cos(NORTH / 7) + 0.02 * EAST
RADIUS = np.hypot(EAST - 30, NORTH - 30)
NOISE = np.random.default_rng(0).normal(size=(2, SIZE, SIZE))
LEVEL = np.ones((SIZE, SIZE))
MSL_HEIGHT, MSL_DEPTH, MSL_DEPTH_IN_FEET, LAT_DEPTH = (f"{UTM}+{code}" for code in (5714, 5715, 8051, 5861))


def write_survey(folder, kind, values, crs=UTM, heading="z"):
    if kind == "grid":
        return write_grid(folder / "new.tif", values, crs=crs)
    if kind == "cloud":
        return write_points(folder / "new.las", EAST, NORTH, values, crs=crs)
    rows = np.c_[EAST.ravel() + WEST, NORTH.ravel() + SOUTH, values.ravel()]
    np.savetxt(folder / "new.csv", rows, "%.3f", ",", header=f"x,y,{heading}", comments="")
    return folder / "new.csv"


def heights(survey):
    survey.adopt_model_datum(None)
    return np.concatenate([chunk.z for chunk in survey.heights()]).reshape(SIZE, SIZE)


def inspect(folder, old, new, crs=UTM, **options):
    model = write_grid(folder / "old.tif", old)
    return demassim.inspect_file(write_survey(folder, "grid", new + 0.02 * NOISE[1], crs), model, **options).report


@pytest.mark.parametrize("kind", ["grid", "cloud", "table"])
def test_depths_in_feet_hang_from_a_level_in_metres(tmp_path, kind):
    path = write_survey(tmp_path, kind, DEPTH / 0.3048)
    survey = open_survey(path, None, z_unit="ft", depths=True, water_level=100)
    assert survey.gives_depths
    np.testing.assert_allclose(heights(survey), 100 - DEPTH, atol=0.001)


@pytest.mark.parametrize("kind", ["grid", "cloud", "table"])
@pytest.mark.parametrize("flag", [False, True])
@pytest.mark.parametrize(("crs", "unit"), [(MSL_DEPTH, 1), (MSL_DEPTH_IN_FEET, 0.3048)])
def test_a_depth_crs_is_negated_once_and_shares_the_datum_of_its_heights(tmp_path, kind, flag, crs, unit):
    model = open_raster(write_grid(tmp_path / "old.tif", -DEPTH, crs=MSL_HEIGHT))
    path = write_survey(tmp_path, kind, DEPTH / unit, crs, "depth")
    survey = open_survey(path, model, crs=crs if kind == "table" else None, depths=flag)
    np.testing.assert_allclose(heights(survey), -DEPTH, atol=0.001)
    assert survey.warnings == []


@pytest.mark.parametrize("flag", [False, True])
def test_a_grid_that_says_it_is_positive_down_is_negated_once(tmp_path, flag):
    path = write_grid(tmp_path / "new.tif", DEPTH, crs=MSL_DEPTH)
    with rasterio.open(path, "r+") as dataset:
        dataset.update_tags(1, positive="down")
    np.testing.assert_allclose(heights(open_survey(path, None, depths=flag, water_level=5)), 5 - DEPTH, atol=0.001)


def test_a_bag_holds_heights_whatever_its_crs(tmp_path):
    path = write_bag(tmp_path / "new.bag", -DEPTH, 0.1, north_up(SIZE))
    np.testing.assert_allclose(heights(open_survey(path, None, crs=MSL_DEPTH)), -DEPTH, atol=0.001)


@pytest.mark.parametrize("crs", [UTM, f"{UTM}+7837"])
def test_a_chart_datum_is_in_doubt_until_its_level_is_given(tmp_path, crs):
    model = open_raster(write_grid(tmp_path / "old.tif", -DEPTH, crs=crs))
    path = write_survey(tmp_path, "grid", DEPTH, LAT_DEPTH)
    doubtful, settled = open_survey(path, model), open_survey(path, model, water_level=-1.5)
    np.testing.assert_allclose(heights(doubtful) - 1.5, heights(settled))
    assert "Lowest Astronomical Tide" in doubtful.warnings[0]
    assert "--water-level" in doubtful.warnings[0]
    assert settled.warnings == []


def test_a_column_of_depths_needs_the_flag_and_then_outranks_heights(tmp_path):
    with pytest.raises(InputError, match="--depths"):
        open_survey(write_survey(tmp_path, "table", DEPTH, heading="Depth (m)"), None)
    (tmp_path / "both.csv").write_text("x,y,level,depth\n500001.5,6000001.5,100.0,3.5\n")
    assert next(open_survey(tmp_path / "both.csv", None, depths=True).chunks()).z == [-3.5]


def test_checkpoints_may_be_depths(tmp_path):
    model = open_raster(write_grid(tmp_path / "old.tif", -DEPTH))
    own = write_features(tmp_path / "a.gpkg", [shapely.Point(WEST + 5, SOUTH + 5, 3.5)], MSL_DEPTH)
    field = write_features(tmp_path / "b.gpkg", [shapely.Point(WEST + 5, SOUTH + 5)], lead=[3.5])
    for path, columns in ((own, None), (field, "depth=lead")):
        points = open_checkpoints(path, model, crs=None, z_unit=None, columns=columns, layer=None)
        assert next(points.heights()).z == [-3.5]


def test_a_model_of_depths_is_refused_but_a_mislabelled_one_is_not(tmp_path):
    path = write_survey(tmp_path, "table", -DEPTH)
    with pytest.raises(InputError, match="a model must hold heights"):
        heights(open_survey(path, open_raster(write_grid(tmp_path / "down.tif", DEPTH, crs=MSL_DEPTH))))
    mislabelled = open_raster(write_grid(tmp_path / "up.tif", -DEPTH, crs=MSL_DEPTH))
    np.testing.assert_allclose(heights(open_survey(path, mislabelled)), -DEPTH, atol=0.001)
    assert "measures depths" in mislabelled.warnings[0]


def test_an_update_with_depths_from_a_config_finds_the_bed_and_reports_how(tmp_path):
    old = write_grid(tmp_path / "old.tif", 100 - DEPTH + 0.1 * NOISE[0])
    new = write_survey(tmp_path, "table", DEPTH + 0.02 * NOISE[1], heading="depth")
    (tmp_path / "set.yaml").write_text("depths: true\nwater_level: 100\nno_report: true\n")
    arguments = ["update", old, new, "--config", tmp_path / "set.yaml", "-o", tmp_path / "out.tif", "--json"]
    report = json.loads(CliRunner().invoke(app, list(map(str, arguments))).stdout)
    assert np.abs(read(tmp_path / "out.tif") - (100 - DEPTH)).mean() < 0.05
    assert report["inputs"]["surveys"][0].items() >= {"depths": True, "water_level_m": 100}.items()
    assert any("100 m minus the depth" in note for note in report["notes"])


def test_a_job_reads_depths(tmp_path):
    write_grid(tmp_path / "old.tif", 100 - DEPTH + 0.1 * NOISE[0])
    write_survey(tmp_path, "table", DEPTH + 0.02 * NOISE[1], heading="depth")
    survey = "{files: new.csv, date: 2024-05-01, depths: true, water_level: 100}"
    (tmp_path / "job.yaml").write_text(f"model: old.tif\noutput: out.tif\nsurveys: [{survey}]\n")
    assert CliRunner().invoke(app, ["batch", str(tmp_path / "job.yaml")]).exit_code == 0
    assert np.abs(read(tmp_path / "out.tif") - (100 - DEPTH)).mean() < 0.05


def test_inspect_turns_depths_and_doubts_negative_ones(tmp_path):
    path = write_survey(tmp_path, "grid", -3 * LEVEL)
    result = CliRunner().invoke(app, ["inspect", str(path), "--depths", "--water-level", "10", "--json"])
    report = json.loads(result.stdout)
    assert report["height_range_m"] == [13, 13]
    assert "depths are negative" in report["warnings"][0]
    with pytest.raises(InputError, match="Add --depths"):
        demassim.inspect_file(path, water_level=10)


UPSIDE_DOWN = {
    "sea bed": (-DEPTH + 0.1 * NOISE[0], DEPTH, {}, r"pass --depths\."),
    "level sea bed": (-12 + 0.1 * NOISE[0], 12 * LEVEL, {}, r"pass --depths\."),
    "lake bed": (100 - DEPTH + 0.1 * NOISE[0], DEPTH, {}, r"--depths --water-level (100\.0|99\.9)"),
    "lake bed, crossing the model": (17 - DEPTH + 0.1 * NOISE[0], DEPTH, {}, r"--water-level (17\.0|16\.9)"),
    "lake bed in feet": (100 - DEPTH, DEPTH / 0.3048, {}, "--depths .* --z-unit ft"),
    "lake surface": (100 * LEVEL, DEPTH, {}, "--depths --water-level 100.00"),
    "lake surface, no level": (100 * LEVEL, DEPTH, {"depths": True}, "pass --water-level 100.00"),
    "lake bed, no level": (100 - DEPTH, DEPTH, {"depths": True}, "--water-level: about 100.0"),
    "land": (hills(EAST, NORTH), hills(EAST, NORTH), {"depths": True}, "leave out --depths"),
    "heights under a lake": (100 * LEVEL, 100 - DEPTH, {"depths": True}, "leave out --depths"),
    "heights under the sea": (0 * LEVEL, -DEPTH, {"depths": True}, "leave out --depths"),
    "model of depths": (DEPTH, -DEPTH, {}, "If the model holds depths"),
    "mislabelled": (-DEPTH, -DEPTH, {"crs": MSL_DEPTH}, "horizontal CRS alone"),
}


@pytest.mark.parametrize("name", UPSIDE_DOWN)
def test_a_survey_that_is_upside_down_is_refused_with_the_fix(tmp_path, name):
    old, new, options, fix = UPSIDE_DOWN[name]
    with pytest.raises(InputError, match=fix):
        inspect(tmp_path, old, new, **options)


def test_trusting_the_survey_leaves_a_warning(tmp_path):
    report = inspect(tmp_path, -DEPTH, DEPTH, trust="survey")
    assert any("upside down" in warning for warning in report["warnings"])


def test_depths_in_undeclared_feet_are_noticed_below_any_level(tmp_path):
    with pytest.raises(InputError, match="look like feet"):
        inspect(tmp_path, 100 - DEPTH, DEPTH / 0.3048, depths=True, water_level=100)


HILL = 10 * np.exp(-((RADIUS / 18) ** 2))
DOME = 10 - (RADIUS / 15) ** 2
RIGHT_WAY_UP = {
    "bed under a lake": (100 * LEVEL, 100 - DEPTH),
    "bed as far below zero as the water is above": (8.6 * LEVEL, -DEPTH),
    "bed just above zero": (12 * LEVEL, 12 - DEPTH),
    "heap on level ground": (0 * LEVEL, HILL),
    "heap in a hollow": (50 - HILL, 50 + HILL),
    "reclaimed land": (-3 + 0.1 * NOISE[0], 3 * LEVEL),
    "pit that mirrors its hill": (50 + HILL, 50 - HILL),
    "pit that mirrors its hill about zero": (HILL, -HILL),
    "floor of a quarry in a hill": (90 + DOME + 0.1 * NOISE[0], 70 - DOME),
    "another datum": (hills(EAST, NORTH) - 50, hills(EAST, NORTH) - 10),
}


@pytest.mark.parametrize("name", RIGHT_WAY_UP)
@pytest.mark.slow
def test_true_beds_and_earthworks_are_not_refused(tmp_path, name):
    assert inspect(tmp_path, *RIGHT_WAY_UP[name])["points"]["used"] > 0.9 * SIZE**2


@pytest.mark.parametrize(
    ("old", "options", "advice"),
    [(0 * LEVEL, {}, "pass --depths"), (5 - DEPTH, {"depths": True}, "--water-level: about 5.0")],
)
def test_what_cannot_be_told_from_fill_or_a_datum_is_warned_of(tmp_path, old, options, advice):
    assert any(advice in warning for warning in inspect(tmp_path, old, DEPTH, **options)["warnings"])


@pytest.mark.parametrize("kind", ["grid", "cloud", "table"])
def test_negative_depths_are_added_to_the_water_level(tmp_path, kind):
    old = write_grid(tmp_path / "old.tif", 100 - DEPTH + 0.1 * NOISE[0])
    new = write_survey(tmp_path, kind, -DEPTH + 0.02 * NOISE[1])
    result = demassim.update_model(old, new, tmp_path / "out.tif", water_level=100, no_report=True)
    assert np.abs(read(result.height) - (100 - DEPTH)).mean() < 0.05
    assert any("100 m plus the value" in warning for warning in result.report["warnings"])


def test_negative_heights_are_told_from_negative_depths(tmp_path):
    with pytest.raises(InputError, match="leave out --water-level"):
        inspect(tmp_path, -DEPTH, -DEPTH, water_level=2)
    with pytest.raises(InputError, match=r"--water-level 300\.00"):
        inspect(tmp_path, 300 + np.maximum(RADIUS - 27, 0), -DEPTH)
    table = write_survey(tmp_path, "table", -3 * LEVEL, heading="depth")
    assert demassim.inspect_file(table, columns="z=depth", water_level=10).report["height_range_m"] == [7, 7]
