"""The height, sigma and change rasters, written tile by tile."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.io.raster.output import RasterWriter
from demassim.report.maps import Maps
from demassim.update.fuse.areas import AreaPart
from demassim.update.fuse.merging import MergedTile, MergePlan, merge_tile
from demassim.update.fuse.volumes import SUMS
from demassim.update.fuse.water_cells import WaterCounts
from demassim.update.settings import UpdateSettings
from demassim.workflows.update.outputs import UpdateOutputs

NODATA = -9999.0


@dataclass
class Totals:
    """What the tiles add up to. The variances are sums over the surveyed cells."""

    cells: int = 0
    surveyed: int = 0
    filled: int = 0
    variance: float = 0.0
    old_variance: float = 0.0
    areas: list[AreaPart] = field(default_factory=list)
    sums: FloatArray = field(default_factory=lambda: np.zeros(SUMS))
    water: WaterCounts = field(default_factory=WaterCounts)

    def add(self, tile: MergedTile) -> None:
        self.cells += int(np.count_nonzero(np.isfinite(tile.height)))
        self.areas += tile.areas
        self.sums += tile.sums
        self.water = WaterCounts._make(a + b for a, b in zip(self.water, tile.water, strict=True))
        if tile.surveyed.any():
            self.surveyed += int(np.count_nonzero(tile.surveyed))
            self.filled += int(np.count_nonzero(np.isnan(tile.old[tile.surveyed])))
            self.variance += float(np.square(tile.sigma[tile.surveyed]).sum())
            self.old_variance += float(np.nansum(tile.old_variance[tile.surveyed]))

    def describe(self, old_sigma: float) -> dict[str, Any]:
        compared = self.surveyed - self.filled
        return {
            "total": self.cells,
            "surveyed": self.surveyed,
            "voids_filled": self.filled,
            "rms_sigma_m": math.sqrt(self.variance / max(self.surveyed, 1)),
            "old_sigma_m": math.sqrt(self.old_variance / compared) if compared else old_sigma,
        }


@contextmanager
def writing_rasters(
    plan: MergePlan,
    outputs: UpdateOutputs,
    shared: Path | None,
    tags: dict[str, str],
    maps: Maps | None,
    settings: UpdateSettings,
    run: Run,
) -> Iterator[Totals]:
    """Write height, sigma and change, in the old model's unit. They are whole once the block has ended."""
    site, window = plan.site, plan.window
    model, totals = site.model, Totals()
    pixel_meaning = {key: value for key, value in model.tags.items() if key == "AREA_OR_POINT"}
    layouts: list[dict[str, Any]] = [
        {"dtype": model.output_dtype, "nodata": model.nodata, "tags": model.tags | tags},
        {"descriptions": ["standard deviation"]},
        {
            "descriptions": ["updated minus old", "significant change"],
            "bands": 2,
            "overview_resampling": "nearest",
        },
        {"descriptions": ["the part of sigma that does not average out"]},
    ]
    common: dict[str, Any] = {
        "dtype": np.float32,
        "nodata": NODATA,
        "tags": pixel_meaning | tags,
        "unit": model.z_unit.name,
        "creation_options": settings.co,
    }
    if (
        4 * plan.estimates.covered.height * plan.estimates.covered.width < window.height * window.width
        and not settings.co
    ):
        # Sigma and change are then mostly constant, and compress faster without a predictor.
        for layout in layouts[1:]:
            layout["creation_options"] = {"PREDICTOR": "NO"}
    with ExitStack() as stack:
        writers = [
            stack.enter_context(RasterWriter(path, site.grid.part(window), model.crs, **common | layout))
            for path, layout in zip((outputs.height, outputs.sigma, outputs.change, shared), layouts, strict=True)
            if path
        ]
        tiles = list(window.tiles(settings.tile_size))
        for tile, bands, warnings in run.map("fuse", _stored_tile, plan, tiles):
            totals.add(tile)
            # On a cluster, only the workers' copies of the model have seen its cells.
            run.warnings += [warning for warning in warnings if warning not in run.warnings]
            if maps is not None:
                maps.add(tile)
            for writer, values in zip(writers, bands, strict=False):
                writer.write(tile.tile.moved(-window.row, -window.column), values)
        pool = stack.enter_context(ThreadPoolExecutor(min(run.executor.workers, len(writers))))
        compressions = [pool.submit(writer.finish) for writer in writers]
        yield totals
        with run.stage("write"):
            for compression in compressions:
                compression.result()


def _stored_tile(plan: MergePlan, window: Window) -> tuple[MergedTile, tuple[FloatArray, ...], list[str]]:
    tile, model = merge_tile(plan, window), plan.site.model
    unit = model.z_unit.metres
    height = tile.height / unit
    if unit != 1 and plan.site.grid is model.grid:
        # The trip through metres must not round the heights that did not change.
        np.copyto(height, model.read_stored(window), where=tile.height == tile.old)
    change = np.stack([(tile.height - tile.old) / unit, tile.signs], dtype=np.float32)
    sigma, shared = ((each / unit).astype(np.float32) for each in (tile.sigma, tile.shared))
    return tile, (height.astype(model.output_dtype), sigma, change, shared), model.warnings
