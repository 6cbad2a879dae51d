"""`demassim sample`: a model's heights at points."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from demassim.core.choices import DEFAULT_METHOD, METHODS, check_choice
from demassim.core.progress import Progress
from demassim.core.run import available_cores
from demassim.io.csv_output import csv_file, unused_name
from demassim.io.files.outputs import check_outputs, staged_outputs
from demassim.io.point_files import without_heights
from demassim.io.raster.rasters import open_raster
from demassim.io.vector.places import open_places
from demassim.workflows.data_arguments import Input, as_file, taking_data
from demassim.workflows.naming import PathName, output_name
from demassim.workflows.results import Result
from demassim.workflows.running import running


@dataclass(frozen=True)
class SampleResult(Result):
    """What `sample_model` wrote.

    Attributes
    ----------
    output : Path
        The table, with the heights in its last column.
    points : int
        How many points it has.
    sampled : int
        How many of them got a height.
    outside : int
        How many lie outside the model, or have no position.
    on_voids : int
        How many lie where the model has no height.
    warnings : tuple of str
        What to check before you rely on the result.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("drone", "site")
    >>> result = demassim.sample_model(scene.old, scene.control, "heights.csv")
    >>> result.sampled, result.outside, result.on_voids
    (12, 0, 0)
    """

    output: Path
    points: int
    sampled: int
    outside: int
    on_voids: int
    warnings: tuple[str, ...]

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        return [f"Wrote {self.output}: heights for {self.sampled:,} of {self.points:,} points."]


@taking_data("dem", "points")
def sample_model(
    dem: Input,
    points: Input,
    output: PathName,
    *,
    method: str = DEFAULT_METHOD,
    crs: str | None = None,
    columns: str | None = None,
    layer: str | None = None,
    accept_ballpark: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> SampleResult:
    """Give a model's height at some points, as a copy of their table with one more column.

    Parameters
    ----------
    dem : path or data
        The elevation model: a raster file, a folder of tiles, or an xarray DataArray in memory.
    points : path or data
        A table or a vector file of points, or an (N, 3) array or a data frame in memory. They need no heights.
    output : path
        The .csv file to write. Its last column, `height_m`, is in metres, and is empty where the model has none.
    method : str, default "bspline"
        How to interpolate between the model's cells, such as "bilinear" or "nearest". `Surface` lists them all.
    crs : str, optional
        The points' coordinate reference system, such as "EPSG:4326". By default the file's own, or else the model's.
    columns : str, optional
        A table's columns, as in "id,y,x" or "x=East,y=North". By default they are read from its header.
    layer : str, optional
        The points' layer, in a vector file that has several.
    accept_ballpark : bool, default False
        Go on when no shift is known between two horizontal datums. Positions may then be metres off, or more.
    overwrite : bool, default False
        Replace outputs that exist already.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.

    Returns
    -------
    SampleResult
        The file, and how many points got a height.

    Raises
    ------
    InputError
        If an input cannot be read, or the points' columns or CRS cannot be told.
    OutputError
        If an output exists and `overwrite` is not set, has the wrong suffix, or cannot be written.
    SettingsError
        If an option has a value that makes no sense.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("drone", "site")
    >>> demassim.sample_model(scene.old, scene.control, "heights.csv").summary()
    ['Wrote heights.csv: heights for 12 of 12 points.']
    """
    dem = as_file(dem)
    points = as_file(points)
    check_choice("method", method, METHODS)
    target = output_name(output, ".csv")
    count = outside = sampled = 0
    with open_raster(dem) as model:
        model.accept_ballpark = accept_ballpark
        check_outputs([target], [*model.files, points], overwrite)
        places = open_places(Path(points), model, crs=crs, columns=columns, layer=layer)
        with (
            staged_outputs([target], overwrite=overwrite) as staged,
            running(1, staged.scratch, progress) as run,
            run.stage("sample"),
            csv_file(staged.path(target), [*places.header, unused_name("height_m", places.header)]) as table,
        ):
            for rows, x, y in places.batches():
                heights = model.interpolate(x, y, method, workers=available_cores())
                table.write_numbers(rows, [(heights, 4)])
                count, sampled = count + len(rows), sampled + int(np.isfinite(heights).sum())
                outside += int((~model.covers(x, y)).sum())
    on_voids = count - sampled - outside
    warnings = [*model.warnings, *places.warnings, *without_heights(points, "points", count, outside, on_voids)]
    return SampleResult(target, count, sampled, outside, on_voids, tuple(warnings))
