"""Feed the PBF parser blocks that are damaged behind their checksums: python -m tests.io.fuzz_pbf ROUNDS [SEED]"""

import random
import sys
import tempfile
from pathlib import Path

import numpy as np

from demassim.io.osm.blocks import Block, tag_block
from demassim.io.osm.protobuf import MalformedError, Message, UnknownBlockError, read_frames
from tests.maps import Map


def sound_blocks():
    map_ = Map()
    map_.node(5, ele="7", name="a")
    map_.way(range(0, 200, 20), highway="path", bridge="yes")
    map_.way([0, 5], waterway="river")
    map_.relations.append(([(1, "forward"), (2, "")], {"type": "route"}))
    with tempfile.TemporaryDirectory() as folder:
        return [
            frame.block().data.tobytes() for frame in read_frames(map_.write(Path(folder, "a.pbf"))) if frame.is_data
        ]


def fuzz(rounds, seed=0):
    chance, blocks, refused = random.Random(seed), sound_blocks(), 0
    for _ in range(rounds):
        data = bytearray(chance.choice(blocks))
        for _ in range(chance.randint(1, 3)):
            place, noise = (
                chance.randrange(len(data)),
                chance.choice([chance.randbytes(1), b"\0", b"\x7f", b"\xff" * 9 + b"\1"]),
            )
            data[place : place + chance.choice([1, len(noise)])] = noise
        try:
            block = Block(Message.of(bytes(data)))
            nodes, _, _ = block.nodes(), block.ways(), block.routes()
            again = Block(Message.of(tag_block(block, np.full(nodes.ids.size, -12.3), chance.random() < 0.5).data))
            assert np.array_equal(again.nodes().ids, nodes.ids)
        except (MalformedError, UnknownBlockError):
            refused += 1
    print(rounds - refused, refused)


if __name__ == "__main__":
    fuzz(*map(int, sys.argv[1:]))
