"""One file's own statistics, gathered in a single pass."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.core.progress import Progress
from demassim.core.run import Threads
from demassim.geostat.empirical import EmpiricalCovariance, grid_covariance, pair_covariance
from demassim.gridding.bcf import bcf, bcf_trend
from demassim.io.clouds.classes import ground_classes
from demassim.io.point_files import GROUND_CLASS, PointChunk
from demassim.io.survey.faces import FaceSurvey
from demassim.io.survey.grids import GridSurvey
from demassim.io.survey.surveys import Survey
from demassim.points.site import Site
from demassim.report.covariance_records import describe_empirical
from demassim.surface.bilinear import sample_bilinear

_SAMPLE_POINTS = 400_000
_LEAST_POINTS = 100
_POINTS_PER_CELL = 4
_GRID_WINDOWS, _GRID_WINDOW_CELLS = 3, 512
_METRES_PER_DEGREE = 111_200.0


def describe_contents(survey: Survey, cmax: float | None, progress: Progress) -> dict[str, Any]:
    """Bounds are in the file's own coordinates, and heights in metres. Without `cmax`, no covariance is fitted."""
    progress.start("read", survey.count)
    low, high, count = np.full(3, np.inf), np.full(3, -np.inf), 0
    classes, sources, samples = Counter[int](), set[int](), []
    random = np.random.default_rng(0)
    fullness = Counter[Window]()
    for held, chunk in _parts(survey, fullness):
        xyz = np.array([chunk.x, chunk.y, chunk.z])
        low, high = np.fmin(low, np.fmin.reduce(xyz, axis=1)), np.fmax(high, np.fmax.reduce(xyz, axis=1))
        count += held
        classes.update({code: n for code, n in enumerate(np.bincount(chunk.classification).tolist()) if n})
        sources.update(np.flatnonzero(np.bincount(chunk.source)).tolist())
        drawn = (random.random(len(chunk)) * survey.count * len(chunk) / held < _SAMPLE_POINTS) & np.isfinite(
            xyz.sum(axis=0)
        )
        samples.append(np.vstack([xyz[:, drawn], chunk.classification[drawn]]))
        progress.advance(held)
    if count == 0:
        raise InputError(f"{survey.path}: it holds no heights. Check that it is the right file.")
    x, y, z, sampled_classes = np.concatenate(samples, axis=1)

    contents = {
        "path": survey.path,
        "kind": survey.kind,
        "crs": survey.crs.name if survey.crs else None,
        "xy_unit": survey.xy_unit.name,
        "z_unit": survey.z_unit.name,
        "z_unit_declared": survey.z_unit_declared,
        "depths": survey.gives_depths,
        "water_level_m": survey.water_level,
        "count": count,
        "bounds": [low[0], low[1], high[0], high[1]],
        "height_range_m": [low[2], high[2]],
    }
    if isinstance(survey, GridSurvey):
        grid = survey.raster.grid
        own: dict[str, Any] = {"columns": grid.width, "rows": grid.height, "cell_m": survey.raster.cell_size()}
        own["voids"] = grid.width * grid.height - count
        covariance = _covariance_of_grid(survey, fullness, cmax) if cmax and count >= _LEAST_POINTS else None
    else:
        # Without class 2, the ground is still among the unclassified points.
        ground_count = classes[GROUND_CLASS] and sum(classes[code] for code in ground_classes(survey))
        ground = np.isin(sampled_classes, ground_classes(survey)) if ground_count else np.ones(x.size, bool)
        x, y = _in_metres(survey, x[ground], y[ground])
        density, covariance = _describe_points(x, y, z[ground], cmax)
        scale = (ground_count or count) / max(x.size, 1)
        own = {"classes": dict(sorted(classes.items())), "source_ids": sorted(sources)}
        own["density_per_m2"] = density and density * scale
    notes = survey.depth_notes
    if isinstance(survey, FaceSurvey):
        own["area_m2"] = area = survey.area * survey.xy_unit.metres**2
        notes = [*notes, f"{survey.path}: its faces cover {area:,.1f} m². The points are samples of them."]
    remarks = {"warnings": survey.warnings, "notes": notes}
    if survey.gives_depths:
        from demassim.update.checks.upside_down import negative_depth_warnings  # it draws in much of the update

        remarks["warnings"] = survey.warnings + negative_depth_warnings(survey, z)
    return contents | own | {"covariance": covariance and describe_empirical(covariance)} | remarks


def _parts(survey: Survey, fullness: Counter[Window]) -> Iterator[tuple[int, PointChunk]]:
    """Points, with the count that they stand for. A grid's windows are counted in `fullness`."""
    if not isinstance(survey, GridSurvey):
        yield from ((len(chunk), chunk) for chunk in survey.chunks())
        return
    windows = list(survey.raster.grid.window.workable(survey.path).tiles(_GRID_WINDOW_CELLS))
    with survey.raster:
        for (count, chunk), window in zip(Threads().map(GridSurvey.outline, survey, windows), windows, strict=True):
            if chunk is not None:
                fullness[window] = count
                yield count, chunk


def _covariance_of_grid(survey: GridSurvey, fullness: Counter[Window], cmax: float) -> EmpiricalCovariance | None:
    grid, size = survey.raster.grid, _GRID_WINDOW_CELLS
    with survey.raster as raster:
        site, most = Site.of(raster), max(fullness.values())
        fullest = [window for window, held in fullness.items() if 2 * held > most]
        spread = np.linspace(0, len(fullest), _GRID_WINDOWS + 2).astype(int)[1:-1]
        windows = [site.in_lattice(fullest[number]) for number in np.unique(spread)]
        anomalies = [site.heights(window) - bcf_trend(site, window, cmax) for window in windows]
    reach = min(max(grid.height, grid.width), size) * site.cell_size / 2
    return grid_covariance(anomalies, site.cell, reach)


def _in_metres(survey: Survey, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
    if survey.crs is not None and survey.crs.is_geographic and y.size:
        return x * _METRES_PER_DEGREE * math.cos(math.radians(np.median(y))), y * _METRES_PER_DEGREE
    return x * survey.xy_unit.metres, y * survey.xy_unit.metres


def _describe_points(
    x: FloatArray, y: FloatArray, z: FloatArray, cmax: float | None
) -> tuple[float | None, EmpiricalCovariance | None]:
    """The density, and the covariance about the BCF trend of the points' own coarse grid."""
    if x.size < _LEAST_POINTS:
        return None, None
    (west, east), (south, north) = np.quantile(x, [0.002, 0.998]), np.quantile(y, [0.002, 0.998])
    longest = max(east - west, north - south)
    cell = max(math.sqrt(_POINTS_PER_CELL * (east - west) * (north - south) / x.size), longest / 2000, 0.01)
    inside = (x >= west) & (x <= east) & (y >= south) & (y <= north)
    column, row, z = (x[inside] - west) / cell, (y[inside] - south) / cell, z[inside]
    shape = int(row.max()) + 1, int(column.max()) + 1
    cells = row.astype(int) * shape[1] + column.astype(int)
    counts = np.bincount(cells, minlength=shape[0] * shape[1])
    density = z.size / (np.count_nonzero(counts) * cell**2)
    if cmax is None:
        return density, None
    means = np.bincount(cells, z, counts.size) / np.where(counts, counts, np.nan)
    anomalies = z - sample_bilinear(bcf(means.reshape(shape), cmax), column, row)
    return density, pair_covariance(column * cell, row * cell, anomalies, cell, longest / 2)


def summarise_contents(contents: dict[str, Any]) -> list[str]:
    west, south, east, north = contents["bounds"]
    assumed = "" if contents["z_unit_declared"] else " (assumed)"
    rows = {
        "CRS": contents["crs"] or "none",
        "units": f"x and y: {contents['xy_unit']}; z: {contents['z_unit']}{assumed}",
        "x, y": f"{west:.10g} to {east:.10g}, {south:.10g} to {north:.10g}",
        "heights": "{:.2f} to {:.2f} m".format(*contents["height_range_m"]),
    }
    if contents["kind"] == "grid":
        title = "a grid of {columns:,} by {rows:,} cells, of which {voids:,} are voids".format(**contents)
        rows["cells"] = "{:.4g} by {:.4g} m".format(*contents["cell_m"])
    else:
        title = f"{contents['count']:,} points"
        rows["classes"] = "; ".join(f"{code}: {count:,}" for code, count in contents["classes"].items())
        rows["source ids"] = f"{len(contents['source_ids'])}"
        if contents["density_per_m2"]:
            rows["density"] = (
                f"{contents['density_per_m2']:.3g} {'ground ' * ('2' in contents['classes'])}points per m²"
            )
    if contents["covariance"]:
        rows["anomalies"] = "Hirvonen C0 {c0_m2:.3g} m² (variance), Ld {ld_m:.3g} m (reach)".format(
            **contents["covariance"]
        )
    return [f"{contents['path']}: {title}", *(f"  {name:<12}{value}" for name, value in rows.items())]
