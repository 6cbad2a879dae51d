"""Opening the two surfaces of a volume, whatever they are, on one lattice."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError, SettingsError
from demassim.core.grid import Window
from demassim.core.notices import Option, spelled
from demassim.core.run import Run
from demassim.heights.clouds import Density, PointHeights
from demassim.heights.lattice import Lattice
from demassim.heights.surfaces import GridHeights, Heights, WithSigma
from demassim.io.clouds.classes import NOISE_CLASSES, class_table, ground_classes
from demassim.io.files.paths import CLOUD_SUFFIXES, first_bytes, is_glob
from demassim.io.inputs import expand_paths, is_table
from demassim.io.point_files import Selector, Survey
from demassim.io.raster.datums import check_datum_of_grid, datum_shift
from demassim.io.raster.rasters import Raster, open_raster
from demassim.io.raster.voids import VoidRules
from demassim.io.reference.crs import horizontal_unit, is_on_earth
from demassim.io.reference.wrong_units import Claim
from demassim.io.survey.surveys import open_survey
from demassim.update.intake.surveys import name_of
from demassim.workflows.naming import beside

_SAMPLED_POINTS, _SAMPLED_FILES = 200_000, 5
_STAND_IN_CELLS = 4096
_DEGREE = 111_000.0  # m


@dataclass
class Source:
    """One surface, with the options that are its own. Their flags start with `prefix`."""

    path: Path
    prefix: str
    crs: str | None
    z_unit: str | None
    sigma: float | Path | None
    columns: str | None
    classes: tuple[int, ...] | None
    nodata: float | None
    raster: Raster | None = None
    surveys: list[Survey] = field(default_factory=list)
    density: Density | None = None
    found_its_sigma: bool = False

    def open(self, stack: ExitStack) -> None:
        """A grid at once; points in their own CRS, until `place_on` is called."""
        if files := _point_files(self.path):
            self.surveys = self._opened(files, None)
            return
        if self.crs is not None:
            raise SettingsError(f"{self.prefix}crs is for points. Give {self.path} its CRS, as with rio edit-info.")
        self.raster = stack.enter_context(open_raster(self.path, z_unit=self.z_unit))
        self.raster.void_rules = VoidRules.of_survey(self.nodata)
        own = beside(self.path, f"_sigma{self.path.suffix}")
        if self.sigma is None and own.is_file():
            self.sigma, self.found_its_sigma = own, True

    @property
    def files(self) -> list[Path]:
        own = self.raster.files if self.raster else [survey.path for survey in self.surveys]
        return [*own, *([self.sigma] if isinstance(self.sigma, Path) else [])]

    @property
    def first(self) -> Raster | Survey:
        return self.raster or self.surveys[0]

    @property
    def warnings(self) -> list[str]:
        said = self.raster.warnings if self.raster else [each for survey in self.surveys for each in survey.warnings]
        return [spelled(each, self._own_flag) for each in said]

    @property
    def claim(self) -> Claim:
        first, flag = self.first, f"{self.prefix}z-unit"
        xy_unit = horizontal_unit(first.crs)
        return Claim(self.path, first.z_unit, first.z_unit_declared, xy_unit, flag, self.z_unit is not None)

    def _own_flag(self, option: Option) -> str:
        is_own = option.key in ("crs", "z_unit")
        return option._replace(flag=self.prefix + option.flag.removeprefix("--") if is_own else option.flag).as_flag()

    def place_on(self, model: Raster, geoid: Path | None, run: Run) -> None:
        """Have points come in the model's CRS and datum, and learn how dense they are."""
        if self.raster:
            return
        if len(self.surveys) > 1 or model.path != self.surveys[0].path or model.crs != self.surveys[0].crs:
            self.surveys = self._opened([survey.path for survey in self.surveys], model)
        for survey in self.surveys:
            survey.adopt_model_datum(geoid)
        run.notes += [note for survey in self.surveys for note in survey.depth_notes]
        found = self._densities(model)
        if not found and self.classes is None:
            self.classes = tuple(code for code in range(256) if code not in NOISE_CLASSES)
            found = self._densities(model)
            run.warnings += [
                f"{name_of(self.surveys)}: it has no ground points (class 2), so all its points were used, plants and "
                "machines too. Choose others with --classes, or classify it with `demassim ground`."
            ] * bool(found)
        if not found:
            raise InputError(f"{self.path}: it has fewer than three points to measure. Check the file, and --classes.")
        self.density = Density(*np.median(found, axis=0).tolist())._replace(wide=max(each.wide for each in found))

    def cell(self) -> float:
        """The size in metres of the cells that would do it justice."""
        return (
            self.density.cell if self.density else math.sqrt(math.prod(self.raster.cell_size() if self.raster else ()))
        )

    def heights(
        self, lattice: Lattice, wanted: Window | None, datum: tuple[Any, Raster] | None, max_gap: float | None, run: Run
    ) -> Heights:
        if self.raster:
            return GridHeights(self.raster, lattice, datum)
        assert self.density is not None
        with run.stage("read", len(self.surveys)):
            return PointHeights(self._batches(run), lattice, wanted, self.density.wide, max_gap, run.scratch)

    def with_sigma(self, heights: Heights, lattice: Lattice, stack: ExitStack) -> Heights:
        if self.sigma is None:
            return heights
        if isinstance(self.sigma, float):
            return WithSigma(heights, self.sigma, lattice)
        return WithSigma(heights, stack.enter_context(open_raster(self.sigma)), lattice)

    def _opened(self, files: list[Path], model: Raster | None) -> list[Survey]:
        options: dict[str, Any] = {"crs": self.crs, "z_unit": self.z_unit, "columns": self.columns}
        return [open_survey(file, model, nodata=self.nodata, **options) for file in files]

    def _selector(self, survey: Survey) -> Selector:
        wanted = class_table(ground_classes(survey) if self.classes is None else self.classes)
        return lambda classes, withheld, _: wanted[classes] & ~withheld

    def _densities(self, model: Raster) -> list[Density]:
        found, count = [], sum(survey.count for survey in self.surveys)
        for survey in sorted(self.surveys, key=lambda each: -each.count):
            for chunk in survey.heights(_SAMPLED_POINTS, self._selector(survey)):
                places = np.unique((chunk.x + 1j * chunk.y)[np.isfinite(chunk.x + chunk.y + chunk.z)])
                if places.size >= 3:
                    cells = np.array(model.grid.to_cells(places.real, places.imag))
                    east, north = model.ground_matrix(*np.median(cells, axis=1)) @ cells
                    found.append(Density.of(east, north, count))
                    break
            if len(found) == _SAMPLED_FILES:
                break
        return found

    def _batches(self, run: Run) -> Iterator[FloatArray]:
        for survey in self.surveys:
            for chunk in survey.heights(select=self._selector(survey)):
                yield np.array([chunk.x, chunk.y, chunk.z])
            run.progress.advance()


def conversion_of(surface: Source, base: Source, geoid: Path | None, run: Run) -> tuple[Any, Raster] | None:
    """What brings one grid onto the datum of another."""
    if surface.raster is None or base.raster is None:
        return None
    run.warnings += check_datum_of_grid(base.raster, surface.raster)
    if is_on_earth(surface.raster.crs) != is_on_earth(base.raster.crs):
        run.warnings.append(f"{surface.path}: it or the base has no CRS, so they were taken to share one.")
    shift, doubt = datum_shift(surface.path, surface.raster.crs, base.raster, geoid)
    run.warnings += [f"{surface.path}: {doubt}"] * bool(doubt)
    return (shift, base.raster) if shift else None


def stand_in_for(sources: list[Source], of_zones: CRS | None, scratch: Path) -> Raster:
    """An empty model that gives points a CRS and a lattice, where neither surface is a grid."""
    surveys = [survey for source in sources for survey in source.surveys]
    survey = next((each for each in surveys if each.crs_declared), surveys[0])
    crs = survey.crs or (of_zones if of_zones and of_zones.is_projected else None)
    chunk = next(survey.chunks(_SAMPLED_POINTS), None)
    if chunk is None:
        raise InputError(f"{survey.path}: it holds no points. Check that it is the right file.")
    cell = 1 / (_DEGREE if crs and crs.is_geographic else horizontal_unit(crs).metres)
    x, y = (np.round(np.nanmedian(axis) / cell) * cell for axis in (chunk.x, chunk.y))
    corner = Affine(cell, 0, x, 0, -cell, y) @ Affine.translation(-_STAND_IN_CELLS / 2, -_STAND_IN_CELLS / 2)
    layout = {"height": _STAND_IN_CELLS, "width": _STAND_IN_CELLS, "count": 1, "dtype": "float32", "nodata": np.nan}
    path = scratch / "lattice.tif"
    rasterio.open(path, "w", "GTiff", crs=crs, transform=corner, tiled=True, sparse_ok=True, **layout).close()
    model = Raster(path)
    model.path, model.crs = survey.path, crs
    model.check_place()
    if survey.z_unit_declared or survey.crs:
        model.z_unit = survey.z_unit
    return model


def _point_files(path: Path) -> list[Path]:
    """None, if it is a grid or a folder of grids."""
    try:
        files = expand_paths([path]) if path.is_dir() or is_glob(path) else [path]
    except InputError:
        return []
    clouds = [file for file in files if file.is_file() and _is_cloud(file)]
    return clouds or (files if all(file.is_file() and is_table(file) for file in files) else [])


def _is_cloud(file: Path) -> bool:
    return file.suffix.lower() in CLOUD_SUFFIXES or first_bytes(file, 4) == b"LASF"
