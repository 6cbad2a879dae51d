"""Ground classification of one file on its own, with no model to give it a frame."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from affine import Affine

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.grid import Grid
from demassim.core.run import Run
from demassim.io.ground_scale import GroundScale
from demassim.io.survey.classes import IN_WATER, NOISE_CLASSES
from demassim.io.survey.points import PointChunk
from demassim.io.survey.surveys import Survey
from demassim.points.store import POINT, Spill, SpillWriter
from demassim.update.intake.classifying import ground_records
from demassim.update.intake.streaming import pack

_BUCKET_METRES = 128
_FARTHEST_METRES = 1e9


@dataclass(frozen=True)
class GroundFlags:
    """A scratch file with one byte for each point of a cloud, which is 1 for ground."""

    path: Path
    ground_points: int

    def read(self, start: int, count: int) -> BoolArray:
        return np.fromfile(self.path, np.bool_, count, offset=start)


def may_be_ground(classes: IntArray, withheld: BoolArray, synthetic: BoolArray) -> BoolArray:
    return ~(np.isin(classes, (*IN_WATER, *NOISE_CLASSES)) | withheld | synthetic)


def flag_ground(survey: Survey, run: Run) -> GroundFlags:
    ground = ground_records(_spill(survey, run), (1.0, 1.0), run)
    path = run.scratch / "ground.flags"
    with path.open("wb") as file:
        file.truncate(survey.count)
    for bucket in ground.counts:
        # Mapped anew each time, so that the pages which were touched do not pile up in memory.
        flags = np.memmap(path, np.bool_, "r+")
        flags[ground.read([bucket])["time"].astype(np.int64)] = True
        del flags
    return GroundFlags(path, ground.total)


def _spill(survey: Survey, run: Run) -> Spill:
    """The candidates in ground metres. Their `time` is their place in the file."""
    writer, start, frame = SpillWriter(run.scratch), 0, None
    with run.stage("read", survey.count):
        for chunk in survey.chunks():
            frame = frame or _Frame.around(chunk, survey)
            x, y = frame.to_metres(chunk.x, chunk.y)
            keep = may_be_ground(chunk.classification, chunk.withheld, chunk.synthetic) & chunk.last_return
            keep &= np.abs(x) + np.abs(y) + np.abs(chunk.z) < _FARTHEST_METRES
            numbered = replace(chunk, time=np.arange(start, start + len(chunk), dtype=np.float64))
            writer.append(*pack(numbered, x, y, keep, _BUCKET_METRES, 0))
            start += len(chunk)
            run.progress.advance(len(chunk))
    return Spill([writer.finish()], POINT, _BUCKET_METRES)


@dataclass(frozen=True)
class _Frame:
    """An origin in the file's coordinates, and the ground metres in a unit of x and of y there."""

    origin: tuple[float, float]
    scale: tuple[float, float]

    @classmethod
    def around(cls, chunk: PointChunk, survey: Survey) -> "_Frame":
        middle = np.array([np.median(chunk.x)]), np.array([np.median(chunk.y)])
        if survey.crs is None:
            return cls((0, 0), (survey.xy_unit.metres, survey.xy_unit.metres))
        matrix = GroundScale(Grid(Affine.identity(), 1, 1), survey.crs).matrices(*middle)[0]
        across, up = np.linalg.norm(matrix, axis=0)
        # Where the map is true to scale, a fixed origin keeps the result the same for any order of the points.
        true_to_scale = not survey.crs.is_geographic and np.allclose([across, up], survey.xy_unit.metres)
        return cls((0, 0) if true_to_scale else (middle[0][0], middle[1][0]), (across, up))

    def to_metres(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        return (x - self.origin[0]) * self.scale[0], (y - self.origin[1]) * self.scale[1]
