"""What a job runs with: workers that keep their results in order, a scratch folder, and somewhere to report."""

import operator
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol, TypeVar

from demassim.core.progress import Progress

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_worker = threading.local()


class Executor(Protocol):
    @property
    def workers(self) -> int:
        """How many tasks can run at once just now."""

    def map(
        self, function: Callable[[Shared, Item], Result], shared: Shared, items: Iterable[Item]
    ) -> Iterator[Result]:
        """`function(shared, item)` for each item, in order. Only a few results wait in memory at a time."""


class Threads:
    """Runs tasks on threads of this process. The kernels release the GIL."""

    def __init__(self, workers: int | None = None) -> None:
        self.workers = workers or available_cores()

    def map(
        self, function: Callable[[Shared, Item], Result], shared: Shared, items: Iterable[Item]
    ) -> Iterator[Result]:
        abandoned = threading.Event()
        pool = ThreadPoolExecutor(self.workers, initializer=setattr, initargs=(_worker, "abandoned", abandoned))
        waiting: deque[Future[Result]] = deque()
        try:
            for item in items:
                waiting.append(pool.submit(function, shared, item))
                if len(waiting) > 2 * self.workers:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)


def map_on(workers: int, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """In order. One worker is the calling thread, which may itself be a worker."""
    return Threads(workers).map(operator.call, function, items) if workers > 1 else map(function, items)


def one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """Make each item, which is never None, while the caller works on the one before."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item


def stop_if_abandoned() -> None:
    """For a long task to call now and then, so that Ctrl-C or another task's error does not wait for it."""
    if hasattr(_worker, "abandoned") and _worker.abandoned.is_set():
        raise CancelledError


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass
class Run:
    executor: Executor
    scratch: Path
    progress: Progress
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def stage(self, name: str, total: float | None = None) -> Iterator[None]:
        self.progress.start(name, total)
        started = time.perf_counter()
        yield
        self.timings[name] = self.timings.get(name, 0.0) + time.perf_counter() - started

    def steps(
        self, name: str, function: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> list[Result]:
        """One task for each item, shown under its own name but timed with the stage that it is part of."""
        self.progress.start(name, len(items))
        results = []
        for result in self.executor.map(function, shared, items):
            results.append(result)
            self.progress.advance()
        return results

    def map(
        self,
        name: str,
        function: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Iterable[Item],
        count: int | None = None,
    ) -> Iterator[Result]:
        """A stage that is one task for each item. Give `count` for items that are made as they are needed."""
        with self.stage(name, len(items) if isinstance(items, Sized) else count):
            for result in self.executor.map(function, shared, items):
                yield result
                self.progress.advance()
