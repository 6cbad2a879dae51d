"""A delivery checked against checkpoints, as a surveyor does it."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import shapely
from pyproj import Transformer
from typer.testing import CliRunner

import demassim
from demassim.assess import checkpoints as assessed_points
from demassim.assess.residuals import likely_blunders, vegetated_among
from demassim.cli import app
from tests.scenes import SOUTH, UTM, WEST, centres, hills, scatter, write_features, write_grid, write_points

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")
EAST, NORTH = np.random.default_rng(7).uniform(5, 75, (2, 40))
NAMES = [f"CP{number:02}" for number in range(40)]


def checkpoints(errors=0.0, header="Point,Easting,Northing,Elevation,Cover", names=NAMES, covers=("road",) * 40):
    with Path("points.csv").open("w", newline="") as file:
        file.write(header + "\n" * bool(header))
        csv.writer(file).writerows(
            zip(names, *np.round([EAST + WEST, NORTH + SOUTH, hills(EAST, NORTH) + errors], 3), covers, strict=True)
        )
    return "points.csv"


def cloud(name="lidar.laz", bias=0.0, seed=0, where=lambda east, north: east >= 0, **fields):
    east, north, noise = scatter(80, 80, 4, seed)
    kept = where(east, north)
    fields = {"classification": 2} | fields
    fields = {key: np.full(kept.sum(), value) for key, value in fields.items()}
    write_points(name, east[kept], north[kept], (hills(east, north) + bias + 0.02 * noise)[kept], **fields)
    return name


def model():
    return write_grid("model.tif", hills(*centres(80, 80)))


@pytest.mark.parametrize("seed", range(3))
def test_a_biased_delivery_fails_and_its_blunder_is_named(seed):
    given = [cloud(bias=0.18, seed=seed), checkpoints(-1.8 * (np.arange(40) == 17)), "--tolerance", "0.1"]
    run = CliRunner().invoke(app, ["assess", *given, "--strict", "--json", "-o", "points.html"])
    report = json.loads(run.stdout)
    assert (run.exit_code, report["verdict"], report["judged"]["biased"]) == (3, "fail", True)
    assert [point["name"] for point in report["residuals"] if point["blunder"]] == ["CP17"]
    assert report["vertical"]["bias_m"] == pytest.approx(0.18 + 1.8 / 40, abs=0.01)
    assert report["without_blunders"]["bias_m"] == pytest.approx(0.18, abs=0.01)
    assert "CP17" in run.stderr
    assert "figures: CP17" in Path("points.html").read_text(encoding="utf-8")
    row = list(csv.DictReader(Path("points_residuals.csv").read_text().splitlines()))[17]
    assert (row["name"], row["blunder"], float(row["difference_m"])) == ("CP17", "yes", pytest.approx(1.98, abs=0.06))


def test_only_strict_turns_a_failure_into_an_exit_code():
    given = ["assess", cloud(bias=0.18), checkpoints(), "--tolerance"]
    assert [CliRunner().invoke(app, given + more).exit_code for more in (["0.1"], ["0.2", "--strict"])] == [0, 0]


def test_the_checkpoints_own_error_counts_against_the_tolerance():
    given = model(), checkpoints(0.04)
    verdicts = [
        demassim.assess_model(*given, tolerance=t, checkpoint_sigma=0.03).report["verdict"] for t in (0.049, 0.051)
    ]
    assert verdicts == ["fail", "pass"]


def test_a_folder_gives_its_ground_and_no_height_across_a_gap():
    Path("tiles").mkdir()
    distances = np.hypot(EAST - EAST[0], NORTH - NORTH[0])
    cloud("tiles/a.laz", where=lambda e, n: (e < EAST[1]) & (np.hypot(e - EAST[0], n - NORTH[0]) > 4))
    cloud("tiles/b.laz", where=lambda e, n: (e >= EAST[1]) & (np.hypot(e - EAST[0], n - NORTH[0]) > 4))
    cloud("tiles/trees.laz", bias=9, seed=1, classification=5)
    cloud("tiles/withheld.laz", bias=-3, seed=2, withheld=1)
    report = demassim.assess_model("tiles", checkpoints()).report
    assert [point["status"] for point in report["residuals"]] == ["used" if d > 4 else "on a void" for d in distances]
    assert report["vertical"]["rmse_m"] < 0.02
    assert demassim.assess_model("tiles/*.laz", "points.csv", max_gap=10).report["checkpoints"]["used"] == 40


@pytest.mark.parametrize("told_by", ["point_source_id", "gps_time"])
def test_lines_are_compared_where_they_overlap(told_by):
    Path("lines").mkdir()
    for number, bias, south in ((1, 0, 0), (2, 0.07, 30)):
        east, north, _ = scatter(80, 50, 4, number)
        mark = 900 * number + east / 10 if told_by == "gps_time" else np.full(east.size, number)
        ground = {"classification": np.full(east.size, 2), told_by: mark}
        write_points(f"lines/{number}.laz", east, north + south, hills(east, north + south) + bias, **ground)
    result = demassim.assess_model("lines", checkpoints(), "r.html")
    found = result.report["cloud"]
    assert (found["lines"], found["overlaps"][0]["median_m"]) == (2, pytest.approx(0.07, abs=0.003))
    assert found["overlaps"][0]["patches"] * found["map_cell_m"] ** 2 == pytest.approx(80 * 20, rel=0.2)
    assert found["density_per_m2"] == pytest.approx(4, rel=0.15)
    assert "Highest minus lowest" in result.report_html.read_text(encoding="utf-8")


@pytest.mark.parametrize(("crs", "scale", "unit"), [("EPSG:4326", 1e-8, 1), (None, 0.001, 0.3048)])
def test_a_cloud_may_be_in_degrees_or_have_heights_in_feet(crs, scale, unit):
    east, north, _ = scatter(80, 80)
    x, y = Transformer.from_crs(UTM, crs or UTM, always_xy=True).transform(east + WEST, north + SOUTH)
    ground = {"origin": (0, 0), "crs": crs or UTM, "scale": scale, "classification": np.full(x.size, 2)}
    write_points("a.laz", x, y, (hills(east, north) + 0.1) / unit, **ground)
    report = demassim.assess_model("a.laz", checkpoints(), "r.html", crs=UTM, model_z_unit=None if crs else "ft").report
    assert (report["vertical"]["bias_m"], report["checkpoints"]["used"]) == (pytest.approx(0.1, abs=0.003), 40)
    assert report["cloud"]["density_per_m2"] == pytest.approx(2, rel=0.1)


def test_vegetated_ground_is_reported_but_not_judged():
    covers = ["Non-vegetated"] * 30 + ["Forest", "forest"] * 5
    given = model(), checkpoints(np.r_[np.zeros(30), np.linspace(-0.9, -0.1, 10)], covers=covers)
    report = demassim.assess_model(*given, tolerance=0.1, group="cover").report
    assert (report["verdict"], report["judged"]["count"], report["blunders"]) == ("pass", 30, [])
    assert [(group["name"], group["count"]) for group in report["groups"]] == [("Non-vegetated", 30), ("Forest", 10)]
    assert report["groups"][1]["bias_m"] == pytest.approx(0.5, abs=0.001)
    assert demassim.assess_model(*given, tolerance=0.1, group="5", vegetated="none").report["verdict"] == "fail"
    with pytest.raises(demassim.InputError, match="--vegetated none"):
        demassim.assess_model(*given, tolerance=0.1, group="cover", vegetated="forest, non-vegetated")


def test_vegetation_is_told_by_whole_words():
    groups = ["VVA", "tall_grass", "Pine forest", "NVA", "non_vegetated", "unvegetated", "street", "short grass"]
    assert vegetated_among(groups, None).tolist() == [True] * 3 + [False] * 5


def test_the_usual_names_of_land_cover_are_known():
    vegetated = ["Open forest", "Sawgrass", "Mangrove and swamps", "TallWeeds", "VVA1", "BRUSHLANDS", "Cropland"]
    bare = ["Open terrain", "Open terrain, low vegetation", "NonVegetated", "NVA2", "BareEarth", "Urban", "Corner"]
    assert vegetated_among(vegetated, None).all() and not vegetated_among(bare, None).any()
    report = demassim.assess_model(model(), checkpoints(), tolerance=0.1, group="cover").report
    assert any("all were judged. --vegetated" in note for note in report["notes"])


def test_a_checkpoint_on_open_ground_that_is_off_by_three_tolerances_is_a_blunder():
    errors = np.select([np.arange(40) == 6, np.arange(40) == 7, np.arange(40) >= 35], [0.07, 0.05, 0.09])
    given = model(), checkpoints(errors, covers=["road"] * 35 + ["forest"] * 5)
    result = demassim.assess_model(*given, tolerance=0.02, group="cover")
    assert [point["name"] for point in result.report["blunders"]] == ["CP06"]
    assert any(line.startswith("Verdict: pass") and "1 checkpoint is off" in line for line in result.summary())
    shifted = demassim.assess_model(given[0], checkpoints(0.5), "all.html", tolerance=0.02).report
    assert (shifted["judged"]["blunders"], len(shifted["blunders"])) == (40, 40)


@pytest.mark.parametrize("count", [8, 30, 200])
def test_normal_errors_are_seldom_called_blunders(count):
    sets = np.random.default_rng(count).normal(3, 1, (1000, count))
    assert np.mean([likely_blunders(errors).any() for errors in sets]) < 0.02


@pytest.mark.parametrize(
    ("header", "columns"), [("", "id,x,y,z"), ("", None), ("Mark,x,y,z,c", None), ("Mark,x,y,z,Name", "id=Mark")]
)
def test_names_are_found_in_tables(header, columns):
    report = demassim.assess_model(model(), checkpoints(header=header), columns=columns).report
    assert [point["name"] for point in report["residuals"]] == NAMES


def test_names_and_groups_are_found_in_vector_files_and_stay_text():
    names = ["=1+1", "<b>x", None, *NAMES[3:]]
    shapes = shapely.points(EAST + WEST, NORTH + SOUTH, hills(EAST, NORTH))
    write_features("points.gpkg", shapes, Name=names, cover=["<i>"] * 40)
    report = demassim.assess_model(model(), "points.gpkg", "r.html", group="cover").report
    assert [point["name"] for point in report["residuals"]][:4] == ["=1+1", "<b>x", "#3", "CP03"]
    page = Path("r.html").read_text(encoding="utf-8")
    assert ("<b>x" in page, "<td><i>" in page, "&lt;b&gt;x" in page) == (False, False, True)
    assert Path("r_residuals.csv").read_text().splitlines()[1].startswith("'=1+1,")


def test_too_many_checkpoints_are_judged_but_not_listed(monkeypatch):
    monkeypatch.setattr(assessed_points, "_MOST_LISTED", 10)
    report = demassim.assess_model(model(), checkpoints(0.2), "r.html", tolerance=0.1).report
    assert (report["verdict"], report["residuals"], report["vertical"]["count"]) == ("fail", None, 40)


def test_heights_in_the_wrong_unit_are_named():
    with pytest.raises(demassim.InputError, match=r"points.csv: .* look like feet.\nPass --z-unit"):
        demassim.assess_model(model(), checkpoints(hills(EAST, NORTH) * (1 / 0.3048 - 1)))
    write_grid("cm.tif", hills(*centres(80, 80)) * 100)
    for reference in checkpoints(), "model.tif":
        with pytest.raises(demassim.InputError, match="--model-z-unit cm"):
            demassim.assess_model("cm.tif", reference)
        assert (
            demassim.assess_model("cm.tif", reference, model_z_unit="cm", z_unit="m").report["vertical"]["rmse_m"]
            < 0.001
        )


def test_nodata_marks_voids_in_either_grid():
    east, north = centres(80, 80)
    write_grid("a.tif", np.where(east < 10, 7, hills(east, north)))
    write_grid("b.tif", np.where(north < 10, 7, hills(east, north)))
    report = demassim.assess_model("a.tif", "b.tif", nodata=7, tolerance=0.01).report
    assert (report["vertical"]["count"], report["verdict"]) == (70 * 70, "pass")


def test_a_job_fails_its_strict_assessment_in_every_run_and_says_that_it_was_updated():
    given = f"{{reference: {checkpoints(0.3)}, tolerance: 0.1, strict: true, group: 5, residuals: true}}"
    survey = f"{{files: {cloud()}, date: 2024-05-01}}"
    Path("job.yaml").write_text(f"model: {model()}\noutput: out/now.tif\nsurveys: [{survey}]\nassess: {given}\n")
    assert [CliRunner().invoke(app, ["batch", "job.yaml"]).exit_code for _ in range(2)] == [3, 3]
    assert demassim.run_job("job.yaml").done == ()
    assert json.loads(Path("out/now_assessment.json").read_text())["updated_from"]["surveys"] == ["lidar.laz"]
    assert "comes from an update with lidar.laz" in Path("out/now_assessment.html").read_text(encoding="utf-8")
    assert Path("out/now_assessment_residuals.csv").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strict": True}, "--tolerance"),
        ({"group": "soil"}, "no field 'soil'.*Cover"),
        ({"group": "cover", "vegetated": "jungle"}, "jungle.*road"),
        ({"max_gap": 3}, "no meaning"),
    ],
)
def test_options_that_cannot_be_met_are_refused(options, message):
    with pytest.raises(demassim.DemassimError, match=message):
        demassim.assess_model(model(), checkpoints(), "r.html", **options)
    assert not Path("r.html").exists()


def test_a_cloud_needs_ground_and_checkpoints():
    with pytest.raises(demassim.InputError, match="demassim ground"):
        demassim.assess_model(cloud(classification=1), checkpoints())
    with pytest.raises(demassim.InputError, match="name it first"):
        demassim.assess_model(cloud(), model())
