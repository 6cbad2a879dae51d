"""Kriging with `local`, which is what an update does by default."""

import numpy as np
import pytest

from demassim.geostat.covariance import Covariance, Hirvonen
from demassim.geostat.kriging import NONE, Local, Observations, Targets, krige
from demassim.geostat.kriging_kernel import (
    _CHANCE_MISFIT,
    EDGE_GAIN,
    MISFIT_PRIOR,
    ROUGH_GAIN,
    ROUGH_ODDS,
    ROUGH_SHORTENING,
)

MODEL = Covariance(Hirvonen(0.3, 4), Hirvonen(1, 20))
RING = 2 * np.exp(2j * np.pi * np.arange(8) / 8)


def predict(places, heights, noise, *, detail=None, share=0.0, hidden=NONE, model=MODEL):
    """At the origin. `detail` is the old model's at the places, and then at the origin."""
    ones = np.ones(places.size)
    around, own = (NONE, NONE) if detail is None else (detail[:-1], detail[-1:])
    observations = Observations(
        ones * places.real, ones * places.imag, ones * heights, 0 * ones, ones * noise, around, hidden
    )
    targets = Targets(*np.zeros((3, 1)), np.arange(places.size, dtype=np.int32)[None], own)
    found = krige(observations, targets, model, local=Local(float(share), 1.0))
    return found._make(column[0] for column in found)


def neighbourhood(seed):
    random = np.random.default_rng(seed)
    places = random.normal(0, 3, (12, 2)) @ [1, 1j]
    return places, 0.1 * places.real + random.normal(0, 0.08 * (1 + seed), 12), random.uniform(0.005, 0.05, 12)


def dense(places, heights, noise, gain, shortening, edge=0.0):
    """Ordinary kriging's height, variance, noise and misfit, and its restricted Student-t likelihood."""

    def covariance(distance):
        hirvonens = 0.3 / (1 + (distance / 4 / shortening) ** 2) + 1 / (1 + (distance / 20) ** 2)
        return gain * hirvonens + edge / (1 + distance**2)

    matrix, ones = covariance(np.abs(places[:, None] - places)) + np.diag(noise), np.ones(places.size)
    bordered, right = np.block([[matrix, ones[:, None]], [ones, 0]]), np.r_[covariance(np.abs(places)), 1]
    weights, values = np.linalg.solve(bordered, right), np.r_[heights, 0]
    freedom = MISFIT_PRIOR + places.size - 1
    misfit = (MISFIT_PRIOR + values @ np.linalg.solve(bordered, values)) / freedom
    likelihood = (abs(np.linalg.det(bordered)) * misfit**freedom) ** -0.5
    variances = misfit * np.array([covariance(0) - weights @ right, weights[:-1] ** 2 @ noise])
    return weights @ values, *variances, misfit, likelihood


@pytest.mark.parametrize("seed", range(8))
def test_it_is_a_mean_of_two_dense_solutions_by_their_likelihoods(seed):
    points = neighbourhood(seed)
    smooth, noise = dense(*points, 1, 1), points[2][0]
    excess = max((smooth[3] * (MISFIT_PRIOR + 11) - MISFIT_PRIOR) / 11 - _CHANCE_MISFIT, 0)
    edge = EDGE_GAIN * excess * noise**2 / (noise + ROUGH_GAIN * 0.3 / (1 + 4**2))
    rough = dense(*points, ROUGH_GAIN, ROUGH_SHORTENING, edge)
    heights, variances, noises, misfits, likelihoods = np.transpose([smooth, rough])
    shares = likelihoods * [1, ROUGH_ODDS] / (likelihoods @ [1, ROUGH_ODDS])
    height, found = shares @ heights, predict(*points)
    assert found.height == pytest.approx(height, abs=1e-5)
    assert found.variance == pytest.approx(shares @ (variances + (heights - height) ** 2), rel=1e-4)
    assert (found.noise, found.misfit) == pytest.approx((shares @ noises, shares @ misfits), rel=1e-4)


def test_the_noise_of_a_ring_of_equal_points_averages_out():
    found = predict(RING, np.arange(8) / 100, 0.04)
    assert found.height == pytest.approx(0.035)
    assert found.noise == pytest.approx(found.misfit * 0.04 / 8, rel=1e-4)


def test_hidden_noise_does_not_average_out_and_is_kept_apart():
    places, heights, noise = neighbourhood(0)
    plain, found = predict(places, heights, noise), predict(places, heights, noise, hidden=np.full(12, 0.3))
    assert (plain.hidden, found.hidden) == pytest.approx((0, 0.3**2), abs=1e-6)
    assert (found.height, found.variance) == pytest.approx((plain.height, plain.variance), abs=1e-5)


def test_points_with_hidden_noise_give_way_to_those_without():
    suspect = np.arange(8) % 2.0
    assert predict(RING, 0.2 * suspect, 0.01).height == pytest.approx(0.1)
    assert abs(predict(RING, 0.2 * suspect, 0.01, hidden=suspect).height) < 0.01


@pytest.mark.parametrize("share", [0, 0.4, 1])
def test_a_share_of_the_models_detail_is_removed_and_restored(share):
    (places, differences, noise), detail = neighbourhood(1), np.random.default_rng(0).normal(size=13)
    found = predict(places, differences + share * detail[:-1], noise, detail=detail, share=share)
    of_differences = predict(places, differences, noise)
    assert found.height == pytest.approx(share * detail[-1] + of_differences.height, abs=1e-5)
    assert found.variance == pytest.approx(of_differences.variance, rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_target_does_not_depend_on_those_that_are_solved_beside_it(seed):
    """Rows are full, short or empty, and some lack a trend."""
    random, count = np.random.default_rng(seed), 75
    x, y, height, trend, detail = random.normal(0, 3, (5, 200))
    trend[:5] = np.nan
    observations = Observations(x, y, height, trend, random.uniform(0.01, 1, 200), detail, random.uniform(0, 0.1, 200))
    rows = random.permuted(np.tile(np.arange(200, dtype=np.int32), (count, 1)), axis=1)[:, :12].copy()
    rows[np.arange(12) >= random.integers(-2, 20, (count, 1))] = -1
    targets = Targets(*random.normal(0, 3, (3, count)), rows, random.normal(size=count))
    local = Local(*random.uniform(0.5, 1, 2))
    together = np.array(krige(observations, targets, MODEL, local=local))
    assert (np.isnan(together) == (rows[:, 0] < 0)).all()
    for k in np.flatnonzero(rows[:, 0] >= 0):
        own = targets.take([k])._replace(neighbours=rows[[k]][:, rows[k] >= 0])
        alone = krige(observations, own, MODEL, local=local)
        np.testing.assert_allclose(together[:, k], np.ravel(alone), rtol=1e-8, atol=1e-12)
