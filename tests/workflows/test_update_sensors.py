"""Sensors and their warps, whose level is right, and what the update says of it."""

import json
import re
from functools import cache

import numpy as np
import pytest
import shapely

import demassim
from benchmarks.jobs.deliveries import write_table
from tests.scenes import SOUTH, WEST, centres, hills, read, rms, scatter, write_features, write_grid, write_points

EAST, NORTH = centres(100, 120)
TRUTH = hills(EAST, NORTH)
OLD = TRUTH + np.random.default_rng(7).normal(0, 0.05, TRUTH.shape)
X, Y, NOISE = scatter(120, 100, 1)
PEGS = np.array([np.tile([15.0, 45, 75, 105], 3), np.repeat([15.0, 50, 85], 4)])


def update(folder, surveys, old=OLD, cell=1.0, **options):
    options = {"overwrite": True, "no_report": True, "workers": 1} | options
    return demassim.update_model(write_grid(folder / "old.tif", old, cell), surveys, folder / "out.tif", **options)


def flown(folder, rise=0.0, noise=0.03):
    return write_points(folder / "line.las", X, Y, hills(X, Y) + rise + noise * NOISE, gps_time=X / 60)


def table(path, east, north, z):
    return write_table(path, WEST + east, SOUTH + north, z)


def said(result):
    return " ".join(result.summary())


def verdicts(report):
    return {check["name"]: check["verdict"] for check in report["acceptance"]["checks"]}


def test_a_dome_is_taken_off_a_drone_grid_that_is_finer_than_the_model(tmp_path):
    truth = hills(*centres(200, 200, 2))
    east, north = (axis + 50 for axis in centres(300, 300))
    dome, random = 0.6 * (1 - (np.hypot(east - 200, north - 200) / 150) ** 2), np.random.default_rng(0)
    drone = np.pad(random.normal(hills(east, north) + dome, 0.03), 50, constant_values=np.nan)
    result = update(tmp_path, write_grid(tmp_path / "drone.tif", drone, nodata=np.nan), random.normal(truth, 0.05), 2)
    assert rms((read(result.height) - truth)[25:-25, 25:-25]) < 0.05
    assert "Took the survey for photogrammetry (photo)" in said(result)


@pytest.mark.parametrize("form", ["grids", "clouds"])
@pytest.mark.slow
def test_two_flights_each_lose_their_own_offset_and_their_mismatch_fails(tmp_path, form):
    (east, north), random, flights = centres(200, 200), np.random.default_rng(0), []
    truth = hills(east, north)
    for middle, offset in ((65, 0.4), (135, -0.4)):
        seen, z = (abs(east - middle) < 45) & (abs(north - 100) < 80), random.normal(truth + offset, 0.03)
        flights.append(
            write_grid(tmp_path / f"{middle:03}.tif", np.where(seen, z, np.nan), nodata=np.nan)
            if form == "grids"
            else write_points(tmp_path / f"{middle:03}.las", east[seen], north[seen], z[seen])
        )
    result = update(tmp_path, flights, random.normal(truth, 0.05))
    assert rms((read(result.height) - truth)[20:-20, 20:-20]) < 0.05
    removed = [np.mean(strip["removed_m"]) for strip in result.report["drift"]["strips"]]
    assert removed == pytest.approx([0.4, -0.4], abs=0.02)
    assert verdicts(result.report)["strip mismatch"] == "fail"


@pytest.fixture(scope="module")
def pad(tmp_path_factory):
    """A ground survey of nothing but a level pad, 60 m square and 0.3 m deep on average."""
    folder, (x, y, noise) = tmp_path_factory.mktemp("pad"), scatter(60, 60, 1 / 9)
    old = OLD - TRUTH + 100.2 + 0.002 * (EAST - 60)
    return update(folder, table(folder / "pad.csv", x + 30, y + 20, 100.5 + 0.01 * noise), old)


def test_a_new_pad_is_fill_and_not_drift(pad):
    assert read(pad.height)[25:75, 35:85] == pytest.approx(100.5, abs=0.03)
    assert pad.report["change"]["fill_m3"] == pytest.approx(0.3 * 60**2, rel=0.1)
    assert "Took the survey for a ground survey (gnss)" in said(pad)


def test_the_summary_counts_the_checks_that_could_not_be_made(pad):
    unmade = [name for name, verdict in verdicts(pad.report).items() if verdict == "skipped"]
    assert unmade == ["covariance", "strip mismatch"]
    assert "2 of its 7 checks could not be made" in said(pad)


def test_points_without_a_fix_do_not_outweigh_the_model(tmp_path):
    x, y, noise = scatter(120, 100, 0.1)
    lost, rover = np.hypot(x - 40, y - 60) < 15, tmp_path / "rover.csv"
    rows = zip(WEST + x, SOUTH + y, hills(x, y) + 1.2 * lost + 0.015 * noise, lost, strict=True)
    lines = [f"{e:.3f},{n:.3f},{z:.3f},{'1.100,SINGLE' if single else '0.015,FIX'}" for e, n, z, single in rows]
    rover.write_text("\n".join(["Easting,Northing,Elevation,Elevation RMS,Solution status", *lines]))
    result = update(tmp_path, rover, TRUTH + 2 * (OLD - TRUTH))
    assert rms((read(result.height) - TRUTH)[np.hypot(EAST - 40, NORTH - 60) < 15]) < 1.1 * 0.1
    assert result.report["change"]["fill_m3"] == 0


@pytest.mark.parametrize(
    ("options", "kept", "words"),
    [
        ({}, 0, "Took the survey for airborne lidar (lidar)"),
        ({"trust": "model"}, 0, "Removed drift from 1 flight line"),
        ({"trust": "survey"}, 0.4, "its level is trusted"),
        ({"drift": "off"}, 0.4, "--drift is off"),
        ({"sensor": "gnss"}, 0.4, "such a survey does not drift or tilt"),
    ],
)
@pytest.mark.slow
def test_an_offset_on_stable_ground_is_not_change_whether_or_not_it_is_removed(tmp_path, options, kept, words):
    def heap(east, north):
        return np.maximum(3 - np.hypot(east - 60, north - 50) / 4, 0)

    result = update(tmp_path, flown(tmp_path, 0.4 + heap(X, Y)), **options)
    assert np.median(read(result.height) - TRUTH - heap(EAST, NORTH)) == pytest.approx(kept, abs=0.02)
    assert result.report["change"]["net_m3"] == pytest.approx(np.pi * 12**2, rel=0.05)
    assert words in said(result)
    assert not any(f"--{flag}" in text for flag in options for text in result.report["warnings"])


def test_a_sensor_that_is_given_overrules_the_file(tmp_path):
    result = update(tmp_path, flown(tmp_path, 0.4), sensor="sonar")
    assert "The survey is soundings (sonar)." in said(result)
    assert np.median(read(result.height) - TRUTH) == pytest.approx(0.4, abs=0.02)


def test_a_ground_survey_is_fitted_to_the_model_only_if_the_model_is_trusted(tmp_path):
    rover = table(tmp_path / "rover.csv", X[::20], Y[::20], (hills(X, Y) + 0.4 + 0.02 * NOISE)[::20])
    levels = [np.median(read(update(tmp_path, rover, trust=trust).height) - TRUTH) for trust in ("auto", "model")]
    assert levels == pytest.approx([0.4, 0], abs=0.02)


def test_trusted_lines_are_still_tied_to_each_other(tmp_path):
    second = Y + 15 * np.sign(NOISE[::-1]) > 50
    z = hills(X, Y) + np.where(second, 0.1, -0.1) + 0.03 * NOISE
    lines = write_points(tmp_path / "lines.las", X, Y, z, gps_time=X / 60 + 600 * second, point_source_id=second + 1)
    assert rms(read(update(tmp_path, lines, OLD - 0.5, trust="survey").height) - TRUTH) < 0.04


def test_control_fixes_a_level_that_survey_and_model_both_miss(tmp_path):
    east, north = np.c_[PEGS, [400, 50]]
    control = table(tmp_path / "pegs.csv", east, north, hills(east, north))
    result = update(tmp_path, flown(tmp_path, 0.25), OLD - 0.3, control=control, no_report=False)
    assert rms(read(result.height) - TRUTH) < 0.04
    assert result.report["change"]["area_m2"] == 0

    *residuals, beyond = json.loads(result.report_json.read_text())["control"]["residuals"]
    assert [(each["x"] - WEST, each["y"] - SOUTH) for each in residuals] == list(zip(*PEGS, strict=True))
    assert [each["before_m"] for each in residuals] == pytest.approx([0.25] * 12, abs=0.06)
    assert [each["after_m"] for each in residuals] == pytest.approx([0] * 12, abs=0.06)
    assert beyond["before_m"] is beyond["after_m"] is None
    assert any("1 of its 13 points" in text for text in result.report["warnings"])

    page = result.report_html.read_text(encoding="utf-8")
    *rows, last = page.partition('id="control"')[2].partition("</table>")[0].split("<tr>")[2:]
    assert [float(row.split("<td>")[5]) for row in rows] == pytest.approx([0.25] * 12, abs=0.06)
    assert "not on the survey" in last


def test_a_blunder_among_the_control_points_shows_and_does_no_harm(tmp_path):
    control = table(tmp_path / "pegs.csv", *PEGS, hills(*PEGS) + 1.8 * (np.arange(12) == 3))
    result = update(tmp_path, flown(tmp_path, 0.25), OLD - 0.3, control=control)
    assert rms(read(result.height) - TRUTH) < 0.04
    assert result.report["control"]["residuals"][3]["after_m"] == pytest.approx(-1.8, abs=0.06)


def test_control_that_misses_the_survey_is_refused(tmp_path):
    control = table(tmp_path / "pegs.csv", PEGS[0] + 300, PEGS[1], hills(*PEGS))
    with pytest.raises(demassim.InputError, match=r"pegs\.csv: none of its points lies on the survey.*CRS"):
        update(tmp_path, flown(tmp_path), control=control)
    assert not list(tmp_path.glob("out*"))


def test_ground_that_is_declared_unstable_does_not_set_the_level(tmp_path):
    ice = write_features(tmp_path / "ice.gpkg", [shapely.box(WEST, SOUTH, WEST + 90, SOUTH + 100)])
    result = update(tmp_path, flown(tmp_path, 0.2 - 0.5 * (X < 90)), unstable=ice)
    change = read(result.height) - TRUTH
    assert [change[:, :85].mean(), change[:, 95:].mean()] == pytest.approx([-0.5, 0], abs=0.03)
    assert result.report["change"]["cut_m3"] == pytest.approx(0.5 * 9000, rel=0.06)


@pytest.mark.parametrize("sensor", ["lidar", "gnss"])
def test_a_survey_metres_off_with_no_stable_ground_fails_strict(tmp_path, sensor):
    with pytest.raises(demassim.SurveyRejectedError) as caught:
        update(tmp_path, flown(tmp_path, 6 + 3 * np.sin(X / 7) * np.sin(Y / 9)), sensor=sensor, strict=True)
    assert verdicts(caught.value.report)["bias"] == "fail"


@pytest.mark.parametrize("given", [[], ["stable", "old_sigma"], ["unstable", "align"], ["control"], ["trust"]], ids=str)
@pytest.mark.slow
def test_no_message_advises_a_flag_that_was_given(tmp_path, given):
    half = write_features(tmp_path / "half.gpkg", [shapely.box(WEST, SOUTH, WEST + 60, SOUTH + 100)])
    control = table(tmp_path / "pegs.csv", *PEGS, hills(*PEGS))
    values = {"stable": half, "unstable": half, "old_sigma": 0.05, "align": True, "control": control, "trust": "survey"}
    quarried = flown(tmp_path, -np.select([X < 40, X < 75, X < 105], [6, 4, 2]))
    result = update(tmp_path, quarried, **{name: values[name] for name in given})
    text = " ".join([said(result), *result.report["warnings"], *result.report["notes"]])
    named = {flag.replace("-", "_") for flag in re.findall(r"--([a-z-]+)", text)}
    assert not named & set(given)
    assert given or named >= {"control", "trust"}


@pytest.mark.parametrize(("stated", "is_overruled"), [(0.02, True), (0.15, False)])
def test_a_stated_noise_is_never_overruled_silently(tmp_path, stated, is_overruled):
    report = update(tmp_path, flown(tmp_path, noise=0.15), noise=stated).report
    assert report["points"]["noise_m"] == pytest.approx(0.15, rel=0.1)
    assert any(f"{stated:.3f} m that was stated" in text for text in report["warnings"]) == is_overruled


@pytest.mark.slow
def test_tiles_leave_no_trace_with_two_strata_a_seam_and_control(tmp_path):
    x, y, noise = scatter(50, 80, 3, seed=1)
    dense = write_points(tmp_path / "dense.las", x, y, hills(x, y) + 0.2 + 0.02 * noise, gps_time=x / 60)
    x, y, noise = scatter(55, 80, 0.3, seed=2)
    sparse = write_points(tmp_path / "sparse.las", x + 45, y, hills(x + 45, y) - 0.1 + 0.15 * noise)
    control, old = table(tmp_path / "pegs.csv", *PEGS, hills(*PEGS)), OLD - 0.3 + 0.1 * np.sin(EAST / 6)

    def tiled(size):
        result = update(tmp_path, [dense, sparse], old, control=control, tile_size=size)
        return np.array([read(result.change), read(result.sigma), read(result.change, 2)]), result.report["change"]

    (small, small_change), (large, large_change) = tiled(32), tiled(512)
    assert large[0, 15:19, :90].mean() > 0.05  # the seam, north of both files
    np.testing.assert_allclose(small, large, atol=1e-5, rtol=0)
    assert small_change["all"] == pytest.approx(large_change["all"], rel=1e-5)


@pytest.fixture(scope="module")
def deposited(tmp_path_factory):
    """The report for a line 0.2 m too high, with deposits 0.5 to 2.5 m deep and some 20 m wide."""
    order = np.sin(X / 9) * np.sin(Y / 8) + 0.2 * np.sin(X / 23 + Y / 31)

    @cache
    def report(percent):
        folder = tmp_path_factory.mktemp("deposits")
        rise = 0.2 + (order < np.percentile(order, percent)) * (1.5 + np.sin(X / 5 + Y / 7))
        return update(folder, flown(folder, rise)).report

    return report


@pytest.mark.parametrize("percent", [10, 34])
def test_scattered_deposits_are_change(deposited, percent):
    assert deposited(percent)["change"]["area_m2"] == pytest.approx(percent / 100 * TRUTH.size, rel=0.25)


def test_scattered_deposits_do_not_raise_the_models_sigma(deposited):
    assert deposited(10)["cells"]["old_sigma_m"] < 2 * 0.05


@pytest.mark.slow
def test_one_percent_more_change_does_not_flip_the_result(deposited):
    def removed(percent):
        return deposited(percent)["drift"]["mean_removed_m"]

    assert removed(10) == pytest.approx(0.2, abs=0.02)
    low, high = 10, 34
    while high - low > 1:  # this ends on the step, if there is one
        middle = (low + high) // 2
        is_below = abs(removed(middle) - removed(low)) > abs(removed(high) - removed(middle))
        low, high = (low, middle) if is_below else (middle, high)
    assert abs(removed(high) - removed(low)) < 0.05, (low, high)
