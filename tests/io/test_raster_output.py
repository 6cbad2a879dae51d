import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rasterio
from affine import Affine
from pyproj import CRS
from typer.testing import CliRunner

import demassim
from demassim.cli import app
from demassim.core.errors import OutputError, SettingsError
from demassim.core.grid import Grid, Window
from demassim.io.files.tiff import is_whole_cog
from demassim.io.raster.output import RasterWriter, check_creation_options
from demassim.io.raster.rasters import open_raster
from tests.scenes import centres, hills, write_grid

TRANSFORM = Affine(2, 0, 500_000, 0, -3, 6_000_000)


def write(path, values, *, transform=TRANSFORM, crs="EPSG:25832", **options):
    grid = Grid(transform, *values.shape[-2:])
    options = {"dtype": "float32", "nodata": -9999} | options
    with RasterWriter(path, grid, CRS(crs), **options) as writer:
        for tile in grid.window.tiles(200):
            writer.write(tile, values[..., *tile.within(grid.window)])
    return path


def test_three_threads_write_lossless_cogs_and_nothing_else(tmp_path):
    values = np.random.default_rng(0).random((2, 530, 600), dtype=np.float32)
    values[0, 5, 7] = np.nan
    paths = [tmp_path / f"{name}.tif" for name in "abc"]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda path: write(path, values, bands=2, descriptions=["change", "sign"]), paths))
    assert sorted(tmp_path.iterdir()) == paths
    for path in paths:
        with rasterio.open(path) as file:
            np.testing.assert_array_equal(file.read(), np.nan_to_num(values, nan=-9999))
            structure = file.tags(ns="IMAGE_STRUCTURE")
            assert [structure[key] for key in ("LAYOUT", "COMPRESSION", "PREDICTOR")] == [
                "COG",
                "DEFLATE",
                "3",
            ]
            assert file.overviews(1) == [2] and file.descriptions == ("change", "sign")


@pytest.mark.parametrize("transform", [TRANSFORM, TRANSFORM @ Affine.rotation(30), TRANSFORM @ Affine.scale(1, -1)])
def test_position_crs_and_tags_are_kept(tmp_path, transform):
    tags = {"AREA_OR_POINT": "Point", "SOURCE": "survey", "STATISTICS_MEAN": "3"}
    path = write(tmp_path / "a.tif", np.ones((3, 3)), transform=transform, crs="EPSG:2264+6360", tags=tags)
    with rasterio.open(path) as file:
        assert file.transform.almost_equals(transform, 1e-8)
        assert CRS(file.crs.to_wkt()) == CRS("EPSG:2264+6360")
        assert file.tags()["AREA_OR_POINT"] == "Point" and file.tags()["SOURCE"] == "survey"
        assert "STATISTICS_MEAN" not in file.tags()


def test_a_vertical_crs_without_a_code_keeps_its_unit(tmp_path):
    vertical = 'VERT_CS["Harbour",VERT_DATUM["Harbour zero",2005],UNIT["foot",0.3048],AXIS["Up",UP]]'
    crs = f'COMPD_CS["Site",{CRS(25832).to_wkt("WKT1_GDAL")},{vertical}]'
    raster = open_raster(write(tmp_path / "a.tif", np.full((1, 1), 10), crs=crs, unit="foot"))
    assert raster.read(raster.grid.window) == pytest.approx(3.048)
    assert raster.crs.axis_info[2].unit_conversion_factor == 0.3048 and raster.warnings == []


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("nodata", [0, 255, -9999, None, np.nan, float(np.finfo("f4").min), -1.7e308])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_height_never_becomes_nodata(tmp_path, dtype, nodata):
    values = np.array([[0, 255, -9999, -9999.001, np.nan]])
    with rasterio.open(write(tmp_path / "a.tif", values, nodata=nodata, dtype=dtype)) as file:
        np.testing.assert_allclose(file.read(1, masked=True).filled(np.nan), values, rtol=2e-6, atol=1e-30)


def test_the_last_write_wins_and_unwritten_cells_are_void(tmp_path):
    with RasterWriter(tmp_path / "a.tif", Grid(TRANSFORM, 1, 300), None, dtype="float32", nodata=None) as writer:
        writer.write(Window(0, -1, 1, 3), np.array([[9, 1, 1]]))
        writer.write(Window(0, 1, 1, 1), np.array([[2]]))
        writer.finish()
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(file.read(1)[0], [1, 2] + [np.nan] * 298)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"compress": "zstd", "level": "9"}, 0),
        ({"COMPRESS": "NONE"}, 0),
        ({"COMPRESS": "LZW", "PREDICTOR": "2"}, 0),
        ({"COMPRESS": "LERC"}, 0),
        ({"COMPRESS": "LERC", "MAX_Z_ERROR": "0.01"}, 0.0101),
    ],
)
def test_creation_options_apply(tmp_path, options, error):
    values = np.random.default_rng(0).random((20, 20), dtype=np.float32)
    values[3, 3] = np.nan
    with rasterio.open(write(tmp_path / "a.tif", values, nodata=None, creation_options=options)) as file:
        np.testing.assert_allclose(file.read(1), values, rtol=0, atol=error)
        assert file.profile.get("compress", "none") == next(iter(options.values())).lower()


@pytest.mark.parametrize(
    "option", ["COMPRES=LZW", "COMPRESS=JPEG", "COMPRESS=ZIP", "NBITS=16", "TARGET_SRS=EPSG:3857", "LEVEL=40"]
)
def test_unknown_and_lossy_options_are_refused(option):
    key, value = option.split("=")
    with pytest.raises(OutputError, match=key):
        check_creation_options({key: value})


def test_an_exception_leaves_nothing(tmp_path):
    writer = RasterWriter(tmp_path / "a.tif", Grid(TRANSFORM, 1, 1), None, dtype="float32", nodata=None)
    with pytest.raises(KeyboardInterrupt), writer:
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == []


FILLING_DISK = """
import resource, numpy as np
from affine import Affine
from demassim.core.errors import OutputError
from demassim.core.grid import Grid
from demassim.io.raster.output import RasterWriter

grid = Grid(Affine(2, 0, 5, 0, -2, 5), 768, 768)
values = np.random.default_rng(0).random((768, 768))
for limit in (100, 500_000, 2_300_000, 2_500_000, 5_200_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    try:
        options = {"COMPRESS": "NONE"}
        with RasterWriter("a.tif", grid, None, dtype="f4", nodata=None, creation_options=options) as writer:
            writer.write(grid.window, values)
    except OutputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_a_full_disk_is_noticed_at_every_stage(run_python, tmp_path):
    result = run_python(FILLING_DISK)
    assert result.stdout.count("a.tif: it could not be written") == 5, result.stderr
    assert list(tmp_path.iterdir()) == []


def test_the_folder_of_a_draft_has_the_rights_of_any_other(tmp_path):
    """On Windows a file keeps the rights of the folder that it was made in."""
    (usual := tmp_path / "usual").mkdir()
    with RasterWriter(tmp_path / "out.tif", Grid(Affine.scale(2, -2), 4, 4), None, dtype="float32", nodata=None):
        (draft,) = tmp_path.glob(".draft-*")
        assert draft.stat().st_mode == usual.stat().st_mode


@pytest.mark.parametrize(
    "line",
    [
        "terrain a.tif --attribute slope",
        "resample a.tif --res 2",
        "filter a.tif",
        "volume a.tif --base 0",
        "decompress a.dmz",
    ],
)
def test_commands_take_creation_options(in_an_empty_folder, line):
    write_grid("a.tif", hills(*centres(40, 40)))
    demassim.compress_model("a.tif", "a.dmz")
    assert "KEY=VALUE" in CliRunner().invoke(app, [*line.split(), "-o", "b.tif", "--co", "ZSTD"]).stderr
    assert CliRunner().invoke(app, [*line.split(), "-o", "b.tif", "--co", "compress=zstd"]).exit_code == 0
    with rasterio.open("b.tif") as written:
        assert written.compression.name == "zstd"


@pytest.mark.parametrize("compression", ["NONE", "DEFLATE", "LERC"])
def test_a_write_that_was_lost_anywhere_in_a_cog_is_noticed(tmp_path, compression):
    values = np.random.default_rng(0).random((600, 600))
    path = write(tmp_path / "a.tif", values, creation_options={"COMPRESS": compression, "BLOCKSIZE": "128"})
    whole = path.read_bytes()
    assert is_whole_cog(path, is_sparse=False)
    for at in np.random.default_rng(1).integers(10, len(whole) - 4096, 20):
        for damaged in (whole[:at], whole[:at] + whole[at + 4096 :] + bytes(4096)):
            path.write_bytes(damaged)
            assert not is_whole_cog(path, is_sparse=False)


def test_empty_blocks_may_be_left_out_if_that_is_asked_for(tmp_path):
    values = np.full((600, 600), np.nan)
    values[0, 0] = 1
    path = write(tmp_path / "a.tif", values, creation_options={"SPARSE_OK": "YES"})
    assert is_whole_cog(path, is_sparse=True) and not is_whole_cog(path, is_sparse=False)


@pytest.mark.parametrize(
    "co", ["COMPRESS=NONE", "COMPRESS=LERC_ZSTD LEVEL=9", "PREDICTOR=NO BLOCKSIZE=128", "COMPRESS=LZMA"]
)
def test_a_restored_model_is_exact_under_any_creation_option(in_an_empty_folder, co):
    write_grid("a.tif", hills(*centres(200, 200)))
    demassim.decompress_model(demassim.compress_model("a.tif").output, "b.tif", co=co.split())
    with rasterio.open("a.tif") as original, rasterio.open("b.tif") as restored:
        np.testing.assert_array_equal(restored.read(), original.read())
        chosen = {"COMPRESS": "DEFLATE", "BLOCKSIZE": 256} | dict(each.split("=") for each in co.split())
        assert restored.profile.get("compress", "none").upper() == chosen["COMPRESS"]
        assert restored.block_shapes[0][0] == int(chosen["BLOCKSIZE"])
    with pytest.raises(SettingsError, match="restored exactly"):
        demassim.decompress_model("a.dmz", "c.tif", co={"COMPRESS": "LERC", "MAX_Z_ERROR": "1"})


def test_all_simulated_rasters_take_creation_options(tmp_path):
    demassim.synth("years", tmp_path, co={"COMPRESS": "ZSTD"})
    assert {rasterio.open(path).compression.name for path in tmp_path.rglob("*.tif")} == {"zstd"}
