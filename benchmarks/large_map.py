"""A large PBF file, made by repeating a real extract with new ids."""

from itertools import groupby

import numpy as np

from demassim.io.osm.protobuf import Message, encode_field, encode_integers, framed, integers, read_frames

_GROUP, _DENSE, _WAY, _RELATION = 2, 2, 3, 4
_ID_STEP = 10**10
_DEGREE = 10**7


def _moved(message, field, by):
    """A field of deltas, with `by` added to its values."""
    values = integers(message.data, message.fields[message.fields[:, 0] == field][:, [2, 4]], field, deltas=True)[0]
    deltas = np.diff(values + by, prepend=0)
    return encode_field(field, encode_integers((deltas << 1) ^ (deltas >> 63)))


def _copied(group, step, spread, random):
    data = b""
    for dense in group.messages(_DENSE):
        count = integers(group.data, group.spans(_DENSE), 1)[0].size
        east, north = (random.integers(0, most + 1, count) * _DEGREE for most in spread)
        data += encode_field(
            _DENSE, _moved(dense, 1, step) + _moved(dense, 8, north) + _moved(dense, 9, east) + dense.without(1, 8, 9)
        )
    for kind, members in ((_WAY, 8), (_RELATION, 9)):
        for element in group.messages(kind):
            own = encode_field(1, element.integer(1, 0) + step) + _moved(element, members, step)
            data += encode_field(kind, own + element.without(1, members))
    return encode_field(_GROUP, data)


def write_large_map(source, path, copies, spread):
    """Each node moves by up to `spread` whole degrees east and north, at random. Returns the number of nodes."""
    header, *frames = read_frames(source)
    blocks, random, nodes = [frame.block() for frame in frames], np.random.default_rng(0), 0
    with path.open("wb") as file:
        file.write(header.head + header.blob)
        for _, of_one_kind in groupby(blocks, lambda block: Message.of(block.strings(_GROUP)[0]).fields[0, 0]):
            own = list(of_one_kind)
            for copy in range(copies):
                for block in own:
                    groups = block.messages(_GROUP)
                    nodes += sum(integers(group.data, group.spans(_DENSE), 1)[0].size for group in groups)
                    copied = b"".join(_copied(group, copy * _ID_STEP, spread, random) for group in groups)
                    file.write(framed(block.without(_GROUP) + copied))
    return nodes
