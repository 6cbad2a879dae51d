"""Changed ground as polygons, with volumes and their uncertainties."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from rasterio import features
from rasterio.errors import NotGeoreferencedWarning

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.graphs import connected_groups
from demassim.core.grid import Window
from demassim.surface.regions import label_regions
from demassim.update.register.model_error import ModelError

# rasterio hides this warning about its own scratch grid, but not safely between threads.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning, module="rasterio.features")


@dataclass(frozen=True)
class AreaPart:
    """The part of a changed area that lies in one tile. Its outline is in lattice cells.

    `sums` holds its area, and the integrals over it of the change, of its variance and of the drift's sigma.
    """

    sign: int
    outline: Any
    sums: FloatArray
    at_tile_edge: bool


@dataclass(frozen=True)
class ChangedArea:
    """`volume` is negative for cut. `drift_sigma` is the part of `sigma` that areas have in common."""

    outline: Any
    area: float
    volume: float
    sigma: float
    drift_sigma: float


def area_parts(
    tile: Window,
    signs: IntArray,
    raised: FloatArray,
    variance: FloatArray,
    drift: FloatArray,
    areas: FloatArray,
) -> list[AreaPart]:
    parts = []
    for sign in (-1, 1):
        mask = signs == sign
        if not mask.any():
            continue
        labels, count = label_regions(mask)
        area = np.broadcast_to(areas, mask.shape)[mask]
        fields = 1, raised[mask], variance[mask] - drift[mask], np.sqrt(drift[mask])
        sums = np.column_stack([np.bincount(labels[mask], area * values, count + 1) for values in fields])
        at_edge = set(np.r_[labels[0], labels[-1], labels[:, 0], labels[:, -1]].tolist())
        for shape, label in features.shapes(labels, mask):
            rings = [np.add(ring, (tile.column, tile.row)) for ring in shape["coordinates"]]
            parts.append(AreaPart(sign, shapely.Polygon(rings[0], rings[1:]), sums[int(label)], label in at_edge))
    return parts


def join_parts(parts: list[AreaPart], error: ModelError | None, cell_area: float) -> list[ChangedArea]:
    """Whole areas, the largest volume first."""
    groups = [[part] for part in parts if not part.at_tile_edge]
    for sign in (-1, 1):
        cut_off = [part for part in parts if part.at_tile_edge and part.sign == sign]
        if cut_off:
            outlines = np.array([part.outline for part in cut_off])
            first, second = shapely.STRtree(outlines).query(outlines, predicate="intersects")
            first, second = first[first < second], second[first < second]
            joined = shapely.length(shapely.intersection(outlines[first], outlines[second])) > 0
            numbers = connected_groups(len(cut_off), zip(first[joined].tolist(), second[joined].tolist(), strict=True))
            members: dict[int, list[AreaPart]] = {}
            for part, number in zip(cut_off, numbers.tolist(), strict=True):
                members.setdefault(number, []).append(part)
            groups += members.values()
    correlation_area = max(error.correlation_area if error else 0, 4 * cell_area)
    return sorted((_whole(group, correlation_area) for group in groups), key=lambda area: -abs(area.volume))


def _whole(parts: list[AreaPart], correlation_area: float) -> ChangedArea:
    area, volume, variance, drift_sigma = np.sum([part.sums for part in parts], axis=0)
    # Errors add in full over ground smaller than their correlation area, and in quadrature beyond it.
    together = area * correlation_area / (area + correlation_area)
    outline = parts[0].outline if len(parts) == 1 else shapely.union_all([part.outline for part in parts])
    return ChangedArea(outline, area, volume, math.sqrt(variance * together + drift_sigma**2), drift_sigma)


def total_volume(areas: list[ChangedArea], sign: int) -> tuple[float, float]:
    """The cut (-1) or fill (+1) in m³, as a positive number, and its sigma."""
    chosen = [area for area in areas if sign * area.volume > 0]
    independent = sum(area.sigma**2 - area.drift_sigma**2 for area in chosen)
    common = sum(area.drift_sigma for area in chosen)
    return float(sum(abs(area.volume) for area in chosen)), math.sqrt(independent + common**2)
