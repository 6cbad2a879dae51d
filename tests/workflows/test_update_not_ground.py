"""Surveys that hold things other than ground, and real change that looks like them."""

import numpy as np
import pyogrio
import pytest
from scipy.spatial import KDTree

import demassim
from benchmarks.random_jobs.clutter import EARTHWORKS, draw_cluttered_job
from benchmarks.random_jobs.real_clutter import real_cluttered_job
from benchmarks.random_jobs.scoring import score_clutter
from benchmarks.random_jobs.scoring import update as run_job
from tests.scenes import centres, hills, read, rms, scatter, write_grid, write_points

EAST, NORTH = centres(240, 240)
X, Y, NOISE = scatter(240, 240, 3)


def crowns(x, y):
    """Domes some 7 m apart, 12 to 17 m tall."""
    random = np.random.default_rng(5)
    distance, tree = KDTree(random.uniform(0, 240, (1200, 2))).query(np.stack([x, y], axis=-1))
    return random.uniform(14, 17, 1200)[tree] - 0.15 * np.minimum(distance, 5) ** 2


def ripples(x, y):
    return 15 + 2 * np.sin(x / 2) * np.sin(y / 2)


def bank(x, y):
    return np.clip(14 - 0.7 * np.abs(y - 195), 0, 8)


def reasons(result):
    return {each["reason"]: each for each in result.report["not_ground"]["left_out"]}


def update(folder, above):
    old = write_grid(folder / "old.tif", hills(EAST, NORTH) + np.random.default_rng(1).normal(0, 0.1, EAST.shape))
    survey = write_points(folder / "drone.las", X, Y, hills(X, Y) + above + 0.03 * NOISE, classification=0)
    result = demassim.update_model(old, survey, folder / "new.tif", no_report=True, drift="off")
    return read(result.height) - hills(EAST, NORTH), reasons(result)


@pytest.mark.parametrize("top", [crowns, ripples])
@pytest.mark.parametrize(
    "wood", [lambda x, y: np.hypot(x - 120, y - 90) < 45, lambda x, y: (x < 130) & (y < 175)], ids=["round", "cut off"]
)
@pytest.mark.slow
def test_the_old_ground_stays_under_a_closed_wood_and_a_new_bank_beside_it_is_kept(tmp_path, top, wood):
    rise, left_out = update(tmp_path, np.where(wood(X, Y), top(X, Y), bank(X, Y)))
    assert rms(rise[wood(EAST, NORTH)]) < 0.2
    assert rms((rise - bank(EAST, NORTH))[NORTH > 180]) < 0.15
    assert sum(each["area_m2"] for each in left_out.values()) == pytest.approx(wood(EAST, NORTH).sum(), rel=0.1)


@pytest.mark.parametrize("lumps", [0, 0.15])
@pytest.mark.slow
def test_a_heap_as_tall_and_wide_as_a_wood_is_kept(tmp_path, lumps):
    def heap(x, y):
        smooth = np.clip(0.7 * (80 - np.hypot(x - 120, y - 120)), 0, 15)
        return smooth + lumps * (smooth > 0) * np.sin(x) * np.sin(y)

    rise, left_out = update(tmp_path, heap(X, Y))
    assert rise.sum() == pytest.approx(heap(EAST, NORTH).sum(), rel=0.02)
    assert not left_out


@pytest.mark.slow
def test_a_wood_with_no_edge_in_sight_passes_for_an_offset_and_fails_the_check(tmp_path):
    """Nothing in its heights tells it from rough ground on another datum."""
    old = write_grid(tmp_path / "old.tif", hills(EAST, NORTH))
    survey = write_points(tmp_path / "drone.las", X, Y, hills(X, Y) + crowns(X, Y) + 0.03 * NOISE, classification=0)
    assert demassim.inspect_file(survey, against=old).report["acceptance"]["verdict"] == "fail"


def village(east, north, seed):
    """Trees 10 m wide and a house."""
    trunks = KDTree(np.random.default_rng(seed).uniform(15, 70, (20, 2)))
    trees = 12 * np.sqrt(np.clip(1 - (trunks.query(np.stack([east, north], axis=-1))[0] / 5) ** 2, 0, 1))
    return trees + 6 * ((np.abs(east - 100) < 8) & (np.abs(north - 30) < 6))


def cone(east, north):
    return np.clip(0.8 * (14 - np.hypot(east - 95, north - 95)), 0, None)


def grids(folder, above, seed=0, cell=1.0, ground=hills, noise=0.03):
    east, north = centres(128, 128, cell)
    random = np.random.default_rng(seed)
    old = write_grid(folder / "old.tif", random.normal(ground(east, north), 1.5 * noise), cell)
    heights = random.normal(ground(east, north) + above(east, north), noise)
    return old, write_grid(folder / "drone.tif", heights, cell), east, north


@pytest.mark.parametrize("seed", [0, 1])
def test_a_surface_model_gives_its_pile_but_no_trees_and_says_what_it_left_out(tmp_path, seed):
    old, survey, *at = grids(tmp_path, lambda *at: village(*at, seed) + cone(*at), seed)
    result = demassim.update_model(old, survey, tmp_path / "new.tif")
    assert np.abs(read(result.height) - hills(*at) - cone(*at)).max() < 0.3
    assert np.median(read(result.sigma)[cone(*at) > 1]) < 0.1
    assert result.report["change"]["fill_m3"] == pytest.approx(cone(*at).sum(), rel=0.01)

    assert reasons(result)["plants or buildings"]["volume_m3"] == pytest.approx(village(*at, seed).sum(), rel=0.02)
    assert any("of plants or buildings" in line and "--keep-all" in line for line in result.summary())
    assert "Left out as not ground" in result.report_html.read_text(encoding="utf-8")
    rows = pyogrio.raw.read_arrow(result.areas, layer="change")[1].to_pylist()
    left_out = [row for row in rows if row["kind"] == "not ground"]
    assert {row["reason"] for row in left_out} == {"plants or buildings"}
    assert sum(row["left_out_m3"] for row in left_out) == pytest.approx(village(*at, seed).sum(), rel=0.02)
    assert sum(row["volume_m3"] for row in rows) == pytest.approx(cone(*at).sum(), rel=0.01)


@pytest.mark.parametrize("options", [{"keep_all": True}, {"surface": "dsm"}])
def test_an_option_keeps_everything(tmp_path, options):
    old, survey, *at = grids(tmp_path, lambda *at: village(*at, 0))
    result = demassim.update_model(old, survey, tmp_path / "new.tif", no_report=True, **options)
    assert result.report["change"]["fill_m3"] == pytest.approx(village(*at, 0).sum(), rel=0.02)
    assert not reasons(result)


def test_trees_stay_out_where_the_old_model_has_no_heights(tmp_path):
    old, survey, *at = grids(tmp_path, lambda *at: village(*at, 0) + cone(*at))
    write_grid(old, np.where((at[0] < 120) & (at[1] > 8) & (at[1] < 115), np.nan, read(old)), nodata=np.nan)
    height = read(demassim.update_model(old, survey, tmp_path / "new.tif", no_report=True).height)
    assert rms(np.nan_to_num(height - hills(*at) - cone(*at))) < 0.15 and np.isnan(height).mean() < 0.05


@pytest.mark.parametrize(("rise", "is_ground"), [("cloud", False), ("crater", True), ("dome", True)])
def test_at_a_satellite_s_scale_a_cloud_stays_out_and_a_volcano_comes_in(tmp_path, rise, is_ground):
    def above(east, north):
        inside, lumps = 600 - np.hypot(east - 1500, north - 2000), np.random.default_rng(3).normal(size=east.shape)
        loose = np.clip(0.7 * inside, 0, 300) + 3 * lumps * (inside > 0)
        return {"cloud": (inside > 0) * (900 + 60 * lumps), "crater": -loose, "dome": loose}[rise]

    def mountains(east, north):
        return 30 * hills(east / 30, north / 30)

    old, survey, *at = grids(tmp_path, above, cell=30.0, ground=mountains, noise=2)
    result = demassim.update_model(old, survey, tmp_path / "new.tif", no_report=True)
    assert rms(read(result.height) - mountains(*at) - is_ground * above(*at)) < 3


def scored(job):
    return score_clutter(job, run_job(job))


@pytest.mark.parametrize(("clutter", "seed"), [("bridge", 2000), ("pond", 2001), ("cloud", 2002), ("wood", 2003)])
@pytest.mark.slow
def test_clutter_stays_out(tmp_path, clutter, seed):
    score = scored(draw_cluttered_job(tmp_path, seed, "none", clutter))
    assert score.came_in < 0.1 * score.clutter and score.wild < 0.005


@pytest.mark.parametrize("earthworks", EARTHWORKS[:-1])
@pytest.mark.slow
def test_earthworks_that_look_like_clutter_come_in(tmp_path, earthworks):
    scores = [scored(draw_cluttered_job(tmp_path, seed, earthworks, "none")) for seed in (2000, 2001)]
    assert sum(each.lost for each in scores) < 0.03 * sum(each.earthworks for each in scores)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_gap_that_was_interpolated_does_not_erase_a_gully(tmp_path, seed):
    def gully(east, north):
        return hills(east, north) / 4 - 3 * np.exp(-(((east - 64) / 5) ** 2) - ((north - 64) / 12) ** 2)

    old, survey, east, north = grids(tmp_path, lambda east, _: 0 * east, seed, ground=gully)
    heights, inside = read(survey), 25 - np.maximum(np.abs(east - 64), np.abs(north - 64))
    gap, rim = inside > 0, (inside <= 0) & (inside > -1)
    weights = np.hypot(east[gap, None] - east[rim], north[gap, None] - north[rim]) ** -3
    heights[gap] = weights @ heights[rim] / weights.sum(axis=1)
    result = demassim.update_model(old, write_grid(survey, heights), tmp_path / "new.tif", no_report=True)
    assert rms((read(result.height) - gully(east, north))[gap]) < 0.07
    assert reasons(result)["interpolated gaps"]["area_m2"] == pytest.approx(gap.sum(), rel=0.1)


def test_a_new_pond_that_was_flattened_is_no_interpolated_gap(tmp_path):
    old, survey, east, north = grids(tmp_path, lambda east, _: 0 * east, ground=lambda *at: hills(*at) / 8)
    inside = 25 - np.hypot(east - 64, north - 64)
    heights = np.maximum(read(survey) - 0.5 * np.maximum(inside, 0), 1.5)
    result = demassim.update_model(old, write_grid(survey, heights), tmp_path / "new.tif", no_report=True)
    assert not reasons(result) and np.abs(read(result.height)[inside > 10] - 1.5).max() < 0.05


@pytest.mark.parametrize("place", ["isprs/samp31", "pairs/toronto/lidar_2023"])
@pytest.mark.slow
def test_real_trees_and_roofs_stay_out(tmp_path, data, place):
    score = scored(real_cluttered_job(tmp_path, place, "drone grid", False))
    assert score.came_in < 0.02 * score.clutter
