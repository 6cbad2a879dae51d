"""Weights, change, seams and volumes, on differences whose errors are known."""

import numpy as np
import pytest
from scipy import ndimage

from demassim.assimilate.account import uniform_error
from demassim.assimilate.change import significant_change
from demassim.assimilate.differences import Differences
from demassim.assimilate.seams import Seams
from demassim.assimilate.volumes import Sums, describe_all, sum_regions
from demassim.assimilate.weights import fuse
from demassim.points.site import Site
from tests.scenes import centres, hills, rms

EAST, NORTH = centres(160, 160)
REACH = np.hypot(EAST - 80, NORTH - 80)
NOWHERE = np.zeros(EAST.shape, bool)
WHITE = np.pi**-0.5  # the length of an error whose correlation area is one cell


def differences(value, model, noise, length=WHITE, *, offset=0.0, hidden=0.0, warp=0.0):
    """From sigmas in metres, on cells of 1 m."""
    value, ones = value + 0 * EAST, np.ones(EAST.shape)
    error = uniform_error(model**2, length)
    return Differences(
        value, offset * ones, model**2 * ones, error, noise**2 * ones, 0 * ones, ones, hidden**2 * ones, warp**2 * ones
    )


def errors(sigma, length=0, seed=0):
    """Their correlation is exp(-(distance / length)²)."""
    field = np.random.default_rng(seed).normal(0, sigma, EAST.shape)
    return ndimage.gaussian_filter(field, length / 2, mode="wrap") * np.sqrt(np.pi) * length if length else field


@pytest.mark.parametrize(("model", "noise"), [(0.2, 0.1), (0.04, 0.3), (0.1, 0.1)])
def test_errors_of_one_grain_are_weighed_by_their_inverse_variances(model, noise):
    value, weight = 0.02 + errors(0.005), model**2 / (model**2 + noise**2)
    fused = fuse(differences(value / 10, model, noise), NOWHERE, 1.0)
    np.testing.assert_allclose(fused.raised, weight * value / 10, rtol=1e-4)
    np.testing.assert_allclose(fused.variance, 1 / (model**-2 + noise**-2), rtol=1e-4)


def test_a_noisy_survey_still_mends_a_broad_error():
    wrong = errors(0.1, 20)
    fused = fuse(differences(errors(0.2, seed=1) - wrong, 0.1, 0.2, 20), NOWHERE, 1.0)
    cell_by_cell = (0.1**-2 + 0.2**-2) ** -0.5
    assert rms(wrong + fused.raised) < 0.5 * cell_by_cell
    assert np.mean(np.abs(wrong + fused.raised) < 1.96 * np.sqrt(fused.variance)) > 0.9


def test_noise_that_a_grid_hides_counts_in_the_weights():
    fused = fuse(differences(0.01, 0.05, 0, hidden=0.15), NOWHERE, 1.0)
    np.testing.assert_allclose(fused.raised, 0.01 * 0.05**2 / (0.05**2 + 0.15**2), rtol=1e-4)


@pytest.mark.parametrize(("survey_is_older", "raised"), [(False, 1), (True, 0)])
def test_where_equals_disagree_beyond_chance_the_newer_wins(survey_is_older, raised):
    fused = fuse(differences(1.0, 0.05, 0.05), NOWHERE, 1.0, survey_is_older)
    np.testing.assert_allclose(fused.raised, raised, atol=0.01)


def test_changed_ground_and_voids_do_not_leak_into_their_surroundings():
    value = np.where(REACH < 10, 5.0, np.where(EAST < 20, np.nan, 0.004))
    fused = fuse(differences(value, 0.1, 0.1), REACH < 10, 1.0)
    np.testing.assert_allclose(fused.raised[value < 1], 0.002, rtol=1e-4)


@pytest.mark.parametrize("length", [WHITE, 4, 16])
def test_errors_alone_are_not_change(length):
    for seed in range(5):
        value = errors(0.1, length * (length > 1), seed) + errors(0.05, seed=seed + 10)
        assert not significant_change(differences(value, 0.1, 0.05, length), 1.0).any()


@pytest.mark.parametrize("sign", [1, -1], ids=["heap", "pit"])
def test_a_cone_is_found_down_to_its_foot(sign):
    cone = np.maximum(3 - REACH / 8, 0)
    value = sign * cone + errors(0.1, 4)
    signs = significant_change(differences(value, 0.1, 0.01, 4), 1.0)
    assert (signs[cone > 0.5] == sign).all()
    assert np.mean(signs[(cone > 0) & (cone < 0.5) & (sign * value > 0.2)] == sign) > 0.95
    assert not signs[REACH > 40].any()


BOWL = -0.25 * np.cos(np.pi / 2 * np.minimum(REACH / 60, 1)) ** 2


def test_a_bowl_that_no_single_cell_shows_is_found():
    signs = significant_change(differences(BOWL + errors(0.1), 0.1, 0.01), 1.0)
    assert np.mean(signs[REACH < 15] == -1) > 0.95
    assert not (signs == 1).any() and not signs[REACH > 65].any()


@pytest.mark.xfail(reason="0.49: a tenth of the model's variance is taken to survive any mean, even if it is white.")
def test_most_of_a_shallow_bowl_is_significant():
    signs = significant_change(differences(BOWL + errors(0.1), 0.1, 0.01), 1.0)
    assert BOWL[signs == -1].sum() / BOWL.sum() >= 0.6


def test_neither_an_offset_nor_a_level_in_doubt_is_change():
    value = 0.4 + errors(0.03)
    assert significant_change(differences(value, 0.03, 0.01), 1.0).all()
    assert not significant_change(differences(value, 0.03, 0.01, offset=0.4), 1.0).any()
    assert not significant_change(differences(value, 0.03, 0.01, warp=0.4), 1.0).any()


SURVEYED = EAST < 80


def eased(best=0.3, old=None, length=40, model=0.3, offset=0.0):
    """Along a row, what `auto` adds where the west was raised by 0.3 m, of which `best` is the model's error."""
    seams = Seams(Site(None, None, (1.0, 1.0), np.eye(2), 1.0), "auto", 10.0, 1.0)
    old, inside = hills(EAST, NORTH) if old is None else old, np.where(SURVEYED, 1, np.nan)
    known = differences(0.3 * inside, model, 0.01, length, offset=offset)
    return seams.easing(old, 0.3 * SURVEYED, best * inside, known, SURVEYED).height[80]


def test_a_poor_model_takes_the_step_and_the_survey_is_not_bent():
    easing = eased()
    assert not easing[:80].any() and not easing[90:].any()
    assert easing[80] == pytest.approx(0.3, abs=0.02)
    assert (np.diff(easing[80:90]) < 0).all() and np.abs(np.diff(easing[80:])).max() < 0.07


def test_a_poor_survey_takes_the_step_and_the_model_is_not_bent():
    easing = eased(best=0.0)
    assert not easing[80:].any() and not easing[:69].any()
    assert easing[79] == pytest.approx(-0.3, abs=0.06)


def test_an_offset_is_ramped_into_the_model():
    easing = eased(length=WHITE, model=0.03, offset=0.3)
    assert not easing[:80].any()
    assert easing[80] == pytest.approx(0.3, abs=0.06)


def test_an_error_that_neighbours_do_not_share_is_not_carried_outwards():
    assert not eased(length=WHITE).any()


def test_a_real_step_is_not_eased():
    assert not eased(best=np.nan).any()


@pytest.mark.parametrize("offset", [0, 0.3])
def test_level_water_is_never_bent(offset):
    assert not eased(old=np.where(SURVEYED, hills(EAST, NORTH), 20), model=0.05, offset=offset).any()


def volume(known, side):
    core, labels = np.s_[:side, :side], np.zeros((side, side), np.int32)
    return describe_all(Sums(*sum_regions(known, core, 0 * EAST, np.ones((side, side)), labels)[0]), known.error)


def test_cut_and_fill_are_summed_apart():
    found = volume(differences(np.where(EAST < 10, 2.0, -0.5), 0.1, 0.1), 40)
    assert [found[key] for key in ("area_m2", "fill_m3", "cut_m3", "net_m3")] == [1600, 800, 600, 200]


def test_white_noise_averages_out_of_a_volume_and_a_warp_does_not():
    assert volume(differences(0, 0.3, 0.4), 100)["net_sigma_m3"] == pytest.approx(0.5 * 100, rel=0.001)
    assert volume(differences(0, 1e-6, 0, warp=0.02), 100)["net_sigma_m3"] == pytest.approx(0.02 * 100**2, rel=0.001)


@pytest.mark.parametrize(("length", "side"), [(4, 100), (12, 40), (20, 8)])
def test_a_volumes_sigma_is_its_scatter_over_many_surveys(length, side):
    draws = (errors(0.1, length, seed) + errors(0.2, seed=seed + 500) for seed in range(150))
    volumes = [volume(differences(value, 0.1, 0.2, length), side) for value in draws]
    scaled = np.array([each["net_m3"] / each["net_sigma_m3"] for each in volumes])
    assert rms(scaled) == pytest.approx(1, abs=0.2)
    assert np.mean(np.abs(scaled) < 1.96) >= 0.9
