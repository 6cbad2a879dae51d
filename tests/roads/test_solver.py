import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

from demassim.roads import solver
from demassim.roads.solver import Problem, differences, minimise


def random_problem(seed, price, size=12):
    random = np.random.default_rng(seed)
    tails = random.integers(0, size, 2 * size)
    rises = differences(tails, (tails + random.integers(1, size, tails.size)) % size, size)
    weights, heights = 10 ** random.uniform(-2, 2, size), random.normal(0, 5, size)
    return Problem(sparse.eye_array(size, format="csr"), np.zeros(size), weights, rises, rises @ heights, price)


def optimum_by_the_dual(problem):
    """The dual is least squares within bounds, which SciPy solves exactly by an active set."""
    matrix = problem.rises.T.toarray() / (2 * np.sqrt(problem.weights))[:, None]
    target = np.linalg.lstsq(2 * matrix.T, problem.rises_at_zero)[0]
    found = optimize.lsq_linear(matrix, target, (-problem.price, problem.price), "bvls", tol=1e-14).x
    return found @ problem.rises_at_zero - np.sum((matrix @ found) ** 2)


@given(st.integers(0, 10**6), st.floats(0.01, 100))
def test_it_reaches_the_optimum_that_another_method_finds(seed, price):
    problem = random_problem(seed, price)
    solution = minimise(problem)
    assert solution.objective == pytest.approx(optimum_by_the_dual(problem), rel=1e-7)
    assert solution.gap < 1e-7 * max(solution.objective, 1)


@pytest.mark.parametrize("steps", [0, 1, 3])
def test_the_gap_is_a_true_bound_however_early_it_stops(monkeypatch, steps):
    monkeypatch.setattr(solver, "_MOST_STEPS", steps)
    problem = random_problem(0, 5.0)
    solution = minimise(problem)
    assert solution.objective - solution.gap - 1e-9 <= optimum_by_the_dual(problem) < solution.objective - 1e-4
