"""A model against a reference grid, on the reference's cells, tile by tile."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from demassim.assess.accuracy import ErrorBatch, HeightErrors
from demassim.assess.checks import UnitCheck
from demassim.assess.findings import Findings, Horizontal, Volume
from demassim.assess.shift import ShiftMap
from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.heights.overview import Overview, round_interval
from demassim.io.raster.rasters import Raster
from demassim.io.raster.resampling import GridPair
from demassim.surface.attributes import Shape, cut_and_fill
from demassim.surface.contours import Displacement, contour_pairs
from demassim.surface.interpolation import Surface

_TILE_SIZE, _HALO = 512, 8
_PATCHES_A_SIDE, _PATCH = 4, 4


@dataclass(frozen=True)
class _Compared:
    heights: FloatArray
    differences: FloatArray
    errors: ErrorBatch
    area_cut_fill: tuple[float, float, float]
    pairs: FloatArray


def against_grid(
    run: Run,
    model: Raster,
    reference: Raster,
    method: str,
    interval: float | None,
    geoid: Path | None,
    units: UnitCheck,
    with_map: bool,
) -> tuple[Findings, FloatArray, Overview]:
    """The findings, a sample of the errors, and a picture."""
    pair = GridPair(model, reference, method, geoid)
    window = pair.window.workable(model.path)
    apart = InputError(
        f"{reference.path}: it has no heights where {model.path} has. Check that they overlap, and their CRS."
    )
    if window.is_empty:
        raise apart
    # Heights in the wrong unit would otherwise first be noticed as too many contours.
    units.apply(run, model, reference, *_glance(pair))
    interval = interval or round_interval(reference, window, run.executor.workers)
    errors, displacement, totals = HeightErrors(), Displacement(), np.zeros(3)
    model_cell = np.linalg.norm(model.ground_matrix(model.grid.width / 2, model.grid.height / 2), axis=0).max()
    overview, shifts = Overview(window, pair.to_ground(window)), ShiftMap(pair, model_cell)
    tiles = list(window.tiles(pair.tile_size(_TILE_SIZE)))
    for found, tile in zip(run.map("compare", _compare, (pair, interval), tiles), tiles, strict=True):
        if found is not None:
            errors.add(found.errors)
            displacement.add(found.pairs)
            totals += found.area_cut_fill
            overview.add(tile, found.heights, found.differences)
            shifts.add(tile, np.isfinite(found.differences))
    if errors.count == 0:
        raise apart
    units.apply(run, model, reference, overview.heights, overview.differences)
    with run.stage("shift"):
        horizontal = Horizontal(interval, **displacement.statistics(), **vars(shifts.fit(run, with_map)))
    if horizontal.mean_displacement_m is None:
        run.notes.append(f"no contours {interval:g} m apart match each other, so there is no mean displacement.")
    if horizontal.shift_m is None:
        run.notes.append("no shift could be found: the ground is too even, or the grids are too unlike or far apart.")
    run.warnings += pair.warnings
    area, cut, fill = totals.tolist()
    findings = Findings(vertical=errors.statistics(), volume=Volume(area, cut, fill, fill - cut), horizontal=horizontal)
    return findings, errors.sample, overview


def _glance(pair: GridPair) -> tuple[FloatArray, FloatArray]:
    """The reference's heights and the differences, in a few small patches."""
    window = pair.window
    rows = np.linspace(window.row, window.end_row, _PATCHES_A_SIDE + 2, dtype=int)[1:-1].tolist()
    columns = np.linspace(window.column, window.end_column, _PATCHES_A_SIDE + 2, dtype=int)[1:-1].tolist()
    patches = [pair.read(Window(row, column, _PATCH, _PATCH)) for row in rows for column in columns]
    model, reference = np.stack(patches, axis=1)
    return reference, model - reference


def _compare(shared: tuple[GridPair, float], tile: Window) -> _Compared | None:
    pair, interval = shared
    window = tile.grown(_HALO)
    model, reference = pair.read(window)
    differences, inner = model - reference, tile.within(window)
    if np.isnan(differences[inner]).all():
        return None
    areas = pair.reference.cell_areas(tile)
    columns, rows = tile.moved(-window.row, -window.column).centres()
    strips = Shape.in_strips(Surface(reference, "spline"), columns, rows, pair.reference.cells_per_metre(tile))
    slopes, compared = np.concatenate([strip.slope() for strip in strips]), np.isfinite(differences[inner])
    # The squares between centres reach one cell into the next tile.
    squares = Window(tile.row, tile.column, tile.height + 1, tile.width + 1).within(window)
    pairs = contour_pairs(model[squares], reference[squares], pair.to_ground(tile), interval)
    sizes = float((compared * areas).sum()), *cut_and_fill(differences, _HALO, areas)
    errors = ErrorBatch.of(differences[inner][compared], slopes[compared])
    return _Compared(reference[inner], differences[inner], errors, sizes, pairs)
