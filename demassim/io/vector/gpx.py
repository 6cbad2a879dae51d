"""The tracks and routes of a GPX file. Heights are spliced into its own bytes, so all else stays as it was."""

import codecs
import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn
from xml.parsers import expat

import numpy as np
import shapely

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.io.reference.crs import WGS84
from demassim.io.vector.features import Features, read_features

_LAYERS = {"rte": "routes", "trk": "tracks"}
_POINTS = (("rte", "rtept"), ("trk", "trkseg", "trkpt"))
_DEEPEST = 5  # gpx, trk, trkseg, trkpt, ele
_TAG = re.compile(rb"""</?(?P<name>(?P<prefix>[^\s:/>]+:)?[^\s/>]+)(?:[^>"']|"[^"]*"|'[^']*')*>""")


@dataclass(slots=True)
class _Point:
    """`start` is where its tag begins in the file, and `elevations` where each of its ele elements begins and ends."""

    place: list[float]
    start: int
    elevations: list[tuple[int, int]] = field(default_factory=list)


@dataclass
class _Way:
    layer: str
    name: str | None = None
    segments: list[list[_Point]] = field(default_factory=list)

    def shape(self) -> Any:
        """A lone point is doubled, to make a line of no length."""
        lines = [[point.place for point in each] * (2 if len(each) == 1 else 1) for each in self.segments if each]
        if not lines:
            return None
        return shapely.MultiLineString(lines) if self.layer == "tracks" else shapely.LineString(lines[0])


@dataclass(frozen=True)
class Gpx:
    path: Path
    data: bytes
    ways: list[_Way]

    def features(self) -> Features:
        """One for each route and track, with the recorded heights as z."""
        layers = list(dict.fromkeys(way.layer for way in self.ways))
        shapes = np.array([way.shape() for way in self.ways], object)
        return Features(self.path, layers[-1], shapes, self._attributes(layers), WGS84)

    def with_heights(self, heights: FloatArray) -> bytes:
        """`heights` are in metres, for each vertex of `features`. A point whose height is NaN gets no ele."""
        pairs: list[tuple[_Point, float]] = []
        vertex = 0
        for segment in (segment for way in self.ways for segment in way.segments if segment):
            pairs += zip(segment, heights[vertex : vertex + len(segment)].tolist(), strict=True)
            vertex += max(len(segment), 2)
        pieces, done = [], 0
        for start, end, text in sorted(edit for pair in pairs for edit in self._edits(*pair)):
            pieces += [self.data[done:start], text]
            done = end
        return b"".join([*pieces, self.data[done:]])

    def _edits(self, point: _Point, height: float) -> list[tuple[int, int, bytes]]:
        tag = _tag_at(self.data, point.start)
        name = (tag["prefix"] or b"") + b"ele"
        ele = b"" if math.isnan(height) else b"<%s>%.2f</%s>" % (name, height, name)
        if point.elevations:
            return [(*span, b"" if index else ele) for index, span in enumerate(point.elevations)]
        if tag[0].endswith(b"/>"):
            return [(tag.end() - 2, tag.end(), b">%s</%s>" % (ele, tag["name"]))]
        # The schema puts ele first.
        return [(tag.end(), tag.end(), ele)]

    def _attributes(self, layers: list[str]) -> Any:
        """GDAL makes fields of links and extensions too, but does not read every sound file."""
        import pyarrow as pa

        with suppress(InputError, pa.ArrowException):
            tables = [read_features(self.path, "LineString", layer).attributes for layer in layers]
            table = pa.concat_tables(tables, promote_options="permissive")
            if len(table) == len(self.ways):
                return table
        return pa.table({"name": pa.array([way.name for way in self.ways], pa.string())})


def is_gpx(path: Path) -> bool:
    return path.suffix.lower() == ".gpx"


def read_gpx(path: Path, layer: str | None = None) -> Gpx:
    """Its routes and then its tracks, or only the `layer` of that name."""
    if layer not in (None, *_LAYERS.values()):
        raise InputError(f"{path}: it has no layer {layer!r} of lines. Give --layer tracks or routes, or leave it out.")
    try:
        data = _in_single_bytes(path.read_bytes())
        found = _Parser(path, data).parse()
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}). Check its name and permissions.") from None
    except (expat.ExpatError, ValueError, LookupError) as error:
        raise InputError(f"{path}: it cannot be read as XML ({error}). Export it again, as GPX in UTF-8.") from None
    ways = sorted((way for way in found if layer in (None, way.layer)), key=lambda way: way.layer)
    if not any(any(way.segments) for way in ways):
        raise InputError(f"{path}: it holds no {layer or 'tracks or routes'} with points. Name a file that does.")
    return Gpx(path, data, ways)


def _in_single_bytes(data: bytes) -> bytes:
    """UTF-16 becomes UTF-8, which needs no declaration."""
    if not data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        if b"\0" in data[:4]:
            raise ValueError("its encoding is not marked")
        return data
    return re.sub(r"^<\?xml[^>]*>", '<?xml version="1.0" encoding="UTF-8"?>', data.decode("utf-16")).encode()


def _tag_at(data: bytes, start: int) -> re.Match[bytes]:
    tag = _TAG.match(data, start)
    assert tag is not None
    return tag


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


class _Parser:
    """Elements count by their place under the root, so nothing in an extension is taken for a point."""

    def __init__(self, path: Path, data: bytes) -> None:
        self._path, self._data, self._namespace = path, data, ""
        self._ways: list[_Way] = []
        self._open: list[tuple[str, int]] = []
        self._text: list[str] = []
        self._expat = expat.ParserCreate(namespace_separator=" ")

    def parse(self) -> list[_Way]:
        # Entities, which can fill the memory or name other files, can be declared only in a DOCTYPE.
        self._expat.StartDoctypeDeclHandler = lambda *_: self._refuse("GPX has no DOCTYPE. Delete that declaration.")
        self._expat.StartElementHandler, self._expat.EndElementHandler = self._start, self._end
        self._expat.CharacterDataHandler = self._text.append
        self._expat.Parse(self._data, True)
        return self._ways

    def _refuse(self, why: str) -> NoReturn:
        raise InputError(f"{self._path}, line {self._expat.CurrentLineNumber}: {why}")

    def _place(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self._open[1 : _DEEPEST + 1])

    def _start(self, qualified: str, attributes: dict[str, str]) -> None:
        namespace, _, name = qualified.rpartition(" ")
        if not self._open:
            self._namespace = namespace
            if name != "gpx":
                self._refuse("it is XML, but not GPX. Export it as GPX.")
        self._open.append((name if namespace == self._namespace else "", self._expat.CurrentByteIndex))
        self._text.clear()
        place = self._place()
        if len(place) == 1 and place[0] in _LAYERS:
            self._ways.append(_Way(_LAYERS[name]))
        if place in (("rte",), ("trk", "trkseg")):
            self._ways[-1].segments.append([])
        elif place in _POINTS:
            longitude, latitude = (_number(attributes.get(key, "")) for key in ("lon", "lat"))
            if not (abs(longitude) <= 180 and abs(latitude) <= 90):
                self._refuse("a point's lat or lon is missing, or is not in degrees. Repair or delete it.")
            self._ways[-1].segments[-1].append(_Point([longitude, latitude, math.nan], self._open[-1][1]))

    def _end(self, _: str) -> None:
        place, (name, start) = self._place(), self._open.pop()
        if place in (("rte", "name"), ("trk", "name")):
            self._ways[-1].name = "".join(self._text)
        elif name == "ele" and place[:-1] in _POINTS:
            point, tag = self._ways[-1].segments[-1][-1], _tag_at(self._data, start)
            last = tag if tag[0].endswith(b"/>") else _tag_at(self._data, self._expat.CurrentByteIndex)
            point.elevations.append((start, last.end()))
            point.place[2] = _number("".join(self._text))
