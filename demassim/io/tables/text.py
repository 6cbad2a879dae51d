"""A text file as blocks of whole lines, whatever its encoding and line ends."""

import codecs
import locale
import math
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from charset_normalizer import from_bytes

from demassim.core.errors import InputError

MAX_LINE_BYTES = 65_536
BLOCK_BYTES = 1 << 21

_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_CONTROL_BYTES = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_PROBE_BYTES = 4096


@dataclass(frozen=True)
class Block:
    """Lines that each end in a line feed, in UTF-8 or a code page that extends ASCII."""

    first_line: int
    data: bytes

    def lines(self) -> Iterator[tuple[int, str]]:
        for number, line in enumerate(self.data.split(b"\n")[:-1], self.first_line):
            yield number, decoded(line)

    def from_line(self, number: int) -> "Block":
        if number <= self.first_line:
            return self
        return Block(number, self.data.split(b"\n", number - self.first_line)[-1])


def encoding_of(raw: bytes) -> str | None:
    """A Unicode encoding, or else what Windows saves as "ANSI" here. None if it is neither.

    Settings and headings hold too few letters to tell code pages apart: given all, charset-normalizer takes a German
    job file for Chinese. Nor are they prose, so no reading is dropped for looking messy.
    """
    ansi = locale.getencoding() if sys.platform == "win32" else "cp1252"
    candidates = ["utf_8", ansi, *(_WIDE_ENCODINGS if b"\0" in raw else [])]
    best = from_bytes(raw, cp_isolation=candidates, threshold=math.inf, preemptive_behaviour=False).best()
    return best.encoding if best else None


def decoded(text: bytes) -> str:
    try:
        return text.decode().lstrip("\ufeff")
    except UnicodeDecodeError:
        # Digits and separators are the same in every code page, so a wrong guess can only garble a name.
        return text.decode("cp1252", "replace")


def line_error(path: Path, number: int, cause: str, fix: str) -> InputError:
    return InputError(f"{path}, line {number}: {cause}. {fix}")


def shown(text: str) -> str:
    """A piece of a file, short enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def read_blocks(path: Path, location: Path) -> Iterator[Block]:
    """The file at `location`, which messages call `path`."""
    number, rest = 1, b""
    for piece in _pieces(path, location):
        data = rest + piece
        # A carriage return at the end may be half of a pair.
        held = b"\r" if data.endswith(b"\r") else b""
        data = data.removesuffix(held)
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        _check_lines(path, number, data)
        end = data.rfind(b"\n") + 1
        rest = data[end:] + held
        if end:
            yield Block(number, data[:end])
            number += data.count(b"\n")
    # DOS programs end a file with Ctrl-Z.
    if last := rest.rstrip(b"\r\x1a"):
        yield Block(number, last + b"\n")


def _pieces(path: Path, location: Path) -> Iterator[bytes]:
    try:
        with location.open("rb") as file:
            encoding = _wide_encoding(path, file.read(_PROBE_BYTES))
            decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
            file.seek(0)
            while piece := file.read(BLOCK_BYTES):
                yield decoder.decode(piece).encode() if decoder else piece
            if decoder:
                decoder.decode(b"", final=True)
    except UnicodeError:
        raise InputError(f"{path}: its Unicode text is damaged or cut short. Copy or export it again.") from None
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}). Check its permissions.") from None


def _wide_encoding(path: Path, start: bytes) -> str | None:
    if start.startswith(_PACKED):
        raise InputError(f"{path}: it is a workbook or an archive, not text. Save it as CSV, or unpack it.")
    found = encoding_of(start[: len(start) // 4 * 4])  # whole characters, even if the file is cut short
    encoding = found if found in _WIDE_ENCODINGS else None
    if _CONTROL_BYTES.search(start.decode(encoding, "ignore").encode() if encoding else start):
        raise InputError(f"{path}: it holds binary data, not a table of text. Check that it is the right file.")
    return encoding


def _check_lines(path: Path, number: int, data: bytes) -> None:
    if (zero := data.find(b"\0")) >= 0:
        number += data.count(b"\n", 0, zero)
        raise line_error(path, number, "binary data interrupts the text", "Copy or export the file again.")
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        end = data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if end < 0:
            number += data.count(b"\n", 0, start)
            cause = f"it is longer than the limit of {MAX_LINE_BYTES:,} bytes"
            raise line_error(path, number, cause, "A table needs one point on each line.")
        start = end + 1
