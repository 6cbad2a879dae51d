"""What a job runs with: workers, a scratch folder, and somewhere to say how it is going."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from demassim.core.executors import Executor, Item, Result, Shared
from demassim.core.progress import Progress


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

    def aside(self, function: Callable[[], Result]) -> Callable[[], Result]:
        """Start `function` beside the caller's own work, if there is a worker to spare. Call the result to get it."""
        if self.executor.workers == 1:
            return cache(function)
        pool = ThreadPoolExecutor(1)
        future = pool.submit(function)
        pool.shutdown(wait=False)
        return future.result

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
