import csv
import json
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import shapely
from affine import Affine
from pyproj import CRS, Geod, Transformer
from scipy import ndimage
from typer.testing import CliRunner

import demassim
from demassim import InputError, SettingsError, measure_volume
from demassim.cli import app
from demassim.io.raster.rasters import open_raster
from tests.scenes import SOUTH, UTM, WEST, centres, scatter, write_features, write_grid, write_points

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")

SIZE = 120
EAST, NORTH = centres(SIZE, SIZE)
CONES = [(35.3, 40.6, 18.0, 9.0), (85.8, 78.1, 12.0, -5.0)]  # x, y, radius and height
TRUE = [np.pi * radius**2 * height / 3 for _, _, radius, height in CONES]


def floor(east, north):
    return 50 + 0.06 * east - 0.04 * north


def ground(east, north):
    rises = (height * np.maximum(1 - np.hypot(east - x, north - y) / radius, 0) for x, y, radius, height in CONES)
    return floor(east, north) + sum(rises)


def placed(shape):
    return shapely.transform(shape, lambda xy: xy + np.array([WEST, SOUTH]))


def zones(shapes, **fields):
    return write_features("zones.gpkg", [placed(shape) for shape in shapes], **fields)


def toes(margin=0.0):
    return [shapely.Point(x, y).buffer(radius + margin, 32) for x, y, radius, _ in CONES]


def save(form, name, surface, seed=0):
    x, y, noise = scatter(SIZE, SIZE, 4, seed)
    if form == "grid":
        return write_grid(f"{name}.tif", surface(EAST, NORTH))
    if form == "cloud":
        return write_points(f"{name}.laz", x, y, surface(x, y) + 0.02 * noise)
    if form == "table":
        np.savetxt(f"{name}.csv", np.c_[x + WEST, y + SOUTH, surface(x, y)], "%.3f", ",", header="x,y,z", comments="")
        return f"{name}.csv"
    to_utm = Transformer.from_crs(4258, UTM, always_xy=True)
    west, north = to_utm.transform(WEST - 10, SOUTH + SIZE + 10, direction="INVERSE")
    transform = Affine(1e-5, 0, west, 0, -6e-6, north)
    x, y = to_utm.transform(*(transform @ (np.indices((220, 220))[::-1] + 0.5)))
    return write_grid(f"{name}.tif", surface(x - WEST, y - SOUTH), transform=transform, crs="EPSG:4258")


def nets(result):
    return [zone["net_m3"] for zone in result.zones]


@pytest.mark.parametrize("margin", [0, 0.7, 3])
@pytest.mark.parametrize("base", ["rim", "plane"])
@pytest.mark.parametrize("form", ["grid", "cloud", "degrees"])
@pytest.mark.slow
def test_cones_above_their_rims(form, base, margin):
    result = measure_volume(save(form, "top", ground), base, zones=zones(toes(margin)))
    assert nets(result) == pytest.approx(TRUE, rel=0.01)
    assert [zone["area_m2"] for zone in result.zones] == pytest.approx([toe.area for toe in toes(margin)], rel=0.001)
    assert result.report["warnings"] == []


@pytest.mark.parametrize(
    ("top", "base"), [("grid", "grid"), ("cloud", "grid"), ("grid", "table"), ("table", "cloud"), ("grid", "degrees")]
)
@pytest.mark.slow
def test_cones_above_a_base(top, base):
    files = save(top, "top", ground), save(base, "base", floor, seed=1)
    heap, pit = measure_volume(*files, zones=zones(toes())).zones
    assert [heap["fill_m3"], -pit["cut_m3"]] == pytest.approx(TRUE, rel=0.01)
    (whole,) = measure_volume(*files).zones
    assert whole["net_m3"] == pytest.approx(sum(TRUE), rel=0.01)
    assert whole["area_m2"] == pytest.approx(SIZE**2, rel=0.02)


def test_cells_on_an_edge_count_by_their_share():
    shapes = [shapely.Polygon([(10.2, 10.3), (31.7, 14.1), (12.5, 29.9)]), shapely.box(50.1, 50.2, 50.6, 50.7)]
    result = measure_volume(write_grid("top.tif", 0 * EAST + 7), 5.0, zones=zones(shapes), density=1.6)
    assert nets(result) == pytest.approx([2 * shape.area for shape in shapes], rel=1e-6)
    assert result.zones[0]["net_t"] == pytest.approx(3.2 * shapes[0].area)


def test_a_rim_on_the_flank_cuts_off_the_top():
    x, y, radius, _ = CONES[0]
    result = measure_volume(save("grid", "top", ground), zones=zones([shapely.Point(x, y).buffer(radius / 2, 32)]))
    assert nets(result) == pytest.approx([TRUE[0] / 8], rel=0.01)


def test_the_rim_follows_a_floor_that_a_plane_cannot():
    valley = write_grid("top.tif", 20 + 0.2 * np.abs(EAST - 60))
    strip = zones([shapely.box(20, 55, 100, 65)])
    assert nets(measure_volume(valley, "rim", zones=strip)) == pytest.approx([0], abs=5)
    assert measure_volume(valley, "plane", zones=strip).zones[0]["fill_m3"] > 500


def test_a_few_points_on_one_heap_need_no_zone():
    corners = [(0, 0, 10), (30, 0, 10), (30, 20, 11), (0, 20, 11), (15, 10, 16.5)]
    Path("heap.csv").write_text("x,y,z\n" + "".join(f"{x + WEST},{y + SOUTH},{z}\n" for x, y, z in corners))
    assert nets(measure_volume("heap.csv", crs=UTM)) == pytest.approx([30 * 20 * 6 / 3], rel=0.03)


def test_zones_and_heights_may_be_in_other_systems():
    to_degrees = Transformer.from_crs(UTM, 4258, always_xy=True).transform
    outlines = [shapely.transform(placed(toe), to_degrees, interleaved=False) for toe in toes(1)]
    top, polygons = write_grid("top.tif", ground(EAST, NORTH) / 0.3048), write_features("z.gpkg", outlines, "EPSG:4258")
    with pytest.raises(InputError, match=r"top\.tif: its heights are 3\.28 times the base's(.|\n)*--z-unit"):
        measure_volume(top, save("grid", "base", floor), zones=polygons)
    assert nets(measure_volume(top, "base.tif", zones=polygons, z_unit="ft")) == pytest.approx(TRUE, rel=0.01)


@pytest.mark.parametrize("form", ["grid", "cloud"])
def test_voids_are_counted_and_warned_of(form):
    x, y, _ = scatter(SIZE, SIZE, 4)
    kept = np.hypot(x - 60, y - 60) > 20
    top = (
        write_grid("top.tif", np.where(np.hypot(EAST - 60, NORTH - 60) > 20, 52, np.nan))
        if form == "grid"
        else write_points("top.laz", x[kept], y[kept], 0 * x[kept] + 52)
    )
    result = measure_volume(top, 50.0, zones=zones([shapely.box(20, 20, 100, 100)]))
    (zone,) = result.zones
    assert zone["void_m2"] == pytest.approx(np.pi * 400, rel=0.03)
    assert (zone["cut_m3"], zone["fill_m3"]) == pytest.approx((0, 2 * (6400 - zone["void_m2"])))
    assert f"they would add about +{2 * zone['void_m2']:,.0f} m³" in result.report["warnings"][0]


def test_a_hole_that_triangles_bridge_is_warned_of():
    x, y, _ = scatter(SIZE, SIZE, 4)
    classes = np.where(np.hypot(x - 35, y - 40) < 6, 6, 2)
    top = write_points("top.laz", x, y, ground(x, y), classification=classes)
    assert (
        "wide gaps between points on 1" in measure_volume(top, zones=zones(toes(1)), classes="2").report["warnings"][0]
    )
    assert nets(measure_volume(top, zones="zones.gpkg")) == pytest.approx(TRUE, rel=0.01)
    assert nets(measure_volume(top, zones="zones.gpkg", classes="2,6")) == pytest.approx(TRUE, rel=0.01)


def test_awkward_polygons():
    bow_tie = shapely.Polygon([(10, 10), (30, 30), (30, 10), (10, 30)])
    ring = shapely.box(40, 40, 60, 60).difference(shapely.box(45, 45, 55, 55))
    parts = shapely.MultiPolygon([shapely.box(70, 70, 80, 80), shapely.box(90, 90, 100, 95)])
    shapes = [
        bow_tie,
        ring,
        parts,
        shapely.box(75, 75, 85, 85),
        shapely.box(110, 0, 130, 10),
        shapely.box(500, 0, 510, 9),
    ]
    names = ["tie", "ring", "parts", "over", "half", "far"]
    polygons = zones([shapely.MultiPolygon(shapely.get_parts(each)) for each in shapes], name=names)
    result = measure_volume(write_grid("top.tif", 0 * EAST + 6), 5.0, zones=polygons)
    assert nets(result)[:5] == pytest.approx([200, 300, 150, 100, 100])
    assert (result.zones[4]["void_m2"], result.zones[5]["net_m3"]) == (pytest.approx(100), None)
    said = " ".join(result.report["warnings"])
    for part in ("tie crosses itself", "(parts and over)", "half has voids of 100 m²", "far lies outside the data"):
        assert part in said


def test_what_cannot_be_measured_is_refused():
    top = save("grid", "top", ground)
    with pytest.raises(InputError, match=r"top\.tif: it has no heights in the zones of zones\.gpkg"):
        measure_volume(top, zones=zones([shapely.box(500, 0, 510, 9)]))
    with pytest.raises(SettingsError, match=r"such as 1\.6"):
        measure_volume(top, density=1600)
    assert CliRunner().invoke(app, ["volume", top, top, "--base", "rim"]).exit_code == 2


def test_a_name_stays_text_in_every_output():
    names = ["=cmd|' /C calc'!A0", "<script>alert(1)</script>"]
    top, polygons = save("grid", "top", ground), zones(toes(1), Name=names)
    for suffix in ("csv", "gpkg", "html"):
        printed = CliRunner().invoke(app, ["volume", top, "--zones", polygons, "-o", f"out.{suffix}", "--json"]).stdout
    assert [zone["name"] for zone in json.loads(printed)["zones"]] == names
    rows = list(csv.DictReader(Path("out.csv").read_text(encoding="utf-8").splitlines()))
    assert (rows[0]["name"], float(rows[0]["net_m3"])) == (f"'{names[0]}", pytest.approx(TRUE[0], rel=0.01))
    _, _, shapes, fields = pyogrio.raw.read("out.gpkg", layer="volumes")
    assert list(fields[0]) == names and shapely.from_wkb(shapes[0]).area == pytest.approx(toes(1)[0].area)
    page = Path("out.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page


def test_an_offset_outside_the_zones_stays_in_the_volume_and_in_sigma():
    noise = 0.02 * np.random.default_rng(0).normal(size=EAST.shape)
    top = write_grid("top.tif", ground(EAST, NORTH) + 0.2 + noise)
    result = measure_volume(top, save("grid", "base", floor), zones=zones(toes()))
    heap = result.zones[0]
    assert (heap["net_m3"] - TRUE[0], heap["net_sigma_m3"]) == pytest.approx([0.2 * heap["area_m2"]] * 2, rel=0.1)
    assert "it lies +0.20 m from the base" in result.report["warnings"][0]


def errors_over_sigmas(base, reach, seed):
    field = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(2, *EAST.shape)), (0, reach, reach), mode="wrap"
    )
    field *= 0.1 / field.std()
    top = write_grid("top.tif", ground(EAST, NORTH) + field[0])
    below = write_grid("base.tif", floor(EAST, NORTH) + field[1]) if base == "grid" else base
    found = measure_volume(top, below, zones="zones.gpkg", workers=1).zones
    return [(zone["net_m3"] - true) / zone["net_sigma_m3"] for zone, true in zip(found, TRUE, strict=True)]


@pytest.mark.parametrize("base", ["grid", "rim"])
@pytest.mark.slow
def test_sigma_allows_for_correlated_error(base):
    zones(toes(2))
    scaled = [errors_over_sigmas(base, (1, 3, 8)[seed % 3], seed) for seed in range(75)]
    assert 0.90 <= np.mean(np.abs(scaled) < 1.96) <= 0.99


def test_a_stated_sigma_counts_where_the_ground_shows_none():
    files, polygons = (save("grid", "top", ground), save("grid", "base", floor)), zones(toes(1))
    assert measure_volume(*files, zones=polygons).zones[0]["net_sigma_m3"] < 1
    write_grid("top_sigma.tif", np.where(EAST < 60, 0.2, 0.1))
    heap, pit = measure_volume(*files, zones=polygons).zones
    for zone, sigma in ((heap, 0.2), (pit, 0.1)):
        assert 0.3 < zone["net_sigma_m3"] / (sigma * zone["area_m2"]) < 1
        assert zone["sigma_from"] == "stated"


@pytest.mark.parametrize("output", ["new.tif", "new.vrt"])
@pytest.mark.slow
def test_an_update_gives_the_same_table(output):
    error = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=EAST.shape), 1) / 5
    old, polygons = write_grid("old.tif", floor(EAST, NORTH) + error), zones(toes(1), name=["heap", "pit"])
    result = demassim.update_model(old, save("cloud", "new", ground), output, zones=polygons)
    for ours, theirs in zip(result.report["zones"], measure_volume(output, old, zones=polygons).zones, strict=True):
        assert ours.keys() == theirs.keys()
        assert [ours[key] for key in ours if "_m" in key] == pytest.approx(
            [theirs[key] for key in ours if "_m" in key], rel=0.01, abs=0.05
        )
    assert [zone["net_m3"] for zone in result.report["zones"]] == pytest.approx(TRUE, rel=0.01)
    assert any(line.split()[0] == "heap" for line in result.summary())
    assert "heap" in result.report_html.read_text(encoding="utf-8")


def three_pits():
    """Each is 20 m square and 2 m deep. West of 60 m lie the first, and half of the second."""
    boxes = [shapely.box(west, 50, west + 20, 70) for west in (10, 50, 90)]
    noise = np.random.default_rng(0).normal(0, 0.03, (2, *EAST.shape))
    write_grid("old.tif", floor(EAST, NORTH) + noise[0])
    zones(boxes, name=["seen", "half", "unseen"])
    dug = shapely.contains_xy(shapely.union_all(boxes), EAST, NORTH)
    return floor(EAST, NORTH) - 2 * dug + noise[1]


@pytest.mark.parametrize("output", [None, "out.tif", "out.vrt"])
def test_zones_say_how_much_the_survey_covered(output):
    write_grid("new.tif", three_pits()[:, :60])
    if output:
        result = demassim.update_model("old.tif", "new.tif", output, zones="zones.gpkg")
        assert "<td>50%" in result.report_html.read_text(encoding="utf-8")
    else:
        result = measure_volume("new.tif", "old.tif", zones="zones.gpkg")
    seen, half, unseen = result.report["zones"]
    assert [zone["covered"] for zone in (seen, half, unseen)] == pytest.approx([1, 0.5, 0])
    assert [seen["net_m3"], half["net_m3"], half["void_m2"]] == pytest.approx([-800, -400, 200], rel=0.01)
    assert [unseen[key] for key in ("cut_m3", "fill_m3", "net_m3", "net_sigma_m3")] == [None] * 4
    assert any(
        "half has voids" in warning and "50.0% of it is covered" in warning for warning in result.report["warnings"]
    )


@pytest.mark.parametrize("output", ["new.tif", "new.vrt"])
def test_a_job_gives_no_volume_for_a_zone_that_a_survey_missed(output):
    heights = three_pits()
    write_grid("west.tif", heights[:, :60])
    write_grid("east.tif", heights[:, 60:], transform=Affine(1, 0, WEST + 60, 0, -1, SOUTH + SIZE))
    surveys = "[{files: west.tif, date: 2026-05-01}, {files: east.tif, date: 2026-06-01}]"
    Path("job.yaml").write_text(f"model: old.tif\noutput: out/{output}\nvolume: zones.gpkg\nsurveys: {surveys}")
    result = demassim.run_job("job.yaml")
    rows = json.loads(Path("out/new_volumes.json").read_bytes())["zones"]
    assert [row["covered"] for row in rows] == pytest.approx([1, 0.5, 0, 0, 0.5, 1])
    volumes = [row["net_m3"] for row in rows]
    assert volumes[2:4] == [None, None]
    assert volumes[:2] + volumes[4:] == pytest.approx([-800, -400, -800, -800], rel=0.01)
    assert rows[4]["since_previous_m3"] == pytest.approx(-400, rel=0.01)
    assert sum("only 50.0% of half" in warning for warning in result.warnings) == 2


@pytest.mark.parametrize("form", ["grid", "cloud"])
@pytest.mark.parametrize(
    ("crs", "corner"),
    [(2154, 5000), (2193, 1000), (2056, 100_000), (31467, 500_000), (3112, 0), (CRS(2154).to_wkt("WKT1_ESRI"), 5000)],
    ids=lambda value: str(value)[:6],
)
def test_a_site_grid_is_not_scaled_by_a_stray_crs(crs, corner, form):
    crs, heights = CRS(crs).to_wkt(), ground(EAST, NORTH)
    if form == "grid":
        top = write_grid("top.tif", heights, transform=Affine(1, 0, corner, 0, -1, corner + SIZE), crs=crs)
    else:
        top = write_points("top.laz", EAST, NORTH, heights, origin=(corner, corner), crs=crs)
    outline = shapely.transform(toes(1)[0], lambda xy: xy + corner)
    result = measure_volume(top, zones=write_features("zones.gpkg", [outline], crs))
    assert nets(result) == pytest.approx(TRUE[:1], rel=0.01)


@pytest.mark.parametrize(("crs", "place"), [(3857, (10, 60)), (3413, (-45, 52)), (32633, (1, 10))])
def test_a_real_distortion_is_corrected_even_beyond_the_area_of_the_crs(crs, place):
    x, y = Transformer.from_crs(4326, crs, always_xy=True).transform(*place)
    top = write_grid("top.tif", 0 * EAST + 1, transform=Affine(1, 0, x, 0, -1, y), crs=f"EPSG:{crs}")
    corners = Transformer.from_crs(crs, 4326, always_xy=True).transform(
        x + SIZE * np.array([0, 0, 1, 1]), y - SIZE * np.array([0, 1, 1, 0])
    )
    area = Geod(ellps="WGS84").polygon_area_perimeter(*corners)[0]
    assert nets(measure_volume(top, 0.0)) == pytest.approx([area], rel=1e-3)


def test_a_site_grid_labelled_in_degrees_is_refused():
    top = write_grid("top.tif", ground(EAST, NORTH), transform=Affine(1, 0, 5000, 0, -1, 5000), crs="EPSG:4326")
    with pytest.raises(InputError, match="no latitude"):
        measure_volume(top, 0.0)


@pytest.mark.parametrize("output", ["new.tif", "new.vrt"])
@pytest.mark.slow
def test_a_job_gives_the_table_by_date(output):
    save("grid", "old", floor), zones(toes(1), name=["heap", "pit"]), save("cloud", "may", ground)
    save("cloud", "june", lambda x, y: np.minimum(ground(x, y), floor(x, y) + 4.5), seed=1)
    surveys = "[{files: june.laz, date: 2026-06-01}, {files: may.laz, date: 2026-05-01}]"
    Path("job.yaml").write_text(f"model: old.tif\noutput: out/{output}\nvolume: zones.gpkg\nsurveys: {surveys}")
    page = demassim.run_job("job.yaml").report_html.read_text(encoding="utf-8")
    rows = list(csv.DictReader(Path("out/new_volumes.csv").read_text(encoding="utf-8").splitlines()))
    assert [(row["date"], row["name"]) for row in rows[::2]] == [("2026-05-01", "heap"), ("2026-06-01", "heap")]
    assert [float(row["net_m3"]) for row in rows] == pytest.approx([*TRUE, TRUE[0] * 7 / 8, TRUE[1]], rel=0.01)
    assert float(rows[2]["since_previous_m3"]) == pytest.approx(-TRUE[0] / 8, rel=0.02)
    assert page.count("<td>heap") == 2
    assert demassim.run_job("job.yaml").done == ()


def test_mount_st_helens_gives_the_plain_difference(data):
    after, before = (data / f"pairs/sthelens/mtsthelens_{when}.zip" for when in ("after", "before"))
    with open_raster(after) as new, open_raster(before) as old:
        plain = new.read(new.grid.window) - old.read_onto(new.grid, new.crs, new.grid.window)
        cell = np.prod(new.cell_size())
    (zone,) = measure_volume(after, before).zones
    assert zone["net_m3"] == pytest.approx(np.nansum(plain) * cell, rel=0.01)
    assert zone["cut_m3"] == pytest.approx(-np.nansum(np.minimum(plain, 0)) * cell, rel=0.01)


def test_threads_build_no_index_in_the_polygons_that_they_share(monkeypatch):
    """GEOS does not lock a prepared polygon, so neighbouring zones could end the process."""
    trees, tree_of = [], shapely.STRtree
    monkeypatch.setattr(shapely, "STRtree", lambda shapes: trees.append(tree_of(shapes)) or trees[-1])
    measure_volume(save("grid", "yard", ground), zones=zones(toes(1)), workers=2)
    assert [shapely.is_prepared(tree.geometries).tolist() for tree in trees[-1:]] == [[False, False]]
