"""`demassim filter`: split a model into its BCF trend and the anomalies."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.choices import check_positive
from demassim.core.grid import Window
from demassim.core.progress import Progress
from demassim.core.version import __version__
from demassim.gridding.bcf import bcf_trend
from demassim.io.files.outputs import check_outputs, staged_outputs
from demassim.io.raster.output import CreationOptions, RasterWriter, creation_options_of
from demassim.io.raster.rasters import all_voids, open_raster
from demassim.points.site import Site
from demassim.workflows.data_arguments import Input, as_file, taking_data
from demassim.workflows.naming import PathName, beside, geotiff_name
from demassim.workflows.results import GridResult, Layers
from demassim.workflows.running import running
from demassim.workflows.styles import style_raster

_TILE_SIZE = 1024


@dataclass(frozen=True)
class FilterResult(GridResult):
    """What `filter_model` wrote.

    `to_xarray()` loads the rasters as `trend` and `anomalies`.

    Attributes
    ----------
    trend : Path
        The smooth trend, in the model's unit of height.
    anomalies : Path
        The heights minus the trend, in the same unit.
    rms_anomaly_m : float
        The root mean square of the anomalies, in metres.
    warnings : tuple of str
        What to check before you rely on the result.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> demassim.filter_model(scene.old, "trend.tif", cmax=0.5).rms_anomaly_m < 0.5
    True
    """

    trend: Path
    anomalies: Path
    rms_anomaly_m: float
    warnings: tuple[str, ...]

    def _layers(self) -> Layers:
        return {"trend": (self.trend, 1), "anomalies": (self.anomalies, 1)}

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        return [f"Wrote {self.trend} and {self.anomalies}. The anomalies' RMS is {self.rms_anomaly_m:.3f} m."]


@taking_data("dem")
def filter_model(
    dem: Input,
    output: PathName,
    *,
    cmax: float = 1.0,
    co: CreationOptions = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> FilterResult:
    """Split a model into a smooth trend and what is left, the anomalies. `bcf` does the same for an array.

    Parameters
    ----------
    dem : path or data
        The elevation model: a raster file, a folder of tiles, or an xarray DataArray in memory.
    output : path
        The .tif file for the trend. The anomalies go beside it, with `_anomalies` added to the name.
    cmax : float, default 1.0
        How far the trend may lie from the model, in metres. More gives a smoother trend.
    co : dict or list of str, optional
        Creation options of GDAL's COG driver for a raster, such as {"COMPRESS": "ZSTD"}. By default DEFLATE.
    workers : int, optional
        How many cores to use. By default all of them.
    overwrite : bool, default False
        Replace outputs that exist already.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.

    Returns
    -------
    FilterResult
        The two files, and the size of the anomalies.

    Raises
    ------
    InputError
        If the model cannot be read, or holds only voids.
    OutputError
        If an output exists and `overwrite` is not set, has the wrong suffix, or cannot be written.
    SettingsError
        If an option has a value that makes no sense.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> demassim.filter_model(scene.old, "trend.tif", cmax=0.5).anomalies.name
    'trend_anomalies.tif'
    """
    creation = creation_options_of(co)
    dem = as_file(dem)
    check_positive(cmax=cmax)
    trend = geotiff_name(output)
    outputs = trend, beside(trend, "_anomalies.tif")
    with ExitStack() as stack:
        model = stack.enter_context(open_raster(dem))
        model.grid.window.workable(model.path)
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
                    creation_options=creation,
                    workers=run.executor.workers,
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
        for writer in writers:
            writer.finish()
        style_raster(staged, trend, "heights")
        style_raster(staged, outputs[1], "signed")
    return FilterResult(*outputs, math.sqrt(squares / count), tuple(model.warnings))


def _split(shared: tuple[Site, float], tile: Window) -> tuple[FloatArray, FloatArray]:
    site, cmax = shared
    tile = site.in_lattice(tile)
    trend = bcf_trend(site, tile, cmax)
    return trend, site.heights(tile) - trend
