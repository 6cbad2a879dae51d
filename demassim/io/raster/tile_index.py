"""The headers of a model's tiles, kept in the user's cache so that a run opens only those that have changed."""

import hashlib
import json
import os
import stat
import sys
import uuid
import zlib
from contextlib import suppress
from pathlib import Path

import rasterio

from demassim.core.version import __version__
from demassim.io.raster.tile_headers import Header, HeaderReader, Kind, TileFile
from demassim.io.raster.tiles import Storage
from demassim.io.reference.units import Unit

_FORMAT = 2
_MANY_TILES = 100
_KEPT_INDEXES = 64

Entries = dict[str, tuple[str, Header]]
"""By a tile's name, its stamp and its header."""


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


def cache_folder() -> Path | None:
    if stated := os.environ.get("DEMASSIM_CACHE"):
        return Path(stated)
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    base = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME") or os.path.expanduser(usual)
    return Path(base, "demassim") if os.path.isabs(base) else None


def _index_file(path: Path, heights: bool) -> Path | None:
    folder, sources = cache_folder(), os.environ.get("GDAL_GEOREF_SOURCES")
    key = json.dumps([_FORMAT, __version__, rasterio.__gdal_version__, sources, os.path.realpath(path), heights])
    return folder and folder / "tiles" / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.index"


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
