import os
import subprocess
import sys
from pathlib import Path


def run_fuzzer(module, rounds, cache):
    """How many inputs were taken and refused, in a process of its own whose kernels check every index."""
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-m", module, str(rounds)]
    run = subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, timeout=300)
    assert run.returncode == 0, run.stderr.decode()
    return [int(count) for count in run.stdout.split()]
