"""The raster that says which survey last changed each cell."""

from pathlib import Path

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.io.crs import horizontal_part
from demassim.io.raster.rasters import Raster
from demassim.workflows.tiled_output import write_by_tile

_TILE_SIZE = 1024
_VOID = 2**16 - 1


def write_sources(
    run: Run, path: Path, height: Path, change: Path | None, earlier: Path | None, names: list[str]
) -> None:
    """`names` are those of the surveys so far, and `change` is the last one's. 0 stands for the first model."""
    model = Raster(height)
    changes = [Raster(change, heights=False, band=band) for band in (1, 2)] if change else []
    before = [Raster(earlier, heights=False, band=band) for band in (1, 2)] if earlier else []

    def sources_of(tile: Window) -> FloatArray:
        sources = np.zeros((2, *tile.shape))
        for band, raster in zip(sources, before, strict=False):
            band[:] = np.nan_to_num(raster.read_onto(model.grid, model.crs, tile, nearest=True))
        for band, raster in zip(sources, changes, strict=False):
            # Where a void was filled, the change is NaN, which is not zero either.
            band[raster.read(tile) != 0] = len(names)
        return np.where(np.isnan(model.read(tile)), np.nan, sources)

    try:
        write_by_tile(
            run,
            "sources",
            sources_of,
            list(model.grid.window.tiles(_TILE_SIZE)),
            path,
            model.grid,
            model.crs and horizontal_part(model.crs),
            if_empty=None,
            dtype=np.uint16,
            nodata=_VOID,
            bands=2,
            descriptions=["last survey to alter the height", "last survey to find significant change"],
            tags={f"SOURCE_{number}": name for number, name in enumerate(["the first model", *names])},
            overview_resampling="nearest",
        )
    finally:
        for raster in (model, *changes, *before):
            raster.close()
