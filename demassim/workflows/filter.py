"""`demassim filter`: split a model into its BCF trend and the anomalies."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.checks import check_positive
from demassim.core.grid import Window
from demassim.core.progress import Progress
from demassim.core.version import __version__
from demassim.io.atomic import check_outputs, staged_outputs
from demassim.io.raster.output import RasterWriter
from demassim.io.raster.rasters import all_voids, open_raster
from demassim.update.predict.trend import bcf_trend
from demassim.update.site import Site
from demassim.workflows.data_arguments import Input, as_file, taking_data
from demassim.workflows.naming import PathName, beside, geotiff_name
from demassim.workflows.results import GridResult, Layers
from demassim.workflows.running import running

_TILE_SIZE = 1024


@dataclass(frozen=True)
class FilterResult(GridResult):
    trend: Path
    anomalies: Path
    rms_anomaly_m: float
    warnings: tuple[str, ...]

    def _layers(self) -> Layers:
        return {"trend": (self.trend, 1), "anomalies": (self.anomalies, 1)}

    def summary(self) -> list[str]:
        return [f"Wrote {self.trend} and {self.anomalies}. The anomalies' RMS is {self.rms_anomaly_m:.3f} m."]


@taking_data("dem")
def filter_model(
    dem: Input,
    output: PathName,
    *,
    cmax: float = 1.0,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> FilterResult:
    """Write the trend to `output`, and the heights minus the trend beside it. `cmax` is in metres."""
    dem = as_file(dem)
    check_positive(cmax=cmax)
    trend = geotiff_name(output)
    outputs = trend, beside(trend, "_anomalies.tif")
    with ExitStack() as stack:
        model = stack.enter_context(open_raster(dem))
        check_outputs(outputs, model.files, overwrite)
        staged = stack.enter_context(staged_outputs(outputs, overwrite=overwrite))
        run = stack.enter_context(running(workers, staged.scratch, progress))
        tags = model.tags | {"DEMASSIM_VERSION": __version__, "DEMASSIM_CMAX": str(cmax)}
        writers = [
            stack.enter_context(
                RasterWriter(
                    staged.path(path),
                    model.grid,
                    model.crs,
                    dtype=model.output_dtype,
                    nodata=nodata,
                    unit=model.z_unit.name,
                    tags=tags,
                )
            )
            for path, nodata in zip(outputs, (model.nodata, None), strict=True)
        ]
        tiles, squares, count = list(model.grid.window.tiles(_TILE_SIZE)), 0.0, 0
        for parts, tile in zip(run.map("filter", _split, (Site.of(model), cmax), tiles), tiles, strict=True):
            for writer, values in zip(writers, parts, strict=True):
                writer.write(tile, values / model.z_unit.metres)
            squares += float(np.nansum(np.square(parts[1])))
            count += int(np.isfinite(parts[1]).sum())
        if count == 0:
            raise all_voids(model.path)
    return FilterResult(*outputs, math.sqrt(squares / count), tuple(model.warnings))


def _split(shared: tuple[Site, float], tile: Window) -> tuple[FloatArray, FloatArray]:
    site, cmax = shared
    trend = bcf_trend(site, tile, cmax)
    return trend, site.heights(tile) - trend
