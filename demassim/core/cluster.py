"""Running tasks on a Dask cluster whose workers share this machine's file system."""

import os
import pickle
import stat
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

from demassim.core.errors import DemassimError, InputError
from demassim.core.run import Item, Result, Shared, available_cores
from demassim.core.version import __version__

_CONNECT_SECONDS = 10
_WORKER_WAIT_SECONDS = 120
_POLL_SECONDS = 0.5
_FETCH_SECONDS = 10


class Cluster:
    """What tasks share goes through a scratch file rather than through a worker, so any worker may be lost."""

    def __init__(self, client: Any, name: str, scratch: Path) -> None:
        self._client, self._name, self._scratch = client, name, scratch
        self._wait_for_a_worker()
        self._threads, self._counted_at = 1, -_POLL_SECONDS

    @property
    def workers(self) -> int:
        """Workers come and go, so the scheduler is asked again and again. The client's own list of them is capped."""
        if time.monotonic() - self._counted_at >= _POLL_SECONDS:
            self._threads, self._counted_at = max(sum(self._client.nthreads().values()), 1), time.monotonic()
        return self._threads

    def map(
        self, function: Callable[[Shared, Item], Result], shared: Shared, items: Iterable[Item]
    ) -> Iterator[Result]:
        path = self._scratch / f"{uuid.uuid4().hex}.shared"
        path.write_bytes(pickle.dumps((function, shared)))
        with suppress(OSError):
            path.chmod(path.stat().st_mode | stat.S_IRGRP)
        waiting: deque[Any] = deque()
        unsent = iter(items)
        try:
            while True:
                for item in islice(unsent, max(2 * self.workers + 1 - len(waiting), 0)):
                    waiting.append(self._client.submit(_call, str(path), __version__, pickle.dumps(item), pure=False))
                if not waiting:
                    return
                if results := self._result_if_ready(waiting[0]):
                    waiting.popleft()
                    yield results.pop()
        finally:
            self._client.cancel(list(waiting))

    def _result_if_ready(self, future: Any) -> list[Any]:
        """The result, or nothing after a short wait."""
        from distributed import KilledWorker, wait

        try:
            with self._client.as_current():
                wait(future, timeout=_POLL_SECONDS)
        except TimeoutError:
            self._wait_for_a_worker()
            return []
        while True:
            try:
                return [future.result(timeout=_FETCH_SECONDS)]
            except TimeoutError:
                self._wait_for_a_worker()
            except KilledWorker:
                raise DemassimError(
                    f"{self._name}: one task brought down worker after worker. "
                    "Give them more memory, or lower --tile-size."
                ) from None

    def _wait_for_a_worker(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=_WORKER_WAIT_SECONDS)
        except TimeoutError:
            raise DemassimError(
                f"{self._name}: the scheduler has had no worker for {_WORKER_WAIT_SECONDS} s. "
                "Start one with dask worker."
            ) from None


@contextmanager
def cluster(scheduler: str, workers: int | None, scratch: Path) -> Iterator[Cluster]:
    """The cluster at an address, or a new one on this machine for "local"."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise DemassimError(
            '--scheduler needs Dask. Install it with: pip install "demassim[cluster]" '
            '(in a clone: pip install ".[cluster]")'
        ) from None
    with ExitStack() as stack:
        address: Any = scheduler
        if scheduler == "local":
            layout = {"n_workers": workers or available_cores(), "threads_per_worker": 1}
            quiet = {"dashboard_address": None, "silence_logs": 50, "local_directory": str(scratch)}
            address = stack.enter_context(LocalCluster(host="127.0.0.1", **layout | quiet))
        try:
            client = stack.enter_context(Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError):
            raise InputError(
                f"{scheduler}: no Dask scheduler answers there. Give its address as tcp://HOST:PORT, or local."
            ) from None
        yield Cluster(client, scheduler, scratch)


def _call(path: str, version: str, item: bytes) -> Any:
    if version != __version__:
        raise DemassimError(f"a worker has demassim {__version__}, not {version}. Install the same version on all.")
    function, shared = _load(path)
    with _GROUP_ACCESS:
        return function(shared, pickle.loads(item))


class _GroupAccess:
    """While any task runs, a worker's umask lets its group in: the client and other workers may be other users."""

    def __init__(self) -> None:
        self._lock, self._tasks, self._own_umask = threading.Lock(), 0, 0

    def __enter__(self) -> None:
        with self._lock:
            if self._tasks == 0:
                self._own_umask = os.umask(stat.S_IRWXO)
                os.umask(self._own_umask & ~stat.S_IRWXG)
            self._tasks += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._tasks -= 1
            if self._tasks == 0:
                os.umask(self._own_umask)


_GROUP_ACCESS = _GroupAccess()


@lru_cache(maxsize=2)
def _load(path: str) -> Any:
    try:
        return pickle.loads(Path(path).read_bytes())
    except FileNotFoundError:
        raise DemassimError(
            f"{Path(path).parent}: a worker cannot see it. Keep inputs and output on a file system that all share."
        ) from None
    except PermissionError:
        raise DemassimError(
            f"{Path(path).parent}: a worker may not read it. Give the output's folder to a group that you and "
            "the workers are all in, and let that group pass through the folders above it."
        ) from None
