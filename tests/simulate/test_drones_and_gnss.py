import json

import laspy
import numpy as np
import pytest
import rasterio
import shapely
from pydantic import ValidationError
from typer.testing import CliRunner

import demassim
from demassim.cli import app
from demassim.simulate.scene import simulate
from tests.scenes import read

SITE = {"grid": {"columns": 160, "rows": 120, "origin": (0, 0)}, "terrain": {"relief": 0, "roughness": 0}}
LEVEL = 10
TRIANGLE = [(20, 20), (140, 20), (20, 100)]
DISC = {"centre": (80, 60), "radius": 20}
FORMS = pytest.mark.parametrize("form", ["grid", "cloud"])


@pytest.fixture
def synth(tmp_path):
    return lambda **keys: demassim.synth(demassim.Scenario(**SITE | keys), tmp_path, overwrite=True)


def points(path):
    if path.suffix == ".csv":
        return np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:].T
    if path.suffix == ".laz":
        return laspy.read(path).xyz.T
    heights = read(path)
    row, column = np.nonzero(np.isfinite(heights))
    with rasterio.open(path) as grid:
        return np.array([*grid.transform @ (column + 0.5, row + 0.5), heights[row, column]])


@FORMS
def test_a_flight_s_height_error_is_a_plane_and_a_paraboloid(synth, form):
    flight = {"form": form, "spacing": 0.25, "noise": 0, "offset": 0.2, "tilt": (0.001, -0.002), "dome": 0.5}
    files = synth(drones=[flight])
    x, y, z = points(files.surveys[0])
    assert z.size == files.point_count == 160 * 120 * 16
    dome = 0.5 * (1 - ((x - 80) ** 2 + (y - 60) ** 2) / 100**2)
    assert np.abs(z - (LEVEL + 0.2 + 0.001 * (x - 80) - 0.002 * (y - 60) + dome)).max() < 0.001


@FORMS
def test_a_heap_is_scaled_turned_and_then_shifted(synth, form):
    heap = {"kind": "heap", "centre": (110, 60), "radius": 12, "height": 4}
    flight = {"form": form, "noise": 0, "scale": 1.1, "turn": 30, "shift": (3, -2)}
    x, y, z = points(synth(changes=[heap], drones=[flight]).surveys[0])
    rise = z - LEVEL
    centre = np.average([x, y], axis=1, weights=rise)
    assert centre == pytest.approx([80 + 33 * 3**0.5 / 2 + 3, 60 + 33 / 2 - 2], abs=0.03)
    assert rise.sum() * 0.5**2 == pytest.approx(1.1**2 * np.pi * 12**2 * 4 / 3, rel=0.005)


@FORMS
def test_each_flight_fills_its_outline_with_noise_of_its_own(synth, form):
    flight = {"form": form, "outline": TRIANGLE, "noise": 0.1}
    (x, y, z), (_, _, other) = map(points, synth(drones=[flight, flight]).surveys)
    assert shapely.contains_xy(shapely.Polygon(TRIANGLE).buffer(0.001), x, y).all()
    assert z.size == pytest.approx(120 * 80 / 2 * 4, rel=0.005)
    assert z.std() == pytest.approx(0.1, rel=0.02)
    assert abs(np.corrcoef(z[:1000], other[:1000])[0, 1]) < 0.1


def test_a_dome_leaves_the_points_and_their_noise_as_they_were(synth):
    plain, domed = (points(synth(drones=[{"form": "cloud", "dome": dome}]).surveys[0]) for dome in (0, 1))
    assert np.array_equal(plain[:2], domed[:2])
    assert np.abs(domed[2] - plain[2] - 1 + ((plain[0] - 80) ** 2 + (plain[1] - 60) ** 2) / 100**2).max() < 0.002


@pytest.mark.parametrize(("classified", "classes"), [(True, {2, 3, 4, 5}), (False, {1})])
def test_a_drone_cloud_has_no_lines_and_no_ground_under_trees(synth, classified, classes):
    files = synth(drones=[{"form": "cloud", "noise": 0}], vegetation=[DISC], classified=classified)
    cloud = laspy.read(files.surveys[0])
    assert not cloud.point_source_id.any() and not cloud.gps_time.any()
    assert set(cloud.number_of_returns) == {1} and set(cloud.classification) == classes
    x, y, z = cloud.xyz.T
    assert z[np.hypot(x - 80, y - 60) < 14].min() > LEVEL


@pytest.mark.parametrize("survey", [{"drones": [{}]}, {"gnss": [{"spacing": 2}]}])
def test_a_gap_has_no_points(synth, survey):
    x, y, _ = points(synth(gaps=[DISC], **survey).surveys[0])
    assert 14 <= np.hypot(x - 80, y - 60).min() < 20


def test_gnss_points_are_a_paced_grid_on_the_ground_even_under_trees(synth):
    survey = {"spacing": 2, "jitter": 0.25, "noise": 0.02, "offset": 0.1}
    x, y, z = points(synth(gnss=[survey], vegetation=[DISC]).surveys[0])
    assert z.size == 80 * 60
    assert np.abs(np.r_[x, y] % 2 - 1).max() == pytest.approx(0.5, abs=0.002)
    assert (z.mean(), z.std()) == pytest.approx((LEVEL + 0.1, 0.02), abs=0.001)


def test_walking_the_edge_makes_the_outline_the_hull(synth):
    def hull(edge):
        x, y, _ = points(synth(gnss=[{"outline": TRIANGLE, "edge": edge}]).surveys[0])
        return shapely.MultiPoint(np.c_[x, y]).convex_hull.area

    assert hull(True) == pytest.approx(120 * 80 / 2, abs=0.2)
    assert hull(False) < 0.9 * 120 * 80 / 2


def test_control_points_are_no_survey_and_measure_the_old_model_s_bias(synth):
    files = synth(old_model={"sigma": 0, "bias": 0.3}, gnss=[{"spacing": 40}], control={"spacing": 40, "noise": 0})
    assert (files.lidar, [path.name for path in files.surveys], files.point_count) == (None, ["gnss_1.csv"], 12)
    assert not np.array_equal(points(files.control)[0], points(files.surveys[0])[0])
    assert demassim.assess_model(files.old, files.control).report["vertical"]["bias_m"] == pytest.approx(0.3, abs=1e-5)


def test_a_bowl_holds_the_volume_of_a_raised_cosine():
    bowl = {"kind": "bowl", "centre": (80.5, 60.5), "radius": 50, "depth": 0.4}
    scene = simulate(demassim.Scenario(**SITE, changes=[bowl], gnss=[{}]))
    assert (LEVEL - scene.truth).sum() == pytest.approx((np.pi / 2 - 2 / np.pi) * 0.4 * 50**2, rel=1e-5)
    assert scene.truth.min() == pytest.approx(LEVEL - 0.4)
    assert scene.changed.sum() == pytest.approx(np.pi * 50**2, rel=0.01)


def test_a_warp_is_a_broad_field_on_top_of_the_same_fine_error():
    site = SITE | {"grid": {"columns": 600, "rows": 600, "cell": 10}, "gnss": [{}]}
    plain, warped = (
        simulate(demassim.Scenario(**site, old_model={"warp": warp, "warp_length": 100})).old for warp in (0, 0.5)
    )
    warp = warped - plain
    assert warp.std() == pytest.approx(0.5, rel=0.05)
    for lag, tolerance in ((1, 0.002), (10, 0.05)):
        correlation = np.corrcoef(warp[:, lag:].ravel(), warp[:, :-lag].ravel())[0, 1]
        assert correlation == pytest.approx(2 ** -((lag / 10) ** 2), abs=tolerance)


@pytest.mark.parametrize("corners", [[(0, 0), (9, 9), (9, 0), (0, 9)], [(0, 0), (1, 1), (2, 2)], [(0, 0), (1, 1)]])
def test_an_outline_must_enclose_ground(corners):
    with pytest.raises(ValidationError, match="outline"):
        demassim.Scenario(gnss=[{"outline": corners}])


@pytest.mark.parametrize(("key", "form"), [("drones", {}), ("drones", {"form": "cloud"}), ("gnss", {"edge": True})])
def test_an_outline_in_map_coordinates_writes_nothing(synth, tmp_path, key, form):
    with pytest.raises(demassim.InputError, match=r"_1\.\w+ would have no point"):
        synth(**{key: [form | {"outline": np.add(TRIANGLE, (694_000, 6_218_000)).tolist()}]})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "surveys"), [("drone", ["drone_1.tif", "drone_2.laz"]), ("gnss", ["gnss_1.csv", "gnss_2.csv"])]
)
def test_the_command_names_the_surveys_of_a_built_in_scenario(in_an_empty_folder, name, surveys):
    printed = json.loads(CliRunner().invoke(app, ["synth", name, "-o", ".", "--json"]).stdout)
    assert (printed["lidar"], printed["surveys"]) == (None, surveys)
