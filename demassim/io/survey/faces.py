"""A CAD surface as a survey: points so close together on its faces that they keep its shape."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from affine import Affine

from demassim.core.errors import InputError
from demassim.core.grid import Grid
from demassim.geostat.faces import Faces
from demassim.io.cad.drawings import Drawing, Layer, listed
from demassim.io.point_files import PointChunk, Selector, Survey
from demassim.io.raster.output import RasterWriter
from demassim.io.raster.rasters import Raster
from demassim.io.reference.crs import site_grid
from demassim.io.reference.frames import Frame
from demassim.io.survey.vectors import declared_by_cad

_FEWEST, _USUAL, _MOST = 2000, 360_000, 2_000_000  # points
_POINTS_A_FACE = 16
_MOST_OVERLAP = 0.001
_TILE = 512


class FaceSurvey(Survey):
    """Its points lie on a lattice, `spacing` apart in its own x and y. `faces_on` gives the faces themselves."""

    kind = "table"

    def __init__(
        self, drawing: Drawing, layers: dict[str, Layer], model: Frame | None, crs: str | None, z_unit: str | None
    ) -> None:
        path, names = drawing.path, listed(list(layers))
        super().__init__(path, model, declared_by_cad(path, drawing.crs, drawing.unit, model, crs), crs, z_unit)
        for sentence in drawing.warnings:
            self._warn(sentence)
        corners = np.concatenate([faces for layer in layers.values() for faces in layer.faces])
        if not np.isfinite(corners).all():
            raise InputError(f"{path}: some corners of {names} have no height. Export the surface again, in 3D.")
        # Drawings often hold a face twice.
        order = np.lexsort((corners[..., 1], corners[..., 0]))
        faces = Faces(np.unique(np.take_along_axis(corners, order[..., None], 1), axis=0))
        if not faces.areas.size:
            raise InputError(f"{path}: the faces of {names} cover no ground. Export the terrain, with z upwards.")
        if (share := faces.overlapped()) > _MOST_OVERLAP:
            raise InputError(
                f"{path}: about {share:.1%} of the faces of {names} lie over one another, so they are not one surface. "
                "Choose or export only one, without the sides and bottom of a solid."
            )
        self._corners, self.area = faces.corners, float(faces.areas.sum())
        wanted = max(_POINTS_A_FACE * faces.areas.size, _USUAL)
        if isinstance(model, Raster):
            wanted = round(4 * self.area * self.xy_unit.metres**2 / math.prod(model.cell_size()))
        self.count = min(max(wanted, _FEWEST), _MOST)
        self.spacing = math.sqrt(self.area / self.count)
        self.days_seen = set()

    def chunks(self, size: int = 1_000_000, select: Selector | None = None) -> Iterator[PointChunk]:
        grid, faces = self._on_own_grid(self.spacing)
        for tile in grid.window.tiles(min(math.isqrt(size), _TILE)):
            heights = faces.heights_in(tile)
            rows, columns = np.nonzero(np.isfinite(heights))
            x, y = grid.to_world(columns + tile.column + 0.5, rows + tile.row + 0.5)
            yield from self._as_ground(x, y, heights[rows, columns], select)

    def faces_on(self, grid: Grid) -> Faces:
        """In the columns and rows of a grid in the frame's CRS, with heights in metres on its datum."""
        x, y, z = self._corners.reshape(-1, 3).T.copy()
        x, y = self._to_model(x, y)
        z = self._as_heights(z * self.z_unit.metres)
        if self._datum_shift is not None:
            z = self._datum_shift.convert(x, y, z)
        if not np.isfinite(x + y + z).all():
            raise InputError(f"{self.path}: some of its corners cannot be converted. Check its CRS, and any geoid.")
        return Faces(np.column_stack([*grid.to_cells(x, y), z]).reshape(-1, 3, 3))

    def as_raster(self, scratch: Path) -> Raster:
        """Its heights in fine cells of its own CRS, under its own name. They are kept in the file `scratch`."""
        grid, faces = self._on_own_grid(self.spacing if self._model else math.sqrt(self.area / _MOST))
        crs = self.crs or site_grid(self.xy_unit)
        with RasterWriter(scratch, grid, crs, dtype="float32", nodata=None, unit=self.z_unit.name) as writer:
            for tile in grid.window.tiles(_TILE):
                if np.isfinite(heights := faces.heights_in(tile)).any():
                    writer.write(tile, heights)
        raster = Raster(scratch)
        raster.path = self.path
        raster.add_warnings(self.warnings)
        return raster

    def _on_own_grid(self, cell: float) -> tuple[Grid, Faces]:
        (west, south, _), (east, north, _) = self._corners.min(axis=(0, 1)), self._corners.max(axis=(0, 1))
        faces = Faces((self._corners - [west, north, 0]) / [cell, -cell, 1])
        shape = math.ceil((north - south) / cell), math.ceil((east - west) / cell)
        return Grid(Affine(cell, 0, west, 0, -cell, north), *shape), faces
