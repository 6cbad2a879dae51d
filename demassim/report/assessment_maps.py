"""The maps of an assessment: differences and shifts on a grid, residuals at checkpoints, and a cloud's layers."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from demassim.assess.coverage import CloudLayers
from demassim.assess.findings import BlockShift, Residual
from demassim.core.arrays import FloatArray
from demassim.core.round_numbers import round_down
from demassim.heights.overview import Overview
from demassim.io.reference.frames import Frame
from demassim.report.map_frame import MapFrame, frame_of
from demassim.report.map_images import (
    OUTLINE,
    Classes,
    change_classes,
    classed_map,
    hillshade,
    relief_exaggeration,
    sigma_classes,
)

_ARROW_COLOUR, _ARROW_PIXELS, _SIDE_PIXELS = "#c2410c", 60, 1100
_MOST_LABELS = 60
_LEAST_STEP = 0.009  # m: classes below a centimetre would show only noise
_LARGEST_DOT, _LEAST_DOT = 10, 3


@dataclass(frozen=True)
class AssessmentMaps:
    """The arrows are `magnification` times as long as the shifts."""

    frame: MapFrame
    differences: Image.Image
    classes: Classes
    arrows: Image.Image
    magnification: float


def draw_assessment(overview: Overview, reference: Frame, blocks: list[BlockShift]) -> AssessmentMaps:
    frame, classes = frame_of(overview, reference.grid, reference.crs), change_classes(overview.differences)
    pixel, image = max(frame.size) / _SIDE_PIXELS, _pale_relief(overview, frame)
    sizes = [math.hypot(block.east_m, block.north_m) for block in blocks]
    magnification = round_down(_ARROW_PIXELS * pixel / max(float(np.percentile(sizes or [0], 90)), 0.01))
    for block in blocks:
        along, down = block.column - overview.window.column, block.row - overview.window.row
        middle = np.multiply(frame.place(along * overview.cell[0], down * overview.cell[1]), image.size)
        shift = np.array([frame.right, frame.down]) @ [block.east_m, block.north_m]
        _arrow(ImageDraw.Draw(image), complex(*middle), complex(*shift) * magnification / pixel)
    return AssessmentMaps(frame, classed_map(overview.differences, frame, classes), classes, image, magnification)


def _pale_relief(overview: Overview, frame: MapFrame) -> Image.Image:
    """A background to draw on."""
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
    relief: Overview, model: Frame, listed: list[Residual], layers: CloudLayers | None
) -> CheckpointMaps:
    """Among many checkpoints, only the likely blunders are named."""
    frame = frame_of(relief, model.grid, model.crs)
    image = _pale_relief(relief, frame)
    shown = sorted((point for point in listed if point.status != "outside"), key=lambda point: point.blunder)
    classes = change_classes(np.array([point.difference_m for point in shown if not point.blunder], float))
    radius, draw = np.clip(150 / len(shown) ** 0.5, _LEAST_DOT, _LARGEST_DOT), ImageDraw.Draw(image)
    places, names = [], []
    for point in shown:
        column, row = model.grid.to_cells(np.array(point.x), np.array(point.y))
        along, down = (column - relief.window.column) * relief.cell[0], (row - relief.window.row) * relief.cell[1]
        place = frame.place(float(along), float(down))
        x, y = np.multiply(place, image.size)
        if math.isnan(point.difference_m):
            for lean in (radius, -radius):
                draw.line([x - radius, y - lean, x + radius, y + lean], OUTLINE, 3)
        else:
            draw.circle(
                (x, y), radius, classes.colours[int(np.digitize(point.difference_m, classes.edges))], OUTLINE, 2
            )
        if point.blunder:
            draw.circle((x, y), radius + 9, None, OUTLINE, 4)
        if point.blunder or len(shown) <= _MOST_LABELS:
            places.append(place)
            names.append(point.name)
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
