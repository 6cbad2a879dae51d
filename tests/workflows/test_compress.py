import json
import shutil

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from affine import Affine
from typer.testing import CliRunner

import demassim
from demassim.cli import app
from demassim.io.inputs import expand_paths
from demassim.io.raster.rasters import open_raster
from demassim.io.raster.sources import find_source
from tests.codec.specimens import specimens, terrain
from tests.raster_forms import US_FOOT, north_up, save, write_vrt
from tests.scenes import SOUTH, UTM, WEST, centres, hills, read, scatter, write_grid, write_points

FORMS = [
    "south-up",
    "rotated",
    "degrees",
    "feet",
    "z-in-feet",
    "scaled",
    "bag",
    "vrt",
    "point",
    "zip",
    "ascii",
    "netcdf",
]


pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def run(*words):
    return CliRunner().invoke(app, [str(word) for word in words])


def there_and_back(dem, **options):
    packed = demassim.compress_model(dem, "packed.dmz", overwrite=True, **options).output
    return packed, demassim.decompress_model(packed, "back.tif", overwrite=True).output


def assert_read_alike(*paths):
    first, *others = (open_raster(path) for path in paths)
    for other in others:
        assert other.grid.transform.almost_equals(first.grid.transform, 1e-9)
        assert other.z_unit == first.z_unit
        assert np.array_equal(other.read(other.grid.window), first.read(first.grid.window), equal_nan=True)
    assert others[0].crs == first.crs


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_raster_gives_the_same_heights_compressed_and_restored(tmp_path, form):
    dem = save(form, tmp_path / "form", hills, 40)
    assert_read_alike(dem, *there_and_back(dem))


def test_the_gaps_of_a_mosaic_stay_voids(tmp_path):
    write_grid(tmp_path / "tile.tif", hills(*centres(10, 10)), transform=north_up(20))
    dem = write_vrt(tmp_path / "mosaic.vrt", [("tile.tif", 0, 0, 10, 10)], (20, 20), north_up(20))
    packed, back = there_and_back(dem)
    assert_read_alike(dem, packed, back)
    assert np.isnan(read(back)).sum() == 300


@pytest.mark.parametrize("name", specimens())
def test_every_bit_comes_back_through_the_commands(name):
    samples = specimens()[name]
    write_grid("dem.tif", samples, dtype=samples.dtype.name)
    assert run("compress", "dem.tif").exit_code == run("decompress", "dem.dmz", "-o", "back.tif").exit_code == 0
    with rasterio.open("back.tif") as back:
        assert back.read(1).tobytes() == samples.tobytes()


def test_all_that_a_raster_says_comes_back():
    bands = np.stack([terrain(30, 600) * factor for factor in (1, 2, 3)]).astype("f4")
    layout = {"width": 600, "height": 30, "count": 3, "dtype": "float32", "nodata": float("nan")}
    with rasterio.open("dem.tif", "w", crs=UTM + "+5799", transform=north_up(30), **layout) as dem:
        dem.write(bands)
        dem.write_mask(bands[0] > 20)
        dem.scales, dem.offsets, dem.units = [0.1, 1, 2], [0, -5.5, 1e-7], ["ft", "m", "cm"]
        dem.descriptions = ["elevation", "høyde", "=1+1"]
        dem.update_tags(AREA_OR_POINT="Point", NOTE='two\nlines, "quoted" <b>')
        dem.update_tags(2, ns="SURVEY", YEAR="2026")
        dem.update_tags(ns="xml:LINEAGE", **{"<lineage year": '"2026"/>'})

    def facts(dataset):
        names = "transform crs scales offsets units descriptions mask_flag_enums colorinterp dtypes"
        tags = dataset.tags(), dataset.tags(2, ns="SURVEY"), dataset.tags(ns="xml:LINEAGE")
        cells = dataset.read().tobytes(), dataset.read_masks().tobytes()
        return [getattr(dataset, name) for name in names.split()], repr(dataset.nodata), tags, cells

    with rasterio.open("dem.tif") as dem, rasterio.open(there_and_back("dem.tif")[1]) as back:
        assert facts(back) == facts(dem)


def test_a_crs_that_geotiff_cannot_hold_comes_back_beside_it(tmp_path):
    dem = write_grid(tmp_path / "dem.tif", terrain(), crs="+proj=ob_tran +o_proj=longlat +o_lat_p=30 +R=6371000")
    with rasterio.open(dem) as original, rasterio.open(there_and_back(dem)[1]) as back:
        assert back.crs == original.crs is not None


@pytest.mark.parametrize("crs", ["EPSG:7416", "EPSG:7405", "EPSG:9518", "EPSG:6349", "EPSG:5972", "EPSG:8767"])
def test_a_compound_crs_with_a_code_of_its_own_keeps_its_vertical_datum_in_every_output(crs):
    dem = write_grid("dem.tif", terrain(), transform=Affine(1e-5, 0, 9, 0, -1e-5, 56), crs=crs)
    with rasterio.open(dem) as original:
        for output in (there_and_back(dem)[1], demassim.filter_model(dem, "trend.tif").trend):
            with rasterio.open(output) as written:
                assert written.crs == original.crs


def write_bands(name, bands, driver="GTiff", **options):
    count, height, width = bands.shape
    shape = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    dataset = rasterio.open(name, "w", driver=driver, crs=UTM, transform=north_up(height), **shape, **options)
    dataset.write(bands)
    return dataset


def ramps(count, dtype):
    return np.arange(count * 30).reshape(count, 5, 6).astype(dtype)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_cells_that_an_alpha_band_hides_stay_voids(tmp_path, dtype):
    bands = ramps(2, dtype)
    bands[1], bands[1, 2] = np.iinfo(dtype).max, 0
    write_bands("dem.tif", bands, alpha="yes").close()
    packed, back = there_and_back("dem.tif")
    assert_read_alike(tmp_path / "dem.tif", packed, back)
    assert np.isnan(read(back)).sum() == 6


@pytest.mark.parametrize("nodata", [-9999, -(2**63), 2**53 + 1, 2**63 - 1, 2**64 - 1])
def test_a_nodata_value_of_64_bits_comes_back_whole(nodata):
    kind = "UInt64" if nodata >= 2**63 else "Int64"
    bands = ramps(1, kind.lower())
    bands[0, 1, :2] = nodata, nodata ^ 1
    write_bands("plain.tif", bands).close()
    with rasterio.open(
        f'<VRTDataset rasterXSize="6" rasterYSize="5"><SRS>EPSG:32632</SRS><GeoTransform>8,2,0,9,0,-2</GeoTransform>'
        f'<VRTRasterBand dataType="{kind}"><NoDataValue>{nodata}</NoDataValue>'
        "<SimpleSource><SourceFilename>plain.tif</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    ) as marked:
        rasterio.shutil.copy(marked, "dem.tif")
    with rasterio.open("dem.tif") as dem, rasterio.open(there_and_back("dem.tif")[1]) as back:
        assert (back.crs, back.transform, back.read().tobytes()) == (dem.crs, dem.transform, dem.read().tobytes())
        assert np.argwhere(back.read_masks(1) == 0).tolist() == [[1, 0]]


def test_a_nodata_value_that_spans_the_bands_comes_back():
    with write_bands("dem.tif", ramps(2, "u1")) as dem:
        dem.update_tags(NODATA_VALUES="1 31")
    with rasterio.open(there_and_back("dem.tif")[1]) as back:
        assert back.tags()["NODATA_VALUES"] == "1 31"
        assert np.argwhere(back.read_masks(1) == 0).tolist() == [[0, 1]]


def test_a_mask_of_several_bands_is_restored_without_noise_from_gdal(capfd):
    with write_bands("dem.tif", ramps(2, "f4")) as dem:
        dem.write_mask(ramps(1, "u1")[0] > 3)
    demassim.decompress_model(demassim.compress_model("dem.tif").output, "back.tif", workers=2)
    assert capfd.readouterr().err == ""


def test_a_palette_does_not_lose_its_transparency_silently():
    with write_bands("dem.png", ramps(1, "u1"), "PNG") as dem:
        dem.write_colormap(1, {index: (index, 0, 0, 128) for index in range(30)})
    assert "opaque" in demassim.decompress_model(demassim.compress_model("dem.png").output).warnings[0]


def test_extreme_precisions_and_bounds_do_not_overflow():
    write_bands("dem.tif", ramps(1, "f8")).close()
    packed, back = there_and_back("dem.tif", precision=1e-320)
    assert np.array_equal(read(back), ramps(1, "f8")[0])
    assert demassim.decompress_model(packed, bounds=(-1e308, -1e308, 1e308, 1e308)).columns == 6


@pytest.mark.parametrize(("words", "code"), [(["-o", "x.dmz"], 1), (["--precision", 1], 2), (["--predictor", "x"], 2)])
def test_a_comparison_that_fails_writes_nothing(tmp_path, words, code):
    write_bands("dem.tif", ramps(1, "f4") * np.nan).close()
    assert run("compress", "dem.tif", "--compare", *words).exit_code == code
    assert not list(tmp_path.glob("*.dmz"))


def test_the_bytes_do_not_depend_on_the_workers():
    write_grid("dem.tif", terrain(520, 1030))
    one, three = (demassim.compress_model("dem.tif", f"{count}.dmz", workers=count).output for count in (1, 3))
    assert one.read_bytes() == three.read_bytes()


def test_bounds_decode_only_the_tiles_that_they_need(tmp_path):
    heights = terrain(40, 1100).astype("f4")
    write_grid("dem.tif", heights)
    data = bytearray(demassim.compress_model("dem.tif").output.read_bytes())
    data[-5] ^= 1
    (tmp_path / "dem.dmz").write_bytes(data)
    result = run(
        "decompress", "dem.dmz", "-o", "part.tif", "--bounds", WEST + 500.5, -7, WEST + 520, SOUTH + 30, "--json"
    )
    assert json.loads(result.stdout)["tiles_decoded"] == 2
    with rasterio.open("part.tif") as part:
        assert np.array_equal(part.read(1), heights[10:, 500:520])
        assert part.transform == Affine(1, 0, WEST + 500, 0, -1, SOUTH + 30)
    whole = run("decompress", "dem.dmz", "-o", "whole.tif")
    assert whole.exit_code == 1
    assert "dem.dmz: it is damaged" in whole.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["dem.dmz", "dem.tif", "part.tif"]


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("compress dem.tif", 1, "exists already"),
        ("decompress dem.dmz", 1, "exists already"),
        ("compress dem.tif -o x.tif", 1, "ends in .dmz"),
        ("compress dem.tif -o x.dmz --predictor best", 2, "lagrange24"),
        ("compress dem.tif -o x.dmz --precision 0", 2, "above zero"),
        ("compress dem.tif -o x.dmz --workers 0", 2, "above zero"),
        ("compress . -o x.dmz", 1, "is a folder"),
        ("compress none.tif", 1, "no such file"),
        ("decompress dem.tif -o x.tif", 1, "not a .dmz file"),
        ("decompress dem.dmz -o x.tif --bounds 0 0 1 1", 1, "spans 500000 6000000 500070 6000060"),
        ("decompress dem.dmz -o x.tif --bounds 1 0 0 1", 2, "in that order"),
    ],
)
def test_mistakes_are_explained_and_write_nothing(tmp_path, words, code, message):
    demassim.compress_model(write_grid("dem.tif", terrain()))
    result = run(*words.split())
    assert (result.exit_code, message in result.stderr) == (code, True), result.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["dem.dmz", "dem.tif"]


@pytest.mark.parametrize(("crs", "metres"), [(UTM, 1), (UTM + "+6360", US_FOOT)])
def test_precision_rounds_in_metres_keeps_voids_and_says_that_it_loses_data(crs, metres):
    heights = terrain(100, 100) - 20
    heights[:3], heights[50, 50] = 0, 0.001
    write_grid("dem.tif", heights, crs=crs, nodata=0)
    exact = demassim.compress_model("dem.tif", "exact.dmz")
    result = run("compress", "dem.tif", "--precision", "0.01", "--json", "-q")
    assert "loses data" in result.stderr
    assert json.loads(result.stdout)["size_bytes"] < exact.size_bytes / 3
    moved = np.abs(read(demassim.decompress_model("dem.dmz", "back.tif").output) - read("dem.tif")) * metres
    assert np.isnan(moved).sum() == 300
    assert 0.0049 < np.nanmax(moved) < 0.00501


def test_precision_does_not_move_an_undeclared_marker():
    heights = np.where(np.arange(70) < 5, -9999, terrain() * 50).astype("i2")
    back = read(there_and_back(write_grid("dem.tif", heights, dtype="int16"), precision=10)[1])
    assert np.array_equal(back, np.where(heights == -9999, -9999, np.round(heights, -1)))


def test_compare_prints_kidners_table_and_writes_nothing(tmp_path):
    heights = np.rint(terrain(150, 150) * 100)
    write_grid("dem.tif", heights / 100)
    table = json.loads(run("compress", "dem.tif", "--compare", "--json").stdout)
    rows = {row["predictor"]: row for row in table["predictors"]}
    shares = np.unique(np.diff(np.diff(heights, axis=0), axis=1), return_counts=True)[1] / 149**2
    assert rows["jpeg4"]["entropy_bits"] == pytest.approx(-shares @ np.log2(shares), abs=0.05)
    assert min(rows, key=lambda name: rows[name]["bits_per_height"]) == "lagrange24"
    assert rows["lagrange24"]["bits_per_height"] < min(table["others"].values()) / 2
    assert "GZIP" in run("compress", "dem.tif", "--compare").stdout
    assert [path.name for path in tmp_path.iterdir()] == ["dem.tif"]


@pytest.mark.slow
def test_other_commands_read_it_as_they_read_the_original():
    east, north, noise = scatter(60, 60)
    write_grid("old.tif", hills(*centres(80, 80)))
    write_points("new.laz", east, north, hills(east, north) + 0.02 * noise)
    demassim.compress_model("old.tif")
    from_tif, from_dmz = (demassim.update_model(f"old.{kind}", "new.laz", f"{kind}.tif") for kind in ("tif", "dmz"))
    assert np.array_equal(read(from_dmz.height), read(from_tif.height))
    for words in (
        "inspect old.dmz",
        "filter old.dmz -o trend.tif",
        "update tif.tif old.dmz",
        "compress old.dmz -o 2.dmz",
    ):
        assert run(*words.split()).exit_code == 0


def test_a_folder_counts_a_grid_and_its_compressed_copy_once(tmp_path):
    folder = save("folder", tmp_path / "tiles", hills, 40)
    original = shutil.copytree(folder, tmp_path / "original")
    for tile in sorted(folder.iterdir()):
        demassim.compress_model(tile, tile.with_suffix(".dmz"))
    tile.unlink()
    assert len(expand_paths([folder])) == 4
    assert_read_alike(original, folder)


@pytest.mark.slow
def test_real_models_come_back(data):
    for dem in sorted((data / "dems").iterdir()):
        packed, back = there_and_back(dem, verify=False)
        with find_source(dem).open() as original, rasterio.open(back) as restored:
            assert restored.read().tobytes() == original.read().tobytes()
            assert original.tags().items() <= restored.tags().items()
            assert repr(restored.nodata) == repr(original.nodata)
        assert open_raster(packed).crs == open_raster(dem).crs
