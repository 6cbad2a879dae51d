"""Write a simulated scene as the files that an update reads, and the truth to judge it by."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from affine import Affine
from pyproj import CRS
from shapely.affinity import translate

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Grid, Window
from demassim.core.progress import Progress
from demassim.io.clouds.writing import write_cloud
from demassim.io.csv_output import csv_file, decimals
from demassim.io.files.outputs import check_outputs, staged_outputs
from demassim.io.point_files import PointChunk
from demassim.io.raster.output import CreationOptions, RasterWriter, creation_options_of
from demassim.io.vector.features import Features, write_features
from demassim.io.yaml_files import read_yaml
from demassim.simulate.area_surveys import Footprint, checkpoints_with_cover, drone_cloud, drone_grid, passes, walk
from demassim.simulate.earthworks import centreline, sound
from demassim.simulate.scenario import DroneFlight, GnssSurvey, River, Scenario, Visit
from demassim.simulate.scene import Scene, as_osm, simulate, true_vertices
from demassim.workflows.results import GridResult, Layers

_BUILT_IN = resources.files("demassim.simulate") / "scenarios"
_LIDAR, _CONTROL, _CHECKPOINTS = "lidar.laz", "control.csv", "checkpoints.csv"

_Writer = Callable[[Path, Scene, Progress], int]
"""Writes one survey of a scene, and returns its number of points."""
NODATA = -9999.0

_ExtraWriter = Callable[[Path, Scene], None]


@dataclass(frozen=True)
class SynthResult(GridResult):
    """The files that `synth` wrote.

    `to_xarray()` loads the rasters as `old` and `truth`.

    Attributes
    ----------
    old : Path
        The old model, with its errors and without the changes.
    lidar : Path or None
        The lidar survey, if the scenario has strips.
    truth : Path
        The ground as it now is.
    point_count : int
        How many points and grid cells the surveys have.
    surveys : tuple of Path
        All the surveys to update with: lidar, drone flights, then GNSS tables.
    control : Path or None
        The control points, if the scenario has any.
    extras : tuple of Path
        Any other files: checkpoints, tiles, zones, roads, a centreline, and the truth at each visit.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("drone", "site")
    >>> scene.lidar, scene.control.name
    (None, 'control.csv')
    """

    old: Path
    lidar: Path | None
    truth: Path
    point_count: int
    surveys: tuple[Path, ...] = ()
    control: Path | None = None
    extras: tuple[Path, ...] = ()

    def _layers(self) -> Layers:
        return {"old": (self.old, 1), "truth": (self.truth, 1)}

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        surveys: Sequence[Path | None] = self.surveys or [self.lidar]
        *others, last = self.old, self.truth, *surveys
        wrote = f"Wrote {', '.join(map(str, others))} and {last} ({self.point_count:,} points)."
        lines = [wrote if self.point_count else f"Wrote {self.old} and {self.truth}."]
        if self.control:
            lines.append(f"The control points are in {self.control}.")
        if self.extras:
            lines.append(f"Also wrote {', '.join(map(str, self.extras))}.")
        return lines


def synth(
    scenario: str | Path | Scenario,
    output_dir: str | Path,
    *,
    seed: int | None = None,
    co: CreationOptions = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> SynthResult:
    """Simulate an old model, new surveys and the true ground, to try demassim on a site whose truth is known.

    Parameters
    ----------
    scenario : str or path or Scenario
        A `Scenario`, a YAML file of one, or a built-in name: "demo", "corridor", "long-strip" and "block" have lidar,
        "drone" has two drone flights over stockpiles, and "gnss" has two surveys on foot. "delivery", "stockpiles",
        "checkpoints", "river", "years", "glacier", "roads" and "altimetry" are the sites of the manual's guides.
    output_dir : path
        The folder for old.tif, truth.tif and the surveys. Lidar strips go to lidar.laz, each drone flight to
        drone_N.tif or drone_N.laz, each GNSS survey to gnss_N.csv, and control points to control.csv.
    seed : int, optional
        The same seed gives the same scene. By default it is the scenario's own.
    co : dict or list of str, optional
        Creation options of GDAL's COG driver for the rasters, such as {"COMPRESS": "ZSTD"}. By default DEFLATE.
    overwrite : bool, default False
        Replace outputs that exist already.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.

    Returns
    -------
    SynthResult
        The files that were written.

    Raises
    ------
    InputError
        If the scenario is unknown or has a mistake, or a survey has no point on the grid.
    OutputError
        If a file exists and `overwrite` is not set, or cannot be written.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> [survey.name for survey in scene.surveys]
    ['gnss_1.csv', 'gnss_2.csv']
    """
    progress, creation = progress or Progress(), creation_options_of(co)
    recipe = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    folder, writers = Path(output_dir), _writers(recipe, creation)
    old, truth, extras = folder / "old.tif", folder / "truth.tif", extra_writers(recipe, creation)
    outputs = [old, *(folder / name for name in (*writers, *extras)), truth]
    check_outputs(outputs, [], overwrite)

    progress.start("Shaping the terrain", None)
    scene = simulate(recipe, seed)
    counts = {}
    with staged_outputs(outputs, overwrite=overwrite) as staged:
        for name, write in writers.items():
            counts[name] = write(staged.path(folder / name), scene, progress)
            if not counts[name]:
                raise _no_points("the scenario" if isinstance(scenario, Scenario) else str(scenario), name)
        progress.start("Writing the models", 2 + len(extras))
        for target, heights in ((old, scene.old), (truth, scene.truth)):
            write_model(staged.path(target), scene.grid, scene.crs, heights, creation)
            progress.advance()
        for name, write_extra in extras.items():
            write_extra(staged.path(folder / name), scene)
            progress.advance()
    # A folder of tiles is listed once.
    listed = dict.fromkeys(folder / Path(name).parts[0] for name in extras)
    checkpoints = [folder / _CHECKPOINTS] if counts.pop(_CHECKPOINTS, 0) else []
    control = folder / _CONTROL if counts.pop(_CONTROL, 0) else None
    lidar = folder / _LIDAR if recipe.strips else None
    surveys = tuple(folder / name for name in counts)
    return SynthResult(old, lidar, truth, sum(counts.values()), surveys, control, (*checkpoints, *listed))


def built_in_scenarios() -> list[str]:
    """The names of the scenarios that come with the package."""
    names = (entry.name for entry in _BUILT_IN.iterdir())
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


def load_scenario(source: str | Path) -> Scenario:
    """Read a scenario file, or the built-in scenario of that name if there is no such file."""
    path = Path(source)
    if not path.is_file() and str(source) in built_in_scenarios():
        with resources.as_file(_BUILT_IN / f"{source}.yaml") as built_in:
            return read_yaml(built_in, Scenario)
    if not path.exists():
        names = ", ".join(built_in_scenarios())
        raise InputError(f"{source}: no such file or built-in scenario.\nGive a YAML file or one of {names}.")
    return read_yaml(path, Scenario)


def _writers(recipe: Scenario, creation: dict[str, str]) -> dict[str, _Writer]:
    """By the name of the file."""
    writers: dict[str, _Writer] = {}
    for number, visit in enumerate(recipe.visits):
        for name, write in _survey_writers(visit, creation).items():
            writers[f"{visit.name}_{name}"] = partial(_on_visit, number, write)
    writers |= _survey_writers(recipe, creation)
    if recipe.river:
        writers["soundings.csv"] = partial(_write_soundings, recipe.river)
    if recipe.tracks:
        writers["tracks.csv"] = _write_tracks
    if recipe.control:
        writers[_CONTROL] = partial(_write_table, recipe.control, 0)
    if recipe.checkpoints:
        writers[_CHECKPOINTS] = partial(_write_checkpoints, recipe.checkpoints)
    return writers


def _survey_writers(recipe: Scenario | Visit, creation: dict[str, str]) -> dict[str, _Writer]:
    writers: dict[str, _Writer] = {_LIDAR: _write_lidar} if recipe.strips else {}
    for number, flight in enumerate(recipe.drones, start=1):
        if flight.form == "grid":
            writers[f"drone_{number}.tif"] = partial(_write_drone_grid, flight, number, creation)
        else:
            writers[f"drone_{number}.laz"] = partial(_write_drone_cloud, flight, number)
    for number, survey in enumerate(recipe.gnss, start=1):
        writers[f"gnss_{number}.csv"] = partial(_write_table, survey, number)
    return writers


def _on_visit(number: int, write: _Writer, path: Path, scene: Scene, progress: Progress) -> int:
    return write(path, scene.visits[number], progress)


def _no_points(scenario: str, name: str) -> InputError:
    cause = "no strip gives a point on the grid" if name == _LIDAR else f"{name} would have no point on the grid"
    return InputError(f"{scenario}: {cause}.\nGive positions in metres east and north of the grid's south-west corner.")


def _write_lidar(path: Path, scene: Scene, progress: Progress) -> int:
    progress.start("Flying the survey", sum(line.chunk_count for line in scene.lines))
    return _write_points(path, scene.points(), scene, progress)


def _write_drone_cloud(flight: DroneFlight, number: int, path: Path, scene: Scene, progress: Progress) -> int:
    progress.start(f"Flying drone {number}", None)
    return _write_points(path, drone_cloud(scene, flight, number), scene, progress)


def _write_drone_grid(
    flight: DroneFlight, number: int, creation: dict[str, str], path: Path, scene: Scene, progress: Progress
) -> int:
    progress.start(f"Flying drone {number}", None)
    footprint, cell_count = Footprint.of(flight, scene.scenario.grid), 0
    with RasterWriter(
        path, footprint.grid, scene.crs, dtype="float32", nodata=NODATA, creation_options=creation
    ) as writer:
        for window, heights in drone_grid(scene, flight, number):
            writer.write(window, heights.astype(np.float32))
            cell_count += int(np.isfinite(heights).sum())
            progress.advance()
    return cell_count


def _write_table(survey: GnssSurvey, number: int, path: Path, scene: Scene, progress: Progress) -> int:
    progress.start("Walking the site", None)
    return _write_rows(path, walk(scene, survey, number), progress)


def _write_tracks(path: Path, scene: Scene, progress: Progress) -> int:
    progress.start("Passing overhead", None)
    return _write_rows(path, passes(scene), progress)


def _write_rows(path: Path, chunks: Iterable[PointChunk], progress: Progress) -> int:
    point_count = 0
    with csv_file(path, ["Point", "Easting", "Northing", "Elevation"]) as table:
        for chunk in chunks:
            names = range(point_count + 1, point_count + len(chunk) + 1)
            table.write(zip(names, *(decimals(axis, 3) for axis in (chunk.x, chunk.y, chunk.z)), strict=True))
            point_count += len(chunk)
            progress.advance()
    return point_count


def _write_checkpoints(survey: GnssSurvey, path: Path, scene: Scene, progress: Progress) -> int:
    progress.start("Measuring checkpoints", None)
    point_count = 0
    with csv_file(path, ["Point", "Easting", "Northing", "Elevation", "Cover"]) as table:
        for chunk, cover in checkpoints_with_cover(scene, survey):
            names = [f"CP{point_count + number + 1}" for number in range(len(chunk))]
            table.write(zip(names, *(decimals(axis, 3) for axis in (chunk.x, chunk.y, chunk.z)), cover, strict=True))
            point_count += len(chunk)
    return point_count


def _write_soundings(river: River, path: Path, scene: Scene, progress: Progress) -> int:
    progress.start("Sounding the river", None)
    east, north, depth = sound(scene.surface, river, scene.seed)
    west, south = scene.scenario.grid.origin
    with csv_file(path, ["Easting", "Northing", "Depth"]) as table:
        table.write(zip(*(decimals(axis, 3) for axis in (west + east, south + north, depth)), strict=True))
    return depth.size


def _write_points(path: Path, chunks: Iterable[PointChunk], scene: Scene, progress: Progress) -> int:
    point_count = 0

    def counted() -> Iterator[PointChunk]:
        nonlocal point_count
        for chunk in chunks:
            point_count += chunk.x.size
            yield chunk
            progress.advance()

    write_cloud(path, counted(), scene.crs)
    return point_count


def extra_writers(recipe: Scenario, creation: dict[str, str]) -> dict[str, _ExtraWriter]:
    """By the name of the file."""
    writers: dict[str, _ExtraWriter] = {}
    if size := recipe.old_model.tile_cells:
        for tile in Window(0, 0, recipe.grid.rows, recipe.grid.columns).tiles(size):
            writers[f"tiles/r{tile.row // size + 1}_c{tile.column // size + 1}.tif"] = partial(
                _write_tile, tile, creation
            )
    if recipe.old_model.coarse_cells:
        writers["coarse.tif"] = partial(_write_coarse, recipe.old_model.coarse_cells, creation)
    for number, visit in enumerate(recipe.visits):
        writers[f"{visit.name}_truth.tif"] = partial(_write_visit_truth, number, creation)
    if recipe.zones:
        writers["zones.gpkg"] = _write_zones
    if recipe.river:
        writers["centreline.gpkg"] = partial(_write_centreline, recipe.river)
    if recipe.ways:
        writers["roads.gpkg"] = partial(_write_ways, 2)
        writers["roads.osm"] = _write_osm
        writers["roads_truth.gpkg"] = partial(_write_ways, 3)
    return writers


def write_model(path: Path, grid: Grid, crs: CRS, heights: FloatArray, creation: dict[str, str]) -> None:
    with RasterWriter(path, grid, crs, dtype="float32", nodata=NODATA, creation_options=creation) as writer:
        writer.write(grid.window, heights.astype(np.float32))


def _write_tile(tile: Window, creation: dict[str, str], path: Path, scene: Scene) -> None:
    write_model(path, scene.grid.part(tile), scene.crs, scene.old[tile.within(scene.grid.window)], creation)


def _write_coarse(size: int, creation: dict[str, str], path: Path, scene: Scene) -> None:
    sums, counts = scene.old, np.ones_like(scene.old)
    for axis, cells in enumerate(scene.old.shape):
        sums, counts = (np.add.reduceat(each, np.arange(0, cells, size), axis) for each in (sums, counts))
    write_model(path, Grid(scene.grid.transform @ Affine.scale(size), *sums.shape), scene.crs, sums / counts, creation)


def _write_visit_truth(number: int, creation: dict[str, str], path: Path, scene: Scene) -> None:
    write_model(path, scene.grid, scene.crs, scene.visits[number].truth, creation)


def _write_zones(path: Path, scene: Scene) -> None:
    zones, origin = scene.scenario.zones, scene.scenario.grid.origin
    circles = [shapely.Point(np.add(origin, zone.centre)).buffer(zone.radius) for zone in zones]
    _write_layer(path, scene, circles, name=[zone.name for zone in zones])


def _write_centreline(river: River, path: Path, scene: Scene) -> None:
    _write_layer(path, scene, [translate(centreline(river), *scene.scenario.grid.origin)], name=["river"])


def _write_ways(dimensions: int, path: Path, scene: Scene) -> None:
    ways = scene.scenario.ways
    lines = [shapely.LineString(true_vertices(scene, way)[:, :dimensions]) for way in ways]
    _write_layer(
        path, scene, lines, **{key: [getattr(way, key) for way in ways] for key in ("name", "highway", "bridge")}
    )


def _write_osm(path: Path, scene: Scene) -> None:
    path.write_bytes(as_osm(scene, scene.scenario.ways))


def _write_layer(path: Path, scene: Scene, shapes: Sequence[Any], **fields: Sequence[Any]) -> None:
    import pyarrow as pa

    write_features(path, Features(path, path.stem, np.array(shapes, object), pa.table(fields), scene.crs), "GPKG")
