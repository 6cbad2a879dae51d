"""What the commands that make one raster from another share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.grid import Grid, Window
from demassim.core.run import Run
from demassim.io.raster.output import RasterWriter


def write_by_tile(
    run: Run,
    stage: str,
    compute: Callable[[Window], FloatArray],
    tiles: Sequence[Window],
    path: Path,
    grid: Grid,
    crs: CRS | None,
    *,
    if_empty: Exception | None,
    **layout: Any,
) -> int:
    """Returns how many cells have a value. `layout` is passed to `RasterWriter`. The workers must be threads."""
    with RasterWriter(path, grid, crs, workers=run.executor.workers, **layout) as writer:
        filled = sum(run.map(stage, _write_tile, (compute, writer), tiles))
        if filled == 0 and if_empty is not None:
            raise if_empty
        with run.stage("write"):
            writer.finish()
    return filled


def _write_tile(shared: tuple[Callable[[Window], FloatArray], RasterWriter], tile: Window) -> int:
    compute, writer = shared
    values = compute(tile)
    if count := np.count_nonzero(np.isfinite(values if values.ndim == 2 else values[0])):
        writer.write(tile, values)
    return int(count)
