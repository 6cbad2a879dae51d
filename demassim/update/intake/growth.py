"""How far a model may grow to hold its surveys, and the stray points that must not make it grow."""

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.graphs import connected_groups
from demassim.core.grid import Window
from demassim.io.survey.grids import GridSurvey
from demassim.io.survey.surveys import Survey
from demassim.points.site import Site
from demassim.points.store import Bucket, Spill

# Clouds are often stored to the centimetre, and reprojection moves a point a little too.
_ROUNDING_METRES, _MOST_ROUNDING_CELLS = 0.006, 0.1
_STRAY_METRES = 200.0
_LEAST_CLUSTER_POINTS = 100
_LEAST_CLUSTER_SHARE = 0.01


def room_to_grow(widest: Window, spill: Spill, site: Site, surveys: list[Survey]) -> Window:
    """`widest`, closed on each side where the surveys stop within the model, or on a line between cells.

    Points inform the cells next to them, so those on such a line would add a row that is nearly all voids.
    """
    margins = np.array([_half_cell(survey) / site.cell_size for survey in surveys])
    # The top, left, bottom and right, each counted outwards.
    model, room = _sides(site.window), _sides(widest)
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


def stray_buckets(spill: Spill, site: Site) -> list[Bucket]:
    """The buckets of every small cluster of points that lies apart from the model and from the rest."""
    buckets, counts = np.array(list(spill.counts)), np.array(list(spill.counts.values()))
    merge = max(site.cells_in(_STRAY_METRES) // spill.bucket_cells, 1)
    squares, square_of = np.unique(buckets // merge, axis=0, return_inverse=True)
    numbers = {(row, column): number for number, (row, column) in enumerate(squares.tolist())}
    links = [
        (number, numbers[row + down, column + along])
        for (row, column), number in numbers.items()
        for down, along in ((0, 1), (1, -1), (1, 0), (1, 1))
        if (row + down, column + along) in numbers
    ]
    cluster = connected_groups(len(squares), links)[square_of]
    on_model = [not spill.window(bucket).intersection(site.window).is_empty for bucket in spill.counts]
    sizes = np.bincount(cluster, counts)
    kept = (np.bincount(cluster, on_model) > 0) | (
        sizes >= max(_LEAST_CLUSTER_POINTS, _LEAST_CLUSTER_SHARE * spill.total)
    )
    return [bucket for bucket, own in zip(spill.counts, cluster, strict=True) if not kept[own]]
