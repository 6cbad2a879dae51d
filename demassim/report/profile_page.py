"""Profiles as charts on one HTML page."""

from pathlib import Path
from typing import NotRequired, TypedDict

import numpy as np
from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.version import __version__
from demassim.io.survey.provenance import Provenance
from demassim.report.charts import Chart
from demassim.report.pages import render_page
from demassim.surface.attributes import Sight

MOST_CHARTS = 50
_SIZE, _COLUMNS = (900, 280), 1000


class ProfileLine(TypedDict):
    """One line, in the model's CRS. The last three are there only for a line of sight. What is not known is None."""

    line: int
    length_m: float
    ascent_m: float | None
    descent_m: float | None
    start: list[float]
    end: list[float]
    end_visible: NotRequired[bool | None]
    least_clearance_m: NotRequired[float | None]
    first_obstacle_m: NotRequired[float | None]


def profile_chart(number: int, distances: FloatArray, heights: FloatArray, view: Sight | None) -> Chart:
    drawn = np.r_[heights, view.ray if view else []]
    low, high = (float(np.nan_to_num(extreme.reduce(drawn))) for extreme in (np.fmin, np.fmax))
    room = 0.06 * (high - low)
    chart = Chart.of(
        f"Line {number}", ("Distance (m)", 0, distances[-1]), ("Height (m)", low - room, high + room), _SIZE
    )
    shown = _outline(heights)
    chart.line(distances[shown], heights[shown], "grey" if view else "blue", "Ground" if view else "")
    if view:
        chart.line(distances[shown], np.where(view.visible == 1, heights, np.nan)[shown], "blue", "Visible")
        chart.line(distances[shown], view.ray[shown], "orange", "Line of sight", dashed=True)
    return chart


def profile_page(
    model: Path,
    source: Path,
    lines: list[ProfileLine],
    charts: list[Chart],
    sight: dict[str, float] | None,
    warnings: list[str],
    provenance: Provenance,
    crs: CRS | None,
) -> str:
    values = {"lines": lines, "charts": charts, "sight": sight, "warnings": warnings, "notes": []}
    placing = {"provenance": provenance, "crs": crs and crs.name, "places": 6 if crs and crs.is_geographic else 2}
    return render_page("profile.html", model=model, source=source, version=__version__, **values, **placing)


def _outline(heights: FloatArray) -> np.ndarray:
    """The points to draw of a long profile: each column's lowest and highest, so that no peak is lost."""
    if heights.size <= 2 * _COLUMNS:
        return np.arange(heights.size)
    parts = np.array_split(np.arange(heights.size), _COLUMNS)
    extremes = [part[pick(heights[part])] for part in parts for pick in (np.argmin, np.argmax)]
    return np.unique([0, *extremes, heights.size - 1])
