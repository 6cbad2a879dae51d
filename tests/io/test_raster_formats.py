import gzip
import pickle
import struct
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from affine import Affine

from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.io.raster import ascii_grids
from demassim.io.raster.rasters import open_raster
from demassim.io.reference import units
from demassim.io.reference.geokeys import set_vertical_unit
from tests.raster_forms import US_FOOT, write_netcdf, write_vrt

CORNER = Affine(1, 0, 500_000, 0, -1, 6_000_000)
VALUES = np.arange(1, 1201, dtype="float32").reshape(30, 40)
NOWHERE = "http://127.0.0.1:9/dem.tif"


def whole(path):
    with open_raster(path) as raster:
        return raster.read(raster.grid.window)


def write_ascii(path, body, columns=3, rows=2):
    path.write_text(
        f"NCOLS {columns}\nNROWS {rows}\nxllcenter 10\nyllcenter 20\ncellsize 2\nNODATA_value -9999\n{body}"
    )
    return path


@pytest.fixture
def make_tile(make_raster, tmp_path):
    def make(name, values, row=0, column=0, **profile):
        return make_raster(values, name, **{"transform": CORNER @ Affine.translation(column, row)} | profile)

    return make


@pytest.mark.parametrize(("text", "dtype"), [("1234.56", "float32"), ("1234.56789012", "float64")])
def test_an_ascii_grid_keeps_the_digits_that_it_has(tmp_path, monkeypatch, text, dtype):
    monkeypatch.setattr(ascii_grids, "_CHUNK_BYTES", 85)
    path = write_ascii(tmp_path / "dem.asc", f"1 2 -9999\r\n 4 -5 {text}\r\n")
    np.testing.assert_array_equal(whole(path), [[1, 2, np.nan], [4, -5, float(text)]])
    assert open_raster(path).output_dtype == dtype


@pytest.mark.parametrize(
    ("body", "side", "cause"),
    [
        ("1 2 3\n4 5 6\n7", 3, "claims 9 cells, but it holds 7"),
        ("1 2 3\n4 5 6\n", 2, "claims 4 cells, but it holds 6"),
        ("1 2\n3 n/a\n", 2, "'n/a' among its heights is no number"),
        ("1 2 3\n", 900_000, "cut short|cannot be opened"),
    ],
)
def test_an_ascii_grid_must_hold_what_its_header_says(tmp_path, body, side, cause):
    with pytest.raises(InputError, match=cause):
        open_raster(write_ascii(tmp_path / "dem.asc", body, side, side))


@pytest.mark.parametrize(("suffix", "pack"), [(".hgt", bytes), (".hgt.gz", gzip.compress)])
def test_srtm_tiles_join_at_their_shared_edge_zipped_or_not(tmp_path, suffix, pack):
    heights = (np.arange(1201)[:, None] + np.arange(2401)).astype(">i2")
    heights[5, 7] = -32768
    (tmp_path / f"N54E009{suffix}").write_bytes(pack(heights[:, :1201].tobytes()))
    with zipfile.ZipFile(tmp_path / "NASADEM_HGT_n54e010.zip", "w") as archive:
        archive.writestr("n54e010.num", b"1")
        archive.writestr("n54e010.hgt", heights[:, 1200:].tobytes())
    np.testing.assert_array_equal(whole(tmp_path), np.where(heights < 0, np.nan, heights))
    assert open_raster(tmp_path).sample(10.5, 55) == pytest.approx(1800)
    assert open_raster(tmp_path / "NASADEM_HGT_n54e010.zip").sample(10.5, 54.5) == pytest.approx(2400)


def test_a_zipped_geotiff_keeps_its_unit_key(make_raster, tmp_path):
    path = make_raster(VALUES, crs="EPSG:26910+5703", geotiff_version="1.0")
    set_vertical_unit(path, units.US_FOOT)
    with zipfile.ZipFile(tmp_path / "dem.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(path, "dem.tif")
    np.testing.assert_allclose(whole(tmp_path / "dem.zip"), VALUES * US_FOOT, rtol=1e-6)


def test_the_height_variable_of_a_netcdf_file_is_found(tmp_path):
    path = write_netcdf(tmp_path / "dem.nc", {"count": VALUES * 0, "elevation": VALUES}, units="ft")
    np.testing.assert_allclose(whole(path), VALUES[::-1] * 0.3048, rtol=1e-6)
    assert open_raster(path).crs.to_epsg() == 4326
    with pytest.raises(InputError, match=r"several grids \(bed, surface\)"):
        open_raster(write_netcdf(tmp_path / "ice.nc", {"bed": VALUES, "surface": VALUES}))


def test_netcdf_depths_become_heights(tmp_path):
    path = write_netcdf(tmp_path / "sea.nc", {"depth": VALUES}, positive="down")
    np.testing.assert_array_equal(whole(path), -VALUES[::-1])


def test_the_gaps_of_a_vrt_are_voids_and_its_unit_is_that_of_its_sources(make_tile, tmp_path):
    make_tile("a.tif", VALUES, units="ft")
    heights = whole(write_vrt(tmp_path / "dem.vrt", [("a.tif", 2, 3, 30, 40)], (40, 50), CORNER))
    np.testing.assert_allclose(heights[2:32, 3:43], VALUES * 0.3048, rtol=1e-6)
    assert np.isfinite(heights).sum() == VALUES.size


def test_network_sources_are_refused_before_gdal_sees_them(tmp_path, monkeypatch):
    monkeypatch.setattr(rasterio, "open", lambda *_, **__: pytest.fail("GDAL was asked"))

    def vrt(name, source):
        return write_vrt(tmp_path / name, [(source, 0, 0, 5, 5)], (5, 5), CORNER)

    service = tmp_path / "service.xml"
    service.write_text(f'<GDAL_WMS><Service name="TMS"><ServerUrl>{NOWHERE}</ServerUrl></Service></GDAL_WMS>')
    mosaics = [vrt("a.vrt", f"/vsicurl/{NOWHERE}"), vrt("b.vrt", "a.vrt"), vrt("c.vrt", "service.xml")]
    for path in (service, vrt("d.vrt", f'NETCDF:"{NOWHERE}":z'), *mosaics):
        with pytest.raises(InputError, match="nothing is downloaded"):
            open_raster(path)
    with pytest.raises(InputError, match="Name it by its https"):
        open_raster(f"/vsicurl/{NOWHERE}")
    vrt("loop.vrt", "f.vrt")
    with pytest.raises(InputError, match="its own source"):
        open_raster(vrt("f.vrt", "loop.vrt"))
    with pytest.raises(InputError, match=r"source gone\.tif is not a file here"):
        open_raster(vrt("e.vrt", "gone.tif"))


@pytest.mark.parametrize(
    ("driver", "name"), [("COG", "a.tif"), ("netCDF", "a.nc"), ("ENVI", "a.img"), ("EHdr", "a.bil")]
)
def test_a_file_that_lacks_its_end_is_refused_on_opening(make_raster, tmp_path, driver, name):
    path = tmp_path / name
    rasterio.shutil.copy(make_raster(VALUES), path, driver=driver)
    np.testing.assert_array_equal(whole(path), VALUES)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="cut short"):
        open_raster(path)


@pytest.mark.parametrize("layout", [{}, {"tiled": True, "compress": "deflate"}])
def test_a_geotiff_that_claims_more_cells_than_it_holds_is_refused(make_raster, layout):
    path = make_raster(VALUES, **layout)
    height, absurd = struct.pack("<HHII", 257, 3, 1, 30), struct.pack("<HHII", 257, 4, 1, 2_000_000)
    path.write_bytes(path.read_bytes().replace(height, absurd))
    with pytest.raises(InputError, match="claims 40 by 2,000,000 cells"):
        open_raster(path)


def test_a_grid_beyond_the_limit_is_refused(make_raster, tmp_path):
    make_raster(VALUES)
    with pytest.raises(InputError, match="the limit is"):
        open_raster(write_vrt(tmp_path / "dem.vrt", [("dem.tif", 0, 0, 30, 40)], (2_000_000, 2_000_000), CORNER))


def test_tiles_keep_their_own_voids_and_scales(make_tile, tmp_path):
    make_tile("b.tif", np.array([[0, -1]], "float32"), nodata=-1)
    make_tile("a.tif", np.array([[0, -10]], "int16"), 1, 1, nodata=0, scales=0.1)
    for output in ("a_sigma.tif", "a_change.tif", "a_anomalies.tif"):
        make_tile(output, VALUES)
    np.testing.assert_array_equal(whole(tmp_path), [[0, np.nan, np.nan], [np.nan, np.nan, -1]])
    raster = open_raster(tmp_path)
    assert raster.grid.transform == CORNER and raster.nodata is None
    assert {tmp_path / "a.tif", tmp_path / "b.tif"} <= set(raster.files)


@pytest.mark.parametrize(
    ("difference", "cause"),
    [
        ({"crs": "EPSG:25833"}, "CRS"),
        ({"crs": "EPSG:25832+7837"}, "CRS"),
        ({"units": "ft"}, "the unit of heights"),
        ({"column": 40.5}, "alignment"),
        ({"transform": CORNER @ Affine.translation(40, 0) @ Affine.scale(2)}, "cell size"),
    ],
)
def test_tiles_that_do_not_fit_together_are_refused(make_tile, tmp_path, difference, cause):
    make_tile("a.tif", VALUES)
    make_tile("b.tif", VALUES, **{"column": 40} | difference)
    with pytest.raises(InputError, match=rf"a\.tif and .*b\.tif differ in {cause}"):
        open_raster(tmp_path)


def test_tiles_that_disagree_along_an_edge_get_a_warning(make_tile, tmp_path):
    make_tile("a.tif", VALUES)
    make_tile("b.tif", VALUES, column=39)
    with open_raster(tmp_path) as raster:
        np.testing.assert_array_equal(raster.read(Window(0, 0, 30, 40)), VALUES)
        assert "along their edge" in raster.warnings[0]


def test_a_pickled_folder_of_many_tiles_serves_many_threads(make_tile, tmp_path):
    for part in Window(0, 0, 30, 40).tiles(7):
        make_tile(f"{part.row}_{part.column}.tif", VALUES[part.within(Window(0, 0, 30, 40))], part.row, part.column)
    with open_raster(tmp_path) as raster, ThreadPoolExecutor(4) as pool:
        raster.read(raster.grid.window)
        for heights in pool.map(pickle.loads(pickle.dumps(raster)).read, [raster.grid.window] * 8):
            np.testing.assert_array_equal(heights, VALUES)


@pytest.mark.parametrize("end", [26, 40])
def test_two_projects_may_share_a_square(make_tile, tmp_path, end):
    column = np.indices(VALUES.shape)[1]
    make_tile("a.tif", np.where(column > 14, VALUES, np.nan))
    make_tile("b.tif", np.where(column < end, VALUES + 0.25, np.nan))
    with open_raster(tmp_path) as raster:
        np.testing.assert_allclose(raster.read(Window(0, 0, 30, 40)), VALUES + 0.25 * (column <= 14), atol=1e-4)
        assert f"by 0.25 m in {30 * (end - 15)} cells. Those of the first" in raster.warnings[0]


def test_projects_on_different_levels_are_refused(make_tile, tmp_path):
    make_tile("a.tif", VALUES)
    make_tile("b.tif", np.where(np.indices(VALUES.shape)[1] < 20, VALUES + 2, np.nan))
    with open_raster(tmp_path) as raster, pytest.raises(InputError, match=r"by 2\.00 m.*gdalbuildvrt"):
        raster.read(Window(0, 0, 5, 5))
