"""What keeps a survey out of a job's model, and what must not."""

from pathlib import Path

import numpy as np
import pytest

import demassim
from tests.jobs.test_running_again import run, statuses
from tests.scenes import read, rms
from tests.workflows.test_update_memory import EAST, NORTH, TRUTH, cloud, old_model, pad, points, table

pytestmark = [pytest.mark.usefixtures("in_an_empty_folder"), pytest.mark.parametrize("kind", ["tif", "vrt"])]


def dated(*files):
    return [f"{{files: {file}, date: 2026-0{month}-01}}" for month, file in enumerate(files, 1)]


def test_a_refused_survey_stays_out_and_the_next_goes_on(kind):
    old_model()
    x, y, z = (each[:300] for each in points(1))
    surveys = dated(table("rover.csv", x, y, z + 40), cloud("lidar.laz", points(2)))
    for done in (3, 0):
        result = run(*surveys, output=f"results/now.{kind}")
        assert (statuses(result), result.rejected, len(result.done)) == (["rejected", "applied"], ["rover"], done)
        assert any("rover: it was rejected (bias)" in warning for warning in result.warnings)
    assert rms((read(result.output) - TRUTH)[20:80, 20:60]) < 0.03
    assert all(word in file.read_text() for word, file in (("refusals", result.ledger), ("(bias)", result.report_html)))


def test_the_same_points_in_another_format_are_used_once(kind):
    old_model()
    surveys, output = dated(cloud("a.las", points(1)), cloud("b.laz", points(1))), f"results/now.{kind}"
    run(surveys[0], output=output)
    once = read(f"results/now_sigma.{kind}")
    result = run(*surveys, output=output)
    assert statuses(result) == ["applied", "rejected"]
    assert "`accept: repeat`" in result.warnings[-1]
    assert np.array_equal(read(f"results/now_sigma.{kind}"), once)
    accepted = run(surveys[0], surveys[1].replace("}", ", accept: repeat, strict: true}"), output=output)
    assert statuses(accepted) == ["applied", "applied"]


@pytest.mark.parametrize("kept_bytes", [100, 9000])
def test_a_damaged_file_leaves_its_survey_in_the_model(kind, kept_bytes):
    old_model()
    surveys = dated(cloud("a.laz", points(1, change=pad)), cloud("b.laz", points(2, 90)))
    run(surveys[0], output=f"results/now.{kind}")
    whole = Path("a.laz").read_bytes()
    Path("a.laz").write_bytes(whole[:kept_bytes])
    assert statuses(demassim.run_job("job.yaml", dry_run=True)) == ["applied"]
    result = run(*surveys, output=f"results/now.{kind}")
    assert (statuses(result), result.errors) == (["applied", "applied"], [])
    assert any("a.laz" in warning and "was kept" in warning for warning in result.warnings)
    assert (read(result.output) - TRUTH)[pad(EAST, NORTH) == 3] == pytest.approx(3, abs=0.2)
    Path("a.laz").write_bytes(whole)
    assert demassim.run_job("job.yaml").done == ()
