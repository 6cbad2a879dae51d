"""The files of a tiled result. Workers merge what differs into scratch patches, then write each tile to replace."""

import pickle
import uuid
from collections import Counter, defaultdict
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.heights.overview import Thinned
from demassim.io.raster.ascii_grids import ASCII_NODATA, write_ascii_copy
from demassim.io.raster.output import RasterWriter, without_loss
from demassim.io.raster.rasters import Raster
from demassim.io.raster.tiles import Storage, Tile, name_by_corner, places_like
from demassim.report.maps import Maps, MapSamples, samples_of
from demassim.update.merging import MergePlan, merge_tile
from demassim.workflows.update.layers import Totals, stored_values

_BACKDROP = 4  # so many times the survey's tiles may be read only to show the model around it
_KEPT_SUFFIXES = (".tif", ".tiff", ".asc")


@dataclass(frozen=True)
class Patch:
    """A tile of the lattice. `bounds` holds the cells that were surveyed, or whose height or sigma changed."""

    tile: Window
    bounds: Window
    path: Path

    def touched(self) -> BoolArray:
        with self.path.open("rb") as file:
            return np.asarray(pickle.load(file), bool)

    def layers(self) -> list[FloatArray]:
        with self.path.open("rb") as file:
            pickle.load(file)
            return list(pickle.load(file))


def merge_patches(plan: MergePlan, maps: Maps | None, tile_size: int, run: Run) -> tuple[list[Patch], Totals]:
    blocks = {block for window in plan.reached for block in window.intersection(plan.window).blocks(tile_size)}
    if maps and maps.window.height * maps.window.width < _BACKDROP * len(blocks) * tile_size**2:
        blocks.update(maps.window.blocks(tile_size))
    tiles = [Window(row * tile_size, column * tile_size, tile_size, tile_size) for row, column in sorted(blocks)]
    tiles = [tile.intersection(plan.window) for tile in tiles]
    patches, totals = [], Totals()
    for patch, own, samples, warnings in run.map("fuse", _merged, (plan, maps and maps.frame, run.scratch), tiles):
        patches += [patch] if patch else []
        totals.add(own)
        run.warnings += [warning for warning in warnings if warning not in run.warnings]
        if maps:
            maps.place(samples)
    return patches, totals


def _merged(
    shared: tuple[MergePlan, Thinned | None, Path], window: Window
) -> tuple[Patch | None, Totals, MapSamples | None, list[str]]:
    plan, frame, folder = shared
    tile, model, patch = merge_tile(plan, window), plan.site.model, None
    touched = tile.surveyed | (np.isnan(tile.old) & np.isfinite(tile.height))
    # A seam's far tail is lost in rounding, and is no reason to replace a tile.
    for new, old, dtype in ((tile.height, tile.old, model.output_dtype), (tile.sigma, tile.old_variance**0.5, "f4")):
        touched |= np.abs(new.astype(dtype) - old.astype(dtype)) > 0
    if touched.any():
        patch = Patch(window, window.around(touched), folder / f"{uuid.uuid4().hex}.patch")
        with patch.path.open("wb") as file:
            pickle.dump(touched, file)
            pickle.dump(stored_values(plan, tile), file)
    return patch, Totals.of(tile), samples_of(tile, frame), model.warnings


@dataclass(frozen=True)
class Replacement:
    """A tile to write as `name`, and the patches that meet it. One that `is_new` holds the cells in no other tile."""

    tile: Tile
    name: str
    is_new: bool
    patches: list[Patch] = field(default_factory=list)


@dataclass(frozen=True)
class Written:
    """A scratch file for each layer, and its nodata value. `bounds` holds the `touched` ones of its `cells`."""

    replacement: Replacement
    files: list[Path]
    nodata: list[float]
    cells: int
    touched: int
    bounds: Window


@dataclass(frozen=True)
class TilePlan:
    merge: MergePlan
    layouts: list[dict[str, Any]]
    tile_size: int
    scratch: Path


def replacements_for(model: Raster, patches: list[Patch]) -> list[Replacement]:
    """Those that the patches may touch."""
    met: dict[tuple[str, Window], Replacement] = {}
    new: dict[Window, list[Patch]] = defaultdict(list)
    usual: Tile | None = None
    for patch in patches:
        for tile in model.tiles_in(patch.bounds):
            own = met.setdefault((tile.name, tile.place), Replacement(tile, _own_name(tile.name), False))
            own.patches.append(patch)
        if not _in_tiles(model, patch.bounds).all():
            usual = usual or _usual_tile(model)
            for place in places_like(usual.place, patch.bounds):
                new[place].append(patch)
    found = list(met.values())
    for place, meeting in new.items():
        tile = Tile("", name_by_corner("new", model.grid, place), place, usual.storage if usual else Storage())
        found.append(Replacement(tile, tile.name, True, meeting))
    return _named_apart(sorted(found, key=lambda each: (each.is_new, each.name)))


def write_tile(plan: TilePlan, replacement: Replacement) -> Written | None:
    """None if no cell of it was touched."""
    site, tile, place = plan.merge.site, replacement.tile, replacement.tile.place
    touched, bounds = 0, None
    for patch in replacement.patches:
        part = patch.tile.intersection(place)
        own = patch.touched()[part.within(patch.tile)] & _belongs(site.model, replacement, part)
        if count := int(np.count_nonzero(own)):
            touched, bounds = touched + count, part.around(own).union(bounds or part.around(own))
    if bounds is None:
        return None

    is_ascii, nodata = replacement.name.lower().endswith(".asc"), tile.storage.nodata
    layouts = [plan.layouts[0] | {"nodata": ASCII_NODATA if is_ascii and nodata is None else nodata}, *plan.layouts[1:]]
    if is_ascii:
        layouts[0]["creation_options"] = without_loss(layouts[0]["creation_options"])
    files, cells = [plan.scratch / f"{uuid.uuid4().hex}.tif" for _ in layouts], 0
    patches, size = {patch.tile: patch for patch in replacement.patches}, plan.tile_size
    with ExitStack() as stack:
        writers = [
            stack.enter_context(RasterWriter(file, site.grid.part(place), site.model.crs, **layout))
            for file, layout in zip(files, layouts, strict=True)
        ]
        for part in place.intersection(plan.merge.window).tiles(size):
            block = Window(part.row // size * size, part.column // size * size, size, size)
            if block.intersection(plan.merge.window) in patches:
                patch = patches[block.intersection(plan.merge.window)]
                layers = [layer[..., *part.within(patch.tile)] for layer in patch.layers()]
            else:
                layers = stored_values(plan.merge, merge_tile(plan.merge, part))
            layers = [np.where(_belongs(site.model, replacement, part), layer, np.nan) for layer in layers]
            cells += int(np.count_nonzero(np.isfinite(layers[0])))
            for writer, values in zip(writers, layers, strict=False):
                writer.write(part.moved(-place.row, -place.column), values)
    if is_ascii:
        files[0] = write_ascii_copy(files[0], Path(tile.file))
    return Written(replacement, files, [writer.nodata for writer in writers], cells, touched, bounds)


def _in_tiles(model: Raster, window: Window) -> BoolArray:
    held = np.zeros(window.shape, bool)
    for tile in model.tiles_in(window):
        held[tile.place.intersection(window).within(window)] = True
    return held


def _belongs(model: Raster, replacement: Replacement, window: Window) -> BoolArray:
    return ~_in_tiles(model, window) if replacement.is_new else np.ones(window.shape, bool)


def _usual_tile(model: Raster) -> Tile:
    tiles = model.tiles_in(model.grid.window)
    shapes = Counter(tile.place.shape for tile in tiles)
    return max(tiles, key=lambda tile: shapes[tile.place.shape] * tile.place.height * tile.place.width)


def _own_name(name: str) -> str:
    """Formats that cannot hold the new heights exactly, or that GDAL cannot write, give way to GeoTIFF."""
    path = PurePosixPath(*(part for part in PurePosixPath(name).parts if part not in ("/", "..")))
    if path.suffix.lower() in _KEPT_SUFFIXES:
        return str(path)
    return str((path.with_suffix("") if path.suffix.lower() in (".zip", ".gz") else path).with_suffix(".tif"))


def _named_apart(replacements: list[Replacement]) -> list[Replacement]:
    seen, named = Counter[str](), []
    for each in replacements:
        path = PurePosixPath(each.name)
        seen[key := str(path.with_suffix("")).casefold()] += 1
        named.append(each if seen[key] == 1 else replace(each, name=str(path.with_stem(f"{path.stem}~{seen[key]}"))))
    return named
