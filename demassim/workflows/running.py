"""The workers that a command runs on."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from threadpoolctl import threadpool_limits

from demassim.core.choices import check_positive
from demassim.core.cluster import cluster
from demassim.core.compiled import on_first_compilation
from demassim.core.progress import Progress
from demassim.core.run import Executor, Run, Threads
from demassim.io.files.outputs import share_with_group

_COMPILING = "compiling for this processor, which only a first run does; later runs start at once."


@contextmanager
def running(
    workers: int | None,
    scratch: Path | None,
    progress: Progress | None,
    scheduler: str | None = None,
) -> Iterator[Run]:
    """Threads, or Dask if there is a `scheduler`. Without `scratch`, a temporary folder serves."""
    check_positive(workers=workers)
    told = progress or Progress()
    with ExitStack() as stack:
        # The matrices are small: threads inside BLAS would only spin, and make the sums depend on their number.
        stack.enter_context(threadpool_limits(1))
        stack.enter_context(on_first_compilation(lambda: told.note(_COMPILING)))
        scratch = scratch or Path(stack.enter_context(TemporaryDirectory(prefix="demassim-")))
        if scheduler and scheduler != "local":
            share_with_group(scratch)
        executor: Executor = (
            stack.enter_context(cluster(scheduler, workers, scratch.absolute())) if scheduler else Threads(workers)
        )
        yield Run(executor, scratch, told)
