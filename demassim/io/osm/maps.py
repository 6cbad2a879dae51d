"""A map in two passes: one that collects what heights depend on, and one that writes them.

osmium converts other formats to and from PBF.
"""

import bz2
import gzip
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError, OutputError
from demassim.core.run import Run
from demassim.io.files.paths import first_bytes
from demassim.io.osm.blocks import Block, Tagged, tag_block
from demassim.io.osm.elements import Nodes, NodeSpool, Routes, SortedNodes, Ways, joined
from demassim.io.osm.protobuf import (
    Frame,
    LongBlockError,
    MalformedError,
    UnknownBlockError,
    framed,
    read_frames,
    set_aside_foreign,
)

SUFFIXES = (".pbf", ".osm", ".osm.gz", ".osm.bz2")
_PACKINGS: dict[bytes, tuple[str, Any]] = {b"\x1f\x8b": (".gz", gzip.open), b"BZ": (".bz2", bz2.open)}
_DELETED = re.compile(rb"""<(?:node|way|relation)\s[^<>]*?(?:action=["']delete|visible=["']false)["']""")
_BYTES_AT_ONCE, _LONGEST_START_TAG = 2**22, 4096
_FRAMES_A_BATCH = 16
_LONGEST_NAME = 40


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


@dataclass(frozen=True)
class ScannedMap:
    """`pbf` is the file itself, or osmium's copy of it. `sizes` says how many nodes each of its frames holds.

    `foreign` frames, of unknown types, are not in it. Their key is the number of frames before them.
    """

    name: Path
    pbf: Path
    sizes: list[int]
    nodes: NodeSpool
    ways: Ways
    routes: Routes
    foreign: dict[int, list[Frame]]


def scan_map(run: Run, path: Path, *, with_ways: bool) -> ScannedMap:
    try:
        is_pbf = format_of(path) == "pbf"
        source, foreign = path, dict[int, list[Frame]]()
        if is_pbf:
            with suppress(UnknownBlockError):
                return _scan(run, path, path, with_ways, foreign)
            if foreign := set_aside_foreign(path, run.scratch / "own.pbf"):
                source = run.scratch / "own.pbf"
                with suppress(UnknownBlockError):
                    return _scan(run, path, source, with_ways, foreign)
        with run.stage("convert"):  # osmium knows more kinds of block
            convert(source, run.scratch / "map.pbf", path)
            if not is_pbf and marks_deletions(path):
                run.warnings.append(
                    f"{path}: it has elements that are marked as deleted, and they were taken as live ones. "
                    "Purge them in the editor first."
                )
        return _scan(run, path, run.scratch / "map.pbf", with_ways, foreign)
    except (MalformedError, UnknownBlockError) as error:
        raise damaged(path, str(error) or "it has a block of no known kind") from None


def write_map(
    run: Run, scanned: ScannedMap, heights_of: Callable[[Nodes], FloatArray], replace: bool, target: Path
) -> tuple[int, int, int]:
    """Returns how many nodes got an `ele`, kept their own, and have none."""
    is_pbf, counts = target.suffix.lower() == ".pbf", np.zeros(3, int)
    pbf = target if is_pbf else run.scratch / "tagged.pbf"
    tasks = zip(read_frames(scanned.pbf), _by_frame(scanned, heights_of), strict=False)
    foreign = dict(scanned.foreign) if is_pbf else {}
    if kinds := sorted({frame.kind for frames in scanned.foreign.values() for frame in frames}):
        names = ", ".join(repr(kind[:_LONGEST_NAME])[1:] for kind in kinds)
        fate = "copied unread" if is_pbf else "left out, as XML has no place for them"
        run.warnings.append(f"{scanned.name}: its blocks of unknown type ({names}) were {fate}.")
    try:
        with pbf.open("wb") as file:
            for number, tagged in enumerate(
                run.map("write", _tag, (scanned, run.scratch, replace), tasks, len(scanned.sizes))
            ):
                file.writelines(frame.head + frame.blob for frame in foreign.pop(number, []))
                file.write(tagged.data)
                counts += tagged[1:]
            file.writelines(frame.head + frame.blob for frames in foreign.values() for frame in frames)
    except MalformedError as error:
        raise damaged(scanned.name, error) from None
    if not is_pbf:
        with run.stage("convert"):
            convert(pbf, target, scanned.name)
    written, kept, missing = counts.tolist()
    return written, kept, missing


def _scan(run: Run, name: Path, pbf: Path, with_ways: bool, foreign: dict[int, list[Frame]]) -> ScannedMap:
    spool, sizes, ways, routes, frames = NodeSpool(run.scratch), [], [], [], read_frames(pbf)
    batches = iter(lambda: list(islice(frames, _FRAMES_A_BATCH)), [])
    with run.stage("read", pbf.stat().st_size):
        # Ways are read even when they are not wanted, so that damage is not copied unseen.
        for length, own_sizes, nodes, own_ways, own_routes in run.executor.map(_read, with_ways, batches):
            spool.add(nodes)
            sizes += own_sizes
            ways += [own_ways] * with_ways
            routes += [own_routes] * with_ways
            run.progress.advance(length)
    return ScannedMap(name, pbf, sizes, spool, joined(Ways, ways), joined(Routes, routes), foreign)


def _read(with_node_tags: bool, frames: list[Frame]) -> tuple[int, list[int], SortedNodes, Ways, Routes]:
    nodes, ways, routes = [], [], []
    for frame in frames:
        if frame.is_data:
            block = Block(frame.block())
            ways.append(block.ways())
            routes.append(block.routes())
            if with_node_tags:
                with_ele, ele = block.elevations()
                routes[-1] = routes[-1]._replace(supports=block.supports(), with_ele=with_ele, ele=ele)
        nodes.append(block.nodes() if frame.is_data else joined(Nodes, []))
    length, sizes = sum(len(frame.head) + len(frame.blob) for frame in frames), [each.ids.size for each in nodes]
    return length, sizes, SortedNodes.of(joined(Nodes, nodes)), joined(Ways, ways), joined(Routes, routes)


def _by_frame(scanned: ScannedMap, heights_of: Callable[[Nodes], FloatArray]) -> Iterator[FloatArray]:
    batches = scanned.nodes.batches("heights")
    heights: FloatArray = np.empty(0)
    for size in scanned.sizes:
        while heights.size < size:  # a batch holds whole frames
            heights = heights_of(next(batches))
        yield heights[:size]
        heights = heights[size:]


def _tag(shared: tuple[ScannedMap, Path, bool], task: tuple[Frame, FloatArray]) -> Tagged:
    (scanned, scratch, replace), (frame, heights) = shared, task
    with suppress(LongBlockError):
        return _tag_frame(frame, heights, replace)
    parts, done = [], 0
    for part in _split(scanned, frame, scratch):
        count = Block(part.block()).nodes().ids.size
        try:
            parts.append(_tag_frame(part, heights[done : done + count], replace))
        except LongBlockError:
            raise InputError(
                f"{scanned.name}: its nodes have so many tags that a block has no room for ele. "
                "Remove the longest, or split the map with osmium extract."
            ) from None
        done += count
    data, *counts = zip(*parts, strict=True)
    return Tagged(b"".join(data), *map(sum, counts))


def _split(scanned: ScannedMap, frame: Frame, scratch: Path) -> list[Frame]:
    """Its elements in their order, in osmium's blocks of 8,000."""
    with TemporaryDirectory(dir=scratch) as folder:
        whole, parts, header = Path(folder, "whole.pbf"), Path(folder, "parts.pbf"), next(read_frames(scanned.pbf))
        whole.write_bytes(header.head + header.blob + frame.head + frame.blob)
        convert(whole, parts, scanned.name)
        return list(read_frames(parts))[1:]


def _tag_frame(frame: Frame, heights: FloatArray, replace: bool) -> Tagged:
    if heights.size == 0:
        return Tagged(frame.head + frame.blob, 0, 0, 0)
    tagged = tag_block(Block(frame.block()), heights, replace)
    return tagged._replace(data=framed(tagged.data) if tagged.written else frame.head + frame.blob)
