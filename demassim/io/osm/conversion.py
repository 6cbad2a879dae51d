"""What osmium does: other formats to and from PBF, and tags."""

import bz2
import gzip
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from demassim.core.errors import InputError, OutputError
from demassim.io.paths import first_bytes

SUFFIXES = (".pbf", ".osm", ".osm.gz", ".osm.bz2")
_PACKINGS: dict[bytes, tuple[str, Any]] = {b"\x1f\x8b": (".gz", gzip.open), b"BZ": (".bz2", bz2.open)}
_DELETED = re.compile(rb"""<(?:node|way|relation)\s[^<>]*?(?:action=["']delete|visible=["']false)["']""")
_BYTES_AT_ONCE, _LONGEST_START_TAG = 2**22, 4096


def is_map(path: Path) -> bool:
    return path.name.lower().endswith(SUFFIXES)


def format_of(path: Path) -> str:
    """Osmium's name for it, by its contents."""
    start = first_bytes(path, 4096)
    if b"OSMHeader" in start[:64]:
        return "pbf"
    suffix, opener = _PACKINGS.get(start[:2], ("", open))
    with suppress(OSError, EOFError), opener(path, "rb") as file:
        start = file.read(4096)
    if b"<osmChange" in start:
        raise InputError(f"{path}: it is a change file, not a map. Apply it to one with osmium apply-changes.")
    if not suffix and b"<osm" not in start.replace(b"\0", b""):
        raise InputError(f"{path}: it is not an OpenStreetMap file, or its start is damaged. Name a PBF or XML file.")
    return "osm" + suffix


def marks_deletions(path: Path) -> bool:
    """Whether sound XML holds deleted elements, which osmium reads as live ones."""
    with _PACKINGS.get(first_bytes(path, 2), ("", open))[1](path, "rb") as file, suppress(OSError, EOFError):
        text = b""
        while more := file.read(_BYTES_AT_ONCE):
            text = text[-_LONGEST_START_TAG:] + more
            if (b"action=" in text or b"false" in text) and _DELETED.search(text):
                return True
    return False


def damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path}: it is damaged or cut short ({cause}). Copy or download it again.")


@contextmanager
def _osmium(path: Path) -> Iterator[Any]:
    import osmium

    try:
        yield osmium
    except (RuntimeError, ValueError, IndexError, OverflowError, osmium.InvalidLocationError) as error:
        if any(cause in str(error) for cause in ("No space", "rite failed", "quota")):
            raise OutputError(f"{path}: its copy could not be written ({error}). Free some space.") from None
        raise damaged(path, error) from None


def convert(source: Path, target: Path, name: Path) -> None:
    """To the format that `target` is named for. `name` is what errors call the source."""
    with _osmium(name) as osmium, osmium.io.Reader(osmium.io.File(str(source.absolute()), format_of(source))) as reader:
        header = reader.header()
        if header.has_multiple_object_versions:
            raise InputError(f"{name}: it holds the history of a map. Take one moment of it with osmium time-filter.")
        ending = next(suffix for suffix in SUFFIXES if target.name.lower().endswith(suffix))
        with osmium.SimpleWriter(osmium.io.File(str(target.absolute()), ending[1:]), header=header) as writer:
            osmium.apply(reader, writer)


def highway_tags(path: Path, name: Path) -> dict[int, dict[str, str]]:
    """By the way's id, from a PBF file."""
    with _osmium(name) as osmium:
        ways = osmium.FileProcessor(osmium.io.File(str(path.absolute()), "pbf"), osmium.osm.WAY)
        return {way.id: dict(way.tags) for way in ways.with_filter(osmium.filter.KeyFilter("highway"))}
