"""What the tiles of an update add up to."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from demassim.assimilate.areas import SUMS, AreaPart
from demassim.core.arrays import FloatArray
from demassim.update.merging import MergedTile
from demassim.update.water_bodies import WaterCounts


@dataclass
class Totals:
    """The variances are sums over the surveyed cells. `tiles` describes the files of a tiled result."""

    cells: int = 0
    surveyed: int = 0
    filled: int = 0
    variance: float = 0.0
    old_variance: float = 0.0
    areas: list[AreaPart] = field(default_factory=list)
    sums: FloatArray = field(default_factory=lambda: np.zeros(SUMS))
    water: WaterCounts = field(default_factory=WaterCounts)
    tiles: dict[str, Any] | None = None

    @staticmethod
    def of(tile: MergedTile) -> "Totals":
        return Totals(
            int(np.count_nonzero(np.isfinite(tile.height))),
            int(np.count_nonzero(tile.surveyed)),
            int(np.count_nonzero(np.isnan(tile.old[tile.surveyed]))),
            float(np.square(tile.sigma[tile.surveyed]).sum()),
            float(np.nansum(tile.old_variance[tile.surveyed])),
            tile.areas,
            tile.sums,
            tile.water,
        )

    def add(self, other: "Totals") -> None:
        for name in ("cells", "surveyed", "filled", "variance", "old_variance", "sums"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        self.areas += other.areas
        self.water = WaterCounts._make(a + b for a, b in zip(self.water, other.water, strict=True))

    def describe(self, old_sigma: float) -> dict[str, Any]:
        compared = self.surveyed - self.filled
        return {
            "total": self.cells,
            "surveyed": self.surveyed,
            "voids_filled": self.filled,
            "rms_sigma_m": math.sqrt(self.variance / max(self.surveyed, 1)),
            "old_sigma_m": math.sqrt(self.old_variance / compared) if compared else old_sigma,
        }
