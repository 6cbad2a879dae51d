"""One survey of a series, as a raster, with all that is found to correct it."""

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

    def read(self, site: Site, window: Window) -> FloatArray:
        """Rows of the corrected heights, their stated variance, and that of their correction."""
        (x, y), own = site.centres(window), site.in_grid(window)
        layers = np.zeros((3, *window.shape))
        if self._is_on(site) and not self.datum:
            layers[0] = self.raster.read_onto(site.grid, site.model.crs, own)
        else:
            layers[0] = self.heights_at(site, x, y).reshape(window.shape)
        if np.isfinite(layers[0]).any():
            layers[0] -= self.correction.at(x, y).reshape(window.shape)
            layers[2] = self.correction.variance.at(x, y).reshape(window.shape)
            if isinstance(self.sigma, Raster):
                sigma = self.sigma.read_onto(site.grid, site.model.crs, own)
                # A cell without a sigma is no better than the worst near it.
                layers[1] = np.square(np.where(sigma >= 0, sigma, np.fmax.reduce(sigma, None, initial=0)))
            else:
                layers[1] = (self.sigma or 0.0) ** 2
        return layers

    def _is_on(self, site: Site) -> bool:
        return self.alignment.shift is None and self.raster.whole_cell_shift(site.grid, site.model.crs) is not None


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
