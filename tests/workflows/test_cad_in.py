"""LandXML, DXF, vector points and field codes, against closed forms and what real files state of themselves."""

import json
import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import laspy
import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
import rasterio
import shapely
from pyproj import CRS

import demassim
from demassim.core.errors import InputError, SettingsError
from demassim.io.survey.surveys import open_survey
from demassim.io.vector.vectors import write_layer
from tests.cad_files import FACES, PAD, PAD_VOLUME, QUADS, TOE, TOP, dxf, landxml, surface

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")
FEET, UTM, CORNER = '<Imperial linearUnit="foot"/>', "EPSG:25832", np.array([500_000, 6_000_000, 0])
SQUARE = [[0, 1, 2], [0, 2, 3]]


def total(*arguments, **options):
    return demassim.measure_volume(*arguments, **options).report["total"]


def pad(name="pad.xml", **options):
    return landxml(Path(name), surface("pad", PAD, FACES), **options)


def table(name, rows, header="x,y,z"):
    Path(name).write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]).strip() + "\n")
    return name


def grid(name, heights, west=0, north=60, crs=None):
    shape = {"height": heights.shape[0], "width": heights.shape[1], "count": 1, "dtype": "float32", "crs": crs}
    with rasterio.open(name, "w", transform=rasterio.Affine(1, 0, west, 0, -1, north), **shape) as file:
        file.write(heights.astype("float32"), 1)
    return name


def test_a_tin_keeps_its_own_faces_and_drops_the_invisible():
    # Its long diagonal is the ridge, which no Delaunay triangulation has.
    points = [[0, 0, 3], [20, -2, 0], [40, 0, 3], [20, 2, 0], [40, 30, 9]]
    found = total(landxml(Path("a.xml"), surface("ridge", points, SQUARE, hidden=[[2, 3, 4]])), 0.0)
    assert (found["area_m2"], found["fill_m3"]) == pytest.approx((80, 160), rel=1e-9)


def test_volumes_are_exact_against_a_level_and_a_tin_and_in_zones():
    upper = (36 * 16 + 4 * 34 * 14 + 32 * 12) / 6
    level = landxml(Path("level.xml"), surface("level", TOE * [3, 3, 1] + [-7, -9, 1], SQUARE))
    for base in (101.0, level):
        found = total(pad(), base)
        assert (found["fill_m3"], found["cut_m3"]) == pytest.approx((upper, 800 - PAD_VOLUME + upper), rel=1e-9)
        zone = dxf("z.dxf", lambda space: space.add_lwpolyline([(-5, -5), (20, -5), (20, 10), (-5, 10)], close=True))
        found = total(pad(), base, zones=zone)
        assert (found["fill_m3"], found["area_m2"], found["void_m2"]) == pytest.approx((upper / 4, 375, 175), rel=1e-9)


def faces(space, layer="0"):
    for quad in QUADS:
        space.add_3dface(PAD[quad], dxfattribs={"layer": layer})


def mesh(space):
    with space.add_mesh().edit_data() as data:
        data.vertices, data.faces = PAD.tolist(), QUADS


def block(space):
    faces(space.doc.blocks.new("pad"))
    space.add_blockref("pad", (500, 70, -100), {"rotation": 30, "xscale": 0.5, "zscale": 2})


@pytest.mark.parametrize(
    "draw", [faces, mesh, block, lambda space: space.add_polyface().append_faces(PAD[QUADS].tolist())]
)
def test_every_kind_of_dxf_surface(draw):
    assert total(dxf("pad.dxf", draw), 100.0)["net_m3"] == pytest.approx(PAD_VOLUME, rel=1e-9)


def test_several_surfaces_are_listed_and_chosen_by_name():
    both = landxml(Path("both.xml"), surface("EG", TOE, SQUARE), surface("FG", PAD, FACES))
    with pytest.raises(InputError, match=r"'EG', 'FG'.*--base-name"):
        total(both, both, surface_name="EG")
    assert total(both, both, surface_name="FG", base_name="eg")["net_m3"] == pytest.approx(PAD_VOLUME)
    with pytest.raises(InputError, match="lie over one another"):
        total(both, 0.0, surface_name="EG,FG")
    with pytest.raises(InputError, match=r"'a', 'b'.*--surface-name"):
        total(dxf("two.dxf", lambda space: [faces(space, layer) for layer in "ab"]), 0.0)


def test_a_design_gives_the_work_that_remains():
    ground = landxml(Path("ground.xml"), surface("ground", TOE, SQUARE))
    result = demassim.measure_volume(ground, pad(), "work.html", design=True, tolerance=0.5)
    found = result.report["total"]
    assert (found["fill_m3"], found["cut_m3"]) == pytest.approx((PAD_VOLUME, 0), abs=1e-6)
    assert found["within_tolerance"] == pytest.approx(1 - 38 * 18 / 800)
    with rasterio.open(result.difference) as file:
        assert [each[0] for each in file.sample([(20, 10), (2, 10)])] == pytest.approx([2, 1], abs=0.02)
    assert "On grade" in Path("work.html").read_text()
    with pytest.raises(SettingsError, match="needs the design"):
        total(ground, design=True)


def test_a_site_in_feet_is_reported_in_cubic_yards():
    shots, yards = table("shots.csv", TOE), pytest.approx(PAD_VOLUME / 27, rel=0.002)
    assert total(pad(units=FEET), 100.0, units="us")["net_yd3"] == yards
    assert total(pad(units=FEET), 30.48)["net_m3"] == pytest.approx(PAD_VOLUME * 0.3048**3)
    assert total(shots, pad(units=FEET), design=True, units="us")["fill_yd3"] == yards
    assert total(pad(units=FEET), grid("flat.tif", np.full((70, 70), 100), -9), units="us")["net_yd3"] == yards
    assert total(dxf("pad.dxf", faces), 100.0, xy_unit="us-ft", units="us")["net_yd3"] == yards
    assert total(shots, 73.0, "a.csv", xy_unit="ft", units="us", density=1.5)["net_ton"] == pytest.approx(1200, 0.005)
    assert Path("a.csv").read_text().startswith("name,area_ft2,covered,cut_yd3")
    with pytest.raises(InputError, match="its unit is the metre"):
        total(pad("feet.xml", units=FEET), pad())


def test_a_crs_in_the_file_is_used_whatever_its_unit():
    system = '<CoordinateSystem epsgCode="25832"/>'
    path = landxml(Path("a.xml"), surface("pad", (PAD + CORNER) / 0.3048, FACES), units=FEET, more=system)
    old = grid("old.tif", np.full((70, 70), 100), CORNER[0] - 9, CORNER[1] + 60, UTM)
    assert total(path, old)["net_m3"] == pytest.approx(PAD_VOLUME / 0.9996**2, rel=0.001)


def nested(space, times):
    for depth in range(12):
        inner = space.doc.blocks.new(f"b{depth}")
        for _ in range(times):
            inner.add_blockref(f"b{depth + 1 if times > 1 else 0}", (0, 0))
    space.add_blockref("b0", (0, 0))


def test_bad_files_get_a_clear_error():
    Path("cut.xml").write_bytes(pad().read_bytes()[:400])
    Path("cut.dxf").write_bytes((whole := Path(dxf("pad.dxf", faces)).read_bytes())[: whole.rindex(b"3DFACE")])
    entities = "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 10}">' for k in range(9))
    Path("bomb.xml").write_text(f'<!DOCTYPE LandXML [<!ENTITY e0 "ha">{entities}]><LandXML>&e9;</LandXML>')
    landxml(Path("missing.xml"), surface("pad", PAD[:-1], FACES))
    dxf("bomb.dxf", lambda space: nested(space, 10))
    dxf("loop.dxf", lambda space: nested(space, 1))
    Path("other.xml").write_text("<gpx/>")
    causes = {"cut.xml": "cut short", "cut.dxf": "cut short", "bomb.xml": "entities", "missing.xml": "point '8'"}
    for name, cause in (causes | {"bomb.dxf": "unfold", "loop.dxf": "itself", "other.xml": "not LandXML"}).items():
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            demassim.measure_volume(name, 0.0, "out.csv")
    assert not Path("out.csv").exists()


@pytest.mark.parametrize("kind", ["xml", "dxf", "flat"])
def test_breaklines_are_edges_and_points(kind):
    rings = [np.r_[ring, ring[:1]] for ring in (TOE, TOP)]
    # Just outside the toe, these would be joined to the top across it.
    shots = [[x, y, 100] for x in range(-10, 51, 10) for y in (-10, -0.5, 20.5, 30)]
    if kind == "xml":
        lines = landxml(Path("lines.xml"), surface("pad", [], [], lines=rings))
    else:
        shots += PAD.tolist()
        scale = [1, 1, kind == "dxf"]
        lines = dxf("lines.dxf", lambda space: [space.add_polyline3d(ring * scale) for ring in rings])
    assert total(table("shots.csv", shots), 100.0, breaklines=lines)["net_m3"] == pytest.approx(PAD_VOLUME, rel=0.002)


def coded_shots():
    x, y = np.random.default_rng(1).uniform(2, 58, (2, 150))
    codes = np.array(["MH INVERT", "HYD"] * 3 + ["GND"] * 144)
    return np.c_[x, y, 100 + 0.05 * x + np.r_[[-2, 0.8] * 3, [0] * 144]].round(3), codes


def write_coded(kind):
    xyz, codes = coded_shots()
    rows = [(k, *place, code) for k, (place, code) in enumerate(zip(xyz.tolist(), codes.tolist(), strict=True), 1)]
    if kind == "csv":
        return table("a.csv", rows, "Point,Easting,Northing,Elevation,Description")
    if kind == "txt":
        return table("a.txt", [[" ".join(map(str, row[1:]))] for row in rows], "")
    if kind == "xml":
        points = "".join(f'<CgPoint name="{k}" code="{code}">{y} {x} {z}</CgPoint>' for k, x, y, z, code in rows)
        return landxml(Path("a.xml"), more=f"<CgPoints>{points}</CgPoints>")
    if kind == "parquet":
        geo = {"primary_column": "geometry", "columns": {"geometry": {"encoding": "WKB", "crs": None}}}
        data = pa.table({"geometry": shapely.to_wkb(shapely.points(xyz)), "code": codes})
        pyarrow.parquet.write_table(data.replace_schema_metadata({"geo": json.dumps(geo)}), "a.parquet")
        return "a.parquet"
    write_layer(Path("a.gpkg"), "shots", "Point Z", shapely.points(xyz), {"Code": codes.astype(object)}, None)
    return "a.gpkg"


@pytest.mark.parametrize("kind", ["csv", "txt", "xml", "gpkg", "parquet"])
def test_points_are_left_out_by_their_codes(kind):
    survey = open_survey(write_coded(kind), exclude_codes=("mh inv*", "HYD"))
    found = np.vstack([np.c_[chunk.x, chunk.y, chunk.z] for chunk in survey.chunks(40)])
    np.testing.assert_allclose(found, coded_shots()[0][6:])
    assert survey.excluded == 6


def test_volume_names_the_codes_that_stand_out():
    (said,) = [each for each in demassim.measure_volume(write_coded("csv"), 0.0).report["warnings"] if "codes" in each]
    assert "'MH INVERT' (3 of 3, -2.0 m), 'HYD' (3 of 3, +0.8 m). If" in said and "--exclude-codes" in said
    report = demassim.measure_volume("a.csv", 0.0, exclude_codes="MH*, HYD,tree").report
    assert report["dropped"]["code"] == 6
    assert ["'tree'" in each for each in report["warnings"] if "codes" in each] == [True]


@pytest.mark.slow
def test_an_update_names_codes_and_leaves_them_out():
    truth = 100 + 0.05 * (np.indices((60, 60))[1] + 0.5)
    old = grid("old.tif", truth + np.random.default_rng(0).normal(0, 0.03, truth.shape))
    assert any("'HYD'" in each for each in demassim.inspect_file(write_coded("csv"), old).report["warnings"])
    points = demassim.update_model(old, "a.csv", "new.tif", exclude_codes="MH*,HYD").report["points"]
    assert (points["read"], points["dropped"]["code"], points["used"]) == (150, 6, 144)
    with rasterio.open("new.tif") as file:
        assert np.abs(file.read(1) - truth).max() < 0.15


@pytest.mark.slow
def test_a_tin_as_a_survey_keeps_its_shape():
    skirt = [[8 + k, 8 + (k + 1) % 4, (k + 1) % 4, k] for k in range(4)]
    points = np.r_[PAD, TOE * [1.5, 2.5, 1] - [10, 15, 0]] + CORNER
    noise = np.random.default_rng(0).normal(0, 0.03, (80, 80))
    old = grid("old.tif", 100 + noise, CORNER[0] - 20, CORNER[1] + 50, UTM)
    demassim.update_model(old, landxml(Path("a.xml"), surface("pad", points, FACES + skirt)), "new.tif")
    row, column = np.indices((80, 80)) + 0.5
    truth = 100 + np.clip(np.minimum(20 - np.abs(column - 40), 10 - np.abs(row - 40)) / 2, 0, 2)
    with rasterio.open("new.tif") as file:
        assert np.std((file.read(1) - truth)[28:52, 18:62]) < 0.03


@pytest.mark.slow
def test_assess_takes_a_cad_surface_on_either_side():
    checks = [(x, y, 101.9) for x in (10, 20, 30) for y in (7, 13)]
    pegs = dxf("pegs.dxf", lambda space: [space.add_point(place) for place in checks], units=2)
    report = demassim.assess_model(pad(units=FEET), pegs).report
    assert report["vertical"]["bias_m"] == pytest.approx(0.03048, abs=1e-4)
    assert not any(".tif" in each for each in report["warnings"])
    flat = grid("flat.tif", np.full((70, 70), 102), -9)
    assert demassim.assess_model(flat, pad()).report["vertical"]["bias_m"] == pytest.approx(2 - PAD_VOLUME / 800, 0.01)


@pytest.mark.slow
def test_a_piles_top_that_is_not_classed_as_ground_is_taken_back():
    x, y = np.random.default_rng(3).uniform(0, 200, (2, 160_000))
    pile = np.clip((18 - np.hypot(x - 100, y - 100)) * 0.65, 0, 9)
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.offsets = [0.001] * 3, CORNER
    header.add_crs(CRS(UTM))
    cloud = laspy.LasData(header)
    is_roof = (np.abs(x - 30) < 8) & (np.abs(y - 30) < 8)
    cloud.x, cloud.y, cloud.z = x + CORNER[0], y + CORNER[1], 100 + pile + 4 * is_roof
    cloud.classification = np.where((pile < 1) & ~is_roof, 2, 1).astype("uint8")
    cloud.return_number = cloud.number_of_returns = np.ones(x.size, "uint8")
    cloud.write("pile.las")
    top = 18 - 9 / 0.65
    assert total("pile.las", 100.0)["net_m3"] == pytest.approx(3 * np.pi * (18**2 + 18 * top + top**2), rel=0.01)


@pytest.mark.parametrize(
    ("file", "name"), [("civil3d_surface", "DGM_PW"), ("subdivision", "EG"), ("subdivision", "FG")]
)
def test_real_surfaces_give_their_stated_area_and_the_sum_of_their_prisms(file, name):
    path = Path(os.environ.get("DEMASSIM_DATA", "none"), "cad", f"{file}.xml")
    if not path.exists():
        pytest.skip("DEMASSIM_DATA names no folder of real files")
    stated = ElementTree.parse(path).find(f".//{{*}}Surface[@name='{name}']/{{*}}Definition")
    points = {each.get("id"): list(map(float, each.text.split())) for each in stated.iterfind(".//{*}P")}
    corners = np.array([[points[k] for k in each.text.split()] for each in stated.iterfind(".//{*}F")])
    prisms = shapely.area(shapely.polygons(corners)) @ corners[..., 2].mean(axis=1)
    found, unit = total(path, 0.0, surface_name=name), 0.3048 if file == "subdivision" else 1
    assert found["area_m2"] == pytest.approx(float(stated.get("area2DSurf")) * unit**2, rel=1e-6)
    assert found["net_m3"] == pytest.approx(prisms * unit**3, rel=1e-6)


@pytest.mark.slow
def test_ezdxf_is_imported_only_for_dxf():
    code = f"import demassim, sys; demassim.measure_volume('{pad()}', 0.0); assert 'ezdxf' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
