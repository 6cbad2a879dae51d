"""`demassim update`: fold new surveys into an old model."""

import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from demassim.assimilate.areas import Sums, join_parts
from demassim.core.arrays import FloatArray
from demassim.core.errors import SurveyRejectedError
from demassim.core.grid import Window
from demassim.core.progress import Progress
from demassim.core.run import Run
from demassim.io.files.outputs import StagedOutputs, check_outputs, staged_outputs
from demassim.io.inputs import expand_paths
from demassim.io.raster.datums import check_datum_of_grid
from demassim.io.raster.output import check_creation_options
from demassim.io.raster.overlay_vrt import tiles_folder
from demassim.io.raster.rasters import Raster, is_blank, open_raster
from demassim.io.vector.water_polygons import WaterPolygon, read_water_polygons
from demassim.io.vector.zones import Zone, read_zones
from demassim.points.site import Site
from demassim.report.as_json import as_json, plain
from demassim.report.assumptions import describe_assumptions
from demassim.report.maps import Maps
from demassim.report.summary import summarise_update
from demassim.report.update_records import Effects, SigmaSource, UpdateReport
from demassim.report.update_report import describe_change, describe_water
from demassim.report.volume_table import volume_lines
from demassim.update.acceptance import refusal
from demassim.update.correcting import for_correcting
from demassim.update.pipeline import Study, solve
from demassim.update.settings import UpdateSettings
from demassim.update.stable_mask import read_polygons
from demassim.update.stated_sigma import StatedSigma
from demassim.update.water_levels import BodyReport, level_bodies
from demassim.volume.table import VolumeTable
from demassim.workflows.data_arguments import Input, as_file, as_files, taking_data
from demassim.workflows.naming import PathName, as_list, stem_of
from demassim.workflows.options import with_options
from demassim.workflows.results import GridResult, Layers
from demassim.workflows.running import running
from demassim.workflows.styles import style_raster
from demassim.workflows.update.blank import for_a_first_model
from demassim.workflows.update.examination import Examination, examine, remarks
from demassim.workflows.update.layers import LOOKS, layouts_of
from demassim.workflows.update.memory import old_sigma_of, tags_of
from demassim.workflows.update.outlines import COVERAGE_FILE, write_areas, write_coverage
from demassim.workflows.update.outputs import UpdateOutputs, check_places, is_tiled, layer_of
from demassim.workflows.update.rasters import writing_rasters
from demassim.workflows.update.tiled import write_tiled

_Applied = tuple[Effects, Maps | None, FloatArray]
"""With the maps, and a sample of survey minus model."""

_MAP_MARGIN = 0.2  # of the survey's shorter side, to show how it sits in the model


@dataclass(frozen=True)
class UpdateResult(UpdateOutputs, GridResult):
    """What `update_model` wrote and found.

    `to_xarray()` loads the rasters as `height`, `sigma`, `change` and `significant`.

    Attributes
    ----------
    height : Path
        The updated model, in the old one's CRS and unit of height.
    sigma : Path
        A raster of the standard deviation of every height.
    change : Path
        A raster of two bands: updated minus old, and -1, 0 or +1 for a significant fall, no change or a rise.
    areas : Path
        A GeoPackage of the changed areas, with their volumes.
    report_json : Path
        The report as JSON.
    report_html : Path or None
        The report as a page with maps. It is None under `no_report`.
    report : dict
        The report as plain data. Read `warnings` first, then `acceptance` for its `checks` and their `verdict` of
        "pass", "warn" or "fail", and `assumptions` for what the result stands on. `change` has the volumes, `drift` and
        `alignment` what was taken off the survey, and `cross_validation` the errors at points held out. A key ends in
        its unit, as `fill_m3` does.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> result = demassim.update_model(scene.old, scene.surveys[1], "current.tif")
    >>> round(result.report["change"]["fill_m3"], -2)  # a cone 6 m high and 30 m wide
    1400.0
    """

    report: UpdateReport

    def _layers(self) -> Layers:
        changes = {"change": (self.change, 1), "significant": (self.change, 2)}
        return {"height": (self.height, 1), "sigma": (self.sigma, 1)} | changes

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        wrote = f"Wrote {self.height}, with its sigma and change beside it."
        if tiles := self.report["tiles"]:
            count = len(tiles["written"])
            wrote += f" {count:,} changed tile{' is' if count == 1 else 's are'} in {tiles_folder(self.height)}."
        in_zones = []
        if (zones := self.report["zones"]) and (total := self.report["zones_total"]):
            table = volume_lines(VolumeTable.of_rows(zones, total))
            in_zones = ["The updated model above the old one:", *table]
        wrote += f" The report is {self.report_html or self.report_json}."
        return [*summarise_update(self.report), *in_zones, wrote]


class FirstModel(NamedTuple):
    """What `grid` knows beyond its blank model: the file that gave it fixed `cells`, and a `boundary`."""

    cells: Path | None
    boundary: Path | None
    bridges_holes: bool = True


class Chain(NamedTuple):
    """What a job knows beyond the model's own files.

    `earlier_sources` is as in `StatedSigma`. `first` is for a job that keeps only changed tiles: the sigma beside the
    model then has values in those alone, and that of this first model holds elsewhere. A model that is made `alone`
    has no files of change.
    """

    survey_date: date | None = None
    earlier_sources: Path | None = None
    first: Raster | None = None
    alone: FirstModel | None = None


class _OverlaidSigma(StatedSigma):
    """What the user stated, except in the tiles that earlier updates wrote."""

    earlier: StatedSigma

    def read(self, site: Site, window: Window) -> tuple[FloatArray, FloatArray]:
        (variance, shared), (stated, stated_shared) = self.earlier.read(site, window), super().read(site, window)
        elsewhere = np.isnan(variance)
        return np.where(elsewhere, stated, variance), np.where(elsewhere, stated_shared, shared)


@taking_data("old", "new")
def update_model(
    old: Input,
    new: Input | Iterable[Input],
    output: PathName | None = None,
    settings: UpdateSettings | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> UpdateResult:
    """Fold a new survey into an old elevation model, and give every cell an uncertainty.

    The survey is checked, freed of its drift, interpolated onto the model's cells and merged with the old heights. The
    old model's files are not changed. If it is itself a result, its sigma, dates and list of surveys are taken up.

    Parameters
    ----------
    old : path or data
        The model to update: a raster file, a folder of tiles, or an xarray DataArray in memory.
    new : path or data, or a list of them
        The survey: clouds, point tables, grids, folders or globs. Together they are one survey. In memory it may be a
        DataArray, an (N, 3) array of x, y and z, or a data frame.
    output : path, optional
        The updated model, beside which the other files go. A .tif holds all of it. With .vrt only the tiles that change
        are written, and the VRT lays them over the rest. By default it is the old model's name with `_updated.tif`, in
        the current folder. For a model in memory, name a .tif.
    settings : UpdateSettings, optional
        The options as one record. By default they are read from the files or estimated from the data.
    overwrite : bool, default False
        Replace outputs that exist already.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.
    **options
        Any field of `UpdateSettings`, which describes them all. They override `settings`. The usual ones are `crs` and
        `z_unit`, for a survey that does not declare them; `policy`, for how heights are combined; and `noise`, the
        standard deviation of a point in metres (not its variance).

    Returns
    -------
    UpdateResult
        The files that were written, and the report as plain data.

    Raises
    ------
    InputError
        If an input cannot be read, the survey misses the model, or their units or datums do not fit.
    OutputError
        If an output exists and `overwrite` is not set, has the wrong suffix, or cannot be written.
    SettingsError
        If an option is unknown, or has a value that makes no sense.
    SurveyRejectedError
        If the survey is refused, since the result would be wrong, or under `strict=True` for any failed check. Only the
        report is written.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> result = demassim.update_model(scene.old, scene.surveys, "current.tif", noise=0.02)
    >>> result.height.name, result.sigma.name
    ('current.tif', 'current_sigma.tif')
    """
    old = as_file(old)
    new = as_files(new)
    return update_in_chain(
        old, new, output, with_options(UpdateSettings, settings, options), overwrite, progress, Chain()
    )


def update_in_chain(
    old: PathName,
    new: PathName | Iterable[PathName],
    output: PathName | None,
    settings: UpdateSettings,
    overwrite: bool,
    progress: Progress | None,
    chain: Chain,
) -> UpdateResult:
    started = time.perf_counter()
    check_creation_options(settings.co)
    with ExitStack() as stack:
        model = stack.enter_context(open_raster(old, z_unit=settings.old_z_unit, nodata=settings.nodata))
        paths = expand_paths(as_list(new))
        outputs = UpdateOutputs.named(output or f"{stem_of(old)}_updated.tif", html=not settings.no_report)
        rasters = [outputs.height, outputs.sigma, outputs.change, layer_of(outputs.height, "_shared")]
        if is_blank(model):
            alone = chain.alone or FirstModel(None, None)
            settings, model.path = for_a_first_model(settings, alone.cells is None), alone.cells or paths[0]
        stated = _stated_sigma(model, settings, chain, stack)
        if settings.correct_model:
            settings = for_correcting(settings, stated, is_tiled(outputs.height))
        inputs = [
            *model.files,
            *paths,
            *settings.named_files(),
            *filter(None, chain.alone[:2] if chain.alone else ()),
            *(stated.raster.files if stated.raster else ()),
        ]
        targets = [path for path in outputs.all() if not (chain.alone and path in (outputs.change, outputs.areas))]
        check_outputs(targets, inputs, overwrite)
        warnings = check_places(outputs, rasters, inputs, model, settings, overwrite)
        for warning in warnings:
            (progress or Progress()).note(warning)
        folders = {vrt: tiles_folder(vrt) for vrt in rasters if is_tiled(vrt)}
        staged = stack.enter_context(staged_outputs(targets, folders, overwrite=overwrite))
        drafts = outputs.moved(lambda path: staged.path(path) if path in targets else path)
        run = stack.enter_context(running(settings.workers, staged.scratch, progress, settings.scheduler))

        model.accept_ballpark = settings.accept_ballpark
        run.warnings += check_datum_of_grid(stated.raster, model) if stated.raster else []
        polygons = read_water_polygons(settings.water, model, run.warnings) if settings.water else []
        zones = read_zones(settings.zones, model, run.warnings) if settings.zones else None
        run.warnings += warnings
        examined = examine(model, stated, paths, settings, run, chain.survey_date)
        rejected = bool(examined.findings["acceptance"]["refused"])
        written = {
            role: p.name for role, p in vars(outputs).items() if p in targets and (not rejected or "report" in role)
        }
        applying = (
            nullcontext(_nothing_applied(examined))
            if rejected
            else _applying(examined.study, stated, polygons, zones, drafts, rasters, staged, chain, settings, run)
        )
        with applying as (effects, maps, differences):
            report: UpdateReport = {
                **examined.findings,
                **effects,
                **remarks(model, run),
                "outputs": written,
                "timings": run.timings,
                "settings": settings.model_dump(mode="json"),
            }
            report = plain(report)
            report["assumptions"] = describe_assumptions(report)
            if drafts.report_html:
                with run.stage("report"):
                    _write_page(drafts.report_html, report, examined.study, maps, differences)
        report["timings"] = run.timings | {"total": time.perf_counter() - started}
        drafts.report_json.write_text(as_json(report), encoding="utf-8")

    if rejected:
        why = refusal(examined.study.intake.name, report["acceptance"])
        raise SurveyRejectedError(f"{why} The report is {outputs.report_html or outputs.report_json}.", dict(report))
    return UpdateResult(**vars(outputs), report=report)


def _stated_sigma(model: Raster, settings: UpdateSettings, chain: Chain, stack: ExitStack) -> StatedSigma:
    stated = old_sigma_of(chain.first or model, settings.old_sigma, stack)
    if chain.first:
        overlaid = _OverlaidSigma(*stated)
        sigma, shared = (stack.enter_context(open_raster(layer_of(model.path, each))) for each in ("_sigma", "_shared"))
        overlaid.earlier = StatedSigma(raster=sigma, shared=shared)
        model.add_warnings(chain.first.warnings if stated.is_guess else [])
        return overlaid
    if chain.earlier_sources:
        return stated._replace(sources=stack.enter_context(open_raster(chain.earlier_sources, heights=False)))
    return stated


def _nothing_applied(examined: Examination) -> _Applied:
    sample, warps = examined.study.registration.sample, examined.study.registration.fit.warps
    intake = examined.study.intake
    footprint = _boxes(intake.site, map(intake.spill.window, intake.spill.counts))
    return (
        Effects(cells=None, change=None, water=None, tiles=None, zones=None, zones_total=None, footprint=footprint),
        None,
        sample.differences - warps.at(sample.points),
    )


@contextmanager
def _applying(
    study: Study,
    stated: StatedSigma,
    polygons: list[WaterPolygon],
    zones: list[Zone] | None,
    drafts: UpdateOutputs,
    rasters: list[Path],
    staged: StagedOutputs,
    chain: Chain,
    settings: UpdateSettings,
    run: Run,
) -> Iterator[_Applied]:
    """Update the model. The rasters are compressed while the caller writes the report."""
    site, plan = study.intake.site, replace(solve(study, stated, settings, run), is_cut=settings.extent == "survey")
    levels: list[BodyReport] = []
    if settings.water is not None:
        bodies, levels = level_bodies(
            settings.water, polygons, site.in_lattice(plan.window), plan.estimates, study.water, run
        )
        plan = replace(plan, bodies=bodies)
    if is_blank(site.model):
        _, outline, bridges_holes = chain.alone or FirstModel(None, None)
        boundary = outline and read_polygons(outline, site.model, run.warnings)
        plan = replace(plan, is_first=bridges_holes, boundary=boundary)
    covered, error = plan.covered, plan.old_error
    shown = covered.grown(int(_MAP_MARGIN * min(covered.shape)) + 5).intersection(plan.window)
    maps = Maps(site, shown) if drafts.report_html else None
    paths = [None if chain.alone and path == drafts.change else staged.path(path) for path in rasters]
    layouts = layouts_of(plan, tags_of(study, plan, settings), settings)
    with (
        nullcontext(write_tiled(plan, rasters, layouts, staged, maps, settings, run))
        if is_tiled(rasters[0])
        else writing_rasters(plan, paths, layouts, maps, settings, run)
    ) as totals:
        with run.stage("outline"):
            areas = join_parts(totals.areas, error.seen)
            if not chain.alone:
                write_areas(drafts.areas, areas, study.screening.left_out, site)
        source: SigmaSource = "remembered" if stated.raster else "measured" if error.shown else "guessed"
        effects = Effects(
            cells=totals.describe(error.guess, source if settings.old_sigma is None else "stated"),
            change=None if is_blank(site.model) else describe_change(areas, Sums(*totals.sums), error.seen, study),
            water=describe_water(totals.water, levels),
            tiles=totals.tiles,
            zones=None,
            zones_total=None,
            footprint=_boxes(site, plan.estimates.windows),
        )
        if chain.survey_date:
            write_coverage(rasters[0].with_name(COVERAGE_FILE), plan)
        if zones is not None:
            from demassim.workflows.update.zones import volumes_in_zones  # most runs need none of it

            in_zones = volumes_in_zones(plan, zones, study.intake.name, run)
            effects["zones"], effects["zones_total"] = in_zones["zones"], in_zones["total"]
        yield effects, maps, error.differences
    surveyed = covered.moved(-plan.window.row, -plan.window.column)
    for raster, path, look in zip(rasters, paths, LOOKS, strict=True):
        if path:
            style_raster(staged, raster, look, None if look == "heights" else surveyed)


def _boxes(site: Site, windows: Iterable[Window]) -> list[list[float]]:
    return [list(site.lattice.part(window).bounds) for window in sorted(windows)]


def _write_page(path: Path, report: UpdateReport, study: Study, maps: Maps | None, differences: FloatArray) -> None:
    from demassim.report.update_page import update_page  # some runs write no page

    anomalies = study.geostatistics.anomalies if study.geostatistics else np.empty(0)
    page = update_page(report, maps, differences, anomalies, study.validation)
    path.write_text(page, encoding="utf-8", errors="replace")
