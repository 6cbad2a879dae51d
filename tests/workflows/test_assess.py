import json
from pathlib import Path

import numpy as np
import pytest
import shapely
from typer.testing import CliRunner

import demassim
from demassim.assess import accuracy
from demassim.cli import app
from tests.raster_forms import north_up, save
from tests.scenes import SOUTH, UTM, WEST, centres, hills, scatter, write_features, write_grid
from tests.update.test_alignment import rolling

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def assessed(model, reference, cell=1.0, **options):
    return demassim.assess_model(
        write_grid("a.tif", model, cell), write_grid("b.tif", reference, cell), **options
    ).report


def cone(east, north, middle=100):
    return np.maximum(45 - 0.5 * np.hypot(east - middle, north - middle), 0)


@pytest.mark.parametrize(("cell", "shift"), [(1, (1.5, 0)), (2, (-0.9, 1.2)), (0.25, (0, -1.5))])
@pytest.mark.parametrize("interval", [None, 5])
@pytest.mark.slow
def test_a_moved_cone(cell, shift, interval):
    east, north = centres(int(200 / cell), int(200 / cell), cell)
    found = assessed(cone(east - shift[0], north - shift[1]), cone(east, north), cell, contour_interval=interval)[
        "horizontal"
    ]
    assert found["mean_displacement_m"] == pytest.approx(2 * 1.5 / np.pi, rel=0.01)
    assert (found["shift_east_m"], found["shift_north_m"]) == pytest.approx(shift, abs=0.01)
    assert found["shift_azimuth_deg"] == pytest.approx(np.degrees(np.arctan2(*shift)) % 360, abs=0.5)


def test_a_raised_cone_has_displaced_contours_but_no_shift():
    ground = cone(*centres(200, 200))
    found = assessed(ground + 0.3, ground, contour_interval=5)["horizontal"]
    assert (found["mean_displacement_m"], found["height_offset_m"]) == pytest.approx((0.6, 0.3), abs=0.005)
    assert max(found["shift_m"], found["displacement_spread_m"]) < 0.01


def test_a_new_heap_has_no_homologous_contours_and_does_not_move_the_shift():
    east, north = centres(200, 300)
    heap = np.maximum(22 - np.hypot(east - 250, north - 100), 0)
    report = assessed(cone(east - 1.5, north) + heap, cone(east, north), contour_interval=5)
    assert report["horizontal"]["mean_displacement_m"] == pytest.approx(3 / np.pi, rel=0.01)
    assert report["horizontal"]["unmatched_share"] == pytest.approx(19 / (360 + 19), rel=0.02)
    assert report["horizontal"]["shift_east_m"] == pytest.approx(1.5, abs=0.02)
    assert report["volume"]["net_m3"] == pytest.approx(np.pi * 22**3 / 3, rel=0.001)


def test_a_large_shift_is_found_through_noise_and_bias():
    (east, north), random = centres(300, 300), np.random.default_rng(0)
    noise = random.normal(0, 0.1, (2, 300, 300))
    found = assessed(hills(east - 7, north + 4) + 2 + noise[0], hills(east, north) + noise[1])["horizontal"]
    assert (found["shift_east_m"], found["shift_north_m"], found["height_offset_m"]) == pytest.approx(
        (7, -4, 2), abs=0.03
    )


def test_the_map_shows_a_rotation():
    (east, north), angle = centres(400, 400), 0.008
    blocks = assessed(
        hills(east + angle * (north - 200), north - angle * (east - 200)), hills(east, north), output="a.html"
    )["horizontal"]["shift_map"]
    misses = [
        np.hypot(b["east_m"] + angle * (b["y"] - SOUTH - 200), b["north_m"] - angle * (b["x"] - WEST - 200))
        for b in blocks
    ]
    assert len(blocks) > 150
    assert np.median(misses) < 0.15


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_plane_shows_no_shift(noise):
    east, north = centres(80, 80)
    errors = np.random.default_rng(0).normal(0, noise, (2, 80, 80))
    report = assessed(0.1 * east + 0.05 * north + 0.2 + errors[0], 0.1 * east + 0.05 * north + errors[1])
    assert report["horizontal"]["shift_east_m"] is None
    assert "no shift" in report["notes"][-1]


def test_vertical_figures_by_slope_from_a_sample(monkeypatch):
    monkeypatch.setattr(accuracy, "_MOST_KEPT", 50_000)
    east, _ = centres(200, 1200)
    ground, steep = np.maximum(east - 600, 0) * np.tan(np.radians(25)), east > 600
    errors = 0.1 + np.where(steep, 0.3, 0.1) * np.random.default_rng(0).normal(size=east.shape)
    vertical = assessed(ground + errors, ground)["vertical"]
    assert (vertical["bias_m"], vertical["rmse_m"]) == pytest.approx(
        (errors.mean(), np.sqrt((errors**2).mean())), abs=1e-6
    )
    assert vertical["absolute_percentiles_m"]["95"] == pytest.approx(np.percentile(np.abs(errors), 95), rel=0.03)
    spreads = {each["from_deg"]: each["nmad_m"] for each in vertical["by_slope"]}
    assert (spreads[0], spreads[20]) == pytest.approx((0.1, 0.3), rel=0.04)


def test_cut_and_fill_are_the_integrals_of_a_wave():
    east, _ = centres(25, 600, 2)
    volume = assessed(np.sin(east * np.pi / 20), 0 * east, 2)["volume"]
    assert (volume["cut_m3"], volume["fill_m3"]) == pytest.approx([50 * 1200 / np.pi] * 2, rel=0.001)


@pytest.mark.parametrize("form", ["rotated", "south-up", "degrees", "feet"])
def test_the_reference_may_lie_on_any_grid(tmp_path, form):
    east, north = centres(200, 200)
    write_grid("a.tif", hills(east - 1.2, north + 0.5))
    found = demassim.assess_model("a.tif", save(form, tmp_path / "form", hills, 120, 40)).report["horizontal"]
    assert (found["shift_east_m"], found["shift_north_m"]) == pytest.approx((1.2, -0.5), abs=0.02)


def test_a_reference_on_the_ellipsoid_needs_a_geoid():
    ground = hills(*centres(40, 40))
    write_grid("a.tif", ground, crs=UTM + "+5799")
    write_grid("b.tif", ground + 39)
    write_grid("geoid.tif", np.full((4, 4), 39.0), 100)
    assert demassim.assess_model("a.tif", "b.tif", geoid="geoid.tif").report["vertical"]["rmse_m"] < 1e-4


@pytest.mark.parametrize("kind", ["table", "vector z", "vector field"])
def test_checkpoints_add_their_own_error_in_quadrature(kind):
    write_grid("a.tif", hills(*centres(50, 50)))
    east, north, _ = (axis[:20] for axis in scatter(50, 50))
    east[0] = -5
    x, y, z = east + WEST, north + SOUTH, hills(east, north) - 0.04
    if kind == "table":
        np.savetxt(name := "points.csv", np.c_[x, y, z, 0 * z + 0.03], delimiter=",", header="x,y,z,sigma", comments="")
    else:
        write_features(
            name := "points.gpkg", shapely.points(x, y, z * (kind == "vector z")), Elevation=z * (kind != "vector z")
        )
    result = demassim.assess_model("a.tif", name, "report.html", checkpoint_sigma=None if kind == "table" else 0.03)
    vertical = result.report["vertical"]
    assert (vertical["bias_m"], vertical["rmse_with_checkpoint_error_m"]) == pytest.approx((0.04, 0.05), abs=1e-4)
    assert (result.report["checkpoints"]["used"], result.report["checkpoints"]["outside"]) == (19, 1)
    assert "fewer than 30" in result.report_html.read_text()


def test_the_command_prints_json_and_writes_a_page_in_which_names_are_text():
    east, north = centres(200, 200)
    write_grid("<b>a.tif", cone(east - 1.5, north))
    write_grid("b.tif", cone(east, north))
    printed = json.loads(CliRunner().invoke(app, ["assess", "<b>a.tif", "b.tif", "--json", "-o", "r.html"]).stdout)
    assert printed == json.loads(Path("r.json").read_text())
    assert printed["horizontal"]["shift_east_m"] == pytest.approx(1.5, abs=0.01)
    assert "&lt;b&gt;a.tif" in Path("r.html").read_text()


def test_grids_that_do_not_meet_are_refused(tmp_path):
    write_grid("a.tif", np.ones((9, 9)))
    write_grid("b.tif", np.ones((9, 9)), transform=north_up(9, 500))
    with pytest.raises(demassim.InputError, match="overlap"):
        demassim.assess_model("a.tif", "b.tif", "report.html")
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("fault", ["grows with height", "dome"])
def test_a_vertical_fault_does_not_move_the_shift(fault):
    east, north = centres(200, 200, 5)
    moved = 15 * rolling(1)((east - 6 + 1j * (north + 4)) / 5)
    bias = 0.05 * (moved - 1500) if fault == "grows with height" else np.hypot(east - 400, north - 500) ** 2 / 4e4
    found = assessed(moved + bias, 15 * rolling(1)((east + 1j * north) / 5), 5, output="a.html")["horizontal"]
    assert (found["shift_east_m"], found["shift_north_m"]) == pytest.approx((6, -4), abs=0.02)
    assert np.median([np.hypot(each["east_m"] - 6, each["north_m"] + 4) for each in found["shift_map"]]) < 0.05


def test_a_moved_bowl_might_as_well_be_tilted():
    east, north = centres(100, 100)
    report = assessed(*(np.hypot(east - middle, north - 50) ** 2 / 500 for middle in (51, 50)))
    assert report["horizontal"]["shift_east_m"] == pytest.approx(1, abs=0.01)
    assert any("tell a shift from a tilt" in note for note in report["notes"])


def test_no_shift_is_made_up_along_ridges_or_from_hills_that_merely_look_alike():
    east, north = centres(200, 200)
    places = east + 1j * north
    for pair in (np.sin((east + north - 1) / 15), np.sin((east + north) / 15)), map(rolling(2), (places - 40, places)):
        assert assessed(*pair)["horizontal"]["shift_m"] is None
