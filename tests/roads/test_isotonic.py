import numpy as np
import pytest
from scipy import optimize

from demassim.roads.rivers import never_rising


@pytest.mark.parametrize(("seed", "count"), list(enumerate([60] * 16 + [500] * 4)))
def test_the_fit_is_the_optimum_of_a_linear_program_through_forks_loops_and_voids(seed, count):
    chance = np.random.default_rng(seed)
    tails = np.r_[chance.integers(0, count, count // 3), np.arange(count)]
    heads = (tails + chance.choice([-2, 1, 1, 1, 2, 3, 5], tails.size)).clip(0, count - 1)
    heights, weights = (
        (chance.normal(0, 5, count) - np.arange(count) / 4 * (count < 100)).round(seed % 3),
        chance.integers(1, 99, count),
    )
    heights[chance.choice(count, seed % 4 * 3)] = np.nan
    known, each = np.isfinite(heights), np.eye(count)
    # The unknowns are how far each node is raised, and how far it is lowered.
    rises, costs = each[heads] - each[tails], np.tile(weights * known, 2)
    best = optimize.linprog(costs, np.c_[rises, -rises], -rises @ np.nan_to_num(heights))
    fitted = never_rising(heights, weights, tails, heads)
    assert (np.isfinite(fitted) == known).all()
    assert not (fitted[heads] > fitted[tails]).any()
    assert np.nansum(weights * np.abs(fitted - heights)) == pytest.approx(best.fun)
