"""`-o OUT.vrt`: only the touched tiles are written, and GDAL reads the heights of a one-file run."""

import itertools
import os
import shutil
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import rasterio
import rasterio.shutil
import shapely

import demassim
from demassim.core.progress import Progress
from demassim.io.raster import tiles as round_tiles
from demassim.io.raster.rasters import open_raster
from demassim.workflows.update import outputs as places
from tests.archives import old_heights, write_survey, write_tiles
from tests.scenes import SOUTH, WEST, read, write_features, write_grid

FOUR = {"t_1_1.tif", "t_1_2.tif", "t_2_1.tif", "t_2_2.tif"}


def update(old, new, output, **options):
    return demassim.update_model(old, new, output, **{"no_report": True} | options)


def own_reading(path):
    with open_raster(path) as model:
        return model.read_stored(model.grid.window)


def assert_same(tiled, whole):
    for layer in ("height", "sigma", "change"):
        for reader in (read, own_reading):
            np.testing.assert_allclose(reader(getattr(tiled, layer)), read(getattr(whole, layer)), rtol=0, atol=0.001)
    np.testing.assert_array_equal(read(tiled.change, 2), read(whole.change, 2))
    assert tiled.report["change"]["net_m3"] == pytest.approx(whole.report["change"]["net_m3"])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def names(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    heights = old_heights(400)
    heights[5:9, 5:9] = heights[195:198, 195:198] = np.nan
    write_grid(tmp_path / "whole.tif", np.nan_to_num(heights, nan=-9999), nodata=-9999)
    write_tiles(tmp_path / "tiles", heights)
    write_survey(tmp_path / "middle.las", 170, 170)
    write_survey(tmp_path / "corner.las", 320, 20, seed=1)
    return heights


@pytest.mark.slow
def test_only_touched_tiles_are_written_and_can_be_dropped_into_the_archive(site):
    before = contents(Path("tiles"))
    tiled, whole = (
        update("tiles", "middle.las", "out/new.vrt", no_report=False),
        update("whole.tif", "middle.las", "w.tif"),
    )
    assert_same(tiled, whole)
    assert names(Path("out/new_tiles")) == FOUR and contents(Path("tiles")) == before
    for name in FOUR:
        with rasterio.open(f"tiles/{name}") as old, rasterio.open(f"out/new_tiles/{name}") as new:
            assert (new.bounds, new.nodata, new.crs) == (old.bounds, old.nodata, old.crs)
    _, _, outlines, fields = pyogrio.raw.read("out/new_tiles.gpkg")
    assert set(fields[0]) == FOUR
    assert shapely.union_all(shapely.from_wkb(outlines)).bounds == (WEST + 100, SOUTH + 100, WEST + 300, SOUTH + 300)
    shutil.copytree("out/new_tiles", "tiles", dirs_exist_ok=True)
    np.testing.assert_array_equal(own_reading("tiles"), read(tiled.height))


def test_the_set_can_be_moved_with_the_archive(site, tmp_path_factory):
    expected = read(update("tiles", "middle.las", "out/new.vrt").sigma)
    moved = tmp_path_factory.mktemp("moved")
    for name in ("tiles", "out"):
        Path(name).rename(moved / name)
    np.testing.assert_array_equal(read(moved / "out/new_sigma.vrt"), expected)
    np.testing.assert_array_equal(own_reading(moved / "out/new_sigma.vrt"), expected)


@pytest.mark.parametrize("old", ["tiles", "whole.tif"])
@pytest.mark.slow
def test_a_result_is_the_next_model_without_nesting(site, old, monkeypatch):
    monkeypatch.setattr(round_tiles, "ROUND_TILE_CELLS", 100)
    tiled, whole = update(old, "middle.las", "a.vrt"), update("whole.tif", "middle.las", "one.tif")
    assert len(names(Path("a_tiles"))) == 4
    for name, survey in (("b", "corner.las"), ("c", "middle.las")):
        tiled = update(tiled.height, survey, f"{name}.vrt", accept="repeat")
        whole = update(whole.height, survey, f"one_{name}.tif", old_sigma=whole.sigma, accept="repeat")
        assert_same(tiled, whole)
    assert ".vrt</Source" not in Path("c.vrt").read_text() and "a_tiles" not in Path("c.vrt").read_text()
    assert names(Path("c_tiles")) == names(Path("a_tiles")) and len(names(Path("b_tiles"))) == 1


def test_one_file_is_cut_at_round_coordinates(site, monkeypatch):
    monkeypatch.setattr(round_tiles, "ROUND_TILE_CELLS", 250)
    update("whole.tif", "corner.las", "a.vrt")
    with rasterio.open("a_tiles/whole_500250_6000000.tif") as tile:
        assert tuple(tile.bounds) == (WEST + 250, SOUTH, WEST + 400, SOUTH + 250)


@pytest.mark.slow
def test_ground_that_has_no_tile_gets_one(site):
    site[100:200, 100:200] = np.nan
    write_tiles(Path("holed"), site)
    write_survey("edge.las", -30, 370)
    for survey, options in (("middle.las", {}), ("edge.las", {"extent": "union"})):
        tiled = update("holed", survey, f"{survey[0]}.vrt", **options)
        assert_same(tiled, update("holed", survey, f"one_{survey[0]}.tif", **options))
    assert names(Path("m_tiles")) == FOUR - {"t_1_1.tif"} | {"new_500100_6000200.tif"}
    assert_same(update("e.vrt", "corner.las", "f.vrt"), update("one_e.tif", "corner.las", "one_f.tif"))


@pytest.mark.parametrize(
    "layout",
    [
        {"overlap": 1},
        {"name": "a&b {row}_{column}.asc", "driver": "AAIGrid", "SIGNIFICANT_DIGITS": 6},
        {"name": "{row}_{column}.img", "driver": "HFA"},
        {"crs": "EPSG:25832+6360"},
    ],
    ids=["overlapping", "ascii", "imagine", "feet"],
)
@pytest.mark.slow
def test_tiles_of_other_kinds(site, layout):
    write_tiles(Path("other"), site / (1200 / 3937 if "crs" in layout else 1), **layout)
    tiled = update("other", "middle.las", "a.vrt", tile_size=64)
    assert_same(tiled, update("other", "middle.las", "one.tif"))
    is_renamed = not names(Path("a_tiles")) <= names(Path("other"))
    assert is_renamed == any("another name" in each for each in tiled.report["warnings"]) == ("HFA" in layout.values())


@pytest.mark.slow
def test_scaled_integer_tiles_keep_their_heights_in_gdal(site):
    write_tiles(Path("other"), np.round(100 * site), dtype="int16")
    for path in Path("other").iterdir():
        with rasterio.open(path, "r+") as tile:
            tile.scales = [0.01]
    assert_same(update("other", "middle.las", "a.vrt"), update("other", "middle.las", "one.tif"))


@pytest.mark.slow
def test_a_lake_far_from_the_survey_touches_its_own_tile(site):
    lake = write_features(Path("lake.gpkg"), [shapely.box(WEST + 20, SOUTH + 330, WEST + 40, SOUTH + 350)])
    assert_same(
        update("tiles", "corner.las", "a.vrt", water=lake), update("tiles", "corner.las", "one.tif", water=lake)
    )
    assert names(Path("a_tiles")) == {"t_0_0.tif", "t_3_3.tif"}


def test_a_vrt_that_gdal_saved_again_is_still_read(site):
    expected = read(update("tiles", "middle.las", "a.vrt").height)
    rasterio.shutil.copy("a.vrt", "copy.vrt", driver="VRT")
    np.testing.assert_array_equal(own_reading("copy.vrt"), expected)


def test_a_tile_that_was_swapped_since_is_noticed(site):
    update("tiles", "middle.las", "a.vrt")
    shutil.copyfile("tiles/t_0_1.tif", "tiles/t_0_0.tif")
    with pytest.raises(demassim.InputError, match=r"t_0_0.tif: it no longer has the place"):
        own_reading("a.vrt")


@pytest.mark.slow
def test_no_input_and_no_stranger_is_replaced(site):
    update("tiles", "middle.las", "a.vrt")
    update("a.vrt", "corner.las", "b.vrt")
    shutil.copytree("tiles", "national_tiles")
    before = contents(Path())
    for old, output, options, cause in [
        ("tiles", "a.vrt", {}, "exists already"),
        ("b.vrt", "a.vrt", {"overwrite": True}, "holds the input"),
        ("national_tiles", "national.vrt", {"overwrite": True}, "holds the input"),
        ("tiles", "national.vrt", {"overwrite": True}, "which demassim did not write"),
        ("tiles", "c.vrt", {"res": 2}, "would change every tile"),
    ]:
        with pytest.raises(demassim.DemassimError, match=cause):
            update(old, "middle.las", output, **options)
    assert contents(Path()) == before


@pytest.mark.slow
def test_at_every_step_of_replacing_a_set_it_is_the_earlier_model_or_the_new(site, monkeypatch):
    earlier, seen, replace = read(update("tiles", "middle.las", "out/a.vrt").height), [], os.replace

    def watched(source, target):
        replace(source, target)
        if Path(source).parent.name in ("new", "out") or Path(target).parent.name == "out":
            seen.append(read("out/a.vrt"))
            np.testing.assert_array_equal(own_reading("out/a.vrt"), seen[-1])
            assert np.isfinite(read("out/a_sigma.vrt")).sum() >= np.isfinite(site).sum()

    monkeypatch.setattr(os, "replace", watched)
    new = read(update("tiles", "corner.las", "out/a.vrt", overwrite=True).height)
    states = [[np.array_equal(each, model, equal_nan=True) for model in (earlier, new)] for each in seen]
    assert [state for state, _ in itertools.groupby(states)] == [[True, False], [False, True]]
    assert names(Path("out/a_tiles")) == {"t_3_3.tif"} and not list(Path("out").glob(".*"))


@pytest.mark.parametrize("failing", ["a_tiles", "a_sigma_tiles", "a_change.gpkg"])
@pytest.mark.slow
def test_a_failure_while_replacing_a_set_puts_the_earlier_one_back(site, monkeypatch, failing):
    update("tiles", "middle.las", "out/a.vrt")
    before, replace = contents(Path("out")), os.replace

    def refusing(source, target):
        if (Path(source).parent.name, Path(target).name) == ("new", failing):
            raise PermissionError(13, "Permission denied", str(target))
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    with pytest.raises(demassim.OutputError):
        update("tiles", "corner.las", "out/a.vrt", overwrite=True)
    assert contents(Path("out")) == before


def test_an_enormous_tif_is_warned_of_before_any_work(site, monkeypatch):
    class Listener(Progress):
        def note(self, sentence):
            heard.append(sentence)

        def start(self, stage, total):
            heard.append(stage)

    heard = []
    monkeypatch.setattr(places, "_ENORMOUS_CELLS", 100_000)
    report = update("tiles", "middle.las", "one.tif", progress=Listener()).report
    assert "-o one.vrt" in heard[0] and heard[0] in report["warnings"]
