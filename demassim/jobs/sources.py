"""The raster that says which survey last changed each cell."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.io.raster.output import RasterWriter
from demassim.io.raster.rasters import Raster
from demassim.io.reference.crs import horizontal_part
from demassim.workflows.tiled_output import write_by_tile

_TILE_SIZE = 1024
SOURCE_VOID = 2**16 - 1
SOURCE_BANDS = ["last survey to alter the height", "last survey to find significant change"]
_LAYOUT: dict[str, Any] = {"dtype": np.uint16, "nodata": SOURCE_VOID, "bands": 2, "overview_resampling": "nearest"}


def source_tags(names: list[str]) -> dict[str, str]:
    return {f"SOURCE_{number}": name for number, name in enumerate(["the first model", *names])}


def write_sources(
    run: Run, path: Path, height: Path, change: Path | None, earlier: Path | None, names: list[str]
) -> None:
    """`names` are those of the surveys so far, and `change` is the last one's. 0 stands for the first model."""
    with _sources(height, change, earlier, len(names)) as (model, sources_of):
        write_by_tile(
            run,
            "sources",
            sources_of,
            list(model.grid.window.tiles(_TILE_SIZE)),
            path,
            model.grid,
            model.crs and horizontal_part(model.crs),
            if_empty=None,
            descriptions=SOURCE_BANDS,
            tags=source_tags(names),
            **_LAYOUT,
        )


def write_tile_sources(path: Path, height: Path, change: Path, earlier: Path | None, steps_before: int) -> None:
    """Those of one tile, numbered by the steps that wrote it."""
    with _sources(height, change, earlier, steps_before + 1) as (model, sources_of):
        _write_tile(path, model, sources_of)


def renumber_sources(path: Path, tile: Path, numbers: Sequence[int]) -> None:
    """Copy a tile's sources, with the `numbers` that its steps have in the whole model."""
    lookup = np.array([0, *numbers, np.nan])
    with Raster(tile, heights=False) as altered, Raster(tile, heights=False, band=2) as changed:

        def renumbered(part: Window) -> FloatArray:
            return lookup[np.nan_to_num([altered.read(part), changed.read(part)], nan=-1).astype(int)]

        _write_tile(path, altered, renumbered)


def _write_tile(path: Path, like: Raster, values: Callable[[Window], FloatArray]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    crs = like.crs and horizontal_part(like.crs)
    with RasterWriter(path, like.grid, crs, descriptions=SOURCE_BANDS, **_LAYOUT) as writer:
        for part in like.grid.window.tiles(_TILE_SIZE):
            writer.write(part, values(part))


@contextmanager
def _sources(
    height: Path, change: Path | None, earlier: Path | None, number: int
) -> Iterator[tuple[Raster, Callable[[Window], FloatArray]]]:
    with ExitStack() as stack:
        model = stack.enter_context(Raster(height))
        changes, before = (
            [stack.enter_context(Raster(path, heights=False, band=band)) for band in (1, 2)] if path else []
            for path in (change, earlier)
        )

        def sources_of(tile: Window) -> FloatArray:
            sources = np.zeros((2, *tile.shape))
            for band, raster in zip(sources, before, strict=False):
                band[:] = np.nan_to_num(raster.read_onto(model.grid, model.crs, tile, nearest=True))
            for band, raster in zip(sources, changes, strict=False):
                # Where a void was filled, the change is NaN, which is not zero either.
                band[raster.read(tile) != 0] = number
            return np.where(np.isnan(model.read(tile)), np.nan, sources)

        yield model, sources_of
