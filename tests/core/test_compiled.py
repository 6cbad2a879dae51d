import subprocess
import sys


def test_a_cached_kernel_is_compiled_again_when_one_that_it_calls_changes(tmp_path):
    start = "from demassim.core.compiled import kernel\n"
    (tmp_path / "outer.py").write_text(f"{start}from inner import one\n@kernel\ndef twice():\n    return 2 * one()\n")
    for number in (1, 21):
        (tmp_path / "inner.py").write_text(f"{start}@kernel\ndef one():\n    return {number}\n")
        command = [sys.executable, "-c", "import outer; print(outer.twice())"]
        assert int(subprocess.check_output(command, cwd=tmp_path)) == 2 * number
    assert list(tmp_path.glob("__pycache__/outer*.nbi"))


def test_kernels_work_in_a_numba_without_the_private_names(tmp_path):
    (tmp_path / "later_numba.py").write_text("""
import numba
from numba.core import cpu

def njit(**options):
    assert "_nrt" not in options
    return lambda function: Opaque(real(**options)(function))

class Opaque:
    def __init__(self, compiled):
        self.run = compiled

real, numba.njit, known = numba.njit, njit, cpu.CPUTargetOptions
cpu.CPUTargetOptions = object
from demassim.core.compiled import bare_kernel
cpu.CPUTargetOptions = known

@bare_kernel
def twice(number):
    return 2 * number

numba.njit = real
print(twice.run(21))
""")
    assert int(subprocess.check_output([sys.executable, "later_numba.py"], cwd=tmp_path)) == 42
