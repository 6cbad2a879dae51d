"""Of two runs on one output, exactly one writes."""

import errno
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from typer.testing import CliRunner

import demassim
from demassim.cli import app
from demassim.core.errors import OutputError
from demassim.io.files import outputs as atomic
from demassim.io.files.outputs import staged_outputs
from tests.agency import write_agency

# A command, and the output that a rival takes.
COMMANDS = {
    "update old.tif pegs.csv -o OUT/a.tif --no-report": "a_sigma.tif",
    "update old.tif pegs.csv -o OUT/a.vrt --no-report": "a.vrt",
    "grid spring.laz -o OUT/a.tif --no-report": "a_sigma.tif",
    "change old.tif reference.tif -o OUT/a.tif": "a_sigma.tif",
    "mesh old.tif --tolerance 0.2 -o OUT/a.xml": "a.xml",
    "batch OUT.yaml": "a.tif",
    "filter old.tif -o OUT/a.tif": "a.tif",
    "ground spring.laz -o OUT/a.laz": "a.laz",
    "resample old.tif --res 2 -o OUT/a.tif": "a.tif",
    "terrain old.tif --attribute contours -o OUT/a.gpkg": "a.gpkg",
    "sample old.tif pegs.csv -o OUT/a.csv": "a.csv",
    "profile old.tif roads.gpkg -o OUT/a.csv": "a.csv",
    "assess old.tif checkpoints.csv -o OUT/a.html": "a.html",
    "volume old.tif reference.tif -o OUT/a.csv": "a.csv",
    "drape roads.gpkg old.tif -o OUT/a.gpkg": "a.gpkg",
    "osm map.osm.pbf old.tif -o OUT/a.osm.pbf": "a.osm.pbf",
    "compress old.tif -o OUT/a.dmz": "a.dmz",
    "decompress old.dmz -o OUT/a.tif": "a.tif",
    "synth demo -o OUT": "old.tif",
    "demo -o OUT": "old.tif",
}
JOB = "model: old.tif\noutput: {}/a.tif\nsurveys: [{{files: pegs.csv, date: 2026-01-01, no_report: true}}]"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = write_agency(tmp_path_factory.mktemp("rivals"))
    demassim.compress_model(folder / "old.tif", folder / "old.dmz")
    return folder


@pytest.fixture
def out(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(inputs)
    Path(f"{tmp_path.name}.yaml").write_text(JOB.format(tmp_path.name))
    return Path(tmp_path.name)


def test_every_command_that_writes_is_tried():
    assert {line.split()[0] for line in COMMANDS} == {each.name for each in app.registered_commands} - {
        "inspect",
        "compile",
    }


@pytest.mark.parametrize(("line", "name"), COMMANDS.items())
def test_a_result_that_appears_after_the_first_check_is_kept(out, monkeypatch, line, name):
    claim = atomic.claim

    def let_a_rival_finish(folders):
        if not (out / name).exists():
            (out / name).write_text("the rival's")
        claim(folders)

    monkeypatch.setattr(atomic, "claim", let_a_rival_finish)
    result = CliRunner().invoke(app, line.replace("OUT", str(out)).split())
    assert result.exit_code == 1 and f"{out / name}: it exists already" in result.stderr
    assert {path.name: path.read_text() for path in out.glob("*") if path.is_file() and "ledger" not in path.name} == {
        name: "the rival's"
    }


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_of_runs_that_start_together_one_writes_all_the_outputs(tmp_path, overwrite, seed):
    targets, runs = [tmp_path / "a.tif", tmp_path / "b.tif"], 2 + seed
    start, all_have_tried = threading.Barrier(runs), threading.Barrier(runs)

    def run(number):
        start.wait()
        try:
            with staged_outputs(targets, overwrite=overwrite) as staged:
                for target in targets:
                    staged.path(target).write_text(str(number))
                all_have_tried.wait(30)
        except OutputError as error:
            all_have_tried.wait(30)
            return str(error)
        return None

    with ThreadPoolExecutor(runs) as pool:
        errors = list(pool.map(run, range(runs)))
    assert errors.count(None) == 1 and all("another run is writing it" in error for error in errors if error)
    assert {path: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(targets, str(errors.index(None)))


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_name_taken_at_the_last_moment_undoes_the_other_outputs(tmp_path, monkeypatch, hard_links):
    first, last, link = tmp_path / "a.tif", tmp_path / "b.tif", os.link

    def link_after_a_rival(source, target):
        if target == last:
            last.write_text("the rival's")
        if not hard_links:
            raise PermissionError(errno.EPERM, "not supported")
        link(source, target)

    monkeypatch.setattr(os, "link", link_after_a_rival)
    with pytest.raises(OutputError, match="in the meantime"), staged_outputs([first, last], overwrite=False) as staged:
        staged.path(first).write_text("ours")
        staged.path(last).write_text("ours")
    assert {path: path.read_text() for path in tmp_path.iterdir()} == {last: "the rival's"}


def test_a_killed_run_holds_no_name(tmp_path, run_python):
    killed = run_python(
        "import os; from demassim.io.files.outputs import staged_outputs\nwith staged_outputs(['a']): os._exit(9)"
    )
    assert killed.returncode == 9
    with staged_outputs([tmp_path / "a"], overwrite=False) as staged:
        staged.path(tmp_path / "a").write_text("ours")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["ours"]


def test_a_job_that_lost_a_name_does_not_take_the_winners_file_for_its_own(out):
    with staged_outputs([out / "a.tif"]) as rival:
        rival.path(out / "a.tif").write_text("the rival's")
        with pytest.raises(OutputError, match="another run is writing it"):
            demassim.run_job(f"{out}.yaml")
    with pytest.raises(OutputError, match="exists already"):
        demassim.run_job(f"{out}.yaml")
    assert (out / "a.tif").read_text() == "the rival's"
