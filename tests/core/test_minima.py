import numpy as np
import pytest
from scipy import optimize

from demassim.core.minima import nonnegative_least_squares, simplex_minimum


@pytest.mark.parametrize("seed", range(5))
def test_the_simplex_takes_scipys_path(seed):
    random = np.random.default_rng(seed)
    start, steps = random.normal(size=(2, 4))
    options = {
        "initial_simplex": np.vstack([start, start + np.diag(steps)]),
        "maxiter": 80,
        "fatol": 0.01,
        "xatol": np.inf,
    }
    theirs = optimize.minimize(optimize.rosen, start, method="Nelder-Mead", options=options).x
    assert simplex_minimum(optimize.rosen, start, steps, 0.01) == pytest.approx(theirs)


def test_the_simplex_leaves_ground_that_has_no_cost():
    def cost(place):
        return np.inf if place[0] < 0 else np.square(place - 2).sum()

    assert simplex_minimum(cost, np.array([-0.5, 0.0]), np.ones(2), 1e-6) == pytest.approx([2, 2], abs=0.01)


@pytest.mark.parametrize("seed", range(20))
def test_nonnegative_least_squares_are_scipys(seed):
    random = np.random.default_rng(seed)
    terms, wanted = random.normal(size=(7, 5)), 3 * random.normal(size=7)
    assert nonnegative_least_squares(terms, wanted) == pytest.approx(optimize.nnls(terms, wanted)[0], abs=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_so_are_mixtures_of_many_curves_that_are_nearly_alike(seed):
    random = np.random.default_rng(seed)
    lags, lengths = 2.0 ** np.arange(6), np.geomspace(0.5, 32, 13)
    terms = np.vstack([1 - np.exp(-np.square(lags[:, None] / lengths)), np.full(13, 0.05)])
    wanted = np.r_[np.cumsum(random.exponential(size=6)) * random.uniform(0.8, 1.2, 6), 0]
    assert nonnegative_least_squares(terms, wanted) == pytest.approx(optimize.nnls(terms, wanted)[0], abs=1e-6)
