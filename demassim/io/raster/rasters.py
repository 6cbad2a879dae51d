"""Reading rasters: heights in metres, voids as NaN, one window at a time."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from pyproj import CRS

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.errors import InputError
from demassim.core.grid import Grid, Window
from demassim.core.run import map_on
from demassim.io.raster.overlay_vrt import Layers
from demassim.io.raster.stores import layers_of, open_store
from demassim.io.raster.tile_folders import TileFolder
from demassim.io.raster.tile_headers import alike_as_one
from demassim.io.raster.tile_zones import ZoneView
from demassim.io.raster.tiles import Tile
from demassim.io.raster.voids import ZEROS_KEPT, VoidRules
from demassim.io.reference.crs import (
    compound,
    horizontal_part,
    horizontal_transformer,
    horizontal_unit,
    longitudes_near,
    measures_depth,
    reproject,
    usual_z_unit,
    vertical_part,
)
from demassim.io.reference.ground_scale import GroundScale
from demassim.io.reference.units import METRE, Unit, parse_z_unit
from demassim.surface.bilinear import sample_bilinear
from demassim.surface.interpolation import HALO, Surface

_SAMPLING_BLOCK = 1024
_ALIGNED_WITHIN_CELLS = 1e-6
BLANK_TAG = "DEMASSIM_BLANK"


def open_raster(
    path: str | os.PathLike[str], *, z_unit: str | None = None, heights: bool = True, nodata: float | None = None
) -> "Raster":
    """Open the first band of a raster, or a folder or glob of tiles. `z_unit` overrides the unit that it declares.

    `nodata` is a further stored value that marks voids; 0 does so only where a wall parts the zeros from the ground.
    With `heights=False`, as for a mask, no unit is applied and only declared voids are voids.
    """
    raster = Raster(Path(path), heights=heights)
    if not heights or is_blank(raster):
        return raster
    raster.void_rules = VoidRules.of_model(nodata)
    if raster.crs is None:
        raster.warn("it has no CRS, so its x and y were taken as metres.")
    raster.check_place()
    if raster.may_hold_depths:
        raster.warn("its CRS measures depths, but its values were taken as heights, positive up.")
    elif raster.called_depth:
        raster.warn("its values are called depths, but were taken as heights, positive up.")
    xy_unit = horizontal_unit(raster.crs)
    if z_unit is not None:
        raster.relabel(parse_z_unit(z_unit))
    elif not raster.z_unit_declared and xy_unit.is_foot:
        raster.warn(f"it declares no unit for heights, so that of x and y was assumed: the {xy_unit.name}.")
    return raster


def all_voids(path: str | os.PathLike[str]) -> InputError:
    return InputError(f"{path}: every cell is a void. Check its nodata value.")


class Raster:
    """A raster on disk, in one file or a folder of tiles. It can be pickled, and read from many threads at once."""

    # Whether other files may be laid on it with no shift between their horizontal datum and its own.
    accept_ballpark = False

    def __init__(self, path: Path, *, heights: bool = True, band: int = 1) -> None:
        self.path = path
        self._warnings: list[str] = []
        self._store = store = open_store(path, self._warnings, heights, band)
        self.grid, self.crs, self.tags = store.grid, store.crs, store.tags
        self.output_dtype, self.nodata = store.output_dtype, store.nodata
        self.uncertainty_band = store.uncertainty_band
        self.positive, self.called_depth = store.positive, store.called_depth
        self.z_unit: Unit = store.declared_z_unit or (usual_z_unit(horizontal_unit(self.crs)) if heights else METRE)
        self.z_unit_declared = store.declared_z_unit is not None
        self.void_rules = VoidRules()
        self._ground = GroundScale(self.grid, self.crs)
        self._in_angles = self.crs is not None and self.crs.is_geographic  # slow to ask in a new thread

    def check_place(self) -> None:
        """Refuse metres that are labelled as degrees: beyond the pole, cells have no size."""
        if self.crs is None or not self._in_angles:
            return
        _, south, _, north = self.grid.bounds
        if abs(south + north) / 2 * self.crs.axis_info[0].unit_conversion_factor > np.pi / 2:
            raise InputError(
                f"{self.path}: its CRS, {self.crs.name}, is in degrees, but its y of {north:.7g} is no latitude. "
                "Give it the right CRS, or none if it is on a site grid."
            )

    def relabel(self, z_unit: Unit) -> None:
        """Take the heights to be in this unit. The CRS follows, so that a copy is labelled rightly."""
        self.z_unit, self.z_unit_declared = z_unit, True
        if self.crs and (vertical := vertical_part(self.crs)):
            # No registered CRS is in centimetres, so the band's label must say that.
            self.crs = compound(horizontal_part(self.crs), vertical, z_unit if z_unit.is_foot else METRE)

    @property
    def files(self) -> list[Path]:
        return self._store.files

    @property
    def layers(self) -> Layers:
        return layers_of(self._store)

    @property
    def zones(self) -> list[ZoneView]:
        """For tiles whose cells differ in width, the model on the cells of each. Otherwise there are none."""
        return self._store.views if isinstance(self._store, TileFolder) else []

    def tiles_in(self, window: Window) -> list[Tile]:
        """Its tiles that meet a window. One file counts as tiles of a round size."""
        return self._store.tiles_in(window)

    @property
    def warnings(self) -> list[str]:
        """What was assumed so far. Reading may add to it."""
        # Two threads can add the same sentence at once.
        return alike_as_one(list(dict.fromkeys(self._warnings)))

    @property
    def may_hold_depths(self) -> bool:
        """Whether only its CRS says that it is positive down. Such files come with either sign, and are read as is."""
        return self.positive is None and measures_depth(self.crs)

    @property
    def has_zero_collar(self) -> bool:
        """Whether what was read so far holds zeros that look like voids, and were kept."""
        return any(warning.endswith(ZEROS_KEPT) for warning in self._warnings)

    def warn(self, sentence: str) -> None:
        self.add_warnings([f"{self.path}: {sentence}"])

    def add_warnings(self, warnings: list[str]) -> None:
        """Whole ones, which may be about a file that was laid on it."""
        self._warnings.extend(warning for warning in warnings if warning not in self._warnings)

    def read(self, window: Window) -> FloatArray:
        """Heights in metres. Voids, and cells beyond the grid, are NaN."""
        values = self.read_stored(window)
        if self.z_unit.metres != 1:
            values *= self.z_unit.metres
        return values

    def read_stored(self, window: Window) -> FloatArray:
        """As `read`, but in the file's own unit."""
        return self._store.read(window, self.z_unit, self.void_rules)

    def sample(self, x: ArrayLike, y: ArrayLike, crs: CRS | None = None, *, nearest: bool = False) -> FloatArray:
        """Bilinear heights in metres at points in `crs` (None: the raster's). Voids get no weight."""
        return self.evaluate(*self._cells_of(x, y, crs), _nearest if nearest else sample_bilinear, 1)

    def interpolate(
        self, x: ArrayLike, y: ArrayLike, method: str, crs: CRS | None = None, workers: int = 1
    ) -> FloatArray:
        """As `sample`, by any method. Unlike there, no height reaches into a void's own cell."""
        return self.interpolate_cells(*self._cells_of(x, y, crs), method, workers)

    def interpolate_cells(self, column: FloatArray, row: FloatArray, method: str, workers: int = 1) -> FloatArray:
        if method == "nearest":
            return self.evaluate(column, row, _nearest, 0, (), workers)
        aspect = self.cell_aspect(self.grid.width / 2, self.grid.height / 2)
        return self.evaluate(
            column, row, lambda values, u, v: Surface(values, method, aspect).at(u, v), HALO, (), workers
        )

    def slopes(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """Degrees from level by the C1 spline, at points of the raster's CRS that lie on its heights."""

        def rises(values: FloatArray, u: FloatArray, v: FloatArray) -> FloatArray:
            surface = Surface(values, "spline")
            return np.column_stack([surface.at(u, v, order) for order in ((1, 0), (0, 1))])

        column, row = self.grid.to_cells(x, y)
        to_cells = np.linalg.inv(self._ground.matrices_near(column, row))
        gradients = np.einsum("ki,kij->jk", self.evaluate(column, row, rises, HALO, (2,)), to_cells)
        return np.degrees(np.arctan(np.hypot(*gradients)))

    def covers(self, x: FloatArray, y: FloatArray) -> BoolArray:
        """Which points, in the raster's CRS, lie on a cell, be it a void or not."""
        return self._holds(*self.grid.to_cells(x, y))

    def read_onto(self, grid: Grid, crs: CRS | None, window: Window, *, nearest: bool = False) -> FloatArray:
        """Values at the cell centres of a window of another grid."""
        shift = self.whole_cell_shift(grid, crs)
        if shift is not None:
            return self.read(window.moved(*shift))
        return self.sample(*grid.centres(window), crs, nearest=nearest)

    def project(self, x: FloatArray, y: FloatArray, crs: CRS | None) -> tuple[FloatArray, FloatArray]:
        """Points in `crs` as coordinates of this raster; NaN where they cannot be transformed."""
        x, y = reproject(x, y, crs, self.crs)
        if self.crs is not None and self._in_angles:
            centre, _ = self.grid.transform @ (self.grid.width / 2, self.grid.height / 2)
            x = longitudes_near(x, centre, self.crs)
        return x, y

    def ground_matrix(self, column: float, row: float) -> FloatArray:
        """The 2 × 2 matrix from steps of (column, row) to ground metres (east, north), at a position."""
        return self._ground.matrix_at(column, row)

    def cell_size(self) -> tuple[float, float]:
        """A cell's width and height in ground metres, in the middle of the raster."""
        width, height = np.hypot(*self.ground_matrix(self.grid.width / 2, self.grid.height / 2))
        return float(width), float(height)

    def cell_aspect(self, column: float, row: float) -> float:
        width, height = np.hypot(*self.ground_matrix(column, row))
        return float(width / height)

    def cells_per_metre(self, window: Window) -> FloatArray:
        """The inverse of `ground_matrix` for each cell, in an array that broadcasts to [rows, columns, 2, 2]."""
        return self._ground.inverses(window)

    def cell_areas(self, window: Window) -> FloatArray:
        """Ground areas in m², broadcastable to the window."""
        return self._ground.areas(window)

    def close(self) -> None:
        """Release the file. A later read opens it again."""
        self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def whole_cell_shift(self, grid: Grid, crs: CRS | None) -> tuple[int, int] | None:
        """(rows, columns) from the cells of `grid` to this raster's, if they are the same cells."""
        if horizontal_transformer(crs, self.crs) is not None:
            return None
        columns, rows = np.array([0.0, grid.width, 0.0]), np.array([0.0, 0.0, grid.height])
        own_columns, own_rows = self.grid.to_cells(*grid.to_world(columns, rows))
        shifts = np.stack([own_rows - rows, own_columns - columns])
        whole = np.round(shifts[:, :1])
        shift = int(whole[0, 0]), int(whole[1, 0])
        # Grids that do not meet may still be the same place, a turn of longitude apart.
        apart = grid.window.moved(*shift).intersection(self.grid.window).is_empty
        return None if apart or np.abs(shifts - whole).max() > _ALIGNED_WITHIN_CELLS else shift

    def _cells_of(self, x: ArrayLike, y: ArrayLike, crs: CRS | None) -> tuple[FloatArray, FloatArray]:
        x, y = np.broadcast_arrays(np.asarray(x, dtype=np.float64), np.asarray(y, dtype=np.float64))
        with np.errstate(invalid="ignore"):
            column, row = self.grid.to_cells(*self.project(x.flatten(), y.flatten(), crs))
        return column.reshape(x.shape), row.reshape(x.shape)

    def _holds(self, column: FloatArray, row: FloatArray) -> BoolArray:
        return (column >= 0) & (column <= self.grid.width) & (row >= 0) & (row <= self.grid.height)

    def evaluate(
        self,
        column: FloatArray,
        row: FloatArray,
        function: Callable[..., FloatArray],
        halo: int,
        each: tuple[int, ...] = (),
        workers: int = 1,
    ) -> FloatArray:
        """`function(heights, columns, rows)` at positions in cells; NaN outside. `each` is the shape of one value.

        It goes block by block, so that points in any order read each cell about once.
        """
        shape, column, row = column.shape, column.ravel(), row.ravel()
        result, inside = np.full((column.size, *each), np.nan), np.flatnonzero(self._holds(column, row))
        # A height comes from its tile's own cells. Derivatives are per cell of `grid`, and so must come from those.
        for zone in () if each else self.zones:
            x, y = self.grid.to_world(column[inside], row[inside])
            own = zone.holds(x, y)
            for points, window, u, v in _by_block(zone.grid, *zone.grid.to_cells(x[own], y[own]), halo):
                heights = zone.read(window, self.z_unit, self.void_rules) * self.z_unit.metres
                result[inside[own][points]] = function(heights, u, v)
            inside = inside[~own]

        def values_in(block: tuple[IntArray, Window, FloatArray, FloatArray]) -> tuple[IntArray, FloatArray]:
            points, window, u, v = block
            return points, function(self.read(window), u, v)

        for points, values in map_on(workers, values_in, _by_block(self.grid, column[inside], row[inside], halo)):
            result[inside[points]] = values
        return result.reshape(shape + each)


def _by_block(
    grid: Grid, column: FloatArray, row: FloatArray, halo: int
) -> Iterator[tuple[IntArray, Window, FloatArray, FloatArray]]:
    """For each block of the grid, the numbers of its points, the window that they need, and their positions in it."""
    cell_row = np.minimum(row.astype(np.int64), grid.height - 1)
    cell_column = np.minimum(column.astype(np.int64), grid.width - 1)
    block = cell_row // _SAMPLING_BLOCK * grid.width + cell_column // _SAMPLING_BLOCK
    order = np.argsort(block, kind="stable")
    for points in np.split(order, np.flatnonzero(np.diff(block[order])) + 1) if order.size else ():
        rows, columns = cell_row[points], cell_column[points]
        top, left = int(rows.min()), int(columns.min())
        window = Window(top, left, int(rows.max()) + 1 - top, int(columns.max()) + 1 - left).grown(halo)
        window = window.intersection(grid.window)
        yield points, window, column[points] - window.column, row[points] - window.row


def _nearest(values: FloatArray, column: FloatArray, row: FloatArray) -> FloatArray:
    """The positions lie on the values, or on their far edges."""
    rows, columns = (np.minimum(at.astype(int), size - 1) for at, size in zip((row, column), values.shape, strict=True))
    return values[rows, columns]


def is_blank(model: Raster) -> bool:
    """Whether it has no heights, and stands only for the cells of a first model."""
    return BLANK_TAG in model.tags
