import numpy as np
import pytest

from tests.maps import Map
from tests.workflows.test_osm import slope, tagged

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def valley(east, north):
    return 100 - 0.01 * east


@pytest.mark.parametrize("fault", [-30, 30])
@pytest.mark.parametrize("place", [100, 700, 1400])
def test_a_pit_or_a_spike_moves_a_river_by_no_more_than_it_falls_beside_it(fault, place):
    map_ = Map()
    map_.way(range(0, 701, 50), waterway="river")
    map_.way(range(700, 1501, 50), waterway="river")
    map_.way([(700, 200), (700, 100), 700], waterway="stream")
    heights, result = tagged(map_, lambda east, north: valley(east, 0) + fault * (np.hypot(east - place, north) < 20))
    for east in range(0, 1501, 50):
        # The faulty node joins a neighbour, and the two may take the height of the next.
        assert heights[east] == pytest.approx(valley(east, 0), abs={0: 1.01, 50: 0.51}.get(abs(east - place), 0.01))
    assert (heights[700, 200], result.warnings) == (93, ())


def test_many_nodes_in_a_pit_do_not_outvote_the_river_below():
    map_ = Map()
    map_.way([0, 200, 400, *range(480, 521, 2), 600, 800, 1000, 1200], waterway="river")
    heights, _ = tagged(map_, lambda east, north: valley(east, 0) - 30 * (np.abs(east - 500) < 18))
    assert [heights[east] for east in (400, 600, 800, 1200)] == [96, 94, 92, 88]
    assert 94 <= heights[500] <= 96


def test_the_hill_over_a_culvert_does_not_lift_the_river():
    map_ = Map()
    map_.way([0, 100], waterway="stream")
    map_.way(range(100, 1401, 100), waterway="stream", tunnel="culvert")
    map_.way([1400, 1500], waterway="stream")
    heights, result = tagged(map_, lambda east, north: valley(east, 0) + 200 * (np.abs(east - 750) < 600))
    assert (heights[0], heights[100], heights[1500], result.warnings) == (100, 99, 85, ())
    assert 86 <= heights[700] <= 99


@pytest.mark.parametrize("ground", [slope, lambda east, north: east / 200])
def test_a_way_drawn_against_its_flow_is_named_and_harms_nothing(ground):
    map_ = Map()
    map_.way([1700, 1600, 1500], waterway="river")
    backwards = map_.way(range(100, 1501, 100), waterway="river")
    map_.way([100, 0], waterway="river")
    heights, result = tagged(map_, ground)
    assert list(heights.values()) == pytest.approx([ground(east, 0) for east in heights], abs=0.06)
    assert result.drawn_backwards == (backwards,)
    assert "(way 2) seem to be drawn against the flow" in result.warnings[0]


@pytest.mark.parametrize("seed", range(4))
def test_a_level_river_on_a_noisy_dem_is_not_taken_for_backwards(seed):
    map_ = Map()
    map_.way(range(0, 1501, 30), waterway="river")
    heights, result = tagged(map_, lambda east, north: np.random.default_rng(seed).normal(50, 5, east.shape))
    assert result.drawn_backwards == ()
    assert (np.diff(list(heights.values())) <= 0).all()
    assert np.median(list(heights.values())) == pytest.approx(50, abs=1.5)


def strait(east, north):
    return np.minimum(2, -80 + 82 * ((east - 700) / 450) ** 2)


@pytest.mark.parametrize("method", ["smooth", "bayes"])
def test_ferries_run_level_between_landings_and_out_to_the_edge_of_the_extract(method):
    map_ = Map()
    map_.way([0, 100, 200], highway="primary")
    map_.way([1200, 1300], railway="rail")
    for places in ([200, 400, 700], [1200, 900, 700], [700, (700, 200), (700, 400)]):
        map_.way(places, route="ferry")
    map_.ways[-1][0].insert(1, 9999)
    map_.node(600, 100)
    heights, result = tagged(map_, strait, method=method)
    assert heights.pop((600, 100)) < -70
    assert (set(heights.values()), result.warnings) == ({2}, ())


def test_a_ferry_that_meets_no_road_is_level_with_its_end_ashore_and_named():
    map_ = Map()
    map_.way([700, 400, 200], route="ferry")
    heights, result = tagged(map_, strait)
    assert set(heights.values()) == {2}
    assert "1 of its ferries (way 1) meet no road" in result.warnings[0]


@pytest.mark.parametrize(("kind", "hanging"), [("gondola", [60, 110]), ("t-bar", [0, 0])])
def test_cables_run_between_their_supports_and_drag_lifts_on_the_ground(kind, hanging):
    ground, map_ = {0: 100, 200: 0, 400: 20, 600: 0, 800: 200, 1000: 300, 1200: 200}, Map()
    map_.node(200, name="pylon", note="aerialway")
    map_.node(400, name="4", aerialway="pylon")
    map_.node(800, aerialway="station")
    map_.way(ground, aerialway=kind)
    heights, _ = tagged(map_, lambda east, north: np.interp(200 * np.rint(east / 200), [*ground], [*ground.values()]))
    assert heights == ground | {200: hanging[0], 600: hanging[1]}
