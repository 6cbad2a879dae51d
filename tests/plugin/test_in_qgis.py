"""The built zip in real QGIS. `make test-qgis` runs these."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import laspy
import numpy as np
import pyogrio
import pytest
from typer.testing import CliRunner

from demassim.cli import app
from tests.agency import write_agency
from tests.scenes import read
from tests.servers import serving

pytestmark = pytest.mark.skipif("QGIS_ENV" not in os.environ, reason="`make test-qgis` runs it")
HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("qgis") / "Relevé d'été; $HOME"
    folder.mkdir()
    return write_agency(folder)


@pytest.fixture(scope="module")
def qgis(site):
    plugins = site.parent / "plugins"
    shutil.unpack_archive(HERE.parent.parent / "dist/demassim-qgis.zip", plugins)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment.setdefault("DEMASSIM_EXE", str(Path(sys.executable).with_name("demassim")))
    environment |= {"QT_QPA_PLATFORM": "offscreen", "QGIS_PLUGINPATH": str(plugins)}
    environment |= {"QGIS_CUSTOM_CONFIG_PATH": str(site.parent / "profile")}

    def run(*words, stdin=None, **variables):
        line = ["micromamba", "run", "-p", os.environ["QGIS_ENV"], "env", "PROJ_NETWORK=OFF", *map(str, words)]
        return subprocess.run(line, input=stdin, env=environment | variables, cwd=site, capture_output=True, text=True)

    assert run("qgis_process", "plugins", "enable", "demassim").returncode == 0
    return run


def process(qgis, command, inputs, **variables):
    return qgis("qgis_process", "run", f"demassim:{command}", "-", stdin=json.dumps({"inputs": inputs}), **variables)


def content(path):
    if path.suffix == ".tif":
        return read(path)
    if path.suffix == ".laz":
        return np.array(laspy.read(path).classification)
    if path.suffix == ".html":
        return json.loads(path.with_suffix(".json").read_text())["verdict"]
    return path.read_text() if path.suffix == ".csv" else list(pyogrio.raw.read(path)[2])


@pytest.mark.parametrize(
    ("line", "suffix", "inputs"),
    [
        (
            "update old.tif autumn/0.laz autumn/50.laz --policy replace --no-align --neighbours 8",
            ".tif",
            {"old": "old.tif", "new": ["autumn/0.laz", "autumn/50.laz"], "policy": "replace", "align": "no"}
            | {"neighbours": 8},
        ),
        ("grid autumn --res 2", ".tif", {"survey": ["autumn"], "res": 2}),
        ("change old.tif reference.tif", ".tif", {"first": "old.tif", "later": ["reference.tif"]}),
        ("volume reference.tif --base -5", ".csv", {"surface": "reference.tif", "base": "-5"}),
        (
            "assess reference.tif checkpoints.csv --tolerance 0.1",
            ".html",
            {"dem": "reference.tif", "reference": "checkpoints.csv", "tolerance": 0.1},
        ),
        ("ground lidar.laz", ".laz", {"cloud": "lidar.laz"}),
        (
            "terrain old.tif --attribute hillshade --azimuth 0",
            ".tif",
            {"dem": "old.tif", "attribute": "hillshade", "azimuth": 0},
        ),
        ("mesh old.tif --tolerance 0.5", ".dxf", {"dem": "old.tif", "tolerance": 0.5}),
        ("drape roads.gpkg old.tif", ".gpkg", {"network": "roads.gpkg", "dems": ["old.tif"]}),
    ],
    ids=lambda value: value.split()[0] if isinstance(value, str) else "",
)
def test_each_algorithm_gives_the_command_lines_result(qgis, site, monkeypatch, line, suffix, inputs):
    monkeypatch.chdir(site)
    command = line.split()[0]
    ours, theirs = site / f"{command} à nous{suffix}", site / f"{command}{suffix}"
    assert CliRunner().invoke(app, [*line.split(), "-o", str(theirs)]).exit_code == 0
    done = process(qgis, command, inputs | {"output": str(ours)})
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["results"]["output"] == str(ours)
    np.testing.assert_equal(content(ours), content(theirs))


def test_a_refusal_is_its_sentence_and_a_name_with_a_dash_is_no_flag(qgis, site):
    done = process(qgis, "mesh", {"dem": "--help", "tolerance": 1, "output": "never.xml"})
    assert done.returncode and "--help: there is no such file" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("script", "words"),
    [(None, "was not found"), ("exit 2", "too old"), ("""echo '{"format": 2, "version": "9.0"}'""", "version 9.0")],
)
def test_a_missing_or_unfit_program_is_explained(qgis, tmp_path, script, words):
    program = tmp_path / "demassim"
    if script:
        program.write_text(f"#!/bin/sh\n{script}\n")
        program.chmod(0o755)
    done = qgis("python", HERE / "desktop.py", "problem", DEMASSIM_EXE=str(program))
    assert words in done.stdout and "pipx install" in done.stdout, done.stderr


@pytest.mark.parametrize("scene", ["layers", "points", "results", "cancel", "address"])
def test_with_a_project(qgis, site, scene):
    with serving(site) as server:
        server.token = "token=s3cret"
        done = qgis("python", HERE / "desktop.py", scene, SERVER=server.url)
    assert done.stdout.endswith("passed\n"), done.stderr
