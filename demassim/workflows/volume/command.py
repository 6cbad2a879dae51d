"""`demassim volume`: cut and fill in polygons, between two surfaces or above a rim."""

import datetime
import math
from collections.abc import Iterable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np
import shapely
from affine import Affine
from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.choices import check_choice, check_positive, flag_of
from demassim.core.errors import InputError, SettingsError
from demassim.core.grid import Grid, Window
from demassim.core.progress import Progress
from demassim.core.run import Run
from demassim.heights.lattice import Lattice, box_of, window_around
from demassim.heights.surfaces import TILE, Level
from demassim.io.csv_output import csv_file
from demassim.io.files.outputs import check_outputs, staged_outputs
from demassim.io.raster.output import CreationOptions, RasterWriter, creation_options_of
from demassim.io.reference.crs import horizontal_part
from demassim.io.reference.wrong_units import find_wrong_unit
from demassim.io.survey.codes import exclusion_remarks
from demassim.io.survey.provenance import describe_provenance
from demassim.io.vector.features import read_features
from demassim.io.vector.lines import read_lines
from demassim.io.vector.vectors import write_layer
from demassim.io.vector.zones import Zone, read_field, read_zones
from demassim.report.volume_table import Sheet, VolumeInputs, VolumeReport
from demassim.update.settings import UpdateSettings
from demassim.volume.measuring import LEVEL_SIGMA, SURROUNDINGS, Base
from demassim.volume.table import Volumes, measure_zones
from demassim.volume.units import SHOWN, Units, in_units, quantity
from demassim.workflows.data_arguments import Input, Shapes, as_file, as_optional_file, taking_data
from demassim.workflows.naming import PathName, beside, output_name
from demassim.workflows.options import with_options
from demassim.workflows.results import Result, table_as_dataset
from demassim.workflows.running import running
from demassim.workflows.styles import style_raster, style_zones
from demassim.workflows.volume.inputs import (
    Source,
    conversion_of,
    frame_for,
    frame_of_grid,
    is_point_table,
    open_sources,
    site_of,
    site_unit,
    toe_zone,
)

if TYPE_CHECKING:
    import xarray

_TOLERANCES = {"metric": 0.05, "us": 0.1}
_MOST_OF_IT = 0.99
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
    difference : Path or None
        The raster of cut and fill, if one was written.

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
    difference: Path | None
    _record: VolumeReport = field(repr=False)

    @property
    def zones(self) -> list[dict[str, Any]]:
        """A record for each polygon, in the file's order.

        Each has its `area_m2`, and the share of that which the data `covered`; `fill_m3` above the base and `cut_m3`
        below it; `net_m3`, which is fill minus cut, and its standard deviation `net_sigma_m3`; and the `void_m2` that
        had no height. A density adds `net_t` and `net_sigma_t`. Volumes are None where there are no data.
        An opening survey adds `opening_m3` and `change_m3`, with their sigmas and tonnes.
        A design adds the share `within_tolerance`, and US units add such keys as `area_ft2` and `net_yd3`.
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
        written = " and ".join(map(str, dict.fromkeys(filter(None, [self.output, self.difference]))))
        return [*self._record.summary(), *([f"Wrote {written}."] if written else [])]


@taking_data("surface", "base", "opening")
def measure_volume(
    surface: Input,
    base: Input | float | None = None,
    output: PathName | None = None,
    *,
    surface_name: str | None = None,
    base_name: str | None = None,
    design: bool = False,
    tolerance: float | None = None,
    units: str = "metric",
    xy_unit: str | None = None,
    breaklines: Shapes | None = None,
    exclude_codes: str | Iterable[str] | None = None,
    zones: Shapes | None = None,
    name_field: str | None = None,
    layer: str | None = None,
    density: float | None = None,
    density_field: str | None = None,
    opening: Input | None = None,
    title: str | None = None,
    site: str | None = None,
    date: str | datetime.date | None = None,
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
    co: CreationOptions = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> VolumeResult:
    """Measure stockpiles, pits and earthworks: the volume above and below a base, with its uncertainty.

    The surfaces are taken as they are. Nothing is adjusted, so an offset between them counts as volume.

    Parameters
    ----------
    surface : path or data
        The upper surface: a grid, a cloud, a point table, or a folder of them; or a LandXML, DXF or vector file. In
        memory it may be an xarray DataArray, an (N, 3) array of x, y and z, or a data frame.
    base : path or data or float or str, optional
        The floor: a second surface in any of those forms; a height in metres; "rim", for triangles between the heights
        along each zone's outline; or "plane", for the plane that fits those best. By default "rim".
    output : path, optional
        A .csv table, a .gpkg of the polygons, a .tif of each cell's fill (positive) or cut, or an .html page with a
        map. Against a design, the page has that raster beside it, as `_difference.tif`. By default nothing is written.
    surface_name, base_name : str, optional
        The surface or layer to read from each, in a CAD or vector file that has several.
    design : bool, default False
        Take the base as a design, which has no errors. Cut and fill are then the work that remains: cut is ground above
        the design, and fill is what lacks below it.
    tolerance : float, optional
        How far from the design the ground still counts as on grade. By default 0.05 m, or 0.1 ft in US units.
    units : str, default "metric"
        With "us", the report adds square feet, cubic yards and short tons. The heights and lengths that are given here
        as numbers are then in feet, and the density is in tons per cubic yard.
    xy_unit : str, optional
        The unit of a site grid with no CRS: "m", "ft" or "us-ft". It is that of the heights too, unless they have
        their own. By default that of a CAD file among the surfaces, or else metres.
    breaklines : path or data, optional
        A vector or CAD file of lines that are to be edges of the surface's triangles. Their heights count as points.
    exclude_codes : str or iterable of str, optional
        The field codes of points to leave out, as in "MH*,FENCE TOP".
    zones : path or data, optional
        A vector file of the polygons to measure in, or a table of points along one toe. Draw each on a heap's toe or
        outside it. By default all the ground with heights is one zone.
    name_field : str, optional
        The field that names the zones. By default one such as "name" or "id".
    layer : str, optional
        The zones' layer, in a file that has several.
    density : float, optional
        Tonnes per m³, up to 25, to give tonnes too.
    density_field : str, optional
        The zones' field that has the density of each. `density` then stands in where it is empty.
    opening : path or data, optional
        An earlier survey, which is read and measured like the surface. It adds the opening stock and the change.
    title, site : str, optional
        The heading of the page, and the name of the place.
    date : str or datetime.date, optional
        The day of the survey, as in "2026-06-30". By default the surface's own, if it has one.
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
    breaklines, zones = as_optional_file(breaklines), as_optional_file(zones)
    arguments = dict(locals())
    creation = creation_options_of(co)
    surface, day = as_file(surface), _day(date)
    base = base if base is None or isinstance(base, float | int) else as_file(base)
    check_positive(max_gap=max_gap, tolerance=tolerance)
    check_density(density)
    check_choice("units", units, tuple(SHOWN))
    system, size = cast(Units, units), {key: shown.size for key, shown in SHOWN[units].items()}
    if not design:
        _refuse("--design", tolerance=tolerance)
    limit = (tolerance or _TOLERANCES[units]) * size["m"] if design else None
    max_gap, density = max_gap and max_gap * size["m"], density and density * size["tm3"]
    floor = parse_base(base)
    floor = floor * size["m"] if isinstance(floor, float) else floor
    if design and isinstance(floor, str):
        raise SettingsError("--design needs the design: give it as BASE, or its level with --base HEIGHT.")
    if design and base_sigma is not None:
        raise SettingsError("--design takes BASE as exact. Leave out --base-sigma.")
    targets = [] if output is None else [output_name(output, ".csv", ".gpkg", ".html", ".tif")]
    targets += [beside(each, "_difference.tif") for each in targets if design and each.suffix.lower() == ".html"]
    difference = next((each for each in targets if each.suffix.lower() == ".tif"), None)
    chosen = with_options(UpdateSettings, None, {"classes": classes, "exclude_codes": exclude_codes})
    common = (columns, chosen.classes, nodata, chosen.exclude_codes or (), site_unit(xy_unit))
    top = Source(Path(surface), "--", crs, z_unit, _sigma("sigma", sigma, size["m"]), *common, surface_name)
    bottom = None
    if isinstance(floor, Path):
        stated = _sigma("base_sigma", base_sigma, size["m"])
        bottom = Source(floor, "--base-", base_crs, base_z_unit, stated, *common, base_name)
    else:
        _refuse("BASE file", base_sigma=base_sigma, base_crs=base_crs, base_z_unit=base_z_unit, geoid=geoid)
        _refuse("BASE file", base_name=base_name)
    if zones is None:
        _refuse("--zones", name_field=name_field, layer=layer, density_field=density_field, opening=opening)
    elif is_point_table(Path(zones)):
        _refuse("vector file of zones", name_field=name_field, layer=layer, density_field=density_field)
    if design and opening is not None:
        raise SettingsError("--opening is for stock, and a design has none. Leave out one of the two.")
    earlier = None if opening is None else as_file(opening)
    sources, grid = [top, *filter(None, [bottom])], None if geoid is None else Path(geoid)

    with ExitStack() as stack:
        open_sources(sources, accept_ballpark, stack)
        if top.raster or top.faces:
            _refuse("surface of points", breaklines=breaklines)
        named = filter(None, [zones, grid, breaklines, earlier])
        check_outputs(targets, [*(f for each in sources for f in each.files), *named], overwrite)
        staged = stack.enter_context(staged_outputs(targets, overwrite=overwrite)) if targets else None
        run = stack.enter_context(running(workers, staged.scratch if staged else None, progress))

        lattice = _lattice(sources, zones, layer, grid, accept_ballpark, site_of(sources), run)
        polygons = None if zones is None else _zones(Path(zones), lattice, layer, name_field, run)
        densities = [density] * (len(polygons) if polygons else 1) if density else None
        if zones and polygons and density_field:
            densities = _densities(Path(zones), layer, density_field, polygons, density, size["tm3"])
        lines = [] if breaklines is None else _breaklines(Path(breaklines), lattice, run)
        wanted, datum = _reach(lattice, polygons), conversion_of(top, bottom, grid, run) if bottom else None
        surveys = [survey for each in sources for survey in each.surveys]
        with run.stage("read", len(surveys)) if surveys else nullcontext():
            heights = [top.heights(lattice, wanted, datum, max_gap, lines, run)]
            heights += [bottom.heights(lattice, wanted, None, max_gap, [], run)] if bottom else []
        heights = [each.with_sigma(own, lattice, stack) for each, own in zip(sources, heights, strict=True)]
        below: Base = heights[1] if isinstance(floor, Path) else Level(floor) if isinstance(floor, float) else floor
        spacing = top.density.spacing / top.density.cell if top.density else 1.0
        volumes = measure_zones(lattice, heights[0], below, polygons, run, spacing, limit)
        _check(volumes, top, bottom, zones, run)
        if design:
            _remark_on_design(volumes, top, bottom, system, run)

        before = None
        if earlier:
            # Breaklines belong to one survey.
            own = {"surface": earlier, "opening": None, "output": None, "breaklines": None, "progress": None}
            arguments.update(own, classes=chosen.classes, exclude_codes=chosen.exclude_codes)
            before = measure_volume(**arguments).report
            run.warnings += before["warnings"]
            run.notes += before["notes"]

        notes, unmatched = exclusion_remarks(surveys, chosen.exclude_codes or ())
        run.notes += notes + [note for each in sources for note in each.notes]
        said = [*(w for each in sources for w in each.warnings), *lattice.frame.warnings, *run.warnings, *unmatched]
        roles = {"surface": top.raster or top.surveys, "base": (bottom.raster or bottom.surveys) if bottom else None}
        cell = math.sqrt(lattice.cell_area(volumes.setting.window))
        under = bottom.label if bottom else floor if isinstance(floor, float) else str(floor)
        provenance, crs_used = describe_provenance(roles), lattice.frame.crs
        provenance["sources"] += [
            each | {"role": "opening"}
            for each in (before["provenance"]["sources"] if before else [])
            if each["role"] == "surface"
        ]
        report = VolumeReport(
            provenance,
            Sheet(
                title,
                site,
                day or provenance["sources"][0]["last_date"],
                _named(crs_used) if crs_used else None,
                str(earlier) if earlier else None,
            ),
            VolumeInputs(top.label, under, None if zones is None else str(Path(zones)), density, cell, system, limit),
            volumes.table(densities, system, before),
            list(dict.fromkeys(said + volumes.warnings(str(top.path), system))),
            run.notes,
            {
                "code": sum(survey.excluded for survey in surveys),
                "blunder": sum(len(each.blunders) for each in sources),
            },
        )
        if staged:
            for target in targets:
                write_volumes(staged.path(target), report, volumes, creation)
            if difference:
                style_raster(staged, difference, "change")
    return VolumeResult(report.as_plain(), targets[0] if targets else None, difference, report)


def _day(date: str | datetime.date | None) -> str | None:
    try:
        return None if date is None else datetime.datetime.fromisoformat(str(date)).date().isoformat()
    except ValueError:
        raise SettingsError(f"--date cannot be {date!r}: give a day, such as 2026-06-30.") from None


def _named(crs: CRS) -> str:
    code = crs.to_authority()
    return f"{crs.name} ({':'.join(code)})" if code else crs.name


def _zones(path: Path, lattice: Lattice, layer: str | None, name_field: str | None, run: Run) -> list[Zone]:
    if is_point_table(path):
        return [toe_zone(path, lattice.frame, run.warnings)]
    return read_zones(path, lattice.frame, run.warnings, layer, name_field)


def _densities(
    path: Path, layer: str | None, field: str, zones: list[Zone], usual: float | None, unit: float
) -> list[float]:
    """In t/m³, like the `usual` one. The field is in `unit`s of that."""
    found = []
    for zone, value in zip(zones, read_field(path, layer, field, "--density-field"), strict=True):
        text = "" if value is None else str(value).strip().replace(",", ".")
        density = usual if text in ("", "nan") else _number_or_file(text)
        if not isinstance(density, float) or not 0 < density <= _DENSEST:
            raise InputError(
                f"{path}: the {field} of {zone.name} is {text or 'empty'}. Give it a density, such as 1.6, or leave it "
                "empty and pass --density."
            )
        found.append(density if text in ("", "nan") else density * unit)
    return found


def _breaklines(path: Path, lattice: Lattice, run: Run) -> list[FloatArray]:
    lines = read_lines(path, lattice.frame, run.warnings)
    if not lines:
        raise InputError(f"{path}: it holds no lines. Give --breaklines a file of lines or polygons.")
    return lines


def _remark_on_design(volumes: Volumes, top: Source, design: Source | None, units: Units, run: Run) -> None:
    measured = sum(found.measured for found in volumes.measures)
    if top.sigma is None:
        run.notes.append(
            f"A design cannot show an error in the survey's level, so sigma allows for "
            f"{quantity(LEVEL_SIGMA, 'm', units, '.2f')}. That is {quantity(measured * LEVEL_SIGMA, 'm3', units)}."
        )
    if design and design.faces and volumes.setting.whole:
        share = measured / (design.faces.area * design.faces.xy_unit.metres**2)
        if share < _MOST_OF_IT:
            run.warnings.append(f"{top.path}: it covers only {share:.0%} of the design. The rest is left out.")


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


def _sigma(name: str, value: PathName | float | None, metres: float) -> Path | float | None:
    found = None if value is None else _number_or_file(value)
    if isinstance(found, float) and not 0 <= found < math.inf:
        raise SettingsError(f"{flag_of(name)} cannot be {value!r}: give a standard deviation in metres, or a raster.")
    return found * metres if isinstance(found, float) else found


def _refuse(lacking: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise SettingsError(f"{flag_of(name)} has no meaning without a {lacking}. Leave it out.")


def _lattice(
    sources: list[Source],
    zones: PathName | None,
    layer: str | None,
    geoid: Path | None,
    ballpark: bool,
    site: CRS | None,
    run: Run,
) -> Lattice:
    """The first grid's cells, divided until they suit the finer surface."""
    for source in sources:
        if source.raster:
            source.raster.accept_ballpark = ballpark
    grid = frame_of_grid(sources, site, run)
    of_zones = (
        None
        if grid or zones is None or is_point_table(Path(zones))
        else read_features(Path(zones), "Polygon", layer).crs
    )
    frame = grid or frame_for(sources[::-1], of_zones, site)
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
        # Two surfaces in one CAD file share its unit, however unlike they are.
        if wrong and wrong.is_sure and top.path != bottom.path:
            raise InputError(f"{wrong.cause}.\n{wrong.fix}{wrong.way_round}")
        run.warnings += [f"{wrong.cause}. If so: {wrong.fix}"] if wrong else []


def write_volumes(path: Path, report: VolumeReport, volumes: Volumes, creation: dict[str, str]) -> None:
    zones, lattice = [in_units(row, report.table.units) for row in report.table.rows()], volumes.setting.lattice
    if path.suffix.lower() == ".tif":
        _write_depths(path, volumes, report.table.units, creation)
    elif path.suffix.lower() == ".csv":
        write_table(path, zones)
    elif path.suffix.lower() == ".gpkg":
        outlines = np.array([lattice.in_world(shapely.MultiPolygon(own)) for own in volumes.outlines], object)
        kinds = {name: object if name in ("name", "sigma_from") else float for name in zones[0]}
        fields = {name: np.array([zone[name] for zone in zones], kind) for name, kind in kinds.items()}
        write_layer(path, "volumes", "MultiPolygon", outlines, fields, lattice.frame.crs)
        style_zones(path, "volumes", f"net_{SHOWN[report.table.units]['m3'].ending}")
    else:
        from demassim.report.volume_page import volume_page  # a table needs none of its libraries

        path.write_text(volume_page(report, volumes), encoding="utf-8")


def _write_depths(path: Path, volumes: Volumes, units: Units, creation: dict[str, str]) -> None:
    setting, unit = volumes.setting, SHOWN[units]["m"]
    measured = [window_around(polygon) for own in volumes.parts for polygon, found in own if found.measured]
    window = reduce(Window.union, measured).intersection(setting.window)
    grid = Grid(setting.lattice.grid.transform @ Affine.translation(window.column, window.row), *window.shape)
    crs = setting.lattice.frame.crs
    with RasterWriter(
        path,
        grid,
        crs and horizontal_part(crs),
        dtype="float32",
        nodata=-9999,
        creation_options=creation,
        descriptions=["fill (+) and cut (-)"],
        unit=unit.symbol,
    ) as writer:
        for tile in window.tiles(TILE):
            if setting.zones.query(box_of(tile), "intersects").size:
                rises = setting.surface.read(tile).height - (setting.other.read(tile).height if setting.other else 0)
                columns, rows = np.meshgrid(*tile.centres())
                depths = volumes.depths(columns, rows, rises)
                writer.write(tile.moved(-window.row, -window.column), depths / unit.size)


def write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    with csv_file(path, list(rows[0])) as table:
        table.write([[f"{cell:z.2f}" if isinstance(cell, float) else cell for cell in row.values()] for row in rows])
