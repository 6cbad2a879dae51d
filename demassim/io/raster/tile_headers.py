"""What a model needs to know of each tile before any is read."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from affine import Affine

from demassim.core.grid import Grid
from demassim.io.raster.raster_file import RasterFile
from demassim.io.raster.raster_header import Direction
from demassim.io.raster.sources import check_whole
from demassim.io.raster.tiff_likeness import Likeness, likeness_of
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


class HeaderReader:
    def __init__(self, *, heights: bool) -> None:
        self._heights = heights
        self._kinds: dict[str, Kind] = {}
        self._examples: dict[object, tuple[Likeness, Header, Kind]] = {}

    def read(self, tile: TileFile) -> Header:
        sidecars = _overriding_beside(tile.file) if tile.sidecars is None else tile.sidecars
        overridden = any(each.lower().endswith(_OVERRIDING) for each in sidecars)
        likeness = None if overridden or "GDAL_GEOREF_SOURCES" in os.environ else likeness_of(tile.file)
        if likeness is None:
            return self.by_opening(tile.file)
        key = likeness.form, sidecars
        if key not in self._examples:
            header = self.by_opening(tile.file)
            undated = {name: value for name, value in header.kind.tags.items() if name != "TIFFTAG_DATETIME"}
            self._examples[key] = likeness, header, self.shared(replace(header.kind, tags=undated))
            return header
        check_whole(Path(tile.file))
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
