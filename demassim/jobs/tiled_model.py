"""A tiled job's published model: copies of the steps' latest tiles, and VRTs that lay them over the first model."""

import hashlib
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from demassim.io.raster.overlay_vrt import Constant, Layers, overlay_text
from demassim.io.raster.rasters import Raster, open_raster
from demassim.io.raster.tiles import Storage, Tile
from demassim.io.tile_outputs import tiles_folder
from demassim.io.vector.geopackage import write_polygons
from demassim.jobs.digests import Digests
from demassim.jobs.inputs import fingerprint
from demassim.jobs.products import Recipe, Remarks
from demassim.jobs.sources import SOURCE_BANDS, SOURCE_VOID, renumber_sources, source_tags
from demassim.jobs.tile_sets import TileSets, named_apart, tile_list
from demassim.jobs.tiled_history import TiledHistorian
from demassim.jobs.tiled_state import HEIGHT, SIGMA, SOURCE, StepTile, TiledState, layer_name
from demassim.update.account import LEAST_SIGMA
from demassim.workflows.naming import beside
from demassim.workflows.update.outputs import tile_index


def tiled_model_files(output: Path) -> list[Path]:
    return [output, tile_index(output), tile_list(output), beside(output, "_source.vrt"), beside(output, "_sigma.vrt")]


def tiled_model_recipe(
    name: str, state: TiledState, output: Path, historian: TiledHistorian, digests: Digests
) -> Recipe:
    """The first model has no sigma."""
    first, every = (
        historian.first,
        {HEIGHT: output} | {layer: beside(output, f"{layer}.vrt") for layer in (SOURCE, SIGMA)},
    )
    vrts = {layer: vrt for layer, vrt in every.items() if state.before or layer != SIGMA}
    sets, tiles = TileSets(list(every.values()), digests), sorted(state.tiles, key=lambda tile: tile.place)
    named = dict(zip(tiles, named_apart(tile.stored.name for tile in tiles), strict=True))
    copies = {
        layer: {
            tile: tile.as_tile(layer)._replace(file=str(tiles_folder(vrt) / own), name=own)
            for tile in state.tiles
            if tile.has_sigma or layer != SIGMA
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
        return [f"The first model, with {len(state.names)} of the surveys in {len(named):,} tiles."], warnings

    key = fingerprint(state.key, [hashlib.sha256(text).hexdigest() for text in texts.values()])
    return Recipe(name, key, tiled_model_files(output)[: 5 if state.before else 4], publish, tiles=sets)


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
        below = _sigma_elsewhere(state, first, mask, warnings)
        overlays[SIGMA] = state.overlay(first, below.under(tiles[SIGMA]), descriptions=["standard deviation"])
    return {layer: overlay_text(overlay, vrts[layer]) for layer, overlay in overlays.items()}, warnings


def _sigma_elsewhere(state: TiledState, first: Raster, mask: Tile, warnings: list[str]) -> Layers:
    stated, guess = state.prior.get("old_sigma"), state.guess
    if not isinstance(stated, Path):
        guess = guess if stated is None else float(np.float32(max(stated, LEAST_SIGMA) / first.z_unit.metres))
        return Layers(constant=None if guess is None else Constant(mask, guess))
    with open_raster(stated) as raster:
        shift = raster.whole_cell_shift(first.grid, first.crs)
        if shift is None or raster.z_unit != first.z_unit:
            warnings.append(f"{stated.name}: it is not on the model's grid, so only the changed tiles have a sigma.")
            return Layers()
        layers = raster.layers.moved(-shift[0], -shift[1])
    guess = layers.constant.value if layers.constant else guess
    return replace(layers, constant=None if guess is None else Constant(mask, guess))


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
    write_polygons(path, "tiles", outlines, {k: np.array(v, object) for k, v in fields.items()}, first.crs)
