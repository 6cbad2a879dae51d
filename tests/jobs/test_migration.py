"""The stored jobs were run by earlier releases, and are never made again."""

import json
from pathlib import Path

import pytest

import demassim
from demassim.jobs.ledger import FORMAT, METHOD
from tests.jobs.test_changed_defaults import stored
from tests.jobs.test_running_again import PEGS, run

LEDGER = Path("results/current_ledger.json")


def of_earlier_methods(result):
    return [warning for warning in result.warnings if "an earlier method" in warning]


@pytest.mark.parametrize("name", ["version1", "version1_stated", "version2"])
def test_old_steps_are_kept_and_pointed_out_until_they_are_redone(tmp_path, name):
    job = stored(name, tmp_path)
    ledger, model = job.parent / LEDGER, demassim.run_job(job, dry_run=True).output
    before = model.read_bytes()
    for _ in range(2):
        result = demassim.run_job(job)
        assert (result.done, result.errors, [each["status"] for each in result.surveys]) == ((), [], ["applied"] * 2)
        [warning] = of_earlier_methods(result)
        assert "move current_ledger.json away, and run it with --overwrite" in warning
        assert (json.loads(ledger.read_text())["format"], model.read_bytes()) == (FORMAT, before)

    ledger.rename(tmp_path / "aside.json")
    result = demassim.run_job(job, overwrite=True)
    assert (result.errors, of_earlier_methods(result)) == ([], [])
    assert [step["method"] for step in json.loads(ledger.read_text())["steps"].values()] == [METHOD] * 2


def test_what_old_formats_kept_only_in_reports_is_taken_over(agency):
    more = "assess: {reference: checkpoints.csv, tolerance: 0.0001, strict: true}"
    assert run(PEGS, more=more).failed_assessment
    ledger = json.loads(LEDGER.read_text())
    [step] = ledger["steps"].values()
    volumes = step.pop("outline")["volumes"]
    del step["method"], ledger["products"]["assess"]["verdict"]
    LEDGER.write_text(json.dumps(ledger | {"format": 1}))

    result = run(PEGS, more=more)
    assert (result.done, result.failed_assessment) == ((), True)
    [step] = json.loads(LEDGER.read_text())["steps"].values()
    assert step["outline"]["volumes"] == pytest.approx(volumes)
