"""`demassim decompress`: a .dmz file, or a part of it, as a GeoTIFF."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from demassim.codec.container import Part
from demassim.core.errors import InputError, SettingsError
from demassim.core.grid import Grid, Window
from demassim.core.progress import Progress
from demassim.io.files.outputs import check_outputs, staged_outputs
from demassim.io.files.paths import first_bytes
from demassim.io.raster.dmz import DmzFile
from demassim.io.raster.output import CreationOptions, creation_options_of
from demassim.io.raster.sources import check_grid_size
from demassim.io.raster.stored_raster import write_stored
from demassim.workflows.naming import PathName, geotiff_name, stem_of
from demassim.workflows.results import GridResult, Layers
from demassim.workflows.running import running

_ON_EDGE_WITHIN_CELLS = 1e-6


@dataclass(frozen=True)
class DecompressResult(GridResult):
    """What `decompress_model` wrote.

    `to_xarray()` loads the first band as `height`, and any others as `band_2` and so on.

    Attributes
    ----------
    output : Path
        The GeoTIFF.
    rows : int
        Its number of rows.
    columns : int
        Its number of columns.
    bands : int
        Its number of bands.
    tiles_decoded : int
        How many of the .dmz file's tiles had to be read.
    warnings : tuple of str
        What the GeoTIFF could not hold.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> packed = demassim.compress_model(scene.old).output
    >>> part = demassim.decompress_model(packed, "part.tif", bounds=(694000, 6218000, 694050, 6218020))
    >>> part.rows, part.columns
    (20, 50)
    """

    output: Path
    rows: int
    columns: int
    bands: int
    tiles_decoded: int
    warnings: tuple[str, ...]

    def _layers(self) -> Layers:
        names = ["height", *(f"band_{band}" for band in range(2, self.bands + 1))]
        return {name: (self.output, band) for band, name in enumerate(names, 1)}

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        return [f"Wrote {self.output}: {self.columns:,} by {self.rows:,} cells."]


def decompress_model(
    dmz: PathName,
    output: PathName | None = None,
    *,
    bounds: Sequence[float] | None = None,
    co: CreationOptions = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> DecompressResult:
    """Restore a .dmz file, or a part of it, as a GeoTIFF.

    Parameters
    ----------
    dmz : path
        A file that `compress_model` wrote.
    output : path, optional
        The .tif file to write. By default it has the same name, in the current folder.
    bounds : sequence of float, optional
        West, south, east and north, in the file's CRS. Every cell that they touch is kept. By default all are.
    co : dict or list of str, optional
        Creation options, such as {"COMPRESS": "ZSTD"}: COMPRESS, LEVEL, PREDICTOR, BLOCKSIZE and BIGTIFF. By default
        DEFLATE.
    workers : int, optional
        How many cores to use. By default all of them.
    overwrite : bool, default False
        Replace outputs that exist already.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.

    Returns
    -------
    DecompressResult
        The file and its size.

    Raises
    ------
    InputError
        If the file is not a .dmz file or is damaged, or `bounds` lies outside it.
    OutputError
        If an output exists and `overwrite` is not set, has the wrong suffix, or cannot be written.
    SettingsError
        If `bounds` is not four numbers in that order.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> packed = demassim.compress_model(scene.old).output
    >>> demassim.decompress_model(packed, "restored.tif").summary()
    ['Wrote restored.tif: 300 by 200 cells.']
    """
    path, target = Path(dmz), geotiff_name(f"{stem_of(dmz)}.tif" if output is None else output)
    creation = creation_options_of(co)
    first_bytes(path, 1)
    source = DmzFile(path)
    grid = Grid(source.transform, source.height, source.width)
    check_grid_size(path, grid)
    window = grid.window if bounds is None else _window_within(path, grid, bounds)
    check_outputs([target], [path], overwrite)
    layout = replace(source.layout, height=window.height, width=window.width)
    metadata = source.metadata.model_copy(update={"transform": grid.part(window).transform[:6]})
    parts = list(source.layout.parts(window))
    sidecar = target.with_name(f"{target.name}.aux.xml")
    with (
        staged_outputs([target, sidecar], overwrite=overwrite) as staged,
        running(workers, staged.scratch, progress) as run,
    ):
        decoded = run.map("decompress", DmzFile.decode, source, parts)
        pieces = (
            (Part(layer, kept.moved(-window.row, -window.column)), samples[kept.within(tile)])
            for samples, (layer, tile) in zip(decoded, parts, strict=True)
            for kept in [tile.intersection(window)]
        )
        losses = write_stored(staged.path(target), layout, metadata, pieces, creation, run.executor.workers)
        if staged.path(sidecar).exists():
            losses.append(f"what a GeoTIFF cannot hold is in {sidecar.name}. Keep the two together.")
    warnings = tuple(f"{target}: {loss}" for loss in losses)
    return DecompressResult(target, window.height, window.width, layout.bands, len(parts), warnings)


def _window_within(path: Path, grid: Grid, bounds: Sequence[float]) -> Window:
    if len(bounds) != 4 or not (all(map(math.isfinite, bounds)) and bounds[0] < bounds[2] and bounds[1] < bounds[3]):
        raise SettingsError(f"--bounds cannot be {tuple(bounds)}: give west, south, east and north, in that order.")
    # Bounds far beyond the grid would overflow when counted in cells.
    west, south, east, north = np.clip(bounds, -1e100, 1e100)
    columns, rows = grid.to_cells(np.array([west, west, east, east]), np.array([south, north, south, north]))
    (top, bottom), (left, right) = (
        (math.floor(along.min() + _ON_EDGE_WITHIN_CELLS), math.ceil(along.max() - _ON_EDGE_WITHIN_CELLS))
        for along in (rows.clip(0, grid.height), columns.clip(0, grid.width))
    )
    window = Window(top, left, bottom - top, right - left)
    if window.is_empty:
        extent = " ".join(f"{edge:.10g}" for edge in grid.bounds)
        raise InputError(f"{path}: --bounds lies outside it. Give them in its CRS, in which it spans {extent}.")
    return window
