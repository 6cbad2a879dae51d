import json
from datetime import datetime
from pathlib import Path

import jsonschema
import pytest
import yaml
from typer.testing import CliRunner

import demassim
from demassim.cli import app
from demassim.core.dates import parse_moment
from demassim.io.yaml_files import read_yaml
from demassim.jobs.job import Job

START = "model: old.tif\noutput: out.tif\nsurveys:\n  - files: a.laz\n    date: 2026-04-11\n"
CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.yaml"))


@pytest.mark.parametrize(
    "text",
    [
        *("2026-04-13", "2026-4-13", "2026/04/13", "2026.04.13", 20260413, "13.04.2026", "13/4/2026", "4/13/2026"),
        *(
            "13 April 2026",
            "April 13, 2026",
            "13-Apr-2026",
            "Mon, 13th of apr. 2026",
            "2026 Apr 13",
            "2026-04-13T02:00+02:00",
        ),
    ],
)
def test_plain_spellings_of_a_date(text):
    assert parse_moment(text) == datetime(2026, 4, 13)


def test_a_time_of_day_is_kept():
    assert parse_moment("13/04/2026 3:05 PM") == parse_moment("2026-04-13 15:05:00") == datetime(2026, 4, 13, 15, 5)


@pytest.mark.parametrize(
    "text",
    [
        "Mon April 2026",
        "13.04.2026 10:00 CST",
        "2026-04-13 23:00 GMT+2",
        "2026-04",
        "April 2026",
        "13/04/26",
        "2026-13-04",
        "30 Feb 2026",
        46123,
        None,
        "2026-04-11-12",
    ],
)
def test_what_is_no_whole_date_is_refused(text):
    with pytest.raises(ValueError, match="not a date"):
        parse_moment(text)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("    nosie: 0.05", "line 6: unknown key 'nosie'. Did you mean 'noise'"),
        ("compres: true", "line 6: unknown key 'compres'. Did you mean 'compress'"),
        ("    neighbours: many", "line 6: surveys.neighbours is 'many'"),
        ("model_date: 03/04/2026", "line 6: .*ambiguous. Write 2026-03-04 or 2026-04-03"),
        ("terrain: [slope, slop]", "line 6: .*choose from slope"),
        ("drape:\n  network: a\n  continuty: 1", "line 8: unknown key 'continuty'. Did you mean 'continuity'"),
        ("defaults:\n  co: {COMPRESS: JPEG}", "line 6: .*alter the heights"),
        ("terrain: [slope, {attribute: slope}]", "line 6: .*slope is listed twice"),
        ("  - {files: '', date: 2026-04-12}", "line 6: surveys.files is empty"),
        ("  - files: *.laz", "line 6: .*glob in quotes"),
        ('assess: "C:\\data\\points.csv"', "line 6: a backslash"),
        ("drape: {network: a, sigma: -1}", "line 6: drape.sigma is -1"),
        ("max_gap: 5", "line 6: .*under 'surveys' or 'defaults'"),
        ("compress: !!python/object/apply:os.getcwd []", "line 6: the tag"),
    ],
)
def test_a_mistake_is_placed_and_explained(tmp_path, lines, message):
    (tmp_path / "job.yaml").write_text(START + lines)
    with pytest.raises(demassim.InputError, match=message):
        demassim.run_job(tmp_path / "job.yaml")
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_reads_the_same(tmp_path, encoding):
    text = START + "    drift: off\ncompress: yes\nconservative: no\nterrain: slope\n"
    (tmp_path / "job.yaml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    job = read_yaml(tmp_path / "job.yaml", Job)
    assert (job.surveys[0].drift, bool(job.compress), job.conservative, job.terrain[0].attribute) == (
        "off",
        True,
        None,
        "slope",
    )


def test_names_that_look_like_numbers_keep_their_spelling_and_sections_may_be_empty(tmp_path):
    more = "  - {files: 2026.10, name: 007, date: 2026-10-01}\nassess: 01\nterrain:\ndefaults:\n"
    (tmp_path / "job.yaml").write_text(START + more)
    job = read_yaml(tmp_path / "job.yaml", Job)
    assert (job.surveys[1].files, job.surveys[1].name, job.assess.reference) == (["2026.10"], "007", Path("01"))


def test_the_schema_takes_the_examples_and_refuses_a_mistyped_key():
    schema = json.loads(CliRunner().invoke(app, ["batch", "--schema"]).stdout)
    for config in CONFIGS:
        job = json.loads(json.dumps(yaml.safe_load(config.read_text().replace(": off", ': "off"')), default=str))
        jsonschema.validate(job, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(job | {"compres": True}, schema)


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_each_example_runs(agency, config):
    if config.stem == "corridor":
        demassim.synth("corridor", "corridor")
    Path("job.yaml").write_text(config.read_text())
    result = demassim.run_job("job.yaml")
    assert result.errors == []
    assert {survey["status"] for survey in result.surveys} == {"applied"}
    assert all(Path(stage["output"]).exists() for stage in result.stages)
    assert demassim.run_job("job.yaml").done == ()


def test_a_bare_year_is_its_middle():
    assert parse_moment("2026") == parse_moment(2026) == parse_moment("2026-07-01")
