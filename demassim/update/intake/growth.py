"""How far a model may grow to hold its surveys."""

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.io.survey.grid_surveys import GridSurvey
from demassim.io.survey.surveys import Survey
from demassim.update.intake.spill import Spill
from demassim.update.site import Site

# Clouds are often stored to the centimetre, and reprojection moves a point a little too.
_ROUNDING_METRES, _MOST_ROUNDING_CELLS = 0.006, 0.1


def room_to_grow(widest: Window, spill: Spill, site: Site, surveys: list[Survey]) -> Window:
    """`widest`, closed on each side where the surveys stop within the model, or on a line between cells.

    Points inform the cells next to them, so those on such a line would add a row that is nearly all voids.
    """
    margins = np.array([_half_cell(survey) / site.cell_size for survey in surveys])
    # The top, left, bottom and right, each counted outwards.
    model, room = _sides(site.grid.window), _sides(widest)
    reached = np.array([_farthest(spill, margins, axis, sign) for sign in (-1, 1) for axis in (0, 1)])
    rounding = min(_ROUNDING_METRES / site.cell_size, _MOST_ROUNDING_CELLS)
    room = np.where(np.abs(reached - np.round(reached)) <= rounding, np.round(reached), room)
    top, left, bottom, right = (int(side) for side in np.where(reached <= model + rounding, model, room))
    return Window(-top, -left, bottom + top, right + left)


def _half_cell(survey: Survey) -> float:
    """The metres that a raster reaches beyond its points."""
    return max(survey.raster.cell_size()) / 2 if isinstance(survey, GridSurvey) else 0.0


def _sides(window: Window) -> FloatArray:
    return np.array([-window.row, -window.column, window.end_row, window.end_column], float)


def _farthest(spill: Spill, margins: FloatArray, axis: int, sign: int) -> float:
    """The greatest row (axis 0) or column of any point, after multiplying by `sign` and adding its file's margin."""
    last, field = max(sign * bucket[axis] for bucket in spill.counts), ("row", "column")[axis]
    outermost = (spill.read([bucket]) for bucket in spill.counts if sign * bucket[axis] == last)
    return last * spill.bucket_cells + max(float((sign * p[field] + margins[p["file"]]).max()) for p in outermost)
