"""`demassim change`: differences, rates and volumes between epochs."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from demassim.change.adjustment import Guidance, adjust
from demassim.change.epochs import Epoch, years_of
from demassim.change.errors import measure_errors
from demassim.change.measuring import ChangePlan, measure_tile
from demassim.change.zones import Describer, Threshold, ZoneChange, ZoneSums
from demassim.core.choices import Trust, check_positive
from demassim.core.dates import parse_moment
from demassim.core.errors import SettingsError
from demassim.core.grid import Window
from demassim.core.progress import Progress
from demassim.core.run import Run
from demassim.io.csv_output import csv_file
from demassim.io.files.outputs import StagedOutputs, check_outputs, staged_outputs
from demassim.io.raster.output import FOR_NOISE, RasterWriter, check_creation_options
from demassim.io.reference.crs import horizontal_part
from demassim.io.vector.zones import Zone, read_zones
from demassim.report.as_json import as_json, plain
from demassim.report.change_page import ChangeMaps, change_page
from demassim.report.change_report import ChangeReport, describe_change, summarise_change, zone_rows
from demassim.update.settings import UpdateSettings
from demassim.update.stable_mask import stable_mask_of
from demassim.workflows.change.inputs import Source, open_epochs, read_control, source_of, window_of
from demassim.workflows.data_arguments import Input, Shapes, as_file, as_files, as_optional_file, taking_data
from demassim.workflows.naming import PathName, as_list, beside, geotiff_name
from demassim.workflows.options import with_options
from demassim.workflows.results import GridResult, Layers
from demassim.workflows.running import running
from demassim.workflows.styles import Look, style_raster

if TYPE_CHECKING:
    import xarray

_TILE, _FEW_EPOCHS = 256, 4  # with so few, tiles twice as wide still fit in the processor's cache
_USUAL_BAND, _NARROWEST_BAND = 50.0, 0.1  # m
_VARIABLES = {
    "": "change",
    "_sigma": "sigma",
    "_thresholded": "thresholded",
    "_rate": "rate",
    "_rate_sigma": "rate_sigma",
}
_LOOKS: dict[str, Look] = {
    "": "change",
    "_thresholded": "change",
    "_step": "change",
    "_rate": "signed",
    "_sigma": "sigma",
    "_rate_sigma": "sigma",
}
_OF_THE_SERIES = dict.fromkeys(("stable", "unstable", "control", "align"))


@dataclass(frozen=True)
class ChangeResult(GridResult):
    """What `measure_change` wrote and found.

    Attributes
    ----------
    rasters : dict of str to Path
        By the ending of its name: "" for the last epoch minus the first, "_sigma", and where they apply "_thresholded",
        "_rate", "_rate_sigma", "_step" and "_epoch1", "_epoch2" and so on.
    report_json : Path
        The report as JSON.
    report_html : Path or None
        The report as a page with maps and plots. It is None under `no_report`.
    report : dict
        The report as plain data. `zones` has each zone's volume and rate with their sigmas, and its `intervals`.
        `total` has the same for all the ground, and `epochs` what was taken off each.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("years", "quarry")
    >>> result = demassim.measure_change(scene.old, scene.surveys[-1], "change.tif", zones="quarry/zones.gpkg")
    >>> round(result.zones[0]["net_m3"], -3)
    -11000.0
    """

    rasters: dict[str, Path]
    report_json: Path
    report_html: Path | None
    report: ChangeReport

    @property
    def zones(self) -> list[ZoneChange]:
        """The report's zones, in the polygons' order."""
        return self.report["zones"]

    def _layers(self) -> Layers:
        layers = {name: (self.rasters[ending], 1) for ending, name in _VARIABLES.items() if ending in self.rasters}
        steps = {"step_year": 1, "step": 2} if "_step" in self.rasters else {}
        epochs = {ending[1:]: (path, 1) for ending, path in self.rasters.items() if ending.startswith("_epoch")}
        return layers | {name: (self.rasters["_step"], band) for name, band in steps.items()} | epochs

    def to_xarray(self) -> "xarray.Dataset":
        """Load the results into memory, with a `time` axis. This needs the `xarray` extra.

        Returns
        -------
        xarray.Dataset
            The rasters `change`, `sigma`, `rate` and so on; `zone_change`, the mean change of each zone since the
            first epoch; and under `aligned=True`, the `height` at each time. Without dates, `time` numbers the epochs.
        """
        import xarray

        grids, days = super().to_xarray(), [epoch["date"] for epoch in self.report["epochs"]]
        if epochs := [name for name in map(str, grids) if name.startswith("epoch")]:
            grids = grids.drop_vars(epochs).assign(height=xarray.concat([grids[name] for name in epochs], "time"))
        zones = self.zones or [self.report["total"]]
        steps = np.array([[0, *(each["mean_change_m"] for each in zone["intervals"])] for zone in zones], float)
        time = np.array(days, "datetime64[ns]") if all(days) else np.arange(len(days))
        grids = grids.assign(zone_change=(("zone", "time"), steps.cumsum(axis=1), {"units": "metre"}))
        return grids.assign_coords(time=time, zone=[zone["name"] for zone in zones])

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        wrote = (
            f"Wrote {self.rasters['']}, with the rest beside it. The report is {self.report_html or self.report_json}."
        )
        return [*summarise_change(self.report), wrote]


@dataclass(frozen=True)
class Wanted:
    """What to measure, as `measure_change` describes it."""

    zones: Path | None = None
    name_field: str | None = None
    threshold: float | str | None = None
    bands: float | None = None
    fill_voids: bool = False
    aligned: bool = False

    def endings(self, epochs: int, dated: bool) -> list[str]:
        """Of the names of the rasters."""
        names = ["", "_sigma", *["_thresholded"] * (self.threshold is not None), *["_rate", "_rate_sigma"] * dated]
        names += ["_step"] * (dated and epochs > 2)
        return names + [f"_epoch{number + 1}" for number in range(epochs) if self.aligned]


@taking_data("first", "later")
def measure_change(
    first: Input,
    later: Input | Iterable[Input],
    output: PathName,
    *,
    dates: str | Sequence[str | int | date] | None = None,
    zones: Shapes | None = None,
    name_field: str | None = None,
    threshold: float | str | None = None,
    bands: float | None = None,
    fill_voids: bool = False,
    sigmas: str | Sequence[float | PathName | None] | None = None,
    stable: Shapes | None = None,
    unstable: Shapes | None = None,
    control: Shapes | None = None,
    trust: Trust = "auto",
    align: bool | None = None,
    aligned: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> ChangeResult:
    """Measure how the ground changed between two or more epochs, with an uncertainty for every figure.

    The epochs are moved and levelled together, on the ground that is stable through all of them. Nothing is fused.

    Parameters
    ----------
    first : path or data
        An epoch: a grid, a cloud or a point table, or a folder or glob of them. In memory it may be a DataArray, an
        (N, 3) array of x, y and z, or a data frame.
    later : path or data, or a list of them
        The other epochs, one for each item. With dates, their order does not matter.
    output : path
        A .tif for the last epoch minus the first, in metres. The other files go beside it.
    dates : str or list, optional
        One for each epoch, as a list or parted by commas. A bare year means its 1 July. By default they come from the
        files or their names. Without dates there are no rates.
    zones : path or data, optional
        Polygons in each of which to give the volume, the mean change and the rate.
    name_field : str, optional
        The field that names the zones. By default one called name, zone or the like.
    threshold : float or str, optional
        A least change in metres, or a confidence level such as "95%". The volumes of the change beyond it are given
        beside the whole ones.
    bands : float, optional
        Split each zone into bands of height, this many metres wide.
    fill_voids : bool, default False
        Fill a zone's voids with the mean change of their band. Bands are 50 m wide unless `bands` says otherwise.
    sigmas : str or list, optional
        For each epoch, its standard deviation in metres or a raster of it; or nothing. By default it is measured.
    stable : path or data, optional
        Polygons or a raster of ground that is known to be unchanged. By default it is found from the data.
    unstable : path or data, optional
        Polygons or a raster of ground that may have changed. The rest is then stable.
    control : path or data, optional
        Points of known, unchanged height, to which each epoch is fitted.
    trust : {"auto", "survey", "model"}, default "auto"
        "survey" keeps every epoch's heights as they are. "model" levels the epochs even if no ground looks stable.
    align : bool, optional
        Always or never remove a horizontal shift. By default a clear one is removed.
    aligned : bool, default False
        Also write each epoch as it was adjusted.
    overwrite : bool, default False
        Replace outputs that exist already.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.
    **options
        Fields of `UpdateSettings` that say how to read and grid the epochs, such as `crs`, `z_unit`, `nodata`,
        `classes` and `surface`; and `res`, `co`, `no_report` and `workers`.

    Returns
    -------
    ChangeResult
        The files that were written, and the report as plain data.

    Raises
    ------
    InputError
        If an input cannot be read, an epoch overlaps no other or is out of place, or two have one date.
    OutputError
        If an output exists and `overwrite` is not set, has the wrong suffix, or cannot be written.
    SettingsError
        If an option is unknown or makes no sense, or there is not one date or sigma for each epoch.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("years", "quarry")
    >>> result = demassim.measure_change(scene.surveys[0], scene.surveys[1:], "change.tif", dates="2023,2024,2025")
    >>> result.rasters["_rate"].name
    'change_rate.tif'
    """
    zones = as_optional_file(zones)
    names = [Path(as_file(first)), *map(Path, as_list(as_files(later)))]
    if len(names) < 2:
        raise SettingsError("change needs at least two epochs. Name a later one.")
    known = {"stable": stable, "unstable": unstable, "control": control, "trust": trust, "align": align}
    settings = with_options(UpdateSettings, None, options | known)
    days = [_day(each) for each in _one_each(dates, "--dates", len(names))]
    errors = [
        with_options(UpdateSettings, None, {"old_sigma": each}).old_sigma
        for each in _one_each(sigmas, "--sigmas", len(names))
    ]
    sources = [
        source_of(name, settings.model_copy(update=_OF_THE_SERIES), day, sigma)
        for name, day, sigma in zip(names, days, errors, strict=True)
    ]
    wanted = Wanted(Path(zones) if zones else None, name_field, threshold, bands, fill_voids, aligned)
    return compare_epochs(sources, geotiff_name(output), settings, wanted, overwrite, progress)


def _one_each(given: Any, flag: str, count: int) -> list[Any]:
    items = (
        [each.strip() or None for each in given.split(",")] if isinstance(given, str) else list(given or [None] * count)
    )
    if len(items) != count or (flag == "--dates" and given and not all(items)):
        named = sum(each is not None for each in items)
        raise SettingsError(f"{flag} has {named} for {count} epochs. Give one for each, in their order.")
    return items


def _day(given: Any) -> date | None:
    try:
        return None if given is None else parse_moment(given).date()
    except ValueError as error:
        raise SettingsError(f"--dates: {error}.") from None


def _threshold(given: float | str | None) -> Threshold | None:
    text = str(given).strip()
    try:
        if text.endswith("%") and 50 <= float(text[:-1]) < 100:
            return Threshold(sigmas=NormalDist().inv_cdf(0.5 + float(text[:-1]) / 200))
        if given is None or 0 <= float(text) < np.inf:
            return None if given is None else Threshold(metres=float(text))
    except ValueError:
        pass
    raise SettingsError(f"--threshold cannot be {given!r}. Give metres, as in 0.2, or a confidence level, as in 95%.")


def compare_epochs(
    sources: list[Source],
    output: Path,
    settings: UpdateSettings,
    wanted: Wanted,
    overwrite: bool,
    progress: Progress | None,
) -> ChangeResult:
    check_positive(bands=wanted.bands)
    if (wanted.bands or 1) < _NARROWEST_BAND:
        raise SettingsError(f"--bands is in metres, and must be at least {_NARROWEST_BAND}.")
    check_creation_options(settings.co)
    threshold, band = _threshold(wanted.threshold), wanted.bands or (_USUAL_BAND if wanted.fill_voids else None)
    as_data, page, table = (beside(output, end) for end in ("_report.json", "_report.html", "_zones.csv"))
    endings = replace(wanted, threshold=0, aligned=True).endings(max(len(sources), 3), True)
    rasters = {ending: beside(output, f"{ending}.tif") if ending else output for ending in endings}
    inputs = [*(file for source in sources for file in source.files), *settings.named_files()]
    inputs += [each for each in (wanted.zones, *(source.sigma for source in sources)) if isinstance(each, Path)]
    targets = [*rasters.values(), as_data, page, table]
    check_outputs(targets, inputs, overwrite)
    with ExitStack() as stack:
        staged = stack.enter_context(staged_outputs(targets, overwrite=overwrite))
        run = stack.enter_context(running(settings.workers, staged.scratch, progress))
        epochs, site = open_epochs(sources, settings.res, stack, run)
        window, mask = window_of(epochs, site).workable(epochs[0].name), stable_mask_of(settings, site, run.warnings)
        zones = read_zones(wanted.zones, site.model, run.warnings, None, wanted.name_field) if wanted.zones else []
        control = read_control(settings.control, site, run) if settings.control else None

        series = adjust(epochs, site, window, Guidance(mask, settings.trust, settings.align, control), run)
        errors = measure_errors(series, site, window, mask, run)
        endings = wanted.endings(len(epochs), years_of(epochs) is not None)
        plan = ChangePlan(site, series.epochs, errors, [zone.outline for zone in zones], threshold, band, endings)
        rasters, maps = {ending: rasters[ending] for ending in plan.layers}, ChangeMaps(site, window, endings)
        sums = _write_rasters(plan, window, rasters, maps, staged, settings, run)

        labels = [str(epoch.day or Path(epoch.name).name) for epoch in epochs]
        describer = Describer(labels, years_of(epochs), errors, bool(threshold), band, wanted.fill_voids)
        found = [describer.zone(zone.name, sums[k], _beyond(zone, plan, window)) for k, zone in enumerate(zones)]
        run.warnings += _once_each(epochs)
        total = describer.zone("All the ground", sums[-1], 0)
        report: ChangeReport = plain(
            describe_change(series, errors, site, total, found, wanted.threshold, settings, run)
        )
        staged.path(as_data).write_text(as_json(report), encoding="utf-8")
        if zones:
            heading, *rows = zone_rows(report["zones"])
            with csv_file(staged.path(table), heading) as writer:
                writer.write(rows)
        if not settings.no_report:
            staged.path(page).write_text(change_page(report, maps, series), encoding="utf-8")
    return ChangeResult(rasters, as_data, None if settings.no_report else page, report)


def _once_each(epochs: list[Epoch]) -> list[str]:
    """Flights that were processed alike draw the same warnings."""
    names: dict[str, list[str]] = {}
    for epoch in epochs:
        for warning in epoch.raster.warnings:
            names.setdefault(warning.removeprefix(f"{epoch.name}: "), []).append(epoch.name)
    return [f"{own[0]}{f' and {len(own) - 1} more' * (len(own) > 1)}: {text}" for text, own in names.items()]


def _write_rasters(
    plan: ChangePlan,
    window: Window,
    paths: dict[str, Path],
    maps: ChangeMaps,
    staged: StagedOutputs,
    settings: UpdateSettings,
    run: Run,
) -> list[ZoneSums]:
    """Returns the sums of each zone, and then those of all the ground."""
    model, grid = plan.site.model, plan.site.grid.part(plan.site.in_grid(window))
    sums = [ZoneSums.empty(len(plan.epochs)) for _ in range(len(plan.outlines) + 1)]
    with ExitStack() as stack:
        writers = {}
        for ending, path in paths.items():
            is_height = ending.startswith("_epoch")
            layout: dict[str, Any] = {
                "unit": model.z_unit.name if is_height else "m/yr" if "rate" in ending else "metre"
            }
            if ending == "_step":
                layout = {
                    "bands": 2,
                    "descriptions": ["year of the step", "its height (m)"],
                    "overview_resampling": "nearest",
                }
            crs = model.crs if is_height or model.crs is None else horizontal_part(model.crs)
            writers[ending] = stack.enter_context(
                RasterWriter(
                    staged.path(path),
                    grid,
                    crs,
                    dtype="float32",
                    nodata=-9999.0,
                    creation_options=settings.co or ({} if is_height else FOR_NOISE),
                    workers=run.executor.workers,
                    **layout,
                )
            )
        tiles = list(grid.window.tiles(_TILE * (2 if len(plan.epochs) <= _FEW_EPOCHS else 1)))

        def measured(_: None, tile: Window) -> dict[int, ZoneSums]:
            placed = tile.moved(window.row, window.column)
            found = measure_tile(plan, placed)
            for ending, writer in writers.items():
                writer.write(tile, found.layers[ending])
            maps.add(placed, found)
            return found.zones

        for zones in run.map("measure", measured, None, tiles):
            for number, own in zones.items():
                sums[number].add(own)
        with run.stage("write"):
            for writer in writers.values():
                writer.finish()
    for ending, path in paths.items():
        style_raster(staged, path, _LOOKS.get(ending, "heights"), band=2 if ending == "_step" else 1)
    return sums


def _beyond(zone: Zone, plan: ChangePlan, window: Window) -> float:
    """The m² of a zone that lie off the result's cells."""
    grid = plan.site.grid.part(plan.site.in_grid(window))
    corners = np.array(grid.to_world(np.array([0.0, 1, 1, 0]) * grid.width, np.array([0.0, 0, 1, 1]) * grid.height))
    outside = zone.outline.difference(shapely.Polygon(corners.T)).area
    return float(outside / abs(grid.transform.determinant) * plan.site.cell_size**2)
