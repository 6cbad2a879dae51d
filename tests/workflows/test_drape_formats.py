import json
import re
import struct
from datetime import datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyogrio
import pytest
import shapely
from affine import Affine
from pyproj import CRS, Transformer

from demassim import InputError, drape_network
from demassim.core.errors import OutputError
from tests.scenes import SOUTH, UTM, WEST, write_features, write_grid

pytestmark = [pytest.mark.usefixtures("slope"), pytest.mark.filterwarnings("ignore:Measured")]
ROAD = shapely.LineString([(WEST + 30, SOUTH + 75), (WEST + 170, SOUTH + 75)])
TO_DEGREES = Transformer.from_crs(UTM, 4326, always_xy=True).transform


@pytest.fixture
def slope(in_an_empty_folder):
    """The height is a fifth of the metres east."""
    write_grid("dem.tif", np.tile([5.0, 15, 25, 35], (4, 1)), 50)


def drape(lines, output, dem="dem.tif", **options):
    return drape_network(lines, dem, output, overwrite=True, **{"error_scale": 0} | options)


def save(shapes, crs=UTM, **columns):
    table = pa.table(columns | {"shape": shapely.to_wkb(shapes, flavor="iso")})
    pyogrio.raw.write_arrow(table, "in.gpkg", geometry_name="shape", geometry_type="Unknown", crs=CRS(crs).to_wkt())
    return "in.gpkg"


def load(path):
    table = pyogrio.raw.read_arrow(path, return_fids=path.endswith("gpkg"))[1]
    with np.errstate(invalid="ignore"):
        return table.to_pydict(), shapely.from_wkb(table.columns[-1].to_pylist())


def members(path="out.geojson"):
    whole = json.loads(Path(path).read_text(encoding="utf-8"), parse_constant=pytest.fail)
    assert "crs" not in whole
    return whole["features"]


def measured(*pairs):
    return "(" + ", ".join(f"{WEST + east} {SOUTH + 75} {m}" for east, m in pairs) + ")"


@pytest.mark.parametrize("output", ["out.gpkg", "out.fgb", "out.shp", "OUT.SHP", "OUT.FGB"])
def test_measures_ids_and_order_are_kept(output):
    texts = [
        f"LINESTRING M {measured((170, 1340), (100, 1200), (30, 1060))}",
        None,
        f"MULTILINESTRING M ({measured((30, 0), (60, 'NaN'))}, {measured((60, 7), (90, 9))})",
    ]
    with np.errstate(invalid="ignore"):
        drape(save(shapely.from_wkt(texts), fid=[4, 9, 20], name=["Ærø", None, "=1"]), output)
    fields, shapes = load(output)
    assert (fields["fid"], fields["name"], shapes[1]) == ([4, 9, 20], ["Ærø", None, "=1"], None)
    x, _, z, m = shapely.get_coordinates(shapes[0], include_z=True, include_m=True).T
    assert x - WEST == pytest.approx([170, 125, 100, 75, 30])
    assert np.c_[z, m] == pytest.approx(np.c_[(x - WEST) / 5, 1000 + 2 * (x - WEST)], abs=1e-4)
    m = shapely.get_coordinates(shapes[2], include_m=True)[:, 2]
    assert not m[1] > -1e38 and m[[0, 2, 3, 4]] == pytest.approx([0, 7, 8, 9])
    assert CRS(pyogrio.read_info(output)["crs"]) == CRS(UTM)


def test_geojson_is_in_degrees_and_metres_and_has_no_nan():
    outside = shapely.LineString([(WEST + 100, SOUTH + 20), (WEST + 300, SOUTH + 20)])
    chained = shapely.from_wkt(f"LINESTRING M {measured((30, 0), (170, 140))}")
    lines = save([chained, outside, shapely.Point(WEST, SOUTH)], f"{UTM}+6360", fid=[3, 5, 8], v=[np.inf, 1, None])
    result = drape(lines, "out.geojson")
    first, second, point = members()
    easts = np.array([30, 75, 125, 170])
    expected = np.c_[*TO_DEGREES(WEST + easts, np.full(4, SOUTH + 75)), easts / 5]
    assert first["geometry"]["coordinates"] == pytest.approx(expected, abs=1e-8)
    assert first["properties"]["m_values"] == pytest.approx(easts - 30, abs=1e-4)
    assert {len(each) for each in second["geometry"]["coordinates"]} == {2}
    assert (first["id"], point["id"], point["geometry"]["type"]) == (3, 8, "Point")
    assert any("1 features that lack a height" in each for each in result.warnings)


@pytest.mark.parametrize("ids", [[5, 9], [9, 5], [5, 5], ["way/1", "2"]])
@pytest.mark.parametrize("properties", [{"deep": {"a": [1]}}, {"id": "own"}])
def test_geojson_ids_come_back_as_they_were(ids, properties):
    geometry = shapely.transform(ROAD, TO_DEGREES, interleaved=False).__geo_interface__
    features = [{"type": "Feature", "id": each, "properties": properties, "geometry": geometry} for each in ids]
    Path("in.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    drape("in.geojson", "out.geojson")
    assert [each.get("id") for each in members()] == ids
    assert properties.items() <= members()[0]["properties"].items()
    drape("in.geojson", "out.gpkg")
    assert list(map(str, load("out.gpkg")[0]["id_2" if "id" in properties else "id"])) == list(map(str, ids))


def test_no_geojson_id_is_made_up():
    geometry = shapely.transform(ROAD, TO_DEGREES, interleaved=False).__geo_interface__
    features = [{"type": "Feature", "id": each, "properties": {}, "geometry": geometry} for each in (None, 0)]
    Path("in.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    drape("in.geojson", "out.geojson")
    assert [(each.get("id"), each["properties"]["id"]) for each in members()] == [(None, None), (None, 0)]


def test_geojson_is_cut_at_the_antimeridian():
    place = {"transform": Affine(0.001, 0, 179.995, 0, -0.001, 0.005), "crs": "EPSG:4326"}
    dem = write_grid("sea.tif", np.tile(np.arange(10.0), (10, 1)), **place)
    drape(save([shapely.LineString([(179.997, 0), (-179.997, 0)])], 4326), "out.geojson", dem)
    west, east = members()[0]["geometry"]["coordinates"]
    assert (west[-1], east[0]) == ([180, 0, 4.5], [-180, 0, 4.5])


def test_a_shapefile_tells_what_it_cannot_hold():
    columns = {"surface_type_a": ["é" * 200], "surface_type_b": [2**62 + 1], "surface_ty": [0.1], "ÆØÅÆØÅ": [True]}
    result = drape(save([ROAD], **columns, seen=[datetime(2020, 1, 2, 3, 4)]), "out.shp")
    fields, (renamed, *cut) = load("out.shp")[0], result.warnings
    assert (fields["surface_ty"], fields["ÆØÅÆØ"], fields["seen"][0][:16]) == ([0.1], [True], "2020-01-02T03:04")
    assert "surface_type_a is surface_2, surface_type_b is surface_3" in renamed
    assert [each.split()[4] for each in cut] == ["surface_type_a", "surface_type_b"]


@pytest.mark.parametrize("output", ["out.shp", "out.fgb"])
def test_heights_in_feet_stay_declared_so(output):
    drape(save([ROAD], f"{UTM}+6360"), output)
    assert CRS(pyogrio.read_info(output)["crs"]).axis_info[2].unit_name == "US survey foot"
    assert load(output)[1][0].coords[0][2] == pytest.approx(6 * 3937 / 1200)


def test_a_shapefile_is_replaced_whole_or_not_at_all():
    drape(write_features("in.gpkg", [ROAD]), "out.shp")
    Path("out.qix").write_bytes(struct.pack("i", 0))
    before = {path: path.read_bytes() for path in Path().glob("out*")}
    for other, cause in ((shapely.Point(WEST, SOUTH), "no lines"), (shapely.affinity.translate(ROAD, 99), "no height")):
        with pytest.raises(OutputError, match=f"^out.shp: .*{cause}"):
            drape(save([ROAD, other]), "out.shp")
        assert {path: path.read_bytes() for path in Path().glob("out*")} == before
    with pytest.raises(OutputError, match="never modified"):
        drape("out.shp", "out.SHP")
    drape(save([ROAD]), "out.shp")
    assert sorted(path.suffix for path in Path().glob("out*")) == [".cpg", ".dbf", ".prj", ".shp", ".shx"]


def at(east):
    return 'lon="{:.9f}" lat="{:.9f}"'.format(*TO_DEGREES(WEST + east, SOUTH + 75))


def walk(*heights, encoding="UTF-8"):
    a, b, c, d, e, f = heights
    return f"""<?xml version="1.0" encoding="{encoding}"?>
<gpx version="1.1" creator="a > b" xmlns="http://www.topografix.com/GPX/1/1" xmlns:x="urn:x"><!-- <trk> -->
<wpt {at(50)}><ele>999</ele><name>Café &amp; co</name></wpt>
<trk><name><![CDATA[Søndag]]></name><trkseg>
 <trkpt {at(30)}>{a}<time>2020-01-02T03:04:05.678Z</time><extensions><x:ele>7</x:ele></extensions></trkpt>
 <trkpt x:note="/>" {at(170)}>{b}</trkpt></trkseg><trkseg/><trkseg><trkpt {at(60)}{c}</trkseg></trk><trk/>
<rte><rtept {at(40)}>{d}<name>A</name></rtept><rtept {at(110)}>{e}</rtept><rtept {at(900)}>{f}</rtept></rte></gpx>"""


RECORDED = ("<ele>1</ele>", "<ele/>", "/>", "", "<ele >?</ele >", "<ele>5</ele>")


@pytest.mark.parametrize("prefix", ["", "g:"])
@pytest.mark.parametrize("encoding", ["UTF-8", "ISO-8859-1", "UTF-16"])
def test_gpx_changes_in_nothing_but_its_heights(encoding, prefix):
    def encoded(heights, encoding):
        text = walk(*heights, encoding=encoding).replace("xmlns=", "xmlns:g=" if prefix else "xmlns=")
        return re.sub(r"(</?)(?=[a-w])", rf"\1{prefix}", text).encode(encoding)

    Path("in.gpx").write_bytes(encoded(RECORDED, encoding))
    result = drape("in.gpx", "out.gpx")
    a, b, c, d, e = (f"<ele>{east / 5:.2f}</ele>" for east in (30, 170, 60, 40, 110))
    assert Path("out.gpx").read_bytes() == encoded((a, b, f">{c}</trkpt>", d, e, ""), encoding.replace("-16", "-8"))
    assert "without ele" in result.warnings[-1]


def test_gpx_tracks_and_routes_are_paths():
    Path("in.gpx").write_text(walk(*RECORDED), encoding="utf-8")
    drape_network("in.gpx", "dem.tif", "out.gpkg")
    fields, shapes = load("out.gpkg")
    assert (fields["highway"], fields["name"]) == (["path"] * 3, [None, "Søndag", None])
    assert shapes[1].geoms[1].coords[0][2] == pytest.approx(12, abs=0.01)
    assert drape("in.gpx", "out.fgb", layer="routes").links == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE gpx [<!ENTITY a "b">]><gpx>&a;</gpx>', "DOCTYPE"),
        ("<gpx><trk>", "as XML"),
        ("", "as XML"),
        ('<?xml version="1.0" encoding="none"?><gpx/>', "as XML"),
        ("<kml/>", "not GPX"),
        ('<gpx><wpt lat="1" lon="2"/></gpx>', "no tracks or routes"),
        ('<gpx><rte>\n<rtept lat="1,5" lon="2"/></rte></gpx>', "line 2: a point's lat"),
    ],
)
def test_bad_gpx_is_explained(text, message):
    Path("in.gpx").write_text(text)
    with pytest.raises(InputError, match=f"^in.gpx.*{message}"):
        drape("in.gpx", "out.gpx")
    assert not Path("out.gpx").exists()


def test_surveyed_lines_on_a_datum_with_no_shift_are_refused_unless_accepted():
    dem = write_grid("agd66.tif", np.ones((9, 9)), transform=Affine(50, 0, 324e3, 0, -50, 5815e3), crs="EPSG:20255")
    road = shapely.LineString([(324_050, 5_814_900, 1), (324_150, 5_814_850, 2)])
    lines, truth = write_features("a.gpkg", [road], "EPSG:20255"), write_features("truth.gpkg", [road], "EPSG:7855")
    with pytest.raises(InputError, match=r"^truth.gpkg: PROJ knows no shift"):
        drape(lines, "out.gpkg", dem, compare=truth)
    assert "no shift was applied" in drape(lines, "out.gpkg", dem, compare=truth, accept_ballpark=True).warnings[0]
