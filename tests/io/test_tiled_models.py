"""Models as people hold them: globs, subfolders, XYZ text, and many tiles in a folder or a VRT."""

import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
from affine import Affine
from typer.testing import CliRunner

from demassim.cli import app
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.io.raster import sources
from demassim.io.raster.rasters import open_raster
from demassim.io.raster.tile_folders import tile_files
from demassim.workflows.naming import stem_of
from demassim.workflows.update.examination import check_not_tiles
from tests.scenes import SOUTH, WEST, write_grid

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")

TRUTH = np.random.default_rng(0).integers(-400, 400, (44, 44)) / 4
CORNER = Affine(1, 0, WEST, 0, -1, SOUTH + 44)
WHOLE, LEFT, RIGHT = Window(0, 0, 44, 44), Window(0, 0, 44, 22), Window(0, 22, 44, 22)


def tile(name, place, add=0.0, **profile):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    transform = CORNER @ Affine.translation(place.column, place.row)
    return write_grid(name, TRUTH[place.within(WHOLE)] + add, transform=transform, **profile)


def heights(path):
    with open_raster(path) as model:
        return model.read(model.grid.window)


def names(path):
    return [each.name for each in open_raster(path).tiles_in(WHOLE)]


@pytest.fixture
def opened(monkeypatch):
    """What GDAL is asked to open."""
    asked, real = [], sources.open_dataset
    monkeypatch.setattr(sources, "open_dataset", lambda name, *a, **k: asked.append(name) or real(name, *a, **k))
    return asked


@pytest.mark.parametrize("model", ["m[1]", "m[1]/**/*.tif", "m[[]1]/**", "m[1]/*", "m[1]/?/**/*.tif"])
def test_tiles_in_subfolders_make_one_model(model):
    tile("m[1]/a/x.tif", LEFT)
    tile("m[1]/b/deep/x.tif", RIGHT)
    for other in (".old/x.tif", "job_steps/x.tif", "a/x_sigma.tif"):
        tile(f"m[1]/{other}", LEFT, 5)
    Path("m[1]/job_ledger.json").write_text("{}")
    Path("m[1]/b/loop").symlink_to("..")
    Path("m[1]/b/above").symlink_to("../..")
    tile("outside.tif", LEFT, 5)
    np.testing.assert_array_equal(heights(model), TRUTH)
    assert names(model) == ["a/x.tif", "b/deep/x.tif"]
    assert tile_files(Path(model)) == [Path("m[1]/a/x.tif"), Path("m[1]/b/deep/x.tif")]
    assert stem_of(model) == "m[1]"


def test_a_glob_picks_its_tiles_or_says_that_it_found_none():
    tile("m.v2/dtm_1.tif", LEFT)
    tile("m.v2/dsm_1.tif", LEFT, 9)
    np.testing.assert_array_equal(heights("m.v2/dtm_*.tif"), TRUTH[:, :22])
    assert stem_of("m.v2") == "m.v2"
    with pytest.raises(InputError, match="no tile of heights matches"):
        open_raster("m.v2/*.asc")


def test_subfolders_beside_tiles_count_only_if_they_continue_the_model():
    tile("m/z.tif", LEFT)
    tile("m/results/z_updated.tif", LEFT, 1)
    write_xyz("m/stray.xyz", RIGHT)
    assert names("m") == ["z.tif"] and open_raster("m").warnings == []
    assert tile_files(Path("m")) == [Path("m/z.tif")]
    tile("m/east/a.tif", RIGHT)
    tile("m/other/a.tif", RIGHT, crs="EPSG:25833")
    np.testing.assert_array_equal(heights("m"), TRUTH)
    passed_over, joined = open_raster("m").warnings
    assert "other/a.tif was passed over" in passed_over and "east/a.tif" in joined


def test_the_tiles_of_an_updated_model_are_no_tiles_of_the_archive():
    tile("m/2020_tiles/a.tif", LEFT)
    tile("m/new_tiles/a.tif", LEFT, 1)
    Path("m/new.vrt").write_text('<VRTDataset><Metadata domain="DEMASSIM"></Metadata></VRTDataset>')
    assert names("m") == ["2020_tiles/a.tif"]


def test_tiles_are_found_from_another_working_folder():
    tile("m/a.tif", LEFT)
    model = pickle.loads(pickle.dumps(open_raster("m")))
    os.chdir("m")
    np.testing.assert_array_equal(model.read(LEFT), TRUTH[:, :22])


def write_xyz(name, place, kept=None, order=(0, 1), separator=" ", header="", decimal="."):
    rows, columns = np.nonzero(np.ones(WHOLE.shape, bool) if kept is None else kept)
    points = [
        (WEST + column + 0.5, SOUTH + 43.5 - row, TRUTH[row, column])
        for row, column in zip(rows, columns, strict=True)
        if not Window(row, column, 1, 1).intersection(place).is_empty
    ]
    points.sort(key={(0, 1): lambda p: (-p[1], p[0]), (1, 0): lambda p: p[:2], (): lambda p: (p[1], p[0])}[order])
    Path(name).parent.mkdir(exist_ok=True)
    lines = (separator.join(f"{value:.2f}".replace(".", decimal) for value in point) + "\n" for point in points)
    Path(name).write_text(header + "".join(lines))


DISC = np.hypot(*(np.indices(WHOLE.shape) - 21.5)) < 22


@pytest.mark.parametrize("order", [(0, 1), (1, 0), ()])
@pytest.mark.parametrize(
    "form",
    [{}, {"separator": ",", "header": "X,Y,Z\n"}, {"separator": ";", "decimal": ",", "header": "DGM\na;b;c\n"}],
)
@pytest.mark.parametrize("suffix", [".xyz", ".txt"])
@pytest.mark.slow
def test_xyz_tiles_with_missing_cells_give_their_heights(order, form, suffix):
    write_xyz(f"m/w{suffix}", LEFT, DISC, order, **form)
    write_xyz(f"m/e{suffix}", RIGHT, DISC, **form)
    Path("m/readme.txt").write_text("Heights in metres.")
    np.testing.assert_array_equal(heights("m"), np.where(DISC, TRUTH, np.nan))
    with open_raster(f"m/w{suffix}") as one:
        x, y = CORNER @ (np.indices(LEFT.shape)[::-1] + 0.5)
        np.testing.assert_array_equal(one.sample(x, y, nearest=True), np.where(DISC, TRUTH, np.nan)[:, :22])
    for each in open_raster("m").tiles_in(WHOLE):
        if each.storage.gdal_reads:
            with rasterio.open(each.file) as dataset:
                seen = dataset.read(1, masked=True).astype(float).filled(np.nan)
            np.testing.assert_array_equal(seen, np.where(DISC, TRUTH, np.nan)[each.place.within(WHOLE)])


def test_an_xyz_tile_of_two_points_takes_the_cells_of_the_others():
    kept = np.zeros(WHOLE.shape, bool)
    kept[:, :22] = kept[3, 22] = kept[7, 22] = True
    for name, place in (("m/w.xyz", LEFT), ("m/e.xyz", RIGHT)):
        write_xyz(name, place, kept)
        Path(name).with_suffix(".prj").write_text(rasterio.CRS.from_epsg(25832).to_wkt())
    np.testing.assert_array_equal(heights("m"), np.where(kept, TRUTH, np.nan)[:, :23])
    assert open_raster("m").crs.to_epsg() == 25832


@pytest.mark.parametrize(
    ("more", "cause"),
    [("500000.5 6000000.5 999", "two heights"), ("500003.87 6000000.5 1", "not a regular"), ("1 2 x3", "line 969")],
)
def test_xyz_text_that_is_no_grid_is_refused(more, cause):
    write_xyz("a.xyz", LEFT)
    Path("a.xyz").write_text(Path("a.xyz").read_text() + more)
    with pytest.raises(InputError, match=cause):
        open_raster("a.xyz")


def test_scattered_points_are_no_model():
    np.savetxt("a.xyz", np.random.default_rng(1).uniform(0, 9, (5000, 3)), fmt="%.2f")
    with pytest.raises(InputError, match="not a regular grid"):
        open_raster("a.xyz")


def many_tiles(**profile):
    places = {f"m/{place.row:02}_{place.column:02}.tif": place for place in WHOLE.tiles(4)}
    for name, place in places.items():
        tile(name, place, **profile)
    return places


def test_only_changed_tiles_are_opened_again(opened):
    many_tiles(tags={"AREA_OR_POINT": "Point"}, compress="deflate")
    assert open_raster("m").grid.transform == CORNER and len(opened) == 1
    before, _ = sorted(Path("m").iterdir()), opened.clear()
    open_raster("m")
    assert opened == [] and sorted(Path("m").iterdir()) == before
    np.testing.assert_array_equal(heights("m"), TRUTH)

    status = Path("m/04_04.tif").stat()
    tile("m/04_04.tif", Window(4, 4, 4, 4), nodata=-7)
    os.utime("m/04_04.tif", ns=(status.st_atime_ns, status.st_mtime_ns))
    opened.clear()
    assert open_raster("m").tiles_in(Window(5, 5, 1, 1))[0].storage.nodata == -7 and len(opened) == 1
    Path("m/08_08.tif.aux.xml").write_text("<PAMDataset><SRS>EPSG:25833</SRS></PAMDataset>")
    with pytest.raises(InputError, match=r"08_08\.tif differ in CRS"):
        open_raster("m")


@pytest.mark.slow
def test_a_damaged_or_closed_cache_changes_nothing_and_warnings_are_kept_as_one(monkeypatch):
    monkeypatch.setenv("DEMASSIM_CACHE", "cache")
    many_tiles(dtype="int8")

    def check():
        with open_raster("m") as model:
            np.testing.assert_array_equal(model.read(WHOLE), np.trunc(TRUTH))
            (warning,) = model.warnings
        assert "8-bit" in warning and "120 other tiles" in warning

    check()
    check()
    (index,) = Path("cache").rglob("*.index")
    index.write_bytes(index.read_bytes()[:-9] + bytes(9))
    check()
    shutil.rmtree("cache")
    Path("cache").touch()
    check()


def write_mosaic(places, shift=0.0):
    size = 'xSize="4" ySize="4" />'
    listed = "".join(
        f'<ComplexSource>\n<SourceFilename relativeToVRT="1">{name}</SourceFilename><SourceBand>1</SourceBand>\n'
        f'<SrcRect xOff="0" yOff="0" {size}<DstRect xOff="{place.column + shift}" yOff="{place.row}" {size}\n'
        "<NODATA>-7</NODATA></ComplexSource>\n"
        for name, place in places.items()
    )
    Path("m.vrt").write_text(
        '<VRTDataset rasterXSize="44" rasterYSize="44"><SRS>EPSG:25832</SRS>'
        f"<GeoTransform>{WEST},1,0,{SOUTH + 44},0,-1</GeoTransform>"
        f'<VRTRasterBand dataType="Float32" band="1"><NoDataValue>-9999</NoDataValue>{listed}</VRTRasterBand>'
        "</VRTDataset>"
    )


@pytest.mark.parametrize("shift", [0.0, 0.3])
def test_a_large_mosaic_has_the_cells_that_gdal_gives_it(shift):
    places = many_tiles()
    del places["m/08_08.tif"]
    write_mosaic(
        places | {tile("m/sub/a&b.tif", Window(6, 6, 4, 4), 1).replace("&", "&amp;"): Window(6, 6, 4, 4)}, shift
    )
    with rasterio.open("m.vrt") as dataset:
        expected = dataset.read(1, masked=True).filled(np.nan)
    expected[10:12, 8] = expected[8:10, 10] = np.nan  # GDAL also fills cells whose centres lie in no source.
    model = pickle.loads(pickle.dumps(open_raster("m.vrt")))
    for window in (WHOLE, Window(5, 7, 9, 6), Window(11, 11, 1, 1)):
        np.testing.assert_array_equal(model.read(window), expected[window.within(WHOLE)])
    found = [(each.name, each.place, each.storage.nodata) for each in model.tiles_in(Window(7, 7, 1, 1))]
    own = [("sub/a&b.tif", Window(6, 6, 4, 4), -7), ("04_04.tif", Window(4, 4, 4, 4), -7)]
    assert (found == own) == (shift == 0)
    assert model.layers.whole.file == "m.vrt" and Path("m/04_04.tif").absolute() in model.files


def test_a_large_mosaic_keeps_its_mask():
    tile("mask.tif", WHOLE, add=np.where(TRUTH > 0, 255, 0) - TRUTH)
    write_mosaic({"mask.tif": Window(0, 0, 4, 4)})
    band = Path("m.vrt").read_text().partition("</GeoTransform>")[2].removesuffix("</VRTDataset>")
    write_mosaic(many_tiles())
    mask = f"<MaskBand>{band.replace('Float32', 'Byte')}</MaskBand></VRTDataset>"
    Path("m.vrt").write_text(Path("m.vrt").read_text().replace("</VRTDataset>", mask.replace("-9999", "0")))
    expected = np.full(WHOLE.shape, np.nan)
    expected[:4, :4] = np.where(TRUTH > 0, TRUTH, np.nan)[:4, :4]
    np.testing.assert_array_equal(heights("m.vrt"), expected)


def test_a_source_that_is_more_than_placed_has_the_whole_mosaic_checked_at_once():
    write_mosaic(many_tiles())
    odd = '<averagedsource><sourcefilename relativetovrt="1">gone.tif</sourcefilename></averagedsource>'
    Path("m.vrt").write_text(Path("m.vrt").read_text().replace("</VRTRasterBand>", f"{odd}</VRTRasterBand>"))
    with pytest.raises(InputError, match=r"gone\.tif is not a file here"):
        open_raster("m.vrt")


def test_the_sources_of_a_large_mosaic_are_checked_when_they_are_read(opened):
    places = many_tiles()
    places["/vsicurl/nowhere.tif"] = places.pop("m/40_40.tif")
    write_mosaic(places)
    Path("m/00_40.tif").unlink()
    Path("m/40_00.tif").write_bytes(Path("m/40_00.tif").read_bytes()[:100])
    model = open_raster("m.vrt")
    np.testing.assert_array_equal(model.read(Window(0, 0, 30, 30)), TRUTH[:30, :30])
    for row, column, cause in ((41, 41, "on a network"), (1, 41, "not a file here"), (41, 1, "cut short")):
        with pytest.raises(InputError, match=cause):
            model.read(Window(row, column, 1, 1))
    assert opened and not any("vsicurl" in name for name in opened)


@pytest.mark.parametrize(
    "command", [["update", "new.laz"], ["terrain", "--attribute", "slope"], ["resample"], ["assess", "points.csv"]]
)
def test_a_glob_that_the_shell_expanded_is_shown_in_quotes(command):
    tiles = [tile("m/dgm_1.tif", LEFT), tile("m/dgm_2.tif", RIGHT)]
    Path("new.laz").touch()
    result = CliRunner().invoke(app, [command[0], *tiles, *command[1:], "-o", "out.tif"])
    assert result.exit_code and "where one model belongs" in result.output and '"m/dgm_*.tif"' in result.output


def test_grid_surveys_are_not_taken_for_tiles():
    model, warnings = open_raster(tile("a1.tif", LEFT)), []
    beside, upon = Path(tile("a2.tif", RIGHT)), Path(tile("a3.tif", Window(2, 2, 30, 30)))
    check_not_tiles(model, [beside, upon], False, warnings)
    check_not_tiles(model, [beside], True, warnings)
    assert warnings == []
    check_not_tiles(model, [beside, Path("new.laz")], True, warnings)
    assert "was taken as a survey" in warnings[0]
