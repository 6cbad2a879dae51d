"""Volumes on one HTML page, with a map."""

from functools import reduce
from typing import Any

import numpy as np
import shapely
from PIL import Image, ImageChops, ImageDraw

from demassim.core.grid import Window
from demassim.heights.lattice import box_of, window_around
from demassim.heights.overview import Overview, Thinned
from demassim.heights.surfaces import TILE
from demassim.report.map_frame import frame_of
from demassim.report.map_images import OUTLINE, Classes, change_classes, classed_map, hillshade, relief_exaggeration
from demassim.report.pages import render_page
from demassim.report.volume_table import VolumeReport, volume_cells
from demassim.volume.table import Volumes
from demassim.volume.units import SHOWN, quantity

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
    inputs, shown_as = report.inputs, SHOWN[report.inputs.units]
    above /= shown_as["m"].size
    classes = change_classes(above)
    if inputs.tolerance_m:
        classes = _from_tolerance(classes, inputs.tolerance_m / shown_as["m"].size)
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
    words = {
        "base": inputs.base_in_words,
        "design": inputs.design_in_words,
        "cell": quantity(inputs.cell_m, "m", inputs.units, ".3g"),
        "stock": volume_cells(report.table) if report.sheet.opening else None,
        "lengths": "feet" if inputs.units == "us" else "metres",
    }
    return render_page("volume.html", **report.as_plain(), **values, **words)


def _from_tolerance(classes: Classes, tolerance: float) -> Classes:
    """With the ground that is on grade as the middle class."""
    side = len(classes.edges) // 2
    edges = [tolerance, *[edge for edge in classes.edges if edge > 1.2 * tolerance][1 - side :]]
    picks = np.linspace(1, side, len(edges) + 1)[1:].round().astype(int) if len(edges) < side else range(1, side + 1)
    colours = [classes.colours[side + pick] for pick in (*(-each for each in reversed(picks)), 0, *picks)]
    return Classes([-edge for edge in reversed(edges)] + edges, colours)


def _sampled(volumes: Volumes, thinned: Thinned) -> tuple[Any, Any, Any]:
    """The surface; the second one, or zeros; and the depth of fill in the zones."""
    setting, window = volumes.setting, thinned.window
    heights, below, shown = np.full((3, *thinned.shape), np.nan)
    rows, columns = np.indices(thinned.shape) * np.reshape(thinned.steps, (2, 1, 1)) + 0.5
    rows, columns = rows + window.row, columns + window.column
    for tile in window.tiles(TILE):
        if setting.zones.query(box_of(tile), "dwithin", 2 * TILE).size:
            mine, theirs = thinned.shared_with(tile)
            heights[mine] = setting.surface.read(tile).height[theirs]
            below[mine] = setting.other.read(tile).height[theirs] if setting.other else 0
            if heights[mine].size:
                shown[mine] = volumes.depths(columns[mine], rows[mine], heights[mine] - below[mine])
    return heights, below, shown
