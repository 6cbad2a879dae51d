"""Whether points lie along lines, and how far apart those are."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.graphs import components
from demassim.geostat.mesh import triangulate

_IN_A_ROW = 5  # so many neighbours show whether a point lies on a line
_SLENDER = 0.2  # their width over their length; among random points it is typically 0.5
_JUDGED = 200
_LEAF_POINTS = 256  # with so few searches, building the tree is what costs
_PAIR_STEP, _PAIR_REACH = 20.0, 250.0  # m: so much of a track shows its twin, which for ICESat-2 lies 90 m away
_CLOUD_BASE, _LEAST_CLOUD = 100.0, 10.0  # m: ground seldom rises by the first, and often steps by the second
_AROUND, _CLOUD_SIGMAS = 31, 7.0
_GAP_LINES = 2.2  # a little over two, so that one missing line is bridged
_LINK_LINES = 0.15, 0.4  # the least and the most, of their spacing, by which points on one line lie apart


class Layout(NamedTuple):
    """In metres: how far apart the lines typically lie, and the widest gap that is only a matter of their layout."""

    spacing: float
    gap: float


def thinned(places: FloatArray, step: float) -> FloatArray:
    """One place in each square of `step` metres, whatever their order."""
    return averaged(places, places, step)


def averaged(places: FloatArray, values: FloatArray, step: float) -> FloatArray:
    """The mean row of `values` in each square of `step` metres that holds a place."""
    column, row = np.floor(places / step).astype(np.int64).T
    square = np.unique(row * 2**32 + column, return_inverse=True)[1]
    return np.column_stack([np.bincount(square, each) for each in values.T]) / np.bincount(square)[:, None]


def lies_on_lines(places: FloatArray, cell: float) -> bool:
    """Lines that are only a few cells apart, such as a scanner's, do not count."""
    places = thinned(places, 2 * cell)
    if len(places) < _IN_A_ROW:
        return False
    tree = KDTree(places, _LEAF_POINTS, balanced_tree=False, compact_nodes=False)
    near = places[tree.query(places[:: len(places) // _JUDGED + 1], _IN_A_ROW)[1]]
    length, width = np.linalg.svd(near - near.mean(axis=1, keepdims=True), compute_uv=False).T
    return bool(np.median(width / length) < _SLENDER)


def pair_width(places: FloatArray) -> float:
    """How far apart the two lines of a pair lie, if most places are on such pairs. Otherwise zero."""
    places, widths = thinned(places, _PAIR_STEP), []
    judged = places[:: len(places) // _JUDGED + 1]
    for members in KDTree(places).query_ball_point(judged, _PAIR_REACH):
        near = places[members] - places[members].mean(axis=0)
        across, along = (near @ np.linalg.eigh(near.T @ near)[1]).T
        width = np.ptp(across)
        on_the_edges = np.abs(across - across.min() - width / 2).min() > width / 3
        if len(near) >= _IN_A_ROW and on_the_edges and _PAIR_STEP < width < np.ptp(along) / 3:
            widths.append(width)
    return float(np.median(widths)) if 2 * len(widths) > len(judged) else 0.0


def find_layout(places: FloatArray, cell: float) -> Layout | None:
    """None for a lone line. Lines in pairs count as one, unless there is only one pair."""
    pair = pair_width(places)
    places = thinned(places, 2 * cell)
    mesh = triangulate(places[:, 0].copy(), places[:, 1].copy(), float(np.ptp(places, axis=0).sum()) + cell)
    corners = places[mesh.corners[mesh.bridged & (mesh.corners < mesh.observed).all(axis=1)]]
    shortest, middle, longest = np.sort(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2), axis=1).T
    # A triangle between two lines has two long sides. One that lies along a line has only one.
    between = longest[middle > 2 * shortest]
    if pair and 4 * np.count_nonzero(between > 2 * pair) > len(places):
        between = between[between > 2 * pair]
    elif 2 * between.size < len(places):
        return None
    spacing, wide = np.quantile(between, [0.5, 0.9]).tolist()
    return Layout(spacing, _GAP_LINES * min(wide, 3 * spacing))


def find_clouds(places: FloatArray, rise: FloatArray) -> BoolArray:
    """Returns from the air, by their `rise` above the model: far above it, or far from those of their neighbours."""
    clouds = rise > _CLOUD_BASE
    rest = np.flatnonzero(np.isfinite(rise) & ~clouds)
    if rest.size > _AROUND:
        near = rise[rest][KDTree(places[rest]).query(places[rest], _AROUND)[1]]
        usual = np.median(near, axis=1)
        sigma = 1.4826 * np.median(np.abs(near - usual[:, None]), axis=1)
        clouds[rest] = np.abs(rise[rest] - usual) > np.maximum(_CLOUD_SIGMAS * sigma, _LEAST_CLOUD)
    return clouds


def line_numbers(places: FloatArray, spacing: float, pair: float = 0.0) -> IntArray:
    """For each place, the number of its line. Lines that touch are one, as are two that lie a `pair` apart."""
    least, most = np.multiply(_LINK_LINES, spacing)
    # Linking every pair would cost the square of the points' density.
    nodes = thinned(places, least / 4)
    tree = KDTree(nodes)
    step = np.clip(3 * np.median(tree.query(nodes, [2])[0]), least, most)
    step = max(step, 1.5 * pair * (spacing > 2 * pair))
    tails, heads = tree.query_pairs(step, output_type="ndarray").T
    return components(tails, heads, len(nodes))[tree.query(places)[1]]
