import re

import numba
import numpy as np

from demassim.core.lanes import WIDTH, gather, load, maximum, parts, quad, sqrt, store, tables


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


def test_lanes_are_gathered_and_four_values_are_loaded_from_anywhere_in_a_row():
    @numba.njit
    def fetch(values, places, table):
        store(table, 0, gather(values, places, 1))
        return parts(2 * quad(table, 0, 3) + quad(table, 0, 5))

    random = np.random.default_rng(0)
    values, places = random.normal(size=100), random.integers(100, size=(2, WIDTH), dtype=np.uint32)
    (table,) = tables(1)
    found = fetch(values, places, table)
    np.testing.assert_array_equal(table[0], values[places[1]])
    np.testing.assert_allclose(found, 2 * table[0, 3:7] + table[0, 5:9])


def test_tables_start_on_a_cache_line_and_do_not_overlap():
    for rows in range(1, 9):
        first, second = tables(rows, 3)
        first += 1
        assert (first.shape, second.shape, first.ctypes.data % 64, second.any()) == (
            (rows, WIDTH),
            (3, WIDTH),
            0,
            False,
        )
