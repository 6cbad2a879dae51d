"""Ways whose right heights are not those of the cells under them, and the method that suits the cells."""

from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import demassim
from tests.maps import METRES, Map, write_ground

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")
METHODS = ["auto", "smooth", "bayes"]


def heights(map_, surface, cell, **options):
    dem = write_ground("dem.tif", surface, cell)
    return map_.heights(
        demassim.add_osm_heights(map_.write("in.pbf"), dem, "out.pbf", overwrite=True, **options).output
    )


def ramps(east):
    return 100 + np.clip((150 - np.abs(east - 200)) * 0.05, 0, 6.5)


def overpass(east, north):
    return np.where(np.abs(east - 200) < 12, 100, ramps(east))


def over_the_overpass():
    map_ = Map()
    map_.way([10, 50, 115, 180], highway="secondary")
    map_.way([180, 200, 220], highway="secondary", bridge="yes")
    map_.way([220, 285, 350, 390], highway="secondary")
    return map_


@pytest.mark.parametrize(("seed", "cell"), [(0, 1), (1, 2), (2, 5), (3, 8)])
def test_an_overpass_on_fine_cells_keeps_its_ramps(seed, cell):
    noise = np.random.default_rng(seed)
    found = heights(over_the_overpass(), lambda e, n: overpass(e, n) + noise.normal(0, 0.03, e.shape), cell)
    assert list(found.values()) == pytest.approx(ramps(np.array(list(found))), abs=0.3)


def test_each_road_gets_the_method_for_its_own_cells():
    map_ = over_the_overpass()
    map_.way(range(900, 1500, 20), highway="primary")
    fine = write_ground("fine.tif", lambda e, n: np.where(e < 205, overpass(e, n), np.nan), 2)
    coarse = write_ground("coarse.tif", lambda e, n: ramps(e) + (e > 600) * 9 * np.sin(e / 20), 20)
    auto, smooth = (
        map_.heights(demassim.add_osm_heights(map_.write("in.pbf"), [fine, coarse], f"{each}.pbf", method=each).output)
        for each in METHODS[:2]
    )
    assert [auto[180], auto[200]] == pytest.approx([106.5] * 2, abs=0.3)
    assert all(auto[east] == smooth[east] for east in range(900, 1500, 20))


def test_a_bridge_on_fine_cells_that_leads_nowhere_ends_on_the_ground():
    map_ = Map()
    map_.way([0, 100], highway="primary")
    map_.way([100, 150, 200], highway="primary", bridge="yes")
    found = heights(map_, lambda e, n: 0.05 * e - 9 * (np.abs(e - 150) < 30), 4)
    assert [found[150], found[200]] == pytest.approx([7.5, 10], abs=0.11)


def ridge(east, north):
    return 100 + 15 * np.clip(1 - ((east - 300) / 100) ** 2, 0, 1)


@pytest.mark.parametrize("cell", [4, 20])
@pytest.mark.parametrize("way_out", [True, False])
@pytest.mark.parametrize(
    ("tags", "crest"),
    [
        ({"location": "underground"}, 100),
        ({"indoor": "yes"}, 100),
        ({"level": "-1;-2"}, 100),
        ({"covered": "yes", "layer": "-3"}, 100),
        ({"layer": "-1"}, 115),
        ({"covered": "yes", "indoor": "no"}, 115),
    ],
)
def test_ways_underground_or_indoors_stay_level(tags, crest, way_out, cell):
    map_ = Map()
    map_.way([50, 100, 150], highway="footway", incline="down")
    map_.way([150, 250, 300, 450][: 3 + way_out], highway="footway", **tags)
    map_.way([450, 550], highway="footway")
    assert heights(map_, ridge, cell)[300] == pytest.approx(crest, abs=0.25)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("ele", "crown"), [("22", 22), ("20,5 m", 20.5), ("100 ft", 30.48)])
def test_a_deck_runs_through_a_kept_height(method, ele, crown):
    map_ = Map()
    map_.node(300, ele=ele)
    map_.way([20, 60, 100], highway="primary")
    map_.way([100, 200, 290, 300, 450, 500], highway="primary", bridge="yes")
    map_.way([500, 540, 580], highway="primary")
    dem = write_ground("dem.tif", lambda e, n: np.where(np.abs(e - 300) < 180, 2, 12), 5)
    for replace, top in ((False, crown), (True, 12)):
        demassim.add_osm_heights(
            map_.write("in.pbf"), dem, "out.osm", method=method, replace_ele=replace, overwrite=True
        )
        Path("read.osm").write_text(Path("out.osm").read_text().replace(f'v="{ele}"', f'v="{top}"'))
        found = map_.heights("read.osm")
        assert list(found.values()) == pytest.approx(np.interp(list(found), [100, 300, 500], [12, top, 12]), abs=0.06)


def shore(east):
    return 60 * np.sin(east / 200)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("cell", "quay", "bed", "inland"), [(30, 3, -25, 8), (50, 12, -6, 3), (5, 1.5, -10, 1)])
def test_a_shore_road_and_its_pier_stay_out_of_the_sea(method, cell, quay, bed, inland):
    map_, road = Map(), [(east, shore(east) + inland) for east in range(0, 1500, 50)]
    map_.way(road, highway="residential")
    map_.way([road[16], (800, -100), (800, -200)], highway="footway", man_made="pier")
    map_.way([(800, -200), (900, -200)], man_made="pier")
    map_.way([(900, -200), (900, -400)], route="ferry")
    found = heights(map_, lambda e, n: np.where(n > shore(e), quay, bed), cell, method=method)
    assert list(found.values()) == pytest.approx([quay] * 34, abs=0.06)


@pytest.mark.parametrize(("offshore", "deck"), [(-20, 9), (0, 0)])
def test_a_pier_that_meets_no_road_is_level_with_its_lowest_dry_end(offshore, deck):
    map_ = Map()
    map_.way([-50, 50, 100], man_made="pier")
    assert set(heights(map_, lambda e, n: np.where(e < 0, 9, offshore), 20).values()) == {deck}


def test_a_road_at_the_foot_of_a_hillside_is_not_lifted_up_it():
    map_ = Map()
    map_.way([(east, 2) for east in range(0, 500, 50)], highway="path")
    found = heights(map_, lambda e, n: n, 20)
    assert list(found.values()) == pytest.approx([2] * 10, abs=0.06)


def test_drape_keeps_a_shore_road_out_of_the_sea_too():
    map_ = Map()
    map_.way([(east, shore(east) + 8) for east in range(0, 1500, 50)], highway="residential")
    dem = write_ground("dem.tif", lambda e, n: np.where(n > shore(e), 3, -25), 30)
    assert demassim.drape_network(map_.write("in.pbf"), dem, "out.gpkg").ascent_m < 0.01


@pytest.mark.parametrize("method", METHODS)
def test_a_polder_road_stays_below_its_dyke(method):
    map_ = Map()
    map_.way([(0, -300), (0, -200), (0, -100), (0, -8), (100, -8)], highway="path")
    found = heights(map_, lambda e, n: np.where(n > 0, 3, -5), 20, method=method)
    assert list(found.values()) == pytest.approx([-5, -5, -5, -4.2, -4.2], abs=0.06)


def walked(surface, wander, seed, cell=2, **options):
    east = np.arange(100, 1301, 4.0)
    north = gaussian_filter(np.random.default_rng(seed).normal(size=east.size), 2 + seed)
    points = "".join(
        f'<trkpt lon="{x:.8f}" lat="{y:.8f}"/>' for x, y in np.c_[east, wander * north / north.std()] / METRES
    )
    Path("in.gpx").write_text(f"<gpx><trk><trkseg>{points}</trkseg></trk></gpx>")
    return demassim.drape_network(
        "in.gpx", write_ground("dem.tif", surface, cell), "out.gpx", overwrite=True, **options
    )


@pytest.mark.parametrize(("seed", "cell", "side"), [(0, 2, 0.6), (1, 10, 0.5), (2, 30, 0.8)])
def test_a_wandering_track_climbs_as_its_path_does(seed, cell, side):
    result = walked(lambda e, n: 400 + 0.05 * e + side * n, 3, seed, cell)
    assert result.plain_ascent_m > 70
    assert result.ascent_m == pytest.approx(60, abs=5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("wander", "side", "share"), [(0, 0.6, 0.01), (3, 0, 0.01), (3, 0.6, 0.15)])
def test_a_track_keeps_its_real_hills(seed, wander, side, share):
    result = walked(lambda e, n: 400 + 15 * np.cos((e - 100) * np.pi / 200) + side * n, wander, seed, 4)
    assert result.ascent_m == pytest.approx(90, rel=share)


@pytest.mark.parametrize("option", ["error_scale", "position_error"])
def test_a_track_is_plainly_draped_on_request(option):
    result = walked(lambda e, n: 400 + 0.6 * n, 3, 0, 10, **{option: 0})
    assert result.ascent_m == pytest.approx(result.plain_ascent_m)
