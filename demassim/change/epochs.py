"""One survey of a series, as a raster, with all that is found to correct it."""

import math
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np

from demassim.assimilate.alignment import Alignment
from demassim.assimilate.warps import Warps
from demassim.core.arrays import FloatArray
from demassim.core.choices import Sensor
from demassim.core.grid import Window
from demassim.geostat.regions import Regional
from demassim.io.raster.datums import DatumShift
from demassim.io.raster.rasters import Raster
from demassim.points.site import Site
from demassim.points.store import Points


class Correction(NamedTuple):
    """The `warps` and a `level` are taken off the heights. `variance` is what is left in doubt of them."""

    warps: Warps | None = None
    level: float = 0.0
    variance: Regional = Regional((1.0, 1.0), {}, -30.0)

    def at(self, x: FloatArray, y: FloatArray) -> FloatArray:
        return self.level + (self.warps.at(bare_points(x, y, x)) if self.warps else np.zeros(x.size))

    def on(self, site: Site, window: Window) -> tuple[FloatArray | float, FloatArray | float]:
        """The height to take off each cell, and its variance."""
        if not (self.warps or self.variance.values):
            return self.level, math.exp(self.variance.typical)
        x, y = site.centres(window)
        return self.at(x, y).reshape(window.shape), self.variance.at(x, y).reshape(window.shape)


@dataclass(frozen=True)
class Epoch:
    """A `sigma` that the user gave `binds`. One that came with the heights is only the least that they err by."""

    name: str
    day: date | None
    raster: Raster
    sensor: Sensor = "photo"
    sigma: float | Raster | None = None
    binds: bool = False
    datum: DatumShift | None = None
    alignment: Alignment = Alignment()  # noqa: RUF009 - it is frozen
    correction: Correction = Correction()  # noqa: RUF009

    def heights_at(self, site: Site, x: FloatArray, y: FloatArray, *, bilinear: bool = False) -> FloatArray:
        """At the centres of some cells or, if `bilinear`, anywhere. They are moved sideways, but keep their warps."""
        moved_x, moved_y = self.alignment.moved(x, y)
        world = site.to_world(2 * x - moved_x, 2 * y - moved_y)
        if bilinear:
            z = self.raster.sample(*world, site.model.crs)
        else:
            z = self.raster.interpolate(*world, "nearest" if self._is_on(site) else "spline", site.model.crs)
        return self.datum.convert(*world, z) if self.datum else z

    def read(self, site: Site, window: Window) -> tuple[FloatArray, FloatArray | float, FloatArray | float]:
        """The corrected heights, their stated variance, and that of their correction."""
        own = site.in_grid(window)
        if self._is_on(site) and not self.datum:
            heights = self.raster.read_onto(site.grid, site.model.crs, own)
        else:
            heights = self.heights_at(site, *site.centres(window)).reshape(window.shape)
        if np.isnan(heights).all():
            return heights, 0.0, 0.0
        warp, doubt = self.correction.on(site, window)
        heights -= warp
        if not isinstance(self.sigma, Raster):
            return heights, (self.sigma or 0.0) ** 2, doubt
        sigma = self.sigma.read_onto(site.grid, site.model.crs, own)
        # A cell without a sigma is no better than the worst near it.
        return heights, np.square(np.where(sigma >= 0, sigma, np.fmax.reduce(sigma, None, initial=0))), doubt

    def _is_on(self, site: Site) -> bool:
        return self.alignment.shift is None and self.raster.whole_cell_shift(site.grid, site.model.crs) is not None


def read_epochs(epochs: list[Epoch], site: Site, window: Window) -> tuple[FloatArray, FloatArray, FloatArray]:
    """What `Epoch.read` gives, with the epochs along the first axis."""
    shape = len(epochs), *window.shape
    heights, (stated, doubt) = np.empty(shape), np.empty((2, *shape), np.float32)
    for number, epoch in enumerate(epochs):
        heights[number], stated[number], doubt[number] = epoch.read(site, window)
    return heights, stated, doubt


def mean_of(heights: FloatArray) -> FloatArray:
    """Over the epochs that have a height."""
    if not np.isnan(mean := heights.mean(axis=0)).any():
        return mean
    counts = np.isfinite(heights).sum(axis=0)
    return np.nansum(heights, axis=0) / np.where(counts, counts, np.nan)


def bare_points(x: FloatArray, y: FloatArray, z: FloatArray) -> Points:
    """Of one file, with no time or stated noise."""
    unknown, first = np.full(x.size, np.nan), np.zeros(x.size, np.uint16)
    return Points(x, y, z, unknown.astype(np.float32), unknown, first, first)


def years_of(epochs: list[Epoch]) -> FloatArray | None:
    """Their dates as decimal years, if all have one. The same day of two years lies whole years apart."""
    days = [epoch.day for epoch in epochs if epoch.day]
    if len(days) < len(epochs):
        return None
    return np.array([day.year + ((day.replace(2000) - date(2000, 1, 1)).days + 0.5) / 366 for day in days])
