"""`demassim resample`: a model on other cells."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from affine import Affine
from pyproj import CRS

from demassim.core.choices import DEFAULT_METHOD, METHODS, check_choice, check_positive
from demassim.core.errors import InputError, SettingsError
from demassim.core.grid import Grid, Window, check_made_cells
from demassim.core.progress import Progress
from demassim.core.version import __version__
from demassim.io.files.outputs import check_outputs, staged_outputs
from demassim.io.raster.datums import check_datum_of_grid
from demassim.io.raster.output import CreationOptions, creation_options_of
from demassim.io.raster.rasters import Raster, open_raster
from demassim.io.raster.resampling import Resampler
from demassim.io.reference.crs import horizontal_part, horizontal_transformer, is_on_earth, vertical_part
from demassim.io.reference.epochs import EPOCH_TAG
from demassim.io.reference.vertical_systems import ELLIPSOIDAL, is_ellipsoidal, vertical_datum_name, with_heights
from demassim.surface.interpolation import held_out_rmse
from demassim.workflows.data_arguments import Input, as_file, taking_data
from demassim.workflows.naming import PathName, geotiff_name
from demassim.workflows.results import GridResult, Layers
from demassim.workflows.running import running
from demassim.workflows.styles import style_raster
from demassim.workflows.tiled_output import write_by_tile

_TILE_SIZE = 1024
_PATCH_SIZE, _PATCHES, _PATCHES_TRIED = 192, 12, 400


@dataclass(frozen=True)
class ResampleResult(GridResult):
    """What `resample_model` wrote.

    `to_xarray()` loads the raster as `height`.

    Attributes
    ----------
    output : Path
        The new model.
    rows : int
        Its number of rows.
    columns : int
        Its number of columns.
    void_cells : int
        How many of its cells have no height.
    method : str
        The interpolator that was used.
    averaged : bool
        Whether each cell is a mean over its area, as coarser cells are, and not the height at its centre.
    cross_validation_m : dict
        Under `method="auto"`, each interpolator's RMSE at cells held out, in metres. Otherwise it is empty.
    warnings : tuple of str
        What to check before you rely on the result.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> demassim.resample_model(scene.old, "coarse.tif", res=5).averaged
    True
    """

    output: Path
    rows: int
    columns: int
    void_cells: int
    method: str
    averaged: bool
    cross_validation_m: dict[str, float]
    warnings: tuple[str, ...]

    def _layers(self) -> Layers:
        return {"height": (self.output, 1)}

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        how = f"averaged over the {self.method} surface" if self.averaged else f"by {self.method}"
        lines = [f"Wrote {self.output}: {self.columns:,} by {self.rows:,} cells, {how}; {self.void_cells:,} are voids."]
        if scores := self.cross_validation_m:
            best = ", ".join(f"{name} {scores[name]:.3f} m" for name in sorted(scores, key=scores.__getitem__)[:3])
            lines.append(f"Errors in restoring a thinned copy: {best}; bilinear {scores['bilinear']:.3f} m.")
        return lines


@taking_data("dem", "like")
def resample_model(
    dem: Input,
    output: PathName,
    *,
    res: float | None = None,
    like: Input | None = None,
    method: str = DEFAULT_METHOD,
    accept_ballpark: bool = False,
    co: CreationOptions = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> ResampleResult:
    """Put a model on finer cells, or average it onto coarser ones. Heights keep their unit and vertical datum.

    Parameters
    ----------
    dem : path or data
        The elevation model: a raster file, a folder of tiles, or an xarray DataArray in memory.
    output : path
        The .tif file to write.
    res : float, optional
        The new cell size, in metres whatever the CRS. The grid keeps its corner. Give either this or `like`.
    like : path or data, optional
        A raster, as a file or a DataArray, whose cells and horizontal CRS to take.
    method : str, default "bspline"
        The interpolator, of those that `Surface` lists; or "auto", to test them all on the model and take the best.
    accept_ballpark : bool, default False
        Go on when no shift is known between two horizontal datums. Positions may then be metres off, or more.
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
    ResampleResult
        The file, its size, and the method that was used.

    Raises
    ------
    InputError
        If an input cannot be read, or no new cell gets a height.
    OutputError
        If an output exists and `overwrite` is not set, has the wrong suffix, or cannot be written.
    SettingsError
        If both or neither of `res` and `like` are given, or a value makes no sense.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> result = demassim.resample_model(scene.old, "coarse.tif", res=5)
    >>> result.rows, result.columns
    (40, 60)
    """
    creation = creation_options_of(co)
    dem = as_file(dem)
    like = None if like is None else as_file(like)
    if (res is None) == (like is None):
        raise SettingsError("give either --res, the new cell size in metres, or --like, a raster whose cells to take.")
    check_positive(res=res)
    check_choice("method", method, (*METHODS, "auto"))
    target = geotiff_name(output)
    with open_raster(dem) as model:
        if like is None:
            model.grid.window.workable(model.path)
        model.accept_ballpark = accept_ballpark
        if like is None:
            grid, crs, others = _with_cell_size(model, res or 0), model.crs, list[Path]()
        else:
            grid, crs, others = _cells_of(model, Path(like))
        check_outputs([target], [*model.files, *others], overwrite)
        with staged_outputs([target], overwrite=overwrite) as staged, running(workers, staged.scratch, progress) as run:
            scores = _cross_validate(model) if method == "auto" else {}
            if method == "auto":
                method = min(
                    scores, key=lambda name: (round(scores[name], 9), name != DEFAULT_METHOD), default=DEFAULT_METHOD
                )
            resampler = Resampler(model, grid, crs, method)
            filled = write_by_tile(
                run,
                "resample",
                lambda tile: resampler.read(tile) / model.z_unit.metres,
                list(grid.window.tiles(resampler.tile_size(_TILE_SIZE))),
                staged.path(target),
                grid,
                crs,
                creation_options=creation,
                if_empty=InputError(
                    f"{dem}: none of the new cells gets a height from it. "
                    + (
                        "Check that it overlaps half a cell of the --like raster, and both CRS."
                        if like
                        else "Check --res, and its nodata."
                    )
                ),
                dtype=model.output_dtype,
                nodata=model.nodata,
                unit=model.z_unit.name,
                tags=model.tags | {"DEMASSIM_VERSION": __version__, "DEMASSIM_RESAMPLING": method},
            )
            style_raster(staged, target, "heights")
    voids = grid.height * grid.width - filled
    return ResampleResult(
        target, grid.height, grid.width, voids, method, resampler.averages, scores, tuple(model.warnings)
    )


def _with_cell_size(model: Raster, metres: float) -> Grid:
    along, down = (metres / size for size in model.cell_size())
    width, height = model.grid.width / along, model.grid.height / down
    check_made_cells(width * height, metres, model.cell_size())
    return Grid(model.grid.transform @ Affine.scale(along, down), max(round(height), 1), max(round(width), 1))


def _cells_of(model: Raster, like: Path) -> tuple[Grid, CRS | None, list[Path]]:
    """The other raster's grid and horizontal CRS. The vertical one stays the model's, as the heights do."""
    with open_raster(like, heights=False) as other:
        if other.crs is None or model.crs is None or not (is_on_earth(other.crs) and is_on_earth(model.crs)):
            if other.crs != model.crs:
                model.warn(f"it or {like} has no CRS, so they were taken to share their coordinates.")
            return other.grid, model.crs or (other.crs and horizontal_part(other.crs)), other.files
        model.add_warnings(check_datum_of_grid(other, model))
        vertical = ELLIPSOIDAL if is_ellipsoidal(model.crs) else vertical_part(model.crs)
        if vertical_datum_name(other.crs) not in (None, vertical_datum_name(model.crs)):
            model.warn(f"its heights were not converted to the vertical datum of {like}.")
        if horizontal_transformer(other.crs, model.crs) is None:
            return other.grid, model.crs, other.files
        horizontal = horizontal_part(other.crs)
        if EPOCH_TAG in model.tags and horizontal.datum != horizontal_part(model.crs).datum:
            model.warn(f"its coordinate epoch was left out, since {like} is on another horizontal datum.")
            model.tags = {key: value for key, value in model.tags.items() if key != EPOCH_TAG}
        return other.grid, with_heights(horizontal, vertical, model.z_unit) if vertical else horizontal, other.files


def _cross_validate(model: Raster) -> dict[str, float]:
    """On patches drawn at random, the same each time, that are not mostly voids or water."""
    down, across = (-(-size // _PATCH_SIZE) for size in (model.grid.height, model.grid.width))
    patches = []
    for number in np.random.default_rng(0).choice(down * across, min(down * across, _PATCHES_TRIED), replace=False):
        row, column = divmod(int(number), across)
        window = Window(row * _PATCH_SIZE, column * _PATCH_SIZE, _PATCH_SIZE, _PATCH_SIZE)
        patch = model.read(window.intersection(model.grid.window))
        if np.fmax.reduce(patch, None) > np.fmin.reduce(patch, None):
            patches.append(patch)
        if len(patches) == _PATCHES:
            break
    return held_out_rmse(patches)
