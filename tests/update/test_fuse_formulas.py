"""The kernels and short cuts of merging, against the same formulas on whole arrays."""

import numpy as np
import pytest
import shapely
from rasterio import features
from scipy import ndimage

from demassim.assimilate.account import LEAST_SIGMA, surviving, uniform_error
from demassim.assimilate.areas import area_parts, label_areas
from demassim.assimilate.change import LEAST_CHANGE_SIGMA, significant_change
from demassim.assimilate.corrections import DOUBT
from demassim.assimilate.differences import Differences, window_area
from demassim.assimilate.sigmas import Prior, merged_variances
from demassim.assimilate.volumes import sum_regions
from demassim.assimilate.weights import fuse
from demassim.core.grid import Window
from demassim.surface.smoothing import gaussian_taps

pytestmark = pytest.mark.parametrize("seed", range(4))

SHAPE, CORE, CELL = (150, 170), np.s_[7:120, 11:160], 0.7


def scene(seed):
    """Errors of all kinds, with broad change, sharp change and voids."""
    random = np.random.default_rng(seed)
    value = random.normal(0, 0.1, SHAPE) + 12 * ndimage.gaussian_filter(random.normal(size=SHAPE), 14)
    value[40:50, 60:75] += 2
    value[random.random(SHAPE) < 0.02 * seed] = value[:, :9] = np.nan
    model, noise, missed, hidden, warp = random.uniform(0.0005, 0.005, (5, *SHAPE))
    hidden[:70] = 0
    offset, grain = random.normal(0, 0.02, SHAPE), random.uniform(0.5, 9, SHAPE)
    return random, Differences(value, offset, model, uniform_error(0.003, 2.0), noise, missed, grain, hidden, warp)


def summed(values, sigma):
    taps = gaussian_taps(sigma)
    down = ndimage.convolve1d(np.nan_to_num(values * 1.0), taps, axis=0, mode="constant")
    return ndimage.convolve1d(down, taps, axis=1, mode="constant")


def mean(values, sigma):
    known = np.isfinite(values)
    return summed(values, sigma) / np.where(known, summed(known, sigma), np.nan)


@pytest.mark.parametrize("survey_is_older", [False, True])
def test_weights(seed, survey_is_older):
    random, differences = scene(seed)
    value, offset, model, error, noise, _, grain, hidden, _ = differences
    changed = random.random(SHAPE) < 0.1
    stable = np.isfinite(value) & ~changed
    precision = stable / (model + noise + hidden)
    broad = summed(precision * value, 3) / (summed(precision, 3) + 1e-30)
    fine, area = np.where(stable, value - broad, np.nan), window_area(3, CELL)
    of_model, of_noise = error.surviving(area), surviving(grain, area)
    raised = variance = excesses = 0
    for part, square, chance, share, own_noise, level in (
        (fine, mean(fine**2, 1.5), 2, 1 - of_model, noise * (1 - of_noise), 0),
        (broad, (broad - offset) ** 2, 4, of_model, noise * of_noise, offset),
    ):
        excess = np.fmax(square - chance * (model * share + own_noise + hidden), 0)
        old = model * share + level**2 * (hidden == 0) + excess * (not survey_is_older)
        new = own_noise + hidden * share + excess * survey_is_older
        weight = old / (old + new)
        raised, variance, excesses = raised + weight * part, variance + weight * new, excesses + excess
    found = fuse(differences, changed, CELL, survey_is_older)
    np.testing.assert_allclose(found, [raised, variance, weight, excesses], rtol=1e-9, atol=1e-14)


def test_change(seed):
    differences = scene(seed)[1]
    value, offset, model, error, noise, missed, grain, hidden, warp = differences
    variance = model + noise + missed + hidden + warp + LEAST_CHANGE_SIGMA**2
    scaled = (value - offset) / np.sqrt(variance)

    def in_sigmas(sigma, limit):
        area, ground = window_area(sigma, CELL), summed(np.isfinite(value), sigma) / gaussian_taps(sigma).sum() ** 2
        share = (model * error.surviving(area) + (noise + missed) * surviving(grain, area) + hidden + warp) / variance
        return mean(np.clip(scaled, -limit, limit), sigma) / np.minimum(share / ground + 0.1 * (1 - share), 1) ** 0.5

    def grown(core, skirt):
        return ndimage.binary_dilation(core & skirt, iterations=8, mask=skirt)

    narrow, middle, broad, signs = mean(scaled, 0.8), in_sigmas(4, 6), in_sigmas(12, 3), np.zeros(SHAPE)
    for sign in (-1, 1):
        sharp = grown((sign * narrow > 5) | (sign * middle > 5) | (sign * scaled > 6), sign * scaled > 1.5)
        gentle = grown(sign * broad > 5, (sign * middle > 1.5) & (sign * narrow > 0))
        signs[sharp | (gentle & (signs == 0))] = sign
    assert 0 < np.count_nonzero(signs) < 0.9 * signs.size
    np.testing.assert_array_equal(significant_change(differences, CELL), signs)


@pytest.mark.parametrize("has_own_level", [False, True])
def test_variances(seed, has_own_level):
    random, differences = scene(seed)
    value, _, model, _, noise, missed, _, hidden, warp = differences
    whole, shared, missed_by_both, in_doubt = random.uniform(0, 0.01, (4, *SHAPE))
    shared[random.random(SHAPE) < 0.5] = np.nan
    taken, altered = random.random((2, *SHAPE)) < 0.5
    fused, compared = fuse(differences, taken, CELL), np.isfinite(value)

    weight, inherited = np.where(taken, 1, fused.weight), np.nan_to_num(shared) * (not has_own_level)
    local = np.where(taken, noise + hidden + missed, fused.variance + np.minimum(missed, missed_by_both + fused.excess))
    common = np.maximum(weight * warp + DOUBT * in_doubt**2, inherited)
    before = np.where(compared & np.isnan(shared), model + np.minimum(missed_by_both, model + 0.002), whole)
    after = np.where(altered, np.maximum(local, LEAST_SIGMA**2) + common + weight**2 * 0.003, before)
    common = np.where(altered, common, np.where(compared, inherited, shared))

    prior = Prior(whole, shared, missed_by_both, 0.002)
    found = merged_variances(prior, differences, in_doubt, fused, taken, altered, CORE, 0.003, has_own_level)
    np.testing.assert_allclose(found, [before[CORE], after[CORE], common[CORE]], rtol=1e-12)


def test_sums(seed):
    random, differences = scene(seed)
    value, _, model, _, noise, missed, grain, hidden, warp = differences
    in_doubt, own = random.normal(size=SHAPE), noise + missed
    labels, areas = random.integers(0, 5, value[CORE].shape, np.int32), random.uniform(1, 2, (113, 1))
    fields = 1 + 0 * value, np.maximum(-value, 0), np.maximum(value, 0), model, own, own * grain
    terms = np.array([*fields, np.sqrt(hidden + warp), in_doubt])[:, *CORE] * areas
    expected = [terms[:, (labels == label) & np.isfinite(value[CORE])].sum(axis=1) for label in range(5)]
    np.testing.assert_allclose(sum_regions(differences, CORE, in_doubt, areas, labels), expected, rtol=1e-10)


def test_outlines(seed):
    random = np.random.default_rng(seed)
    signs = random.choice(np.array([-1, 0, 1], np.int8), (20, 25), p=[0.15, 0.3, 0.55])
    signs = signs.repeat(random.integers(1, 4, 20), axis=0).repeat(random.integers(1, 4, 25), axis=1)
    labels, tile = label_areas(signs), Window(-8, 30, *signs.shape)
    cells = np.bincount(labels.ravel()).astype(float)
    parts = area_parts(tile, labels, signs, cells[:, None], cells)
    traced = [(sign, shapely.geometry.shape(shape)) for shape, sign in features.shapes(signs.astype("i2"), signs != 0)]
    expected = [(sign, shapely.transform(outline, lambda xy: np.add(xy, (30, -8)))) for sign, outline in traced]
    assert sorted((part.sign, part.outline.normalize().wkt) for part in parts) == sorted(
        (sign, outline.normalize().wkt) for sign, outline in expected
    )
    edge = shapely.box(tile.column, tile.row, tile.end_column, tile.end_row).exterior
    for part in parts:
        assert part.sums[0] == part.volume == part.outline.area
        assert part.at_tile_edge == part.outline.intersects(edge)
