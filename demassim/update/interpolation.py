"""Gridding a survey as the settings ask: its breaklines and centrelines, the fit of each stratum, and every tile."""

import math
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Literal

import numpy as np
import shapely
from scipy.spatial import KDTree

from demassim.assimilate.sensors import TRAITS
from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.core.notices import code_of
from demassim.core.run import Run
from demassim.geostat.covariance import ISOTROPIC, Anisotropy, Hirvonen
from demassim.gridding.breaklines import NO_BREAKLINES, Breaklines
from demassim.gridding.cell_means import CellMeans
from demassim.gridding.cells import estimate_cells, no_estimates
from demassim.gridding.channels import Channel, lengths_along, whole_rivers
from demassim.gridding.coverage import Neighbourhoods
from demassim.gridding.estimates import Estimates, TileEstimate, stored
from demassim.gridding.fitting import LEAST_HELD_OUT, Kriging, SurveyFit, fit_stratum
from demassim.gridding.half_cells import Condenser, best_focus, with_marks
from demassim.gridding.halo import observations_around
from demassim.gridding.held_out import (
    HoldingPlan,
    choose_clusters,
)
from demassim.gridding.track_cells import Lines
from demassim.gridding.track_fitting import fit_lines
from demassim.gridding.trend import Trend
from demassim.io.inputs import is_table
from demassim.io.placed_tables import PositionTable
from demassim.io.raster.rasters import is_blank
from demassim.io.vector.lines import read_lines
from demassim.io.vector.vectors import read_geometries
from demassim.points.samples import choose_windows, read_windows
from demassim.points.site import SPLINE_REACH, Site
from demassim.points.store import Allowance, Points, Spill, allowance_for
from demassim.points.strata import Strata
from demassim.points.tracks import Layout
from demassim.update.intake.surveys import Intake
from demassim.update.registration import Registration
from demassim.update.settings import DEFAULT_MAX_GAP, UpdateSettings
from demassim.update.water_surface import WaterSurface, find_water

_GAP_SPACINGS = 10  # random points practically never leave a hole this wide
_MOST_OBSERVATIONS = 250_000
_DENSE_CELLS = 2.0  # points so close together show the channel's direction by themselves
_OWN_KRIGING = ("method", "neighbours", "covariance", "anisotropy", "breaklines", "surface")


def read_breaklines(
    path: Path, intake: Intake, registration: Registration, step: float, notes: list[str]
) -> Breaklines:
    """The lines and polygon outlines of a file that come near the survey, in pieces of at most `step` metres."""
    site, spill, points = intake.site, intake.spill, registration.sample.points
    lines = [np.c_[*site.from_world(*line[:, :2].T), line[:, 2]] for line in read_lines(path, site.model, notes)]
    if not lines:
        raise InputError(f"{path}: it holds no lines or polygons. Give --breaklines a file that does.")
    near = reduce(Window.union, map(spill.window, spill.counts)).grown(
        site.cells_in(registration.corrections.moves.reach) + 1
    )
    box = shapely.box(*np.array([near.column, near.row, near.end_column, near.end_row]) * (site.cell * 2))
    lines = [part for line in lines for part in _parts_in(line, box)]
    if not lines:
        raise InputError(f"{path}: none of its lines lies near the survey. Check its CRS.")
    ground = np.c_[points.x, points.y, points.z - registration.fit.warps.at(points)]
    # A flown point is on a line only by chance, and may be the top or the foot of a wall.
    is_shot = ~np.array([TRAITS[sensor].is_flown for sensor in registration.sensors])[points.file]
    return Breaklines.of(lines, ground[is_shot], ground, step)


def _parts_in(line: FloatArray, box: shapely.Polygon) -> list[FloatArray]:
    shape = shapely.linestrings(line)
    parts = [shape] if box.contains(shape) else shapely.get_parts(shapely.intersection(shape, box))
    return [shapely.get_coordinates(part, include_z=True) for part in parts if part.length > 0]


def read_centrelines(path: Path, site: Site, notes: list[str]) -> list[FloatArray]:
    """The lines of a vector file, or the one that a table's rows make in their order, joined into whole rivers."""
    if is_table(path) or path.suffix.lower() == ".xy":
        table = PositionTable(path, site.model, crs=None, columns=None)
        places = np.concatenate([np.empty((0, 2)), *(np.c_[x, y] for _, x, y in table.batches())])
        lines = [places[np.isfinite(places).all(axis=1)]]
        notes += [
            warning for warning in table.warnings if code_of(warning) not in ("no-crs", "assumed-crs", "assumed-unit")
        ]
    else:
        shapes = read_geometries(path, site.model, notes)
        lines = [shapely.get_coordinates(line) for line in shapes[shapely.get_dimensions(shapes) == 1]]
    lines = [np.column_stack(site.from_world(*line.T)) for line in lines]
    lines = [line for line in lines if len(line) > 1 and lengths_along(line)[-1] > site.cell_size]
    if not lines:
        raise InputError(f"{path}: it holds no line. Give --centreline lines, or a table of x and y in their order.")
    return whole_rivers(lines, site.cell_size)


def condenser_for(
    intake: Intake, strata: Strata, registration: Registration, settings: UpdateSettings, run: Run
) -> Condenser:
    site, corrections, breaklines = intake.site, registration.corrections, NO_BREAKLINES
    if settings.breaklines is not None:
        step = 2 * site.merged_spacing(float(strata.spacing[strata.main]))
        breaklines = read_breaklines(settings.breaklines, intake, registration, step, run.warnings)
    noise = _stated_noise(registration.sample.points, strata, settings)[strata.of_file]
    focus = np.array([_focus(intake, strata, registration, stratum) for stratum in range(strata.spacing.size)])
    is_dsm, is_grid = settings.surface == "dsm", np.array([survey.kind == "grid" for survey in intake.surveys])
    means = (
        CellMeans.found_in(site, registration.sample.points, is_grid & strata.files_of(stratum), spacing)
        for stratum, spacing in enumerate(strata.spacing.tolist())
        if spacing > _DENSE_CELLS * site.model_cell
    )
    focus += np.where(is_dsm, np.inf, 0)
    return Condenser(
        intake.name,
        site,
        strata,
        corrections.applied,
        noise,
        is_grid,
        breaklines,
        is_dsm,
        focus,
        tuple(filter(None, means)),
        drops_blunders=not settings.keep_all,
        from_orbit=tuple(set(strata.of_file[np.array(registration.sensors) == "altimetry"].tolist())),
    )


def _focus(intake: Intake, strata: Strata, registration: Registration, stratum: int) -> float:
    site, spacing, files, sample = (
        intake.site,
        float(strata.spacing[stratum]),
        strata.files_of(stratum),
        registration.sample.points,
    )
    if spacing > site.cell_size / 3 or strata.layouts[stratum]:
        return math.inf
    windows = choose_windows(sample.take(files[sample.file]), site, site.cells_in(40 * spacing), 12)
    return best_focus(
        registration.corrections.applied(read_windows(intake.spill, site, windows, files)), spacing, site.cell_size
    )


def _stated_noise(sample: Points, strata: Strata, settings: UpdateSettings) -> FloatArray:
    """For each stratum, the sigma of points that carry none. Among points that do, they count as the worst."""
    if isinstance(settings.noise, float):
        return np.full(strata.spacing.size, settings.noise)
    stated = np.isfinite(sample.noise)
    groups = (sample.noise[stated & (strata.of_file[sample.file] == stratum)] for stratum in range(strata.spacing.size))
    return np.array([np.quantile(own, 0.95) if own.size else 0.0 for own in groups])


def fit_survey(
    intake: Intake,
    registration: Registration,
    condenser: Condenser,
    settings: UpdateSettings,
    run: Run,
) -> SurveyFit:
    site, spacing, dsm = intake.site, condenser.strata.spacing, settings.surface == "dsm"
    sample, is_sonar = registration.sample, (np.array(registration.sensors) == "sonar") & site.shows_water
    usual = [
        own.gap if own else _GAP_SPACINGS * step for own, step in zip(condenser.strata.layouts, spacing, strict=True)
    ]
    gaps = np.maximum(settings.max_gap or np.maximum(DEFAULT_MAX_GAP, usual), 1.5 * max(site.cell))
    neighbourhoods = Neighbourhoods(
        site,
        spacing,
        np.broadcast_to(gaps, spacing.shape).copy(),
        settings.neighbours,
        condenser.breaklines,
        needs_triangles=dsm or settings.method == "tin",
    )
    fixed = settings.covariance and Hirvonen(*settings.covariance)
    kriging, fits = Kriging(settings.method, fixed, settings.noise is not None, _anisotropy(site, settings)), []
    for stratum, own_spacing in enumerate(spacing.tolist()):
        own = condenser.strata.files_of(stratum)[sample.points.file]
        margin = site.cells_in(2 * own_spacing * math.sqrt(sample.weight[own].max(initial=1))) + 2 * SPLINE_REACH
        bounds = site.window_around(sample.points.x[own], sample.points.y[own]).grown(margin)
        trend = Trend(site, settings.cmax, own_spacing, condenser.breaklines, not dsm, bounds).prepared()
        clusters = choose_clusters(sample, own, own_spacing, site)
        plan = HoldingPlan(intake.spill, condenser, neighbourhoods, trend, stratum)
        fit = fit_stratum(plan, clusters, kriging, run)
        fits.append(replace(fit, soundings=bool(is_sonar[condenser.strata.files_of(stratum)].any())))
        if fit.validation.errors.size < LEAST_HELD_OUT and not condenser.strata.layouts[stratum]:
            run.warnings.append(
                f"{intake.name_of(condenser.strata.files_of(stratum))}: it has too few points to show its noise and "
                "roughness, so sigma is a rough guide." + settings.advice(noise="pass --noise if you know it")
            )
    return SurveyFit(neighbourhoods, settings.method, dsm, fits)


def _anisotropy(site: Site, settings: UpdateSettings) -> Anisotropy | Literal["auto"]:
    if settings.anisotropy is None or settings.anisotropy == "auto":
        # An old model shows the grain of the ground itself.
        return settings.anisotropy or ("auto" if is_blank(site.model) else ISOTROPIC)
    azimuth, ratio = math.radians(settings.anisotropy[0]), settings.anisotropy[1]
    x, y = np.linalg.solve(site.to_ground, [math.sin(azimuth), math.cos(azimuth)])
    return Anisotropy(math.atan2(y, x), ratio)


def predict(
    intake: Intake, fit: SurveyFit, observations: Spill, water: WaterSurface, tile_size: int, run: Run
) -> Estimates:
    """Krige every tile that the survey touches."""
    reach = intake.site.cells_in(fit.neighbourhoods.max_gap.max() + water.corrections.moves.reach)
    buckets = {*observations.counts, *water.spill.counts}
    near = (observations.window(bucket).grown(reach).intersection(intake.extent) for bucket in buckets)
    side = _piece_size(observations, tile_size, reach)
    blocks = sorted({block for window in near for block in window.blocks(side)})
    tiles = [Window(row * side, column * side, side, side) for row, column in blocks]
    tiles = [tile.intersection(intake.extent) for tile in tiles]
    shared = fit, observations, water, run.scratch, allowance_for(len(tiles) * side**2, run.executor)
    found = list(run.map("interpolate", _estimate_tile, shared, tiles))
    observations.delete()
    if not any(ground for ground, _ in found):
        raise InputError(f"{intake.name}: it covers no cell of {intake.site.model.path}. Check its CRS, or pass --crs.")
    return Estimates([ground for ground, _ in found if ground], tile_size, (wet for _, wet in found if wet))


def _piece_size(observations: Spill, tile_size: int, reach: int) -> int:
    """A dense tile is kriged in quarters, if that adds little halo: they need less memory, and share out better."""
    densest = max(observations.counts.values(), default=0) * (tile_size / observations.bucket_cells) ** 2
    is_worth_it = min(densest, observations.total) > _MOST_OBSERVATIONS and 8 * reach <= tile_size
    return tile_size // 2 if is_worth_it and tile_size % 2 == 0 else tile_size


def _estimate_tile(
    shared: tuple[SurveyFit, Spill, WaterSurface, Path, Allowance | None], tile: Window
) -> tuple[TileEstimate | None, TileEstimate | None]:
    """The tile's ground, and its water."""
    fit, observations, water, folder, allowance = shared
    search, moved = fit.neighbourhoods, water.corrections.moves.reach
    records = observations_around(observations, search.site, tile, search.spacing[0], search.max_gap.max(), moved)
    records = with_marks(
        records, search.breaklines, search.site, tile.grown(search.site.cells_in(search.max_gap.max()))
    )
    cells = estimate_cells(fit, observations, records, tile) if records.size else no_estimates(tile.shape)
    wet = find_water(water, observations, tile, cells["height"])
    if wet is None:
        return stored(cells, "height", tile, folder, allowance), None
    cells["missed"] += np.nan_to_num(wet["doubt"])
    cells[np.isfinite(wet["level"])] = no_estimates((1,))
    return stored(cells, "height", tile, folder, allowance), stored(wet, "level", tile, folder, allowance)


def with_lines(
    fit: SurveyFit,
    intake: Intake,
    strata: Strata,
    registration: Registration,
    observations: Spill,
    settings: UpdateSettings,
    run: Run,
) -> SurveyFit:
    site, points, fits = intake.site, registration.sample.points, list(fit.strata)
    centrelines = read_centrelines(settings.centreline, site, run.warnings) if settings.centreline else []
    chosen = [name for name in _OWN_KRIGING if getattr(settings, name) != UpdateSettings.model_fields[name].default]
    for stratum, layout in enumerate(strata.layouts):
        spacing, gap = float(strata.spacing[stratum]), float(fit.neighbourhoods.max_gap[stratum])
        own = strata.files_of(stratum)[points.file]
        places = np.c_[points.x[own], points.y[own]]
        if chosen or not (layout or (centrelines and spacing > _DENSE_CELLS * site.cell_size)):
            continue
        layout = Layout(layout.spacing if layout else spacing, gap)
        near = [line for line in centrelines if _passes(Channel.through(line, layout), KDTree(places), gap)]
        if centrelines and not near:
            raise InputError(f"{settings.centreline}: none of its lines comes near the survey. Check its CRS.")
        if near or strata.layouts[stratum]:
            sensor = registration.sensors[int(strata.files_of(stratum).argmax())]
            unfitted = Lines.unfitted(site, stratum, fits[stratum].soundings, layout)
            lines, check = fit_lines(unfitted, observations, places, near, sensor == "altimetry")
            fits[stratum] = replace(fits[stratum], lines=lines, validation=check)
            if check.errors.size == 0:
                run.warnings.append(
                    f"{intake.name_of(strata.files_of(stratum))}: it has too few lines to hold one out, so sigma "
                    "between them is a rough guide."
                )
    if centrelines and not any(each.lines for each in fits):
        why = f"--{chosen[0]} chose another way to interpolate" if chosen else "the points are dense enough without it"
        run.warnings.append(f"{settings.centreline}: it was not used, since {why}.")
    return replace(fit, strata=fits)


def _passes(channel: Channel, points: KDTree, gap: float) -> bool:
    drawn = channel.vertices[channel.run_on : len(channel.vertices) - channel.run_on]
    return bool(np.isfinite(points.query(drawn, distance_upper_bound=gap)[0]).any())
