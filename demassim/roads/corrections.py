"""The corrections of Spiegelhalter's thesis, in their order, with Eckner's moving average as the smoothing."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import bare_step, kernel
from demassim.core.run import Run
from demassim.io.osm.elements import FERRY, RIVER, ROAD, STRUCTURE, WATERWAY, Routes, places_in
from demassim.io.raster.dem_stack import DemStack
from demassim.roads.draping import drape_lines
from demassim.roads.ground import ashore
from demassim.roads.kinds import usual
from demassim.roads.lines import ADDED
from demassim.roads.network import is_fine
from demassim.roads.rivers import fit_rivers
from demassim.roads.routes import MapWays, Paths, find_paths
from demassim.roads.settings import DrapeSettings
from demassim.roads.structures import Decks, float_ferries, hang_cables, span_structures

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
    run: Run,
    name: Path,
    ways: MapWays,
    routes: Routes,
    dems: DemStack,
    drape: DrapeSettings,
    *,
    method: str,
    replace_ele: bool,
) -> Corrected:
    """`method` says which roads get the `drape`, in place of the thesis. A node that the DEMs miss gets no height."""
    decks, roads = Decks(ways), ways.flagged(ROAD)
    graded, owners = np.setdiff1d(roads, decks.level), dems.sample(ways.longitudes, ways.latitudes)[1]
    tails, heads, _ = ways.segments(np.setdiff1d(roads, ways.flagged(STRUCTURE | FERRY)))
    heights = ashore(dems, ways.longitudes, ways.latitudes, ways.heights, owners, tails, heads)
    draped = graded if method == "bayes" else graded[:0]
    if method == "auto":
        draped = _on_fine_cells(ways, graded, decks, dems, owners)
    with run.stage("roads"):
        smoothed, structures = _by_the_thesis(run, name, ways, np.setdiff1d(graded, draped), routes, heights)
    heights = _by_the_drape(run, name, ways, draped, dems, drape, smoothed)
    structures += int(np.count_nonzero(ways.flags[np.union1d(draped, np.intersect1d(roads, decks.level))] & STRUCTURE))
    kept = np.full(heights.size, np.nan)
    if method == "auto":
        # The drape would leave them level, but a bridge or tunnel ends on the ground.
        ends = np.intersect1d(decks.far_ends, ways.vertices(draped)[0])
        kept[ends] = ways.heights[ends]
    if not replace_ele:
        places = places_in(ways.node_ids, routes.with_ele)
        kept[places[places >= 0]] = routes.ele[places >= 0]
    heights = decks.lay(heights, kept)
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


def _on_fine_cells(ways: MapWays, roads: IntArray, decks: Decks, dems: DemStack, owners: IntArray) -> IntArray:
    """Such cells show ramps and cuttings, which the thesis would flatten. A structure comes whole, with its roads."""
    fine = np.isin(owners, [number for number in np.unique(owners[owners >= 0]) if is_fine(dems.raster(number))])
    nodes, way = ways.vertices(roads)
    fine[decks.nodes_joined_to(nodes[np.isin(way, way[fine[nodes]])])] = True
    return roads[np.unique(way[fine[nodes]])]


def _by_the_thesis(
    run: Run, name: Path, ways: MapWays, roads: IntArray, routes: Routes, ground: FloatArray
) -> tuple[FloatArray, int]:
    paths = find_paths(ways, roads, routes)
    found = span_structures(paths, ways.flags, ground)
    on_the_dem = np.unique(paths.ways[np.isfinite(ways.heights[paths.nodes])])
    for which, sentence in (
        (found.beside_ramps, "have the ground's heights, as a ramp leads to them. --method bayes spans them too"),
        (found.loose, "do not join two roads, so their ends were laid on the ground"),
    ):
        _warn(run, name, ways, np.intersect1d(which, on_the_dem), "bridges or tunnels", sentence)
    return smooth_along(paths, found.heights, ways.way_kinds()), found.spanned.size


def _by_the_drape(
    run: Run, name: Path, ways: MapWays, roads: IntArray, dems: DemStack, settings: DrapeSettings, heights: FloatArray
) -> FloatArray:
    heights, (lines, _) = heights.copy(), ways.as_lines(roads)
    if lines.x.size:
        drape = drape_lines(run, name, lines, dems, settings)
        own = (drape.lines.node != ADDED) & np.isfinite(drape.heights)
        heights[drape.lines.node[own]] = drape.heights[own]
    return heights


def _warn(run: Run, name: Path, ways: MapWays, which: IntArray, noun: str, sentence: str) -> None:
    if which.size:
        ids = ", ".join(map(str, ways.way_ids[which[:_WAYS_NAMED]])) + ", …" * (which.size > _WAYS_NAMED)
        run.warnings.append(f"{name}: {which.size:,} of its {noun} (way {ids}) {sentence}.")


def smooth_along(paths: Paths, heights: FloatArray, way_kinds: IntArray) -> FloatArray:
    """A node on several paths gets the mean of their results, each counting by the length that it averaged over.

    Near a path's end the window narrows on both sides alike, so an even slope stays as it is. Each way's kind
    sets how far the window reaches, and where two ways join, the longer reach holds.
    """
    reaches = usual("reach", way_kinds)[paths.ways]
    sums, weights = _sum_windows(paths.nodes, paths.path, paths.distances, heights[paths.nodes], reaches, heights.size)
    return np.divide(sums, weights, out=heights.copy(), where=weights > 1e-3)


@kernel
def _sum_windows(
    nodes: IntArray, path: IntArray, distances: FloatArray, heights: FloatArray, reaches: FloatArray, count: int
) -> tuple[FloatArray, FloatArray]:
    """For each node, the integrals over its windows and their widths. A vertex with no height cuts its path."""
    integrals, widths, first = np.zeros(count), np.zeros(count), 0
    while first < heights.size:
        last = first
        while (
            last + 1 < heights.size and path[last + 1] == path[first] and np.isfinite(heights[last] + heights[last + 1])
        ):
            last += 1
        for vertex in range(first + 1, last):
            reach = max(reaches[vertex - 1], reaches[vertex])
            reach = min(reach, distances[vertex] - distances[first], distances[last] - distances[vertex])
            integrals[nodes[vertex]] += _integral(distances, heights, vertex, first, -1, reach)
            integrals[nodes[vertex]] += _integral(distances, heights, vertex, last, 1, reach)
            widths[nodes[vertex]] += 2 * reach
        first = last + 1
    return integrals, widths


@bare_step
def _integral(distances: FloatArray, heights: FloatArray, vertex: int, end: int, step: int, reach: float) -> float:
    """Of the straight lines between the heights, for `reach` metres in one direction."""
    total = 0.0
    while reach > 0 and vertex != end:
        length = abs(distances[vertex + step] - distances[vertex])
        if length > 0:
            part = min(length, reach)
            total += part * (heights[vertex] + (heights[vertex + step] - heights[vertex]) * part / (2 * length))
            reach -= part
        vertex += step
    return total
