"""The workers that an update's settings ask for."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from threadpoolctl import threadpool_limits

from demassim.core.cluster import cluster
from demassim.core.compiled import on_first_compilation
from demassim.core.executors import Threads
from demassim.core.progress import Progress
from demassim.core.run import Run
from demassim.update.settings import UpdateSettings

_COMPILING = "compiling for this processor, which takes about a minute the first time; later runs start at once."


@contextmanager
def running(settings: UpdateSettings, scratch: Path, progress: Progress | None) -> Iterator[Run]:
    progress = progress or Progress()
    # The matrices are small: threads inside BLAS would only spin, and make the sums depend on their number.
    with threadpool_limits(1), on_first_compilation(lambda: progress.note(_COMPILING)):
        if settings.scheduler is None:
            yield Run(Threads(settings.workers), scratch, progress)
        else:
            with cluster(settings.scheduler, settings.workers, scratch) as executor:
                yield Run(executor, scratch, progress)
