"""What `synth` writes beside the surveys: other forms of the old model, each visit's truth, zones and lines."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from affine import Affine
from pyproj import CRS
from shapely.affinity import translate

from demassim.core.arrays import FloatArray
from demassim.core.grid import Grid, Window
from demassim.io.raster.output import RasterWriter
from demassim.io.vector.features import Features, write_features
from demassim.simulate.river import centreline
from demassim.simulate.scenario import Scenario
from demassim.simulate.scene import Scene
from demassim.simulate.shapes import River
from demassim.simulate.ways import as_osm, true_vertices

NODATA = -9999.0

_Writer = Callable[[Path, Scene], None]


def extra_writers(recipe: Scenario) -> dict[str, _Writer]:
    """By the name of the file."""
    writers: dict[str, _Writer] = {}
    if size := recipe.old_model.tile_cells:
        for tile in Window(0, 0, recipe.grid.rows, recipe.grid.columns).tiles(size):
            writers[f"tiles/r{tile.row // size + 1}_c{tile.column // size + 1}.tif"] = partial(_write_tile, tile)
    if recipe.old_model.coarse_cells:
        writers["coarse.tif"] = partial(_write_coarse, recipe.old_model.coarse_cells)
    for number, visit in enumerate(recipe.visits):
        writers[f"{visit.name}_truth.tif"] = partial(_write_visit_truth, number)
    if recipe.zones:
        writers["zones.gpkg"] = _write_zones
    if recipe.river:
        writers["centreline.gpkg"] = partial(_write_centreline, recipe.river)
    if recipe.ways:
        writers["roads.gpkg"] = partial(_write_ways, 2)
        writers["roads.osm"] = _write_osm
        writers["roads_truth.gpkg"] = partial(_write_ways, 3)
    return writers


def write_model(path: Path, grid: Grid, crs: CRS, heights: FloatArray) -> None:
    with RasterWriter(path, grid, crs, dtype="float32", nodata=NODATA) as writer:
        writer.write(grid.window, heights.astype(np.float32))


def _write_tile(tile: Window, path: Path, scene: Scene) -> None:
    write_model(path, scene.grid.part(tile), scene.crs, scene.old[tile.within(scene.grid.window)])


def _write_coarse(size: int, path: Path, scene: Scene) -> None:
    sums, counts = scene.old, np.ones_like(scene.old)
    for axis, cells in enumerate(scene.old.shape):
        sums, counts = (np.add.reduceat(each, np.arange(0, cells, size), axis) for each in (sums, counts))
    write_model(path, Grid(scene.grid.transform @ Affine.scale(size), *sums.shape), scene.crs, sums / counts)


def _write_visit_truth(number: int, path: Path, scene: Scene) -> None:
    write_model(path, scene.grid, scene.crs, scene.visits[number].truth)


def _write_zones(path: Path, scene: Scene) -> None:
    zones, origin = scene.scenario.zones, scene.scenario.grid.origin
    circles = [shapely.Point(np.add(origin, zone.centre)).buffer(zone.radius) for zone in zones]
    _write_layer(path, scene, circles, name=[zone.name for zone in zones])


def _write_centreline(river: River, path: Path, scene: Scene) -> None:
    _write_layer(path, scene, [translate(centreline(river), *scene.scenario.grid.origin)], name=["river"])


def _write_ways(dimensions: int, path: Path, scene: Scene) -> None:
    ways = scene.scenario.ways
    lines = [shapely.LineString(true_vertices(scene, way)[:, :dimensions]) for way in ways]
    _write_layer(
        path, scene, lines, **{key: [getattr(way, key) for way in ways] for key in ("name", "highway", "bridge")}
    )


def _write_osm(path: Path, scene: Scene) -> None:
    path.write_bytes(as_osm(scene, scene.scenario.ways))


def _write_layer(path: Path, scene: Scene, shapes: Sequence[Any], **fields: Sequence[Any]) -> None:
    import pyarrow as pa

    write_features(path, Features(path, path.stem, np.array(shapes, object), pa.table(fields), scene.crs), "GPKG")
