"""What becomes of the cells that are water: they are kept, filled or made level, and never fused."""

from typing import NamedTuple

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.update.intake.spill import Records

_CLEARLY_ABOVE = 0.5  # m, and three sigmas: more than waves, weed or a season explain
_LEAST_AREA = 25.0  # m² that are worth a warning: a garden pond, or a few cells of a misplaced bank


class WaterCounts(NamedTuple):
    """Cells. Those that are `stranded` kept an old height that stands clear of the water that was seen there."""

    kept: int = 0
    filled: int = 0
    levelled: int = 0
    stranded: int = 0

    def warnings(self, name: str, cell_area: float) -> list[str]:
        if self.stranded * cell_area < _LEAST_AREA:
            return []
        return [
            f"{name}: on {self.stranded * cell_area:,.0f} m² its water lies over {_CLEARLY_ABOVE:g} m below the old "
            "heights, which were kept, with a wider sigma. To lower them to the water, give its outline with --water, "
            "or add the water's class to --classes."
        ]


class WaterCells(NamedTuple):
    """`seen` are `WET` records from the survey. `level` and `sigma` are those of polygons, and NaN outside them."""

    seen: Records
    level: FloatArray
    sigma: FloatArray

    @property
    def wet(self) -> BoolArray:
        return np.isfinite(self.seen["level"]) | np.isfinite(self.level)

    def part(self, core: tuple[slice, slice]) -> "WaterCells":
        return WaterCells._make(field[core] for field in self)

    def settle(self, height: FloatArray, sigma: FloatArray, shared: FloatArray, survey_is_older: bool) -> WaterCounts:
        """Change a tile's results in place. In wet cells they still are the old model's."""
        levelled = np.isfinite(self.level)
        seen = np.isfinite(self.seen["level"]) & ~levelled
        filled, excess = seen & np.isnan(height), height - self.seen["level"]
        # Below the water an old height may be the bed. Above it, it is out of date.
        limit = _CLEARLY_ABOVE + 3 * np.sqrt(self.seen["variance"])
        stranded = seen & (excess > limit) & (not survey_is_older)
        sigma[stranded] = np.hypot(sigma[stranded], excess[stranded])
        own = self.seen[filled]
        height[filled], sigma[filled], shared[filled] = own["level"], np.sqrt(own["variance"]), np.sqrt(own["shared"])
        height[levelled] = self.level[levelled]
        sigma[levelled] = shared[levelled] = self.sigma[levelled]
        return WaterCounts._make(int(each.sum()) for each in (seen & ~filled, filled, levelled, stranded))
