"""A map in two passes: one that collects what heights depend on, and one that writes them."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.run import Run
from demassim.io.osm import conversion
from demassim.io.osm.blobs import Frame, LongBlockError, UnknownBlockError, framed, read_frames, set_aside_foreign
from demassim.io.osm.blocks import Block
from demassim.io.osm.elements import Nodes, Routes, Ways, joined
from demassim.io.osm.node_spool import NodeSpool, SortedNodes
from demassim.io.osm.protobuf import MalformedError
from demassim.io.osm.tagging import Tagged, tag_block

_FRAMES_A_BATCH = 16
_LONGEST_NAME = 40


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
        is_pbf = conversion.format_of(path) == "pbf"
        source, foreign = path, dict[int, list[Frame]]()
        if is_pbf:
            with suppress(UnknownBlockError):
                return _scan(run, path, path, with_ways, foreign)
            if foreign := set_aside_foreign(path, run.scratch / "own.pbf"):
                source = run.scratch / "own.pbf"
                with suppress(UnknownBlockError):
                    return _scan(run, path, source, with_ways, foreign)
        with run.stage("convert"):  # osmium knows more kinds of block
            conversion.convert(source, run.scratch / "map.pbf", path)
            if not is_pbf and conversion.marks_deletions(path):
                run.warnings.append(
                    f"{path}: it has elements that are marked as deleted, and they were taken as live ones. "
                    "Purge them in the editor first."
                )
        return _scan(run, path, run.scratch / "map.pbf", with_ways, foreign)
    except (MalformedError, UnknownBlockError) as error:
        raise conversion.damaged(path, str(error) or "it has a block of no known kind") from None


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
        raise conversion.damaged(scanned.name, error) from None
    if not is_pbf:
        with run.stage("convert"):
            conversion.convert(pbf, target, scanned.name)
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


def _read(with_supports: bool, frames: list[Frame]) -> tuple[int, list[int], SortedNodes, Ways, Routes]:
    nodes, ways, routes = [], [], []
    for frame in frames:
        if frame.is_data:
            block = Block(frame.block())
            ways.append(block.ways())
            routes.append(block.routes()._replace(supports=block.supports()) if with_supports else block.routes())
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
        conversion.convert(whole, parts, scanned.name)
        return list(read_frames(parts))[1:]


def _tag_frame(frame: Frame, heights: FloatArray, replace: bool) -> Tagged:
    if heights.size == 0:
        return Tagged(frame.head + frame.blob, 0, 0, 0)
    tagged = tag_block(Block(frame.block()), heights, replace)
    return tagged._replace(data=framed(tagged.data) if tagged.written else frame.head + frame.blob)
