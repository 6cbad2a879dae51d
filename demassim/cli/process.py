"""Settings for a process that runs one command and ends. A program that imports demassim gets none of them."""

import atexit
import gc
import glob
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from demassim.cli.heap import prepare_heap
from demassim.cli.libraries import LightLoading
from demassim.io.survey.read_ahead import reading_ahead


def prepare() -> None:
    _restart_if_names_are_ascii()
    # The matrices are small, and starting BLAS's threads takes longer than multiplying them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The libraries create many lasting objects as they load, which the collector would scan again and again.
    gc.set_threshold(1_000_000, 20, 100)
    # Looking for its plugins makes pydantic open the metadata of every installed package.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    sys.meta_path.insert(0, LightLoading())
    prepare_heap()


def _is_our_process() -> bool:
    program = Path(sys.argv[0])
    return program.name == "demassim" or program.parts[-2:] == ("demassim", "__main__.py")


def _restart_if_names_are_ascii() -> None:
    """Under an ASCII locale Python can open no accented name, and only a new start can change that. GDAL uses UTF-8."""
    if _is_our_process() and sys.getfilesystemencoding() == "ascii" and not sys.flags.utf8_mode:
        environment = {"PYTHONIOENCODING": "ascii"} | dict(os.environ)
        with suppress(OSError):
            os.execve(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]], environment)


def arguments() -> list[str]:
    """Given none, typer would expand every glob on Windows, even one in quotes, and a model's tiles with it."""
    return list(map(_as_a_shell_would, sys.argv[1:])) if sys.platform == "win32" else sys.argv[1:]


def _as_a_shell_would(argument: str) -> str:
    """A glob with several matches is left to the command, which knows what to leave out."""
    argument = os.path.expandvars(os.path.expanduser(argument))  # noqa: PTH111 - it may be no path
    is_pattern = glob.has_magic(argument) and not os.path.lexists(argument)
    matches = glob.glob(argument, recursive=True) if is_pattern else []  # noqa: PTH207
    return matches[0] if len(matches) == 1 else argument


def head_start(arguments: list[str]) -> AbstractContextManager[None]:
    """Start to decode the survey of a plain `update OLD NEW`, before the flags are parsed."""
    leading = list(takewhile(lambda argument: not argument.startswith("-"), arguments))
    is_local = leading[:1] == ["update"] and not any(argument.startswith("--scheduler") for argument in arguments)
    return reading_ahead(leading[2:] if is_local else [])


@contextmanager
def ending_quickly() -> Iterator[None]:
    """Spare the exit its last collections and, after a success, the libraries' teardown. All files are closed."""
    # Handlers run in reverse, so this follows those of all that is loaded later.
    atexit.register(_leave)
    has_succeeded = False
    try:
        yield
    except SystemExit as end:
        has_succeeded = not end.code
        raise
    finally:
        gc.freeze()
        if not (has_succeeded and _is_our_process()):
            atexit.unregister(_leave)


def _leave() -> None:
    with suppress(OSError, ValueError):
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
        os._exit(0)
