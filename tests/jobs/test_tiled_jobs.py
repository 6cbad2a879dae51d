"""Jobs with a .vrt output, which store and redo only what their surveys reach."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio

import demassim
from demassim.core.errors import DemassimError, SettingsError
from tests.archives import old_heights, write_survey, write_tiles
from tests.scenes import SOUTH, WEST, hills, scatter, write_grid, write_points

PLACES = {"north": (70, 670), "south": (670, 70), "beside": (690, 90), "early": (90, 650)}
DATES = {"north": "2026-02-01", "south": "2026-03-01", "beside": "2026-04-01", "early": "2026-01-01"}


@pytest.fixture
def archive(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, (name, place) in enumerate(PLACES.items()):
        write_survey(Path(f"{name}.csv"), *place, side=40, seed=seed)
    return write_tiles(Path("tiles"), old_heights(800), side=200)


def run(*names, output="results/current.vrt", more="", defaults="", model="tiles", **options):
    surveys = [name if "{" in name else f"{{files: {name}.csv, date: {DATES[name]}}}" for name in names]
    start = f"model: {model}\noutput: {output}\ndefaults: {{no_report: true, workers: 1, {defaults}}}\n"
    Path("job.yaml").write_text(f"{start}surveys: [{', '.join(surveys)}]\n{more}")
    result = demassim.run_job("job.yaml", **options)
    assert result.errors == []
    return result


def applied(result):
    return [name.split()[1] for name in result.done if name[0].isdigit()]


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read(masked=True).astype(float).filled(np.nan)


def assert_same(one, other):
    for layer in ("", "_sigma", "_source"):
        np.testing.assert_array_equal(read(f"{one}/current{layer}.vrt"), read(f"{other}/current{layer}.vrt"))


def raise_tile(path):
    with rasterio.open(path, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as dataset:
        dataset.write(dataset.read() + np.linspace(0, 1, dataset.width, dtype="f4"))


@pytest.mark.parametrize("defaults", ["", "old_sigma: 0.2"])
@pytest.mark.slow
def test_it_gives_the_model_of_a_one_file_job(archive, defaults):
    more = "terrain: [slope, hillshade, normals]\nconservative: {release_date: 2026-02-15}"
    for output in ("results/current.vrt", "whole/current.tif"):
        run("north", "south", "beside", output=output, defaults=defaults, more=more)
    bounds = {"": 1e-3, "_source": 0, "_slope": 0.01, "_hillshade": 1, "_normals": 1e-3, "_conservative": 1e-3}
    for layer, bound in (bounds | ({"_sigma": 1e-3} if defaults else {})).items():
        np.testing.assert_allclose(read(f"results/current{layer}.vrt"), read(f"whole/current{layer}.tif"), atol=bound)
    assert np.isfinite(read("results/current_sigma.vrt")).all()
    assert sorted(path.name for path in Path("results/current_tiles").iterdir()) == ["t_0_0.tif", "t_3_3.tif"]


@pytest.mark.slow
def test_an_early_survey_redoes_only_what_it_overlaps(archive):
    run("north", "south", "beside", more="terrain: slope")
    kept = [Path("results/current_tiles/t_3_3.tif"), Path("results/current_slope_tiles/t_2_2.tif")]
    before = [path.stat().st_ino for path in kept]
    plan = run(*PLACES, dry_run=True)
    assert [survey["status"] for survey in plan.surveys] == ["to do", "may change", "applied", "applied"]
    assert applied(run(*PLACES, more="terrain: slope")) == ["early", "north"]
    assert [path.stat().st_ino for path in kept] == before
    run(*PLACES, output="fresh/current.vrt", more="terrain: slope")
    assert_same("results", "fresh")
    np.testing.assert_array_equal(read("results/current_slope.vrt"), read("fresh/current_slope.vrt"))
    assert run(*PLACES, more="terrain: slope").done == ()


@pytest.mark.slow
def test_a_changed_tile_of_the_archive_redoes_only_what_reaches_it(archive):
    run("north", "south", more="terrain: slope")
    slope = read("results/current_slope.vrt")
    raise_tile(archive / "t_0_3.tif")
    assert run("north", "south", more="terrain: slope").done == ("slope",)
    assert (read("results/current_slope.vrt") != slope)[0, :200, 600:].mean() > 0.9
    raise_tile(archive / "t_0_0.tif")
    assert applied(run("north", "south")) == ["north"]


@pytest.mark.slow
def test_twenty_surveys_store_their_own_tiles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    surveys = []
    for number in range(20):
        write_survey(Path(f"{number}.csv"), 35 + 200 * (number % 5), 35 + 200 * (number // 5), side=30, seed=number)
        surveys.append(f"{{files: {number}.csv, date: 2026-01-{number + 1:02}}}")
    write_tiles(Path("tiles"), old_heights(1000))
    run(*surveys)
    steps = Path("results/current_steps")
    assert len(list(steps.glob("*/model_tiles/*"))) == len(list(Path("results/current_tiles").iterdir())) == 20
    assert not list(steps.rglob("*.vrt"))
    assert "t_0_9.tif" not in Path("results/current_ledger.json").read_text() + (steps / ".hashes.json").read_text()


@pytest.mark.slow
def test_deleted_steps_are_made_again_only_when_they_are_reached(archive):
    run("north", "south")
    shutil.rmtree("results/current_steps")
    assert run("north", "south").done == ()
    assert applied(run("north", "south", "beside")) == ["south", "beside"]
    run("north", "south", "beside", output="fresh/current.vrt")
    assert_same("results", "fresh")


@pytest.mark.slow
def test_an_edited_tile_is_kept_and_a_deleted_one_comes_back(archive):
    run("north", "south")
    heights, tile = read("results/current.vrt"), Path("results/current_tiles/t_0_0.tif")
    raise_tile(tile)
    edited = tile.read_bytes()
    Path("results/current_sigma_tiles/t_3_3.tif").unlink()
    result = run("north", "south")
    assert result.done == ("model",)
    assert any("t_0_0.tif: it is not as the job wrote it" in warning for warning in result.warnings)
    assert [path.read_bytes() for path in Path("results").glob("current_tiles.changed-*/*")] == [edited]
    np.testing.assert_array_equal(read("results/current.vrt"), heights)
    assert Path("results/current_sigma_tiles/t_3_3.tif").exists()


@pytest.mark.slow
def test_a_kill_at_any_rename_leaves_a_whole_model(archive, monkeypatch, tmp_path):
    """A kill leaves the files as they are at that moment, so each moment is copied and carried on from."""
    run("south")
    before, rename, moments = read("results/current.vrt"), Path.replace, []

    def copying(path, target):
        if ".work" not in str(target) and "scratch" not in str(target) and ".draft" not in str(path):
            moments.append(shutil.copytree("results", f"killed{len(moments)}"))
        return rename(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copying)
        run("south", "beside")
    after = read("results/current.vrt")
    assert len(moments) > 10
    for folder in moments:
        found = read(f"{folder}/current.vrt")
        assert np.array_equal(found, before) or np.array_equal(found, after)
        assert not any("kept as" in each for each in run("south", "beside", output=f"{folder}/current.vrt").warnings)
        assert_same(folder, "results")


@pytest.mark.slow
def test_one_file_grows_and_takes_a_stated_sigma_as_a_one_file_job_does(archive):
    write_grid(Path("old.tif"), old_heights(200))
    write_survey(Path("west.csv"), -20, 60)
    write_survey(Path("again.csv"), -10, 80, seed=1)
    surveys = (
        "{files: west.csv, date: 2026-01-01, extent: union}",
        "{files: again.csv, date: 2026-02-01, old_sigma: 0.3}",
    )
    for output in ("results/current.vrt", "whole/current.tif"):
        run(*surveys, model="old.tif", output=output, more="terrain: [slope, contours]\ncompress: true")
    for layer in ("", "_sigma", "_source"):
        np.testing.assert_allclose(read(f"results/current{layer}.vrt"), read(f"whole/current{layer}.tif"), atol=1e-3)
    assert run(*surveys, model="old.tif").done == ()


@pytest.mark.parametrize("output", ["results/current.vrt", "results/current.tif"])
@pytest.mark.slow
def test_the_model_may_be_a_glob_over_subfolders(archive, output):
    write_tiles(Path("sheets"), old_heights(200), name="{row}/t_{column}.tif")
    write_survey(Path("north.csv"), 30, 130, side=30)
    assert applied(run("north", model='"sheets/*/*.tif"', output=output, more="terrain: slope")) == ["north"]
    assert run("north", model='"sheets/*/*.tif"', output=output, more="terrain: slope").done == ()
    assert Path("results/current_tiles/0/t_0.tif").exists() == output.endswith(".vrt")
    raise_tile("sheets/0/t_0.tif")
    assert applied(run("north", model='"sheets/*/*.tif"', output=output)) == ["north"]


def test_res_is_refused(archive):
    with pytest.raises(SettingsError, match="`res` would change every tile"):
        run("north", defaults="res: 2")
    assert not Path("results").exists()


@pytest.mark.parametrize("output", ["results/current.vrt", "results/current.tif"])
@pytest.mark.slow
def test_a_missing_file_of_an_option_stops_the_job(archive, output):
    write_grid(Path("stable.tif"), np.ones((800, 800), "f4"))
    surveys = "north", "{files: south.csv, date: 2026-03-01, stable: stable.tif}"
    page = run(*surveys, output=output).report_html.read_text()
    assert page.count("<title>2026-") == 2
    before = read(output)
    Path("stable.tif").unlink()
    with pytest.raises(DemassimError, match=r"(?s)stable\.tif.*south is in the model"):
        run(*surveys, output=output)
    np.testing.assert_array_equal(read(output), before)


def test_a_stored_tiled_job_carries_on(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("version2"), tmp_path / "job"))
    assert demassim.run_job("job.yaml").done == ()
    write_survey(Path("3.csv"), 10, 10, side=20, seed=3)
    with Path("job.yaml").open("a") as job:
        job.write("  - {files: 3.csv, date: 2026-03-01}\n")
    assert applied(demassim.run_job("job.yaml")) == ["3"]
    assert set(np.unique(read("results/current_source.vrt"))) == {0, 1, 2, 3}


def test_text_tiles_a_sigma_raster_and_an_archived_survey(archive):
    write_tiles(Path("text"), old_heights(200), name="t_{row}_{column}.asc", driver="AAIGrid")
    write_grid(Path("sigma.tif"), np.full((200, 200), 0.25, "f4"))
    write_survey(Path("north.csv"), 30, 130, side=30)
    Path("pegs.txt").write_text("x,y,z\n" + "".join(f"{WEST + n},{SOUTH + 150},30\n" for n in range(20, 90, 5)))
    more = "conservative: {release_date: 2020-01-01}\nassess: pegs.txt\n"
    job = {"model": "text", "defaults": "old_sigma: sigma.tif", "more": more}
    run("north", **job)
    sigma = read("results/current_sigma.vrt")[0]
    assert sigma[55, 45] < 0.25 == sigma[150, 150]
    assert sorted(path.name for path in Path("results/current_tiles").iterdir()) == ["t_0_0.asc", "t_0_0.prj"]
    np.testing.assert_allclose(read("results/current_conservative.vrt")[0], old_heights(200), atol=1e-4)
    Path("north.csv").unlink()
    assert run("north", **job).done == ()


@pytest.mark.slow
def test_a_rejected_survey_is_judged_once_and_applied_when_strict_goes(archive):
    east, north, noise = scatter(40, 40, 1.5, 0)
    write_points(Path("north.csv"), east + 70, north + 670, hills(east + 70, north + 670) + noise)
    assert run("north", "south", defaults="strict: true").rejected == ["north"]
    assert run("north", "south", defaults="strict: true").done == ()
    assert applied(run("north", "south")) == ["north"]
