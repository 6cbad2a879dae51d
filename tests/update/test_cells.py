"""The compiled steps between a tile's records and its estimates, against plain formulas."""

import numpy as np
import pytest

from demassim.geostat.kriging import NONE, Prediction, Targets, only_used
from demassim.geostat.mesh import locate, triangulate
from demassim.geostat.neighbourhoods import find_neighbours
from demassim.gridding import cells
from demassim.gridding.coverage import observations_of
from demassim.gridding.half_cells import SUPER_OBSERVATION
from demassim.gridding.halo import needed_for_triangles

pytestmark = pytest.mark.parametrize("seed", range(4))


def scattered(random, count, side=1.0):
    records = np.zeros(count, SUPER_OBSERVATION)
    for name in ("x", "y", "z", "noise", "share"):
        records[name] = random.uniform(0, side, records[name].shape)
    return records


def some_targets(random, count):
    rows = random.integers(500, size=(count, 5), dtype=np.int32)
    rows[::2, 3:] = -1
    return Targets(*random.uniform(0.4, 0.6, (2, count)), NONE, rows)


def test_observations_are_the_records_fields(seed):
    records = scattered(np.random.default_rng(seed), 50)
    (x, y, height, _, noise, *_), share = observations_of(records)
    np.testing.assert_array_equal([x, y, height, noise, share], [records[n] for n in ("x", "y", "z", "noise", "share")])


def test_only_the_observations_that_are_used_count(seed):
    random = np.random.default_rng(seed)
    observations, targets = observations_of(scattered(random, 500))[0], some_targets(random, 3)
    x, y, rows = observations.x, observations.y, targets.neighbours
    bounds, squared = np.empty((2, 2)), np.empty(3)
    cells._measure(x, y, targets, np.zeros(501, bool), bounds, squared)
    places = np.array([np.r_[x[rows[rows >= 0]], targets.x], np.r_[y[rows[rows >= 0]], targets.y]])
    np.testing.assert_array_equal(bounds.T, [places.min(axis=1), places.max(axis=1)])
    np.testing.assert_allclose(squared, (x[rows[:, 0]] - targets.x) ** 2 + (y[rows[:, 0]] - targets.y) ** 2)

    kept, renumbered, used = only_used(observations, targets)
    np.testing.assert_array_equal(used, np.unique(rows[rows >= 0]))
    np.testing.assert_array_equal(np.append(kept.x, np.nan)[renumbered.neighbours], np.append(x, np.nan)[rows])


def test_a_cells_error_is_sorted_into_its_fields(seed):
    random = np.random.default_rng(seed)
    records, rows, places = scattered(random, 500), some_targets(random, 40).neighbours, random.permutation(60)[:40]
    observations = observations_of(records)[0]._replace(hidden=random.random(500))
    found, kriged = (Prediction(*random.random((5, 40))) for _ in range(2))
    found.variance[0] = kriged.misfit[0] = np.nan
    edge, remoteness, spacing, written = random.random(40), random.random(40), 1.5, cells.no_estimates((60,))
    cells._write(
        cells._Parts(found, kriged, edge, remoteness, spacing), 0.3, observations, records, rows, places, written
    )

    scatter = observations.noise[rows[:, 0]] * kriged.misfit
    expected = (
        found.height,
        np.maximum(found.variance - found.noise + edge + 0.3 * scatter, 0),
        found.noise,
        np.clip(scatter / kriged.noise, 1, 5) * spacing**2,
        np.maximum(found.hidden, observations.hidden[rows[:, 0]] ** 2),
        remoteness,
        0 * remoteness,
    )
    np.testing.assert_allclose([written[name][places] for name in cells.ESTIMATE.names], expected, rtol=1e-6)
    assert np.isnan(np.delete(written, places)["height"]).all()


def test_the_needed_observations_give_the_neighbours_that_all_do(seed):
    random = np.random.default_rng(seed)
    records = scattered(random, 80_000, 200)
    records = records[np.hypot(records["x"] - 60, (records["y"] - 70) / 3) > 6 + 2 * seed]
    x, y = np.c_[random.uniform((45, 60), (56, 80), (40, 2)).T, random.uniform(-1, 201, (2, 8)), [0.2, 150]]

    def neighbours(own):
        mesh = triangulate(own["x"].copy(), own["y"].copy(), 30.0)
        return find_neighbours(mesh, x, y, locate(mesh, x, y), np.full(x.size, -1, np.int32), 12, 30.0)

    needed = needed_for_triangles(records, x, y, 2.8, 30.0)
    assert needed.size < 0.7 * records.size
    np.testing.assert_array_equal(np.append(needed, -1)[neighbours(records[needed])], neighbours(records))
