"""Commands under other encodings, terminals and shells than the developer's."""

import errno
import io
import json
import os
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pyogrio
import pytest
import shapely
from typer.testing import CliRunner

import demassim.cli
from demassim.cli import app, console
from tests.scenes import SOUTH, WEST, centres, hills, read, scatter, write_features, write_grid, write_points

COMMAND = [sys.executable, "-m", "demassim"]
UPDATE = ["update", "old.tif", "Höhe.laz", "-o", "out.tif", "--no-report"]


@pytest.fixture(autouse=True)
def files(in_an_empty_folder):
    x, y, noise = scatter(40, 40)
    write_grid("old.tif", hills(*centres(40, 40)))
    write_points("Höhe.laz", x, y, hills(x, y) + (np.hypot(x - 20, y - 20) < 6) + 0.02 * noise)


def run_in(encoding, words, monkeypatch):
    """The exit code and stdout."""
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as exit_:
        patch.setattr(sys, "stdout", stdout := io.TextIOWrapper(io.BytesIO(), encoding))
        app(words)
    stdout.flush()
    return exit_.value.code, stdout.buffer.getvalue()


@pytest.mark.parametrize("encoding", ["cp1250", "cp1251", "cp932", "ascii"])
@pytest.mark.slow
def test_a_summary_is_printed_in_any_code_page(encoding, monkeypatch):
    code, printed = run_in(encoding, UPDATE, monkeypatch)
    assert code == 0 and b" m2: cut " in printed and b" m3" in printed


def test_json_and_help_are_whole_in_ascii(monkeypatch):
    code, printed = run_in("ascii", [*UPDATE, "--json"], monkeypatch)
    assert code == 0 and json.loads(printed)["inputs"]["surveys"][0]["path"].endswith("Höhe.laz")
    for words in ([], *([command.name] for command in app.registered_commands)):
        assert run_in("ascii", [*words, "--help"], monkeypatch)[0] == 0


@pytest.mark.parametrize("flags", [["--dry-run"], []])
@pytest.mark.slow
def test_a_job_with_accented_names_runs_under_an_ascii_locale(flags):
    job = "model: old.tif\noutput: é.tif\nsurveys: [{files: Höhe.laz, name: Forêt, date: 2026-01-01, no_report: true}]"
    Path("job.yaml").write_text(job, encoding="utf-8")
    ascii_locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    run = subprocess.run([*COMMAND, "batch", "job.yaml", *flags], env=os.environ | ascii_locale, capture_output=True)
    assert run.returncode == 0, run.stderr
    assert rb"For\xeat" in run.stdout and Path("é.tif").exists() == (not flags)


@pytest.mark.slow
def test_a_reader_that_leaves_stops_no_work_and_is_no_failure():
    reader, writer = os.pipe()
    os.close(reader)
    run = subprocess.run([*COMMAND, *UPDATE, "-v"], stdout=writer, stderr=writer)
    os.close(writer)
    assert run.returncode == 0 and read("out_change.tif")[20, 20] == pytest.approx(1, abs=0.1)


def test_a_result_that_does_not_fit_where_it_is_sent_is_a_failure(monkeypatch, capsys):
    class Full(io.StringIO):
        def write(self, text):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(sys, "stdout", Full())
    assert app(["batch", "--schema"], standalone_mode=False) == 1
    assert "could not be printed (No space left on device)" in capsys.readouterr().err


def test_a_command_needs_no_console(monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr(sys, "stderr", None)
    assert not app(UPDATE, standalone_mode=False) and Path("out.tif").exists()


def test_a_terminal_gets_the_same_words_in_lines_that_fit(monkeypatch):
    unbroken = CliRunner().invoke(app, UPDATE).stdout
    monkeypatch.setattr(console, "_terminal_width", lambda _: 80)
    wrapped = CliRunner().invoke(app, [*UPDATE, "--overwrite"]).stdout
    assert max(map(len, wrapped.splitlines())) < 80 < max(map(len, unbroken.splitlines()))
    assert [word for word in wrapped.split() if word.isalpha()] == [word for word in unbroken.split() if word.isalpha()]


@pytest.fixture
def autumn():
    Path("autumn").mkdir()
    write_grid("autumn/site.tif", read("old.tif") + np.random.default_rng(0).normal(0, 0.02, (40, 40)))
    write_grid("autumn/site_sigma.tif", np.full((40, 40), 0.02))
    Path("autumn/site.tif.aux.xml").write_text("<PAMDataset/>")


@pytest.mark.parametrize("pattern", ["autumn/*.tif", "autumn/*"])
@pytest.mark.parametrize("expanded", [False, True])
@pytest.mark.slow
def test_a_glob_means_the_same_whoever_expands_it(autumn, pattern, expanded):
    surveys = sorted(map(str, Path().glob(pattern))) if expanded else [pattern]
    result = CliRunner().invoke(app, ["update", "old.tif", *surveys, "-o", "out.tif", "--no-report", "--json"])
    assert [Path(each["path"]).name for each in json.loads(result.stdout)["inputs"]["surveys"]] == ["site.tif"]
    assert np.abs(read("out.tif") - read("old.tif")).max() < 0.1
    assert ("left out" in result.stderr) == expanded


def test_a_sigma_among_expanded_dems_gives_no_road_its_height(autumn):
    write_features("road.gpkg", [shapely.LineString([(WEST + 5, SOUTH + 20), (WEST + 35, SOUTH + 20)])])
    write_grid("autumn/site.tif", np.full((40, 40), np.nan))
    dems = [*sorted(map(str, Path().glob("autumn/*"))), "old.tif"]
    assert CliRunner().invoke(app, ["drape", "road.gpkg", *dems, "-o", "out.gpkg"]).exit_code == 0
    road = shapely.from_wkb(pyogrio.raw.read("out.gpkg")[2])
    x, y, z = shapely.get_coordinates(road, include_z=True).T
    assert z == pytest.approx(hills(x - WEST, y - SOUTH), abs=0.5)


def test_on_windows_the_command_gets_its_globs_and_not_typer(autumn, monkeypatch):
    given = []
    with monkeypatch.context() as patch:
        patch.setattr(demassim.cli, "make_app", lambda _: lambda arguments, **_: given.extend(arguments))
        patch.setattr(demassim.cli, "gc", Mock())
        patch.setattr(os, "environ", dict(os.environ))
        patch.setattr(sys, "argv", ["demassim", "update", "ol*.tif", "autumn/*.tif"])
        patch.setattr(sys, "platform", "win32")
        demassim.cli.main()
    assert given == ["update", "old.tif", "autumn/*.tif"]
