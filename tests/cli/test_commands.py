import json
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

from demassim.cli import app
from tests.scenes import centres, hills, read, scatter, write_grid, write_points


def run(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, y, noise = scatter(40, 40)
    write_grid("old.tif", hills(*centres(40, 40)))
    write_points("new.laz", x, y, hills(x, y) + 0.3 + 0.02 * noise)
    write_points("far.laz", x + 9000, y, hills(x, y))
    write_points("trees.laz", x, y, hills(x, y), classification=5)
    (tmp_path / "junk.laz").write_bytes(b"not a cloud")
    (tmp_path / "cut.laz").write_bytes((tmp_path / "new.laz").read_bytes()[:9000])
    (tmp_path / "taken_sigma.tif").write_text("mine")
    return tmp_path


def test_update_names_its_output_and_says_what_it_removed(folder):
    result = run("update old.tif new.laz")
    assert result.exit_code == 0
    assert "+0.30 m on average" in result.stdout
    assert "--drift off" in result.stdout
    assert np.abs(read("old_updated_change.tif")).max() < 0.05


def test_json_is_all_that_goes_to_stdout_and_quiet_prints_nothing(folder):
    assert json.loads(run("update old.tif new.laz --json").stdout)["points"]["read"] == 3200
    assert run("-q update old.tif new.laz --overwrite").stdout == ""


def test_flags_override_a_config_file(folder):
    (folder / "job.yaml").write_text("drift: off\nneighbours: 8\n")
    settings = json.loads(run("update old.tif new.laz --config job.yaml --neighbours 5 --json").stdout)["settings"]
    assert (settings["drift"], settings["neighbours"]) == ("off", 5)


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("update gone.tif new.laz", 1, ["gone.tif", "no such file"]),
        ("update old.tif gone.laz", 1, ["gone.laz", "no such file"]),
        ("update old.tif junk.laz", 1, ["junk.laz"]),
        ("update old.tif new.laz cut.laz", 1, ["cut.laz"]),
        ("update old.tif far.laz -o deep/er/out.tif", 1, ["far.laz", "does not overlap", "--crs"]),
        ("update old.tif trees.laz", 1, ["trees.laz", "no ground points", "--classes"]),
        ("update old.tif new.laz -o taken.tif", 1, ["taken_sigma.tif", "--overwrite"]),
        ("update old.tif new.laz -o old.tif --overwrite", 1, ["old.tif", "input"]),
        ("update old.tif new.laz --covariance 3", 2, ["--covariance", "0.5,45"]),
        ("update old.tif new.laz --noise -1", 2, ["--noise"]),
        ("filter old.tif -o old.tif --overwrite", 1, ["old.tif", "input"]),
    ],
)
def test_bad_input_gets_a_short_error_and_writes_nothing(folder, line, code, words):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    result = run(line)
    assert result.exit_code == code
    assert result.stderr.startswith("error: ") and len(result.stderr.splitlines()) <= 2
    assert all(word in result.stderr for word in words)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.slow
def test_the_demo_improves_its_model(tmp_path):
    result = json.loads(run(f"demo -o {tmp_path} --json").stdout)
    assert result["updated_rmse_m"] < 0.05 < result["old_rmse_m"]


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "demassim", "--help"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.split("|")[-1].strip() for line in log.splitlines()}
    assert "typer" in loaded and not loaded & {"numpy", "pydantic", "rasterio", "scipy"}


def test_a_real_process_reads_and_writes_tables_and_polygons(tmp_path):
    for line in ("synth stockpiles -o .", "volume control.csv --base 0 --zones zones.gpkg -o volumes.gpkg"):
        subprocess.run([sys.executable, "-m", "demassim", *line.split()], cwd=tmp_path, check=True)
    assert (tmp_path / "volumes.gpkg").exists()
