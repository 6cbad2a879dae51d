"""Volumes on one HTML page, with a map."""

from functools import reduce
from typing import Any

import numpy as np
import shapely
from PIL import Image, ImageChops, ImageDraw

from demassim.core.grid import Window
from demassim.heights.lattice import box_of, window_around
from demassim.heights.overview import Overview, Thinned
from demassim.heights.surfaces import TILE, Level
from demassim.report.map_frame import frame_of
from demassim.report.map_images import OUTLINE, change_classes, classed_map, hillshade, relief_exaggeration
from demassim.report.pages import render_page
from demassim.report.volume_table import VolumeReport
from demassim.volume.table import Volumes

_MARGIN = 0.12
_SIDE_PIXELS = 1100
_VOID = "#f3ecc9"


def volume_page(report: VolumeReport, volumes: Volumes) -> str:
    lattice = volumes.setting.lattice
    drawn = [polygon for own in volumes.parts for polygon, found in own if found.measured]
    window = reduce(Window.union, map(window_around, drawn))
    margin = int(_MARGIN * max(window.shape)) + 2
    window = window.grown(margin).intersection(volumes.setting.window.grown(2))
    thinned = Overview(window, lattice.to_ground(window))
    frame, cell = frame_of(thinned, lattice.grid, lattice.frame.crs), thinned.cell

    def place(column: float, row: float) -> tuple[float, float]:
        return frame.place((column - window.column) * cell[0], (row - window.row) * cell[1])

    heights, below, above = _sampled(volumes, thinned)
    classes = change_classes(above)
    width, height = (max(round(side / max(frame.size) * _SIDE_PIXELS), 1) for side in frame.size)
    size = width, height

    def mask_of(cells: Any) -> Image.Image:
        return Image.fromarray(frame.upright(cells).astype(np.uint8) * 255).resize(size, Image.Resampling.NEAREST)

    relief = hillshade(heights, frame, relief_exaggeration(heights, frame)).point(lambda grey: 110 + grey * 4 // 7)
    image = relief.resize(size, Image.Resampling.BILINEAR).convert("RGB")
    colours = classed_map(above, frame, classes).convert("RGB").resize(size, Image.Resampling.NEAREST)
    shaded = ImageChops.multiply(colours, image.point(lambda grey: min(grey + 45, 255)))
    image.paste(shaded, mask=mask_of(np.isfinite(above)))
    image.paste(_VOID, mask=mask_of(np.isnan(heights) | np.isnan(below)))
    for ring in shapely.get_rings(drawn):
        corners = [tuple(np.multiply(place(*corner), size)) for corner in ring.simplify(min(thinned.steps) / 4).coords]
        ImageDraw.Draw(image).line(corners, OUTLINE, 2)

    shown = [shapely.intersection(shapely.MultiPolygon(own), box_of(window)) for own in volumes.outlines]
    markers = [None if each.is_empty else place(*each.representative_point().coords[0]) for each in shown]
    values = {"frame": frame, "image": image, "map_classes": classes, "markers": markers, "void_colour": _VOID}
    return render_page("volume.html", **report.as_plain(), **values, base=report.inputs.base_in_words)


def _sampled(volumes: Volumes, thinned: Thinned) -> tuple[Any, Any, Any]:
    """The surface; the second one, or zeros; and the height above the base in the zones."""
    setting, window = volumes.setting, thinned.window
    heights, below = np.full((2, *thinned.shape), np.nan)
    rows, columns = np.indices(thinned.shape) * np.reshape(thinned.steps, (2, 1, 1)) + 0.5
    rows, columns = rows + window.row, columns + window.column
    for tile in window.tiles(TILE):
        if setting.zones.query(box_of(tile), "dwithin", 2 * TILE).size:
            mine, theirs = thinned.shared_with(tile)
            heights[mine] = setting.surface.read(tile).height[theirs]
            below[mine] = setting.other.read(tile).height[theirs] if setting.other else 0
    shown = np.full(thinned.shape, np.nan)
    for polygon, found in (part for own in volumes.parts for part in own if part[1].measured):
        near = thinned.shared_with(window_around(polygon).intersection(window))[0]
        inside = shapely.contains_xy(polygon, columns[near], rows[near])
        level = setting.base.height if isinstance(setting.base, Level) else 0.0
        floor = found.rim.floor_at(columns[near][inside], rows[near][inside]) if found.rim else level
        shown[near][inside] = (heights[near] - below[near])[inside] - floor
    return heights, below, shown
