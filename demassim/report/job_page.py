"""A batch job on one HTML page. It tells how things stand, not what a run did, so an idle run leaves it alone."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.version import __version__
from demassim.io.survey.provenance import Provenance
from demassim.report.map_frame import Coordinates, coordinates_between
from demassim.report.pages import render_page

_SIZE, _MARGIN = 600, 24
_LABEL, _LISTED = 16, 6
_LEAST_SIDE = 6  # pixels, so that a hectare still shows in a country


class SurveyMark(NamedTuple):
    """`row` is the survey's place in the table, and `x` and `y` are its label's."""

    row: int
    path: str
    x: float
    y: float
    label: str = ""


class SurveyMap(NamedTuple):
    width: int
    height: int
    model: str
    coordinates: Coordinates
    marks: list[SurveyMark]


def survey_map(
    surveys: list[list[list[float]]], bounds: Sequence[float] | None, crs: CRS | None = None
) -> SurveyMap | None:
    """Each survey is a list of boxes: west, south, east and north. None if there is nothing to show."""
    if bounds is None or not any(surveys):
        return None
    every = np.array([bounds, *(box for boxes in surveys for box in boxes)])
    (west, south), (east, north) = every[:, :2].min(axis=0), every[:, 2:].max(axis=0)
    scale = _SIZE / max(east - west, north - south)

    def on_page(boxes: Sequence[Sequence[float]]) -> FloatArray:
        """Left, top, width and height."""
        own = np.array(boxes, float)
        sides = (own[:, 2:] - own[:, :2]) * scale
        corners = _MARGIN + np.column_stack([own[:, 0] - west, north - own[:, 3]]) * scale
        shown = np.maximum(sides, _LEAST_SIDE)
        return np.column_stack([corners - (shown - sides) / 2, shown])

    marks = []
    for row, boxes in enumerate(surveys):
        if boxes:
            drawn = on_page(boxes)
            left, top, width, _ = drawn[drawn[:, 1].argmin()].tolist()
            marks.append(SurveyMark(row, _path(drawn), round(left + width / 2, 1), round(top - 4, 1)))
    width, height = (round(side * scale) + 2 * _MARGIN for side in (east - west, north - south))
    across, down = np.meshgrid([-_MARGIN, width - _MARGIN], [-_MARGIN, height - _MARGIN])
    coordinates = coordinates_between(west + across / scale, north - down / scale, width / height, crs)
    return SurveyMap(width, height, _path(on_page([bounds])), coordinates, _labelled(marks))


def _labelled(marks: list[SurveyMark]) -> list[SurveyMark]:
    """Of marks whose numbers would hide each other, the one that is drawn last bears them all."""
    labelled, waiting = [], list(reversed(marks))
    while waiting:
        top = waiting[0]
        near = [mark for mark in waiting if max(abs(mark.x - top.x), abs(mark.y - top.y)) < _LABEL]
        numbers = [str(mark.row + 1) for mark in reversed(near)]
        label = ", ".join(numbers) if len(numbers) <= _LISTED else f"{numbers[0]} and {len(numbers) - 1} more"
        labelled += [top._replace(label=label), *near[1:]]
        waiting = [mark for mark in waiting if mark not in near]
    return sorted(labelled)


def _path(boxes: FloatArray) -> str:
    return "".join(f"M{x:.1f} {y:.1f}h{width:.1f}v{height:.1f}h{-width:.1f}z" for x, y, width, height in boxes.tolist())


def job_page(
    job: Path,
    ledger: dict[str, Any],
    made: list[str],
    failures: dict[str, str],
    warnings: list[str],
    first_model: Path,
    bounds: Sequence[float] | None = None,
    crs: CRS | None = None,
    provenance: Provenance | None = None,
) -> str:
    """`made` names the ledger's products that are current, and `failures` gives the errors of the others.

    `bounds` are the first model's west, south, east and north, in `crs`.
    """
    errors = [entry["error"] for entry in (*ledger["progressive"], *ledger["conservative"]) if entry["error"]]
    errors = list(dict.fromkeys([*errors, *failures.values()]))
    outlines = [(ledger["steps"].get(entry["step"]) or {}).get("outline") for entry in ledger["progressive"]]
    boxes: list[Any] = [outline["boxes"] if outline else [] for outline in outlines]
    return render_page(
        "job.html",
        job=job,
        first_model=first_model,
        **ledger | {"provenance": provenance},
        made=made,
        map=survey_map(boxes, bounds, crs),
        errors=errors,
        warnings=warnings,
        notes=[],
        version=__version__,
    )
