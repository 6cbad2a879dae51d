"""The result as whole GeoTIFFs."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.heights.overview import Thinned
from demassim.io.files.outputs import flush
from demassim.io.raster.output import FOR_NOISE, RasterWriter
from demassim.report.maps import Maps, MapSamples, samples_of
from demassim.update.merging import MergePlan, merge_tile
from demassim.update.settings import UpdateSettings
from demassim.workflows.update.layers import Totals, stored_values


@contextmanager
def writing_rasters(
    plan: MergePlan,
    paths: list[Path | None],
    layouts: list[dict[str, Any]],
    maps: Maps | None,
    settings: UpdateSettings,
    run: Run,
) -> Iterator[Totals]:
    """There is a path for each layer that is wanted. They are whole once the block has ended."""
    site, window, covered, totals = plan.site, plan.window, plan.covered, Totals()
    if 4 * covered.height * covered.width < window.height * window.width and not settings.co:
        # Sigma and change are then mostly constant.
        layouts = [layouts[0], *(layout | {"creation_options": FOR_NOISE} for layout in layouts[1:])]
    with ExitStack() as stack:
        writers = {
            layer: stack.enter_context(RasterWriter(path, site.grid.part(window), site.model.crs, **layouts[layer]))
            for layer, path in enumerate(paths)
            if path
        }
        tiles = list(window.tiles(settings.tile_size))
        merged = run.map("fuse", _merged, (plan, maps and maps.frame), tiles)
        for (layers, own, samples, warnings), tile in zip(merged, tiles, strict=True):
            totals.add(own)
            # On a cluster, only the workers' copies of the model have seen its cells.
            run.warnings += [warning for warning in warnings if warning not in run.warnings]
            if maps:
                maps.place(samples)
            for layer, writer in writers.items():
                writer.write(tile.moved(-window.row, -window.column), layers[layer])
        # All at once, or the last would keep one core busy alone.
        pool = stack.enter_context(ThreadPoolExecutor(len(writers) if run.executor.workers > 1 else 1))
        compressions = [pool.submit(_finish, writer) for writer in writers.values()]
        yield totals
        with run.stage("write", len(compressions)):
            for compression in compressions:
                compression.result()
                run.progress.advance()


def _finish(writer: RasterWriter) -> None:
    writer.finish()
    flush(writer.path)  # publishing would wait for the disk with all cores idle


def _merged(
    shared: tuple[MergePlan, Thinned | None], window: Window
) -> tuple[list[FloatArray], Totals, MapSamples | None, list[str]]:
    plan, frame = shared
    tile = merge_tile(plan, window)
    return stored_values(plan, tile), Totals.of(tile), samples_of(tile, frame), plan.site.model.warnings
