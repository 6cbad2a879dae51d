"""The sparse adjustment, against the same model written as one dense covariance."""

import numpy as np
import pytest
from scipy import sparse, stats

from demassim.assimilate import normals as equations
from demassim.assimilate.normals import Entries, Normals, Rows, factorise
from demassim.assimilate.overlaps import compare_parts
from demassim.assimilate.patches import average_patches
from demassim.assimilate.system import ControlOffsets, System
from demassim.assimilate.terms import WarpTerms
from demassim.points.store import Points

OFFSETS = np.array([0.3, -0.2, 0.1])
PLAIN = {"common": 0.5, "offset": 0.2, "ramp": 0.1, "tilt": 0.05}
FULL = PLAIN | {"curve": 1 / 400, "level": 0.3, "broad": 0.1, "reach": 2.0}


@pytest.fixture(scope="module")
def system():
    """Three lines, 600 m long and 80 m wide, that overlap by half."""
    random, line = np.random.default_rng(0), np.repeat(np.arange(3), 500)
    x, y = random.uniform(0, 600, line.size), 40 * line + random.uniform(0, 80, line.size)
    differences = random.normal(OFFSETS[line], 0.03)
    points = Points(x, y, differences, np.nan * x, 100 * line + x / 60, line + 1, 0 * line)
    patches = average_patches(points, differences, line, np.ones(line.size, bool))
    terms, none = WarpTerms(patches.frames, np.ones(3, bool), np.zeros(3, bool), patches.side, None), np.empty(0)
    overlaps = compare_parts(points, 0 * x, line, 30.0)
    places = patches.frames.places(
        overlaps.places.source - 1, overlaps.places.x, overlaps.places.y, overlaps.places.time
    )
    control = ControlOffsets(patches.frames.places(line[:0], none, none, none), none, none)
    return System(patches, terms, control, (places, overlaps))


def normals(system, *rows):
    return system.normals(*((each, 1 / each.variance) for each in rows or (system.anchors, system.ties)))


def dense(system, prior):
    """The posterior's mean and covariance, and the log likelihood over that of noise alone."""
    covariance = np.zeros((system.size, system.size))
    if prior is PLAIN:
        for name, sigma in prior.items():
            covariance[system.terms.columns[name], system.terms.columns[name]] = sigma**2
    else:
        for root in system.terms.roots(prior, system.density) + system._field.roots(prior):
            covariance[np.ix_(root.columns, root.columns)] = np.linalg.inv((root.matrix.T @ root.matrix).toarray())
    rows = system.anchors, system.ties
    design = np.vstack([each.design.toarray() for each in rows])
    values, noise = np.concatenate([each[1:3] for each in rows], axis=1)
    total = design @ covariance @ design.T + np.diag(noise)
    gain = np.linalg.solve(total, design @ covariance).T
    ratio = stats.multivariate_normal(cov=total).logpdf(values) - stats.norm(0, noise**0.5).logpdf(values).sum()
    return gain @ values, covariance - gain @ design @ covariance, ratio


@pytest.mark.parametrize("prior", [PLAIN, FULL], ids=["straight lines", "curves on a warped model"])
def test_solution_likelihood_and_draws_are_those_of_the_dense_model(system, prior):
    mean, covariance, log_likelihood = dense(system, prior)
    assert system.solve(normals(system), prior) == pytest.approx(mean, abs=1e-6)
    assert system.log_likelihood(normals(system), prior) == pytest.approx(log_likelihood, abs=1e-3)
    drawn = np.sqrt(np.mean(system.draws(normals(system), prior) ** 2, axis=1))
    assert drawn == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.35)


def test_overlaps_alone_show_how_lines_differ_but_not_their_level(system):
    offsets = system.solve(normals(system, system.ties), {"offset": 0.2})[system.terms.columns["offset"]]
    assert offsets == pytest.approx(OFFSETS - OFFSETS.mean(), abs=0.01)


def test_the_likelihood_keeps_only_the_warps_that_are_there(system):
    start = {"offset": 0.01, "ramp": 0.1, "tilt": 0.1}
    best = system.best_prior(normals(system), start, start)
    assert (best["ramp"], best["tilt"]) == (0, 0)
    assert 0.5 < best["offset"] / np.sqrt(np.mean(OFFSETS**2)) < 2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("most_dense", [0, 100], ids=["sparse", "dense"])
def test_normal_equations_and_their_factors_are_those_of_plain_algebra(seed, most_dense, monkeypatch):
    monkeypatch.setattr(equations, "_MOST_DENSE", most_dense)
    random = np.random.default_rng(seed)
    design = random.normal(size=(200, 30)) * (random.random((200, 30)) < 0.1)
    values, weights, columns = random.normal(size=200), random.random(200), random.permutation(30)[:20]
    halves = np.s_[:80], np.s_[80:]
    found = Normals(
        [(Rows(sparse.csr_array(design[own]), values[own], 1 / weights[own]), weights[own]) for own in halves]
    )
    factor, log_determinant = factorise(found.with_prior(columns, Entries(np.arange(20), np.arange(20), np.ones(20))))
    matrix, vector = (
        design.T[columns] * weights @ design[:, columns] + np.eye(20),
        design.T[columns] @ (weights * values),
    )
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert factor.solve(found.vector[columns]) == pytest.approx(np.linalg.solve(matrix, vector))


def test_a_pivot_that_rounding_made_negative_is_borne():
    matrix = np.array([[1, 1], [1, 1 - 1e-12]])
    assert matrix @ factorise(matrix)[0].solve(np.ones(2)) == pytest.approx(np.ones(2))


@pytest.mark.parametrize("free", [["offset", "ramp", "tilt", "curve"], ["broad", "reach"], ["common", "broad"]])
def test_eliminating_the_fixed_terms_leaves_the_same_sizes(system, free, monkeypatch):
    best = system.best_prior(normals(system), FULL, free)
    monkeypatch.setattr(equations, "_MOST_DENSE", 0)
    assert best == system.best_prior(normals(system), FULL, free) != FULL
