"""A tiled job's published model and terrain: VRTs over tiles, of which only those that changed are written again."""

import hashlib
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from demassim.core.grid import Window
from demassim.core.progress import Progress
from demassim.io.raster.output import RasterWriter
from demassim.io.raster.overlay_vrt import Constant, Layers, Overlay, overlay_text, tiles_folder
from demassim.io.raster.rasters import Raster, open_raster
from demassim.io.raster.tiles import Storage, Tile
from demassim.io.reference.crs import horizontal_part
from demassim.io.vector.vectors import write_layer
from demassim.jobs.inputs import fingerprint
from demassim.jobs.job import Terrain
from demassim.jobs.ledger import Digests
from demassim.jobs.products import Recipe, Remarks, TileSets, named_apart, style_model, tile_list
from demassim.jobs.sources import SOURCE_BANDS, SOURCE_VOID, renumber_sources, source_tags
from demassim.jobs.tiled_history import TiledHistorian
from demassim.jobs.tiled_state import (
    HEIGHT,
    SHARED,
    SIGMA,
    SOURCE,
    StepTile,
    TileContents,
    TiledState,
    layer_name,
    whereabouts,
)
from demassim.surface.interpolation import HALO
from demassim.workflows.naming import beside
from demassim.workflows.running import running
from demassim.workflows.terrain import TILE_SIZE, Attribute
from demassim.workflows.update.layers import SHARED_BAND
from demassim.workflows.update.memory import old_sigma_of
from demassim.workflows.update.outputs import tile_index
from demassim.workflows.update.tiled import layers_beyond


def tiled_model_files(output: Path) -> list[Path]:
    layers = (beside(output, f"{layer}.vrt") for layer in (SOURCE, SIGMA, SHARED))
    return [output, tile_index(output), tile_list(output), *layers]


def tiled_model_recipe(
    name: str, state: TiledState, output: Path, historian: TiledHistorian, digests: Digests
) -> Recipe:
    """The first model has no sigma, and steps that remember nothing are published without its shared part."""
    first, every = (
        historian.first,
        {HEIGHT: output} | {layer: beside(output, f"{layer}.vrt") for layer in (SOURCE, SIGMA, SHARED)},
    )
    vrts = dict(list(every.items())[: 4 if state.memory.surveys else 3 if state.before else 2])
    sets, tiles = TileSets(list(every.values()), digests), sorted(state.tiles, key=lambda tile: tile.place)
    named = dict(zip(tiles, named_apart(tile.stored.name for tile in tiles), strict=True))
    copies = {
        layer: {
            tile: tile.as_tile(layer)._replace(file=str(tiles_folder(vrt) / own), name=own)
            for tile in state.tiles
            if tile.has_sigma or layer in (HEIGHT, SOURCE)
            for own in [layer_name(named[tile], layer)]
        }
        for layer, vrt in vrts.items()
    }
    texts, warnings = _texts(state, first, vrts, {layer: list(own.values()) for layer, own in copies.items()})

    def publish() -> Remarks:
        with sets.replacing(list(vrts.values()), [tile_index(output)]) as (staged, place):
            for layer, vrt in vrts.items():
                for tile, copy in copies[layer].items():
                    _copy(tile, layer, Path(copy.file), place, historian)
                staged.path(vrt).write_bytes(texts[layer])
            _write_index(staged.path(tile_index(output)), state, copies[HEIGHT], first)
            style_model(staged, list(vrts.values()))
        return Remarks([f"The first model, with {len(state.names)} of the surveys in {len(named):,} tiles."], warnings)

    key = fingerprint(state.key, [hashlib.sha256(text).hexdigest() for text in texts.values()])
    return Recipe(name, key, tiled_model_files(output)[: 2 + len(vrts)], publish, tiles=sets)


def _texts(
    state: TiledState, first: Raster, vrts: dict[str, Path], tiles: dict[str, list[Tile]]
) -> tuple[dict[str, bytes], list[str]]:
    heights = state.overlay(first, first.layers.under(tiles[HEIGHT]))
    mask = Tile(str(vrts[HEIGHT]), vrts[HEIGHT].name, state.window, Storage(heights.nodata))
    layout: dict[str, Any] = {"dtype": "uint16", "nodata": SOURCE_VOID, "unit": None, "descriptions": SOURCE_BANDS}
    sources = Layers(tiles[SOURCE], constant=Constant(mask, 0.0))
    overlays = {HEIGHT: heights, SOURCE: state.overlay(first, sources, tags=source_tags(state.names), **layout)}
    warnings: list[str] = []
    if SIGMA in vrts:
        with ExitStack() as stack:
            stated = old_sigma_of(first, state.prior.get("old_sigma"), stack)
            sigma, shared = layers_beyond(stated, first, mask, state.guess, warnings)
        overlays[SIGMA] = state.overlay(first, sigma.under(tiles[SIGMA]), descriptions=["standard deviation"])
        if SHARED in vrts:
            overlays[SHARED] = state.overlay(first, shared.under(tiles[SHARED]), descriptions=[SHARED_BAND])
    return {layer: overlay_text(overlay, vrts[layer]) for layer, overlay in overlays.items()}, warnings


def _copy(tile: StepTile, layer: str, file: Path, place: Callable[..., Path | None], historian: TiledHistorian) -> None:
    """Copies, not links, so that editing one cannot spoil the history."""
    key = fingerprint(tile.key, tile.stored.name, tile.numbers if layer == SOURCE else ())
    if draft := place(file, key):
        historian.restore_tile(tile)
        if layer == SOURCE:
            renumber_sources(draft, tile.file(layer), tile.numbers)
        else:
            shutil.copyfile(tile.file(layer), draft)
    own, published = tile.file(layer).with_suffix(".prj"), file.with_suffix(".prj")
    if file.suffix.lower() == ".asc" and historian.first.crs and (draft := place(published, key)):
        historian.restore_tile(tile)
        if own.exists():
            shutil.copyfile(own, draft)
        else:
            draft.write_text(historian.first.crs.to_wkt("WKT1_ESRI") or "", encoding="utf-8")


def _write_index(path: Path, state: TiledState, copies: dict[StepTile, Tile], first: Raster) -> None:
    places, surveys = [tile.place for tile in copies], state.names
    boxes = np.array([shapely.box(p.column, p.row, p.end_column, p.end_row) for p in places], object)
    outlines = shapely.transform(boxes, lambda cells: np.column_stack(first.grid.to_world(*cells.T)))
    originals = [next((t.name for t in first.tiles_in(p) if t.file and t.place == p), None) for p in places]
    fields = {
        "name": [copy.name for copy in copies.values()],
        "location": [f"{path.stem}/{copy.name}" for copy in copies.values()],
        "replaces": originals,
        "last_survey": [surveys[tile.numbers[-1] - 1] for tile in copies],
    }
    write_layer(path, "tiles", "Polygon", outlines, {k: np.array(v, object) for k, v in fields.items()}, first.crs)


def write_tiled_terrain(
    dem: Path, sets: TileSets, wanted: Terrain, digests: Digests, workers: int | None, progress: Progress
) -> Remarks:
    vrt, attribute = sets.vrts[0], Attribute.of(wanted.usual_name, wanted.method, wanted.azimuth, wanted.altitude)
    with open_raster(dem) as model, sets.replacing([vrt], []) as (staged, place):
        layout, grid, crs = attribute.layout(model), model.grid, model.crs and horizontal_part(model.crs)
        nodata = np.nan if layout["nodata"] is None else layout["nodata"]
        contents, tiles, tasks = TileContents(model, lambda file: _hashes(file, digests)), [], []
        originals = sorted(model.tiles_in(grid.window), key=lambda tile: tile.place)
        names = named_apart(str(PurePosixPath(tile.name).with_suffix(".tif")) for tile in originals)
        for tile, name in zip(originals, names, strict=True):
            own = tile.place.intersection(grid.window)
            read = own.grown(HALO).intersection(grid.window)
            key = fingerprint(attribute, whereabouts(grid, read), [contents.of(each) for each in model.tiles_in(read)])
            tiles.append(Tile(str(tiles_folder(vrt) / name), name, own, Storage(nodata)))
            if draft := place(tiles_folder(vrt) / name, key):
                tasks.append((own, draft))
        with running(workers, staged.scratch, progress) as run:
            list(run.map(attribute.name, _write_tile, (model, attribute, crs), tasks))
        dtype, bands = np.dtype(layout["dtype"]).name, list(layout["descriptions"])
        overlay = Overlay(grid, crs, dtype, nodata, layout.get("unit"), bands, layout["tags"], Layers(tiles))
        staged.path(vrt).write_bytes(overlay_text(overlay, vrt))
    return Remarks([f"The {attribute.name.replace('-', ' ')}, in {len(tiles):,} tiles."], model.warnings)


def _hashes(file: Path, digests: Digests) -> list[str]:
    """An .aux.xml file or a mask can turn heights into voids."""
    files = (file, *(file.with_name(file.name + suffix) for suffix in (".aux.xml", ".msk")))
    return [digests.of(each) for each in files if each.is_file()]


def _write_tile(shared: tuple[Raster, Attribute, CRS | None], task: tuple[Window, Path]) -> None:
    (model, attribute, crs), (place, path) = shared, task
    with RasterWriter(path, model.grid.part(place), crs, **attribute.layout(model)) as writer:
        for part in place.tiles(TILE_SIZE):
            writer.write(part.moved(-place.row, -place.column), attribute.values(model, part))
