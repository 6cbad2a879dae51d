"""One tile of the change: its layers, and its part of each zone's sums."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import rasterio.features
import shapely

from demassim.change.epochs import Epoch, read_epochs, years_of
from demassim.change.errors import Errors
from demassim.change.rates import fit_rates
from demassim.change.zones import Stack, Threshold, ZoneSums, sum_cells
from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.points.site import Site


@dataclass(frozen=True)
class ChangePlan:
    """`outlines` are the zones', in the result's CRS. `band` is the width in metres of their bands of height.

    `layers` are named by the endings of their files' names.
    """

    site: Site
    epochs: list[Epoch]
    errors: Errors
    outlines: list[Any]
    threshold: Threshold | None
    band: float | None
    layers: list[str]


class ChangeTile(NamedTuple):
    """`zones` are by number, and -1 stands for all the ground that two epochs saw. `heights` are each epoch's."""

    layers: dict[str, FloatArray]
    heights: FloatArray
    zones: dict[int, ZoneSums]


def measure_tile(plan: ChangePlan, tile: Window) -> ChangeTile:
    site, count, years = plan.site, len(plan.epochs), years_of(plan.epochs)
    heights, stated, doubt = read_epochs(plan.epochs, site, tile)
    variances, areas = plan.errors.variances(heights, stated, site), np.broadcast_to(site.cell_areas(tile), tile.shape)
    stack = Stack(areas.flatten(), *(each.reshape(count, -1) for each in (heights, variances, np.sqrt(doubt))))

    difference, own = heights[-1] - heights[0], variances[0] + variances[-1]
    layers = {"": difference, "_sigma": np.sqrt(own + doubt[0] + doubt[-1]) + 0 * difference}
    threshold = plan.threshold or Threshold()
    if plan.threshold:
        is_clear = np.abs(difference) >= np.maximum(threshold.metres, threshold.sigmas * np.sqrt(own))
        layers["_thresholded"] = np.where(is_clear, difference, 0 * difference)
    rates = None if years is None else fit_rates(years, stack.heights, (variances + doubt).reshape(count, -1))
    if rates:
        layers |= {"_rate": rates.rate.reshape(tile.shape), "_rate_sigma": rates.sigma.reshape(tile.shape)}
        layers["_step"] = np.reshape([rates.step_year, rates.step], (2, *tile.shape))
    layers |= {
        f"_epoch{number + 1}": each / site.model.z_unit.metres
        for number, each in enumerate(heights)
        if "_epoch1" in plan.layers
    }

    seen, grid = np.isfinite(heights).sum(axis=0, dtype=np.uint16), site.grid.part(site.in_grid(tile))
    members = {-1: np.flatnonzero(seen > 1)}
    for number in np.flatnonzero(
        shapely.intersects(shapely.envelope(plan.outlines), shapely.box(*grid.bounds))
    ).tolist():
        members[number] = np.flatnonzero(
            rasterio.features.rasterize([plan.outlines[number]], tile.shape, transform=grid.transform, dtype="uint8")
        )
    zones = {number: sum_cells(stack, rates, cells, threshold, plan.band) for number, cells in members.items()}
    return ChangeTile({name: layers[name].astype(np.float32) for name in plan.layers}, heights, zones)
