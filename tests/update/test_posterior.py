"""Each cell's height, change and volume, from differences whose errors are known."""

import numpy as np
import pytest
import shapely
from rasterio import features
from scipy import ndimage

from demassim.assimilate.areas import Sums, area_parts, label_areas, sum_regions
from demassim.assimilate.model_error import fit_mixture, scatter_by_scale
from demassim.assimilate.posterior import SIGNIFICANT, Differences, blocks_for, posterior
from demassim.core.grid import Window
from demassim.geostat.error_mixture import ErrorMixture
from tests.scenes import assert_sigma_fits, centres, rms

EAST, NORTH = centres(160, 160)
REACH, ONES = np.hypot(EAST - 80, NORTH - 80), np.ones(EAST.shape)
SEEDS = pytest.mark.parametrize("seed", range(3))


def errors(sigma, length=0, seed=0):
    """Their correlation is exp(-(distance / length)²)."""
    field = np.random.default_rng(seed).normal(0, sigma, EAST.shape)
    return ndimage.gaussian_filter(field, length / 2, mode="wrap") * np.sqrt(np.pi) * length if length else field


def mixture(sigma, length=0):
    return ErrorMixture(np.array([sigma**2]), np.array([np.pi * length**2 or 1.0]))


def weighed(value, model, noise, length=0, survey_is_older=False):
    """From sigmas in metres, on cells of 1 m."""
    differences = Differences(value * ONES, ONES, model**2 * ONES, noise**2 * ONES, ONES, 0 * ONES, 0 * ONES)
    return posterior(differences, mixture(model, length), 1.0, blocks_for(1), survey_is_older)


def signs(found):
    return np.sign(found.changed) * (np.abs(found.changed) > SIGNIFICANT)


@SEEDS
@pytest.mark.parametrize(("model", "noise"), [(0.2, 0.1), (0.04, 0.3), (0.1, 0.1)])
def test_errors_of_one_grain_are_weighed_by_their_inverse_variances(model, noise, seed):
    wrong, least = errors(model, seed=seed), (model**-2 + noise**-2) ** -0.5
    found = weighed(errors(noise, seed=seed + 10) - wrong, model, noise)
    assert [rms(wrong + found.raised), np.sqrt(found.variance.mean())] == pytest.approx([least, least], rel=0.1)


@SEEDS
def test_a_noisy_survey_still_mends_a_broad_error(seed):
    wrong = errors(0.1, 20, seed)
    found = weighed(errors(0.2, seed=seed + 10) - wrong, 0.1, 0.2, 20)
    assert rms(wrong + found.raised) < 0.5 * (0.1**-2 + 0.2**-2) ** -0.5
    assert_sigma_fits(wrong + found.raised, np.sqrt(found.variance))


@pytest.mark.parametrize(("survey_is_older", "raised"), [(False, 0.06), (True, 0)])
def test_where_equals_disagree_beyond_chance_the_newer_wins(survey_is_older, raised):
    assert np.median(weighed(0.06, 0.05, 0.05, 0, survey_is_older).if_stable) == pytest.approx(raised, abs=0.01)


@SEEDS
@pytest.mark.parametrize("length", [0, 4, 16])
def test_errors_alone_are_not_change(length, seed):
    assert not signs(weighed(errors(0.1, length, seed) + errors(0.05, seed=seed + 10), 0.1, 0.05, length)).any()


@SEEDS
@pytest.mark.parametrize("sign", [1, -1], ids=["heap", "pit"])
def test_a_cone_is_found_down_to_its_foot(sign, seed):
    cone = np.maximum(3 - REACH / 8, 0)
    found = signs(weighed(sign * cone + errors(0.1, 4, seed), 0.1, 0.01, 4))
    assert cone[found == sign].sum() > 0.97 * cone.sum()
    assert not found[REACH > 35].any()


@SEEDS
def test_a_bowl_that_no_single_cell_shows_is_found(seed):
    bowl = -0.25 * np.cos(np.pi / 2 * np.minimum(REACH / 60, 1)) ** 2
    found = signs(weighed(bowl + errors(0.1, seed=seed), 0.1, 0.01))
    assert bowl[found == -1].sum() / bowl.sum() >= 0.6
    assert not (found == 1).any() and not found[REACH > 65].any()


@SEEDS
@pytest.mark.parametrize("length", [0, 3, 6])
def test_the_models_error_is_measured_apart_from_the_surveys_noise(length, seed):
    blocks, differences = [1, 2, 4, 8], errors(0.1, length, seed) + errors(0.07, seed=seed + 10)
    found = fit_mixture([scatter_by_scale(differences, ONES, blocks)], blocks, 1.0, mixture(0.07), mixture(0, 50))
    assert np.sqrt(found.variance) == pytest.approx(0.1, rel=0.15)
    assert np.sqrt(found.of_mean(100)) == pytest.approx(np.sqrt(mixture(0.1, length).of_mean(100)), rel=0.3)


def summed(change, side, model=0.1, noise=0.2):
    ones = np.ones(side**2)
    variances = model**2 * ones, noise**2 * ones, noise**2 * ones, 0 * ones
    return Sums(*sum_regions(np.zeros(side**2, int), ones, change[:side, :side].ravel(), *variances)[0])


def test_cut_and_fill_are_summed_apart():
    assert summed(np.where(EAST < 10, 2.0, -0.5), 40)[:3] == (1600, 600, 800)


@pytest.mark.parametrize(("length", "side"), [(4, 100), (12, 40), (20, 8)])
def test_a_volumes_sigma_is_its_scatter_over_many_surveys(length, side):
    sums = [summed(errors(0.1, length, seed) + errors(0.2, seed=seed + 500), side) for seed in range(150)]
    sigma = np.sqrt(sums[0].local_variance(mixture(0.1, length)))
    assert rms([each.fill - each.cut for each in sums]) == pytest.approx(sigma, rel=0.2)


@SEEDS
def test_outlines_are_those_that_gdal_traces(seed):
    random = np.random.default_rng(seed)
    found = random.choice(np.array([-1, 0, 1], np.int8), (20, 25), p=[0.15, 0.3, 0.55])
    found = found.repeat(random.integers(1, 4, 20), axis=0).repeat(random.integers(1, 4, 25), axis=1)
    labels, tile = label_areas(found), Window(-8, 30, *found.shape)
    cells = np.bincount(labels.ravel()).astype(float)
    parts = area_parts(tile, labels, found, cells[:, None], cells)
    traced = [(sign, shapely.geometry.shape(shape)) for shape, sign in features.shapes(found.astype("i2"), found != 0)]
    expected = [(sign, shapely.transform(outline, lambda xy: np.add(xy, (30, -8)))) for sign, outline in traced]
    assert sorted((part.sign, part.outline.normalize().wkt) for part in parts) == sorted(
        (sign, outline.normalize().wkt) for sign, outline in expected
    )
    edge = shapely.box(tile.column, tile.row, tile.end_column, tile.end_row).exterior
    for part in parts:
        assert part.sums[0] == part.volume == part.outline.area
        assert part.at_tile_edge == part.outline.intersects(edge)
