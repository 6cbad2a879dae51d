"""The result as changed tiles, with a VRT for each layer that lays them over what did not change."""

from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import shapely

from demassim.assimilate.model_error import LEAST_SIGMA
from demassim.core.grid import Grid, Window
from demassim.core.run import Run
from demassim.io.files.outputs import StagedOutputs
from demassim.io.raster.output import without_stale_tags
from demassim.io.raster.overlay_vrt import Constant, Layers, Overlay, overlay_text, tiles_folder
from demassim.io.raster.rasters import Raster
from demassim.io.raster.tiles import Storage, Tile
from demassim.io.vector.vectors import write_layer
from demassim.report.maps import Maps
from demassim.report.update_records import WrittenTile
from demassim.update.merging import MergePlan
from demassim.update.settings import UpdateSettings
from demassim.update.stated_sigma import StatedSigma
from demassim.workflows.update.layers import Totals, without_memory
from demassim.workflows.update.outputs import tile_index
from demassim.workflows.update.tile_files import TilePlan, Written, merge_patches, replacements_for, write_tile

_CHANGE = 2


def write_tiled(
    plan: MergePlan,
    vrts: list[Path],
    layouts: list[dict[str, Any]],
    staged: StagedOutputs,
    maps: Maps | None,
    settings: UpdateSettings,
    run: Run,
) -> Totals:
    """There is a VRT, by its final name, for each layer."""
    model, window, grid = plan.site.model, plan.window, plan.site.grid.part(plan.window)
    patches, totals = merge_patches(plan, maps, settings.tile_size, run)
    of_tiles = [layout | {"tags": without_memory(layout["tags"])} for layout in layouts]
    tile_plan = TilePlan(plan, of_tiles, settings.tile_size, run.scratch)
    written = list(filter(None, run.map("write", write_tile, tile_plan, replacements_for(model, patches))))

    below = model.layers
    nodata = written[0].nodata[0] if written and model.nodata == written[0].nodata[0] else np.nan
    heights = Tile(str(vrts[0]), vrts[0].name, window, Storage(nodata))
    guess = float(np.float32(plan.old_error.guess / model.z_unit.metres))
    sigma, shared = layers_beyond(plan.stated, model, heights, guess, run.warnings)
    unchanged = [below, sigma, Layers(constant=Constant(heights, 0.0)), shared]
    for number, (vrt, layout, layers) in enumerate(zip(vrts, layouts, unchanged, strict=False)):
        layers = layers.under(_put_in_place(written, number, tiles_folder(vrt), staged))
        overlay = Overlay(
            grid,
            model.crs,
            np.dtype(layout["dtype"]).name,
            layout["nodata"] if number else nodata,
            layout["unit"],
            layout.get("descriptions", [""]),
            without_stale_tags(layout["tags"]),
            layers.moved(-window.row, -window.column),
            None if number else model.positive,
        )
        staged.path(vrt).write_bytes(overlay_text(overlay, vrt))

    rows = [_describe(each, plan.site.grid) for each in written]
    _write_index(staged.path(tile_index(vrts[0])), rows, [each.replacement.tile.place for each in written], plan)
    run.warnings += _format_warnings(model, below, written, vrts[0])
    reach = [list(plan.site.grid.part(each).bounds) for each in plan.reached]
    totals.cells, totals.tiles = sum(each.cells for each in written), {"written": rows, "reach": reach}
    return totals


def _put_in_place(written: list[Written], layer: int, folder: Path, staged: StagedOutputs) -> list[Tile]:
    staged.path(folder).mkdir()
    tiles = []
    for each in written:
        file, name = each.files[layer], each.replacement.name
        name = str(PurePosixPath(name).with_suffix(".tif")) if layer else name
        target = staged.path(folder) / name
        target.parent.mkdir(parents=True, exist_ok=True)
        file.replace(target)
        if file.with_suffix(".prj").exists():
            file.with_suffix(".prj").replace(target.with_suffix(".prj"))
        # Where a void was filled the change is unknown, and the zero below must not show through.
        storage = Storage(None if layer == _CHANGE else each.nodata[layer])
        tiles.append(Tile(str(folder / name), name, each.replacement.tile.place, storage))
    return tiles


def layers_beyond(
    stated: StatedSigma, model: Raster, heights: Tile, guess: float | None, warnings: list[str]
) -> tuple[Layers, Layers]:
    """Sigma and shared sigma beyond the changed tiles, as a one-file result has them. `guess` is in its unit."""
    if stated.value is not None:
        guess = float(np.float32(max(stated.value, LEAST_SIGMA) / model.z_unit.metres))
    given = _on_the_lattice(stated.raster, model) if stated.raster else Layers()
    if given is None:
        warnings.append(
            f"{stated.raster and stated.raster.path.name}: it is not on the model's grid or in its unit, so the new "
            "sigma has values only in the changed tiles. Resample it with --like to carry the rest along."
        )
        return Layers(), Layers()
    guess = given.constant.value if given.constant else guess
    shared = (stated.shared and _on_the_lattice(stated.shared, model)) or Layers()
    is_all_stated = shared.constant if stated.shared else stated.is_given
    return (
        replace(given, constant=None if guess is None else Constant(heights, guess)),
        replace(shared, constant=Constant(heights, 0.0) if is_all_stated else None),
    )


def _on_the_lattice(raster: Raster, model: Raster) -> Layers | None:
    shift = raster.whole_cell_shift(model.grid, model.crs)
    return raster.layers.moved(-shift[0], -shift[1]) if shift and raster.z_unit == model.z_unit else None


def _describe(written: Written, grid: Grid) -> WrittenTile:
    tile = written.replacement.tile
    return {
        "name": written.replacement.name,
        "replaces": tile.file or None,
        "bounds": list(grid.part(tile.place).bounds),
        "touched_cells": written.touched,
        "touched_bounds": list(grid.part(written.bounds).bounds),
    }


def _write_index(path: Path, rows: list[WrittenTile], places: list[Window], plan: MergePlan) -> None:
    boxes = np.array([shapely.box(p.column, p.row, p.end_column, p.end_row) for p in places], object)
    outlines = shapely.transform(boxes, lambda cells: np.column_stack(plan.site.grid.to_world(*cells.T)))
    names = np.array([row["name"] for row in rows], object)
    fields = {
        "name": names,
        "location": np.array([f"{path.stem}/{name}" for name in names], object),
        "replaces": np.array([row["replaces"] for row in rows], object),
        "touched_cells": np.array([row["touched_cells"] for row in rows], np.int64),
    }
    write_layer(path, "tiles", "Polygon", outlines, fields, plan.site.model.crs)


def _format_warnings(model: Raster, below: Layers, written: list[Written], vrt: Path) -> list[str]:
    warnings = []
    renamed = [each.replacement for each in written if each.replacement.name != each.replacement.tile.name]
    if renamed:
        warnings.append(
            f"{tiles_folder(vrt)}: {len(renamed):,} of its tiles are GeoTIFFs that replace files of another name, such "
            f"as {renamed[0].name} for {renamed[0].tile.name}. In the archive, remove the file that each replaces."
        )
    if unread := next((tile for tile in below.sources if not tile.storage.gdal_reads), None):
        warnings.append(
            f"{vrt}: demassim reads it whole, but GDAL and QGIS cannot open files of {model.path} such as "
            f"{unread.name}. Convert them to GeoTIFF if those programs need it."
        )
    return warnings
