import zipfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from typer.testing import CliRunner

import demassim
from demassim.cli import app
from demassim.io.osm import elements, maps
from demassim.io.raster.rasters import open_raster
from tests.maps import METRES, Map, contents, heights_in, write_ground

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def slope(east, north):
    return 100 + 0.05 * east


def hill(east, north):
    """On the slope, from 400 to 1,000 m east. Its portals have faults of 8 m, as a DEM's often do."""
    portals = 8 * (np.minimum(np.abs(east - 400), np.abs(east - 1000)) < 15)
    return slope(east, north) + np.maximum(300 - np.abs(east - 700), 0) + portals


def tagged(map_, surface, **options):
    result = demassim.add_osm_heights(
        map_.write("in.osm.pbf"), write_ground("dem.tif", surface), "out.osm.pbf", overwrite=True, **options
    )
    return map_.heights(result.output), result


def assert_only_heights_were_added(before, after):
    for old, new in zip(contents(before), contents(after), strict=True):
        added = new[2][len(old[2]) :]
        assert (*new[:2], new[2][: len(old[2])]) == old
        assert [key for key, _ in added] in ([], ["ele"] * (old[0][0] == "n" and "ele" not in dict(old[2])))


@pytest.mark.parametrize(
    ("source", "options", "output"),
    [
        ("in.osm.pbf", "", "out.osm.pbf"),
        ("in.osm", "", "out.osm"),
        ("in.osm.gz", "", "out.pbf"),
        ("in.osm.bz2", "", "out.osm.gz"),
        ("in.pbf", "pbf,pbf_dense_nodes=false", "out.osm.bz2"),
        ("in.pbf", "pbf,pbf_compression=none", "out.pbf"),
        ("in.pbf", "pbf,add_metadata=false", "out.pbf"),
    ],
)
def test_every_node_gets_decimetres_and_nothing_else_changes(source, options, output):
    map_ = Map()
    map_.way([0, 8, 1000], highway="path", name="Ærø <&>")
    map_.node(-100, ele="2,469 m", natural="peak")
    map_.node(-90, ele="high")
    map_.node(5000)
    map_.relations.append(([(1, "")], {"type": "route"}))
    write_ground("dem.tif", lambda east, north: 0.1234 * east - 0.4)
    result = demassim.add_osm_heights(map_.write(source, options), "dem.tif", output, correct=False)
    assert_only_heights_were_added(source, output)
    assert [dict(tags).get("ele") for *_, tags in contents(output)[:6]] == [
        "-0.4",
        "0.6",
        "123.0",
        "2,469 m",
        "high",
        None,
    ]
    assert (result.nodes, result.tagged, result.kept, result.without_height) == (6, 3, 2, 1)
    assert "1 of its nodes lie outside" in result.warnings[-1]


def test_existing_heights_are_replaced_only_on_request_and_only_by_a_height():
    map_ = Map()
    map_.node(100, ele="2,469 m", name="a")
    map_.node(5000, ele="7")
    assert tagged(map_, slope, replace_ele=True)[0] == {100: 105, 5000: 7}


def test_voids_get_no_weight_and_the_first_dem_wins():
    map_ = Map()
    map_.way([0, 99, 104, 150])
    write_ground("first.tif", lambda east, north: np.where((east > 100) & (east < 200), np.nan, 50))
    demassim.add_osm_heights(map_.write("in.osm"), "first.tif", "a.osm")
    assert map_.heights("a.osm") == {0: 50, 99: 50, 104: 50}
    demassim.add_osm_heights("in.osm", ["first.tif", write_ground("second.tif", slope)], "b.osm")
    assert map_.heights("b.osm") == {0: 50, 99: 50, 104: 50, 150: 107.5}


def test_nodes_that_jump_between_tiles_keep_their_own_heights(monkeypatch):
    monkeypatch.setattr(elements, "_SAMPLED_AT_ONCE", 3000)
    monkeypatch.setattr(maps, "_FRAMES_A_BATCH", 1)
    Path("tiles").mkdir()
    for name, west, south in (("N00E000", 0, 0), ("N00W001", -1, 0), ("S01E000", 0, -1), ("S01W001", -1, -1)):
        row, column = np.indices((1201, 1201))
        with zipfile.ZipFile(f"tiles/NASADEM_HGT_{name.lower()}.zip", "w") as archive:
            archive.writestr(
                f"{name.lower()}.hgt", (1200 * west + column + 2 * (1200 * south + 1200 - row)).astype(">i2").tobytes()
            )
    map_, places = (
        Map(),
        np.r_[np.random.default_rng(0).uniform(-1, 1, (20_000, 2)), [[1e-4, 0.5], [-1e-4, -1e-4]]].round(7),
    )
    for place in places * METRES:
        map_.node(*place)
    demassim.add_osm_heights(map_.write("in.pbf"), "tiles", "out.pbf")
    assert list(heights_in("out.pbf").values()) == pytest.approx(places @ [1200, 2400], abs=0.051)


def road_through_the_hill(structure, **approach):
    map_ = Map()
    map_.way(range(0, 401, 20), highway="primary", **approach)
    for places in ([400, 500, 600], [800, 700, 600], [800, 900, 1000]):
        map_.way(places, highway="primary", **{structure: "yes"})
    map_.way(range(1400, 999, -20), highway="primary")
    return map_


@pytest.mark.parametrize("structure", ["tunnel", "bridge"])
@pytest.mark.parametrize("members", [[], [(5, ""), (1, ""), (3, "backward"), (2, "forward"), (4, "forward"), (99, "")]])
def test_a_structure_of_three_ways_runs_straight_between_anchors_beyond_its_ends(structure, members):
    map_ = road_through_the_hill(structure)
    map_.relations.append((members, {"type": "route"}))
    heights, result = tagged(map_, hill)
    assert list(heights.values()) == pytest.approx([slope(east, 0) for east in heights], abs=0.06)
    assert (result.structures, result.warnings) == (3, ())
    assert tagged(map_, hill, correct=False)[0][700] > 400


def test_the_drape_spans_it_too():
    heights, _ = tagged(road_through_the_hill("tunnel", incline="up"), hill, method="bayes")
    assert np.diff([heights[east] for east in range(400, 1001, 100)]) == pytest.approx(5, abs=0.6)


@pytest.mark.parametrize("ramp", [{"embankment": "yes"}, {"incline": "10%"}])
def test_a_structure_that_a_ramp_leads_to_is_left_and_reported(ramp):
    heights, result = tagged(road_through_the_hill("bridge", **ramp), hill)
    assert heights[700] > 400
    assert "3 of its bridges or tunnels (way 2, 3, 4)" in result.warnings[0]


def test_a_tunnel_at_which_the_extract_ends_runs_to_its_far_portal():
    map_ = road_through_the_hill("tunnel")
    map_.ways.pop()
    heights, result = tagged(map_, hill)
    assert heights[700] == pytest.approx(135, abs=6)
    assert "do not join two roads" in result.warnings[0]


def test_a_branch_inside_a_tunnel_shares_its_height():
    map_ = road_through_the_hill("tunnel")
    map_.way([700, (700, 200), (700, 400)], highway="service", tunnel="yes")
    map_.way([(600, 400), (700, 400), (800, 400)], highway="service")
    heights, _ = tagged(map_, lambda east, north: np.where(north < 300, hill(east, north), 135))
    assert (heights[700], heights[700, 200]) == pytest.approx((135, 135), abs=0.06)


@pytest.mark.parametrize("method", ["smooth", "bayes"])
def test_a_bridge_that_touches_nothing_has_heights_and_a_warning(method):
    map_ = Map()
    map_.way([0, 100, 200], highway="path", bridge="yes")
    heights, result = tagged(map_, slope, method=method)
    assert heights[100] == pytest.approx(105, abs=0.1)
    assert "bridges or tunnels" in result.warnings[0]


def test_smoothing_is_the_mean_over_sixty_metres_however_the_nodes_are_spaced():
    places, map_ = np.unique(np.r_[0, np.random.default_rng(0).integers(1, 900, 90), 900]), Map()
    map_.way(places[:40], highway="primary")
    map_.way(places[:38:-1], railway="rail")
    raw, smoothed = (
        tagged(map_, lambda east, north: 90 * np.sin(east / 30), correct=each)[0] for each in (False, True)
    )
    for east in places:
        reach = min(30, east, 900 - east)
        window = np.interp(east + np.linspace(-reach, reach, 2001), places, [raw[each] for each in places])
        assert smoothed[east] == pytest.approx(window.mean(), abs=0.11)


def test_a_route_decides_which_way_a_road_carries_on():
    """Without the relation, the road goes straight on, and only the level ground is averaged at the corner."""
    map_ = Map()
    for places in ([-100, -20, 0], [0, 20, 100], [0, (0, 20), (0, 100)]):
        map_.way(places, highway="residential")

    def ground(east, north):
        return np.maximum(north - 5, 0) * 2

    assert tagged(map_, ground)[0][0] == 0
    map_.relations.append(([(1, "forward"), (3, "forward")], {"type": "route"}))
    assert tagged(map_, ground)[0][0] == pytest.approx((20 * 15 + 10 * 40) / 120, abs=0.06)


def test_rivers_never_rise_through_side_streams_loops_gaps_and_fords():
    map_ = Map()
    map_.way([1000, 900, 800], waterway="river")
    map_.way([800, (700, 100), 600], waterway="canal")
    map_.way([800, 700, 600, 5000, 500, 400], waterway="stream")
    map_.way([400, 300, 350, 400], waterway="stream")
    map_.way([(900, 100), 900, (900, -100)], highway="track")
    map_.relations.append(([(1, "main_stream"), (2, "side_stream")], {"type": "waterway", "waterway": "river"}))
    heights, _ = tagged(map_, lambda east, north: 100 + 9 * np.cos(east / 100 * np.pi) + east / 100 - north / 5)
    for nodes in ([1000, 900, 800, (700, 100), 600], [800, 700, 600, 500, 400, 300, 350, 400]):
        assert all(heights[upper] >= heights[lower] for upper, lower in pairwise(nodes))
    assert heights[1000] == pytest.approx(119, abs=0.2)
    assert heights[300] == heights[350] == heights[400]
    assert 5000 not in heights


def test_a_way_whose_nodes_are_partly_missing_is_corrected_in_pieces():
    map_ = road_through_the_hill("tunnel")
    map_.ways[0][0].insert(3, 9999)
    map_.ways.append(([8888, 7777], {"highway": "path"}))
    for method in ("smooth", "bayes"):
        assert tagged(map_, hill, method=method)[0][700] < 150


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("in.pbf", lambda data: data[:-9], "cut short"),
        ("in.pbf", lambda data: data[:200] + bytes(9) + data[209:], "damaged"),
        ("in.pbf", lambda data: b"", "empty"),
        ("in.osm", lambda data: data[:-90], "cut short"),
        ("in.osm.gz", lambda data: data[:-30], "cut short"),
        ("in.osm", lambda data: b"x,y\n1,2\n", "not an OpenStreetMap file"),
        ("in.osm", lambda data: data.replace(b"<osm ", b"<osmChange "), "change file"),
        ("in.osm", lambda data: data.replace(b'lat="0', b'lat="5'), "none of its"),
    ],
)
@pytest.mark.parametrize("command", ["osm -o out.pbf", "drape -o out.gpkg"])
def test_a_broken_file_gives_a_clear_error_and_no_output(tmp_path, name, damage, message, command):
    path = Path(road_through_the_hill("tunnel").write(name))
    path.write_bytes(damage(path.read_bytes()))
    result = CliRunner().invoke(app, [*command.split(), name, write_ground("dem.tif", slope)])
    assert result.exit_code == 1
    assert result.stderr.splitlines()[-1].startswith(f"error: {name}: ")
    assert message in result.stderr
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("name", "tile"), [("andorra/andorra.osm.pbf", "N42E001"), ("monaco/monaco.osm.gz", "N43E007")]
)
@pytest.mark.slow
def test_real_extracts(data, name, tile):
    source = data / "roads" / name
    result = demassim.add_osm_heights(source, source.parent, "out.osm.pbf")
    assert_only_heights_were_added(source, result.output)
    before, after = contents(source), contents(result.output)
    nodes = [
        (old, new) for old, new in zip(before, after, strict=True) if old[0][0] == "n" and "ele" not in dict(old[2])
    ]
    written = {new[0][1]: float(dict(new[2])["ele"]) for _, new in nodes if "ele" in dict(new[2])}
    with open_raster(source.parent / f"{tile}.hgt.zip") as raster:
        column, row = raster.grid.to_cells(*np.array([old[1] for old, _ in nodes]).T / 1e7)
        covered = ndimage.map_coordinates(
            np.isfinite(raster.read(raster.grid.window)) * 1.0, [row - 0.5, column - 0.5], order=1
        )
    assert {old[0][1] for (old, _), share in zip(nodes, covered, strict=True) if share > 1e-6} <= written.keys()
    assert len(written) == result.tagged > 0.95 * len(nodes)
    demassim.add_osm_heights(source, source.parent, "plain.pbf", correct=False, replace_ele=True)
    plain = heights_in("plain.pbf")
    assert len(result.drawn_backwards) <= 5
    for (_, way, *_), members, tags in before:
        if dict(tags).get("waterway") in ("river", "stream") and isinstance(members, list):
            assert all(abs(written[node] - plain[node]) < 50 for node in members if node in written)
            assert way in result.drawn_backwards or all(
                upper >= lower for upper, lower in pairwise(written[node] for node in members if node in written)
            )
