"""Timing whole processes, with the memory of their children."""

import subprocess
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil


@dataclass(frozen=True)
class Cost:
    seconds: float
    mebibytes: float


def run(command):
    """Wall time, and the peak of the resident memory of the whole process tree, sampled ten times a second."""
    with tempfile.TemporaryFile() as errors:
        started, ended, sizes = time.perf_counter(), threading.Event(), [0]
        process = subprocess.Popen([str(word) for word in command], stdout=subprocess.DEVNULL, stderr=errors)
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
