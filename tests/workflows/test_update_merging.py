import json

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from scipy import ndimage

import demassim
from tests.scenes import SOUTH, WEST, centres, hills, read, rms, scatter, write_grid, write_points

EAST, NORTH = centres(150, 200)
TRUTH = hills(EAST, NORTH)
X, Y, NOISE = scatter(200, 150)


@pytest.fixture
def update(tmp_path):
    def run(old, z, keep=slice(None), x=X, **options):
        model = write_grid(tmp_path / "old.tif", old)
        survey = write_points(tmp_path / "new.las", x[keep], Y[keep], z[keep])
        return demassim.update_model(model, survey, tmp_path / "out.tif", overwrite=True, **options)

    return run


def model_error(sigma):
    field = ndimage.gaussian_filter(np.random.default_rng(4).normal(size=TRUTH.shape), 4)
    return sigma * field / field.std()


def heap(east, north):
    return np.maximum(3 - np.hypot(east - 100, north - 75) / 8, 0)


@pytest.mark.parametrize("seam", ["blend-new", "blend-old"])
def test_a_blend_is_gentle_and_leaves_the_other_side_alone(update, seam):
    result = update(TRUTH, hills(X, Y) + 0.8 + 0.03 * NOISE, X < 100, drift="off", seam=seam, seam_width=20)
    change = read(result.change)
    assert np.abs(np.diff(change.mean(axis=0))).max() <= 0.09
    if seam == "blend-new":
        assert not change[:, 101:].any()
    else:
        assert change[:, :99].mean(axis=0) == pytest.approx(0.8, abs=0.01)
    # The raster's border is no seam, and sigma admits what the easing did.
    assert [change[:, 0].mean(), change[0, :70].mean(), change[-1, :70].mean()] == pytest.approx([0.8] * 3, abs=0.02)
    assert read(result.sigma)[:, 99:101].max(axis=1).min() > 0.6


def test_a_step_is_left_on_request(update):
    change = read(update(TRUTH, hills(X, Y) + 0.8, X < 100, drift="off", seam="step").change)
    assert change[:, [98, 101]].mean(axis=0) == pytest.approx([0.8, 0], abs=0.01)


def test_detail_survives_in_the_seam(update):
    mound = np.exp(-((X - 95) ** 2 + (Y - 75) ** 2) / 8)
    change = read(update(TRUTH, hills(X, Y) + 0.8 + mound, X < 100, drift="off").change)
    assert change[74:76, 94:96].mean() - change[30:40, 94:96].mean() == pytest.approx(np.exp(-0.5 / 8), abs=0.05)


def test_a_shared_coast_is_no_seam(update):
    result = update(np.where(EAST < 100, TRUTH, np.nan), hills(X, Y) + 0.8, X < 99, drift="off")
    assert read(result.change)[:, :100] == pytest.approx(0.8, abs=0.05)
    assert np.isnan(read(result.height)[:, 100:]).all()


def test_a_noisier_survey_spoils_nothing_and_wins_where_the_ground_changed(update):
    old = TRUTH + model_error(0.03)
    error = read(update(old, hills(X, Y) + heap(X, Y) + 0.4 * NOISE).height) - TRUTH - heap(EAST, NORTH)
    assert rms(error[np.hypot(EAST - 100, NORTH - 75) > 30]) <= 1.05 * 0.03
    assert abs(error[heap(EAST, NORTH) > 1].mean()) < 0.03


def test_changes_only_touches_only_what_changed(update):
    result = update(TRUTH + model_error(0.1), hills(X, Y) + heap(X, Y) + 0.05 * NOISE, policy="changes-only")
    assert np.array_equal(read(result.change) != 0, read(result.change, 2) != 0)
    assert read(result.change, 2)[heap(EAST, NORTH) > 0.5].all()
    assert not read(result.change)[np.hypot(EAST - 100, NORTH - 75) > 35].any()


def test_a_heaps_volume_and_outline(update):
    result = update(TRUTH + model_error(0.1), hills(X, Y) + heap(X, Y) + 0.05 * NOISE, tile_size=100)
    change, cone = result.report["change"], np.pi * 24**2
    # Under the heap the model is 84 m³ too high. No survey can see that, so sigma must cover it.
    assert change["fill_m3"] == pytest.approx(cone - model_error(0.1)[heap(EAST, NORTH) > 0].sum(), rel=0.03)
    assert abs(change["fill_m3"] - cone) < 3 * change["fill_sigma_m3"] < 0.15 * cone
    assert change["cut_m3"] < 0.02 * cone
    meta, _, outlines, values = pyogrio.raw.read(result.areas, layer="change")
    fields, (outline,) = dict(zip(meta["fields"], values, strict=True)), shapely.from_wkb(outlines)
    assert outline.contains(shapely.Point(WEST + 100, SOUTH + 75).buffer(19))
    assert (fields["kind"][0], fields["volume_m3"][0]) == ("fill", pytest.approx(change["fill_m3"]))
    assert fields["area_m2"][0] == pytest.approx(outline.area)


@pytest.mark.parametrize("in_old_model", [False, True])
@pytest.mark.slow
def test_a_breakline_keeps_a_wall_sharp(update, tmp_path, in_old_model):
    def ground(east, north):
        return hills(east, north) + 2 * (east > 80.2 + 0.31 * north)

    line = tmp_path / "wall.geojson"
    ends = [(WEST + 80.2, SOUTH), (WEST + 80.2 + 0.31 * 150, SOUTH + 150)]
    line.write_text(json.dumps({"type": "LineString", "coordinates": ends}))
    old = (ground if in_old_model else hills)(EAST, NORTH) + model_error(0.15)
    beside = np.abs(EAST - 80.2 - 0.31 * NORTH) < 2

    def error(**options):
        result = update(old, ground(X, Y) + 0.05 * NOISE, **options)
        return rms((read(result.height) - ground(EAST, NORTH))[beside])

    assert error(breaklines=line, tile_size=64) <= 0.08 < error()


def test_a_surface_model_takes_the_top_and_keeps_roof_edges(tmp_path):
    x, y, noise = scatter(80, 60, 12)
    east, north = centres(60, 80)

    def top(east, north):
        return 10 + (5 + 0.3 * (north - 20)) * ((np.abs(east - 30) < 10) & (np.abs(north - 30) < 10)) + 8 * (east > 60)

    classes = np.where(top(x, y) == 10, 2, np.where(x > 60, 5, 6))
    below_canopy = (x > 60) & (noise > 1)
    z = np.where(below_canopy, 10, top(x, y)) + 0.03 * noise[::-1]
    survey = write_points(tmp_path / "new.las", x, y, z, classification=np.where(below_canopy, 2, classes))
    old = write_grid(tmp_path / "old.tif", np.full(east.shape, 10))
    error = read(demassim.update_model(old, survey, tmp_path / "out.tif", surface="dsm").height) - top(east, north)
    assert np.mean(np.abs(error[:, :58]) < 0.15) > 0.995
    assert np.mean(np.abs(error[:, 61:]) < 0.15) > 0.95


@pytest.mark.slow
def test_the_grain_of_ridged_ground_is_found_and_helps(update):
    def ridges(east, north):
        return 20 + 0.5 * np.sin((east * np.cos(np.pi / 6) - north * np.sin(np.pi / 6)) / 1.2)

    def run(**options):
        result = update(np.full(TRUTH.shape, 20), ridges(X, Y) + 0.03 * NOISE, slice(0, 15_000), **options)
        return rms(read(result.height) - ridges(EAST, NORTH)), result.report["covariance"]["prediction"]["anisotropy"]

    (plain, _), (found, grain), (given, _) = run(), run(anisotropy="auto"), run(anisotropy="30,5")
    assert grain["azimuth_deg"] == pytest.approx(30, abs=5)
    assert max(found, given) < 0.8 * plain


def test_a_finer_result_keeps_the_models_corner(update):
    result = update(TRUTH, hills(X, Y) + 0.02 * NOISE, X < 100, res=0.5)
    with rasterio.open(result.height) as dataset:
        assert (dataset.res, dataset.bounds) == ((0.5, 0.5), (WEST, SOUTH, WEST + 200, SOUTH + 150))
    assert np.abs(read(result.height) - hills(*centres(300, 400, 0.5)))[1:-1, 1:-1].max() < 0.03


def test_a_union_grows_to_hold_the_survey_but_not_a_stray_point(update):
    x = X - 60
    x[0] = 90_000
    result = update(TRUTH, hills(x, Y) + 0.03 * NOISE, x=x, extent="union")
    with rasterio.open(result.height) as dataset:
        assert dataset.bounds == pytest.approx((WEST - 60, SOUTH, WEST + 200, SOUTH + 150), abs=1)
        truth = hills(*np.subtract(dataset.xy(*np.indices(dataset.shape).reshape(2, -1)), [[WEST], [SOUTH]]))
    assert np.nanmax(np.abs(read(result.height).ravel() - truth)) < 0.2
    assert np.isfinite(read(result.height)[2:-2, 2:-2]).all()
    assert result.report["points"]["dropped"] == {"stray": 1}
