"""Writing to stdout and stderr, whatever their encoding and width, and whether or not anyone still reads them."""

import codecs
import errno
import io
import os
import sys
import textwrap
from contextlib import suppress
from pathlib import Path
from typing import TextIO

from demassim.core.errors import OutputError

_SPELLED = {"²": "2", "³": "3", "±": "+/-", "°": " deg", "×": "x", "…": "...", "–": "-"}
_HANDLER = "demassim.spell"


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
    lines = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text).split("\n")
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
