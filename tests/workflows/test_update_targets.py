"""What the update promises, on the scoreboard's jobs: never worse than by hand, and warps told from change."""

import os
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.jobs import JOBS, NoDataError, changes, run
from benchmarks.jobs.deliveries import Line, lidar
from benchmarks.jobs.site import Site


@pytest.fixture(scope="module")
def score(tmp_path_factory):
    @cache
    def scored(name, **options):
        try:
            job = JOBS[name](tmp_path_factory.mktemp("job"), 0)
            return run(replace(job, options=job.options | options))
        except NoDataError as error:
            pytest.skip(str(error))

    return scored


@pytest.mark.parametrize(
    "name",
    [
        "gnss/8m",
        "gnss/15m",
        "heap/gnss",
        "bowl/lidar",
        "mixed/both",
        "fifths/3m",
        "grid/noisy-on-good",
        "drone/dome-grid",
        "stable/roads",
    ],
)
@pytest.mark.slow
def test_no_job_is_much_worse_than_the_best_plain_method(score, name):
    assert score(name).whole.ratio <= 1.15


@pytest.mark.slow
def test_dense_lidar_beats_a_tin(score):
    errors = score("mixed/dense-alone").whole
    assert errors.rmse < errors.plain["paste"]


CLOUDS = ["forest-ponds", "fortbragg-ponds", "ign"]


@pytest.mark.parametrize("cloud", CLOUDS)
@pytest.mark.slow
def test_a_real_cloud_with_ponds_or_ragged_edges_is_never_worse_than_a_tin(data, score, cloud):
    assert score(f"held-out/{cloud}").figures["over a TIN"] <= 1


def test_real_clouds_are_clearly_better_than_a_tin_on_average(data, score):
    assert np.mean([score(f"held-out/{cloud}").figures["over a TIN"] for cloud in CLOUDS]) <= 0.92


@pytest.mark.parametrize(
    ("name", "region"),
    [("mixed/both", "dense"), ("mixed/both", "sparse"), ("fifths/3m", "smoothest"), ("fifths/3m", "roughest")],
)
def test_sigma_is_right_in_each_part_of_an_uneven_job(score, name, region):
    # These surveys lack the usual small offset, for which sigma would otherwise allow.
    errors = score(name, trust="survey").regions[region]
    assert errors.within >= 0.9 and errors.sigma < 1.6 * errors.rmse


BETTER_TOGETHER = pytest.mark.xfail(
    "DEMASSIM_DATA" not in os.environ, reason="On simulated terrain it is 5.4% better than alone: 0.0094 to 0.0100 m."
)


@pytest.mark.parametrize("half", [pytest.param("dense", marks=BETTER_TOGETHER), "sparse"])
def test_each_half_of_a_mixed_delivery_is_as_good_as_alone(score, half):
    alone = score(f"mixed/{half}-alone").regions[half].rmse
    assert score("mixed/both").regions[half].rmse == pytest.approx(alone, rel=0.05)


@pytest.mark.parametrize("name", ["heap/gnss", "gnss/8m", "bowl/lidar"], ids=["heap", "sand", "bowl"])
def test_the_whole_volume_is_within_a_tenth(score, name):
    volumes = score(name).volumes
    assert volumes.net == pytest.approx(volumes.true, rel=0.1)


def test_most_of_a_broad_bowl_is_significant(score):
    assert score("bowl/lidar").figures["significant share"] >= 0.6


def test_a_heap_surveyed_to_its_toe_is_neither_a_dome_nor_the_models_error(score):
    assert score("heap/cloud").whole.rmse < 0.03
    assert "No stable ground shows the old model's error" in " ".join(score("heap/cloud").result.summary())
    assert score("heap/gnss").regions["beyond"].sigma < 0.15


@pytest.mark.slow
def test_a_flood_keeps_its_volume(data, score):
    flood = score("real/sulphur-drift-off")
    assert flood.volumes.net == pytest.approx(flood.volumes.true, rel=0.05)


def test_a_flood_deposit_is_not_taken_for_a_warp(data, score):
    flood = score("real/sulphur")
    assert flood.report["drift"]["max_removed_m"] < 0.05  # a grid's usual offset
    assert flood.report["change"]["all"]["net_as_delivered_m3"] == pytest.approx(flood.volumes.true, rel=0.05)


@pytest.mark.slow
def test_a_rivers_own_sections_change_nothing(data, score):
    assert score("real/river-own-sections").report["change"]["area_m2"] == 0


@pytest.mark.slow
def test_a_change_of_datum_is_named_and_is_neither_cut_nor_a_rim(data, score):
    figures = score("real/toronto").figures
    assert figures["cut m³"] < 3000
    assert figures["datum warnings"] == 1
    assert abs(figures["rim m"]) < 0.05  # the datum moved by 0.41 m


def test_glaciers_thin_once_their_outlines_are_given(data, score):
    glaciers = score("real/chillan")
    assert glaciers.figures["ice m"] < -5
    assert abs(glaciers.figures["bare m"]) < 2  # they came 16 m apart
    assert not any("--stable" in text or "--align" in text for text in glaciers.report["warnings"])


@pytest.mark.parametrize("name", ["drone/dome-grid", "drone/misplaced-align"])
def test_a_warped_drone_grid_is_put_right(score, name):
    assert score(name).whole.rmse <= 0.05
    assert score(name).figures["heaps over true"] == pytest.approx(1, abs=0.03)


def test_a_sound_line_is_not_bent_to_a_warped_model(score):
    errors = score("warped-model/default").whole
    assert errors.rmse <= errors.plain["paste"] and errors.within >= 0.9
    assert errors.sigma < 3 * errors.rmse


@pytest.mark.parametrize(("settled_by", "bound"), [("trust-survey", 1), ("control", 1.1)])
@pytest.mark.slow
def test_a_sound_line_is_kept_once_its_level_is_settled(score, settled_by, bound):
    errors = score(f"warped-model/{settled_by}").whole
    assert errors.rmse <= bound * errors.plain["paste"]


def test_subsidence_between_declared_roads_is_kept(score):
    assert abs(score("stable/roads").regions["sunken"].bias) < 0.02


def short_lines(folder, count):
    """Lines 800 m long and 150 m apart, each with a warp of its own. The first ten warps are always the same."""
    site = Site(folder, 0, (800, 150 * count), cell=10, terrain="region", change=changes.heap((400, 750), 150, 8))
    site.before = lambda east, north: 100 + 12 * np.sin(east / 310) * np.cos(north / 270)
    warps = np.random.default_rng(1).normal(0, [0.15, 0.0005, 0.3, 0.15], (count, 4))
    boxes = [(0, max(north - 100, 0), 800, min(north + 100, site.height)) for north in 75 + 150 * np.arange(count)]
    lines = [Line(box, *warp) for box, warp in zip(boxes, warps, strict=True)]
    return run(site.job(site.lidar_model(0.15), [lidar(site, 12, lines=lines)]))


@pytest.fixture(scope="module")
def blocks(tmp_path_factory):
    return [short_lines(tmp_path_factory.mktemp("block"), count) for count in (10, 120)]


@pytest.mark.slow
def test_120_lines_are_as_good_as_10(blocks):
    few, many = blocks
    assert many.report["drift"]["strip_count"] == 120
    assert many.whole.rmse <= 1.15 * few.whole.rmse


@pytest.mark.slow
def test_sigma_holds_under_120_lines(blocks):
    assert blocks[1].whole.within >= 0.9 and blocks[1].whole.sigma < 1.6 * blocks[1].whole.rmse


def test_a_heap_is_known_as_well_under_120_lines_as_under_10(blocks):
    few, many = (max(block.report["change"]["largest"], key=lambda area: area["volume_m3"]) for block in blocks)
    assert 0.5 <= many["sigma_m3"] / few["sigma_m3"] <= 1.5
    assert abs(many["volume_m3"] - np.pi * 150**2 * 8 / 3) <= 3 * many["sigma_m3"]


def test_no_check_is_skipped_because_a_survey_is_large(blocks):
    assert "skipped" not in [check["verdict"] for check in blocks[1].report["acceptance"]["checks"]]
