"""`compile`: fill the cache of kernels ahead of time. An update does the same for its own when it finds none."""

import os
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from numba.core.errors import NumbaError

from demassim.core.checks import check_positive
from demassim.core.errors import OutputError
from demassim.core.kernel_cache import UNSAVED, would_compile
from demassim.core.progress import Progress
from demassim.workflows.compile.listing import listed
from demassim.workflows.compile.sharing import compile_together


@dataclass(frozen=True)
class CompileResult:
    """What `compile_kernels` did.

    Attributes
    ----------
    kernels : int
        How many compiled routines are ready.
    folder : Path
        The folder that they are cached under.
    seconds : float
        How long it took.

    Examples
    --------
    >>> import demassim
    >>> print(demassim.compile_kernels().folder)  # doctest: +SKIP
    """

    kernels: int
    folder: Path
    seconds: float

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        return [f"{self.kernels} kernels are ready under {self.folder}, after {self.seconds:.0f} s."]


def compile_kernels(*, workers: int | None = None, progress: Progress | None = None) -> CompileResult:
    """Compile all of demassim's numerical routines for this processor, so that no later run waits for them.

    This is optional: each is otherwise compiled when it is first needed. Those in the cache already are kept.

    Parameters
    ----------
    workers : int, optional
        How many processes to use. By default one for each core.
    progress : Progress, optional
        Is told of each kernel. By default nothing is shown.

    Returns
    -------
    CompileResult
        The number of kernels, and their folder.

    Raises
    ------
    OutputError
        If no cache can be written. Set `NUMBA_CACHE_DIR` to a folder that can.
    SettingsError
        If `workers` is not positive.

    Examples
    --------
    >>> import demassim
    >>> result = demassim.compile_kernels()  # doctest: +SKIP
    """
    check_positive(workers=workers)
    started, entries = time.perf_counter(), listed()
    folders = [entry.kernel.stats.cache_path for entry in entries]
    if not all(folders):
        raise OutputError(
            "the kernels cannot be kept: neither demassim's folder nor your cache folder can be written. "
            "Set NUMBA_CACHE_DIR to a folder that can."
        )
    UNSAVED.clear()
    compile_together(None, workers, progress or Progress())
    folder = Path(os.path.commonpath(folders))
    if UNSAVED:
        raise OutputError(
            f"{folder}: the kernels cannot be written ({UNSAVED[0].strerror}). Set NUMBA_CACHE_DIR to another folder."
        )
    return CompileResult(len(entries), folder, time.perf_counter() - started)


def compile_if_first_run(group: str, workers: int | None, progress: Progress) -> None:
    """The largest kernel stands for the rest. Any other that is missing compiles when it is called."""
    # This only saves time. A kernel that cannot be compiled will say so when it is called.
    with suppress(NumbaError, AttributeError, TypeError):
        largest = listed(group)[0]
        if largest.kernel.stats.cache_path and would_compile(largest.compile):
            compile_together(group, workers, progress)
