"""Opening the two surfaces of a volume, whatever they are, on one lattice."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import shapely
from affine import Affine
from pyproj import CRS

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError, SettingsError
from demassim.core.grid import Grid, Window
from demassim.core.notices import Option, code_of, spelled
from demassim.core.run import Run
from demassim.heights.clouds import CloudHeights, Density
from demassim.heights.lattice import Lattice
from demassim.heights.surfaces import Gridded, GridHeights, OnFaces, WithSigma
from demassim.io.cad.reading import is_cad
from demassim.io.clouds.classes import CUT_OFF, NOISE_CLASSES, class_table, ground_classes
from demassim.io.files.addresses import is_remote
from demassim.io.files.paths import is_glob
from demassim.io.inputs import expand_paths, is_table
from demassim.io.point_files import Selector, Survey
from demassim.io.raster.datums import DatumShift, check_datum_of_grid, datum_shift
from demassim.io.raster.rasters import Raster, open_raster
from demassim.io.raster.voids import VoidRules
from demassim.io.reference.crs import (
    horizontal_unit,
    is_on_earth,
    rough_metres_per_unit,
    site_grid,
    usual_z_unit,
    vertical_unit,
)
from demassim.io.reference.frames import BareFrame, Frame
from demassim.io.reference.units import FOOT, METRE, US_FOOT, Unit, unit_named
from demassim.io.reference.wrong_units import Claim
from demassim.io.survey.codes import odd_code_warnings
from demassim.io.survey.faces import FaceSurvey
from demassim.io.survey.surveys import is_cloud, name_of, open_survey
from demassim.io.survey.vectors import is_vector_survey
from demassim.io.vector.zones import Zone
from demassim.workflows.naming import beside

_SAMPLED_POINTS, _SAMPLED_FILES = 200_000, 5
_FRAME_CELLS = 4096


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
    exclude_codes: tuple[str, ...] = ()
    xy_unit: Unit | None = None
    name: str | None = None
    raster: Raster | None = None
    surveys: list[Survey] = field(default_factory=list)
    frame: Frame | None = None
    density: Density | None = None
    found_its_sigma: bool = False
    blunders: set[tuple[float, float, float]] = field(default_factory=set)
    taken: dict[Window, int] = field(default_factory=dict)

    def open(self, stack: ExitStack, frame: Frame | None = None) -> None:
        """A grid at once; points in their own CRS or a `frame`, until `place_in` is called."""
        name_flag = "--surface-name" if self.prefix == "--" else "--base-name"
        if self.name is not None and not (is_cad(self.path) or is_vector_survey(self.path)):
            raise SettingsError(f"{self.path}: {name_flag} is for CAD and vector files. Leave it out.")
        if files := _point_files(self.path):
            self.surveys = [
                open_survey(
                    file,
                    frame,
                    crs=self.crs,
                    z_unit=self.z_unit,
                    columns=self.columns,
                    nodata=self.nodata,
                    exclude_codes=self.exclude_codes,
                    name=self.name,
                    name_flag=name_flag,
                    xy_unit=self.xy_unit,
                )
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
    def is_table(self) -> bool:
        return any(map(is_point_table, _point_files(self.path)[:1]))

    @property
    def files(self) -> list[Path]:
        own = self.raster.files if self.raster else [survey.path for survey in self.surveys]
        return [*own, *([self.sigma] if isinstance(self.sigma, Path) else [])]

    @property
    def first(self) -> Raster | Survey:
        return self.raster or self.surveys[0]

    @property
    def label(self) -> str:
        return f"{self.path} ({self.name})" if self.name else str(self.path)

    @property
    def faces(self) -> FaceSurvey | None:
        return next((survey for survey in self.surveys if isinstance(survey, FaceSurvey)), None)

    @property
    def notes(self) -> list[str]:
        notes = [f"{self.sigma} was taken as the sigma of {self.path}."] * self.found_its_sigma
        if taken := sum(self.taken.values()):
            notes.append(
                f"{name_of(self.surveys)}: {taken:,} points of other classes were used, since they fill holes in the "
                "ground and carry it on without a step. To use only its own ground, pass --classes 2."
            )
        return notes

    @property
    def warnings(self) -> list[str]:
        said = self.raster.warnings if self.raster else [each for survey in self.surveys for each in survey.warnings]
        if self.xy_unit:
            said = [each for each in said if code_of(each) not in ("no-crs", "assumed-crs", "assumed-unit")]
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
        own = self.surveys[0]
        if len(self.surveys) == 1 and (frame.path, frame.crs) == (own.path, own.crs or site_grid(own.xy_unit)):
            own.adopt_model_datum(geoid)  # the frame is its own, so it has nothing to take from it
        else:
            self.surveys = [survey.placed_in(frame, geoid) for survey in self.surveys]
        run.notes += [note for survey in self.surveys for note in survey.depth_notes]
        if self.faces:
            return
        run.warnings += [each for survey in self.surveys for each in odd_code_warnings(survey, frame)]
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
        if self.faces:
            return self.faces.spacing * self.faces.xy_unit.metres
        return (
            self.density.cell if self.density else math.sqrt(math.prod(self.raster.cell_size() if self.raster else ()))
        )

    def heights(
        self,
        lattice: Lattice,
        wanted: Window | None,
        datum: tuple[DatumShift, Raster] | None,
        max_gap: float | None,
        lines: list[FloatArray],
        run: Run,
    ) -> Gridded:
        if self.faces:
            run.progress.advance()
            return OnFaces(self.faces.faces_on(lattice.grid))
        if self.raster:
            return GridHeights(self.raster, conversion=datum).on(lattice, wanted)
        assert self.frame is not None and self.density is not None
        max_gap = max_gap or self.density.max_gap
        batches, (spacing, _, wide) = partial(self._batches, run), self.density
        cloud = CloudHeights(batches, self.frame, max_gap, run.scratch, wide, spacing, self.blunders, lines, self.taken)
        return cloud.on(lattice, wanted)

    def with_sigma(self, heights: Gridded, lattice: Lattice, stack: ExitStack) -> Gridded:
        if self.sigma is None:
            return heights
        if isinstance(self.sigma, float):
            return WithSigma(heights, self.sigma, lattice)
        return WithSigma(heights, stack.enter_context(open_raster(self.sigma)), lattice)

    def _selector(self, survey: Survey, spare: tuple[int, ...] = ()) -> Selector:
        wanted = class_table((*(ground_classes(survey) if self.classes is None else self.classes), *spare))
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
            # A user who names the classes has chosen the points.
            spare = CUT_OFF if self.classes is None and survey.kind == "cloud" else ()
            for chunk in survey.heights(select=self._selector(survey, spare)):
                is_spare = class_table(spare)[chunk.classification]
                rows = np.array([chunk.x, chunk.y, chunk.z, is_spare])
                yield rows if chunk.single_return is None else rows[:, ~is_spare | chunk.single_return]
            run.progress.advance()


def open_sources(sources: list[Source], ballpark: bool, stack: ExitStack) -> None:
    """A table comes last, so that the other surface can tell the order of its columns."""
    first, *rest = sorted(sources, key=lambda each: (each.is_table, each is sources[0]))
    first.open(stack)
    for source in rest:
        frame = (first.raster or frame_for([first], None, site_of([first]))) if source.is_table else None
        if frame:
            frame.accept_ballpark = ballpark
        source.open(stack, frame)


def is_point_table(path: Path) -> bool:
    return path.is_file() and not (is_cloud(path) or is_cad(path) or is_vector_survey(path)) and is_table(path)


def toe_zone(path: Path, frame: Frame, warnings: list[str]) -> Zone:
    """The outline through a table's points, in their order."""
    survey = open_survey(path, frame)
    corners = [corner for chunk in survey.chunks() for corner in zip(chunk.x, chunk.y, strict=True)]
    if len(corners) < 3 or not (outline := shapely.remove_repeated_points(shapely.Polygon(corners))).is_valid:
        raise InputError(f"{path}: its points do not run once round a heap. List them in order, or give a polygon.")
    warnings += [spelled(each, Option.as_flag) for each in survey.warnings]
    return Zone(path.stem, shapely.MultiPolygon([outline]))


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


def site_unit(name: str | None) -> Unit | None:
    if name is not None and unit_named(name) not in (METRE, FOOT, US_FOOT):
        raise SettingsError(f"--xy-unit cannot be {name!r}: give m, ft or us-ft.")
    return None if name is None else unit_named(name)


def site_of(sources: list[Source]) -> CRS | None:
    """The site grid of surfaces that have no CRS: in the unit that the user gives, or else that a file does."""
    placed = next((each for each in sources if is_on_earth(each.first.crs)), None)
    if (given := sources[0].xy_unit) is None:
        units = (horizontal_unit(each.raster.crs) if each.raster else each.surveys[0].xy_unit for each in sources)
        return None if placed else site_grid(next((unit for unit in units if unit != METRE), METRE))
    if placed:
        raise SettingsError(f"{placed.path}: it has a CRS, which gives the unit. Leave out --xy-unit.")
    return site_grid(given)


def frame_of_grid(sources: list[Source], site: CRS | None, run: Run) -> Frame | None:
    """The first grid, if there is one. Grids with no CRS are put on the `site`, with their heights in its unit."""
    grids, unit = [source.raster for source in sources if source.raster], horizontal_unit(site)
    bare = [grid for grid in grids if site and grid.crs is None]
    for grid in bare:
        grid.z_unit = grid.z_unit if grid.z_unit_declared else unit
        run.warnings.append(
            f"{grid.path}: it has no CRS, so it was taken to share the site's unit, the {unit.name}, with heights by "
            f"the {grid.z_unit.name}."
        )
    if bare and bare[0] is grids[0]:
        return BareFrame(grids[0].path, grids[0].grid, site, grids[0].z_unit)
    return grids[0] if grids else None


def frame_for(sources: list[Source], of_zones: CRS | None, site: CRS | None = None) -> Frame:
    """A CRS and cells of about a metre for points, where neither surface is a grid."""
    surveys = [survey for source in sources for survey in source.surveys]
    survey = next((each for each in surveys if each.crs_declared), surveys[0])
    crs = survey.crs or (of_zones if of_zones and of_zones.is_projected else site)
    chunk = next(survey.chunks(_SAMPLED_POINTS), None)
    if chunk is None:
        raise InputError(f"{survey.path}: it holds no points. Check that it is the right file.")
    cell = 1 / rough_metres_per_unit(crs)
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
    if is_remote(path):
        return expand_paths([path]) if is_cloud(path) else []
    try:
        files = expand_paths([path]) if path.is_dir() or is_glob(path) else [path]
    except InputError:
        return []
    if is_cad(path) or is_vector_survey(path):
        return [path]
    clouds = [file for file in files if file.is_file() and is_cloud(file)]
    return clouds or (files if all(file.is_file() and is_table(file) for file in files) else [])
