import re

import numba
import numpy as np

from demassim.core.lanes import WIDTH, load, maximum, sqrt, store


def test_lanes_compute_as_numpy_does_in_vector_instructions():
    @numba.njit
    def combine(table):
        a, b = load(table, 0), load(table, 1)
        store(table, 2, maximum(sqrt(a) * b - 1 / a + 2.0, 1.5))

    table = np.random.default_rng(0).uniform(0.5, 2, (3, WIDTH))
    combine(table)
    np.testing.assert_allclose(table[2], np.maximum(np.sqrt(table[0]) * table[1] - 1 / table[0] + 2, 1.5))
    # Packed doubles, on x86 or on ARM.
    assert re.search(r"divpd|fdiv(\.2d|\s+v\d+\.2d)", combine.inspect_asm(combine.signatures[0]))
