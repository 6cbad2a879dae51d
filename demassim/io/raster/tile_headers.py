"""What a model needs to know of each tile before any is read.

For many tiles the table is kept in the user's cache, so that a run opens only those that have changed.
"""

import hashlib
import json
import os
import stat
import uuid
import zlib
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import rasterio
from affine import Affine
from platformdirs import user_cache_dir

from demassim.core.grid import Grid
from demassim.core.version import __version__
from demassim.io.files.tiff import Likeness, likeness_of
from demassim.io.raster.raster_file import RasterFile
from demassim.io.raster.raster_header import Direction
from demassim.io.raster.tiles import Storage
from demassim.io.raster.xyz_grids import Steps
from demassim.io.reference.units import Unit

# These outrank what a GeoTIFF says itself. A world file does not, unless GDAL is told so.
_OVERRIDING = (".aux.xml", ".aux", ".msk")
_NAMED_ONE_BY_ONE = 3


class TileFile(NamedTuple):
    """`sidecars` are what follows its stem in the names of the files beside it; None if that is not known."""

    file: str
    name: str
    sidecars: tuple[str, ...] | None


@dataclass(frozen=True, eq=False)
class Kind:
    """All of a header but the corner, and so shared by most tiles. `axes` are a, b, d and e of the transform.

    `parts` are the endings of the other files that GDAL reads with it, and `warnings` lack the file's name.
    """

    height: int
    width: int
    axes: list[float]
    crs: str | None
    z_unit: Unit | None
    positive: Direction | None
    called_depth: bool
    output_dtype: str
    storage: Storage
    is_xyz: bool
    tags: dict[str, str]
    parts: list[str]
    warnings: list[str]


class Header(NamedTuple):
    kind: Kind
    x: float
    y: float

    @property
    def grid(self) -> Grid:
        a, b, d, e = self.kind.axes
        return Grid(Affine(a, b, self.x, d, e, self.y), self.kind.height, self.kind.width)


Entries = dict[str, tuple[str, Header]]
"""By a tile's name, its stamp and its header."""


class HeaderReader:
    def __init__(self, *, heights: bool) -> None:
        self._heights = heights
        self._kinds: dict[str, Kind] = {}
        self._examples: dict[object, tuple[Likeness, Header, Kind]] = {}

    def read(self, tile: TileFile) -> Header:
        sidecars = _overriding_beside(tile.file) if tile.sidecars is None else tile.sidecars
        overridden = any(each.lower().endswith(_OVERRIDING) for each in sidecars)
        likeness = None if overridden or "GDAL_GEOREF_SOURCES" in os.environ else likeness_of(Path(tile.file))
        if likeness is None:
            return self.by_opening(tile.file)
        key = likeness.form, sidecars
        if key not in self._examples:
            header = self.by_opening(tile.file)
            undated = {name: value for name, value in header.kind.tags.items() if name != "TIFFTAG_DATETIME"}
            self._examples[key] = likeness, header, self.shared(replace(header.kind, tags=undated))
            return header
        example, header, undated_kind = self._examples[key]
        kind = header.kind if likeness.date == example.date else undated_kind
        return Header(kind, likeness.x + (header.x - example.x), likeness.y + (header.y - example.y))

    def by_opening(self, name: str, steps: Steps | None = None) -> Header:
        path, warnings = Path(name), list[str]()
        file = RasterFile(path, warnings, heights=self._heights, as_tile=True, steps=steps)
        t, stem = file.grid.transform, os.path.splitext(path.absolute())[0]
        others = (str(part.absolute()) for part in file.files if part.absolute() != path.absolute())
        kind = Kind(
            height=file.grid.height,
            width=file.grid.width,
            axes=[t.a, t.b, t.d, t.e],
            crs=file.crs.srs if file.crs else None,
            z_unit=file.declared_z_unit,
            positive=file.positive,
            called_depth=file.called_depth,
            output_dtype=file.output_dtype.name,
            storage=file.storage,
            is_xyz=file.is_xyz,
            tags=file.tags,
            # A NUL, which no name has, marks a file that is not named after the tile.
            parts=[part.removeprefix(stem) if part.startswith(stem) else f"\0{part}" for part in others],
            warnings=[warning.removeprefix(f"{path}: ") for warning in warnings],
        )
        return Header(self.shared(kind), t.c, t.f)

    def shared(self, kind: Kind) -> Kind:
        """One object for all that are equal."""
        return self._kinds.setdefault(repr(kind), kind)


def _overriding_beside(file: str) -> tuple[str, ...]:
    stems = file, os.path.splitext(file)[0]
    return tuple(ending for ending in _OVERRIDING if any(os.path.exists(stem + ending) for stem in stems))


def alike_as_one(warnings: list[str]) -> list[str]:
    """One warning in place of many that differ only in the file that they name."""
    by_sentence: dict[str, list[str]] = {}
    for warning in warnings:
        by_sentence.setdefault(warning.partition(": ")[2] or warning, []).append(warning)
    return [
        warning
        for alike in by_sentence.values()
        for warning in (
            [f"{alike[0]} The same holds for {len(alike) - 1:,} other tiles."] if alike[_NAMED_ONE_BY_ONE:] else alike
        )
    ]


_FORMAT = 2
_MANY_TILES = 100
_KEPT_INDEXES = 64


class TileIndex:
    """Of the folder or glob `path`. `is_slow` says that even a few tiles are worth remembering."""

    def __init__(self, path: Path, count: int, *, heights: bool, is_slow: bool) -> None:
        self.reader = HeaderReader(heights=heights)
        self._file = _index_file(path, heights) if count >= _MANY_TILES or is_slow else None
        self._stored = _load(self._file) if self._file else {}
        self._current: Entries = {}

    def headers(self, tiles: list[TileFile]) -> list[Header]:
        if self._file is None:
            return list(map(self.reader.read, tiles))
        headers = []
        for tile in tiles:
            # The stamp is taken first, so that a change during the reading shows next time.
            stamp, entry = _stamp(tile), self._stored.get(tile.name)
            if entry is None or not stamp or entry[0] != stamp:
                entry = stamp, self.reader.read(tile)
            self._current[tile.name] = entry
            headers.append(entry[1])
        return headers

    def save(self) -> None:
        if self._file and self._current != self._stored:
            with suppress(OSError):
                _store(self._file, self._current)


def _index_file(path: Path, heights: bool) -> Path:
    folder = Path(os.environ.get("DEMASSIM_CACHE") or user_cache_dir("demassim", appauthor=False, opinion=False))
    sources = os.environ.get("GDAL_GEOREF_SOURCES")
    key = json.dumps([_FORMAT, __version__, rasterio.__gdal_version__, sources, os.path.realpath(path), heights])
    return folder / "tiles" / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.index"


def _stamp(tile: TileFile) -> str:
    """Empty if the header may change without these files doing so."""
    try:
        status = os.stat(tile.file)
        stamp = f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
        if stat.S_ISDIR(status.st_mode):
            others = sorted(entry.path for entry in os.scandir(tile.file))
        else:
            others = [os.path.splitext(tile.file)[0] + ending for ending in tile.sidecars or ()]
        for other in others:
            status = os.stat(other)
            stamp += f" {os.path.basename(other)} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
    except OSError:
        return ""
    return "" if tile.file[-4:].lower() == ".vrt" else stamp


def _load(file: Path) -> Entries:
    try:
        # zlib's checksum finds any damage.
        fields, rows = json.loads(zlib.decompress(file.read_bytes()))
        kinds = [
            Kind(**each | {"z_unit": each["z_unit"] and Unit(*each["z_unit"]), "storage": Storage(*each["storage"])})
            for each in fields
        ]
        return {name: (stamp, Header(kinds[kind], x, y)) for name, stamp, kind, x, y in zip(*rows, strict=True)}
    except (OSError, zlib.error, ValueError, TypeError, LookupError):
        return {}


def _store(file: Path, entries: Entries) -> None:
    numbers: dict[Kind, int] = {}
    rows = [(name, stamp, numbers.setdefault(k, len(numbers)), x, y) for name, (stamp, (k, x, y)) in entries.items()]
    fields = [vars(kind) | {"z_unit": kind.z_unit and (kind.z_unit.name, kind.z_unit.metres)} for kind in numbers]
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_name(f"{uuid.uuid4().hex}.index")  # not mkstemp, which shuts others out of a shared cache
    try:
        with draft.open("xb") as stream:
            stream.write(zlib.compress(json.dumps([fields, list(zip(*rows, strict=True))]).encode(), 1))
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
    for old in sorted(file.parent.glob("*.index"), key=os.path.getmtime)[:-_KEPT_INDEXES]:
        old.unlink()
