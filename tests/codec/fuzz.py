"""Feed the tile decoder damage that no checksum has seen: python -m tests.codec.fuzz ROUNDS [SEED]

With NUMBA_BOUNDSCHECK=1 and an empty NUMBA_CACHE_DIR, a read or write out of bounds raises an IndexError.
"""

import random
import sys
from pathlib import Path

import numpy as np

from demassim.codec import tiles
from demassim.codec.container import SAMPLE_TYPES, Container, Part
from demassim.codec.tiles import decode_tile
from demassim.core.errors import InputError

EXTREMES = [0, 1, -1, 2, 23, 32, 52, 2000, -2000, 2**16, 2**24, 2**30 - 1, 2**32 - 1, 2**38, 2**48, 2**63 - 1, -(2**63)]


def sound_tiles():
    for file in sorted((Path(__file__).parent / "version1").glob("*.dmz")):
        data = file.read_bytes()
        container = Container(lambda offset, length, data=data: data[offset : offset + length], len(data))
        tile = next(container.layout.tiles(container.layout.window))
        yield container.coded(Part(0, tile)).data, tile.shape, container.layout.dtype


def mutated(data, chance):
    data, kind = bytearray(data), chance.randrange(5)
    if kind == 0:
        return bytes(data[: chance.randrange(len(data))])
    if kind == 1:
        start = chance.randrange(len(data))
        return bytes(data[:start]) + chance.choice([chance.randbytes(500), b"\xff" * 500])
    if kind == 2:
        ends = [place + 1 for place, byte in enumerate(data[:90]) if byte < 128]
        for which in sorted(chance.sample(range(len(ends) - 1), min(chance.randint(1, 3), len(ends) - 1)))[::-1]:
            data[ends[which] : ends[which + 1]] = tiles._varint(chance.choice(EXTREMES))
        return bytes(data)
    for _ in range(chance.randint(1, 4)):
        data[chance.randrange(min(len(data), 80) if kind == 3 else len(data))] = chance.randrange(256)
    return bytes(data)


def fuzz(rounds, seed=0):
    chance, tiles, refused = random.Random(seed), list(sound_tiles()), 0
    for _ in range(rounds):
        data, shape, dtype = chance.choice(tiles)
        if chance.random() < 0.2:
            shape, dtype = (chance.randint(1, 40), chance.randint(1, 40)), np.dtype(chance.choice(SAMPLE_TYPES))
        try:
            samples = decode_tile(mutated(data, chance), shape, dtype)
            assert (samples.shape, samples.dtype) == (shape, dtype)
        except InputError:
            refused += 1
    print(rounds - refused, refused)


if __name__ == "__main__":
    fuzz(*map(int, sys.argv[1:]))
