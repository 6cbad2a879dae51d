"""A survey that would make the model wrong is refused, and sound work is not, however much has changed."""

import json

import numpy as np
import pytest
from affine import Affine
from typer.testing import CliRunner

import demassim
from benchmarks.jobs.deliveries import write_table
from demassim.cli import app
from tests.scenes import SOUTH, WEST, centres, read, rms, write_grid, write_points

SIDE, MIDDLE = 200, np.s_[50:150, 50:150]
SEEDS = pytest.mark.parametrize("seed", range(3))


def rolling(east, north, seed, steepness=1 / 130):
    random, z = np.random.default_rng(seed), 100.0
    for length in (310, 190, 120, 75, 47, 29, 18):
        angle, phase = random.uniform(0, 2 * np.pi, 2)
        z += steepness * length * np.sin(2 * np.pi * (east * np.cos(angle) + north * np.sin(angle)) / length + phase)
    return z


class Site:
    """A good model, and points on its middle 120 m."""

    def __init__(self, folder, seed, count=6000, **grid):
        self.folder, self.random = folder, np.random.default_rng([seed, 1])
        self.truth = rolling(*centres(SIDE, SIDE), seed)
        self.old = write_grid(folder / "old.tif", self.truth + self.random.normal(0, 0.05, self.truth.shape), **grid)
        self.east, self.north = self.random.uniform(40, 160, (2, count))
        self.z = rolling(self.east, self.north, seed) + self.random.normal(0, 0.03, count)
        self.radius = np.hypot(self.east - 100, self.north - 100)

    def table(self, z, name="points.csv"):
        return write_table(self.folder / name, WEST + self.east, SOUTH + self.north, z)

    def cloud(self, z, shift=(0, 0)):
        east, north = self.east + shift[0], self.north + shift[1]
        return write_points(self.folder / "cloud.las", east, north, z, gps_time=self.east / 60)

    def update(self, survey, **options):
        return demassim.update_model(
            self.old, survey, self.folder / "out.tif", overwrite=True, no_report=True, **options
        )


@SEEDS
@pytest.mark.parametrize(
    ("offset", "cause"), [(1.8, "pole or antenna"), (-2, "pole or antenna"), (27, "--geoid"), (-404, "--crs")]
)
def test_gnss_points_at_a_wrong_level_are_refused_with_the_likely_cause(tmp_path, seed, offset, cause):
    site = Site(tmp_path, seed, 300)
    with pytest.raises(demassim.SurveyRejectedError, match=cause) as refusal:
        site.update(site.table(site.z + offset))
    assert refusal.value.report["acceptance"]["refused"] == ["bias"]
    assert {path.name for path in tmp_path.glob("out*")} == {"out_report.json"}


def test_a_pole_in_one_file_of_two_is_refused_by_name(tmp_path):
    site = Site(tmp_path, 0, 300)
    files = [
        write_table(tmp_path / name, WEST + site.east[own], SOUTH + site.north[own], site.z[own] + pole)
        for name, own, pole in (("monday.csv", site.east < 120, 0), ("tuesday.csv", site.east >= 120, 2))
    ]
    with pytest.raises(demassim.SurveyRejectedError, match=r"tuesday\.csv lies (1\.9|2\.0)\d m above"):
        site.update(files)


def test_the_command_exits_with_3_and_goes_on_when_the_check_is_accepted(tmp_path):
    site = Site(tmp_path, 0, 300)
    command = ["update", str(site.old), str(site.table(site.z + 1.8)), "-o", str(tmp_path / "out.tif"), "--overwrite"]
    assert CliRunner().invoke(app, command).exit_code == 3
    assert CliRunner().invoke(app, [*command, "--accept", "relief"]).exit_code == 3
    assert CliRunner().invoke(app, [*command, "--accept", "relief,bias"]).exit_code == 0
    assert json.loads((tmp_path / "out_report.json").read_text())["acceptance"]["accepted"] == ["bias"]


@pytest.mark.parametrize(("trust", "level"), [("survey", 1.8), ("model", 0)])
def test_saying_whose_level_is_right_settles_an_offset(tmp_path, trust, level):
    site = Site(tmp_path, 1, 300)
    result = site.update(site.table(site.z + 1.8), trust=trust)
    assert np.median((read(result.height) - site.truth)[MIDDLE]) == pytest.approx(level, abs=0.03)


@SEEDS
def test_an_offset_that_is_kept_is_in_the_sigma_of_heights_and_volumes(tmp_path, seed):
    site = Site(tmp_path, seed, 300)
    result = site.update(site.table(site.z + 0.25))
    error, sigma = (read(result.height) - site.truth)[MIDDLE], read(result.sigma)[MIDDLE]
    assert np.mean(np.abs(error) < 1.96 * sigma) > 0.85 and np.median(sigma) < 0.3
    assert abs(result.report["change"]["all"]["net_m3"]) < 1.96 * result.report["change"]["all"]["net_sigma_m3"]


@SEEDS
@pytest.mark.parametrize("shift", [(5, 0), (-8, 9)])
def test_a_clear_shift_is_removed_and_shows_as_no_change(tmp_path, seed, shift):
    site = Site(tmp_path, seed)
    result = site.update(site.cloud(site.z, shift))
    found = result.report["alignment"]
    assert (found["shift_east_m"], found["shift_north_m"]) == pytest.approx(shift, abs=0.1)
    assert rms(read(result.height) - site.truth) < 0.05 and result.report["change"]["area_m2"] == 0


def test_no_align_keeps_a_shift(tmp_path):
    site = Site(tmp_path, 0)
    result = site.update(site.cloud(site.z, (5, 0)), align=False, drift="off")
    assert rms((read(result.height) - rolling(centres(SIDE, SIDE)[0] - 5, centres(SIDE, SIDE)[1], 0))[MIDDLE]) < 0.06


@SEEDS
@pytest.mark.parametrize("shift", [(30, 0), (-36, 48)])
def test_a_survey_far_out_of_place_is_refused_until_it_may_be_moved(tmp_path, seed, shift):
    site = Site(tmp_path, seed)
    with pytest.raises(demassim.SurveyRejectedError, match=r"out of place.*--align"):
        site.update(site.cloud(site.z, shift))
    assert rms(read(site.update(site.cloud(site.z, shift), align=True).height) - site.truth) < 0.05


@SEEDS
def test_a_survey_of_somewhere_else_is_refused(tmp_path, seed):
    site = Site(tmp_path, seed)
    with pytest.raises(demassim.SurveyRejectedError) as refusal:
        site.update(site.cloud(rolling(site.east, site.north, seed + 10, 1 / 60)))
    assert "relief" in refusal.value.report["acceptance"]["refused"]


@SEEDS
def test_swapped_axes_on_a_site_grid_are_named(tmp_path, seed):
    site = Site(tmp_path, seed, 300, crs=None, transform=Affine(1, 0, 1000, 0, -1, 1000 + SIDE))
    with pytest.raises(demassim.SurveyRejectedError, match=r"x and y swapped.*--columns"):
        site.update(write_table(tmp_path / "pegs.csv", 1000 + site.north, 1000 + site.east, site.z))


GREAT_CHANGE = {
    "quarry": lambda site: site.z - np.clip(62 - site.radius, 0, 20),
    "part of a pit": lambda site: site.z - 0.1 * np.maximum(np.hypot(site.east - 40, site.north - 40) - 10, 0),
    "heap": lambda site: site.z + 0.4 * (60 - np.maximum(np.abs(site.east - 100), np.abs(site.north - 100))),
    "graded pad": lambda site: np.median(site.z) + 0.005 * site.east,
    "flood": lambda site: site.z + 0.5 * np.sin(site.east / 9) * np.cos(site.north / 13),
}


@SEEDS
@pytest.mark.parametrize("change", GREAT_CHANGE)
@pytest.mark.parametrize(("count", "kind"), [(300, "table"), (6000, "cloud")])
def test_great_change_is_neither_refused_nor_moved(tmp_path, seed, change, count, kind):
    site = Site(tmp_path, seed, count)
    report = demassim.inspect_file(getattr(site, kind)(GREAT_CHANGE[change](site)), site.old).report
    assert not report["acceptance"]["refused"] and not report["alignment"]["applied"]


def two_lines(folder, ground, seed, step=0.0):
    """Each sees the ground through other gaps in the trees."""
    random, line = np.random.default_rng(seed), np.repeat([1, 2], 12_000)
    east, north = random.uniform(0, 270, (2, line.size))
    seen = random.random(line.size) < 0.5 + 0.5 * np.sin(east / 3 + 2 * line) * np.sin(north / 4 + line)
    east, north, line = east[seen], north[seen], line[seen]
    z = ground(east, north) + random.normal(0, 0.03, line.size) + step * (line - 1.5)
    return write_points(folder / "lines.las", east, north, z, point_source_id=line, gps_time=1000 * line + east / 60)


@pytest.mark.parametrize("step", [0, 0.4])
def test_how_lines_differ_does_not_depend_on_the_model(tmp_path, step):
    truth = rolling(*centres(270, 270), 0, 0.04)
    survey = two_lines(tmp_path, lambda east, north: rolling(east, north, 0, 0.04), 0, step)
    models = [(truth, 1), (truth.reshape(9, 30, 9, 30).mean((1, 3)), 30), (0 * truth + np.median(truth), 1)]
    for heights, cell in models:
        drift = demassim.inspect_file(survey, write_grid(tmp_path / "old.tif", heights, cell)).report["drift"]
        assert drift["mismatch_before_m"] == pytest.approx(step, abs=0.06)


@SEEDS
@pytest.mark.parametrize("relief", [0, 1], ids=["flat model", "wide pit"])
def test_lines_that_agree_are_not_tilted_together(tmp_path, seed, relief):
    def before(east, north):
        return 100 + relief * (0.5 * np.sin(east / 23) + 0.4 * np.cos(north / 31))

    def after(east, north):
        return before(east, north) - 0.02 * np.clip(260 - np.hypot(east - 230, north - 200), 0, 240)

    old = before(*centres(270, 270)) + np.random.default_rng(seed).normal(0, 0.05 * relief, (270, 270))
    result = demassim.update_model(
        write_grid(tmp_path / "old.tif", old), two_lines(tmp_path, after, seed), tmp_path / "out.tif"
    )
    assert rms(read(result.height) - after(*centres(270, 270))) < 0.03
