"""How large a raster's cells are on the ground."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from affine import Affine
from pyproj import CRS, Geod

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.grid import Grid, Window
from demassim.io.reference.crs import horizontal_part, horizontal_unit, is_on_earth, longitudes_near, reproject
from demassim.surface.bilinear import sample_bilinear

# Surveyors take the metres of a national grid as ground metres, and expect volumes that match theirs.
_NEGLIGIBLE_DISTORTION = 0.01
_SITE_COORDINATES = 200_000  # a site grid counts from a round number below this
_FAR_DEGREES = 20.0  # beyond its area of use: no projection is stretched so far on purpose
_PROBE_METRES = 10.0
_LATTICE_CELLS = 32
_WIDEST_HALO, _PROBES_A_SIDE = 512, 9
_SCALE_CELL_METRES = 30.0
_STEPS = {"east": (1, 0), "west": (-1, 0), "north": (0, 1), "south": (0, -1)}


def ground_lengths(crs: CRS | None, x0: FloatArray, y0: FloatArray, x1: FloatArray, y1: FloatArray) -> FloatArray:
    """The lengths in metres of segments that are short beside the Earth."""
    east, north = x1 - x0, y1 - y0
    if crs is not None and crs.is_geographic:
        scale = GroundScale(Grid(Affine.identity(), 1, 1), crs)
        along, up = scale.metres_per_angle((y0 + y1) / 2)
        return np.hypot(longitudes_near(east, 0, crs) * along, north * up)
    cell = _SCALE_CELL_METRES / horizontal_unit(crs).metres
    scale = GroundScale(Grid(Affine.scale(cell), 1, 1), crs)
    matrices = scale.matrices_near(*np.nan_to_num([x0 + x1, y0 + y1]) / (2 * cell))
    return np.hypot(*np.einsum("kij,jk->ik", matrices, [east, north])) / cell


def _compass(crs: CRS | None) -> FloatArray:
    """From steps in x and y to steps east and north. South Africa's axes point west and south, for one."""
    directions = [axis.direction for axis in crs.axis_info] if crs else []
    # GDAL and PROJ put the easting first where it follows a northing. Polar axes both point north, or both south.
    if directions == ["north", "east"] or len(set(directions) & _STEPS.keys()) != 2:
        return np.eye(2)
    return np.array([_STEPS[direction] for direction in directions], dtype=float).T


class GroundScale:
    """Ground metres per cell. In a projection, east and north are those of the map, whichever way its axes point."""

    def __init__(self, grid: Grid, crs: CRS | None) -> None:
        self._grid, self._surroundings = grid, grid.window.grown(_WIDEST_HALO)
        self._crs = horizontal_part(crs) if crs is not None and is_on_earth(crs) else None
        self._geodetic = self._crs.geodetic_crs if self._crs else None
        self._ellipsoid = (self._crs.get_geod() if self._crs else None) or Geod(ellps="WGS84")
        self._radians = self._geodetic.axis_info[0].unit_conversion_factor if self._geodetic else 0.0
        self._unit_metres = horizontal_unit(crs).metres
        self._compass = _compass(self._crs)

    def matrices(self, column: FloatArray, row: FloatArray) -> FloatArray:
        """For each position, the 2 × 2 matrix from steps of (column, row) to metres (east, north)."""
        t = self._grid.transform
        steps = np.array([[t.a, t.b], [t.d, t.e]])
        x, y = self._grid.to_world(column, row)
        if self._crs is None:
            return np.tile(self._unit_metres * steps, (*x.shape, 1, 1))
        if self._crs.is_geographic:
            return np.stack(self.metres_per_angle(y), axis=-1)[..., None] * steps
        return self._compass @ self._stretch(x, y) @ (self._unit_metres * steps)

    def matrix_at(self, column: float, row: float) -> FloatArray:
        is_near = all(
            first <= at <= end for at, (first, end) in zip((row, column), self._surroundings.ranges, strict=True)
        )
        if is_near and self._all_over_the_grid is not None:
            return self._all_over_the_grid[0, 0].copy()
        return self.matrices(np.array([column], dtype=float), np.array([row], dtype=float))[0]

    def areas(self, window: Window) -> FloatArray:
        """Cell areas in m², broadcastable to the window."""
        return self._slowly_varying(window, lambda m: np.abs(np.linalg.det(m))[..., None])[..., 0]

    def inverses(self, window: Window) -> FloatArray:
        """From metres (east, north) to steps of (column, row), broadcastable to [rows, columns, 2, 2]."""
        entries = self._slowly_varying(window, lambda m: np.linalg.inv(m).reshape(*m.shape[:-2], 4))
        return entries.reshape(*entries.shape[:-1], 2, 2)

    def matrices_near(self, column: FloatArray, row: FloatArray) -> FloatArray:
        """As `matrices`, but computed once for all positions that lie close together, which is far quicker."""
        if self._crs is not None and self._crs.is_geographic:
            return self.matrices(column, row)
        spots, which = np.unique(
            np.rint(column / _LATTICE_CELLS) + 1j * np.rint(row / _LATTICE_CELLS), return_inverse=True
        )
        return self.matrices(spots.real * _LATTICE_CELLS, spots.imag * _LATTICE_CELLS)[which]

    def _slowly_varying(self, window: Window, of_matrices: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """Some numbers for each cell, interpolated on a lattice that is fixed to the grid."""
        step = 1 if self._crs is not None and self._crs.is_geographic else _LATTICE_CELLS
        rows = np.arange(window.row, window.end_row, dtype=np.float64)[:, None]
        columns = np.arange(window.column, window.end_column, dtype=np.float64)[None, :]
        if step == 1 or window.is_empty:
            return of_matrices(self.matrices((columns if self._grid.transform.d else columns[:, :1]) + 0.5, rows + 0.5))
        # Most projections are true enough all over a grid, or at least over a window.
        everywhere = self._all_over_the_grid if window.intersection(self._surroundings) == window else None
        if (matrix := self._all_over(window, 3) if everywhere is None else everywhere) is not None:
            return of_matrices(matrix)
        top, left = window.row // step, window.column // step
        lattice = of_matrices(
            self.matrices(
                step * np.arange(left, window.end_column // step + 2.0)[None, :] + 0.5,
                step * np.arange(top, window.end_row // step + 2.0)[:, None] + 0.5,
            )
        )
        across, down = np.meshgrid(columns / step - left + 0.5, rows / step - top + 0.5)
        return np.stack([sample_bilinear(each, across, down) for each in np.moveaxis(lattice, -1, 0)], axis=-1)

    @cached_property
    def _all_over_the_grid(self) -> FloatArray | None:
        return self._all_over(self._surroundings, _PROBES_A_SIDE)

    def _all_over(self, window: Window, probes: int) -> FloatArray | None:
        """The one matrix that holds there, if there is one, in the shape [1, 1, 2, 2]."""
        some = self.matrices(*np.meshgrid(*(np.linspace(*ends, probes) for ends in window.ranges[::-1])))
        return some[:1, :1] if (some == some[0, 0]).all() else None

    def metres_per_angle(self, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Eastwards and northwards, for one unit of a geographic CRS."""
        latitude = np.clip(y * self._radians, -np.pi / 2, np.pi / 2)
        a, e2 = self._ellipsoid.a, self._ellipsoid.es
        w2 = 1 - e2 * np.sin(latitude) ** 2
        return self._radians * a * np.cos(latitude) / np.sqrt(w2), self._radians * a * (1 - e2) / (w2 * np.sqrt(w2))

    def _stretch(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """A site grid often carries the national CRS by mistake, and its metres are those of the ground."""
        stretch = self._projected_stretch(x, y)
        if (stretch != np.eye(2)).any() and self._area_of_use:
            stretch[self._is_stray(x, y, self._area_of_use)] = np.eye(2)
        return stretch

    @cached_property
    def _area_of_use(self) -> tuple[float, ...] | None:
        """West, south, east and north, in degrees. Older WKT leaves it out."""
        assert self._crs is not None
        area = self._crs.area_of_use or (CRS(code).area_of_use if (code := self._crs.to_epsg()) else None)
        return area.bounds if area else None

    def _is_stray(self, x: FloatArray, y: FloatArray, area: tuple[float, ...]) -> BoolArray:
        west, south, east, north = area
        longitude, latitude = np.degrees(np.multiply(reproject(x, y, self._crs, self._geodetic), self._radians))
        half = ((east - west) % 360 or 360) / 2
        aside = np.abs((longitude - west - half + 180) % 360 - 180) - half
        beyond = np.max([aside * np.cos(np.radians(latitude)), south - latitude, latitude - north], axis=0)
        return beyond > np.where(np.maximum(np.abs(x), np.abs(y)) < _SITE_COORDINATES, 0, _FAR_DEGREES)

    def _projected_stretch(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """Ground metres per map metre: the square root of the projection's metric tensor."""
        xx, yy = self._squared_length(x, y, 1, 0), self._squared_length(x, y, 0, 1)
        xy = (self._squared_length(x, y, 1, 1) - self._squared_length(x, y, 1, -1)) / 4
        metric = np.stack([xx, xy, xy, yy], axis=-1).reshape(*x.shape, 2, 2)
        metric[~np.isfinite(metric).all(axis=(-2, -1))] = np.eye(2)
        squares, axes = np.linalg.eigh(metric)
        scales = np.sqrt(np.abs(squares))
        stretch = (axes * scales[..., None, :]) @ np.swapaxes(axes, -1, -2)
        stretch[(np.abs(scales - 1) <= _NEGLIGIBLE_DISTORTION).all(axis=-1)] = np.eye(2)
        return stretch

    def _squared_length(self, x: FloatArray, y: FloatArray, east: int, north: int) -> FloatArray:
        """The squared ground length of a step of (east, north) map metres."""
        half = np.array([-0.5, 0.5]) * _PROBE_METRES / self._unit_metres
        ends = reproject(x[..., None] + east * half, y[..., None] + north * half, self._crs, self._geodetic)
        longitude, latitude = (angle * self._radians for angle in ends)
        normal = self._ellipsoid.a / np.sqrt(1 - self._ellipsoid.es * np.sin(latitude) ** 2)
        geocentric = (
            normal * np.cos(latitude) * np.cos(longitude),
            normal * np.cos(latitude) * np.sin(longitude),
            normal * np.sin(latitude) * (1 - self._ellipsoid.es),
        )
        return np.sum(np.diff(geocentric, axis=-1)[..., 0] ** 2, axis=0) / _PROBE_METRES**2
