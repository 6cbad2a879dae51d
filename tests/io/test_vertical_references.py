"""A vertical datum is seen however a file declares it, and is kept, with the coordinate epoch, in what is written."""

import re
import struct
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from affine import Affine
from pyproj import CRS
from pyproj.crs import BoundCRS
from pyproj.crs.coordinate_operation import ToWGS84Transformation

import demassim
from demassim.core.errors import InputError
from demassim.core.grid import Grid
from demassim.io.raster.output import RasterWriter
from demassim.io.raster.rasters import open_raster
from demassim.io.reference.crs import vertical_unit
from demassim.io.reference.units import METRE, US_FOOT
from demassim.io.reference.vertical_systems import ELLIPSOIDAL, is_ellipsoidal, vertical_datum_name, with_heights
from demassim.io.survey.surveys import open_survey
from demassim.workflows.assess import assess_model
from demassim.workflows.compress import compress_model
from demassim.workflows.decompress import decompress_model
from demassim.workflows.resample import resample_model
from demassim.workflows.update.command import update_model

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")

UTM, NAVD88 = CRS(32632).to_wkt("WKT1_GDAL"), "North American Vertical Datum 1988"
GROUND = (100 + np.add.outer(np.sin(np.arange(60) / 9), np.arange(60) / 20)).astype("float32")


def vertical(name, datum, kind=2005, grid=None):
    extension = f',EXTENSION["PROJ4_GRIDS","{grid}"]' if grid else ""
    return f'VERT_CS["{name}",VERT_DATUM["{datum}",{kind}{extension}],UNIT["metre",1],AXIS["Up",UP]]'


def compound(node):
    return f'COMPD_CS["both",{UTM},{node}]'


def with_key(path, code):
    """Swap the vertical code of a GeoTIFF on EGM2008."""
    before, after = (struct.pack("<4H", 4096, 0, 1, each) for each in (3855, code))
    path.write_bytes(path.read_bytes().replace(before, after))
    return path


def epoch_by_gdal(path):
    rasterio.shutil.copy(path, "probe.vrt", driver="VRT")
    with open("probe.vrt") as file:  # noqa: PTH123
        return re.findall(r'coordinateEpoch="(.*?)"', file.read())


@pytest.fixture
def model(make_raster):
    return make_raster(GROUND, crs="EPSG:32632+3855")


@pytest.fixture
def survey(make_cloud):
    column, row = (axis.ravel() for axis in np.mgrid[25:50, 15:45])
    z = GROUND[row, column] + np.random.default_rng(0).normal(0.1, 0.02, row.size)
    return make_cloud(x=500_000.5 + column, y=5_999_999.5 - row, z=z, wkt=UTM)


@pytest.mark.parametrize(
    "declared",
    [
        {"keys": {3072: 32632, 4096: 5030, 4099: 9001}},
        {"keys": {3072: 32632, 4096: 4979, 4099: 9001}},
        {"keys": {3072: 25832, 4096: 5019}},
        {"keys": {3072: 32632, 4096: 32767, 4098: 6326}},
        {"keys": {4096: 5030}},
        {"keys": {4096: 5030}, "wkt": UTM},
        {"wkt": compound(vertical("h", "WGS 84", 2002))},
        {"wkt": f"{UTM},{vertical('h', 'WGS 84', 2002)}"},
    ],
)
def test_a_cloud_on_the_ellipsoid_is_refused_against_a_geoid(model, make_cloud, declared):
    with pytest.raises(InputError, match="--geoid"):
        assess_model(model, make_cloud(classification=[2] * 3, **declared))


@pytest.mark.parametrize(
    ("declared", "datum"),
    [
        ({"keys": {3072: 32632, 4096: 5703}}, NAVD88),
        ({"keys": {3072: 32632, 4096: 5103}}, NAVD88),
        ({"keys": {3072: 32632, 4096: 32767, 4098: 5103}}, NAVD88),
        ({"keys": {4096: 5703}}, NAVD88),
        ({"wkt": vertical("NAVD88 height", NAVD88)}, NAVD88),
        ({"wkt": compound(vertical("NAVD88 height", NAVD88, grid="g2012a_conus.gtx"))}, NAVD88),
        ({"wkt": compound(vertical("NAVD88 height", NAVD88, grid="@g2012a_conus.gtx"))}, NAVD88),
        ({"wkt": compound(vertical("NAVD88 height", "unknown"))}, NAVD88),
        ({"wkt": compound(vertical("unknown", "unknown", grid="site.gtx"))}, "the geoid of site.gtx"),
        ({"wkt": f"{UTM[:-1]},{vertical('NAVD88 height', NAVD88)}]"}, NAVD88),
        (
            {"wkt": f'{UTM[:-1]},EXTENSION["PROJ4","+proj=utm +zone=32 +geoidgrids=egm96_15.gtx"]]'},
            "EGM96",
        ),
        ({"wkt": CRS("EPSG:32632+5703").to_wkt("WKT1_ESRI")}, NAVD88),
        ({"wkt": CRS("EPSG:32632+5799").to_wkt()}, "Dansk Vertikal Reference 1990"),
    ],
)
@pytest.mark.slow
def test_a_cloud_on_another_datum_is_warned_of(model, make_cloud, declared, datum):
    with open_raster(model) as raster:
        cloud = open_survey(make_cloud(**declared), raster)
        cloud.adopt_model_datum(None)
    assert any(f"its vertical datum is {datum}" in warning for warning in cloud.warnings)


def test_a_bound_compound_crs_is_not_taken_for_ellipsoidal():
    crs = BoundCRS(CRS("EPSG:23032+5703"), "EPSG:4326", ToWGS84Transformation(CRS(4230), -87, -98, -121))
    assert vertical_datum_name(CRS(crs.to_wkt())) == NAVD88


@pytest.mark.parametrize(("horizontal", "code"), [(25832, 5019), (25832, 4979), (25832, 4937), (32632, 5030)])
def test_a_geotiff_key_for_the_ellipsoid_is_seen(make_raster, horizontal, code):
    with open_raster(with_key(make_raster(GROUND, crs=f"EPSG:{horizontal}+3855"), code)) as raster:
        assert is_ellipsoidal(raster.crs)


def test_a_prj_file_gives_its_vertical_datum(make_raster):
    path = make_raster(GROUND, "dem.asc", driver="AAIGrid")
    path.with_suffix(".prj").write_text(f"{UTM},{vertical('NAVD88 height', NAVD88)}")
    with open_raster(path) as raster:
        assert vertical_datum_name(raster.crs) == NAVD88


@pytest.mark.parametrize("code", [4979, 5030, None])
@pytest.mark.slow
def test_a_projected_model_on_the_ellipsoid_is_updated(make_raster, survey, tmp_path, code):
    if code:
        old = with_key(make_raster(GROUND, crs="EPSG:32632+3855"), code)
    else:
        old = make_raster(GROUND, crs=CRS(32632).to_3d().to_wkt())
    update_model(old, survey, "out.tif", no_report=True, workers=1, classes=[0])
    assert struct.pack("<4H", 4096, 0, 1, 4979) in (tmp_path / "out.tif").read_bytes()
    with rasterio.Env(GTIFF_REPORT_COMPD_CS=True), rasterio.open("out.tif") as file:
        assert CRS(file.crs.to_wkt(version="WKT2_2019")).axis_info[2].name.lower() == "ellipsoidal height"


@pytest.mark.parametrize(
    "wkt",
    [
        CRS(25832).to_3d().to_wkt(),
        CRS(4979).to_wkt(),
        CRS("+proj=utm +zone=17 +datum=NAD83 +vunits=us-ft").to_wkt(),
        compound(vertical("NAVD88 height", NAVD88, grid="g2012a_conus.gtx")),
        compound(vertical("unknown", "unknown", grid="egm96_15.gtx")),
        compound(vertical("unknown", "unknown", grid="site.gtx")),
    ],
    ids=["ETRS89", "geographic", "feet", "extension", "grid", "own grid"],
)
def test_outputs_keep_the_vertical_datum(make_raster, tmp_path, wkt):
    place = {"transform": rasterio.Affine(1e-4, 0, 9, 0, -1e-4, 54)} if CRS(wkt).is_geographic else {}
    old = tmp_path / "old.vrt"
    rasterio.shutil.copy(make_raster(GROUND, **place), old, driver="VRT")
    old.write_text(re.sub(r"<SRS.*?</SRS>", f"<SRS>{wkt}</SRS>", old.read_text(), flags=re.DOTALL))
    resample_model(old, "coarse.tif", res=20, workers=1)
    compress_model(old, "old.dmz", workers=1)
    decompress_model("old.dmz", "back.tif", workers=1)
    assert vertical_datum_name(CRS(wkt)) is not None
    for name in ("coarse.tif", "back.tif"):
        with open_raster(name) as raster:
            assert is_ellipsoidal(raster.crs) or vertical_datum_name(raster.crs) == vertical_datum_name(CRS(wkt))
            assert is_ellipsoidal(raster.crs) == is_ellipsoidal(CRS(wkt))
            assert vertical_unit(raster.crs) == vertical_unit(CRS(wkt))


def test_heights_stay_ellipsoidal_on_the_cells_of_another_crs(make_raster):
    old = make_raster(GROUND, crs=CRS(32632).to_3d().to_wkt())
    resample_model(old, "out.tif", like=make_raster(GROUND, "like.tif"), workers=1)
    with open_raster("out.tif") as raster:
        assert is_ellipsoidal(raster.crs)


def test_the_coordinate_epoch_is_kept(make_raster, survey, tmp_path):
    vrt = tmp_path / "dated.vrt"
    rasterio.shutil.copy(make_raster(GROUND, nodata=-9999), vrt, driver="VRT")
    srs = '<SRS coordinateEpoch="2021.3">EPSG:32632</SRS>'
    vrt.write_text(re.sub(r"<SRS.*?</SRS>", srs, vrt.read_text(), flags=re.DOTALL))
    rasterio.shutil.copy(vrt, "dated.tif", driver="GTiff")
    compress_model("dated.tif", "dated.dmz", workers=1)
    decompress_model("dated.dmz", "back.tif", workers=1)
    resample_model(vrt, "coarse.tif", res=5, workers=1)
    update_model("dated.dmz", survey, "out.tif", no_report=True, workers=1, classes=[0])
    update_model("dated.tif", survey, "tiled.vrt", no_report=True, workers=1, classes=[0])
    for name in ("back.tif", "coarse.tif", "out.tif", "out_sigma.tif", "tiled.vrt"):
        assert epoch_by_gdal(name) == ["2021.3"], name
    assert (tmp_path / "dated.dmz").read_bytes()[8:10] == b"\x01\x00"
    with rasterio.open("back.tif") as back, rasterio.open("dated.tif") as source:
        assert (back.transform, back.crs, back.nodata) == (source.transform, source.crs, -9999)


@pytest.mark.parametrize("output", ["out.tif", "out.vrt"])
def test_lossy_compression_spares_voids_and_sigma(make_raster, survey, output):
    voids = np.zeros(GROUND.shape, bool)
    voids[:, :5] = True
    old = make_raster(np.where(voids, np.float32(32767), GROUND), crs="EPSG:32632", nodata=32767)
    options = {"no_report": True, "workers": 1, "classes": [0]}
    exact = update_model(old, survey, "exact.tif", **options)
    lossy = update_model(old, survey, output, co={"COMPRESS": "LERC", "MAX_Z_ERROR": "0.05"}, **options)
    with rasterio.open(exact.height) as first, rasterio.open(lossy.height) as second:
        assert np.array_equal(second.read_masks(1) == 0, voids)
        assert 0.01 < np.abs(first.read(1) - second.read(1))[~voids].max() < 0.0501
    for layer in ("sigma", "change"):
        with rasterio.open(getattr(exact, layer)) as first, rasterio.open(getattr(lossy, layer)) as second:
            assert np.array_equal(first.read(), second.read())


@pytest.mark.parametrize("horizontal", ["EPSG:6543", "EPSG:6344", "+proj=tmerc +lon_0=-79 +datum=NAD83 +units=us-ft"])
@pytest.mark.parametrize(("of_crs", "band"), [(METRE, "metre"), (US_FOOT, "metre"), (METRE, "foot"), (US_FOOT, "ftUS")])
def test_ellipsoidal_heights_read_back_in_their_unit(horizontal, of_crs, band):
    crs, grid = with_heights(CRS(horizontal), ELLIPSOIDAL, of_crs), Grid(Affine(3, 0, 6e5, 0, -3, 6e5), *GROUND.shape)
    with RasterWriter("dem.tif", grid, crs, dtype="float32", nodata=None, unit=band) as writer:
        writer.write(grid.window, GROUND)
    demassim.resample_model("dem.tif", "resampled.tif", like="dem.tif")
    demassim.decompress_model(demassim.compress_model("dem.tif").output, "restored.tif")
    for name in ("dem.tif", "resampled.tif", "dem.dmz", "restored.tif"):
        with open_raster(name) as raster:
            assert raster.read(grid.window) == pytest.approx(GROUND * (1 if band == "metre" else 0.3048), rel=1e-5)
            assert is_ellipsoidal(raster.crs)


@pytest.mark.parametrize("code", [6543, 6344])
def test_gdal_sees_the_projection_and_the_ellipsoid_of_an_output(make_raster, code):
    demassim.filter_model(make_raster(GROUND, crs=CRS(code).to_3d().to_wkt()), "out.tif")
    assert struct.pack("<4H", 3072, 0, 1, code) in Path("out.tif").read_bytes()
    with rasterio.Env(GTIFF_REPORT_COMPD_CS=True), rasterio.open("out.tif") as file:
        axis = CRS(file.crs.to_wkt(version="WKT2_2019")).axis_info[2]
    assert (axis.name.lower(), axis.unit_name) == ("ellipsoidal height", "metre")


@pytest.mark.parametrize(("label", "metres"), [("fathoms", 1.8288), ("km", 1000), ("Yard", 0.9144)])
def test_a_rare_unit_is_read_and_kept(make_raster, label, metres):
    path = make_raster(GROUND / 100)
    with rasterio.open(path, "r+") as file:
        file.units = [label]
    demassim.resample_model(path, "out.tif", like=path)
    with open_raster("out.tif") as raster:
        assert raster.read(raster.grid.window) == pytest.approx(GROUND / 100 * metres, rel=1e-5)
