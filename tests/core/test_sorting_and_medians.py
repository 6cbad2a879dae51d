import numpy as np
import pytest

from demassim.core.robust import median
from demassim.core.sorting import narrowed, runs_of, stable_order


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("size", [0, 1, 256, 1000])
@pytest.mark.parametrize(("least", "step"), [(0, 1), (-20, 1), (0, 2**47), (0, 2**57)])
def test_orders_and_runs_are_numpys(seed, size, least, step):
    keys = np.random.default_rng(seed).integers(least, 40, size) * step
    order = stable_order(keys)
    assert np.array_equal(order, np.argsort(keys, kind="stable"))
    assert np.array_equal(runs_of(keys[order]), np.unique(keys[order], return_index=True, return_counts=True)[1:])
    assert np.array_equal(narrowed(keys), keys)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", [1, 2, 7, 5000, (30, 3)])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_the_median_is_numpys_even_of_nan(seed, shape, kind):
    values = np.random.default_rng(seed).normal(size=shape).astype(kind)
    assert median(values) == np.median(values)
    values.flat[seed % values.size] = np.nan
    assert np.isnan(median(values))
