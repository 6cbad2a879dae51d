"""Files mean what their formats' specifications say."""

import struct
import zipfile
from pathlib import Path

import laspy
import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from pyproj import CRS, Transformer
from scipy.io import netcdf_file

import demassim
from demassim.io.raster.datums import check_ballpark, datum_shift
from demassim.io.raster.rasters import open_raster
from demassim.io.reference.vertical_systems import vertical_datum_name, vertical_named_in
from demassim.io.survey.surveys import open_survey
from demassim.io.vector.features import read_features
from demassim.io.vector.water_polygons import read_water_polygons

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")
FLAT = np.full((20, 20), 7, "float32")
ABSOLUTE = "<altitudeMode>absolute</altitudeMode>"
OTHER_MODES = [
    "",
    "<altitudeMode>relativeToGround</altitudeMode>",
    "<gx:altitudeMode>clampToSeaFloor</gx:altitudeMode>",
]


def kml(*geometries, name="a.kml"):
    marks = "".join(f"<Placemark>{each}</Placemark>" for each in geometries)
    spaces = 'xmlns="http://www.opengis.net/kml/2.2" xmlns:gx="http://www.google.com/kml/ext/2.2"'
    text = f"<kml {spaces}><Document>{marks}</Document></kml>"
    if name.endswith(".kml"):
        Path(name).write_text(text)
    else:
        with zipfile.ZipFile(name, "w") as archive:
            archive.writestr("doc.kml", text)
    return Path(name)


def point(mode):
    return f"<Point>{mode}<coordinates>9, 54, 7</coordinates></Point>"


@pytest.mark.parametrize("name", ["a.kml", "a.kmz", "a.zip"])
@pytest.mark.parametrize("mode", [ABSOLUTE, *OTHER_MODES])
def test_a_kml_pond_has_a_height_only_if_it_is_absolute(make_raster, mode, name):
    ring = "<LinearRing><coordinates>9,54,7 9.1,54,7\n9,54.1,7 9,54,7</coordinates></LinearRing>"
    path = kml(f"<Polygon>{mode}<outerBoundaryIs>{ring}</outerBoundaryIs></Polygon>", name=name)
    (pond,) = read_water_polygons(path, open_raster(make_raster(FLAT)), [])
    assert pond.heights.tolist() == [7] * 4 * (mode == ABSOLUTE) and pond.outline.area > 1e7


def test_each_part_of_a_placemark_has_its_own_mode():
    track = "<gx:Track>{}" + "<when>2020-01-01T00:00:00Z</when>" * 2 + "<gx:coord>9 54 3</gx:coord>" * 2 + "</gx:Track>"
    path = kml(f"<MultiGeometry>{point('')}{point(ABSOLUTE)}</MultiGeometry>", track.format(ABSOLUTE), track.format(""))
    found = shapely.get_coordinates(read_features(path, "Point").shapes, include_z=True)
    np.testing.assert_array_equal(found, [(9, 54, z) for z in (np.nan, 7, 3, 3, np.nan, np.nan)])


def test_clamped_points_are_no_survey():
    with pytest.raises(demassim.InputError, match="altitudeMode"):
        open_survey(kml(point("")))


@pytest.mark.parametrize(("north", "raised"), [(5_590_000, None), (6_300_000, 0.15)])
def test_heights_are_converted_only_within_the_area_of_use(make_raster, north, raised):
    """In Ukraine, and in Latvia."""
    model = open_raster(make_raster(FLAT, transform=Affine(1, 0, 330_000, 0, -1, north), crs="EPSG:32635+5621"))
    shift, doubt = datum_shift(Path("a"), CRS("EPSG:32635+5705"), model, None)
    if raised is None:
        assert shift is None and "no grid here" in doubt
    else:
        z = shift.convert(np.full(2, 330_000.0), np.array([north, 5_590_000.0]), np.zeros(2))
        np.testing.assert_allclose(z, [raised, np.nan], atol=0.02)


@pytest.mark.parametrize(("longitude", "warned"), [(5.0, False), (15.0, True)])
def test_a_horizontal_shift_from_another_area_is_named(longitude, warned):
    said = check_ballpark(Path("a"), CRS(4289), CRS(4326), np.array([longitude]), np.array([52.0]), True)
    assert bool(said) == warned


@pytest.mark.parametrize(
    ("unit", "metres", "mapping"),
    [
        ("km", 1000, {"false_easting": 500.0}),
        ("km", 1000, {"false_easting": 500_000.0}),
        ("kilometers", 1000, {"false_easting": 500.0}),
        ("km", 1000, {"crs_wkt": CRS(32632).to_wkt("WKT1_GDAL")}),
        ("ft", 0.3048, {"spatial_ref": CRS(32632).to_wkt("WKT1_GDAL")}),
        ("m", 1, {"false_easting": 500_000.0}),
        ("km", 1000, None),
    ],
)
def test_netcdf_axes_are_read_in_their_unit(unit, metres, mapping):
    with netcdf_file("a.nc", "w") as file:
        for name, start in (("x", 510_000), ("y", 6_000_000)):
            file.createDimension(name, 20)
            axis = file.createVariable(name, "d", (name,))
            axis[:], axis.units = (start + 100 * np.arange(20)) / metres, unit
            axis.standard_name = f"projection_{name}_coordinate"
        heights = file.createVariable("z", "f", ("y", "x"))
        heights[:] = FLAT
        if mapping:
            heights.grid_mapping, crs = "crs", file.createVariable("crs", "i", ())
            crs.grid_mapping_name, crs.longitude_of_central_meridian = "transverse_mercator", 9.0
            for key, value in {"scale_factor_at_central_meridian": np.float64(0.9996), **mapping}.items():
                setattr(crs, key, value)
    demassim.compress_model("a.nc", "a.dmz")
    for raster in map(open_raster, ("a.nc", "a.dmz")):
        corner = Transformer.from_crs(raster.crs or 32632, 32632).transform(*raster.grid.bounds[:2])
        assert corner == pytest.approx((509_950, 5_999_950), abs=0.01)
        assert raster.cell_size() == pytest.approx((100, 100), rel=1e-3)


@pytest.mark.parametrize(
    ("tag", "datum"), [("lowestAstronomicalTide", "Lowest Astronomical Tide"), ("lowWaterSprings", "Low Water Springs")]
)
def test_s102_holds_depths_below_a_chart_datum(make_raster, tag, datum):
    """As gdal_translate copies it, since this GDAL cannot write the format."""
    path = make_raster(FLAT, "s102.tif", tags={"VERTICAL_DATUM_MEANING": tag})
    with rasterio.open(path, "r+") as file:
        file.set_band_description(1, "depth")
    survey = open_survey(path, open_raster(make_raster(-FLAT)))
    survey.adopt_model_datum(None)
    assert set(next(survey.heights()).z) == {-7} and f"below {datum}" in " ".join(survey.warnings)
    demassim.resample_model(path, "copy.tif", res=2)
    for each in (path, Path("copy.tif")):
        assert open_raster(each).sample([500_010], [5_999_990]) == pytest.approx(-7)
        assert next(open_survey(each).heights()).z == pytest.approx(-7)


@pytest.mark.parametrize(
    ("code", "names"),
    [
        (5703, ["NAVD 88", "NAVD-88", "navd_1988", "North American Vertical Datum of 1988", "NAVD88 (Geoid 12B)"]),
        (7968, ["NGVD29", "NGVD 1929", "National Geodetic Vertical Datum of 1929"]),
        (3855, ["EGM 2008", "EGM08"]),
        (5773, ["EGM-96", "EGM1996"]),
        (6647, ["CGVD2013"]),
        (7837, ["DHHN 2016"]),
        (5701, ["Ordnance_Datum_Newlyn"]),
        (5613, ["RH 2000"]),
        (5717, ["N60"]),
    ],
)
def test_a_datum_is_known_by_its_common_spellings(code, names):
    for name in names:
        assert vertical_named_in(f"{name}, metres").to_epsg() == code
        assert on_datum(name) == vertical_datum_name(CRS(f"EPSG:32632+{code}"))


def on_datum(name):
    node = f'VERT_CS["h",VERT_DATUM["{name}",2005],UNIT["metre",1],AXIS["Up",UP]]'
    return vertical_datum_name(CRS(f'COMPD_CS["both",{CRS(32632).to_wkt("WKT1_GDAL")},{node}]'))


def test_a_datum_is_not_guessed():
    assert vertical_named_in("Orthometric heights, NAVD 88").to_epsg() == 5703
    assert vertical_named_in("from NGVD29 to NAVD88") is None and vertical_named_in("Site at Douglas") is None
    assert on_datum("NAVD88 + 100") == "NAVD88 + 100"


@pytest.mark.parametrize("version", ["1.3", "1.4"])
@pytest.mark.parametrize(("bit", "stored"), [(2, False), (4, False), (2, True)])
def test_ground_claims_only_the_waveforms_that_it_keeps(make_cloud, version, bit, stored):
    path = make_cloud(version=version, point_format=4)
    data = bytearray(path.read_bytes())
    data[6] |= bit | 1
    if stored:
        struct.pack_into("<Q", data, 227, len(data))
        if version == "1.4":
            struct.pack_into("<QI", data, 235, len(data), 1)
        data += struct.pack("<2x16sHQ32s", b"LASF_Spec", 65535, 4, b"") + b"wave"
    path.write_bytes(data)
    demassim.classify_ground(path, "out.las", workers=1)
    copy = Path("out.las").read_bytes()
    assert (copy[6], copy.endswith(b"wave")) == (1 | bit * stored, stored)


def test_snow_and_temporal_exclusions_do_not_become_ground(make_cloud):
    x, y = np.mgrid[:30, :30].reshape(2, -1)
    classes = np.resize([1, 21, 22], x.size)
    path = make_cloud(x=x + 5e5, y=y + 6e6, version="1.4", point_format=6, classification=classes)
    demassim.classify_ground(path, "out.las", workers=1)
    np.testing.assert_array_equal(laspy.read("out.las").classification, np.where(classes == 1, 2, classes))
