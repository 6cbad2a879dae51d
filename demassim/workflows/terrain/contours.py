"""A model's contours as a vector file, in bounded memory."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import shapely

from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.io.raster.rasters import Raster, all_voids
from demassim.io.vector.vectors import write_layer
from demassim.report.round_numbers import round_down
from demassim.surface.contours import Lines, joined, trace

_TILE_SIZE = 1024
_VERTICES_HELD = 1_500_000
_LEVELS_WANTED, _PROBES_A_SIDE, _LEAST_INTERVAL = 20, 300, 0.01


def round_interval(model: Raster, window: Window) -> float:
    """A round number of metres that gives the window twenty levels or so."""
    columns, rows = (np.linspace(first + 0.5, end - 0.5, _PROBES_A_SIDE) for first, end in window.ranges[::-1])
    heights = model.interpolate_cells(*np.meshgrid(columns, rows), "nearest")
    heights = heights[np.isfinite(heights)]
    relief = float(np.ptp(np.percentile(heights, [0.5, 99.5]))) if heights.size else 0
    return round_down(max(relief / _LEVELS_WANTED, _LEAST_INTERVAL)) if relief else 1.0


def write_contours(run: Run, model: Raster, interval: float, path: Path) -> int:
    """Returns the number of lines. Those of a large model are cut at some tile edges, where they share their ends."""
    held: dict[int, list[Lines]] = defaultdict(list)
    count = vertices = 0
    has_heights = False
    for found in run.map("contours", _trace_tile, (model, interval), list(model.grid.window.tiles(_TILE_SIZE))):
        has_heights |= found is not None
        for number, lines in (found or {}).items():
            held[number].append(lines)
            vertices += int(shapely.get_num_coordinates(lines).sum())
        if vertices > _VERTICES_HELD:
            count, vertices = count + _write(model, held, interval, path), 0
    if not has_heights:
        raise all_voids(model.path)
    return count + _write(model, held, interval, path)


def _trace_tile(shared: tuple[Raster, float], tile: Window) -> dict[int, Lines] | None:
    model, interval = shared
    window = Window(tile.row, tile.column, tile.height + 1, tile.width + 1).intersection(model.grid.window)
    heights = model.read(window)
    return None if np.isnan(heights).all() else trace(heights, window, interval)


def _write(model: Raster, held: dict[int, list[Lines]], interval: float, path: Path) -> int:
    """Empties `held`."""
    levels = {number: joined(held.pop(number)) for number in sorted(held)}
    lines = np.concatenate([np.empty(0, object), *levels.values()])
    metres = np.repeat([round(number * interval, 9) for number in levels], [len(each) for each in levels.values()] or 0)
    lines = shapely.transform(lines, lambda cells: np.column_stack(model.grid.to_world(*cells.T)))
    fields = {"height": (metres / model.z_unit.metres).round(9), "height_m": metres.astype(np.float64)}
    write_layer(path, "contours", "LineString", lines, fields, model.crs)
    return len(lines)
