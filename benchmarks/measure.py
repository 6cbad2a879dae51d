"""Timing whole processes, with the memory of their children."""

import subprocess
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil


@dataclass(frozen=True)
class Cost:
    seconds: float
    mebibytes: float


def run(command):
    """Wall time, and the peak of the resident memory of the whole process tree, sampled every 50 ms."""
    with tempfile.TemporaryFile() as errors:
        started, peak = time.perf_counter(), 0
        process = psutil.Popen([str(word) for word in command], stdout=subprocess.DEVNULL, stderr=errors)
        sampled = started
        while process.poll() is None:
            time.sleep(0.002)
            if time.perf_counter() - sampled > 0.05:
                sampled = time.perf_counter()
                with suppress(psutil.Error):
                    tree = [process, *process.children(recursive=True)]
                    peak = max(peak, sum(member.memory_info().rss for member in tree))
        seconds = time.perf_counter() - started
        if process.returncode:
            errors.seek(0)
            raise RuntimeError(f"{command} failed:\n{errors.read().decode()}")
    return Cost(seconds, peak / 2**20)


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
