"""Both stored jobs were run by version 0.1.0, and are never made again."""

import shutil
from pathlib import Path

import pytest
from pydantic.fields import FieldInfo
from pyproj import Transformer

import demassim
from demassim.jobs.job import Osm, Terrain
from tests.jobs.test_running_again import PEGS, run
from tests.scenes import SOUTH, UTM, WEST


@pytest.fixture
def upgrade(monkeypatch):
    def change_defaults():
        fields = demassim.UpdateSettings.model_fields
        monkeypatch.setattr(fields["seam"], "default", "step")
        monkeypatch.setitem(fields, "novelty", FieldInfo(default="auto"))
        monkeypatch.setattr(Terrain.model_fields["azimuth"], "default", 300.0)

    return change_defaults


def stored(name, tmp_path):
    return shutil.copytree(Path(__file__).parent / name, tmp_path / "job") / "job.yaml"


def to_do(job, old, new):
    edited = job.with_name("edited.yaml")
    edited.write_text(job.read_text().replace(old, new))
    result = demassim.run_job(edited, dry_run=True)
    return [each["name"] for each in (*result.surveys, *result.stages) if each["status"] == "to do"]


@pytest.mark.parametrize("name", ["version1", "version1_stated"])
def test_a_released_job_needs_no_work_whether_or_not_it_stated_the_old_defaults(tmp_path, upgrade, name):
    job = stored(name, tmp_path)
    upgrade()
    for _ in range(2):
        result = demassim.run_job(job)
        assert (result.done, result.errors) == ((), [])


def test_a_released_job_is_redone_where_an_edit_gives_an_option_another_value(tmp_path, upgrade):
    job = stored("version1_stated", tmp_path)
    upgrade()
    demassim.run_job(job)
    assert to_do(job, "seam: blend-new, ", "") == ["2", "model", "hillshade", "compress"]
    assert to_do(job, "2026-01-01", "2026-01-01, seam: step")[:2] == ["1", "2"]
    assert to_do(job, "2026-01-01", "2026-01-01, seam: blend-new") == []
    assert to_do(job, ", azimuth: 315", "") == ["hillshade"]


def test_in_a_new_job_the_old_default_is_a_setting_like_any_other(agency, upgrade):
    upgrade()
    stated = PEGS.replace("}", ", seam: blend-new}")
    assert [len(run(survey).done) for survey in (PEGS, stated, stated, PEGS, PEGS)] == [2, 2, 0, 2, 0]


def test_a_job_of_today_outlives_the_next_change_of_defaults(agency, upgrade):
    run(PEGS, more="terrain: hillshade")
    upgrade()
    assert run(PEGS, more="terrain: hillshade").done == ()


def test_a_map_that_was_smoothed_by_default_is_not_tagged_again(agency, monkeypatch):
    lon, lat = Transformer.from_crs(UTM, 4326, always_xy=True).transform(WEST + 5, SOUTH + 5)
    Path("map.osm").write_text(f'<osm version="0.6"><node id="1" lon="{lon:.7f}" lat="{lat:.7f}"/></osm>')
    with monkeypatch.context() as before:
        before.setattr(Osm.model_fields["method"], "default", "smooth")
        assert run(PEGS, more="osm: map.osm").errors == []
    stages = ("map.osm", "{map: map.osm, method: smooth}", "{map: map.osm, method: auto}")
    assert [len(run(PEGS, more=f"osm: {stage}").done) for stage in stages] == [0, 0, 1]
