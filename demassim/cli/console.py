"""What every command shares: its common flags, its progress bar, and how it prints results and errors."""

import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from demassim.cli.streams import say, write
from demassim.core.errors import DemassimError, SettingsError, SurveyRejectedError
from demassim.core.progress import Progress
from demassim.io.files.outputs import OUT_OF_ROOM, not_written

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace outputs that exist.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]
Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Also print each stage, and tracebacks.")]

FAILED, BAD_USAGE, REJECTED, INTERRUPTED = 1, 2, 3, 130
_LOG_SECONDS = 60.0


class _StageLog:
    """A plain line now and then for as long as a stage lasts, where there is no bar."""

    def __init__(self, stage: str, total: float | None) -> None:
        self.done = 0.0
        self._stage, self._total, self._started = stage, total, time.monotonic()
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._write, daemon=True)
        self._thread.start()

    def end(self) -> None:
        self._ended.set()
        self._thread.join()

    def _write(self) -> None:
        while not self._ended.wait(_LOG_SECONDS):
            state = f"{min(self.done / self._total, 1):.0%}" if self._total else "still running"
            say(sys.stderr, f"progress: {self._stage}: {state} after {(time.monotonic() - self._started) / 60:.0f} min")


class Console(Progress):
    """Results go to stdout; progress, warnings and errors go to stderr."""

    def __init__(self, json: bool, quiet: bool, verbose: bool) -> None:
        self._json, self._quiet, self._verbose = json, quiet, verbose
        self._bar: Any = None
        self._task: Any = None
        self._log: _StageLog | None = None

    def start(self, stage: str, total: float | None) -> None:
        if self._verbose:
            say(sys.stderr, f"stage: {stage}")
        if self._verbose or not (self._quiet or sys.stderr.isatty()):
            self.close()
            self._log = _StageLog(stage, total)
        elif not self._quiet:
            if self._bar is None:
                import rich.console
                import rich.progress

                columns = *rich.progress.Progress.get_default_columns(), rich.progress.TimeElapsedColumn()
                self._bar = rich.progress.Progress(*columns, console=rich.console.Console(stderr=True), transient=True)
                self._bar.start()
            else:
                self._bar.remove_task(self._task)
            self._task = self._bar.add_task(f"{stage:<14}", total=total)

    def advance(self, amount: float = 1) -> None:
        if self._bar is not None:
            self._bar.advance(self._task, amount)
        if self._log is not None:
            self._log.done += amount

    def note(self, sentence: str) -> None:
        if not self._quiet:
            say(sys.stderr, f"note: {sentence}")

    def error(self, message: str) -> None:
        say(sys.stderr, f"error: {message}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None
        if self._log is not None:
            self._log.end()
            self._log = None

    def finish(
        self, data: Any, sentences: Iterable[str], warnings: Iterable[str] = (), notes: Iterable[str] = ()
    ) -> None:
        """Print a result: `data` under --json, and otherwise the sentences."""
        from demassim.report.as_json import as_json

        self.close()
        for note in notes:
            self.note(note)
        for warning in warnings:
            say(sys.stderr, f"warning: {warning}")
        if self._json:
            write(sys.stdout, as_json(data))
        elif not self._quiet:
            for sentence in sentences:
                say(sys.stdout, sentence)


def arguments_of(context: typer.Context) -> dict[str, Any]:
    """A command's arguments and flags, which have the names of its function's, without those for the console."""
    return {name: value for name, value in context.params.items() if name not in ("json", "quiet", "verbose")}


@contextmanager
def reporting(json: bool, quiet: bool, verbose: bool) -> Iterator[Console]:
    """A console for one command, which turns whatever goes wrong into a short message and an exit code."""
    console = Console(json, quiet, verbose)
    if threading.current_thread() is threading.main_thread():
        # A polite kill then cleans up as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield console
    except typer.Exit:
        raise
    except (Exception, KeyboardInterrupt) as error:
        console.close()
        if isinstance(error, SurveyRejectedError):
            console.finish(error.report, [], error.report["warnings"])
        if verbose:
            write(sys.stderr, traceback.format_exc())
        message, code = _explain(error)
        console.error(message)
        raise typer.Exit(code) from None
    finally:
        console.close()


def _explain(error: BaseException) -> tuple[str, int]:
    if isinstance(error, SurveyRejectedError):
        return str(error), REJECTED
    if isinstance(error, DemassimError):
        return str(error), BAD_USAGE if isinstance(error, SettingsError) else FAILED
    if isinstance(error, KeyboardInterrupt):
        return "interrupted; nothing was left half written.", INTERRUPTED
    if isinstance(error, MemoryError):
        return "out of memory. Lower --workers, or in an update --tile-size or --max-gap.", FAILED
    if isinstance(error, OSError) and error.errno in OUT_OF_ROOM:
        return str(not_written(error.filename or "a scratch file", str(error.strerror), error.errno)), FAILED
    return f"a fault in demassim ({type(error).__name__}: {error}). Run again with -v, and report it.", FAILED
