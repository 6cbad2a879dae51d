"""A text file as blocks of whole lines, whatever its encoding and line ends."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from demassim.core.errors import InputError

MAX_LINE_BYTES = 65_536
BLOCK_BYTES = 1 << 21

# The mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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
        raise InputError(f"{path}: its {encoding} text is damaged or cut short. Copy or export it again.") from None
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}). Check its permissions.") from None


def _wide_encoding(path: Path, start: bytes) -> str | None:
    if start.startswith(_PACKED):
        raise InputError(f"{path}: it is a workbook or an archive, not text. Save it as CSV, or unpack it.")
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if encoding is None and max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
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
