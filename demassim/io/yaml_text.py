"""The text of a YAML file, in whatever encoding an editor saved it."""

import glob
import locale
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import yaml

from demassim.core.errors import InputError

MAX_BYTES = 1 << 20
_SEPARATOR = re.compile(r"^[-\s]+|:\xa0")
# What Windows saves as "ANSI", Western Europe first. The last three are the console's, which `echo > job.yaml` writes.
_CODE_PAGES = (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874, 932, 936, 949, 950, 850, 852, 866)


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as failure:
        raise InputError(f"{path}: cannot be read ({failure.strerror}). Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: over {MAX_BYTES >> 20} MiB, too large for settings. Give a YAML file.")
    encoding = _encoding(raw)
    try:
        return _tidied(raw.decode(encoding))
    except UnicodeDecodeError as failure:
        readings = [_tidied(text) for text in _in_code_pages(raw)] if encoding == "utf-8" else []
        if not readings:
            line = raw.count(b"\n", 0, failure.start) + 1
            raise InputError(f"{path}, line {line}: not text in a known encoding. Save it as UTF-8.") from None
    # Nothing in a file tells its code page, but only the right one spells the names of the files that it speaks of.
    return max(dict.fromkeys(readings), key=lambda text: _files_named(text, path.parent))


def _in_code_pages(raw: bytes) -> Iterator[str]:
    """The text as each code page that can hold it reads it, the likeliest first. Lines in UTF-8 stay that."""
    own = [locale.getencoding()] if sys.platform == "win32" else []
    for page in (*own, *(f"cp{number}" for number in _CODE_PAGES)):
        with suppress(UnicodeDecodeError, LookupError):
            yield "".join(_decoded(line, page) for line in raw.removeprefix(b"\xef\xbb\xbf").splitlines(keepends=True))


def _decoded(line: bytes, page: str) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode(page)


def _files_named(text: str, folder: Path) -> int:
    """How many of the accented parts of its values are the names of files or folders that exist."""
    count = 0
    with suppress(yaml.YAMLError):
        for token in yaml.scan(text, yaml.SafeLoader):
            if isinstance(token, yaml.ScalarToken) and not token.value.isascii():
                name = Path(token.value)
                count += sum(_exists(folder, part) for part in (name, *name.parents) if not part.name.isascii())
    return count


def _exists(folder: Path, name: Path) -> bool:
    with suppress(ValueError, OSError):  # a name that this system cannot spell, or no path at all
        return (folder / name).exists() or any(glob.iglob(str(name), root_dir=folder))  # noqa: PTH207
    return False


def _tidied(text: str) -> str:
    return "\n".join(_tidy(line) for line in re.split(r"\r*\n|\r", text.lstrip("\ufeff")))


def _tidy(line: str) -> str:
    """Without what editors and web pages leave unseen: trailing tabs, and no-break spaces as separators."""
    return _SEPARATOR.sub(lambda match: match[0].replace("\xa0", " "), line.rstrip(" \t"))


def _encoding(raw: bytes) -> str:
    """By the byte-order mark, or else by the zero bytes of a first ASCII character, as YAML prescribes."""
    if raw.startswith((b"\0\0\xfe\xff", b"\0\0\0")):
        return "utf-32-be"
    if raw.startswith(b"\xff\xfe\0\0") or raw[1:4] == b"\0\0\0":
        return "utf-32-le"
    if raw.startswith((b"\xfe\xff", b"\0")):
        return "utf-16-be"
    if raw.startswith(b"\xff\xfe") or raw[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8"
