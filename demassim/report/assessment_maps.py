"""The maps of an assessment: the differences, and the shift as arrows."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image, ImageDraw
from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.grid import Grid, Window
from demassim.report.map_coordinates import with_coordinates
from demassim.report.map_frame import MapFrame
from demassim.report.map_images import Classes, change_classes, classed_map, hillshade, relief_exaggeration
from demassim.report.maps import Thinned
from demassim.report.round_numbers import round_down

_ARROW_COLOUR, _ARROW_PIXELS, _SIDE_PIXELS = "#c2410c", 60, 1100


class Overview(Thinned):
    """`to_ground` takes steps of (column, row) to metres."""

    def __init__(self, window: Window, to_ground: FloatArray) -> None:
        cell = np.hypot(*to_ground)
        super().__init__(window, (float(cell[0]), float(cell[1])))
        self.frame = MapFrame.of(to_ground / cell, self.pixel, self.shape)
        self.heights, self.differences = np.full((2, *self.shape), np.nan, np.float32)

    def add(self, tile: Window, heights: FloatArray, differences: FloatArray) -> None:
        mine, theirs = self.shared_with(tile)
        self.heights[mine], self.differences[mine] = heights[theirs], differences[theirs]

    def locate(self, grid: Grid, crs: CRS | None) -> None:
        """Give its maps coordinates. `grid` is the one that its window is of."""
        self.frame = with_coordinates(self.frame, grid, self.window, crs, self.steps)


@dataclass(frozen=True)
class AssessmentMaps:
    """The arrows are `magnification` times as long as the shifts."""

    frame: MapFrame
    differences: Image.Image
    classes: Classes
    arrows: Image.Image
    magnification: float


def draw_assessment(overview: Overview, blocks: list[dict[str, Any]]) -> AssessmentMaps:
    frame, classes = overview.frame, change_classes(overview.differences)
    pixel, image = max(frame.size) / _SIDE_PIXELS, pale_relief(overview)
    sizes = [math.hypot(block["east_m"], block["north_m"]) for block in blocks]
    magnification = round_down(_ARROW_PIXELS * pixel / max(float(np.percentile(sizes or [0], 90)), 0.01))
    for block in blocks:
        along, down = block["column"] - overview.window.column, block["row"] - overview.window.row
        middle = np.multiply(frame.place(along * overview.cell[0], down * overview.cell[1]), image.size)
        shift = np.array([frame.right, frame.down]) @ [block["east_m"], block["north_m"]]
        _arrow(ImageDraw.Draw(image), complex(*middle), complex(*shift) * magnification / pixel)
    return AssessmentMaps(frame, classed_map(overview.differences, frame, classes), classes, image, magnification)


def pale_relief(overview: Overview) -> Image.Image:
    """A background to draw on."""
    frame = overview.frame
    shaded = hillshade(overview.heights, frame, relief_exaggeration(overview.heights, frame))
    width, height = (max(round(side / max(frame.size) * _SIDE_PIXELS), 1) for side in frame.size)
    return shaded.point(lambda grey: 128 + grey // 2).resize((width, height)).convert("RGB")


def _arrow(draw: ImageDraw.ImageDraw, middle: complex, vector: complex) -> None:
    tail, tip = middle - vector / 2, middle + vector / 2
    draw.circle((tail.real, tail.imag), 3, _ARROW_COLOUR)
    if abs(vector) > 3:
        back = -vector * min(14 / abs(vector), 0.6)
        draw.line([(end.real, end.imag) for end in (tail, tip + back / 2)], _ARROW_COLOUR, 3)
        draw.polygon([(p.real, p.imag) for p in (tip, tip + back * (1 + 0.4j), tip + back * (1 - 0.4j))], _ARROW_COLOUR)
