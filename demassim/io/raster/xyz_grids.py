"""A regular grid that is written as rows of x, y and z, in any order and with any cells left out."""

import math
import threading
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from pyproj import CRS
from pyproj.exceptions import ProjError

from demassim.core.arrays import FloatArray, IntArray
from demassim.core.errors import InputError
from demassim.io.files.gdal import GDAL_ERRORS, open_dataset
from demassim.io.inputs import is_table
from demassim.io.raster.tiles import ALIGNED_WITHIN_CELLS
from demassim.io.reference.crs import WGS84
from demassim.io.reference.vertical_systems import completed, vertical_in_wkt
from demassim.io.tables.columns import name_columns
from demassim.io.tables.headings import read_heading
from demassim.io.tables.layout import Layout, find_layout, find_notations, holds_rows, unit_of

Steps = tuple[float, float]
"""From one column to the next in x, and from one row to the next in y."""

_NODATA = -9999.0
# Coordinates are rounded when they are written.
_ON_LATTICE_WITHIN_CELLS = 0.1
_CELLS_ALWAYS_ALLOWED, _MOST_CELLS_A_POINT = 2**25, 100
_PARSING = threading.Lock()


class _Cells(NamedTuple):
    heights: NDArray[np.float32]
    transform: Affine
    is_geographic: bool
    unit: str | None
    warnings: list[str]


def holds_xyz(path: Path) -> bool:
    try:
        return not path.is_dir() and is_table(path) and (path.suffix.lower() == ".xyz" or holds_rows(path))
    except InputError:  # not text
        return False


class XyzGrid:
    """A file by itself keeps the order of rows that GDAL gives it, but tiles must agree, and are all north-up.

    `steps` are the model's, which a tile of a few cells cannot tell. With them, GDAL is not asked for its view.
    """

    def __init__(self, path: Path, as_tile: bool, steps: Steps | None) -> None:
        self._path, self._file, self._steps = path, path.absolute(), steps
        self._flipped = self.gdal_reads = False
        self._stated: dict[str, Any] = {}
        aux, prj = self._file.with_name(f"{path.name}.aux.xml"), self._file.with_suffix(".prj")
        self.sidecars = [file for file in (aux, prj) if file.is_file()]
        cells = self._cells()
        if cells.heights.size == 1 and not as_tile:
            raise _no_grid(path, "it holds a single point")
        self.warnings = list(cells.warnings)
        self._nodata = _NODATA if np.isnan(cells.heights).any() else None
        self._crs = _crs_in(prj) if prj in self.sidecars else None
        if steps is None or aux in self.sidecars:
            with suppress(*GDAL_ERRORS), open_dataset(self._file, driver="XYZ") as dataset:
                self._compare(dataset, cells, may_flip=not as_tile)
        if self._crs is None and cells.is_geographic:
            self._crs = WGS84.to_wkt()
            self.warnings.append("it has longitudes and latitudes but no CRS, so WGS 84 was assumed.")

    def open(self) -> Any:
        """A rasterio dataset in memory."""
        cells = self._cells()
        heights, transform = _upside_down(cells) if self._flipped else cells[:2]
        layout = {"height": heights.shape[0], "width": heights.shape[1], "count": 1, "dtype": "float32"}
        dataset = open_dataset(
            "xyz", "w+", driver="MEM", transform=transform, crs=self._crs, nodata=self._nodata, **layout
        )
        dataset.write(heights if self._nodata is None else np.where(np.isnan(heights), self._nodata, heights), 1)
        for name, value in ({"units": (cells.unit,)} | self._stated).items():
            if value[0] is not None:
                setattr(dataset, name, value)
        return dataset

    def _cells(self) -> _Cells:
        status = self._file.stat()
        with _PARSING:
            return _read(self._path, self._file, self._steps, (status.st_size, status.st_mtime_ns, status.st_ctime_ns))

    def _compare(self, dataset: Any, cells: _Cells, *, may_flip: bool) -> None:
        """Take what GDAL has from an .aux.xml file, and find whether it sees the same cells."""
        self._crs = dataset.crs.to_wkt() if dataset.crs else self._crs
        self._stated = {key: value for key in ("scales", "offsets", "units") if (value := getattr(dataset, key))[0]}
        flipped = may_flip and dataset.transform.e > 0
        heights, transform = _upside_down(cells) if flipped else cells[:2]
        if dataset.shape != heights.shape:
            return
        near = ALIGNED_WITHIN_CELLS * abs(transform.a)
        corners = ((0, 0), heights.shape[::-1])
        if all(math.dist(transform @ corner, dataset.transform @ corner) <= near for corner in corners):
            void = np.nan if dataset.nodata is None else dataset.nodata
            if np.array_equal(dataset.read(1), np.where(np.isnan(heights), void, heights), equal_nan=True):
                self._flipped, self.gdal_reads, self._nodata = flipped, True, dataset.nodata


def _upside_down(cells: _Cells) -> tuple[NDArray[np.float32], Affine]:
    return cells.heights[::-1], cells.transform @ Affine(1, 0, 0, 0, -1, len(cells.heights))


def _crs_in(prj: Path) -> str:
    try:
        text = prj.read_text(encoding="utf-8-sig", errors="replace").strip()
        return completed(CRS.from_user_input(text), vertical_in_wkt(text)).to_wkt()
    except ProjError:
        raise InputError(f"{prj}: it holds no CRS that is known. Write the CRS there as WKT, or remove it.") from None


@lru_cache(maxsize=8)
def _read(path: Path, file: Path, steps: Steps | None, _stamp: tuple[int, ...]) -> _Cells:
    warnings: list[str] = []
    x, y, z, is_geographic, unit = read_points(path, file, warnings)
    width, height = (abs(steps[0]), abs(steps[1])) if steps else (_spacing(x), _spacing(y))
    width, height = width or height or 1.0, height or width or 1.0
    columns, rows = _on_lattice(path, x - x.min(), width), _on_lattice(path, y.max() - y, height)
    shape = int(rows.max()) + 1, int(columns.max()) + 1
    if math.prod(shape) > max(_CELLS_ALWAYS_ALLOWED, _MOST_CELLS_A_POINT * z.size):
        raise _no_grid(path, "its points are scattered")
    heights, listed = np.full(shape, np.nan, np.float32), np.zeros((shape[0] + 2, shape[1] + 2), bool)
    with np.errstate(over="ignore"):
        z = z.astype(np.float32)
    heights[rows, columns], listed[rows + 1, columns + 1] = z, True
    # Rounded coordinates put any points on some fine lattice, but not next to each other.
    joined = listed[:-2, 1:-1] | listed[2:, 1:-1] | listed[1:-1, :-2] | listed[1:-1, 2:]
    if steps is None and z.size > 3 and joined[rows, columns].mean() < 0.5:
        raise _no_grid(path, "its points are scattered")
    if (twice := np.flatnonzero((heights[rows, columns] != z) & ~np.isnan(z))).size:
        raise _no_grid(path, f"it has two heights at {x[twice[0]]:.10g}, {y[twice[0]]:.10g}")
    transform = Affine(width, 0, float(x.min()) - width / 2, 0, -height, float(y.max()) + height / 2)
    return _Cells(heights, transform, is_geographic, unit, warnings)


def _spacing(coordinates: FloatArray) -> float:
    """0 if all are the same."""
    gaps = np.diff(np.unique(coordinates))
    gaps = gaps[gaps > 1e-11 * np.abs(coordinates).max()]
    if not gaps.size:
        return 0.0
    count = np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean()).sum()
    return float(f"{np.ptp(coordinates) / count:.9g}")


def _on_lattice(path: Path, distances: FloatArray, step: float) -> IntArray:
    numbers = np.rint(distances / step)
    if np.abs(distances / step - numbers).max() > _ON_LATTICE_WITHIN_CELLS:
        raise _no_grid(path, "its points are not evenly spaced")
    return numbers.astype(np.int64)


def _no_grid(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path}: it is not a regular grid, as {cause}. "
        "If it is a survey, name it after the model and keep it out of the model's folder."
    )


class Points(NamedTuple):
    x: FloatArray
    y: FloatArray
    z: FloatArray
    is_geographic: bool
    z_unit: str | None


def read_points(path: Path, file: Path, warnings: list[str]) -> Points:
    """`path` is the name for messages, and `file` is where it lies."""
    from demassim.io.tables.rows import RowReader, Schema  # only here, to spare other grids the import of pyarrow

    layout = find_layout(path if path.absolute() == file else file)
    positions, is_geographic = _columns(path, layout, warnings)
    schema = Schema.of(layout, positions, find_notations(path, layout, list(positions.values())))
    parts = list(RowReader(path, schema, warnings.append).read(file))
    x, y, z = (np.concatenate([part[role] for part in parts] or [np.empty(0)]) for role in "xyz")
    placed = np.isfinite(x + y)
    if not placed.any():
        raise InputError(f"{path}: it holds no points. Copy or download it again.")
    unit = unit_of(layout, positions["z"])
    return Points(x[placed], y[placed], z[placed], is_geographic, unit.name if unit else None)


def _columns(path: Path, layout: Layout, warnings: list[str]) -> tuple[dict[str, int], bool]:
    if layout.header:
        try:
            named = name_columns(path, layout, None, None, in_degrees=False)
            return {role: named.positions[role] for role in "xyz"}, named.geographic
        except InputError:
            roles = [read_heading(heading).role for heading in layout.header]
            # Headings that say nothing leave the usual order, but those that say otherwise must not be overruled.
            usual = (("x", "lon", None), ("y", "lat", None), ("z", None))
            if any(role not in allowed for role, allowed in zip(roles, usual, strict=False)):
                raise InputError(
                    f"{path}: its header ({', '.join(layout.header[:6])}) does not name one x, one y and one height. "
                    "Head those columns x, y and z."
                ) from None
    numbers = [index for index, numeric in enumerate(layout.numeric) if numeric]
    if len(numbers) < 3:
        raise InputError(f"{path}: it has no three columns of numbers. Check that it holds x, y and z.")
    if layout.header or len(numbers) > 3:
        warnings.append("its first three columns of numbers were taken as x, y and z.")
    return dict(zip("xyz", numbers, strict=False)), False
