from datetime import UTC, date, datetime

import laspy
import numpy as np
import pytest

import demassim
from demassim.io.raster.rasters import open_raster
from demassim.io.survey import provenance
from demassim.io.survey.dates import date_of
from demassim.io.survey.provenance import describe_provenance
from demassim.io.survey.surveys import open_survey
from tests.scenes import SOUTH, UTM, WEST, centres, hills, scatter, write_grid, write_points

# Noon on the first day of GPS week 2048, which began on 7 April 2019.
ROLLOVER_NOON = 2048 * 604_800 + 43_200 - 1e9
WRITTEN = date(2020, 2, 3)


def cloud(path, times, *, marked=False, created=WRITTEN, crs=UTM):
    steps = np.arange(len(times))
    points = laspy.read(write_points(path, steps, steps, steps, gps_time=times, crs=crs))
    points.header.creation_date, points.header.global_encoding.gps_time_type = created, int(marked)
    points.write(path)
    return path


@pytest.mark.parametrize(
    ("times", "marked", "expected"),
    [
        ([ROLLOVER_NOON, ROLLOVER_NOON + 2 * 86_400], True, (date(2019, 4, 7), date(2019, 4, 9), "gps_time")),
        ([0, np.nan, 1e300, ROLLOVER_NOON], True, (date(2019, 4, 7), date(2019, 4, 7), "gps_time")),
        ([ROLLOVER_NOON], False, (date(2019, 4, 7), date(2019, 4, 7), "unmarked_gps_time")),
        ([5.0, 604_000, 606_000], False, (WRITTEN, WRITTEN, "file_created")),
        ([5.0, 604_000], True, (WRITTEN, WRITTEN, "file_created")),
        ([ROLLOVER_NOON + 3 * 365 * 86_400], False, (WRITTEN, WRITTEN, "file_created")),
    ],
)
def test_a_cloud_is_dated_by_gps_time_only_where_that_is_absolute(tmp_path, times, marked, expected):
    assert date_of(open_survey(cloud(tmp_path / "a.las", times, marked=marked), None)) == expected


def test_a_cloud_that_was_read_is_not_read_again_for_its_date(tmp_path):
    survey = open_survey(cloud(tmp_path / "a.las", [ROLLOVER_NOON] * 3), None)
    list(survey.chunks())
    survey.path.unlink()
    assert date_of(survey).first == date(2019, 4, 7)


@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ({"TIFFTAG_DATETIME": "2020:02:03 13:50:05"}, (WRITTEN, WRITTEN, "file_created")),
        ({"TIFFTAG_DATETIME": "2021:01:01", "SURVEY_DATE": "2020-02-03"}, (WRITTEN, WRITTEN, "acquisition_tag")),
        ({"SURVEY_DATE": "03/02/2020", "TIFFTAG_DATETIME": "0000:00:00 00:00:00"}, None),
        ({"SURVEY_DATE": "2020-02-03", "DEMASSIM_SURVEYS": "[]"}, None),
    ],
)
def test_a_grid_is_dated_by_its_tags(tmp_path, tags, expected):
    assert date_of(open_raster(write_grid(tmp_path / "a.tif", np.ones((3, 3)), tags=tags))) == expected


@pytest.mark.parametrize(
    ("time", "expected"),
    [
        ("2020-02-03T09:30:05", (WRITTEN, WRITTEN, "time_column")),
        ("09:30:05", None),
        (datetime(2020, 2, 3, tzinfo=UTC).timestamp(), None),
    ],
)
def test_a_table_is_dated_by_times_that_spell_the_day(tmp_path, time, expected):
    table = tmp_path / "a.csv"
    table.write_text("x,y,z,time\n" + "".join(f"{WEST + i},{SOUTH + i},5.5,{time}\n" for i in range(5)))
    assert date_of(open_survey(table, None, crs=UTM)) == expected


def test_a_survey_without_a_crs_does_not_borrow_the_datum_of_the_model(tmp_path):
    model = open_raster(write_grid(tmp_path / "old.tif", np.ones((3, 3)), crs=f"{UTM}+5799"))
    systems = {"a": None, "b": f"{UTM}+5799", "c": None}
    surveys = [open_survey(cloud(tmp_path / f"{name}.las", [0.0], crs=crs), model) for name, crs in systems.items()]
    sources = describe_provenance({"model": model, "survey": surveys})["sources"]
    assert [len(each["paths"]) for each in sources] == [1, 2, 1]
    assert [(each["vertical_datum"] or "")[:5] for each in sources] == ["Dansk", "", "Dansk"]


def test_a_job_is_dated_by_its_file_and_by_the_last_run_that_changed_its_page(tmp_path, monkeypatch):
    def run_on(day):
        monkeypatch.setattr(provenance, "date", type("Calendar", (), {"today": lambda: day}))
        return demassim.run_job(job).report_html.read_text(encoding="utf-8")

    east, north, noise = scatter(40, 40)
    write_grid(tmp_path / "old.tif", hills(*centres(40, 40)))
    write_points(tmp_path / "a.las", east, north, hills(east, north) + 0.03 * noise)
    job = tmp_path / "job.yaml"
    job.write_text("model: old.tif\noutput: out/new.tif\nsurveys: [{files: a.las, date: 2024-05-06}]\n")
    first = run_on(date(2025, 1, 1))
    assert "Run on 2025-01-01" in first and run_on(date(2025, 1, 2)) == first
    (step,) = tmp_path.glob("out/new_steps/*/*.html")
    assert "2024-05-06 <small>(as the job file gives it)" in step.read_text(encoding="utf-8")
    job.write_text(job.read_text() + "terrain: slope\n")
    assert "Run on 2025-01-03" in run_on(date(2025, 1, 3))
