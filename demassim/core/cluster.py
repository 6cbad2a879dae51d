"""Running tasks on a Dask cluster whose workers share this machine's file system."""

import pickle
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from demassim.core.errors import DemassimError, InputError
from demassim.core.executors import Item, Result, Shared, available_cores
from demassim.core.version import __version__

_CONNECT_SECONDS = 10
_WORKER_WAIT_SECONDS = 120
_POLL_SECONDS = 2


class Cluster:
    """What tasks share goes through a scratch file rather than through a worker, so any worker may be lost."""

    def __init__(self, client: Any, name: str, scratch: Path) -> None:
        self._client, self._name, self._scratch = client, name, scratch
        self._wait_for_a_worker()
        self.workers = max(sum(client.nthreads().values()), 1)

    def map(
        self, function: Callable[[Shared, Item], Result], shared: Shared, items: Iterable[Item]
    ) -> Iterator[Result]:
        path = self._scratch / f"{uuid.uuid4().hex}.shared"
        path.write_bytes(pickle.dumps((function, shared)))
        waiting: deque[Any] = deque()
        try:
            for item in items:
                waiting.append(self._client.submit(_call, str(path), __version__, pickle.dumps(item), pure=False))
                if len(waiting) > 2 * self.workers:
                    yield self._result(waiting.popleft())
            while waiting:
                yield self._result(waiting.popleft())
        finally:
            self._client.cancel(list(waiting))

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        while True:
            try:
                return future.result(timeout=_POLL_SECONDS)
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
    return function(shared, pickle.loads(item))


@lru_cache(maxsize=2)
def _load(path: str) -> Any:
    try:
        return pickle.loads(Path(path).read_bytes())
    except FileNotFoundError:
        raise DemassimError(
            f"{Path(path).parent}: a worker cannot see it. Keep inputs and output on a file system that all share."
        ) from None
