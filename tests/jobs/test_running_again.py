"""What happens to a job over the years, on surveys of a few points."""

import shutil
from pathlib import Path

import pyogrio
import pytest
import shapely

import demassim
from demassim.core.notices import Notice
from demassim.jobs.job import with_keys
from tests.agency import write_survey
from tests.jobs.test_batch import stamps
from tests.scenes import write_features

PEGS, CHECKS = "{files: pegs.csv, date: 2026-01-01}", "{files: checkpoints.csv, date: 2026-02-01}"


def run(*surveys, more="", model="old.tif", output="results/current.tif", **options):
    start = f"model: {model}\noutput: {output}\ndefaults: {{no_report: true, workers: 1}}\n"
    Path("job.yaml").write_text(f"{start}surveys: [{', '.join(surveys)}]\n{more}")
    return demassim.run_job("job.yaml", **options)


def statuses(result):
    return [survey["status"] for survey in result.surveys]


def test_a_run_from_elsewhere_rewrites_nothing(agency, monkeypatch):
    run(PEGS, more="compress: true")
    mixed = f"{{files: [checkpoints.csv, {agency / 'pegs.csv'}], date: 2026-01-01}}"
    run(mixed, "{files: none.csv, date: 2026-03-01}", more="drape: none.gpkg")
    names = [agency / "results" / name for name in ("current.tif", "current_report.html", "current_ledger.json")]
    before = [name.stat().st_mtime_ns for name in names]
    monkeypatch.chdir("autumn")
    for job in ("../job.yaml", agency / "job.yaml"):
        assert demassim.run_job(job).done == ()
        assert [name.stat().st_mtime_ns for name in names] == before


def test_a_glob_leaves_out_the_model_and_the_outputs(agency):
    Path("srtm/tile.tif").unlink()
    survey = '{files: "**/*.tif", date: 2026-01-01, drift: off, method: nearest}'
    assert run(survey, more="terrain: slope").errors == []
    before, result = stamps(), run(survey)
    assert (result.done, result.errors) == ((), [])
    assert stamps()[Path("results/current.tif")] == before[Path("results/current.tif")]
    assert "../old.tif" not in result.ledger.read_text().partition('"steps"')[2]


def test_data_that_the_model_has_already_are_refused(agency):
    both = "{files: [pegs.csv, checkpoints.csv], date: 2026-02-01}"
    result = run(PEGS, both, "{files: old.tif, date: 2026-03-01}", dry_run=True)
    assert statuses(result) == ["to do", "failed", "failed"]
    assert "pegs.csv: it holds the same data as 2026-01-01 pegs" in result.errors[0]
    assert "the first model" in result.errors[1]


def test_a_folder_that_loses_a_file_is_remarked_on(agency):
    Path("field").mkdir()
    for name in ("pegs.csv", "checkpoints.csv"):
        shutil.copy(name, "field")
    run("{files: field, date: 2026-01-01}")
    Path("field/pegs.csv").unlink()
    result = demassim.run_job("job.yaml")
    assert "pegs.csv: it is no longer among" in result.warnings[0]
    assert result.done == ("2026-01-01 field", "model")


def test_an_archived_survey_does_not_drop_out_of_the_model(agency):
    run(CHECKS)
    Path("checkpoints.csv").rename("autumn/checkpoints.csv")
    moved = CHECKS.replace("files: ", "files: autumn/")
    assert run(moved).done == ()
    Path("autumn/checkpoints.csv").unlink()
    assert statuses(run(moved)) == ["applied"]
    before = Path("results/current.tif").read_bytes()
    for dry_run in (True, False):
        with pytest.raises(demassim.DemassimError, match="Bring its files back"):
            run(PEGS, moved, dry_run=dry_run)
    assert Path("results/current.tif").read_bytes() == before
    assert run(moved).errors == []


def test_a_viewers_statistics_and_notes_beside_tiles_redo_nothing(agency):
    Path("tiles").mkdir()
    shutil.copy("old.tif", "tiles")
    run(PEGS, model="tiles")
    Path("tiles/notes.txt").write_text("flown in May")
    sidecar = Path("tiles/old.tif.aux.xml")
    band = '<PAMDataset>\n<PAMRasterBand band="1">{}</PAMRasterBand></PAMDataset>'
    sidecar.write_text(band.format('<Metadata><MDI key="STATISTICS_MEAN">3</MDI></Metadata>'))
    assert run(PEGS, model="tiles").done == ()
    sidecar.write_text(band.format("<NoDataValue>30</NoDataValue>"))
    assert statuses(run(PEGS, model="tiles", dry_run=True)) == ["to do"]
    with pytest.raises(demassim.OutputError, match=r"would become a tile.*another `output`"):
        run(PEGS, model="tiles", output="tiles/new.tif")


def test_a_renamed_release_is_still_known(agency):
    def release(name):
        return run(PEGS, more=f"conservative: {{output: {name}.tif, release_date: 2020-01-01}}")

    release("a")
    assert "a.tif: it is from an earlier run" in release("b").warnings[0]
    Path("a.tif").write_text("edited")
    assert "was kept as" in release("a").warnings[0]


def test_an_edit_outlives_a_failure_of_its_stage(agency):
    Path("bad.gpkg").write_text("no features")
    run(PEGS, more="drape: roads.gpkg")
    assert run(PEGS, more="drape: bad.gpkg").errors
    Path("results/current_roads.gpkg").write_text("edited")
    run(PEGS, more="drape: roads.gpkg")
    assert next(Path("results").glob("current_roads.gpkg.changed-*")).read_text() == "edited"


def test_a_dry_run_allows_for_a_model_that_grows(agency):
    write_survey(agency / "beyond.laz", 2026, 110, 120)
    result = run(PEGS.replace("}", ", extent: union}"), "{files: beyond.laz, date: 2026-03-01}", dry_run=True)
    assert result.errors == []


def test_messages_name_the_survey_and_the_jobs_keys(agency):
    for dry_run in (True, False):
        result = run(PEGS.replace("}", ", z_unit: yards}"), dry_run=dry_run)
        assert result.errors[0].startswith("2026-01-01 pegs: 'yards'")
    assert "No survey was applied" in result.report_html.read_text()
    assert "nothing new" not in result.summary()[-1]
    assert with_keys(Notice("any", "{pass --z-unit}. {--drift:off} keeps it. {Pass --overwrite}.")) == (
        "set `z_unit`. `drift: off` keeps it. Pass --overwrite."
    )


def test_a_readers_warning_reaches_the_ledger_in_the_jobs_terms(agency):
    assert any("set `crs`" in warning for warning in run(PEGS).warnings)
    assert "set `crs`" in Path("results/current_ledger.json").read_text()


def test_stating_the_papers_slope_drapes_tracks_again(agency):
    def mean_slope(options):
        run(PEGS, more=f"drape: {{network: tracks.gpkg, kind: type{options}}}")
        return Path("results/current_ledger.json").read_text().partition("a mean slope of ")[2][:4]

    write_features("tracks.gpkg", shapely.from_wkb(pyogrio.raw.read("roads.gpkg")[2]), type=["track"] * 3)
    assert [mean_slope(each) for each in ("", ", mean_slope: 2.66", "")] == ["6.00", "2.66", "6.00"]
