"""The maps of an assessment at checkpoints: the residuals, and for a cloud its density and its lines' differences."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from demassim.core.arrays import FloatArray
from demassim.core.grid import Grid
from demassim.report.assessment_maps import Overview, pale_relief
from demassim.report.map_frame import MapFrame
from demassim.report.map_images import OUTLINE, Classes, change_classes, classed_map, sigma_classes

_MOST_LABELS = 60
_LEAST_STEP = 0.009  # m: classes below a centimetre would show only noise
_LARGEST_DOT, _LEAST_DOT = 10, 3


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
