"""A folder or glob of tiles as one raster. Tiles with cells of one size are copied, and never resampled."""

import os
from functools import lru_cache
from pathlib import Path

import numpy as np
from pyproj import CRS

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.errors import InputError
from demassim.core.grid import Grid, Window
from demassim.io.raster.sources import check_grid_size
from demassim.io.raster.tile_headers import Header, Kind, TileFile, TileIndex, alike_as_one
from demassim.io.raster.tile_listing import Listing, Shelf, list_tiles
from demassim.io.raster.tile_set import TileSet
from demassim.io.raster.tile_zones import Zone, ZoneView, by_cell_width, first_overlap
from demassim.io.raster.tiles import ALIGNED_WITHIN_CELLS, Tile, TileTable, are_neighbours, places_meeting
from demassim.io.raster.voids import VoidRules
from demassim.io.reference.crs import horizontal_unit, usual_z_unit
from demassim.io.reference.units import Unit

# Text must be read to its end to learn where it lies.
_MUCH_TEXT_TILES = 8


class MismatchedTilesError(InputError):
    """The files of a folder do not lie on one grid."""


class TileFolder:
    """It answers as a `RasterFile` does. Where tiles overlap, the first by name that has a value gives it.

    If the tiles' cells differ in width, `views` has the model on the cells of each width, and `grid` has the narrowest.
    """

    def __init__(self, path: Path, warnings: list[str], *, heights: bool = True) -> None:
        self.path = path
        tiles, headers = _choose(path, list_tiles(path), warnings, heights)
        files, names = [tile.file for tile in tiles], [tile.name for tile in tiles]
        self._zones: list[Zone] = []
        for group in by_cell_width(headers):
            own_files, own = [files[i] for i in group], [headers[i] for i in group]
            grid, places = place_tiles(own_files, own)
            table = TileTable(own_files, [names[i] for i in group], places, [header.kind.storage for header in own])
            tile_set = TileSet(table, grid, warnings, heights=heights, band=1, must_agree=True, warned=True)
            self._zones.append(Zone(grid, tile_set))
        self.views: list[ZoneView] = []
        if self._zones[1:]:
            _check_zones(self._zones, files, headers)
            self.views = [ZoneView.of(self._zones, own, heights=heights) for own in range(len(self._zones))]
            warnings.append(
                f"{path}: its tiles have cells of {len(self._zones)} widths. A point gets its height from its own "
                "tile's cells. Where a grid is needed, the wider cells are interpolated onto the narrowest."
            )
        self.grid = (self.views or self._zones)[0].grid
        check_grid_size(path, self.grid)
        self._files, self._parts = files, [header.kind.parts for header in headers]
        pairs = zip(files, headers, strict=True)
        warnings += alike_as_one([f"{file}: {each}" for file, header in pairs for each in header.kind.warnings])

        kinds = list(dict.fromkeys(header.kind for header in headers))
        first = kinds[0]
        self.crs = _crs(first.crs)
        # Tiles that state their direction are read as heights already, so the rest must not be turned with them.
        self.positive = next((kind.positive for kind in kinds if kind.positive), None)
        self.called_depth = any(kind.called_depth for kind in kinds)
        self.declared_z_unit = next((kind.z_unit for kind in kinds if kind.z_unit), None)
        self.output_dtype = np.result_type(*{kind.output_dtype for kind in kinds})
        # One tile's nodata value may be a height in another.
        nodata = None if first.is_xyz else first.storage.nodata
        self.nodata = nodata if all(kind.storage.nodata == nodata for kind in kinds) else None
        self.tags = {k: v for k, v in first.tags.items() if all(kind.tags.get(k) == v for kind in kinds)}
        self.uncertainty_band: int | None = None

    @property
    def tiles(self) -> list[Tile]:
        return self._on_one_grid().tiles.as_list()

    @property
    def files(self) -> list[Path]:
        files = self._files
        parts = (
            part[1:] if part[0] == "\0" else os.path.splitext(file)[0] + part
            for file, parts in zip(files, self._parts, strict=True)
            for part in parts
        )
        return [self.path, *map(Path, files), *map(Path, parts)]

    def tiles_in(self, window: Window) -> list[Tile]:
        return self._on_one_grid().tiles_in(window)

    def read(self, window: Window, z_unit: Unit, rules: VoidRules) -> FloatArray:
        return (self.views[0] if self.views else self._zones[0].tiles).read(window, z_unit, rules)

    def close(self) -> None:
        for zone in self._zones:
            zone.tiles.close()

    def _on_one_grid(self) -> TileSet:
        if self.views:
            one, other = (zone.tiles.tiles.files[0] for zone in self._zones[:2])
            raise MismatchedTilesError(
                f"{self.path}: the cells of {one} and {other} differ in width, so its tiles cannot be replaced in a "
                ".vrt. Write a .tif file, or give only the tiles of one width, as a glob in quotes."
            )
        return self._zones[0].tiles


def tile_files(path: Path) -> list[Path]:
    """The tiles of a folder or glob. They are opened only if that alone tells whether a subfolder belongs."""
    listing = list_tiles(path)
    tiles = _choose(path, listing, [], True)[0] if listing.doubtful else _files_on(listing.folder, listing.sure)
    return [Path(tile.file) for tile in tiles]


def _files_on(folder: Path, shelves: list[Shelf]) -> list[TileFile]:
    start, tiles = "" if folder == Path() else os.path.join(folder, ""), []
    for shelf in shelves:
        endings: dict[str, tuple[str, ...]] = {}
        for other in shelf.others:
            for dot in (index for index, character in enumerate(other) if character == "."):
                endings[other[:dot]] = (*endings.get(other[:dot], ()), other[dot:])
        below, own = shelf.below, start + shelf.below.replace("/", os.sep)
        tiles += [TileFile(own + name, below + name, endings.get(name.rpartition(".")[0], ())) for name in shelf.tiles]
    return sorted(tiles) if len(shelves) > 1 else tiles


def _choose(path: Path, listing: Listing, warnings: list[str], heights: bool) -> tuple[list[TileFile], list[Header]]:
    shelves = listing.sure + listing.doubtful
    is_slow = sum(len(shelf.tiles) for shelf in shelves if shelf.is_text) >= _MUCH_TEXT_TILES
    index = TileIndex(path, sum(len(shelf.tiles) for shelf in shelves), heights=heights, is_slow=is_slow)
    tiles = _files_on(listing.folder, listing.sure)
    warnings += listing.warnings
    try:
        headers = _with_steps_of_largest(index, tiles, index.headers(tiles))
        joined = []
        for shelf in listing.doubtful:
            more = _files_on(listing.folder, [shelf])
            try:
                all_headers = _with_steps_of_largest(index, tiles + more, headers + index.headers(more))
                places = place_tiles([tile.file for tile in tiles + more], all_headers)[1]
            except InputError as error:
                cause = str(error).partition(". ")[0]
                warnings.append(f"{path}: {_what_is_on(shelf)} was passed over ({cause}).")
                continue
            new = [Window(*place) for place in places[len(tiles) :].tolist()]
            if all(_is_beside(places[: len(tiles)], place) for place in new):
                tiles, headers = tiles + more, all_headers
                joined += more
            elif any(_is_beside(places[: len(tiles) - len(joined)], place) for place in new):
                warnings.append(
                    f"{path}: {_what_is_on(shelf)} was passed over, as some of its grids overlap other tiles. "
                    "If the rest belong to the model, move those out."
                )
        if joined:
            warnings.append(
                f"{path}: grids in its subfolders were taken as further tiles ({len(joined):,}, such as "
                f"{joined[0].name}). To leave them out, name the tiles with a glob in quotes."
            )
    finally:
        index.save()
    return tiles, headers


def _what_is_on(shelf: Shelf) -> str:
    return shelf.below + (shelf.tiles[0] if len(shelf.tiles) == 1 else "")


def _is_beside(places: IntArray, place: Window) -> bool:
    return all(are_neighbours(Window(*places[number].tolist()), place) for number in places_meeting(places, place))


def _with_steps_of_largest(index: TileIndex, tiles: list[TileFile], headers: list[Header]) -> list[Header]:
    """The few points of an XYZ tile at a border need not show the size of a cell."""
    kinds = dict.fromkeys(header.kind for header in headers)
    a, _, _, e = axes = max(kinds, key=lambda kind: kind.height * kind.width).axes
    unsure = {kind for kind in kinds if kind.is_xyz and min(kind.height, kind.width) <= 2 and kind.axes != axes}
    pairs = zip(tiles, headers, strict=True)
    return [index.reader.by_opening(t.file, (a, e)) if h.kind in unsure else h for t, h in pairs] if unsure else headers


def _check_zones(zones: list[Zone], files: list[str], headers: list[Header]) -> None:
    first = headers[0].kind
    for kind, file in {header.kind: file for file, header in zip(files, headers, strict=True)}.items():
        if difference := _other_reference(first.crs, first.z_unit, kind.crs, kind.z_unit):
            raise _mismatch(files[0], file, difference)
    if pair := first_overlap(zones):
        raise _mismatch(*pair, "cell size, and overlap")


def place_tiles(files: list[str], headers: list[Header]) -> tuple[Grid, IntArray]:
    """The grid that holds all tiles, and the place of each on it as a row of a `TileTable`."""
    first, numbers = headers[0], dict[Kind, int]()
    kind_of = np.array([numbers.setdefault(header.kind, len(numbers)) for header in headers])
    for kind, example in zip(numbers, np.unique(kind_of, return_index=True)[1], strict=True):
        if difference := _other_reference(first.kind.crs, first.kind.z_unit, kind.crs, kind.z_unit):
            raise _mismatch(files[0], files[example], difference)
    height, width, a, b, d, e = np.array([(kind.height, kind.width, *kind.axes) for kind in numbers])[kind_of].T
    x, y = np.array([header.x for header in headers]), np.array([header.y for header in headers])
    # Three corners of each tile: in its own cells, and then in those of the first.
    columns, rows = np.outer([0, 1, 0], width), np.outer([0, 0, 1], height)
    shifts = np.array(first.grid.to_cells(x + a * columns + b * rows, y + d * columns + e * rows)) - [columns, rows]
    whole = np.round(shifts[:, :1])
    for misfit, what in (
        (np.ptp(shifts, axis=1).max(axis=0), "cell size or orientation"),
        (np.abs(shifts - whole).max(axis=(0, 1)), "alignment, by a part of a cell"),
    ):
        if (wrong := np.flatnonzero(~(misfit <= ALIGNED_WITHIN_CELLS))).size:
            raise _mismatch(files[0], files[wrong[0]], what)
    places = np.stack([whole[1, 0], whole[0, 0], height, width], axis=1).astype(np.int64)
    low, high = places[:, :2].min(axis=0), (places[:, :2] + places[:, 2:]).max(axis=0)
    places[:, :2] -= low
    return first.grid.part(Window(*low.tolist(), *(high - low).tolist())), places


@lru_cache(maxsize=64)
def _crs(text: str | None) -> CRS | None:
    return CRS(text) if text else None


@lru_cache(maxsize=64)
def _other_reference(crs: str | None, unit: Unit | None, other_crs: str | None, other_unit: Unit | None) -> str | None:
    systems = _crs(crs), _crs(other_crs)
    if crs != other_crs and not _same_crs(*systems):
        return f"CRS ({' and '.join(each.name if each else 'none' for each in systems)})"
    ours, theirs = (u or usual_z_unit(horizontal_unit(c)) for u, c in zip((unit, other_unit), systems, strict=True))
    return None if ours.agrees_with(theirs) else f"the unit of heights (the {ours.name} and the {theirs.name})"


def _same_crs(one: CRS | None, other: CRS | None) -> bool:
    if one is None or other is None:
        return one is other
    if one.equals(other, ignore_axis_order=True):
        return True
    # A .prj file spells a registered CRS in its own way.
    return one.to_epsg() is not None and one.to_epsg() == other.to_epsg()


def _mismatch(first: str, tile: str, what: str) -> InputError:
    return MismatchedTilesError(
        f"{first} and {tile} differ in {what}, so they are not tiles of one model. "
        "Move one out of the folder, or bring them to one grid with gdalwarp."
    )
