"""Clouds as the thing that is assessed: their ground points, as they were delivered."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from affine import Affine
from scipy.spatial import KDTree

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Grid
from demassim.core.notices import Option, spelled
from demassim.core.run import Run
from demassim.io.clouds.classes import class_table, ground_classes
from demassim.io.clouds.reading import CloudSurvey
from demassim.io.files.addresses import is_remote
from demassim.io.files.paths import CLOUD_SUFFIXES, is_glob, may_hold_heights
from demassim.io.inputs import expand_paths
from demassim.io.point_files import PointChunk, Selector, Survey
from demassim.io.reference.crs import reproject
from demassim.io.reference.frames import BareFrame
from demassim.io.survey.surveys import is_cloud, open_survey

_SAMPLE_POINTS, _NEIGHBOURS = 200_000, 12
_MAP_CELLS, _SPACINGS_A_PATCH = 400, 5


def clouds_at(path: Path) -> list[Path]:
    """The clouds that a file, folder or glob stands for. With grids among them, it stands for those, and so none."""
    if is_remote(path):
        return expand_paths([path]) if is_cloud(path) else []
    if path.is_file():
        return [path] * is_cloud(path)
    if not (path.is_dir() or is_glob(path)):
        return []
    try:
        files = expand_paths([path])
    except InputError:  # opening it as a grid says what is wrong
        return []
    if any(may_hold_heights(file.name) for file in files):
        return []
    return [file for file in files if file.suffix.lower() in CLOUD_SUFFIXES]


def ground_of(cloud: Survey, run: Run) -> Selector | None:
    if not isinstance(cloud, CloudSurvey):
        return None
    is_ground = class_table(ground_classes(cloud))
    has_fill = not cloud.is_only_synthetic(ground_classes(cloud))
    if not has_fill:
        run.warnings.append(f"{cloud.path}: its ground points are all flagged synthetic, and were taken as measured.")
    return lambda classes, withheld, synthetic: is_ground[classes] & ~withheld & ~(synthetic & has_fill)


def no_ground(path: Path) -> InputError:
    return InputError(
        f"{path}: it has no ground points (class 2), or only withheld ones. "
        "Classify it with `demassim ground`, or clear that flag."
    )


class Delivery(BareFrame):
    """The clouds, and a frame over them, in which checkpoints are placed as in any model's.

    Its cells are those of the maps. `sample_points` has rows of x, y, point source id and GPS time. `spacing` is
    that of the ground points, and `patch` the side of a square that holds enough for a plane, both in metres.
    """

    def __init__(self, path: Path, files: list[Path], z_unit: str | None, run: Run) -> None:
        self._run, self.files = run, files
        self.clouds = clouds = [open_survey(file, z_unit=z_unit) for file in files]
        first = next((cloud for cloud in clouds if cloud.crs is not None), clouds[0])
        self.sample_points, self.count, bounds = _first_look(path, clouds, first, run)
        middle = np.median(self.sample_points[:, :2], axis=0)
        step = 1e-5 if first.crs is not None and first.crs.is_geographic else 1.0
        probe = BareFrame(path, _grid_at(middle, np.full(2, step), 1, 1), first.crs, first.z_unit)
        to_metres = probe.ground_matrix(0.5, 0.5) * [1, -1] / step
        if first.crs is None:
            to_metres *= first.xy_unit.metres
        self.spacing = _spacing((self.sample_points[:, :2] - middle) @ to_metres.T, self.count)
        self.patch = max(_SPACINGS_A_PATCH * self.spacing, 1.0)
        metres_a_unit, sides = np.hypot(*to_metres), bounds[1] - bounds[0]
        self.map_cell = max(self.patch, float((sides * metres_a_unit).max()) / _MAP_CELLS)
        cell = self.map_cell / metres_a_unit
        width, height = (int(cells) + 1 for cells in sides / cell)
        corner = np.array([bounds[0, 0], bounds[1, 1]])
        super().__init__(path, _grid_at(corner, cell, height, width), first.crs, first.z_unit)
        self.z_unit_declared, self._ground_matrix = first.z_unit_declared, to_metres * cell * [1, -1]
        if first.crs is None:
            self.add_warnings(
                [f"{path}: it has no CRS, so the unit of its x and y was taken as the {first.xy_unit.name}."]
            )

    def cell_size(self) -> tuple[float, float]:
        """What a doubt about positions is held against. The maps' cells may be far coarser."""
        return self.patch, self.patch

    def ground_matrix(self, column: float, row: float) -> FloatArray:
        """That in the middle of its points, everywhere."""
        return self._ground_matrix

    def ground(self) -> Iterator[PointChunk]:
        """In the CRS and on the vertical datum of the first cloud that has them."""
        with self._run.stage("ground", len(self.files)):
            for unplaced in self.clouds:
                cloud = unplaced.placed_in(self)
                yield from cloud.heights(select=ground_of(cloud, self._run))
                self.add_warnings([spelled(warning, _own_flag) for warning in cloud.warnings])
                self._run.notes += cloud.depth_notes
                self._run.progress.advance()


def _own_flag(option: Option) -> str:
    """Here --crs and --z-unit describe the checkpoints."""
    if (option.verb, option.key) == ("pass", "crs"):
        return "give the file its CRS"
    return option._replace(flag="--model-z-unit" if option.key == "z_unit" else option.flag).as_flag()


def _first_look(path: Path, clouds: list[Survey], first: Survey, run: Run) -> tuple[FloatArray, int, FloatArray]:
    """A random sample of the ground points, their number, and their corners. A header's own are often stale."""
    random, sample, share, count = np.random.default_rng(0), np.empty((0, 4)), 1.0, 0
    lowest, highest = np.full(2, np.inf), np.full(2, -np.inf)
    with run.stage("extent", len(clouds)):
        for cloud in clouds:
            for chunk in cloud.chunks(select=ground_of(cloud, run)):
                x, y = reproject(chunk.x, chunk.y, cloud.crs, first.crs)
                points = np.column_stack([x, y, chunk.source, chunk.time])[np.isfinite(x + y)]
                lowest = np.minimum(lowest, points[:, :2].min(axis=0, initial=np.inf))
                highest = np.maximum(highest, points[:, :2].max(axis=0, initial=-np.inf))
                sample, count = (
                    np.concatenate([sample, points[random.random(len(points)) < share]]),
                    count + len(points),
                )
                while len(sample) > _SAMPLE_POINTS:
                    sample, share = sample[random.random(len(sample)) < 0.5], share / 2
            run.progress.advance()
    if count < 3:
        raise no_ground(path)
    # A stray point must not shrink the maps to a dot.
    low, high = np.percentile(sample[:, :2], [0.05, 99.95], axis=0)
    margin = (high - low).max() / 4
    return sample, count, np.array([np.maximum(lowest, low - margin), np.minimum(highest, high + margin)])


def _spacing(sample: FloatArray, count: int) -> float:
    neighbours = min(_NEIGHBOURS, len(sample) - 1)
    reach = np.median(KDTree(sample).query(sample[:: len(sample) // 2000 + 1], [neighbours + 1])[0])
    return float(reach * math.sqrt(math.pi / neighbours * len(sample) / count))


def _grid_at(corner: FloatArray, cell: FloatArray, height: int, width: int) -> Grid:
    return Grid(Affine(cell[0], 0, corner[0], 0, -cell[1], corner[1]), height, width)
