"""Each how-to runs in an empty folder. Its tables hold what it gives, and that agrees with the scene's truth."""

import csv
import re
from math import dist, pi
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyogrio.raw
import pytest
import shapely

import demassim
from demassim.core.robust import rms
from tests.guides import GUIDES, follow
from tests.scenes import assert_sigma_fits, read

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_an_empty_folder")]


def cone(radius, height, top=0):
    return pi * height * (radius**2 + radius * top + top**2) / 3


def assert_tables(name, expected):
    """The page's rows of figures, in their order: each right to its last digit, give or take one, or to 0.5%."""
    rows = re.findall(
        r"^\| [^|]+((?:\| (?:[-+]?[\d,.]+ )?)+)\|$", GUIDES[name].read_text(encoding="utf-8"), re.MULTILINE
    )
    printed = [row.replace(",", "").replace("|", "").split() for row in rows]
    as_read = [
        [pytest.approx(float(cell), rel=0.005, abs=10.0 ** -len(cell.partition(".")[2])) for cell in row]
        for row in printed
    ]
    assert expected == as_read


def assert_within_sigmas(rows, sigmas=2):
    for found, sigma, true, *_ in rows:
        assert abs(found - true) < sigmas * sigma


def table(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def test_a_first_model():
    _, first, assessed, *_ = follow("first-model")
    assert_tables("first-model", [[assessed["vertical"]["bias_m"]], [assessed["vertical"]["nmad_m"]]])
    assert first["drift"]["mismatch_after_m"] < first["drift"]["mismatch_before_m"] / 2
    assert Path("contours.dxf").stat().st_size and Path("surface.xml").stat().st_size


def test_the_tutorial():
    _, update, *assessed = follow("tutorial")
    old, updated = (read(name) - read("first/truth.tif") for name in ("first/old.tif", "updated.tif"))
    assert_tables("tutorial", [[rms(e), 1.4826 * np.median(np.abs(e - np.median(e)))] for e in (old, updated)])
    assert_tables("tutorial", [[each["vertical"]["rmse_m"], each["vertical"]["nmad_m"]] for each in assessed])
    assert [each["name"] for each in update["acceptance"]["checks"] if each["verdict"] != "pass"] == ["strip mismatch"]
    assert np.mean(np.abs(updated) < 2 * read("updated_sigma.tif")) > 0.94
    assert_sigma_fits(updated, read("updated_sigma.tif"))
    assert np.sum(updated[old == updated] ** 2) > 0.5 * np.sum(updated**2)
    named = re.findall(r"^\| `(.+?)`", GUIDES["tutorial"].read_text(encoding="utf-8"), re.MULTILINE)
    assert [Path(name).exists() for name in named] == [True] * 5


def test_a_lidar_delivery():
    _, inspected, update = follow("lidar-delivery")
    change = update["change"]
    embankment = dist((70, 80), (230, 110)) * 11 * 2.5 + cone(8, 2.5, top=3)
    rows = [
        [change["fill_m3"], change["fill_sigma_m3"], embankment],
        [change["cut_m3"], change["cut_sigma_m3"], cone(24, 3, top=16)],
    ]
    assert_tables("lidar-delivery", rows)
    assert_within_sigmas(rows)
    assert [each["verdict"] for each in inspected["acceptance"]["checks"]] == ["pass"] * 7
    old, new = ({tile.name for tile in Path(folder).iterdir()} for folder in ("site/tiles", "results/spring_tiles"))
    assert (len(old), len(new), len(old & new)) == (12, 6, 6)
    assert np.array_equal(read("results/spring.vrt")[:150], read("site/old.tif")[:150])


def test_drone_stockpiles():
    _, may, june = follow("drone-stockpiles")
    truths = [cone(12, 5), cone(15, 7), cone(10, 4), cone(15, 2), -cone(15, 3), 0]
    zones = may["zones"] + june["zones"]
    rows = [[zone["net_m3"], zone["net_sigma_m3"], true] for zone, true in zip(zones, truths, strict=True)]
    assert_tables("drone-stockpiles", rows)
    assert_within_sigmas(rows, 3)
    subtracted = demassim.measure_volume("yard/june_drone_1.tif", "yard/may_drone_1.tif", zones="yard/zones.gpkg")
    assert subtracted.report["zones"][2]["net_m3"] < -cone(10, 4) / 2


def test_the_significant_change_between_two_flights_holds_most_of_a_pile():
    _, _, june = follow("drone-stockpiles")
    assert june["change"]["cut_m3"] > 0.8 * cone(15, 3)


def test_a_gnss_survey():
    _, field, heap = follow("gnss-survey")
    bowl, sunk = (pi / 2 - 2 / pi) * 0.4 * 70**2, field["change"]
    rows = [
        [-sunk["cut_m3"], sunk["cut_sigma_m3"], -bowl],
        [sunk["all"]["net_m3"], sunk["all"]["net_sigma_m3"], -bowl],
        [heap["change"]["fill_m3"], heap["change"]["fill_sigma_m3"], cone(15, 6)],
    ]
    assert_tables("gnss-survey", rows)
    assert_within_sigmas(rows[1:])
    assert field["cross_validation"]["rmse_m"] < field["cross_validation"]["tin_rmse_m"] / 2
    assert rms(read("current.tif") - read("field/truth.tif")) < 0.05


@pytest.mark.xfail(
    strict=True, reason="1.8 m too low, with a sigma of 1.3 m, where a triangle has a corner on the heap"
)
def test_two_gnss_surveys_in_one_update_dig_no_hollow_between_them():
    scene = demassim.synth("gnss", "field")
    update = demassim.update_model(scene.old, scene.surveys, "both.tif")
    assert np.abs(read(update.height) - read(scene.truth)).max() < 0.5


def test_two_gnss_surveys_in_one_update_show_no_more_cut_than_the_bowl_holds():
    scene = demassim.synth("gnss", "field")
    change = demassim.update_model(scene.old, scene.surveys, "both.tif").report["change"]
    assert change["cut_m3"] < (pi / 2 - 2 / pi) * 0.4 * 70**2


def test_river_soundings():
    _, update = follow("river-soundings")
    old, bed, truth = map(read, ("river/old.tif", "bed.tif", "river/truth.tif"))
    water = old == np.float32(41.35)
    error, held, cut = rms((bed - truth)[water]), np.sum((old - truth)[water]), update["change"]["cut_m3"]
    estimate, sounded = update["cross_validation"]["rmse_m"], np.s_[:, 12:-12]
    between = rms((bed - truth)[sounded][water[sounded]])
    assert_tables("river-soundings", [[estimate], [between], [error], [cut], [held]])
    assert between < estimate
    assert cut == pytest.approx(held, rel=0.05)


def test_sigma_shows_where_a_river_was_not_sounded():
    follow("river-soundings")
    assert np.max(np.abs(read("bed.tif") - read("river/truth.tif")) / read("bed_sigma.tif")) < 6


def test_mending_from_altimetry():
    _, update = follow("mend-from-altimetry")
    found, truth = update["mending"], read("range/truth.tif")
    old, mended = read("range/old.tif") - truth, read("mended.tif") - truth
    rows = [
        [found["shift_east_m"], found["shift_sigma_m"], 18],
        [found["shift_north_m"], found["shift_sigma_m"], -12],
        [found["per_km_of_height_m"], found["per_km_of_height_sigma_m"], 10],
        [found["per_slope_m"], found["per_slope_sigma_m"], 6],
    ]
    assert_tables("mend-from-altimetry", [*rows, [rms(old)], [rms(mended)], [rms(read("mended_sigma.tif"))]])
    assert_within_sigmas(rows, 3)
    assert_sigma_fits(mended, read("mended_sigma.tif"))


def test_checking_a_delivery():
    _, check = follow("check-a-delivery")
    groups = [[group["count"], group["bias_m"], group["rmse_m"]] for group in check["groups"]]
    assert_tables("check-a-delivery", [*groups, [check["cloud"]["line_rms_m"]], [0.15]])
    assert (check["verdict"], check["checkpoints"]["on_voids"]) == ("fail", 1)
    used = [row for row in table("check_residuals.csv") if row["status"] == "used"]
    north, difference = np.array([[float(row["y"]) - 6_218_000, float(row["difference_m"])] for row in used]).T
    assert [difference[north < 80].mean(), difference[north > 120].mean()] == pytest.approx([0, 0.15], abs=0.02)


def test_change_over_years():
    follow("change-over-years")
    dug, heaped = [-cone(22, 3, top=16), -cone(30, 2, top=24)], [cone(16, 4), cone(20, 3)]
    truth = [sum(dug), *dug, sum(heaped), *heaped]
    for path in ("results/current_series_zones.csv", "dug_zones.csv"):
        found = zip(table(path), truth, strict=True)
        rows = [[float(row["net_m3"]), float(row["net_sigma_m3"]), true] for row, true in found]
        assert_within_sigmas(rows)
    assert_tables("change-over-years", rows)


def test_glaciers():
    zone, true = follow("glaciers")[-1]["zones"][0], -55 * (1 / 2 - 2 / pi**2)
    rows = [
        [zone["mean_change_m"], zone["mean_change_sigma_m"], true],
        [zone["rate_m_per_year"], zone["rate_sigma_m_per_year"], true / 20],
    ]
    assert_tables("glaciers", rows)
    assert_within_sigmas(rows)


def test_route_heights():
    _, draped, _ = follow("route-heights")
    lines = shapely.from_wkb(pyogrio.raw.read("hills/roads_truth.gpkg")[2])
    true = [shapely.get_coordinates(line, include_z=True)[:, 2] for line in lines]
    root = ElementTree.parse("heights.osm").getroot()
    ele = {node.get("id"): float(node.find("tag[@k='ele']").get("v")) for node in root.iter("node")}
    tagged = [[ele[node.get("ref")] for node in way.iter("nd")] for way in root.iter("way")]
    by_osm, truly = (sum(np.diff(z).clip(0).sum() for z in roads) for roads in (tagged, true))
    ascents = [draped["plain_ascent_m"], by_osm, draped["ascent_m"], truly]
    assert_tables("route-heights", [[ascent] for ascent in ascents])
    assert ascents == sorted(ascents, reverse=True)


def test_cut_and_fill():
    heap, field, in_feet = (each["total"] for each in follow("cut-and-fill") if "total" in each)
    rows = [[each["net_m3"], each["net_sigma_m3"], true] for each, true in ((heap, -cone(15, 6)), (field, 1831))]
    assert_tables("cut-and-fill", rows)
    assert_within_sigmas(rows)
    assert in_feet["cut_yd3"] == pytest.approx(cone(15, 6) / 0.9144**3, rel=0.01)
    assert Path("field_difference.tif").exists()


@pytest.mark.parametrize("name", GUIDES)
def test_a_guide_has_a_picture_and_its_links_lead_somewhere(name):
    targets = re.findall(r"]\(([^)#]+)", GUIDES[name].read_text(encoding="utf-8"))
    assert any(target.endswith(f"images/{name}.png") for target in targets)
    assert [target for target in targets if not (GUIDES[name].parent / target).exists()] == []
