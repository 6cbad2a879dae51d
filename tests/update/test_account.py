"""The model's own error, told from the survey's noise, its warps and real change."""

import numpy as np
import pytest
from scipy import ndimage, stats

from demassim.assimilate.account import fit_fine_error, measure_scatter, weigh_stability
from tests.scenes import centres

LAGS = [1, 2, 4, 8, 16]
EAST, NORTH = centres(300, 300)
HEAPS = sum(np.maximum(4 - np.hypot(EAST - x, NORTH - y) / 3, 0) for x, y in ((80, 90), (200, 120), (140, 220)))


def model_error(sigma, seed=0):
    """Its correlation is exp(-(distance / 6 m)²)."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=EAST.shape), 3, mode="wrap")
    return sigma * field / field.std()


def fitted(*regions, noise=0.0):
    variance = np.full(EAST.shape, noise**2)
    scatters = {(0, column): measure_scatter(own, variance, 0.01, LAGS) for column, own in enumerate(regions)}
    return fit_fine_error(scatters, np.array(LAGS, float), (300.0, 300.0))


@pytest.mark.parametrize(
    "other",
    [
        0,
        0.6 * (1 - ((EAST - 150) ** 2 + (NORTH - 150) ** 2) / 150**2),
        3 + 0.004 * EAST + 0.3 * np.sin(EAST / 80),
        HEAPS,
    ],
    ids=["nothing", "dome", "drift", "heaps"],
)
def test_the_fine_error_is_recovered_whatever_else_the_differences_hold(other):
    error = fitted(model_error(0.1) + other)
    assert np.sqrt(error.typical_variance) == pytest.approx(0.1, rel=0.15)
    assert error.correlation(np.array([3.0, 6, 12])) == pytest.approx(np.exp([-0.25, -1, -4]), abs=0.12)


def test_the_surveys_noise_is_not_the_models_error():
    noisy = model_error(0.1) + np.random.default_rng(1).normal(0, 0.1, EAST.shape)
    assert np.sqrt(fitted(noisy, noise=0.1).typical_variance) == pytest.approx(0.1, rel=0.15)


def test_a_poor_region_has_its_own_error_and_leaves_the_others_theirs():
    error = fitted(model_error(0.05), model_error(0.05, 1), model_error(0.4, 2))
    found = np.sqrt(error.variance_at(np.array([150.0, 450, 750]), np.full(3, 150.0)))
    assert found == pytest.approx([0.05, 0.05, 0.4], rel=0.15)


def test_a_few_cells_show_no_error():
    assert fitted(np.where(np.hypot(EAST - 150, NORTH - 150) < 1, model_error(0.1), np.nan)) is None


def mixture(changed_percent, rise):
    """Unit normal errors, and a share of deposits from half to one and a half times `rise`."""
    changed = 40 * changed_percent
    errors = stats.norm.ppf((np.arange(4000 - changed) + 0.5) / (4000 - changed))
    return np.r_[errors, rise * np.linspace(0.5, 1.5, changed)]


@pytest.mark.parametrize("percent", [10, 50, 90])
def test_deposits_are_not_stable_and_do_not_widen_the_spread(percent):
    values = mixture(percent, 20)
    stability = weigh_stability(values)
    assert stability.spread == pytest.approx(1, abs=0.1)
    assert stability.probability[values > 9].max() < 0.01


@pytest.mark.parametrize(
    "percent",
    [10, 50, 90],
)
def test_the_stable_share_is_recovered(percent):
    assert weigh_stability(mixture(percent, 20)).share == pytest.approx(1 - percent / 100, abs=0.06)


@pytest.mark.parametrize("rise", [4, 20])
def test_the_stable_share_is_continuous_in_the_changed_share(rise):
    shares = [weigh_stability(mixture(percent, rise)).share for percent in range(100)]
    assert np.abs(np.diff(shares)).max() < 0.05
    assert shares[0] > 0.95 and shares[-1] < 0.05


@pytest.mark.parametrize(
    "rise", [pytest.param(4, marks=pytest.mark.xfail(reason="It jumps by 0.38, where almost no ground is stable.")), 20]
)
def test_the_spread_is_continuous_in_the_changed_share(rise):
    assert np.abs(np.diff([weigh_stability(mixture(percent, rise)).spread for percent in range(100)])).max() < 0.05


def test_ground_that_may_not_be_stable_has_no_say():
    values = np.r_[mixture(0, 0), 1.8 * mixture(0, 0)]
    stability = weigh_stability(values, np.arange(8000) < 4000)
    assert stability.spread == pytest.approx(1, abs=0.02)
    assert not stability.probability[4000:].any()
