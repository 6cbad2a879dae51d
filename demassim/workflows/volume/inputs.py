"""Opening the two surfaces of a volume, whatever they are, on one lattice."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
from affine import Affine
from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError, SettingsError
from demassim.core.grid import Grid
from demassim.core.notices import Option, spelled
from demassim.core.run import Run
from demassim.heights.clouds import CloudHeights, Density
from demassim.heights.lattice import Lattice
from demassim.heights.surfaces import Gridded, GridHeights, Heights, WithSigma
from demassim.io.clouds.classes import NOISE_CLASSES, class_table, ground_classes
from demassim.io.files.paths import is_glob
from demassim.io.inputs import expand_paths, is_table
from demassim.io.point_files import Selector, Survey
from demassim.io.raster.datums import DatumShift, check_datum_of_grid, datum_shift
from demassim.io.raster.rasters import Raster, open_raster
from demassim.io.raster.voids import VoidRules
from demassim.io.reference.crs import horizontal_unit, is_on_earth, usual_z_unit, vertical_unit
from demassim.io.reference.frames import BareFrame, Frame
from demassim.io.reference.wrong_units import Claim
from demassim.io.survey.surveys import is_cloud, open_survey
from demassim.update.intake.surveys import name_of
from demassim.workflows.naming import beside

_SAMPLED_POINTS, _SAMPLED_FILES = 200_000, 5
_FRAME_CELLS = 4096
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
    frame: Frame | None = None
    density: Density | None = None
    found_its_sigma: bool = False
    blunders: set[tuple[float, float, float]] = field(default_factory=set)

    def open(self, stack: ExitStack) -> None:
        """A grid at once; points in their own CRS, until `place_in` is called."""
        if files := _point_files(self.path):
            self.surveys = [
                open_survey(file, crs=self.crs, z_unit=self.z_unit, columns=self.columns, nodata=self.nodata)
                for file in files
            ]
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
        return [spelled(each, self._own_flag) for each in said] + self._blunders_said()

    def _blunders_said(self) -> list[str]:
        if not self.blunders:
            return []
        count, (x, y, _) = len(self.blunders), min(self.blunders)
        what = "1 point was left out as a blunder," if count == 1 else f"{count:,} points were left out as blunders,"
        where = f"{'It' if count == 1 else 'One'} is at {x:.9g}, {y:.9g}"
        return [f"{name_of(self.surveys)}: {what} far off the surrounding ground. {where}."]

    @property
    def claim(self) -> Claim:
        first, flag = self.first, f"{self.prefix}z-unit"
        xy_unit = horizontal_unit(first.crs)
        return Claim(self.path, first.z_unit, first.z_unit_declared, xy_unit, flag, self.z_unit is not None)

    def _own_flag(self, option: Option) -> str:
        is_own = option.key in ("crs", "z_unit")
        return option._replace(flag=self.prefix + option.flag.removeprefix("--") if is_own else option.flag).as_flag()

    def place_in(self, frame: Frame, geoid: Path | None, run: Run) -> None:
        """Have points come in the frame's CRS and datum, and learn how dense they are."""
        if self.raster:
            return
        self.frame = frame
        if len(self.surveys) == 1 and (frame.path, frame.crs) == (self.surveys[0].path, self.surveys[0].crs):
            self.surveys[0].adopt_model_datum(geoid)  # the frame is its own, so it has nothing to take from it
        else:
            self.surveys = [survey.placed_in(frame, geoid) for survey in self.surveys]
        run.notes += [note for survey in self.surveys for note in survey.depth_notes]
        found = self._densities(frame)
        if not found and self.classes is None:
            self.classes = tuple(code for code in range(256) if code not in NOISE_CLASSES)
            found = self._densities(frame)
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

    def heights(self, datum: tuple[DatumShift, Raster] | None, max_gap: float | None, run: Run) -> Heights:
        if self.raster:
            return GridHeights(self.raster, conversion=datum)
        assert self.frame is not None and self.density is not None
        max_gap = max_gap or self.density.max_gap
        batches, (spacing, _, wide) = partial(self._batches, run), self.density
        return CloudHeights(batches, self.frame, max_gap, run.scratch, wide, spacing, self.blunders)

    def with_sigma(self, heights: Gridded, lattice: Lattice, stack: ExitStack) -> Gridded:
        if self.sigma is None:
            return heights
        if isinstance(self.sigma, float):
            return WithSigma(heights, self.sigma, lattice)
        return WithSigma(heights, stack.enter_context(open_raster(self.sigma)), lattice)

    def _selector(self, survey: Survey) -> Selector:
        wanted = class_table(ground_classes(survey) if self.classes is None else self.classes)
        return lambda classes, withheld, _: wanted[classes] & ~withheld

    def _densities(self, frame: Frame) -> list[Density]:
        found, count = [], sum(survey.count for survey in self.surveys)
        for survey in sorted(self.surveys, key=lambda each: -each.count):
            for chunk in survey.heights(_SAMPLED_POINTS, self._selector(survey)):
                places = np.unique((chunk.x + 1j * chunk.y)[np.isfinite(chunk.x + chunk.y + chunk.z)])
                if places.size >= 3:
                    cells = np.array(frame.grid.to_cells(places.real, places.imag))
                    east, north = frame.ground_matrix(*np.median(cells, axis=1)) @ cells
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


def conversion_of(surface: Source, base: Source, geoid: Path | None, run: Run) -> tuple[DatumShift, Raster] | None:
    """What brings one grid onto the datum of another."""
    if surface.raster is None or base.raster is None:
        return None
    run.warnings += check_datum_of_grid(base.raster, surface.raster)
    if is_on_earth(surface.raster.crs) != is_on_earth(base.raster.crs):
        run.warnings.append(f"{surface.path}: it or the base has no CRS, so they were taken to share one.")
    shift, doubt = datum_shift(surface.path, surface.raster.crs, base.raster, geoid)
    run.warnings += [f"{surface.path}: {doubt}"] * bool(doubt)
    return (shift, base.raster) if shift else None


def frame_for(sources: list[Source], of_zones: CRS | None) -> Frame:
    """A CRS and cells of about a metre for points, where neither surface is a grid."""
    surveys = [survey for source in sources for survey in source.surveys]
    survey = next((each for each in surveys if each.crs_declared), surveys[0])
    crs = survey.crs or (of_zones if of_zones and of_zones.is_projected else None)
    chunk = next(survey.chunks(_SAMPLED_POINTS), None)
    if chunk is None:
        raise InputError(f"{survey.path}: it holds no points. Check that it is the right file.")
    cell = 1 / (_DEGREE if crs and crs.is_geographic else horizontal_unit(crs).metres)
    x, y = (np.round(np.nanmedian(axis) / cell) * cell for axis in (chunk.x, chunk.y))
    corner = Affine(cell, 0, x, 0, -cell, y) @ Affine.translation(-_FRAME_CELLS / 2, -_FRAME_CELLS / 2)
    z_unit = (
        survey.z_unit
        if survey.z_unit_declared or survey.crs
        else vertical_unit(crs) or usual_z_unit(horizontal_unit(crs))
    )
    frame = BareFrame(survey.path, Grid(corner, _FRAME_CELLS, _FRAME_CELLS), crs, z_unit)
    frame.check_place()
    return frame


def _point_files(path: Path) -> list[Path]:
    """None, if it is a grid or a folder of grids."""
    try:
        files = expand_paths([path]) if path.is_dir() or is_glob(path) else [path]
    except InputError:
        return []
    clouds = [file for file in files if file.is_file() and is_cloud(file)]
    return clouds or (files if all(file.is_file() and is_table(file) for file in files) else [])
