import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import demassim
from demassim import Hirvonen, InputError, krige_points, kriging_weights
from demassim.geostat.covariance import Anisotropy, Covariance
from demassim.geostat.kriging import Observations, Targets, krige

TRIANGLE = np.array([[0, 0], [4, 3], [4, 0]])


@pytest.mark.parametrize(
    ("noise", "expected"),
    [
        (0, [0.30420, 0.29346, 0.49874]),
        ([0.1, 0, 0], [0.23022, 0.30178, 0.53773]),
        (0.1, [0.29204, 0.29875, 0.41855]),
    ],
)
def test_the_weights_are_knudsens(noise, expected):
    weights = kriging_weights(TRIANGLE, TRIANGLE.mean(axis=0), Hirvonen(0.5, 5), noise)
    assert weights == pytest.approx(expected, abs=5e-6)


@given(st.integers(0, 10**6), st.integers(1, 20), st.booleans())
def test_kriging_agrees_with_a_dense_solve(seed, count, ordinary):
    random = np.random.default_rng(seed)
    points, heights, noise = random.normal(0, 3, (count, 2)), random.normal(size=count), random.uniform(0.01, 1, count)
    trend, angle = random.normal(size=count), random.uniform(0, 3)
    model = Covariance(Hirvonen(0.7, 2), Hirvonen(3, 15), 0.02, Anisotropy(angle, 4))
    along, across = points @ [np.cos(angle), np.sin(angle)], points @ [-np.sin(angle), np.cos(angle)]
    scaled = np.c_[along / 2, across * 2]

    def covariance(distance):
        return 0.7 / (1 + (distance / 2) ** 2) + 3 / (1 + (distance / 15) ** 2)

    matrix = covariance(np.linalg.norm(scaled[:, None] - scaled, axis=2)) + np.diag(noise) + 0.02 * scaled @ scaled.T
    right = covariance(np.linalg.norm(scaled, axis=1))
    if ordinary:
        matrix, right = np.block([[matrix, np.ones((count, 1))], [np.ones(count), 0]]), np.r_[right, 1]
    weights = np.linalg.solve(matrix, right)

    rows = np.r_[np.arange(count), -1, -1].astype(np.int32)[None]
    targets = Targets(np.zeros(1), np.zeros(1), np.full(1, 5.0), rows)
    result = krige(Observations(*points.T.copy(), heights, trend, noise), targets, model, ordinary=ordinary)
    assert result.height[0] == pytest.approx(5 + weights[:count] @ (heights - trend), abs=1e-6)
    assert result.variance[0] == pytest.approx(3.7 - weights @ right, abs=1e-6)


def test_repeated_points_without_noise_give_their_mean():
    x, y, z = [0, 0, 10, 0, 10, 5, 5], [0, 0, 0, 10, 10, 5, 5], [1, 1, 1, 1, 1, 2, 4]
    height, sigma = krige_points(x, y, z, 5, 5, Hirvonen(1, 5))
    assert height == pytest.approx(3, abs=0.01)
    assert sigma < 0.01


def test_nothing_is_predicted_beyond_the_points_or_in_a_wide_gap():
    x, y = np.random.default_rng(0).uniform(-60, 60, (2, 8000))
    keep = (np.hypot(x + 30, y) > 10) & (np.hypot(x - 30, y) > 20)
    height, _ = krige_points(x[keep], y[keep], 7.0, [-30, 30, 70], 0, Hirvonen(1, 5), noise=0.01)
    assert height == pytest.approx([7, np.nan, np.nan], nan_ok=True)


def test_bad_arrays_are_refused_before_they_reach_a_kernel():
    with pytest.raises(InputError, match="one shape"):
        krige_points([0, 1, 2], [0, 1], [0, 1, 2], 0, 0, Hirvonen(1, 1))
    with pytest.raises(InputError, match="x is empty or holds NaN"):
        krige_points([0, np.nan], [0, 1], [0, 1], 0, 0, Hirvonen(1, 1))


def test_a_negative_noise_is_refused():
    model = demassim.Hirvonen(0.5, 5)
    with pytest.raises(demassim.InputError, match="cannot be negative"):
        demassim.krige_points([0, 4, 4], [0, 3, 0], [1, 2, 3], 3, 1, model, noise=-1)
    with pytest.raises(demassim.InputError, match="cannot be negative"):
        demassim.kriging_weights([(0, 0), (4, 3), (4, 0)], (3, 1), model, noise=-1)
