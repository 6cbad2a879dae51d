"""The old model's sigma, where it is known beforehand."""

from typing import NamedTuple

import numpy as np

from demassim.assimilate.model_error import LEAST_SIGMA
from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.io.raster.rasters import Raster
from demassim.points.site import Site
from demassim.points.store import Points

_LOOKS = 16


class StatedSigma(NamedTuple):
    """The old model's sigma, as one `value` or a `raster`, where the user or an earlier update gives it.

    `shared` holds the part of an earlier update's sigma that does not average out. Where it has no value, that sigma
    was only a guess. The same goes for the cells at which `sources` is zero, and for a `value` that `is_guess`.
    """

    value: float | None = None
    raster: Raster | None = None
    shared: Raster | None = None
    sources: Raster | None = None
    is_guess: bool = False

    @property
    def is_given(self) -> bool:
        return self.raster is not None or (self.value is not None and not self.is_guess)

    def under(self, site: Site, points: Points) -> tuple[float, float | None]:
        """Its root mean square under some points, and that of the part which an earlier update found to be shared.

        They are infinite and None if any of it is unknown, or only a guess.
        """
        places = np.c_[points.x, points.y][:: points.size // _LOOKS + 1]
        found = np.array([self.read(site, site.window_around(*place[:, None])) for place in places])
        if found.size == 0 or np.isnan(found).any():
            return np.inf, None
        whole, shared = np.sqrt(found.mean(axis=(0, 2, 3))).tolist()
        return whole, shared or None

    def read(self, site: Site, window: Window) -> tuple[FloatArray, FloatArray]:
        """The variance, NaN where none is stated; and its shared part, NaN also where it is a guess."""

        def of(raster: Raster) -> FloatArray:
            return raster.read_onto(site.grid, site.model.crs, site.in_grid(window), nearest=raster is not self.raster)

        if site.mending:
            return site.mending.read(window)[1], np.full(window.shape, np.nan)
        if self.value is None and self.raster is None:
            return np.full(window.shape, np.nan), np.full(window.shape, np.nan)
        sigma = np.full(window.shape, self.value) if self.raster is None else of(self.raster)
        sigma = np.maximum(np.where(sigma >= 0, sigma, np.nan), LEAST_SIGMA)
        shared = sigma * (np.nan if self.is_guess else 0) if self.shared is None else np.minimum(of(self.shared), sigma)
        if self.sources is not None:
            shared[of(self.sources) == 0] = np.nan
        return np.square(sigma), np.square(shared)
