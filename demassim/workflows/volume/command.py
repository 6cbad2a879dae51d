"""`demassim volume`: cut and fill in polygons, between two surfaces or above a rim."""

import math
from collections.abc import Iterable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import shapely

from demassim.core.choices import check_positive, flag_of
from demassim.core.errors import InputError, SettingsError
from demassim.core.grid import Window
from demassim.core.progress import Progress
from demassim.core.run import Run
from demassim.heights.lattice import Lattice, window_around
from demassim.heights.surfaces import Level
from demassim.io.csv_output import csv_file
from demassim.io.files.outputs import check_outputs, staged_outputs
from demassim.io.reference.wrong_units import find_wrong_unit
from demassim.io.survey.provenance import describe_provenance
from demassim.io.vector.features import read_features
from demassim.io.vector.vectors import write_layer
from demassim.io.vector.zones import Zone, read_zones
from demassim.report.volume_table import VolumeInputs, VolumeReport
from demassim.update.settings import UpdateSettings
from demassim.volume.measuring import SURROUNDINGS, Base
from demassim.volume.table import Volumes, measure_zones
from demassim.workflows.data_arguments import Input, as_file, taking_data
from demassim.workflows.naming import PathName, output_name
from demassim.workflows.options import with_options
from demassim.workflows.results import Result, table_as_dataset
from demassim.workflows.running import running
from demassim.workflows.volume.inputs import Source, conversion_of, frame_for

if TYPE_CHECKING:
    import xarray

_DENSEST = 25.0  # t/m³: no ore is heavier, so more is a figure in kg/m³


@dataclass(frozen=True)
class VolumeResult(Result):
    """What `measure_volume` found.

    Attributes
    ----------
    report : dict
        Plain data, with the `zones`, their `total`, and `warnings` on what to check.
    output : Path or None
        The file that was written, if any.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> result = demassim.measure_volume(scene.truth, 0.0)
    >>> [round(zone["area_m2"]) for zone in result.zones]
    [60000]
    """

    report: dict[str, Any]
    output: Path | None
    _record: VolumeReport = field(repr=False)

    @property
    def zones(self) -> list[dict[str, Any]]:
        """A record for each polygon, in the file's order.

        Each has its `area_m2`, and the share of that which the data `covered`; `fill_m3` above the base and `cut_m3`
        below it; `net_m3`, which is fill minus cut, and its standard deviation `net_sigma_m3`; and the `void_m2` that
        had no height. A density adds `net_t` and `net_sigma_t`. Volumes are None where there are no data.
        """
        return self.report["zones"]

    def to_xarray(self) -> "xarray.Dataset":
        """The table of zones as a Dataset. This needs the `xarray` extra.

        Returns
        -------
        xarray.Dataset
            A variable for each column, along the dimension `zone`.
        """
        return table_as_dataset(self.zones, "zone")

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        return [*self._record.summary(), *([f"Wrote {self.output}."] if self.output else [])]


@taking_data("surface", "base")
def measure_volume(
    surface: Input,
    base: Input | float | None = None,
    output: PathName | None = None,
    *,
    zones: PathName | None = None,
    name_field: str | None = None,
    layer: str | None = None,
    density: float | None = None,
    sigma: PathName | float | None = None,
    base_sigma: PathName | float | None = None,
    crs: str | None = None,
    base_crs: str | None = None,
    z_unit: str | None = None,
    base_z_unit: str | None = None,
    geoid: PathName | None = None,
    columns: str | None = None,
    classes: str | Iterable[int] | None = None,
    nodata: float | None = None,
    max_gap: float | None = None,
    accept_ballpark: bool = False,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> VolumeResult:
    """Measure stockpiles, pits and earthworks: the volume above and below a base, with its uncertainty.

    The surfaces are taken as they are. Nothing is adjusted, so an offset between them counts as volume.

    Parameters
    ----------
    surface : path or data
        The upper surface: a grid, a cloud, a point table, or a folder of them. In memory it may be an xarray DataArray,
        an (N, 3) array of x, y and z, or a data frame.
    base : path or data or float or str, optional
        The floor: a second surface in any of those forms; a height in metres; "rim", for triangles between the heights
        along each zone's outline; or "plane", for the plane that fits those best. By default "rim".
    output : path, optional
        A .csv table, a .gpkg of the polygons, or an .html page with a map. By default nothing is written.
    zones : path, optional
        A vector file of the polygons to measure in. Draw each on a heap's toe or outside it. By default all the ground
        with heights is one zone.
    name_field : str, optional
        The field that names the zones. By default one such as "name" or "id".
    layer : str, optional
        The zones' layer, in a file that has several.
    density : float, optional
        Tonnes per m³, up to 25, to give tonnes too.
    sigma, base_sigma : float or path, optional
        The standard deviation of each surface's heights, in metres, or a raster of it. An update's sigma file is found
        by itself. The error is also measured from the data, and the larger result is given.
    crs, base_crs : str, optional
        The coordinate reference system of each surface's points, such as "EPSG:25832". By default the file's own.
    z_unit, base_z_unit : str, optional
        The unit of each surface's heights: "m", "cm", "mm", "ft" or "us-ft". By default the file's own.
    geoid : path, optional
        A grid of the geoid's height above the ellipsoid, if only one of two surfaces has ellipsoidal heights.
    columns : str, optional
        A table's columns, as in "id,y,x,z" or "z=Level". By default they are read from its header.
    classes : str or iterable of int, optional
        A cloud's classes to use. By default the ground's, or all points if it has none.
    nodata : float, optional
        A stored value that marks missing heights in either input, where the file does not declare it.
    max_gap : float, optional
        The widest gap between points to bridge, in metres. By default forty point spacings.
    accept_ballpark : bool, default False
        Go on when no shift is known between two horizontal datums. Positions may then be metres off, or more.
    workers : int, optional
        How many cores to use. By default all of them.
    overwrite : bool, default False
        Replace outputs that exist already.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.

    Returns
    -------
    VolumeResult
        The volumes in each zone, and their total.

    Raises
    ------
    InputError
        If an input cannot be read, there are no heights to measure, or the surfaces' units or datums do not fit.
    OutputError
        If an output exists and `overwrite` is not set, has the wrong suffix, or cannot be written.
    SettingsError
        If an option has a value that makes no sense, or does not apply to these inputs.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> heap = demassim.measure_volume(scene.surveys[1], scene.old)  # a cone 6 m high and 30 m wide
    >>> round(heap.report["total"]["net_m3"], -2)
    1400.0
    """
    surface = as_file(surface)
    base = base if base is None or isinstance(base, float | int) else as_file(base)
    check_positive(max_gap=max_gap)
    check_density(density)
    floor, target = parse_base(base), None if output is None else output_name(output, ".csv", ".gpkg", ".html")
    common = (columns, with_options(UpdateSettings, None, {"classes": classes}).classes, nodata)
    top = Source(Path(surface), "--", crs, z_unit, _sigma("sigma", sigma), *common)
    bottom = None
    if isinstance(floor, Path):
        bottom = Source(floor, "--base-", base_crs, base_z_unit, _sigma("base_sigma", base_sigma), *common)
    else:
        _refuse("BASE file", base_sigma=base_sigma, base_crs=base_crs, base_z_unit=base_z_unit, geoid=geoid)
    if zones is None:
        _refuse("--zones", name_field=name_field, layer=layer)
    sources, grid = [top, *filter(None, [bottom])], None if geoid is None else Path(geoid)

    with ExitStack() as stack:
        for source in sources:
            source.open(stack)
        targets = [target] if target else []
        check_outputs(targets, [*(f for each in sources for f in each.files), *filter(None, [zones, grid])], overwrite)
        staged = stack.enter_context(staged_outputs(targets, overwrite=overwrite)) if target else None
        run = stack.enter_context(running(workers, staged.scratch if staged else None, progress))

        lattice = _lattice(sources, zones, layer, grid, accept_ballpark, run)
        polygons = None if zones is None else read_zones(Path(zones), lattice.frame, run.warnings, layer, name_field)
        wanted, datum = _reach(lattice, polygons), conversion_of(top, bottom, grid, run) if bottom else None
        files = sum(len(each.surveys) for each in sources)
        with run.stage("read", files) if files else nullcontext():
            heights = [
                each.heights(datum if each is top else None, max_gap, run).on(lattice, wanted) for each in sources
            ]
        heights = [each.with_sigma(own, lattice, stack) for each, own in zip(sources, heights, strict=True)]
        below: Base = heights[1] if isinstance(floor, Path) else Level(floor) if isinstance(floor, float) else floor
        spacing = top.density.spacing / top.density.cell if top.density else 1.0
        volumes = measure_zones(lattice, heights[0], below, polygons, run, spacing)
        _check(volumes, top, bottom, zones, run)

        run.notes += [
            f"{each.sigma} was taken as the sigma of {each.path}." for each in sources if each.found_its_sigma
        ]
        said = [*(w for each in sources for w in each.warnings), *lattice.frame.warnings, *run.warnings]
        roles = {"surface": top.raster or top.surveys, "base": (bottom.raster or bottom.surveys) if bottom else None}
        cell = math.sqrt(lattice.cell_area(volumes.setting.window))
        base_name = floor if isinstance(floor, float) else str(floor)
        report = VolumeReport(
            describe_provenance(roles),
            VolumeInputs(str(top.path), base_name, None if zones is None else str(Path(zones)), density, cell),
            volumes.table(density),
            list(dict.fromkeys(said + volumes.warnings(str(top.path)))),
            run.notes,
        )
        if staged and target:
            write_volumes(staged.path(target), report, volumes)
    return VolumeResult(report.as_plain(), target, report)


def parse_base(base: PathName | float | None) -> Path | float | Literal["rim", "plane"]:
    if base is None or base == "rim":
        return "rim"
    if base == "plane":
        return "plane"
    found = _number_or_file(base)
    if isinstance(found, float) and not math.isfinite(found):
        raise SettingsError(f"--base cannot be {base!r}: give rim, plane or a height in metres.")
    return found


def check_density(density: float | None) -> None:
    check_positive(density=density)
    if density is not None and density > _DENSEST:
        raise SettingsError(f"--density cannot be {density:g}: give tonnes per m³, such as {density / 1000:g}.")


def _number_or_file(value: PathName | float) -> Path | float:
    if isinstance(value, int | float):
        return float(value)
    try:
        return float(value) if isinstance(value, str) else Path(value)
    except ValueError:
        return Path(value)


def _sigma(name: str, value: PathName | float | None) -> Path | float | None:
    found = None if value is None else _number_or_file(value)
    if isinstance(found, float) and not 0 <= found < math.inf:
        raise SettingsError(f"{flag_of(name)} cannot be {value!r}: give a standard deviation in metres, or a raster.")
    return found


def _refuse(lacking: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise SettingsError(f"{flag_of(name)} has no meaning without a {lacking}. Leave it out.")


def _lattice(
    sources: list[Source], zones: PathName | None, layer: str | None, geoid: Path | None, ballpark: bool, run: Run
) -> Lattice:
    """The first grid's cells, divided until they suit the finer surface."""
    for source in sources:
        if source.raster:
            source.raster.accept_ballpark = ballpark
    grid = next((source.raster for source in sources if source.raster), None)
    of_zones = None if grid or zones is None else read_features(Path(zones), "Polygon", layer).crs
    frame = grid or frame_for(sources[::-1], of_zones)
    frame.accept_ballpark = ballpark
    for source in sources:
        source.place_in(frame, geoid if grid or source is sources[0] else None, run)
    step = min(source.cell() for source in sources) / math.sqrt(math.prod(frame.cell_size()))
    return Lattice.of(frame, 1 / max(round(1 / step), 1) if grid else step)


def _reach(lattice: Lattice, zones: list[Zone] | None) -> Window | None:
    windows = [window_around(lattice.in_cells(zone.outline)) for zone in zones or [] if not zone.outline.is_empty]
    return reduce(Window.union, windows).grown(SURROUNDINGS) if windows else None


def _check(volumes: Volumes, top: Source, bottom: Source | None, zones: PathName | None, run: Run) -> None:
    if not any(found.measured for found in volumes.measures):
        if any(0 < found.rim_known < 1 for found in volumes.measures):
            raise InputError(
                f"{top.path}: most of the rim has no heights. Redraw the zone, or give a BASE or a height."
            )
        places = ([f"where {bottom.path} has"] if bottom else []) + ([f"in the zones of {zones}"] if zones else [])
        where = " and ".join(places)
        raise InputError(f"{top.path}: it has no heights {where or 'to measure'}. Check their places, and their CRS.")
    if bottom is not None:
        new, old = np.hstack([pairs for found in volumes.measures for pairs in found.pairs])
        step = new.size // 5000 + 1
        wrong = (
            find_wrong_unit(new[::step], old[::step], top.claim, bottom.claim, model_noun="base") if new.size else None
        )
        if wrong and wrong.is_sure:
            raise InputError(f"{wrong.cause}.\n{wrong.fix}{wrong.way_round}")
        run.warnings += [f"{wrong.cause}. If so: {wrong.fix}"] if wrong else []


def write_volumes(path: Path, report: VolumeReport, volumes: Volumes) -> None:
    zones, lattice = report.table.rows(), volumes.setting.lattice
    if path.suffix.lower() == ".csv":
        write_table(path, zones)
    elif path.suffix.lower() == ".gpkg":
        outlines = np.array([lattice.in_world(shapely.MultiPolygon(own)) for own in volumes.outlines], object)
        kinds = {name: object if name in ("name", "sigma_from") else float for name in zones[0]}
        fields = {name: np.array([zone[name] for zone in zones], kind) for name, kind in kinds.items()}
        write_layer(path, "volumes", "MultiPolygon", outlines, fields, lattice.frame.crs)
    else:
        from demassim.report.volume_page import volume_page  # a table needs none of its libraries

        path.write_text(volume_page(report, volumes), encoding="utf-8")


def write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    with csv_file(path, list(rows[0])) as table:
        table.write([[f"{cell:z.2f}" if isinstance(cell, float) else cell for cell in row.values()] for row in rows])
