"""The command line: parse, call one function, print."""

import gc
import glob
import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from demassim.cli.commands import make_app


def main() -> None:
    """Run one command in a process of its own. A program that imports demassim gets none of these settings."""
    _restart_if_names_are_ascii()
    # The matrices are small, and starting BLAS's threads takes longer than multiplying them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Looking for its plugins makes pydantic open the metadata of every installed package.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    # The libraries create many lasting objects as they load, which the collector would scan again and again.
    gc.set_threshold(1_000_000, 20, 100)
    # rasterio hushes this about its own scratch rasters, but not reliably in threads.
    warnings.filterwarnings("ignore", "Dataset has no geotransform")
    arguments = _arguments()
    try:
        make_app(arguments)(arguments, prog_name="demassim")
    finally:
        gc.freeze()  # spares the exit its last collections


def __getattr__(name: str) -> Any:
    """`app` is the whole typer application, made when it is asked for."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return make_app()


def _is_our_process() -> bool:
    program = Path(sys.argv[0])
    return program.name == "demassim" or program.parts[-2:] == ("demassim", "__main__.py")


def _restart_if_names_are_ascii() -> None:
    """Under an ASCII locale Python can open no accented name, and only a new start can change that. GDAL uses UTF-8."""
    if _is_our_process() and sys.getfilesystemencoding() == "ascii" and not sys.flags.utf8_mode:
        environment = {"PYTHONIOENCODING": "ascii"} | dict(os.environ)
        with suppress(OSError):
            os.execve(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]], environment)


def _arguments() -> list[str]:
    """Given none, typer would expand every glob on Windows, even one in quotes, and a model's tiles with it."""
    is_typed = sys.platform == "win32" and "--events" not in sys.argv  # a program's arguments are meant as they are
    return list(map(_as_a_shell_would, sys.argv[1:])) if is_typed else sys.argv[1:]


def _as_a_shell_would(argument: str) -> str:
    """A glob with several matches is left to the command, which knows what to leave out."""
    argument = os.path.expandvars(os.path.expanduser(argument))  # noqa: PTH111 - it may be no path
    is_pattern = glob.has_magic(argument) and not os.path.lexists(argument)
    matches = glob.glob(argument, recursive=True) if is_pattern else []  # noqa: PTH207
    return matches[0] if len(matches) == 1 else argument
