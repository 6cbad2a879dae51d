"""`demassim drape`: likely heights for a network of lines."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from demassim.core.errors import InputError
from demassim.core.progress import Progress
from demassim.io.files.outputs import check_outputs, staged_outputs
from demassim.io.raster.dem_stack import DemStack
from demassim.io.reference.crs import vertical_unit
from demassim.report.as_json import plain
from demassim.roads.climbs import Comparison, Misses, climbs_of
from demassim.roads.draping import drape_lines
from demassim.roads.lines import FIXED
from demassim.roads.settings import DrapeSettings
from demassim.workflows.data_arguments import Input, as_files, taking_data
from demassim.workflows.drape.comparison import compare_climbs
from demassim.workflows.drape.inputs import Roads, read_roads
from demassim.workflows.drape.outputs import check_datums, files_of, output_for, write_draped
from demassim.workflows.naming import PathName, as_list
from demassim.workflows.options import with_options
from demassim.workflows.results import Result
from demassim.workflows.running import running


@dataclass(frozen=True)
class DrapeResult(Result):
    """What `drape_network` wrote and found. The plain drape, given for comparison, lays the lines on the model.

    Attributes
    ----------
    output : Path
        The lines with their heights.
    links : int
        How many features there are.
    vertices : int
        How many vertices they have, with those that were added.
    unknowns : int
        How many heights were solved for.
    without_height : int
        How many vertices lie outside the models or on voids.
    mean_slope_deg : float
        The mean slope that was assumed, in degrees, averaged by length.
    objective : float
        How unlikely the heights are (Cooper's F). Lower is better.
    plain_objective : float
        The same for the plain drape.
    gap : float
        How near the solver came to the best heights: none give less than `objective - gap`.
    ascent_m : float
        The total climb of all links, in metres.
    plain_ascent_m : float
        The same for the plain drape.
    comparison : dict or None
        With `compare`, the number of `links` that matched, and the errors in climb of the `plain` drape and of this
        one, `bayes`.
    warnings : tuple of str
        What to check before you rely on the result.
    notes : tuple of str
        How the files and options were understood.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> line = '{"type": "LineString", "coordinates": [[694050, 6218100], [694250, 6218100]]}'
    >>> with open("line.geojson", "w") as file:
    ...     print(line, file=file)
    >>> result = demassim.drape_network("line.geojson", scene.old, "draped.gpkg", crs="EPSG:25832")
    >>> result.ascent_m < result.plain_ascent_m
    True
    """

    output: Path
    links: int
    vertices: int
    unknowns: int
    without_height: int
    mean_slope_deg: float
    objective: float
    plain_objective: float
    gap: float
    ascent_m: float
    plain_ascent_m: float
    comparison: Comparison | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        lines = [
            f"Wrote {self.output}: {self.links:,} links with {self.ascent_m:,.0f} m of ascent; "
            f"the plain drape has {self.plain_ascent_m:,.0f} m.",
            f"Solved for {self.unknowns:,} heights, assuming a mean slope of {self.mean_slope_deg:.2f}°. "
            f"The misfit F is {self.objective:,.2f}, within {self.gap:.1g} of the least possible.",
        ]
        return lines + (_comparison_table(self.comparison) if self.comparison else [])


@taking_data("dems")
def drape_network(
    network: PathName,
    dems: Input | Iterable[Input],
    output: PathName,
    settings: DrapeSettings | None = None,
    *,
    compare: PathName | None = None,
    crs: str | None = None,
    layer: str | None = None,
    accept_ballpark: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> DrapeResult:
    """Give roads their likeliest heights, without the bumps in a model that the real roads cut through.

    Parameters
    ----------
    network : path
        A vector file of lines, a GPX file, or an OpenStreetMap file.
    dems : path or data, or a list of them
        The elevation models, in any CRS: files, folders of tiles, globs, or xarray DataArrays in memory. The first that
        has a height at a point gives it, so name the best one first.
    output : path
        The lines to write, with z and with their lengths, climbs and grades. The suffix chooses the format: .gpkg,
        .geojson, .fgb, .shp or, if `network` is GPX, .gpx.
    settings : DrapeSettings, optional
        The options as one record. By default they follow each line's kind of way.
    compare : path, optional
        Surveyed three-dimensional lines of the same roads, to measure the errors in climb against.
    crs : str, optional
        The lines' coordinate reference system, such as "EPSG:25832". By default the file's own.
    layer : str, optional
        The lines' layer, in a file that has several.
    accept_ballpark : bool, default False
        Go on when no shift is known between two horizontal datums. Positions may then be metres off, or more.
    overwrite : bool, default False
        Replace outputs that exist already.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.
    **options
        Any field of `DrapeSettings`, such as `decouple` for bridges and tunnels. They override `settings`.

    Returns
    -------
    DrapeResult
        The file, and the total climb beside that of lines laid plainly on the model.

    Raises
    ------
    InputError
        If an input cannot be read, or no vertex lies on the models.
    OutputError
        If an output exists and `overwrite` is not set, has the wrong suffix, or cannot be written.
    SettingsError
        If an option is unknown, or has a value that makes no sense.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> line = '{"type": "LineString", "coordinates": [[694050, 6218100], [694250, 6218100]]}'
    >>> with open("line.geojson", "w") as file:
    ...     print(line, file=file)
    >>> demassim.drape_network("line.geojson", scene.old, "draped.gpkg", crs="EPSG:25832").links
    1
    """
    dems = as_files(dems)
    settings = with_options(DrapeSettings, settings, options)
    path, target = Path(network), output_for(Path(network), output)
    inputs = [path, *(each for each in (compare, settings.sigma) if isinstance(each, str | Path))]
    targets = files_of(target)
    check_outputs(targets[::-1], [file for each in inputs for file in files_of(Path(each))], overwrite)
    with staged_outputs(targets, overwrite=overwrite) as staged, running(None, staged.scratch, progress) as run:
        roads = read_roads(run, path, settings, crs, layer)
        with DemStack(as_list(dems), roads.crs, accept_ballpark=accept_ballpark) as stack:
            check_outputs(targets, stack.files, overwrite)
            roads = _in_assumed_unit(roads, stack)
            drape = drape_lines(run, path, roads.lines, stack, settings)
        run.warnings += check_datums(path, target, stack)
        unfixed = drape.lines.kinds[drape.lines.line] != FIXED
        missing, count = int(np.isnan(drape.heights).sum()), len(roads.features.shapes)
        if missing and missing == unfixed.sum():
            raise InputError(
                f"{path}: none of its vertices lies on the DEMs. Check their area, or pass its CRS with --crs."
            )
        if missing:
            run.warnings.append(
                f"{path}: {missing:,} vertices lie outside the DEMs or on voids. "
                "They have no height, and their links' climbs are empty."
            )
        climbs = {
            name: climbs_of(drape.lines, heights, stack.crs, roads.links, count)
            for name, heights in (("plain", drape.plain), ("bayes", drape.heights))
        }
        comparison = None if compare is None else plain(compare_climbs(run, Path(compare), roads, stack, climbs))
        with run.stage("write"):
            losses = write_draped(staged.path(target), roads, drape, climbs["bayes"], stack)
        run.warnings += [f"{target}: {loss}" for loss in losses]
    return DrapeResult(
        output=target,
        links=count,
        vertices=drape.heights.size,
        unknowns=drape.unknowns,
        without_height=missing,
        mean_slope_deg=drape.mean_slope,
        objective=drape.objective,
        plain_objective=drape.plain_objective,
        gap=drape.gap,
        ascent_m=float(np.nansum(climbs["bayes"].ascent)),
        plain_ascent_m=float(np.nansum(climbs["plain"].ascent)),
        comparison=comparison,
        warnings=(*stack.warnings, *run.warnings),
        notes=tuple(run.notes),
    )


def _in_assumed_unit(roads: Roads, stack: DemStack) -> Roads:
    """Lines with no CRS take the first DEM's, and so its unit of height."""
    unit = vertical_unit(stack.crs)
    if roads.crs is not None or unit is None:
        return roads
    return replace(roads, z_unit=unit, lines=replace(roads.lines, z=roads.lines.z * unit.metres))


def _comparison_table(comparison: Comparison) -> list[str]:
    title = f"True minus draped climb, {comparison['links']:,} links"
    lines = [f"{title:<42}{'RMSE/length':>12}{'RMSE, m':>9}{'Lowest':>9}{'Highest':>9}"]
    for name, errors in (("Plain", comparison["plain"]), ("Bayesian", comparison["bayes"])):
        rows: list[tuple[str, Misses]] = [(name, errors)]
        if fit := errors["regression"]:
            rows.append(
                (f"  as {fit['intercept_m']:.2f} m + ({fit['slope']:.3f} ± {fit['slope_sigma']:.3f}) × that", fit)
            )
        lines += [
            f"{label:<42}{row['rmse_per_length']:>12.4f}{row['rmse_m']:>9.2f}{row['lowest_m']:>9.2f}{row['highest_m']:>9.2f}"
            for label, row in rows
        ]
    return lines
