import numpy as np
import pytest
import shapely

import demassim
from demassim.io.osm.blocks import CLASS_NAMES
from demassim.roads.kinds import KINDS
from demassim.roads.network import bump_heights
from synth import cooper
from synth.graded_roads import lay_lanes, lay_trails
from tests.maps import Map
from tests.scenes import SOUTH, WEST, centres, write_grid
from tests.workflows.test_drape import draped, ground, line
from tests.workflows.test_osm import tagged

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")
ROAD, TRACK, PATH, STEPS = (2.66, 0.25), (6, 0.03), (10, 0), (27, 0)


def likeliest_rise(mean_slope, error_scale):
    """The closed form for one segment of 40 m on ground that rises by 8 m, and by 10 m a cell."""
    grade = np.tan(np.radians(mean_slope))
    a, b, slack = 0.5 / grade, 0.5 / (np.pi * grade**2) / 40, (error_scale * 10.5) ** 2 / (6 * 20)
    return (8 - a * slack) / (1 + 2 * b * slack)


@pytest.mark.parametrize(
    ("fields", "options", "priors"),
    [
        ({"highway": ["motorway", "track", "steps"]}, {}, [ROAD, TRACK, STEPS]),
        ({"HIGHWAY": [None, " Path", "raceway"], "railway": ["funicular", "rail", None]}, {}, [(20, 0.25), PATH, ROAD]),
        ({"highway": ["steps"] * 3, "fclass": ["path", None, "track"]}, {"kind": "FClass"}, [PATH, ROAD, TRACK]),
        ({"highway": ["primary", "track", "steps"]}, {"mean_slope": 2.66}, [ROAD, (2.66, 0.03), (2.66, 0)]),
        ({"highway": ["primary", "track", "steps"]}, {"error_scale": 0.25}, [ROAD, (6, 0.25), (27, 0.25)]),
        ({"highway": ["path"] * 3}, {"settings": demassim.DrapeSettings(error_scale=0.25)}, [(10, 0.25)] * 3),
    ],
)
def test_each_line_has_the_priors_of_its_kind_unless_they_are_given(fields, options, priors):
    ground(0, 10, 20, 30)
    result, profiles = draped([line(80, 120, north=north) for north in (60, 80, 100)], fields=fields, **options)
    assert [np.ptp(z) for _, z in profiles] == pytest.approx([likeliest_rise(*each) for each in priors])
    assert result.mean_slope_deg == pytest.approx(np.mean([slope for slope, _ in priors]))
    assert result.gap < 1e-6


def test_a_named_field_must_hold_kinds_and_strange_ones_are_reported():
    ground(0, 10, 20, 30)
    lines, fields = [line(30, 60), line(80, 120)], {"type": ["path", "Sti"], "code": [1, 2]}
    assert "1 of its features are of no known kind ('Sti')" in draped(lines, fields=fields, kind="type")[0].warnings[0]
    for name, message in (("code", "holds no known kind"), ("class", "Give --kind one of")):
        with pytest.raises(demassim.InputError, match=message):
            draped(lines, fields=fields, kind=name)


def test_a_path_does_not_hold_the_road_that_it_meets_on_a_knoll():
    ground(0, 0, 5, 0, 0)
    road = line(30, 125, 220)
    path = shapely.LineString([(WEST + 125, SOUTH + north) for north in (75, 76, 190)])
    alone = draped([road])[1][0][1]
    assert alone.max() < 4.9
    (_, on_path), (_, on_road) = draped([path, road], fields={"highway": ["path", "primary"]})[1]
    assert on_road == pytest.approx(alone, abs=0.02)
    assert on_road.max() == on_path[0] < on_path[1] < on_path[-1] == 5


def test_maps_tell_apart_every_kind_that_is_no_graded_road():
    assert {value for kind in KINDS[1:] for value in kind.values.split()} <= set(CLASS_NAMES.values())


def crest_after_osm(method, **tags):
    """The height written for a ridge of 100 m, whose sides fall by 1 in 5."""
    map_ = Map()
    map_.way(range(5, 411, 10), **tags)
    return tagged(map_, lambda east, north: 100 - np.abs(east - 205) / 5, method=method)[0][205]


@pytest.mark.parametrize(
    ("tags", "reach"),
    [
        ({"highway": "primary"}, 30),
        ({"railway": "tram"}, 30),
        ({"highway": "track"}, 0),
        ({"highway": "bridleway"}, 0),
    ],
)
def test_osm_smooths_each_kind_over_its_own_reach(tags, reach):
    plain = crest_after_osm("smooth", barrier="fence")
    assert crest_after_osm("smooth", **tags) == pytest.approx(100 - reach / 10 if reach else plain, abs=0.06)


def test_osms_drape_cuts_a_road_through_a_crest_that_a_path_crosses():
    assert crest_after_osm("bayes", highway="primary") < crest_after_osm("bayes", highway="path") == 100


@pytest.mark.parametrize("pieces", [1, 19])
def test_a_line_on_a_road_between_banks_stays_and_one_on_the_bank_is_smoothed(pieces):
    east, north = centres(100, 200)
    bank = np.maximum(np.abs(north - 50) - 2, 0) * (1 + 0.3 * np.sin(east / 2))
    write_grid("dem.tif", -0.06 * np.abs(east - 100.5) + bank)
    cuts = np.linspace(5, 195, pieces + 1)

    def along(north):
        lines = [line(*cuts[k : k + 2][:: (-1) ** k], north=north) for k in range(pieces)]
        return draped(lines)

    east, z = np.hstack(along(50)[1])
    assert z == pytest.approx(-0.06 * np.abs(east - 100.5), abs=0.002)
    beside = along(54)[0]
    assert beside.ascent_m < 0.6 * beside.plain_ascent_m


def test_a_bump_is_felt_for_fifty_metres_however_the_segments_are_ordered():
    x, random = np.arange(201.0), np.random.default_rng(0)
    ends = random.permuted(random.permutation(np.c_[np.arange(200), np.arange(1, 201)]), axis=1)
    bumps = bump_heights(x, 0 * x + SOUTH, x / 10 + (x == 100), ends, np.ones(200), np.arange(200))
    assert bumps[60:141] == pytest.approx(0.9)
    assert not bumps[np.abs(x - 100) > 52].any()


@pytest.mark.parametrize("name", cooper.TERRAINS)
@pytest.mark.parametrize("lay", [lay_lanes, lay_trails])
@pytest.mark.slow
def test_tracks_that_follow_real_terrain_are_no_worse_than_plainly_draped(data, name, lay):
    terrain = cooper.terrain(data / name)
    found = [cooper.on_coarse_cells(*terrain, seed, lay, highway="track") for seed in range(2)]
    assert cooper.share_of_plain(found) <= 1.05


@pytest.mark.slow
def test_lines_on_a_wide_road_are_no_worse_than_plainly_draped(data):
    terrain = cooper.terrain(data / "pairs/hawaii/old_1m.tif")
    assert cooper.share_of_plain([cooper.on_lidar_cells(*terrain, seed, width=8) for seed in range(3)]) <= 1.05


def test_lisbons_streets_have_four_fifths_of_the_plain_drapes_error(data):
    folder = data / "roads/lisbon"
    dem = folder / "N38W010.SRTMGL1.hgt.zip"
    result = demassim.drape_network(folder / "roads.gpkg", dem, "out.gpkg", compare=folder / "truth.gpkg")
    assert cooper.share_of_plain([result.comparison]) <= 0.80
