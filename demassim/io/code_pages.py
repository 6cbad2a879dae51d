"""Text that Windows programs save as "ANSI"."""

import locale
import sys
from collections.abc import Iterator
from contextlib import suppress

# Western Europe first. The last three are those of the console, which `echo ... > job.yaml` writes.
_PAGES = (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874, 932, 936, 949, 950, 850, 852, 866)


def in_code_pages(raw: bytes) -> Iterator[str]:
    """The text as each code page that can hold it reads it, the likeliest first. Lines in UTF-8 stay that."""
    own = [locale.getencoding()] if sys.platform == "win32" else []
    for page in (*own, *(f"cp{number}" for number in _PAGES)):
        with suppress(UnicodeDecodeError, LookupError):
            yield "".join(_decoded(line, page) for line in raw.removeprefix(b"\xef\xbb\xbf").splitlines(keepends=True))


def _decoded(line: bytes, page: str) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode(page)
