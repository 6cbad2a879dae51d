"""A terrain attribute of a tiled job, of which only the tiles whose heights or halo changed are computed again."""

from pathlib import Path, PurePosixPath

import numpy as np
from pyproj import CRS

from demassim.core.grid import Window
from demassim.core.progress import Progress
from demassim.io.raster.output import RasterWriter
from demassim.io.raster.overlay_vrt import Layers, Overlay, overlay_text, tiles_folder
from demassim.io.raster.rasters import Raster, open_raster
from demassim.io.raster.tiles import Storage, Tile
from demassim.io.reference.crs import horizontal_part
from demassim.jobs.digests import Digests
from demassim.jobs.inputs import fingerprint
from demassim.jobs.job import Terrain
from demassim.jobs.products import Remarks
from demassim.jobs.tile_contents import TileContents, whereabouts
from demassim.jobs.tile_sets import TileSets, named_apart
from demassim.surface.interpolation import HALO
from demassim.workflows.running import running
from demassim.workflows.terrain.command import TILE_SIZE, Attribute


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
    return [f"The {attribute.name.replace('-', ' ')}, in {len(tiles):,} tiles."], model.warnings


def _hashes(file: Path, digests: Digests) -> list[str]:
    """An .aux.xml file or a mask can turn heights into voids."""
    files = (file, *(file.with_name(file.name + suffix) for suffix in (".aux.xml", ".msk")))
    return [digests.of(each) for each in files if each.is_file()]


def _write_tile(shared: tuple[Raster, Attribute, CRS | None], task: tuple[Window, Path]) -> None:
    (model, attribute, crs), (place, path) = shared, task
    with RasterWriter(path, model.grid.part(place), crs, **attribute.layout(model)) as writer:
        for part in place.tiles(TILE_SIZE):
            writer.write(part.moved(-place.row, -place.column), attribute.values(model, part))
