"""What the benchmarks share: timing, the memory of a process with its children, and the real DEMs."""

import os
import subprocess
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil


@dataclass(frozen=True)
class Cost:
    seconds: float
    mebibytes: float


def run(command, variables=None):
    """Wall time, and the peak of the resident memory of the whole process tree, sampled ten times a second."""
    with tempfile.TemporaryFile() as errors:
        started, ended, sizes = time.perf_counter(), threading.Event(), [0]
        # As demassim sets for itself. SciPy's TIN calls LAPACK once a triangle, and crawls if that starts threads.
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | (variables or {})
        process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=errors, env=environment)
        threading.Thread(target=_watch, args=(process.pid, ended, sizes)).start()
        process.wait()
        seconds = time.perf_counter() - started
        ended.set()
        if process.returncode:
            errors.seek(0)
            raise RuntimeError(f"{command} failed:\n{errors.read().decode()}")
    return Cost(seconds, max(sizes) / 2**20)


def _watch(pid, ended, sizes):
    while not ended.wait(0.1):
        with suppress(psutil.Error):
            process = psutil.Process(pid)
            sizes.append(sum(member.memory_info().rss for member in [process, *process.children(recursive=True)]))


def fastest(function):
    """The least time of three, and the result."""
    times = []
    for _ in range(3):
        started = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - started)
    return min(times), result


def real_dems():
    patterns = "dems/*", "pairs/*/*.tif", "roads/*/*.tif", "roads/*/*.hgt.zip"
    files = (file for pattern in patterns for file in sorted(Path(os.environ["DEMASSIM_DATA"]).glob(pattern)))
    # flat.tif is one level, which stands in for water.
    return [file for file in files if not file.name.startswith(("sigma", "flat"))]


def side_by_side(commands, rounds):
    """Each command's median time and highest memory. They take turns, so that a busy moment hits all alike."""
    costs = {name: [] for name in commands}
    for _ in range(rounds):
        for name, command in commands.items():
            costs[name].append(run(command))
    return {
        name: Cost(sorted(cost.seconds for cost in own)[len(own) // 2], max(cost.mebibytes for cost in own))
        for name, own in costs.items()
    }
