import os
import subprocess
import sys

import numba
import pytest

from demassim.core.kernel_cache import QUICK_LOADING_RELEASES

TOY = """
import numpy as np
from demassim.core.compiled import kernel

@kernel
def doubled(x):
    return np.full(3, 2 * x).sum()
"""
CALL = "import toy; print(toy.doubled(7), sum(toy.doubled.stats.cache_hits.values()))\n"


@pytest.fixture
def run(tmp_path):
    (tmp_path / "toy.py").write_text(TOY)

    def run(program, cache=""):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
        return subprocess.check_output(
            [sys.executable, "-c", program], cwd=tmp_path, env=environment, text=True
        ).split()

    assert run(CALL) == ["42", "0"]
    return run


@pytest.mark.skipif(not numba.__version__.startswith(QUICK_LOADING_RELEASES), reason="not tried on this Numba")
@pytest.mark.slow
def test_a_cached_kernel_loads_without_the_compiler_which_still_works_afterwards(run):
    program = CALL + "import sys; print('numba.np.polynomial.polynomial_core' in sys.modules, toy.doubled(0.25))"
    assert run(program) == ["42", "1", "False", "1.5"]


@pytest.mark.slow
def test_a_cached_kernel_can_be_compiled_into_a_new_one(run):
    caller = "import numba; print(numba.njit(lambda x: toy.doubled(x) + 1)(7), len(toy.doubled.signatures))"
    assert run(CALL + caller) == ["42", "1", "43", "1"]


@pytest.mark.slow
def test_another_release_of_numba_loads_in_its_own_way(run):
    untried = "from demassim.core import kernel_cache; kernel_cache.QUICK_LOADING_RELEASES = ()\n"
    assert run(untried + CALL + "print('load_overload' in vars(toy.doubled._cache))") == ["42", "1", "False"]


@pytest.mark.slow
def test_a_cache_that_came_with_a_read_only_installation_is_used(run, tmp_path):
    read_only = "import os; os.access = lambda path, mode: mode != os.W_OK\n"
    assert run(read_only + CALL, tmp_path / "own") == ["42", "1"]


@pytest.mark.slow
def test_a_process_that_missed_anothers_entry_does_not_write_over_its_code(run):
    race = """
import toy
index = toy.doubled._cache._cache_file
first = index._load_index()
index.flush()
toy.doubled(0.25)
index._save_index(first)
"""
    run(race)
    assert run(CALL) == ["42", "1"]
