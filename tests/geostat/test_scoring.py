import numpy as np
import pytest
from scipy import optimize, stats

from demassim.geostat.scoring import Search, Unknown


def line_with_growing_scatter(seed):
    random = np.random.default_rng(seed)
    x = random.uniform(0, 1, 500)
    y = 0.7 * x + np.exp(x - 2) * random.standard_t(8, x.size)
    return lambda values: (y - values[0] * x, np.exp(values[1] + values[2] * x))


def posterior_cost(misses, values, prior):
    errors, variances = misses(values)
    return -stats.t.logpdf(errors, 8, scale=np.sqrt(variances * 7 / 8)).sum() - prior.logpdf(values).sum()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("most", [np.inf, 0.5])
@pytest.mark.parametrize("heavy_tails", [False, True])
def test_it_ends_as_low_as_a_general_minimiser_in_few_trials(seed, most, heavy_tails):
    misses, trials = line_with_growing_scatter(seed), []
    prior = stats.t(3, scale=0.5) if heavy_tails else stats.norm(scale=0.5)
    bounds = [(None, most), (None, None), (None, None)]
    best = optimize.minimize(lambda values: posterior_cost(misses, values, prior), np.zeros(3), bounds=bounds)
    unknowns = [Unknown(1, sigma=0.5, most=most), Unknown(1.5, sigma=0.5), Unknown(1.5, sigma=0.5)]
    search = Search(lambda values: trials.append(values) or misses(values), unknowns, heavy_tails)
    found = search.best_from(search.at(np.zeros(3))).values
    assert posterior_cost(misses, found, prior) == pytest.approx(best.fun, abs=0.2)
    assert max(values[0] for values in trials) <= most and len(trials) <= 35


def test_a_better_optimum_a_step_away_is_found():
    def misses(values):
        return np.full(50, min(abs(values[0]) + 0.5, 3 * abs(values[0] + 1.1))), np.ones(50)

    search = Search(misses, [Unknown(0.5)])
    start = search.at(np.array([0.1]))
    assert search.best_from(start).values == pytest.approx([0], abs=0.05)
    assert search.best_around(start, np.ones(1)).values == pytest.approx([-1.1], abs=0.02)


def test_without_points_the_prior_decides():
    search = Search(lambda _: (np.empty(0), np.empty(0)), [Unknown(1, centre=2, sigma=0.3), Unknown(1)])
    assert search.best_from(search.at(np.array([0.0, 5.0]))).values == pytest.approx([2, 5])
