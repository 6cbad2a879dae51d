"""The maps of an assessment: differences and shifts on a grid, residuals at checkpoints, and a cloud's layers."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw
from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.grid import Grid, Window
from demassim.report.map_frame import MapFrame, with_coordinates
from demassim.report.map_images import (
    OUTLINE,
    Classes,
    change_classes,
    classed_map,
    hillshade,
    relief_exaggeration,
    sigma_classes,
)
from demassim.report.maps import Thinned
from demassim.report.round_numbers import round_down

_ARROW_COLOUR, _ARROW_PIXELS, _SIDE_PIXELS = "#c2410c", 60, 1100
_MOST_LABELS = 60
_LEAST_STEP = 0.009  # m: classes below a centimetre would show only noise
_LARGEST_DOT, _LEAST_DOT = 10, 3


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


class CloudLayers(NamedTuple):
    """Ground points per m², and metres between the highest line and the lowest."""

    density: FloatArray
    steps: FloatArray


class ClassedMap(NamedTuple):
    image: Image.Image
    classes: Classes


@dataclass(frozen=True)
class CheckpointMaps:
    """`places` are those of the `names`, as shares of the map's width and height."""

    frame: MapFrame
    residuals: ClassedMap
    places: list[tuple[float, float]]
    names: list[str]
    density: ClassedMap | None
    steps: ClassedMap | None


def draw_checkpoints(
    relief: Overview, grid: Grid, listed: list[dict[str, Any]], layers: CloudLayers | None
) -> CheckpointMaps:
    """Among many checkpoints, only the likely blunders are named."""
    frame, image = relief.frame, pale_relief(relief)
    shown = sorted((point for point in listed if point["status"] != "outside"), key=lambda point: point["blunder"])
    classes = change_classes(np.array([point["difference_m"] for point in shown if not point["blunder"]], float))
    radius, draw = np.clip(150 / len(shown) ** 0.5, _LEAST_DOT, _LARGEST_DOT), ImageDraw.Draw(image)
    places, names = [], []
    for point in shown:
        column, row = grid.to_cells(point["x"], point["y"])
        along, down = (column - relief.window.column) * relief.cell[0], (row - relief.window.row) * relief.cell[1]
        place = frame.place(float(along), float(down))
        x, y = np.multiply(place, image.size)
        if point["difference_m"] is None:
            for lean in (radius, -radius):
                draw.line([x - radius, y - lean, x + radius, y + lean], OUTLINE, 3)
        else:
            draw.circle((x, y), radius, classes.colours[np.digitize(point["difference_m"], classes.edges)], OUTLINE, 2)
        if point["blunder"]:
            draw.circle((x, y), radius + 9, None, OUTLINE, 4)
        if point["blunder"] or len(shown) <= _MOST_LABELS:
            places.append(place)
            names.append(point["name"])
    density, steps = None, None
    if layers:
        density, steps = _of_sizes(layers.density, frame), _of_sizes(np.maximum(layers.steps, _LEAST_STEP), frame)
    return CheckpointMaps(
        frame, ClassedMap(image, classes), places[-_MOST_LABELS:], names[-_MOST_LABELS:], density, steps
    )


def _of_sizes(values: FloatArray, frame: MapFrame) -> ClassedMap | None:
    if np.isnan(values).all():
        return None
    classes = sigma_classes(values)
    return ClassedMap(classed_map(values, frame, classes), classes)
