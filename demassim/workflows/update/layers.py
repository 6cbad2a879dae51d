"""What is kept of each merged tile: its layers as they are stored, and its part of the totals.

The layers are height, sigma, change and shared sigma, in this order and in the old model's unit.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from demassim.assimilate.areas import SUMS, AreaPart
from demassim.core.arrays import FloatArray
from demassim.io.raster.output import FOR_NOISE, without_loss
from demassim.io.raster.rasters import BLANK_TAG
from demassim.io.reference.epochs import PLACING_TAGS
from demassim.report.update_records import CellsReport, SigmaSource, TilesReport
from demassim.update.merging import MergedTile, MergePlan
from demassim.update.settings import UpdateSettings
from demassim.update.water_bodies import WaterCounts
from demassim.workflows.styles import Look
from demassim.workflows.update.memory import MEMORY_TAG

NODATA = -9999.0
LOOKS: tuple[Look, ...] = ("heights", "sigma", "change", "sigma")
SHARED_BAND = "the part of sigma that does not average out"


def without_memory(tags: dict[str, str]) -> dict[str, str]:
    """It is long, and true only of the whole model's heights."""
    return {key: value for key, value in tags.items() if key != MEMORY_TAG}


def layouts_of(plan: MergePlan, tags: dict[str, str], settings: UpdateSettings) -> list[dict[str, Any]]:
    """The arguments of a `RasterWriter` for each."""
    model = plan.site.model
    common: dict[str, Any] = {
        "dtype": np.float32,
        "nodata": NODATA,
        "tags": {key: value for key, value in model.tags.items() if key in PLACING_TAGS} | without_memory(tags),
        "unit": model.z_unit.name,
        "creation_options": without_loss(settings.co),
    }
    own: list[dict[str, Any]] = [
        {
            "dtype": model.output_dtype,
            "nodata": model.nodata,
            "tags": {key: value for key, value in model.tags.items() if key != BLANK_TAG} | tags,
            "creation_options": settings.co,
        },
        {"descriptions": ["standard deviation"]},
        {
            "descriptions": ["updated minus old", "significant change"],
            "bands": 2,
            "overview_resampling": "nearest",
            "creation_options": without_loss(settings.co) or FOR_NOISE,
        },
        {"descriptions": [SHARED_BAND]},
    ]
    return [common | layout for layout in own]


def stored_values(plan: MergePlan, tile: MergedTile) -> list[FloatArray]:
    model = plan.site.model
    unit = model.z_unit.metres
    height, old = tile.height / unit, tile.old
    if plan.site.mending:
        old = replace(plan.site, held=None, mending=None).heights(plan.site.in_lattice(tile.tile))
    if unit != 1 and plan.site.grid is model.grid:
        # The trip through metres must not round the heights that did not change.
        np.copyto(height, model.read_stored(tile.tile), where=tile.height == old)
    change = np.stack([(tile.height - old) / unit, tile.signs], dtype=np.float32)
    sigma, shared = ((each / unit).astype(np.float32) for each in (tile.sigma, tile.shared))
    return [height.astype(model.output_dtype), sigma, change, shared]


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
    tiles: TilesReport | None = None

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

    def describe(self, old_sigma: float, source: SigmaSource) -> CellsReport:
        compared = self.surveyed - self.filled
        return {
            "total": self.cells,
            "surveyed": self.surveyed,
            "voids_filled": self.filled,
            "rms_sigma_m": math.sqrt(self.variance / max(self.surveyed, 1)),
            "old_sigma_m": math.sqrt(self.old_variance / compared) if compared else old_sigma,
            "old_sigma_source": source,
        }
