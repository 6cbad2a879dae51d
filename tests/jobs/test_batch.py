import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyogrio
import pytest
import shapely
from typer.testing import CliRunner

import demassim
from demassim.cli import app
from demassim.io.files.outputs import locked
from demassim.jobs.inputs import fingerprint
from tests.agency import HEAP, PIT, SIZE, ground, mound, write_survey
from tests.scenes import assert_sigma_fits, centres, read, rms, write_grid

EAST, NORTH = centres(SIZE, SIZE)
ON_HEAP, ON_PIT = (mound(EAST, NORTH, centre) > 1 for centre in (HEAP, PIT))
STABLE = mound(EAST, NORTH, HEAP) + mound(EAST, NORTH, PIT) == 0
WINTER, SPRING = "{files: winter.laz, date: 2025-02-01}", "{files: spring.laz, date: 2026-04-11}"
AUTUMN = '{files: "autumn/*.laz", date: 2026-10-02}'


def write_job(*surveys, more=""):
    Path("job.yaml").write_text(f"model: old.tif\noutput: results/current.tif\nsurveys: [{', '.join(surveys)}]\n{more}")
    return "job.yaml"


def batch(*words):
    return CliRunner().invoke(app, ["batch", *words])


def stamps(folder="results"):
    return {path: (path.stat().st_mtime_ns, path.stat().st_ino) for path in [Path(folder), *Path(folder).rglob("*")]}


@pytest.mark.slow
def test_three_epochs_out_of_order(agency):
    result = demassim.run_job(
        write_job(AUTUMN, WINTER, SPRING, more="drape: {network: roads.gpkg, decouple: bridge}\ncompress: true")
    )
    heights, sigma = read(result.output), read("results/current_sigma.tif")
    error = heights - ground(2026.8, EAST, NORTH)
    assert max(rms(error[ON_HEAP]), rms(error[ON_PIT])) < 0.07
    for files in ("winter.laz", "spring.laz", "autumn"):
        alone = demassim.update_model("old.tif", files, "alone.tif", overwrite=True)
        assert rms(sigma[STABLE]) < rms(read(alone.sigma)[STABLE])
        assert rms(error[STABLE]) < rms((read(alone.height) - ground(2026.8, EAST, NORTH))[STABLE])
    assert_sigma_fits(error, sigma)

    altered, changed = (read("results/current_source.tif", band) for band in (1, 2))
    assert [np.median(each) for each in (altered, changed[ON_PIT], changed[ON_HEAP], changed[STABLE])] == [3, 2, 3, 0]
    assert np.array_equal(demassim.decompress_array(Path("results/current.dmz").read_bytes()), heights)
    bridge = shapely.get_coordinates(
        shapely.from_wkb(pyogrio.raw.read("results/current_roads.gpkg")[2][1]), include_z=True
    )
    assert bridge[:, 2] == pytest.approx(ground(2026.8, np.array([55, 85]), 30), abs=0.3)

    ledger = json.loads(result.ledger.read_text())
    first = ledger["steps"][ledger["progressive"][0]["step"]]
    assert first["inputs"] == {"../winter.laz": hashlib.sha256(Path("winter.laz").read_bytes()).hexdigest()}
    assert (first["version"], ledger["products"]["drape"]["settings"]["decouple"]) == (demassim.__version__, "bridge")
    links = re.findall(r'href="\./([^"]+)"', result.report_html.read_text())
    assert sum(link.endswith("_report.html") for link in links) == 3
    assert all(Path("results", unquote(link)).exists() for link in links)


@pytest.mark.slow
def test_only_what_depends_on_a_change_is_redone(agency):
    def done(*surveys, more="terrain: [slope, hillshade]"):
        return [name.split()[-1] for name in demassim.run_job(write_job(*surveys, more=more)).done]

    assert done(WINTER, SPRING) == ["winter", "spring", "model", "slope", "hillshade"]
    before = stamps()
    assert done(SPRING, WINTER, more="terrain: [slope, hillshade]\ndefaults: {workers: 1, cmax: 1}") == []
    assert stamps() == before
    os.utime("winter.laz")
    assert done(WINTER, SPRING, more="terrain: [slope, {attribute: hillshade, altitude: 30}]") == ["hillshade"]
    assert done(WINTER, SPRING, AUTUMN, more="") == ["autumn", "model"]
    assert done(WINTER, SPRING.replace("}", ", noise: 0.1}"), AUTUMN, more="") == ["spring", "autumn", "model"]
    assert len(list(Path("results/current_steps").glob("20*"))) == 3

    status = Path("autumn/0.laz").stat()
    write_survey(Path("autumn/0.laz"), 2026.9, 0, 50)
    os.utime("autumn/0.laz", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert done(WINTER, SPRING.replace("}", ", noise: 0.1}"), AUTUMN, more="") == ["autumn", "model"]
    assert "current_slope.tif: it is from an earlier run" in demassim.run_job("job.yaml").warnings[0]


@pytest.mark.slow
def test_a_job_can_be_moved_its_early_steps_deleted_and_its_surveys_archived(agency, monkeypatch):
    demassim.run_job(write_job(WINTER, SPRING))
    monkeypatch.chdir(shutil.copytree(agency, agency / "moved [2026]"))
    Path("winter.laz").unlink()
    next(Path("results/current_steps").glob("2025*/model.tif")).unlink()
    result = demassim.run_job(Path(write_job(WINTER, SPRING, AUTUMN)).absolute())
    assert (result.done, result.errors) == (("2026-10-02 autumn", "model"), [])
    assert "winter was kept" in result.warnings[-1]
    before = read(result.output)
    with pytest.raises(demassim.DemassimError, match="cannot be made again"):
        demassim.run_job(write_job(WINTER, AUTUMN))
    assert np.array_equal(read(result.output), before)


def test_a_survey_older_than_the_model_does_not_undo_newer_change(agency):
    archive = "{files: archive.laz, date: 2019-05-20}"
    heights = read(demassim.run_job(write_job(archive, more="model_date: 2022-06-01")).output)
    assert np.array_equal(heights[ON_HEAP], read("old.tif")[ON_HEAP])
    assert not read("results/current_source.tif")[ON_HEAP].any()
    assert rms((heights - ground(2022, EAST, NORTH))[STABLE]) < 0.06
    assert rms((read(demassim.run_job(write_job(archive)).output) - ground(2019, EAST, NORTH))[ON_HEAP]) < 0.1


@pytest.mark.slow
def test_the_conservative_model_takes_only_passes_up_to_its_release(agency):
    write_survey(agency / "biased.laz", 2025.6, bias=3)
    biased = "{files: biased.laz, date: 2025-08-01, trust: model}"
    result = demassim.run_job(
        write_job(WINTER, biased, SPRING, AUTUMN, more="conservative: {release_date: 2026-04-11}")
    )
    assert [each["status"] for each in result.surveys] == ["applied"] * 4
    assert [each["status"] for each in result.conservative] == ["applied", "rejected", "applied", "after release"]
    assert sum("winter" in name for name in result.done) == 1
    released = read("results/current_conservative.tif")
    assert np.array_equal(released, read(demassim.run_job(write_job(WINTER, SPRING)).output))
    demassim.run_job(write_job(WINTER, more="conservative: {release_date: 2020-01-01}"))
    assert np.array_equal(read("results/current_conservative.tif"), read("old.tif"))
    assert not Path("results/current_conservative_sigma.tif").exists()
    assert batch(write_job(WINTER, biased.replace("trust: model", "strict: true"))).exit_code == 3


@pytest.mark.slow
def test_bad_surveys_and_stages_are_reported_and_the_others_go_on(agency):
    Path("cut.laz").write_bytes(Path("spring.laz").read_bytes()[:9000])
    bad = [
        "{files: cut.laz, date: 2025-03-01, name: <b>cut}",
        "{files: none.laz, date: 2025-04-01}",
        WINTER.replace("02-01", "05-01"),
    ]
    result = batch(write_job(WINTER, *bad, SPRING, more="drape: none.gpkg\ncompress: true"), "--json")
    assert result.exit_code == 1
    assert [each["status"] for each in json.loads(result.stdout)["surveys"]] == ["applied", *["failed"] * 3, "applied"]
    assert all(f"error: {name}" in result.stderr for name in ("cut.laz", "none.laz", "winter.laz", "none.gpkg"))
    assert rms((read("results/current.tif") - ground(2026.3, EAST, NORTH))[ON_PIT]) < 0.1
    assert Path("results/current.dmz").exists()
    assert "&lt;b&gt;cut" in Path("results/current_report.html").read_text()


def test_a_dry_run_checks_and_plans_and_writes_nothing(agency):
    write_survey(agency / "far.laz", 2025, 9000, 9100)
    job = write_job(
        SPRING,
        "{files: far.laz, date: 2025-03-01}",
        "{files: winter.laz, date: 2025-01-01, crs: nowhere}",
        more="assess: none.csv",
    )
    before, result = stamps("."), batch(job, "--dry-run")
    assert result.exit_code == 1
    assert all(cause in result.stderr for cause in ("does not overlap", "not a known CRS", "none.csv"))
    assert "to do      2026-04-11 spring" in result.stdout
    assert set(stamps(".")) == set(before)
    demassim.run_job(write_job(WINTER))
    planned = demassim.run_job(write_job(WINTER, SPRING), dry_run=True)
    assert [each["status"] for each in (*planned.surveys, *planned.stages)] == ["applied", "to do", "to do"]


def test_no_file_of_the_users_is_lost(agency):
    Path("results").mkdir()
    Path("results/current_sigma.tif").write_text("mine")
    assert "--overwrite" in batch(write_job(WINTER)).stderr
    assert [path.name for path in Path("results").iterdir()] == ["current_sigma.tif"]
    heights = read(demassim.run_job("job.yaml", overwrite=True).output)
    write_grid("results/current.tif", heights + 1)
    assert "was kept as" in demassim.run_job("job.yaml").warnings[0]
    assert np.array_equal(read("results/current.tif"), heights)
    assert read(next(Path("results").glob("current.tif.changed-*"))) == pytest.approx(heights + 1)
    Path("job.yaml").write_text(f"model: old.tif\noutput: old.tif\nsurveys: [{WINTER}]")
    assert "never modified" in batch("job.yaml", "--overwrite").stderr


def test_a_second_run_on_one_output_is_turned_away(agency):
    with locked(Path("results/current_steps/.lock"), Path("results/current.tif")):
        result = batch(write_job(WINTER))
    assert (result.exit_code, "another run" in result.stderr) == (1, True)
    assert batch("job.yaml").exit_code == 0


@pytest.mark.parametrize(("text", "message"), [('{"format": 1, "steps": 3', "damaged"), ('{"format": 99}', "Upgrade")])
def test_a_ledger_that_cannot_be_read_stops_the_job(agency, text, message):
    Path("results").mkdir()
    Path("results/current_ledger.json").write_text(text)
    with pytest.raises(demassim.InputError, match=message):
        demassim.run_job(write_job(WINTER))


def contents(folder):
    """Every file, with the bytes of those that hold no time."""
    names = [path.relative_to(folder) for path in Path(folder).rglob("*") if path.is_file()]
    return {
        name: Path(folder, name).read_bytes() if name.suffix in (".tif", ".dmz", ".html") else None for name in names
    }


@pytest.mark.slow
def test_a_run_stopped_after_any_file_resumes_to_the_same_result(agency, monkeypatch):
    """A copy of the folder, unfinished files and all, is what a kill at that moment would leave."""
    write_job(
        "{files: pegs.csv, date: 2026-01-01}",
        "{files: checkpoints.csv, date: 2026-02-01}",
        more="compress: true\ndefaults: {no_report: true, workers: 1}",
    )
    rename, moments = Path.replace, []

    def rename_and_copy(source, target):
        rename(source, target)
        if ".demassim-staging" not in str(target):
            moments.append(shutil.copytree("results", f"moment{len(moments)}"))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", rename_and_copy)
        demassim.run_job("job.yaml")
    whole = contents("results")
    assert len(moments) > 20
    for moment in moments:
        shutil.rmtree("results")
        Path(moment).rename("results")
        assert demassim.run_job("job.yaml").errors == []
        assert contents("results") == whole


@pytest.mark.slow
def test_a_killed_process_leaves_no_lock_and_its_finished_steps(agency):
    command = [sys.executable, "-m", "demassim", "batch", write_job(WINTER, SPRING)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert any("applying 2026" in line for line in process.stderr)
        process.kill()
    assert demassim.run_job("job.yaml").done == ("2026-04-11 spring", "model")


def test_fingerprints_never_change():
    """If this fails, an upgrade would redo every user's history."""
    assert fingerprint("a", {"b": (1, 2.5)}) == hashlib.sha256(b'["a", {"b": [1, 2.5]}]').hexdigest()[:20]


@pytest.mark.slow
def test_fort_braggs_epochs_run_as_one_job(data, tmp_path):
    folder = data / "pairs/fortbragg"
    surveys = [{"files": str(folder / f"elevation_{year}.tif"), "date": f"{year}-06-01"} for year in (2016, 2012)]
    surveys.append({"files": str(folder / "points_2004.laz"), "date": "2004-06-01"})
    (tmp_path / "job.yaml").write_text(
        json.dumps({"model": str(folder / "elevation_2004.tif"), "output": "out.tif", "surveys": surveys})
    )
    result = demassim.run_job(tmp_path / "job.yaml")
    assert [each["status"] for each in result.surveys] == ["applied"] * 3
    latest = read(folder / "elevation_2016.tif")
    assert np.std(read(result.output) - latest) < np.std(read(folder / "elevation_2004.tif") - latest) / 1.5
