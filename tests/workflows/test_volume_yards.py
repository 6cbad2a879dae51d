"""Stockpiles as they stand in yards, and the sheet that reports them."""

import json
from pathlib import Path

import numpy as np
import pytest
import shapely
from typer.testing import CliRunner

import demassim
from demassim import InputError, measure_volume
from demassim.cli import app
from tests.scenes import SOUTH, UTM, WEST, centres, scatter, write_features, write_grid, write_points
from tests.workflows.test_volume import placed, zones

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")

CELL = 0.25
X, Y = (CELL * axis - 40 for axis in centres(320, 320))
CONE = np.pi * 11**3 * 0.65 / 3
seeds = pytest.mark.parametrize("seed", range(3))
floors = pytest.mark.parametrize("base", ["rim", "plane"])


def cone(x=X, y=Y):
    return 0.65 * np.maximum(11 - np.hypot(x, y), 0)


def turned(seed):
    angle = 0.7 * seed
    return X * np.cos(angle) + Y * np.sin(angle), Y * np.cos(angle) - X * np.sin(angle)


def circle(radius=13.0):
    return shapely.Point(40, 40).buffer(radius, 12)


def yard(rises, seed=0, name="top.tif"):
    noise = np.random.default_rng(seed).normal(0, 0.02, X.shape)
    return write_grid(name, 50 + 0.01 * seed * X + rises + noise, CELL)


def measured(rises, outline, seed, base="rim"):
    report = measure_volume(yard(rises, seed), base, zones=zones([outline])).report
    return report["total"]["net_m3"], report["total"]["net_sigma_m3"], " ".join(report["warnings"])


def inside(rises, outline):
    return rises[shapely.contains_xy(outline, X + 40, Y + 40)].sum() * CELL**2


@seeds
@floors
@pytest.mark.parametrize("thing", ["loader", "neighbour", "ramp"])
def test_what_lies_across_the_outline_is_no_part_of_the_floor(thing, base, seed):
    u, v = turned(seed)
    across = (abs(u - 13.5) < 1.5) & (abs(v) < 4)
    rises = (
        np.maximum(cone(), cone(u - 18, v))
        if thing == "neighbour"
        else cone() + across * (3 if thing == "loader" else -1)
    )
    net, sigma, said = measured(rises, circle(), seed, base)
    assert net == pytest.approx(inside(rises, circle()), rel=0.01)
    assert sigma < 0.02 * net and "off the floor" in said


@seeds
@floors
@pytest.mark.parametrize("kind", ["free", "wedge", "row", "terrace", "clipped"])
def test_a_walled_bay(kind, base, seed):
    u, v = turned(seed)
    side = (u + 6.6) % 13.2 - 6.6 if kind == "row" else u
    bay = (abs(side) < 6) & (abs(v) < 8)
    walls = ((abs(side) < 6.6) & (v < 8.6) | (kind == "terrace")) & (v > -8) & ~bay
    heap = np.clip((v + 8) * 0.15 if kind == "wedge" else (v + 7) * 0.6, 0, 2.4) * bay
    outline = shapely.affinity.rotate(shapely.box(34.5, 32, 45.5, 47.5), 0.7 * seed, (40, 40), use_radians=True)
    rises = np.where((kind == "clipped") & ~bay, np.nan, heap + 3 * walls)
    (net, sigma, said), true = measured(rises, outline, seed, base), inside(heap, outline)
    assert abs(net - true) < 2.5 * sigma and "--base" in said
    assert kind == "clipped" or net == pytest.approx(true, rel=0.02)


@seeds
@floors
def test_batters_beside_a_level_yard_are_not_its_unevenness(base, seed):
    u, v = turned(seed)
    batters = (np.maximum(u - 16, 0) - np.maximum(v - 17, 0) + np.maximum(-u - 22, 0)) / 2
    net, sigma, said = measured(cone() + batters, circle(14.5), seed, base)
    assert abs(net - CONE) < 3 * sigma < 0.045 * CONE and not said


@seeds
@floors
@pytest.mark.parametrize("shape", ["bank", "dome", "swell"])
def test_sigma_covers_a_floor_that_the_rim_does_not_show(shape, base, seed):
    u, v = turned(seed)
    floor = {
        "bank": np.maximum(u - 6, 0) / 2,
        "dome": -(u**2 + v**2) / 500,
        "swell": np.sin(u / 9 + seed) * np.cos(v / 13),
    }
    net, sigma, _ = measured(cone() + floor[shape], circle(), seed, base)
    assert abs(net - CONE) < 2.5 * sigma


@pytest.mark.parametrize("radius", [1.5, 3, 6])
@pytest.mark.parametrize("form", ["grid", "two grids", "cloud"])
def test_sigma_covers_a_void_on_the_top(form, radius):
    top = yard(np.where(np.hypot(X, Y) < radius, np.nan, cone()))
    if form == "cloud":
        x, y, _ = scatter(40, 40, 20)
        x, y = (axis[np.hypot(x - 20, y - 20) > radius] + 20 for axis in (x, y))
        top = write_points("top.laz", x, y, cone(x - 40, y - 40))
    base = yard(0, name="base.tif") if form == "two grids" else None
    (zone,) = measure_volume(top, base, zones=zones([circle()])).zones
    assert 0.5 < (CONE - zone["net_m3"]) / zone["net_sigma_m3"] < 2


@pytest.mark.parametrize(("count", "strays"), [(3000, 1), (3000, 4), (60, 1)])
def test_stray_points_do_not_size_the_work(count, strays):
    x, y = np.random.default_rng(0).uniform(0, 100, (2, count))
    far = np.arange(strays) * 5e4
    top = write_points("top.las", np.r_[x, far - WEST], np.r_[y, far - SOUTH], np.r_[0 * x + 52, 0 * far], scale=0.01)
    report = measure_volume(top, 50.0).report
    assert report["total"]["net_m3"] == pytest.approx(2 * shapely.MultiPoint(np.c_[x, y]).convex_hull.area, rel=0.01)
    assert report["dropped"]["blunder"] == strays


def test_a_toe_line_is_an_outline_or_a_base():
    top, toe = yard(cone()), shapely.get_coordinates(placed(circle(12)))[:-1]
    np.savetxt("toe.csv", np.c_[toe, 50 + 0 * toe[:, 0]], "%.3f", ",", header="x,y,z", comments="")
    walked = measure_volume(top, zones=write_features("toe.gpkg", [shapely.LineString(toe)]))
    assert "had the gap closed" in walked.report["warnings"][0]
    for result in (walked, measure_volume(top, zones="toe.csv"), measure_volume(top, "toe.csv")):
        assert result.zones[0]["net_m3"] == pytest.approx(CONE, rel=0.01)
        assert "level" not in " ".join(result.report["warnings"])
    with pytest.raises(InputError, match="no polygons or closed lines"):
        measure_volume(top, zones=write_features("half.gpkg", [shapely.LineString(toe[:24])]))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("form", ["grid", "cloud"])
def test_the_other_surface_settles_the_columns(form, order):
    x, y, _ = scatter(80, 80, 1)
    level = yard(0) if form == "grid" else write_points("base.laz", x, y, 50 + 0 * x)
    np.savetxt(
        "topo.csv", np.c_[np.arange(x.size), y + SOUTH, x + WEST, 50 + cone(x - 40, y - 40)], "%d,%.3f,%.3f,%.3f"
    )
    (zone,) = measure_volume(*["topo.csv", level][::order]).zones
    assert zone["net_m3"] == pytest.approx(order * CONE, rel=0.02)


def two_piles(density):
    yard(cone(X - 20) + cone(X + 20), name="may.tif"), yard(3 + cone(X - 20) / 2 + cone(X + 20), 1, "june.tif")
    return zones([shapely.Point(x, 40).buffer(13) for x in (60, 20)], name=["sand", "ore"], rho=density)


def test_a_stock_sheet():
    command = f"volume june.tif --opening may.tif --zones {two_piles(['1,5', None])} --density-field RHO --density 3"
    command += " --title Stock<b> --site Nord --date 2026-06-30 -o sheet.html --json"
    report = json.loads(CliRunner().invoke(app, command.split()).stdout)
    keys = "opening_m3", "change_m3", "net_m3", "opening_t", "change_t", "net_t"
    assert [report["total"][key] / CONE for key in keys] == pytest.approx([2, -0.5, 1.5, 4.5, -0.75, 3.75], rel=0.02)
    assert [zone["density_tm3"] for zone in report["zones"]] == [1.5, 3]
    page = Path("sheet.html").read_text(encoding="utf-8")
    assert all(part in page for part in ("<h1>Stock&lt;b", "Nord", "2026-06-30", str(UTM), "Opening, t", "Closing, m³"))


def test_a_density_field_in_us_units():
    result = measure_volume("may.tif", zones=two_piles([1.2, 1.4]), density_field="rho", units="us", output="a.html")
    assert [zone["net_ton"] / zone["net_yd3"] for zone in result.zones] == pytest.approx([1.2, 1.4])


@pytest.mark.parametrize("wrong", [None, "1600", "heavy", "0"])
def test_a_density_that_makes_no_sense_is_refused(wrong):
    with pytest.raises(InputError, match="the rho of ore is"):
        measure_volume("may.tif", zones=two_piles(["1.5", wrong]), density_field="rho")


def test_a_job_takes_a_density_field():
    two_piles([1.5, 3.0]), yard(0, name="old.tif")
    stage, survey = "{zones: zones.gpkg, density_field: rho}", "{files: may.tif, date: 2026-05-01}"
    Path("job.yaml").write_text(f"model: old.tif\noutput: out/new.tif\nvolume: {stage}\nsurveys: [{survey}]")
    demassim.run_job("job.yaml")
    rows = json.loads(Path("out/new_volumes.json").read_bytes())["zones"]
    assert [row["net_t"] / CONE for row in rows] == pytest.approx([1.5, 3], rel=0.02)
