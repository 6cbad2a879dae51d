"""What lies around an output: odd paths, leftovers of other programs, and folders that refuse it."""

import errno
import os
import shutil
import sqlite3
import stat
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import shapely

import demassim
from demassim.core.errors import OutputError
from demassim.io.files.outputs import check_outputs, staged_outputs
from demassim.io.vector.features import read_features
from tests.scenes import SOUTH, WEST, centres, hills, scatter, write_features, write_grid, write_points

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def write_mounds(name, *eastings):
    """Each is 1 m high, with a radius of 6 m."""
    x, y, noise = scatter(80, 40, 4)
    mounds = sum(np.hypot(x - east, y - 20) < 6 for east in eastings)
    write_grid("old.tif", hills(*centres(40, 80)) + np.random.default_rng(1).normal(0, 0.05, (40, 80)))
    return write_points(name, x, y, hills(x, y) + mounds + 0.02 * noise)


def areas_in(path):
    shutil.copyfile(path, "plain.gpkg")
    return shapely.area(shapely.from_wkb(pyogrio.raw.read("plain.gpkg", layer="change")[2]))


def leave_an_edit_in_the_log(database, run_python):
    """As QGIS does while it has the file open, or when it crashes."""
    crash = run_python(
        f"import os, sqlite3; base = sqlite3.connect('{database}', isolation_level=None)\n"
        "base.execute('PRAGMA journal_mode=WAL'); base.execute('CREATE TABLE remarks (text TEXT)'); os._exit(0)"
    )
    assert crash.returncode == 0 and Path(f"{database}-wal").stat().st_size


def has_the_edit(database):
    with closing(sqlite3.connect(database)) as base:
        assert base.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return ("remarks",) in base.execute("SELECT name FROM sqlite_master").fetchall()


@pytest.mark.parametrize("output", ["final!v2.tif", "!Projects/out.tif", "a;b/c;d #1 %20.tif", "a.zip!b/é.vrt"])
@pytest.mark.slow
def test_every_output_is_where_it_was_asked_for(output):
    demassim.update_model("old.tif", write_mounds("new.las", 40), output, no_report=True)
    stem = Path(output).with_suffix("").as_posix()
    files = {path.as_posix() for path in Path().rglob("*") if path.is_file()}
    assert {name for name in files if not name.startswith(stem)} == {"old.tif", "new.las"}
    assert areas_in(f"{stem}_change.gpkg") == pytest.approx([np.pi * 6**2], rel=0.25)


def test_a_vector_file_behind_an_exclamation_mark_is_not_taken_for_another():
    write_grid("old.tif", centres(40, 80)[0])
    for name, east in (("wanted.gpkg", 10), ("pegs.gpkg", 70)):
        write_features(name, [shapely.Point(WEST + east, SOUTH + 20)])
    Path("wanted.gpkg").rename("new!pegs.gpkg")
    demassim.sample_model("old.tif", "new!pegs.gpkg", "heights.csv")
    assert np.genfromtxt("heights.csv", delimiter=",", names=True)["height_m"] == pytest.approx(10)


def test_the_log_of_a_replaced_geopackage_is_not_replayed(run_python):
    demassim.update_model("old.tif", write_mounds("new.las", 40), "out.tif", no_report=True)
    leave_an_edit_in_the_log("out_change.gpkg", run_python)
    demassim.update_model("old.tif", write_mounds("newer.las", 15, 40, 65), "out.tif", no_report=True, overwrite=True)
    assert not list(Path().glob("*.gpkg-*")) and not has_the_edit("out_change.gpkg")
    assert areas_in("out_change.gpkg") == pytest.approx([np.pi * 6**2] * 3, rel=0.25)


def test_a_job_keeps_an_edit_that_is_only_in_the_log(run_python):
    job = "model: old.tif\noutput: out.tif\nsurveys: [{files: new.las, date: 2026-01-01, no_report: true}]\n"
    write_mounds("new.las", 40)
    Path("job.yaml").write_text(job + "terrain: [{attribute: contours, interval: 1}]")
    demassim.run_job("job.yaml")
    leave_an_edit_in_the_log("out_contours.gpkg", run_python)
    Path("job.yaml").write_text(job + "terrain: [{attribute: contours, interval: 2}]")
    demassim.run_job("job.yaml")
    assert has_the_edit(min(Path().glob("out_contours.gpkg.changed-*"))) and not has_the_edit("out_contours.gpkg")


@pytest.mark.parametrize(
    ("name", "stale", "kept"),
    [
        ("a.gpkg", ["a.gpkg-wal", "a.gpkg-shm", "a.gpkg-journal"], ["b.gpkg-wal", "a.qml"]),
        ("a.tif", ["a.tif.aux.xml", "a.tif.ovr", "a.tif.msk", "a.tif.vat.dbf"], ["a.dbf"]),
        ("a.laz", ["a.lax"], []),
        ("a.laz", [], ["a.las", "a.lax"]),
    ],
)
def test_sidecars_go_even_where_their_file_was_deleted(name, stale, kept):
    for other in (*stale, *kept):
        Path(other).touch()
    with staged_outputs([name], overwrite=False) as staged:
        staged.path(name).touch()
    assert {path.name for path in Path().iterdir()} == {name, *kept}


def test_a_folder_that_refuses_new_files_is_not_asked_for_ever(monkeypatch):
    """On Windows, tempfile takes each refusal for a clash of names."""
    tries = []

    def refuse(path, *_):
        tries.append(path)
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patch, pytest.raises(OutputError, match=r"out\.tif: it cannot be written there"):
        patch.setattr(os, "mkdir", refuse)
        patch.setattr(os, "open", refuse)
        patch.setattr(tempfile, "_get_candidate_names", None)
        check_outputs(["out.tif"], [], False)
    assert len(tries) <= 2


@pytest.mark.skipif(sys.platform == "win32", reason="it has no mode bits")
def test_outputs_are_staged_with_the_rights_of_any_other_file():
    """On Windows a file keeps the rights of the folder that it was made in, wherever it is moved."""
    Path("ordinary").mkdir()
    with staged_outputs(["a.tif"]) as staged:
        folders = [staged.scratch, *staged.path("a.tif").parents[:2], Path("ordinary")]
        assert len({stat.S_IMODE(folder.stat().st_mode) for folder in folders}) == 1


@pytest.mark.parametrize(
    ("number", "advice"),
    [(errno.EFBIG, "size limit"), (errno.ENOSPC, "Free some space"), (errno.EACCES, "permissions")],
)
def test_the_advice_fits_the_failure(number, advice):
    with pytest.raises(OutputError, match=advice) as caught, staged_outputs(["a.tif"]):
        raise OSError(number, os.strerror(number))
    assert ("permissions" in str(caught.value)) == (number == errno.EACCES)


def test_a_geojson_file_whose_end_does_not_fit_is_not_published(run_python):
    resource = pytest.importorskip("resource")
    write_grid("old.tif", hills(*centres(40, 40)))
    demassim.derive_terrain("old.tif", "a.geojson", attribute="contours")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    script = (
        f"import demassim, resource; resource.setrlimit(resource.RLIMIT_FSIZE, "
        f"({Path('a.geojson').stat().st_size - 7}, {limits[1]}))\n"
        "demassim.derive_terrain('old.tif', 'b.geojson', attribute='contours')"
    )
    assert "b.geojson: it could not be written (its end is missing)" in run_python(script).stderr
    assert not Path("b.geojson").exists()


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".fgb", ".geojson"])
def test_lines_are_written_and_read_with_their_crs_whatever_their_path(suffix):
    write_grid("old.tif", centres(40, 80)[0])
    road = write_features("road.gpkg", [shapely.LineString([(WEST + 10, SOUTH + 20), (WEST + 70, SOUTH + 20)])])
    output = Path("!Projects", f"a;b!c{suffix}")
    demassim.drape_network(road, "old.tif", output)
    draped = read_features(output, "LineString")
    assert draped.crs.to_2d().to_epsg() == (4326 if suffix == ".geojson" else 25832)
    assert draped.attributes["length_m"].to_pylist() == pytest.approx([60], abs=0.1)
