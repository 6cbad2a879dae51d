"""One PBF block: reading its nodes, ways and relations, and adding `ele` to its nodes. All else keeps its bytes."""

import re
from functools import cached_property
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray, offsets, owners
from demassim.core.compiled import kernel
from demassim.io.osm import elements
from demassim.io.osm.elements import Nodes, Routes, Ways, joined
from demassim.io.osm.protobuf import (
    Bytes,
    MalformedError,
    Message,
    UnknownBlockError,
    encode_field,
    encode_integers,
    integers,
)

STRING_TABLE, GROUP, _GRANULARITY, _LATITUDE_OFFSET, _LONGITUDE_OFFSET = 1, 2, 17, 19, 20
STRING = 1
_PLAIN_NODES, DENSE_NODES, _WAYS, _RELATIONS = 1, 2, 3, 4
_IDS, _LATITUDES, _LONGITUDES, _NODE_TAGS = 1, 8, 9, 10
_KEYS, _VALUES, _NODES, _ROLES, _MEMBERS, _MEMBER_TYPES, _WAY_TYPE = 2, 3, 8, 8, 9, 10, 1

_ROAD_CLASSES = "motorway trunk primary secondary tertiary residential service track path footway cycleway steps rail"
_ROAD_CLASSES += " bridleway via_ferrata funicular"
# Drag lifts are not among them, since their riders stay on the ground.
_CABLES = ("cable_car", "gondola", "mixed_lift", "chair_lift", "goods", "zip_line")
_WORDS = (
    *("", "ele", "highway", "railway", "waterway", "bridge", "tunnel", "embankment", "incline", "area", "type"),
    *("ferry", "aerialway", "pylon", "station", *_CABLES),
    *("yes", "no", "0", "0%", "river", "stream", "route", "forward", "backward", "main_stream", "side_stream"),
    *("man_made", "pier", "location", "underground", "underwater", "indoor", "corridor", "covered", "layer", "level"),
    *_ROAD_CLASSES.split(),
)
WORD = {word: code for code, word in enumerate(_WORDS)}
_OTHER, _ABSENT, _NEGATIVE = -1, -2, -3
_RAILWAYS = len(WORD) + 3
CLASS_NAMES = {first + WORD[word]: word for first in (0, _RAILWAYS) for word in _ROAD_CLASSES.split()}
_LETTERS = np.frombuffer("".join(_WORDS).encode(), np.uint8)
_WORD_STARTS = offsets(np.array([len(word) for word in _WORDS]))
_HIGHEST_METRES = 1e7
# A comma before three digits may part thousands.
_ELE = re.compile(rb"\s*([-+]?\d{1,5}(?:\.\d*|,\d\d?)?)\s*(?:m|(ft|'))?\s*")


class Block:
    def __init__(self, message: Message) -> None:
        self.message, self.groups, tables = message, message.messages(GROUP), message.messages(STRING_TABLE)
        if len(tables) != 1 or any(
            group.has(_PLAIN_NODES) or len(group.spans(DENSE_NODES)) > 1 for group in self.groups
        ):
            raise UnknownBlockError
        self.strings = tables[0].spans(STRING)

    @cached_property
    def words(self) -> IntArray:
        """For each string, its code in WORD, or another number."""
        return _codes(self.message.data, self.strings, _LETTERS, _WORD_STARTS)

    def nodes(self) -> Nodes:
        """With no heights yet. A node without a valid place has NaN for it."""
        message, spans = self.message, self._spans(DENSE_NODES)
        (ids, counts), *angles = (
            integers(message.data, spans, field, deltas=True) for field in (_IDS, _LONGITUDES, _LATITUDES)
        )
        if any((counts != others).any() for _, others in angles):
            raise MalformedError("its nodes and their places differ in number")
        unit = float(message.integer(_GRANULARITY, 100))
        longitudes, latitudes = (
            (values * unit + message.integer(field, 0)) / 1e9
            for (values, _), field in zip(angles, (_LONGITUDE_OFFSET, _LATITUDE_OFFSET), strict=True)
        )
        nowhere = (np.abs(longitudes) > 180) | (np.abs(latitudes) > 90)
        longitudes[nowhere] = latitudes[nowhere] = np.nan
        return Nodes(ids, longitudes, latitudes, np.broadcast_to(np.nan, ids.size))

    def ways(self) -> Ways:
        """The roads, railways, waterways, ferries, piers and cable cars."""
        spans, data = self._spans(_WAYS), self.message.data
        if len(spans) == 0:
            return joined(Ways, [])
        tags = self._tags(spans)

        def has(key: str, *noes: str) -> np.ndarray:
            return ~np.isin(tags[WORD[key]], [_ABSENT, WORD["no"], *(WORD[word] for word in noes)])

        is_line = tags[WORD["area"]] != WORD["yes"]
        flags = is_line * (elements.HIGHWAY * has("highway") + elements.RAILWAY * has("railway"))
        flags += elements.WATERWAY * has("waterway") + elements.RIVER * np.isin(
            tags[WORD["waterway"]], [WORD["river"], WORD["stream"]]
        )
        flags += elements.FERRY * (tags[WORD["route"]] == WORD["ferry"])
        flags += elements.CABLE * np.isin(tags[WORD["aerialway"]], [WORD[word] for word in _CABLES])
        flags += elements.PIER * (pier := tags[WORD["man_made"]] == WORD["pier"])
        wanted = flags != 0
        # A negative layer alone only says that something else passes over.
        inside = np.isin(tags[WORD["location"]], [WORD["underground"], WORD["underwater"], WORD["indoor"]])
        inside |= has("indoor") | (tags[WORD["highway"]] == WORD["corridor"]) | (tags[WORD["level"]] == _NEGATIVE)
        inside |= has("covered") & (tags[WORD["layer"]] == _NEGATIVE)
        flags += elements.INSIDE * inside + elements.STRUCTURE * (has("bridge") | has("tunnel") | inside | pier)
        flags += elements.RAMP * (has("embankment") | has("incline", "0", "0%"))
        classes = np.where(has("highway"), tags[WORD["highway"]], _RAILWAYS + tags[WORD["railway"]].astype(np.int64))
        (ids, singles), (nodes, counts) = (
            integers(data, spans[wanted], _IDS),
            integers(data, spans[wanted], _NODES, deltas=True),
        )
        if (singles != 1).any():
            raise MalformedError("a way has no id")
        long = counts > 1
        return Ways(ids[long], flags[wanted][long], classes[wanted][long], counts[long], nodes[np.repeat(long, counts)])

    def routes(self) -> Routes:
        spans, data = self._spans(_RELATIONS), self.message.data
        if len(spans) == 0:
            return joined(Routes, [])
        tags = self._tags(spans)
        (roles, counts), (types, as_many) = integers(data, spans, _ROLES), integers(data, spans, _MEMBER_TYPES)
        members, also_as_many = integers(data, spans, _MEMBERS, deltas=True)
        if (counts != as_many).any() or (counts != also_as_many).any():
            raise MalformedError("a relation's members and roles differ in number")
        roles, relation = self._words_of(roles), owners(counts)
        kinds = np.where(types == _WAY_TYPE, tags[WORD["type"]][relation], _ABSENT)
        # Other roles are those of platforms, stops and the like.
        directions = np.select(
            [roles == WORD[word] for word in ("", "forward", "backward")],
            [elements.BOTH_WAYS, elements.FORWARD, elements.BACKWARD],
            -1,
        )
        on_route = (kinds == WORD["route"]) & (directions >= 0)
        flowing = (kinds == WORD["waterway"]) & np.isin(
            roles, [WORD[word] for word in ("", "main_stream", "side_stream")]
        )
        flowing &= np.isin(tags[WORD["waterway"]], [WORD["river"], WORD["stream"]])[relation]
        counts, none = np.bincount(relation[on_route]), members[:0]
        return Routes(counts, members[on_route], directions[on_route], members[flowing], none, none, np.empty(0))

    def supports(self) -> IntArray:
        """The ids of the pylons and stations of aerial ways."""
        ids, values = self._nodes_with("aerialway")
        return ids[np.isin(self._words_of(values), [WORD["pylon"], WORD["station"]])]

    def elevations(self) -> tuple[IntArray, FloatArray]:
        """The ids of the nodes whose `ele` is a plain height, and that in metres."""
        ids, values = self._nodes_with("ele")
        distinct, places = np.unique(values, return_inverse=True)
        texts = (self.message.data[start:end].tobytes() for start, end in self.strings[distinct])
        metres = np.array([_metres(text) for text in texts])[places]
        return ids[np.isfinite(metres)], metres[np.isfinite(metres)]

    def _nodes_with(self, key: str) -> tuple[IntArray, IntArray]:
        """Their ids, and the strings of their values. Tags are read only in a block that has the key."""
        found, data = [np.empty((2, 0), np.int64)], self.message.data
        if key.encode() in self.message.strings(STRING_TABLE)[0]:
            for span in self._spans(DENSE_NODES):
                ids, tags = integers(data, span[None], _IDS, deltas=True)[0], integers(data, span[None], _NODE_TAGS)[0]
                nodes, values = _values_of(tags, self._words_of(tags), WORD[key])
                found.append(np.stack([ids[nodes[nodes < ids.size]], values[nodes < ids.size]]))
        ids, values = np.concatenate(found, axis=1)
        return ids, values

    def _spans(self, kind: int) -> IntArray:
        return np.concatenate([np.empty((0, 2), np.int64), *(group.spans(kind) for group in self.groups)])

    def _words_of(self, strings: IntArray) -> IntArray:
        if ((strings < 0) | (strings >= len(self.strings))).any():
            raise MalformedError("it refers to a string that is not there")
        return self.words[strings]

    def _tags(self, spans: IntArray) -> IntArray:
        """[key, element]: the code of the value."""
        (keys, counts), (values, as_many) = (integers(self.message.data, spans, field) for field in (_KEYS, _VALUES))
        if (counts != as_many).any():
            raise MalformedError("its keys and values differ in number")
        keys, tags = self._words_of(keys), np.full((len(WORD), len(spans)), _ABSENT, np.int8)
        tags[keys[keys >= 0], owners(counts)[keys >= 0]] = self._words_of(values)[keys >= 0]
        return tags


def _metres(ele: bytes) -> float:
    match = _ELE.fullmatch(ele)
    return float(match[1].replace(b",", b".")) * (0.3048 if match[2] else 1) if match else np.nan


@kernel
def _values_of(tags: IntArray, words: IntArray, key: int) -> tuple[IntArray, IntArray]:
    """Nodes' places in their group, and their values. Tags are pairs of strings, with a 0 after each node's."""
    places, values, count, node, read = np.empty(tags.size, np.int64), np.empty(tags.size, np.int64), 0, 0, 0
    while read + 1 < tags.size:
        if tags[read] == 0:
            node, read = node + 1, read + 1
            continue
        if words[read] == key:
            places[count], values[count] = node, tags[read + 1]
            count += 1
        read += 2
    return places[:count], values[:count]


@kernel
def _codes(data: Bytes, strings: IntArray, letters: Bytes, starts: IntArray) -> IntArray:
    codes = np.full(len(strings), _OTHER, np.int8)
    for string in range(len(strings)):
        first, length = strings[string, 0], strings[string, 1] - strings[string, 0]
        if length > 1 and data[first] == ord("-"):
            codes[string] = _NEGATIVE
        for word in range(starts.size - 1):
            if starts[word + 1] - starts[word] == length:
                same = 0
                while same < length and data[first + same] == letters[starts[word] + same]:
                    same += 1
                if same == length:
                    codes[string] = word
    return codes


class Tagged(NamedTuple):
    """`kept` nodes had an `ele` that stays, and `missing` ones have none."""

    data: bytes
    written: int
    kept: int
    missing: int


def tag_block(block: Block, heights: FloatArray, replace: bool) -> Tagged:
    """`heights` is for each node in the block's order, in metres, with NaN for none."""
    # The first string is empty by convention, and its number ends a node's tags.
    table = block.message.strings(STRING_TABLE)[0] + encode_field(STRING, b"") * (len(block.strings) == 0)
    key, is_ele = max(len(block.strings), 1), block.words == WORD["ele"]
    known = np.abs(heights) < _HIGHEST_METRES
    decimetres, values = _distinct(np.rint(10 * np.where(known, heights, 0)).astype(np.int64))
    table += encode_field(STRING, b"ele") + _as_strings(decimetres).tobytes()
    values = np.where(known, key + 1 + values, 0)

    groups, done, had = [], 0, [np.empty(0, bool)]
    for group in block.groups:
        data = group.without(DENSE_NODES)
        for span in group.spans(DENSE_NODES):
            count, old = integers(group.data, span[None], _IDS)[0].size, integers(group.data, span[None], _NODE_TAGS)[0]
            new, with_ele, sound = _retagged(old, is_ele, key, values[done : done + count], replace)
            if not sound:
                raise MalformedError("its nodes' tags make no sense")
            dense = Message.of(group.data, span).without(_NODE_TAGS) + encode_field(_NODE_TAGS, encode_integers(new))
            data, done = data + encode_field(DENSE_NODES, dense), done + count
            had.append(with_ele)
        groups.append(encode_field(GROUP, data))
    existing = np.concatenate(had)
    written = known & (replace | ~existing)
    data = encode_field(STRING_TABLE, table) + b"".join(groups) + block.message.without(STRING_TABLE, GROUP)
    return Tagged(data, int(written.sum()), int((existing & ~written).sum()), int((~existing & ~written).sum()))


@kernel
def _distinct(numbers: IntArray) -> tuple[IntArray, IntArray]:
    """The numbers in the order of their first use, and each one's place among them. Sorting would take longer."""
    size = 1 << int(np.log2(2 * numbers.size + 1) + 1)
    slots, distinct, places, count = np.full(size, -1, np.int32), np.empty_like(numbers), np.empty_like(numbers), 0
    for index, number in enumerate(numbers):
        slot = (number * 2654435761 >> 8) & (size - 1)
        while slots[slot] >= 0 and distinct[slots[slot]] != number:
            slot = (slot + 1) & (size - 1)
        if slots[slot] < 0:
            slots[slot], distinct[count] = count, number
            count += 1
        places[index] = slots[slot]
    return distinct[:count], places


@kernel
def _retagged(
    old: IntArray, is_ele: BoolArray, key: int, values: IntArray, replace: bool
) -> tuple[IntArray, BoolArray, bool]:
    """Tags are pairs of string numbers, with a 0 after each node's. A block with no tags at all leaves them out."""
    new, had = np.empty(old.size + 3 * values.size, np.int64), np.zeros(values.size, np.bool_)
    read = written = 0
    for node, value in enumerate(values):
        while read < old.size and old[read] != 0:
            if read + 1 == old.size or not (0 < old[read] < is_ele.size and 0 <= old[read + 1] < is_ele.size):
                return new[:0], had, False
            had[node] |= is_ele[old[read]]
            new[written] = old[read]
            new[written + 1] = value if is_ele[old[read]] and replace and value else old[read + 1]
            read, written = read + 2, written + 2
        if value and not had[node]:
            new[written], new[written + 1] = key, value
            written += 2
        new[written] = 0
        read, written = read + 1, written + 1
    return new[:written], had, read >= old.size


@kernel
def _as_strings(decimetres: IntArray) -> Bytes:
    """Each as an entry of a string table, such as -0.4 or 1234.0."""
    data, end = np.empty(16 * decimetres.size, np.uint8), 0
    for number in decimetres:
        rest, digits = abs(number), 2
        while rest >= 10**digits:
            digits += 1
        length = digits + 1 + (number < 0)
        data[end], data[end + 1], data[end + 2] = STRING << 3 | 2, length, ord("-")
        end += 2 + length
        for place in range(digits):
            data[end - 1 - place - (place > 0)] = ord("0") + rest % 10
            rest //= 10
        data[end - 2] = ord(".")
    return data[:end]
