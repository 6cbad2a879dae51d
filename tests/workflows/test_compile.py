import json
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from demassim.cli import app


@pytest.mark.slow
def test_after_compile_the_demo_compiles_nothing(tmp_path):
    result = CliRunner().invoke(app, ["compile", "--json"])
    assert result.exit_code == 0, result.stderr
    assert list(Path(json.loads(result.stdout)["folder"]).rglob("*_code_plane*.nbc"))
    # In a process of its own, a kernel has a signature only if the scene reached it.
    program = (
        "import demassim; demassim.compile_kernels(); from demassim.ground import holes; "
        "from demassim.points import blunders; from demassim.surface import meshing; "
        "kernels = holes._trace_rim, holes._hold, blunders._falls_sheer, blunders._ground_above, meshing._refine; "
        "assert all(kernel.signatures for kernel in kernels)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
    command = [sys.executable, "-m", "demassim", "demo", "-o", tmp_path]
    assert "compiling" not in subprocess.run(command, capture_output=True, text=True, check=True).stderr


def test_with_nowhere_to_write_compile_says_so():
    program = """
import numba, demassim
real = numba.njit

def njit(*arguments, cache=False, **options):
    if cache:
        raise RuntimeError("cannot cache function: no locator available")
    return real(*arguments, **options)

numba.njit = njit
try:
    demassim.compile_kernels()
except demassim.OutputError as error:
    print(error)
"""
    assert "Set NUMBA_CACHE_DIR" in subprocess.check_output([sys.executable, "-c", program], text=True)
