"""What a map of changed patches lets their differences be, and how unlikely such a map is."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from demassim.assimilate.patches import FAR_REACH, Patches
from demassim.assimilate.warps import quadric
from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.robust import rms

TEMPER = 2.0  # no real error is just a normal field, so the evidence between two maps is divided by this
# Log odds against each edge of change that does not show as a rough patch; against each patch that spoils an even
# outline; and against each size that is fitted to one area or patch.
_EDGE_COST, _RAGGED_COST, _SIZE_COST = 0.55, 2.0, 1.2
_CHANGE_COST = 6.5  # log odds against all of a hectare having changed
_EVEN_LAYER_AREA = 5000.0  # m²: a wider site is ever less likely to be raised or lowered evenly all over
_THICK_LAYER = 5.0  # m: a far thicker one is another vertical datum
_LARGE_OFFSET, _UNDONE_COST = 1.5, 4.0  # m, by which few surveys are off; and log odds for each patch that undoes it
_BUMP_REACH = 4.0  # patches


class Change(NamedTuple):
    """The covariance that a map of change adds: its `broad` part and its `bumps`. `cost` is the log odds against it."""

    broad: FloatArray
    bumps: FloatArray
    cost: float


def change_on(patches: Patches, changed: BoolArray) -> Change:
    """Each changed area has a thickness and an unevenness of its own."""
    area = connected_components(patches.around & changed & changed[:, None], directed=False)[1]
    departures = patches.mean - np.median(patches.mean[~changed] if not changed.all() else 0)
    profile, uneven, jagged, bulge = _shapes(patches, changed, area, departures)
    thickness = np.hypot(profile, patches.usual / 2) * changed
    is_layer = changed.all() and np.median(uneven) < np.median(thickness) / 4
    swell, jagged, bulge = np.array([np.sqrt(uneven**2 - jagged**2), jagged, bulge]) * (not is_layer)
    outliers = np.maximum(np.square(departures - profile) - np.square(3 * uneven + patches.usual), 0) * changed

    # Change may have any shape that a warp has, so changed ground says nothing of warps.
    warps = quadric(*((axis - axis.mean()) / (2 * axis.std() + patches.side) for axis in (patches.x, patches.y)))
    swells, same = patches.correlation(FAR_REACH) + warps @ warps.T, area == area[:, None]
    broad = np.outer(thickness, thickness) + (np.outer(swell, swell) + np.outer(bulge, bulge) / 4) * swells
    bumps = np.outer(swell, swell) * patches.correlation(_BUMP_REACH)

    smooth = ~patches.rough
    sizes = np.unique(area[changed & smooth]).size - changed.all() + np.count_nonzero(outliers[smooth])
    cost = _cost(patches, changed, bulge > 0, int(sizes), float(np.median(thickness)) if is_layer else None)
    return Change(broad * same + np.diag(outliers), bumps * same + np.diag(jagged**4 / (uneven**2 + 1e-18)), cost)


def _shapes(patches: Patches, changed: BoolArray, area: IntArray, departures: FloatArray) -> FloatArray:
    """Rows in metres: each area's profile; its unevenness about that; the part of it that neighbours do not share; and
    its height, if it thins out towards its edge. Heaps and bowls do, while pads and pits do not.
    """
    taper = patches.apart[~changed].min(axis=0, initial=patches.apart.max() + 1) ** 1.5
    profile, uneven, jagged, bulge = found = np.zeros((4, changed.size))
    for number in np.unique(area[changed]):
        own = area == number
        inner = own & ~patches.rough if (own & ~patches.rough).any() else own
        profile[own] = np.median(departures[inner])
        tapered = taper * (taper[inner] @ departures[inner]) / (taper[inner] @ taper[inner])
        if rms((departures - tapered)[inner]) < rms((departures - profile)[inner]):
            profile[own], bulge[own] = tapered[own], rms(tapered[own])
        left, pairs = (departures - profile)[inner], patches.beside[np.ix_(inner, inner)]
        uneven[own] = rms(left)
        if pairs.any():
            jagged[own] = min(rms((left - left[:, None])[pairs]) / math.sqrt(2), rms(left))
    return found


def _cost(patches: Patches, changed: BoolArray, tapers: BoolArray, sizes: int, layer: float | None) -> float:
    """So many `sizes` have been fitted. `layer` is the thickness of change that is even all over the survey."""
    around, inside, outside = patches.around, changed & ~patches.rough, ~changed & ~patches.rough
    ragged = ~patches.rough & (np.abs(around @ (1.0 * changed) / around.sum(axis=1) - changed) > 0.6)
    # Only a rough patch between changed and stable ones is explained by them.
    unexplained = patches.rough & ~((around @ inside) & (around @ outside))
    # An area that thins out to nothing has no edge to show, if there is ground around it.
    weights = np.where(tapers[inside], 0.75 + changed.mean() ** 2 / 4, 1)
    edges = patches.beside[np.ix_(inside, outside)].sum(axis=1) @ weights
    of_shape = _EDGE_COST * edges + _RAGGED_COST * ragged.sum()
    of_shape += _SIZE_COST * (sizes + unexplained.sum())

    site, neighbours = changed.size * patches.side**2, patches.beside.sum(axis=1)
    of_all = max(_CHANGE_COST + math.log(site / 10_000), _CHANGE_COST / 2)
    of_share = of_all * (changed.mean() ** 5 + changed[neighbours <= max(3, neighbours.min())].mean() ** 2) / 2
    if layer:
        # A level pad is laid evenly. A layer that keeps every bump of the ground is rarer.
        of_share = site / _EVEN_LAYER_AREA + (layer / _THICK_LAYER) ** 2 + min(2 * patches.relief / layer, of_all)
    # Change that just undoes a large offset is too great a coincidence: it is the rest that has changed.
    offset = abs(float(np.median(patches.mean[outside]))) if outside.any() else 0.0
    undone = np.count_nonzero(~outside & (np.abs(patches.mean) < offset / 3)) * min(offset / _LARGE_OFFSET, 1) ** 4
    return float(of_shape / TEMPER + of_share + _UNDONE_COST * undone)
