"""Changed ground as polygons, with volumes and their uncertainties."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio import features
from rasterio.errors import NotGeoreferencedWarning
from skimage import measure

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.graphs import connected_groups
from demassim.core.grid import Window
from demassim.geostat.error_mixture import ErrorMixture, surviving

# rasterio hides this warning about its own scratch grid, but not safely between threads.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning, module="rasterio.features")


class Sums(NamedTuple):
    """Integrals over some ground, which tiles can add up. Those of variances are in m⁴, and the others in m² or m³."""

    area: float
    cut: float
    fill: float
    model_variance: float
    own_variance: float
    own_grain: float
    shared_sigma: float

    def local_variance(self, error: ErrorMixture) -> float:
        """That of the net volume, from the errors that average out over a large area."""
        grain = np.array(self.own_grain / (self.own_variance + 1e-30))
        of_model = self.model_variance * error.of_mean(self.area) / error.variance
        return self.area * float(of_model + self.own_variance * surviving(grain, self.area + 1e-9))


SUMS = len(Sums._fields)


@dataclass(frozen=True)
class AreaPart:
    """The part of a changed area that lies in one tile. Its outline is in lattice cells.

    `sums` are the `Sums` over it, and `volume` is what the update added there.
    """

    sign: int
    outline: Any
    sums: FloatArray
    volume: float
    at_tile_edge: bool


@dataclass(frozen=True)
class ChangedArea:
    """`volume` is negative for cut. `shared_sigma` is the part of `sigma` that areas have in common."""

    outline: Any
    area: float
    volume: float
    sigma: float
    shared_sigma: float


def sum_regions(labels: IntArray, areas: FloatArray, change: FloatArray, *errors: FloatArray) -> FloatArray:
    """A row of `Sums` for each label from 0. `errors` are the last four of them, for each cell."""
    integrands = np.ones(change.size), np.maximum(-change, 0), np.maximum(change, 0), *errors
    return np.array([np.bincount(labels, areas * each, 1) for each in integrands], np.float64).T


def label_areas(signs: IntArray) -> IntArray:
    """Numbers from 1 for the regions of one sign, those that fell first; 0 elsewhere."""
    whole, labels, total = Window(0, 0, *signs.shape), np.zeros(signs.shape, np.int32), 0
    for mask in (signs == -1, signs == 1):
        if mask.any():
            box = whole.around(mask).within(whole)
            own, count = measure.label(mask[box], connectivity=1, return_num=True)
            labels[box][mask[box]] = own[mask[box]] + total
            total += count
    return labels


def area_parts(
    tile: Window, labels: IntArray, signs: IntArray, sums: FloatArray, volumes: FloatArray
) -> list[AreaPart]:
    """`sums` and `volumes` have an entry for each of the `labels`."""
    at_edge = set(np.r_[labels[0], labels[-1], labels[:, 0], labels[:, -1]].tolist())
    sign_of = np.zeros(len(sums), np.int8)
    sign_of[labels[signs != 0]] = signs[signs != 0]
    parts = [
        AreaPart(int(sign_of[label]), outline, sums[label], float(volumes[label]), label in at_edge)
        for label, outline in outlines_of(tile, labels)
    ]
    return sorted(parts, key=lambda part: part.sign)


def outlines_of(tile: Window, labels: IntArray) -> Iterator[tuple[int, Any]]:
    # Tracing takes time for every cell, and a row or column that repeats the one before it adds no corner.
    rows = np.flatnonzero(np.r_[True, (labels[1:] != labels[:-1]).any(axis=1)])
    labels = labels[rows]
    columns = np.flatnonzero(np.r_[True, (labels[:, 1:] != labels[:, :-1]).any(axis=0)])
    labels = labels.take(columns, axis=1)
    x, y = np.r_[columns, tile.width] + tile.column, np.r_[rows, tile.height] + tile.row
    for shape, label in features.shapes(labels, labels > 0):
        corners = (np.array(ring, np.intp).T for ring in shape["coordinates"])
        shell, *holes = (np.column_stack([x[column], y[row]]) for column, row in corners)
        yield int(label), shapely.Polygon(shell, holes)


def join_parts(parts: list[AreaPart], error: ErrorMixture) -> list[ChangedArea]:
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
    return sorted((_whole(group, error) for group in groups), key=lambda area: -abs(area.volume))


def _whole(parts: list[AreaPart], error: ErrorMixture) -> ChangedArea:
    sums, volume = Sums(*np.sum([part.sums for part in parts], axis=0)), sum(part.volume for part in parts)
    outline = parts[0].outline if len(parts) == 1 else shapely.union_all([part.outline for part in parts])
    sigma = math.sqrt(sums.local_variance(error) + sums.shared_sigma**2)
    return ChangedArea(outline, sums.area, volume, sigma, sums.shared_sigma)


def total_volume(areas: list[ChangedArea], sign: int) -> tuple[float, float]:
    """The cut (-1) or fill (+1) in m³, as a positive number, and its sigma."""
    chosen = [area for area in areas if sign * area.volume > 0]
    independent = sum(area.sigma**2 - area.shared_sigma**2 for area in chosen)
    common = sum(area.shared_sigma for area in chosen)
    return float(sum(abs(area.volume) for area in chosen)), math.sqrt(independent + common**2)
