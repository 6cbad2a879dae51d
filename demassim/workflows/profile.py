"""`demassim profile`: heights along lines, and lines of sight."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from demassim.core.arrays import FloatArray
from demassim.core.choices import DEFAULT_METHOD, METHODS, check_choice, check_positive
from demassim.core.errors import SettingsError
from demassim.core.progress import Progress
from demassim.core.run import available_cores
from demassim.io.csv_output import as_lines, csv_file, unused_name
from demassim.io.files.outputs import check_outputs, staged_outputs
from demassim.io.point_files import without_heights
from demassim.io.raster.rasters import Raster, open_raster
from demassim.io.survey.provenance import Provenance, describe_provenance
from demassim.io.vector.features import read_features
from demassim.io.vector.places import stations
from demassim.io.vector.vectors import projected, usable_crs
from demassim.report.profile_page import MOST_CHARTS, ProfileLine, profile_chart, profile_page
from demassim.surface.attributes import Sight, line_of_sight
from demassim.workflows.data_arguments import Input, Shapes, as_file, taking_data
from demassim.workflows.naming import PathName, beside, output_name
from demassim.workflows.results import Result
from demassim.workflows.running import running

_STATIONS_AT_ONCE = 1_500_000
_STRAIGHT_WITHIN_CELLS = 0.5
_LINES_SUMMARISED = 10


@dataclass(frozen=True)
class ProfileResult(Result):
    """What `profile_model` wrote and found.

    Attributes
    ----------
    output : Path
        The table of heights.
    plot : Path
        The page of plots.
    lines : tuple of dict
        A record for each line: its number `line`, its `start` and `end` in the model's CRS, `length_m`, `ascent_m` and
        `descent_m`. The last two are None if a height is missing. `sight` adds `end_visible`, `least_clearance_m` and
        `first_obstacle_m`.
    points : int
        How many points the table has.
    outside : int
        How many of them lie outside the model.
    on_voids : int
        How many lie where the model has no height.
    warnings : tuple of str
        What to check before you rely on the result.
    provenance : dict
        The date of the run, and the model's date and vertical datum.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> line = '{"type": "LineString", "coordinates": [[694050, 6218100], [694250, 6218100]]}'
    >>> with open("line.geojson", "w") as file:
    ...     print(line, file=file)
    >>> result = demassim.profile_model(scene.old, "line.geojson", "profile.csv", crs="EPSG:25832")
    >>> round(result.lines[0]["length_m"])
    200
    """

    output: Path
    plot: Path
    lines: tuple[ProfileLine, ...]
    points: int
    outside: int
    on_voids: int
    warnings: tuple[str, ...]
    provenance: Provenance

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        answers = {True: "can be seen", False: "is hidden", None: "may be hidden: the model has no heights on the way"}
        sighted = [line for line in self.lines[:_LINES_SUMMARISED] if "end_visible" in line]
        return [
            *(
                f"Line {line['line']}: its end, {line['length_m']:,.0f} m away, {answers[line['end_visible']]}."
                for line in sighted
            ),
            f"Wrote {self.output} and {self.plot}: {self.points:,} points along {len(self.lines):,} line(s).",
        ]


@taking_data("dem")
def profile_model(
    dem: Input,
    lines: Shapes,
    output: PathName,
    *,
    step: float | None = None,
    method: str = DEFAULT_METHOD,
    sight: bool = False,
    eye_height: float = 1.75,
    target_height: float = 0.0,
    refraction: float = 0.13,
    crs: str | None = None,
    layer: str | None = None,
    accept_ballpark: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> ProfileResult:
    """Give a model's heights along lines and, if asked, whether each line's end can be seen from its start.

    Parameters
    ----------
    dem : path or data
        The elevation model: a raster file, a folder of tiles, or an xarray DataArray in memory.
    lines : path or data
        A vector file of lines.
    output : path
        The .csv file to write, with `line`, `distance_m`, `x`, `y` and `height_m` for each point. The plots go beside
        it, as .html.
    step : float, optional
        The metres between points. Every vertex is a point too. By default half a cell.
    method : str, default "bspline"
        How to interpolate between the model's cells, such as "bilinear" or "nearest". `Surface` lists them all.
    sight : bool, default False
        Look from each line's start straight to its end, and add what can be seen.
    eye_height : float, default 1.75
        The observer's height above the ground, in metres.
    target_height : float, default 0.0
        The target's height above the ground, in metres.
    refraction : float, default 0.13
        How far the air bends the ray, as a share of the Earth's curvature. 0.25 suits radio, and 1 makes the Earth
        flat.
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

    Returns
    -------
    ProfileResult
        The files, and each line's length and climbs.

    Raises
    ------
    InputError
        If an input cannot be read, or the file has no lines.
    OutputError
        If an output exists and `overwrite` is not set, has the wrong suffix, or cannot be written.
    SettingsError
        If an option has a value that makes no sense.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> line = '{"type": "LineString", "coordinates": [[694050, 6218100], [694250, 6218100]]}'
    >>> with open("line.geojson", "w") as file:
    ...     print(line, file=file)
    >>> result = demassim.profile_model(scene.old, "line.geojson", "profile.csv", step=10, crs="EPSG:25832")
    >>> result.plot.name
    'profile.html'
    """
    lines = as_file(lines)
    dem = as_file(dem)
    check_choice("method", method, METHODS)
    check_positive(step=step)
    if not (0 <= eye_height < math.inf and 0 <= target_height < math.inf and abs(refraction) <= 10):
        raise SettingsError(
            "--eye-height and --target-height cannot be negative, and --refraction is a number near 0.13."
        )
    path, target = Path(lines), output_name(output, ".csv")
    outputs, warnings = [target, beside(target, ".html")], list[str]()
    records, charts, counts = [], [], np.zeros(3, int)
    with open_raster(dem) as model:
        check_outputs(outputs, [*model.files, path], overwrite)
        step = step or min(model.cell_size()) / 2
        model.accept_ballpark = accept_ballpark
        features = read_features(path, "LineString", layer)
        parts, owners = features.parts("LineString")
        own_crs = usable_crs(path, parts, features.crs, crs, warnings)
        parts = projected(path, parts, own_crs, model)
        if sight:
            parts = _straightened(path, model, parts, warnings)
        if others := len(features.shapes) - np.unique(owners).size:
            warnings.append(f"{path}: {others:,} of its features are no lines, and were left out.")
        header = ["line", "distance_m", "x", "y", "height_m", *(["visible", "sight_line_m"] if sight else [])]
        for name in features.attributes.column_names:
            header.append(unused_name(name, header))
        attributes, places = features.rows(), 9 if model.crs is not None and model.crs.is_geographic else 3
        with staged_outputs(outputs, overwrite=overwrite) as staged, running(1, staged.scratch, progress) as run:
            with run.stage("profile", len(parts)), csv_file(staged.path(target), header) as table:
                for number, (distances, x, y, heights) in enumerate(_along(model, parts, step, method), start=1):
                    view = line_of_sight(distances, heights, eye_height, target_height, refraction) if sight else None
                    columns = [(distances, 3), (x, places), (y, places), (heights, 4)]
                    columns += [(view.visible, 0), (view.ray, 4)] if view else []
                    own = as_lines([[0, *attributes[owners[number - 1]]]])[0][1:]  # with the comma before them
                    table.write_numbers([str(number)] * x.size, columns, own)
                    records.append(_record(number, distances, x, y, heights, view))
                    charts += [profile_chart(number, distances, heights, view)] if number <= MOST_CHARTS else []
                    counts += x.size, (~model.covers(x, y)).sum(), np.isnan(heights).sum()
                    run.progress.advance()
            count, outside, on_voids = counts[0].item(), counts[1].item(), (counts[2] - counts[1]).item()
            warnings = [*model.warnings, *warnings, *without_heights(path, "points", count, outside, on_voids)]
            sighting = {"eye": eye_height, "target": target_height, "refraction": refraction} if sight else None
            provenance = describe_provenance({"model": model})
            page = profile_page(model.path, path, records, charts, sighting, warnings, provenance, model.crs)
            staged.path(outputs[1]).write_text(page, encoding="utf-8")
    return ProfileResult(target, outputs[1], tuple(records), count, outside, on_voids, tuple(warnings), provenance)


def _along(model: Raster, lines: Any, step: float, method: str) -> Iterator[FloatArray]:
    """Each line's rows of distance, x, y and height. Many are sampled at once, so that the model is read seldom."""
    held, count = [], 0
    for number, line in enumerate(lines, 1):
        held.append(np.array(stations(model, shapely.get_coordinates(line), step)))
        count += held[-1].shape[1]
        if count >= _STATIONS_AT_ONCE or number == len(lines):
            places = np.hstack(held)
            heights = model.interpolate(places[1], places[2], method, workers=available_cores())
            yield from np.split(np.vstack([places, heights]), np.cumsum([each.shape[1] for each in held])[:-1], axis=1)
            held, count = [], 0


def _straightened(path: Path, model: Raster, lines: Any, warnings: list[str]) -> Any:
    ends = [shapely.get_coordinates(shapely.get_point(lines, index)) for index in (0, -1)]
    straight = shapely.linestrings(np.stack(ends, axis=1))
    cell = abs(model.grid.transform.determinant) ** 0.5
    if bent := int((shapely.hausdorff_distance(lines, straight) > _STRAIGHT_WITHIN_CELLS * cell).sum()):
        warnings.append(f"{path}: {bent:,} of its lines bend. Sight goes straight, so only their ends were used.")
    return straight


def _record(
    number: int, distances: FloatArray, x: FloatArray, y: FloatArray, heights: FloatArray, view: Sight | None
) -> ProfileLine:
    rises, is_whole = np.diff(heights), not np.isnan(heights).any()
    record = ProfileLine(
        line=number,
        length_m=float(distances[-1]),
        ascent_m=float(np.maximum(rises, 0).sum()) if is_whole else None,
        descent_m=float(np.maximum(-rises, 0).sum()) if is_whole else None,
        start=[float(x[0]), float(y[0])],
        end=[float(x[-1]), float(y[-1])],
    )
    if view is not None:
        clearances = (view.ray - heights)[1:-1]
        blocked = distances[1:-1][clearances < 0] if view.visible[-1] == 0 else distances[:0]
        least = np.fmin.reduce(clearances, initial=np.nan)
        record["end_visible"] = None if np.isnan(view.visible[-1]) else bool(view.visible[-1])
        record["least_clearance_m"] = None if np.isnan(least) else float(least)
        record["first_obstacle_m"] = float(blocked[0]) if len(blocked) else None
    return record
