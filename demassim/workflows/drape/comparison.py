"""A drape's climbs against those of surveyed lines."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.errors import InputError
from demassim.core.run import Run
from demassim.io.raster.datums import check_ballpark
from demassim.io.raster.dem_stack import DemStack
from demassim.io.reference.crs import reproject
from demassim.io.reference.ground_scale import ground_lengths
from demassim.roads.climbs import Climbs, Comparison, climb_errors, climbs_of
from demassim.roads.lines import Lines
from demassim.roads.settings import DrapeSettings
from demassim.workflows.drape.inputs import Roads, read_roads

_SAME_ENDS_METRES, _SAME_LENGTH_SHARE = 15.0, 0.2


def compare_climbs(run: Run, path: Path, roads: Roads, stack: DemStack, drapes: dict[str, Climbs]) -> Comparison:
    """A link's truth is the line whose middle is nearest to its own, if their ends and lengths agree too."""
    # The notes on reading lines are advice for draping them.
    truth = read_roads(replace(run, notes=[]), path, DrapeSettings(), None, None)
    if not np.nan_to_num(truth.lines.z).any():
        raise InputError(f"{path}: its lines have no heights. Give --compare three-dimensional lines.")
    crs = stack.crs
    run.warnings += check_ballpark(path, truth.crs, crs, truth.lines.x, truth.lines.y, stack.accept_ballpark)
    true = climbs_of(truth.lines, truth.lines.z, truth.crs or crs, truth.links, len(truth.features.shapes))
    links, ours = _landmarks(roads.lines.x, roads.lines.y, roads.lines, roads.links)
    true_links, theirs = _landmarks(*reproject(truth.lines.x, truth.lines.y, truth.crs, crs), truth.lines, truth.links)
    nearest = shapely.STRtree(shapely.points(np.nan_to_num(theirs[:, 1]))).nearest(shapely.points(ours[:, 1]))
    theirs, true_links = theirs[nearest], true_links[nearest]
    misses = [ground_lengths(crs, *ours.reshape(-1, 2).T, *each.reshape(-1, 2).T) for each in (theirs, theirs[:, ::-1])]
    found = drapes["bayes"]
    matched = np.min([each.reshape(-1, 3).max(axis=1) for each in misses], axis=0) <= _SAME_ENDS_METRES
    lengths = found.length[links]
    matched &= np.abs(true.length[true_links] - lengths) <= _SAME_LENGTH_SHARE * lengths + _SAME_ENDS_METRES
    matched &= np.isfinite(true.total[true_links] + sum(each.total[links] for each in drapes.values())) & (lengths > 0)
    if not matched.any():
        raise InputError(
            f"{path}: none of its lines has the course of a draped one. Give --compare the same links, surveyed."
        )
    if not matched.all():
        run.warnings.append(f"{path}: {(~matched).sum():,} of {matched.size:,} links have no match with heights in it.")
    totals = true.total[true_links[matched]]
    errors = {name: climb_errors(totals, each.total[links[matched]], lengths[matched]) for name, each in drapes.items()}
    return Comparison(links=int(matched.sum()), plain=errors["plain"], bayes=errors["bayes"])


def _landmarks(x: FloatArray, y: FloatArray, lines: Lines, links: IntArray) -> tuple[IntArray, FloatArray]:
    """The links that have lines; and [link, start or middle or end, x or y]."""
    numbers, owners = np.unique(links[lines.line], return_inverse=True)
    shapes = shapely.linestrings(np.nan_to_num(x), np.nan_to_num(y), indices=owners)
    points = shapely.line_interpolate_point(shapes[:, None], [0, 0.5, 1], normalized=True)
    return numbers, shapely.get_coordinates(points).reshape(-1, 3, 2)
