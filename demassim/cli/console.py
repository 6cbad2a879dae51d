"""How every command prints its progress, results and errors.

The streams may have any encoding and width, and nobody may be reading them any more.
"""

import codecs
import errno
import io
import json
import os
import signal
import sys
import textwrap
import threading
import time
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TextIO

import typer

from demassim.core.errors import DemassimError, OutputError, SettingsError, SurveyRejectedError
from demassim.core.notices import code_of, message_of
from demassim.core.progress import Progress
from demassim.io.files.addresses import presentable
from demassim.io.files.outputs import OUT_OF_ROOM, not_written

FAILED, BAD_USAGE, REJECTED, INTERRUPTED = 1, 2, 3, 130
_LOG_SECONDS = 60.0
_WATCH_SECONDS = 0.1
_SPELLED = {"²": "2", "³": "3", "±": "+/-", "°": " deg", "×": "x", "…": "...", "–": "-"}
_HANDLER = "demassim.spell"
wants_events = ContextVar("wants_events", default=False)
stop_file = ContextVar[Path | None]("stop_file", default=None)


class _StageLog:
    """A plain line now and then for as long as a stage lasts, where there is no bar."""

    def __init__(self, stage: str, total: float | None) -> None:
        self.done, self.fetched = 0.0, ""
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
            minutes = (time.monotonic() - self._started) / 60
            say(sys.stderr, f"progress: {self._stage}: {state} after {minutes:.0f} min{self.fetched}")


class Console(Progress):
    """Results go to stdout; progress, warnings and errors go to stderr."""

    def __init__(self, json: bool, quiet: bool, verbose: bool) -> None:
        self._json, self._quiet, self._verbose = json, quiet, verbose
        self._bar: Any = None
        self._task: Any = None
        self._fetched = ""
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

                columns = (
                    *rich.progress.Progress.get_default_columns(),
                    rich.progress.TimeElapsedColumn(),
                    rich.progress.TextColumn("{task.fields[fetched]}"),
                )
                self._bar = rich.progress.Progress(*columns, console=rich.console.Console(stderr=True), transient=True)
                self._bar.start()
            else:
                self._bar.remove_task(self._task)
            self._task = self._bar.add_task(f"{stage:<14}", total=total, fetched=self._fetched)

    def fetched(self, total: int) -> None:
        self._fetched = f", {total / 1e6:,.1f} MB fetched"
        if self._bar is not None:
            with suppress(KeyError):  # a worker may report between two stages
                self._bar.update(self._task, fetched=self._fetched)
        if self._log is not None:
            self._log.fetched = self._fetched

    def advance(self, amount: float = 1) -> None:
        if self._bar is not None:
            self._bar.advance(self._task, amount)
        if self._log is not None:
            self._log.done += amount

    def note(self, sentence: str) -> None:
        if not self._quiet:
            self._tell("note", sentence)

    def error(self, message: str) -> None:
        self._tell("error", message)

    def _tell(self, kind: str, message: str) -> None:
        say(sys.stderr, f"{kind}: {message}")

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
            self._tell("warning", warning)
        if self._json:
            write(sys.stdout, as_json(data))
        if not self._quiet:
            for sentence in sentences:
                self._summarise(sentence)

    def _summarise(self, sentence: str) -> None:
        if not self._json:
            say(sys.stdout, sentence)


class _EventConsole(Console):
    """For another program to read: a line of JSON on stderr for each thing that happens."""

    def __init__(self, json: bool, quiet: bool, verbose: bool) -> None:
        super().__init__(json, quiet, verbose)
        self._lock = threading.RLock()  # workers report too
        self._total: float | None = None
        self._done, self._percent = 0.0, 0

    def start(self, stage: str, total: float | None) -> None:
        self._total, self._done, self._percent = None if self._quiet else total, 0.0, 0
        if not self._quiet:
            self._tell("stage", stage)

    def advance(self, amount: float = 1) -> None:
        with self._lock:
            self._done += amount
            if self._total and (percent := min(int(100 * self._done / self._total), 100)) > self._percent:
                self._percent = percent
                self._send(event="progress", percent=percent)

    def _tell(self, kind: str, message: str) -> None:
        self._send(event=kind, text=presentable(message), code=code_of(message))

    def _summarise(self, sentence: str) -> None:
        self._tell("summary", sentence)

    def _send(self, **event: object) -> None:
        with self._lock:
            write(sys.stderr, json.dumps(event) + "\n")


def make_console(json: bool, quiet: bool, verbose: bool) -> Console:
    return (_EventConsole if wants_events.get() else Console)(json, quiet, verbose)


@contextmanager
def _stopping_at(file: Path | None) -> Iterator[None]:
    """On Windows, a program without a console has no signal to send that lets a run clean up."""
    ended = threading.Event()

    def watch(file: Path) -> None:
        while not ended.wait(_WATCH_SECONDS):
            if os.path.lexists(file):
                # Only a signal to the whole process wakes a main thread that waits, but on Windows that one kills.
                if sys.platform == "win32":
                    signal.raise_signal(signal.SIGTERM)
                else:
                    os.kill(os.getpid(), signal.SIGTERM)
                return

    if file is not None:
        threading.Thread(target=watch, args=(file,), daemon=True).start()
    try:
        yield
    finally:
        ended.set()


@contextmanager
def reporting(json: bool, quiet: bool, verbose: bool) -> Iterator[Console]:
    """A console for one command, which turns whatever goes wrong into a short message and an exit code."""
    console = make_console(json, quiet, verbose)
    if threading.current_thread() is threading.main_thread():
        # A polite kill then cleans up as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with _stopping_at(stop_file.get()):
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
        return message_of(error), REJECTED
    if isinstance(error, DemassimError):
        return message_of(error), BAD_USAGE if isinstance(error, SettingsError) else FAILED
    if isinstance(error, KeyboardInterrupt):
        return "interrupted; nothing was left half written.", INTERRUPTED
    if isinstance(error, MemoryError):
        return "out of memory. Lower --workers, or in an update --tile-size or --max-gap.", FAILED
    if isinstance(error, OSError) and error.errno in OUT_OF_ROOM:
        return str(not_written(error.filename or "a scratch file", str(error.strerror), error.errno)), FAILED
    return f"a fault in demassim ({type(error).__name__}: {error}). Run again with -v, and report it.", FAILED


def tolerate_any_text() -> None:
    """Windows gives redirected output a code page, and most of those lack a sign that the summaries use."""
    codecs.register_error(_HANDLER, _spell)
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # closed from the start, as under pythonw
            setattr(sys, name, io.StringIO())
        stream = getattr(sys, name)
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(_SPELLED.get(c, ascii(c)[1:-1]) for c in error.object[error.start : error.end]), error.end


def say(stream: TextIO, text: str) -> None:
    """One message. A terminal gets it in lines that end between words; a file or a pipe gets it unbroken."""
    # Names and fields come from files, and must not be able to drive the terminal.
    lines = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in presentable(text)).split("\n")
    if width := _terminal_width(stream):
        lines = [_wrapped(line, width) for line in lines]
    write(stream, "\n".join(lines) + "\n")


def write(stream: TextIO, text: str) -> None:
    """A reader such as `head` may leave early. That stops no work, and is no failure."""
    try:
        stream.write(text)
        stream.flush()
    except OSError as error:
        # Otherwise Python tries the rest again as it exits.
        with suppress(OSError), Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        # Windows reports a closed pipe as EINVAL.
        if stream is sys.stdout and error.errno not in (errno.EPIPE, errno.EINVAL):
            raise OutputError(f"the result could not be printed ({error.strerror}). Send it elsewhere.") from None


def _terminal_width(stream: TextIO) -> int:
    try:
        return os.get_terminal_size(stream.fileno()).columns
    except (OSError, ValueError):
        return 0


def _wrapped(line: str, width: int) -> str:
    indent = " " * (len(line) - len(line.lstrip()) + 2)
    # Some consoles add an empty line after one that is full.
    return textwrap.fill(
        line, max(width - 1, 20), subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
