import json
from datetime import date
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyogrio
import pytest
import shapely
from pyproj import CRS, Transformer
from typer.testing import CliRunner

import demassim
from demassim.cli import app
from synth import cooper
from tests.maps import Map, write_ground
from tests.raster_forms import US_FOOT, north_up
from tests.scenes import SOUTH, UTM, WEST, centres, write_features, write_grid

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def line(*easts, north=75, z=None):
    places = [(WEST + east, SOUTH + north) for east in easts]
    return shapely.LineString(places if z is None else np.c_[places, z])


def ground(*heights, cell=50):
    """Heights from west to east, at 25, 75, 125 m and so on."""
    return write_grid("dem.tif", np.tile(heights, (4, 1)), cell)


def draped(lines, dems="dem.tif", fields=None, **options):
    """The result, and each feature's vertices as rows of metres east and height."""
    write_features("lines.gpkg", lines, **fields or {})
    result = demassim.drape_network("lines.gpkg", dems, "out.gpkg", overwrite=True, **options)
    shapes = shapely.from_wkb(pyogrio.raw.read("out.gpkg")[2])
    return result, [(shapely.get_coordinates(each, include_z=True)[:, ::2] - [WEST, 0]).T for each in shapes]


class TestFigure8:
    """A slope of 4 m between two levels. Vertices on level tiles move by centimetres, where the paper holds them."""

    @pytest.fixture(autouse=True)
    def slope(self, in_an_empty_folder):
        ground(0, 0, 0, 4, 4, 4)

    def test_a_road_between_two_levels_is_smoothed_a_little(self):
        _, [(east, z)] = draped([line(80, 220)])
        assert east == pytest.approx([80, 125, 175, 220])
        assert z[[0, -1]] == pytest.approx([0, 4], abs=0.01)
        assert 0.005 < z[1] == pytest.approx(4 - z[2]) and z[1] < 1

    def test_b_an_end_on_the_slope_is_lowered(self):
        _, [(_, z)] = draped([line(80, 150)])
        assert abs(z[0]) < 0.01 < 2 - z[-1]

    def test_c_two_ends_on_the_slope_are_levelled(self):
        assert draped([line(148, 152)])[1][0][1] == pytest.approx([2, 2], abs=1e-4)

    def test_d_more_vertices_leave_the_likelihood_but_pin_the_level_ground(self):
        (few, [(_, loose)]), (many, [(_, pinned)]) = draped([line(80, 220)]), draped([line(*range(80, 125, 5), 220)])
        assert many.plain_objective == pytest.approx(few.plain_objective)
        assert np.abs(pinned[:-3]).max() < 0.01
        assert abs(pinned[-3] - loose[1]) > 1e-3

    def test_e_levelling_spreads_inwards_from_the_ends(self):
        assert draped([line(*np.linspace(148, 152, 21))])[1][0][1] == pytest.approx(2, abs=1e-4)


def test_one_segment_has_the_optimum_of_its_closed_form():
    ground(0, 10, 20, 30)
    grade = np.tan(np.radians(2.66))
    a, b, c = 0.5 / grade, 0.5 / (np.pi * grade**2) / 40, 6 * 20 / (0.25 * 10.5) ** 2
    rise = (8 * c - a) / (c + 2 * b)
    result, [(_, z)] = draped([line(80, 120)])
    assert z == pytest.approx([15 - rise / 2, 15 + rise / 2])
    assert result.objective == pytest.approx(a * rise + b * rise**2 + c * (8 - rise) ** 2 / 2)
    assert draped([line(80, 120)], error_scale=0)[1][0][1] == pytest.approx([11, 19])
    assert draped([line(80, 120)], mean_slope="auto")[0].mean_slope_deg == pytest.approx(np.degrees(np.arctan(0.2)))


@pytest.mark.parametrize(
    "options", [{}, {"continuity": 0}, {"continuity": 1}, {"error_scale": 0}, {"curve_radius": 30}]
)
def test_a_tunnel_of_three_ways_is_straight_between_its_ends(options):
    ground(10, 10, 10, 80, 200, np.nan, np.nan, 60, 22, 22, 22)
    lines = [line(30, 100), line(100, 160, 200), line(300, 200), line(300, 410, 450), line(450, 520)]
    _, profiles = draped(lines, fields={"tunnel": ["no", "yes", "yes", "culvert", None]}, decouple="tunnel", **options)
    east, z = np.hstack(profiles[1:4])
    assert z == pytest.approx(10 + (east - 100) * 12 / 350, abs=0.06)


@pytest.mark.parametrize("order", [1, -1])
def test_a_fixed_height_stays_whichever_line_comes_first(order):
    ground(0, 10, 20, 30)
    lines = [line(30, 100, z=[3.3, 40]), line(100, 170, z=[0, 0])][::order]
    fixed, other = draped(lines, fields={"keep": [1, 0][::order]}, fixed="keep")[1][::order]
    assert fixed[1].tolist() == [3.3, 40]
    assert other[1][0] == 40
    assert other[1][-1] == pytest.approx(29, abs=1)


def test_a_bridge_that_touches_nothing_has_heights_and_a_warning():
    ground(10, 10, -30, 10, 10)
    result, [(_, z)] = draped([line(40, 125, 210)], fields={"bridge": [True]}, decouple="BRIDGE")
    assert z == pytest.approx(10, abs=0.01)
    assert "touch no other line" in result.warnings[0]


def test_vertices_outside_get_no_height_and_nothing_covered_is_an_error(tmp_path):
    ground(7, 7, 7)
    result, [(east, z), (_, inside)] = draped([line(100, 200), line(10, 20)])
    assert np.isnan(z).tolist() == (east > 150).tolist() == [False, False, True]
    assert inside == pytest.approx(7)
    assert (result.without_height, "outside" in result.warnings[0]) == (1, True)
    assert pyogrio.raw.read_arrow("out.gpkg")[1]["ascent_m"].to_pylist() == [None, 0]
    Path("out.gpkg").unlink()
    with pytest.raises(demassim.InputError, match="none of its vertices"):
        draped([line(500, 600, north=900)])
    assert len(list(tmp_path.iterdir())) == 2


def test_every_feature_attribute_id_and_the_crs_are_kept():
    ground(0, 5, 0, 0)
    to_feet = Transformer.from_crs(UTM, crs := CRS("EPSG:4258+6360"), always_xy=True).transform
    shapes = [shapely.MultiLineString([line(25, 125), line(130, 160)]), None, shapely.Point(WEST, SOUTH), line(75, 25)]
    shapes = shapely.transform(shapes, lambda xy: np.column_stack(to_feet(*xy.T)))
    columns = {
        "fid": [3, 10, 11, 40],
        "big": [2**62 + 1, None, 0, 1],
        "day": [date(2026, 1, 2)] * 4,
        "Ascent_m": list("ab=é"),
    }
    table = pa.table(columns | {"shape": shapely.to_wkb(shapes)})
    pyogrio.raw.write_arrow(
        table, "lines.gpkg", layer="veje", geometry_name="shape", geometry_type="Unknown", crs=crs.to_wkt()
    )
    demassim.drape_network("lines.gpkg", "dem.tif", "out.gpkg", error_scale=0)
    meta, out = pyogrio.raw.read_arrow("out.gpkg", layer="veje", return_fids=True)
    assert CRS(meta["crs"]) == crs
    assert {name: out[name].to_pylist() for name in columns} == columns
    back = shapely.from_wkb(out["geom"].to_pylist())
    assert [each and each.geom_type for each in back] == ["MultiLineString", None, "Point", "LineString"]
    assert shapely.get_coordinates(back[3], include_z=True)[:, 2] == pytest.approx([5 / US_FOOT, 0], abs=1e-4)
    first = [
        out[name][0].as_py() for name in ("length_m", "ascent_m_2", "descent_m", "mean_grade_pct", "max_grade_pct")
    ]
    assert first == pytest.approx([130, 5, 5, 1000 / 130, 10], rel=0.001)


def test_the_first_dem_wins_and_sets_how_densely_vertices_are_added():
    write_grid("fine.tif", np.full((100, 100), 3.0), transform=north_up(100))
    _, [(east, z)] = draped([line(90.2, 180)], ["fine.tif", ground(9, 9, 9, 9)], error_scale=0)
    assert east == pytest.approx([90.2, *np.arange(90.5, 100), 125, 175, 180])
    assert z == pytest.approx(np.where(east < 100, 3, 9))


def test_roads_trust_ground_with_a_small_sigma_more():
    east, _ = centres(100, 400)
    write_grid("dem.tif", 0.5 * np.sin(east / 4))
    write_grid("sigma.tif", np.where(east < 200, 0.02, 1.0))
    _, [(east, z)] = draped([line(0, 400)], sigma="sigma.tif", position_error=0)
    assert np.ptp(z[east < 190]) > 0.9
    assert np.ptp(z[east > 230]) < 0.1


def test_the_curvature_prior_rounds_a_crest_across_two_links():
    write_grid("dem.tif", -0.1 * np.abs(centres(20, 80, 5)[0] - 202.5), 5)

    def sharpest(**options):
        first, second = draped([line(2.5, 202.5), line(397.5, 202.5)], sigma=0.3, **options)[1]
        return np.abs(np.diff(np.r_[first[1], second[1][-2::-1]], 2)).max()

    assert sharpest(curve_radius=1000) < sharpest() / 2


def test_a_maps_highways_are_draped_with_their_tags_and_bridges():
    map_ = Map()
    map_.way([0, 400], highway="primary", name="=Main", surface="sett")
    map_.way([400, 700, 1000], highway="primary", bridge="viaduct")
    map_.way([1000, 1400], highway="primary")
    map_.way([0, 700], waterway="river")
    write_ground("dem.tif", lambda east, north: 100 - np.maximum(200 - np.abs(east - 700), 0))
    printed = CliRunner().invoke(app, ["drape", map_.write("in.osm"), "dem.tif", "-o", "out.gpkg", "--json"]).stdout
    assert json.loads(printed)["ascent_m"] < 0.01
    table = pyogrio.raw.read_arrow("out.gpkg")[1]
    assert table["osm_id"].to_pylist() == [1, 2, 3]
    assert json.loads(table["tags"][0].as_py()) == {"highway": "primary", "name": "=Main", "surface": "sett"}
    assert table["length_m"].to_pylist() == pytest.approx([400, 600, 400], abs=0.02)


def test_compare_matches_links_in_any_order_and_finds_a_bias():
    ground(0, 10, 20, 30, 40)
    ends = np.array([40, 70, 110, 160, 220])
    truth = [line(end, 30, north=30 * k + 21, z=[1 + 0.1 * (end - 30), 0]) for k, end in enumerate(ends)]
    write_features("truth.gpkg", truth[::-1])
    lines = [line(30, end, north=30 * k + 20) for k, end in enumerate(ends)]
    result, _ = draped([*lines, line(30, 60, north=190)], compare="truth.gpkg")
    plain, errors = result.comparison["plain"], 1 - 0.1 * (ends - 30)
    assert result.comparison["links"] == 5
    assert (plain["lowest_m"], plain["rmse_per_length"]) == pytest.approx((-18, np.sqrt(np.mean(errors**2)) / 90))
    assert (plain["regression"]["intercept_m"], plain["regression"]["slope"]) == pytest.approx((1, 0.5))
    assert "RMSE/length" in result.summary()[2]


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("--continuity 2", 2, "from 0 to 1"),
        ("--mean-slope steep", 2, "or auto"),
        ("--sigma -1", 2, "standard deviation"),
        ("--sigma none.tif", 1, "no such file"),
        ("--decouple tunnel", 1, "one of fid, keep"),
        ("--fixed keep", 1, "have no heights"),
        ("--compare lines.gpkg", 1, "no heights"),
    ],
)
def test_mistakes_are_explained_and_write_nothing(tmp_path, words, code, message):
    write_features("lines.gpkg", [line(30, 60)], keep=[1])
    result = CliRunner().invoke(app, ["drape", "lines.gpkg", ground(1, 2, 3), "-o", "out.gpkg", *words.split()])
    assert (result.exit_code, message in result.stderr) == (code, True), result.stderr
    assert len(list(tmp_path.iterdir())) == 2


def test_a_line_beside_its_road_does_not_climb_the_banks(data):
    assert cooper.share_of_plain([cooper.on_lidar_cells(*cooper.terrain(data / "dems/slovenia_cm.tif"))]) < 0.5


def test_the_wye_valley_reaches_the_known_optimum(data):
    folder = data / "roads/wye_valley"
    result = demassim.drape_network(folder / "network.shp", folder / "terrain_50m.tif", "out.gpkg")
    assert (result.unknowns, result.links) == (6772, 671)
    assert (result.objective, result.plain_objective) == pytest.approx((191_411.88, 232_359.97), abs=0.01)
    assert result.ascent_m == pytest.approx(5498.7, abs=0.1)
    assert result.gap < 1e-3


@pytest.mark.slow
def test_graded_roads_climbs_on_coarsened_real_terrain_are_a_third_less_wrong(data):
    found = [cooper.on_coarse_cells(*cooper.terrain(data / name)) for name in cooper.TERRAINS]
    assert cooper.share_of_plain(found) < 0.68
