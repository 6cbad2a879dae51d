"""A map in two passes: one that collects what heights depend on, and one that writes them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.run import Run
from demassim.io.osm import conversion
from demassim.io.osm.blobs import Frame, UnknownBlockError, framed, read_frames
from demassim.io.osm.blocks import Block
from demassim.io.osm.elements import Nodes, Routes, Ways, joined
from demassim.io.osm.node_spool import NodeSpool, SortedNodes
from demassim.io.osm.protobuf import MalformedError
from demassim.io.osm.tagging import Tagged, tag_block

_FRAMES_A_BATCH = 16


@dataclass(frozen=True)
class ScannedMap:
    """`pbf` is the file itself, or osmium's copy of it. `sizes` says how many nodes each of its frames holds."""

    name: Path
    pbf: Path
    sizes: list[int]
    nodes: NodeSpool
    ways: Ways
    routes: Routes


def scan_map(run: Run, path: Path, *, with_ways: bool) -> ScannedMap:
    try:
        is_pbf = conversion.format_of(path) == "pbf"
        if is_pbf:
            try:
                return _scan(run, path, path, with_ways)
            except UnknownBlockError:
                pass  # osmium knows more kinds
        with run.stage("convert"):
            conversion.convert(path, run.scratch / "map.pbf", path)
            if not is_pbf and conversion.marks_deletions(path):
                run.warnings.append(
                    f"{path}: it has elements that are marked as deleted, and they were taken as live ones. "
                    "Purge them in the editor first."
                )
        return _scan(run, path, run.scratch / "map.pbf", with_ways)
    except (MalformedError, UnknownBlockError) as error:
        raise conversion.damaged(path, str(error) or "it has a block of no known kind") from None


def write_map(
    run: Run, scanned: ScannedMap, heights_of: Callable[[Nodes], FloatArray], replace: bool, target: Path
) -> tuple[int, int, int]:
    """Returns how many nodes got an `ele`, kept their own, and have none."""
    is_pbf, counts = target.suffix.lower() == ".pbf", np.zeros(3, int)
    pbf = target if is_pbf else run.scratch / "tagged.pbf"
    tasks = zip(read_frames(scanned.pbf), _by_frame(scanned, heights_of), strict=False)
    try:
        with pbf.open("wb") as file:
            for tagged in run.map("write", _tag, replace, tasks, len(scanned.sizes)):
                file.write(tagged.data)
                counts += tagged[1:]
    except MalformedError as error:
        raise conversion.damaged(scanned.name, error) from None
    if not is_pbf:
        with run.stage("convert"):
            conversion.convert(pbf, target, scanned.name)
    written, kept, missing = counts.tolist()
    return written, kept, missing


def _scan(run: Run, name: Path, pbf: Path, with_ways: bool) -> ScannedMap:
    spool, sizes, ways, routes, frames = NodeSpool(run.scratch), [], [], [], read_frames(pbf)
    batches = iter(lambda: list(islice(frames, _FRAMES_A_BATCH)), [])
    with run.stage("read", pbf.stat().st_size):
        # Ways are read even when they are not wanted, so that damage is not copied unseen.
        for length, own_sizes, nodes, own_ways, own_routes in run.executor.map(_read, None, batches):
            spool.add(nodes)
            sizes += own_sizes
            ways += [own_ways] * with_ways
            routes += [own_routes] * with_ways
            run.progress.advance(length)
    return ScannedMap(name, pbf, sizes, spool, joined(Ways, ways), joined(Routes, routes))


def _read(_: None, frames: list[Frame]) -> tuple[int, list[int], SortedNodes, Ways, Routes]:
    nodes, ways, routes = [], [], []
    for frame in frames:
        if frame.is_data:
            block = Block(frame.block())
            ways.append(block.ways())
            routes.append(block.routes())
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


def _tag(replace: bool, task: tuple[Frame, FloatArray]) -> Tagged:
    frame, heights = task
    if heights.size == 0:
        return Tagged(frame.head + frame.blob, 0, 0, 0)
    tagged = tag_block(Block(frame.block()), heights, replace)
    return tagged._replace(data=framed(tagged.data) if tagged.written else frame.head + frame.blob)
