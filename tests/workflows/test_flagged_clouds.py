"""The synthetic flag marks the fill of a lidar's gaps, but also every point of a cloud from images."""

import laspy
import numpy as np
import pytest

import demassim
from demassim import InputError
from tests.scenes import centres, hills, read, scatter, write_grid, write_points

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")

TRUTH = hills(*centres(60, 80))
X, Y, NOISE = scatter(80, 60)
Z = hills(X, Y) + 0.02 * NOISE
ROOF = (np.abs(X - 40) < 5) & (np.abs(Y - 30) < 5)


def update(surveys, **options):
    write_grid("old.tif", TRUTH + np.random.default_rng(1).normal(0, 0.2, TRUTH.shape))
    result = demassim.update_model("old.tif", surveys, "out.tif", drift="off", no_report=True, **options)
    return np.abs(read(result.height) - TRUTH), result.report["points"]["dropped"], " ".join(result.report["warnings"])


@pytest.mark.parametrize("options", [{}, {"classes": (2,)}, {"surface": "dsm"}])
@pytest.mark.parametrize("point_format", [1, 6])
@pytest.mark.slow
def test_a_cloud_from_images_updates_the_model(options, point_format):
    write_points("stereo.las", X, Y, Z, synthetic=1)
    laspy.convert(laspy.read("stereo.las"), point_format_id=point_format).write("stereo.las")
    errors, dropped, warnings = update("stereo.las", **options)
    assert errors.max() < 0.1 and "synthetic" not in dropped
    assert "9,600 points that are flagged synthetic were taken as measured" in warnings


def test_an_unclassified_cloud_from_images_is_classified_by_an_update():
    errors, dropped, _ = update(write_points("stereo.las", X, Y, Z + 6 * ROOF, synthetic=1, classification=0))
    assert np.median(errors) < 0.02 and errors.max() < 1
    assert dropped["not_ground"] >= ROOF.sum()


def test_a_tile_of_fill_in_a_lidar_delivery_stays_out():
    west = X < 50
    write_points("lidar.las", X[west], Y[west], Z[west])
    write_points("fill.las", X[~west], Y[~west], Z[~west] + 3, synthetic=1)
    errors, dropped, warnings = update(["lidar.las", "fill.las"])
    assert errors.max() < 1 and dropped["synthetic"] == (~west).sum()
    assert "fill.las: its points of class 2 are all flagged synthetic" in warnings


def test_the_advice_for_synthetic_ground_among_measured_points_works():
    ground = np.arange(X.size) % 3 == 0
    write_points("new.las", X, Y, Z + 9 * ~ground, classification=np.where(ground, 2, 5), synthetic=ground)
    with pytest.raises(InputError, match=r"all flagged synthetic.*pass --classes 2\."):
        update("new.las")
    assert np.median(update("new.las", classes=(2,))[0]) < 0.02


def test_withheld_points_are_never_used_and_the_flag_is_named():
    with pytest.raises(InputError, match=r"new\.las: its points of class 2 are all flagged withheld.*clear the flag"):
        update(write_points("new.las", X, Y, Z, withheld=1, synthetic=1), classes=(2,))


@pytest.mark.parametrize("flag", ["synthetic", "withheld"])
def test_a_flag_that_takes_most_of_the_ground_gets_a_warning(flag):
    flagged = np.arange(X.size) % 4 > 0
    errors, _, warnings = update(write_points("new.las", X, Y, Z + 3 * flagged, **{flag: flagged}))
    assert errors.max() < 0.5
    assert f"7,200 of its points of the classes used are flagged {flag}" in warnings


def test_ground_is_found_in_a_cloud_from_images_and_its_flags_stay():
    measured = np.arange(X.size) == 0
    write_points("stereo.las", X, Y, Z + 6 * ROOF, synthetic=~measured, classification=7 * measured)
    cloud = laspy.read(demassim.classify_ground("stereo.las", "ground.las").output)
    is_ground = np.asarray(cloud.classification) == 2
    assert is_ground[~ROOF].mean() > 0.95 and not is_ground[ROOF].any()
    np.testing.assert_array_equal(cloud.synthetic, ~measured)


@pytest.mark.parametrize(("synthetic", "raised", "used"), [(True, False, X.size), (ROOF, ROOF, (~ROOF).sum())])
def test_synthetic_checkpoints_count_only_where_there_are_no_others(synthetic, raised, used):
    write_points("check.las", X, Y, Z + 3 * raised, synthetic=synthetic)
    report = demassim.assess_model(write_grid("dem.tif", TRUTH), "check.las").report
    assert report["checkpoints"]["used"] == used
    assert report["vertical"]["rmse_m"] == pytest.approx(0.02, abs=0.005)


@pytest.mark.parametrize(("code", "options"), [(42, {}), (41, {}), (9, {}), (42, {"surface": "dsm"})])
@pytest.mark.parametrize("own_file", [False, True])
def test_a_synthetic_water_surface_keeps_the_bed(code, options, own_file):
    wet, bed = np.abs(X - 40) < 6, np.abs(centres(60, 80)[0] - 40) < 6
    level = TRUTH.min() - 1
    old = write_grid("old.tif", np.where(bed, level - 3, TRUTH))
    z, classes = np.where(wet, level, Z), np.where(wet, code, 2)
    files = [
        write_points(f"{number}.laz", X[own], Y[own], z[own], classification=classes[own], synthetic=wet[own])
        for number, own in enumerate([~wet, wet] if own_file else [slice(None)])
    ]
    result = demassim.update_model(old, files, "out.tif", drift="off", no_report=True, **options)
    assert read(result.height)[2:-2, 36:44] == pytest.approx(level - 3, abs=1e-4)
