"""One band of one raster file: its header, and its values with voids as NaN."""

import math
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from rasterio.enums import ColorInterp, MaskFlags

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.core.run import available_cores
from demassim.io.files.addresses import count_fetched
from demassim.io.files.gdal import GDAL_ERRORS, cause_of, reading
from demassim.io.files.remote import FetchError, PassingError, Remote, not_for_a_vrt, retrying
from demassim.io.raster import raster_header, voids
from demassim.io.raster.ascii_grids import scan_ascii_grid
from demassim.io.raster.metadata import scaling
from demassim.io.raster.sources import RasterSource, check_grid_size, check_storage, find_source, part_of_mosaic
from demassim.io.raster.tiles import Storage, Tile, name_by_corner, places_like, round_tile
from demassim.io.raster.vrt import covered_cells, read_vrt
from demassim.io.raster.xyz_grids import Steps
from demassim.io.reference.units import METRE, Unit

Result = TypeVar("Result")

_WIDEST_BLOCK = 2048
_LEAST_WALL = 1.0  # m, round a collar
_HIGHEST_QUAY = 5.0  # m: zeros behind a lower wall are no cause for a warning


@contextmanager
def opening(path: Path) -> Iterator[None]:
    try:
        with reading():
            yield
    except GDAL_ERRORS as error:
        cause = cause_of(error).replace(f"'{path.absolute()}' ", "")
        raise InputError(
            f"{path}: it cannot be opened as a raster ({cause}). Check that it is whole, and a grid."
        ) from None


@contextmanager
def reading_cells(path: Path) -> Iterator[None]:
    try:
        yield
    except GDAL_ERRORS as error:
        raise InputError(
            f"{path}: it is damaged or cut short ({cause_of(error)}). Copy or download it again."
        ) from None


def unit_of_sources(path: Path, source: RasterSource) -> Unit | None:
    """The unit of a mosaic's first source if that is not the metre, which gdalbuildvrt does not pass on."""
    with suppress(InputError):
        unit = RasterFile(source.files[0], []).declared_z_unit if source.files else None
        if unit not in (None, METRE) and not ((vrt := read_vrt(path)) and vrt.rescales):
            return unit
    return None


class RasterFile:
    """It can be pickled, and read from many threads at once. What it assumes is added to `warnings`."""

    def __init__(
        self,
        path: Path,
        warnings: list[str],
        *,
        heights: bool = True,
        band: int = 1,
        as_tile: bool = False,
        steps: Steps | None = None,
    ) -> None:
        self.path, self._driver = path, ""
        self._warnings, self._heights, self._band = warnings, heights, band
        self._start_pool()
        self._counted: set[tuple[int, int]] = set()
        self._walls: dict[float, float] = {}
        with opening(path):
            self._vrt = vrt = read_vrt(path)
            self._in_parts = vrt if vrt and vrt.is_read_in_parts else None
            if self._in_parts:
                self._source = part_of_mosaic(self._in_parts, None)
            else:
                self._source = find_source(path, as_tile=as_tile, steps=steps)
            for sentence in self._source.xyz.warnings if self._source.xyz else ():
                self._warn(sentence)
            self._patiently(self._read_header)

    def _start_pool(self) -> None:
        """A GDAL dataset serves one thread at a time, and has its own cache of blocks.

        Windows that overlap would have each dataset decode the same blocks, so they take turns on fewer.
        """
        self._idle_datasets: list[Any] = []
        self._turns = threading.Semaphore(max(available_cores() // 2, 1))

    def _read_header(self) -> None:
        with reading(network=self._source.network), self._source.open() as dataset:
            self._describe(dataset)
            if self._source.remote and dataset.block_shapes[0][1] == dataset.width > _WIDEST_BLOCK:
                self._warn("it is stored in rows, not tiles, so whole rows were fetched. A COG would be quicker.")

    def _patiently(self, work: Callable[[], Result]) -> Result:
        """GDAL neither says why a server failed it, nor tries every kind of read again."""

        def once(remote: Remote) -> Result:
            try:
                return work()
            except GDAL_ERRORS:
                remote.check_unchanged()
                self.close()
                again = replace(remote, visit=uuid.uuid4().hex)
                self._source = replace(self._source, name=again.gdal_name(), remote=again)
                raise PassingError(
                    f"{self.path}: a part of it could not be fetched, or is damaged. Try again, or download it."
                ) from None

        return retrying(partial(once, self._source.remote)) if self._source.remote else work()

    def _describe(self, dataset: Any) -> None:
        path, index = self.path, self._band - 1
        self._files = [] if self._in_parts else self._source.files_with(dataset)
        self._files += self._source.xyz.sidecars if self._source.xyz else []
        self.grid = raster_header.read_grid(path, dataset)
        check_grid_size(path, self.grid)
        self.crs = raster_header.read_crs(path, self._source, dataset, self._warnings)
        if dataset.dtypes[index].startswith("complex"):
            raise InputError(f"{path}: it holds complex numbers, not heights. Use the elevation raster.")
        check_storage(path, dataset)
        self._driver, self._dtype = dataset.driver, np.dtype(dataset.dtypes[index])
        self._block_shape = dataset.block_shapes[index]
        precise = self._dtype == np.float64
        if self._driver == "AAIGrid":
            with self._source.stored_file() as file, file.open("rb") as text:
                precise = scan_ascii_grid(path, text, self.grid.width * self.grid.height)
        self.output_dtype = np.dtype(np.float64 if precise else np.float32)
        self.nodata: float | None = dataset.nodatavals[index]
        self.tags: dict[str, str] = raster_header.read_tags(dataset, self.crs)
        self.uncertainty_band = raster_header.uncertainty_band(dataset)
        self._scale, self._offset = scaling(dataset, index)
        if self._scale == 0 or not math.isfinite(self._scale + self._offset):
            raise InputError(f"{path}: its scale or offset is not a usable number. Export it again.")
        flags = dataset.mask_flag_enums[index]
        self._has_mask = MaskFlags.per_dataset in flags or (self._driver != "DMZ" and not flags)
        # GDAL makes a mask of an alpha band only in some data types, and only where there is no nodata value.
        alphas = [band for band, colour in enumerate(dataset.colorinterp, start=1) if colour == ColorInterp.alpha]
        self._alpha = alphas[-1] if alphas and alphas[-1] != self._band and MaskFlags.alpha not in flags else None
        self._rectangles = self._vrt.places_in_band(self._band) if self._vrt else None
        self.declared_z_unit: Unit | None = None
        self.positive = raster_header.positive_direction(dataset)
        self.called_depth = self.positive is None and raster_header.is_called_depth(dataset)
        if self._heights:
            raster_header.check_holds_heights(path, dataset, self._warnings)
            declared = raster_header.declared_z_unit(path, dataset, self.crs, self._warnings)
            self.declared_z_unit = (self._unit_of_sources() or declared) if declared in (None, METRE) else declared
            if self._band == 1 and self.positive == "down":
                self._warn("its values are depths, positive down, and were turned into heights.")
                self._scale, self._offset = -self._scale, -self._offset

    def _unit_of_sources(self) -> Unit | None:
        unit = unit_of_sources(self.path, self._source)
        if unit is not None:
            self._warn(f"the unit of its heights was taken from its first source: the {unit.name}.")
        return unit

    @property
    def files(self) -> list[Path]:
        sources = map(Path, self._in_parts.files) if self._in_parts else self._files
        return list(dict.fromkeys([self.path, *sources]))

    @property
    def is_xyz(self) -> bool:
        return self._source.xyz is not None

    @property
    def storage(self) -> Storage:
        source = self._source
        if source.remote:
            raise not_for_a_vrt(self.path)
        plain = not source.is_dmz and source.name == str(source.file)
        gdal_reads = source.xyz.gdal_reads if source.xyz else plain or self._in_parts is not None
        return Storage(self.nodata, self._scale, self._offset, self._has_mask, gdal_reads)

    def tiles_in(self, window: Window) -> list[Tile]:
        """The parts in which a changed copy is kept: a mosaic's sources, or tiles of a round size."""
        if self._vrt and self._vrt.lies_cell_for_cell(self.grid.window):
            return self._vrt.tiles_in(window, self.storage)
        grid, stem = self.grid, self.path.name.partition(".")[0]
        return [
            Tile("", name_by_corner(stem, grid, place), place.intersection(grid.window), self.storage)
            for place in places_like(round_tile(grid), window.intersection(grid.window))
        ]

    def read(self, window: Window, z_unit: Unit, rules: voids.VoidRules) -> FloatArray:
        """Values in the file's own unit, which is `z_unit`. Voids, and cells beyond the grid, are NaN."""
        values = self._read_unscaled(window)
        if rules.nodata is not None:
            with np.errstate(over="ignore"):
                values[values == (np.float32(rules.nodata) if self._dtype == np.float32 else rules.nodata)] = np.nan
        if self._heights:
            low, high = (extreme.reduce(values, axis=None, initial=np.nan) for extreme in (np.fmin, np.fmax))
            self._drop_collars(values, low, z_unit, rules)
            self._drop_undeclared_voids(values, (low, high), window, z_unit)
        if (self._scale, self._offset) != (1, 0):
            values = values * self._scale + self._offset
        return values

    def warn_into(self, warnings: list[str]) -> None:
        """Send what reading will assume to another list than what opening did."""
        self._warnings = warnings

    def close(self) -> None:
        """Release the file, unless a thread is reading it. A later read opens it again."""
        with suppress(IndexError), reading(self._driver):
            while True:
                self._idle_datasets.pop().close()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_idle_datasets": None, "_turns": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._start_pool()

    def _warn(self, sentence: str) -> None:
        warning = f"{self.path}: {sentence}"
        if warning not in self._warnings:
            self._warnings.append(warning)

    @contextmanager
    def _borrowed_dataset(self, window: Window) -> Iterator[Any]:
        if self._in_parts:
            with reading(), part_of_mosaic(self._in_parts, window).open() as part:
                yield part
            return
        sides = zip(window.ranges, self._block_shape, self.grid.window.shape, strict=True)
        cuts_blocks = any(edge % block for edges, block, size in sides for edge in edges if edge != size)
        with self._turns if cuts_blocks and not self._source.remote else nullcontext():
            try:
                dataset = self._idle_datasets.pop()
            except IndexError:
                dataset = self._source.open()
            try:
                with reading(self._driver, self._source.network):
                    yield dataset
            finally:
                self._idle_datasets.append(dataset)

    def _read_unscaled(self, window: Window) -> FloatArray:
        """The numbers in the file, with declared voids as NaN."""
        inside = window.intersection(self.grid.window)
        if inside.is_empty:
            return np.full((max(window.height, 0), max(window.width, 0)), np.nan)
        with reading_cells(self.path):
            stored, valid = self._patiently(partial(self._read_stored, inside))
        if self.nodata is not None:
            # The comparison is in the file's precision, where a nodata value that is too large overflows.
            with np.errstate(over="ignore"):
                valid &= stored != self.nodata
        if self._rectangles is not None:
            valid &= covered_cells(self._rectangles, inside)
        if inside == window and valid.all():
            return stored.astype(np.float64)
        values = np.full(window.shape, np.nan)
        np.copyto(values[inside.within(window)], stored, where=valid)
        return values

    def _read_stored(self, window: Window) -> tuple[NDArray[Any], BoolArray]:
        with self._borrowed_dataset(window) as dataset:
            stored = dataset.read(self._band, window=window.ranges)
            valid = np.isfinite(stored)
            if self._has_mask:
                valid &= dataset.read_masks(self._band, window=window.ranges) != 0
            if self._alpha:
                valid &= dataset.read(self._alpha, window=window.ranges) > 0
            if self._source.remote:
                self._count_blocks(dataset, window)
        return stored, valid

    def _count_blocks(self, dataset: Any, window: Window) -> None:
        """GDAL does not tell what it has fetched."""
        sides = zip(window.ranges, self._block_shape, strict=True)
        blocks = set(product(*(range(first // side, (end - 1) // side + 1) for (first, end), side in sides)))
        for row, column in blocks - self._counted:
            self._counted.add((row, column))
            count_fetched(int(dataset.get_tag_item(f"BLOCK_SIZE_{column}_{row}", "TIFF", bidx=self._band) or 0))

    def _drop_collars(self, values: FloatArray, lowest: float, z_unit: Unit, rules: voids.VoidRules) -> None:
        for filler in voids.FILLERS:
            if not lowest <= filler or (filler == 0 and rules.zero_collars == "keep") or filler not in values:
                continue
            if filler not in self._walls:
                self._walls[filler] = voids.wall_around(filler, self._glance, self.grid.window)
            wall = self._walls[filler] * abs(self._scale) * z_unit.metres
            if wall > _LEAST_WALL and (filler or rules.zero_collars == "void"):
                values[values == filler] = np.nan
                self._warn(f"{filler:.0f} is not declared as nodata, but was taken to mark voids.")
            elif wall > _HIGHEST_QUAY:
                self._warn(voids.ZEROS_KEPT)

    def _glance(self, window: Window) -> FloatArray:
        """A damaged part, or a mosaic's missing source, is an error only where its heights are wanted."""
        try:
            return self._read_unscaled(window)
        except FetchError:
            raise
        except InputError:
            return np.full(window.shape, np.nan)

    def _drop_undeclared_voids(
        self, values: FloatArray, extremes: tuple[float, float], window: Window, z_unit: Unit
    ) -> None:
        scale, offset = self._scale * z_unit.metres, self._offset * z_unit.metres
        markers = voids.void_markers(self._dtype, scale, offset)
        is_earthly = all(voids.LOWEST_METRES <= each * scale + offset <= voids.HIGHEST_METRES for each in extremes)
        if is_earthly and np.abs(extremes).max() < np.abs(markers).min():
            return
        if voids.suspect_cells(values, markers).any():
            found = voids.undeclared_voids(self._read_unscaled(window.grown(1)), markers)
            for marker in np.unique(values[found].clip(-voids.HUGE, voids.HUGE)):
                if abs(marker) < voids.HUGE:
                    self._warn(f"{marker:.0f} is not declared as nodata, but was taken to mark voids.")
                elif abs(self.nodata or 0) < voids.HUGE:
                    self._warn("values beyond 1e20 are not declared as nodata, but were taken to mark voids.")
            values[found] = np.nan
        for extreme in (np.fmin, np.fmax):
            height = extreme.reduce(values, axis=None, initial=np.nan) * scale + offset
            if height < voids.LOWEST_METRES or height > voids.HIGHEST_METRES:
                self._warn("some of its heights are beyond any on Earth. Check its unit and its nodata value.")
