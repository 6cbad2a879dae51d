"""The corrections of Spiegelhalter's thesis, in their order."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.run import Run
from demassim.io.osm.elements import RIVER, ROAD, STRUCTURE, WATERWAY, Routes
from demassim.io.raster.dem_stack import DemStack
from demassim.roads.crossings import float_ferries, hang_cables
from demassim.roads.draping import drape_lines
from demassim.roads.lines import ADDED
from demassim.roads.map_ways import MapWays
from demassim.roads.rivers import fit_rivers
from demassim.roads.routes import find_paths
from demassim.roads.settings import DrapeSettings
from demassim.roads.smoothing import smooth_along
from demassim.roads.structures import span_structures

_WAYS_NAMED = 3


@dataclass(frozen=True)
class Corrected:
    """`heights` is for each of the ordered `node_ids`. The counts are of ways, and `backwards` holds ids of ways."""

    node_ids: IntArray
    heights: FloatArray
    roads: int
    structures: int
    rivers: int
    backwards: tuple[int, ...]


def correct(
    run: Run, name: Path, ways: MapWays, routes: Routes, dems: DemStack, drape: DrapeSettings | None
) -> Corrected:
    """With `drape`, that replaces the thesis's methods on the roads. A node that the DEMs miss never gets a height."""
    roads = ways.flagged(ROAD)
    if drape is None:
        with run.stage("roads"):
            heights, structures = _by_the_thesis(run, name, ways, roads, routes)
    else:
        heights, structures = _by_the_drape(run, name, ways, roads, dems, drape)
    heights[np.isnan(ways.heights)] = np.nan
    heights, adrift = float_ferries(ways, hang_cables(ways, routes.supports, heights))
    heights[np.isnan(ways.heights)] = np.nan
    with run.stage("rivers"):
        members = ways.numbered(routes.streams)
        rivers = np.union1d(ways.flagged(RIVER), np.intersect1d(members, ways.flagged(WATERWAY)))
        fitted = fit_rivers(ways, rivers, heights)
    for which, noun, sentence in (
        (adrift, "ferries", "meet no road on the DEMs, so they run level with the ground at their highest end"),
        (fitted.far, "waterways", "were moved by over 50 m so as not to rise. Check the DEMs there"),
        (fitted.backwards, "waterways", "seem to be drawn against the flow, and were left to rise with the ground"),
    ):
        _warn(run, name, ways, which, noun, sentence)
    backwards = tuple(ways.way_ids[fitted.backwards].tolist())
    return Corrected(ways.node_ids, fitted.heights, roads.size, structures, rivers.size, backwards)


def _by_the_thesis(run: Run, name: Path, ways: MapWays, roads: IntArray, routes: Routes) -> tuple[FloatArray, int]:
    paths = find_paths(ways, roads, routes)
    found = span_structures(paths, ways.flags, ways.heights)
    on_the_dem = np.unique(paths.ways[np.isfinite(ways.heights[paths.nodes])])
    for which, sentence in (
        (found.beside_ramps, "have the ground's heights, as a ramp leads to them. --method bayes spans them too"),
        (found.loose, "do not join two roads, so their ends were laid on the ground"),
    ):
        _warn(run, name, ways, np.intersect1d(which, on_the_dem), "bridges or tunnels", sentence)
    return smooth_along(paths, found.heights, ways.way_kinds()), found.spanned.size


def _by_the_drape(
    run: Run, name: Path, ways: MapWays, roads: IntArray, dems: DemStack, settings: DrapeSettings
) -> tuple[FloatArray, int]:
    heights, (lines, _) = ways.heights.copy(), ways.as_lines(roads)
    if lines.x.size:
        drape = drape_lines(run, name, lines, dems, settings)
        own = (drape.lines.node != ADDED) & np.isfinite(drape.heights)
        heights[drape.lines.node[own]] = drape.heights[own]
    return heights, int(np.count_nonzero(ways.flags[roads] & STRUCTURE))


def _warn(run: Run, name: Path, ways: MapWays, which: IntArray, noun: str, sentence: str) -> None:
    if which.size:
        ids = ", ".join(map(str, ways.way_ids[which[:_WAYS_NAMED]])) + ", …" * (which.size > _WAYS_NAMED)
        run.warnings.append(f"{name}: {which.size:,} of its {noun} (way {ids}) {sentence}.")
