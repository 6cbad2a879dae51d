"""`demassim ground`: a copy of a cloud with its ground in class 2."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from affine import Affine

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.errors import InputError, OutputError
from demassim.core.grid import Grid
from demassim.core.progress import Progress
from demassim.core.run import Run, one_ahead
from demassim.io.clouds.classes import IN_WATER, KEY_POINT, NOISE_CLASSES, PASSING
from demassim.io.clouds.reclassifying import WholeCloud, copy_with_classes
from demassim.io.files.outputs import check_outputs, staged_outputs
from demassim.io.point_files import GROUND_CLASS, PointChunk
from demassim.io.reference.ground_scale import GroundScale
from demassim.io.survey.surveys import Survey, is_cloud
from demassim.points.store import POINT, Spill, SpillWriter, allowance_for
from demassim.update.intake.classifying import ground_records
from demassim.update.intake.streaming import pack
from demassim.workflows.address_arguments import taking_addresses
from demassim.workflows.naming import PathName
from demassim.workflows.results import Result
from demassim.workflows.running import running

_UNCLASSIFIED = 1
_CHUNK_POINTS = 400_000
_BUCKET_METRES = 128
_FARTHEST_METRES = 1e9


@dataclass(frozen=True)
class GroundResult(Result):
    """What `classify_ground` wrote.

    Attributes
    ----------
    output : Path
        The classified copy.
    points : int
        How many points it has.
    ground_points : int
        How many of them were found to be ground.
    warnings : tuple of str
        What to check before you rely on the result.

    Examples
    --------
    >>> import demassim
    >>> bare = demassim.synth(demassim.Scenario(strips=[{"start": (0, 50), "end": (100, 50)}]), "site")
    >>> result = demassim.classify_ground(bare.lidar, "ground.laz")
    >>> result.ground_points > 0.95 * result.points
    True
    """

    output: Path
    points: int
    ground_points: int
    warnings: tuple[str, ...]

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        return [f"Wrote {self.output}. {self.ground_points:,} of its {self.points:,} points are ground."]


@taking_addresses
def classify_ground(
    cloud: PathName,
    output: PathName,
    *,
    crs: str | None = None,
    z_unit: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> GroundResult:
    """Copy a point cloud with its ground points in class 2. `find_ground` does the same for arrays.

    Parameters
    ----------
    cloud : path
        A LAS, LAZ or COPC file.
    output : path
        The copy to write: a .las or .laz file. Coordinates are copied as they are.
    crs : str, optional
        The cloud's coordinate reference system, such as "EPSG:25832", used only to measure distances. By default the
        file's own.
    z_unit : str, optional
        The unit of its heights, such as "m", "ft" or "us-ft", used likewise. By default the file's own.
    workers : int, optional
        How many cores to use. By default all of them.
    overwrite : bool, default False
        Replace outputs that exist already.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.

    Returns
    -------
    GroundResult
        The file, and how many points are ground.

    Raises
    ------
    InputError
        If the cloud is not a LAS or LAZ file, or cannot be read.
    OutputError
        If an output exists and `overwrite` is not set, has the wrong suffix, or cannot be written.
    SettingsError
        If an option has a value that makes no sense.

    Examples
    --------
    >>> import demassim
    >>> recipe = demassim.Scenario(strips=[{"start": (0, 50), "end": (100, 50)}], classified=False)
    >>> scene = demassim.synth(recipe, "site")
    >>> demassim.classify_ground(scene.lidar, "ground.laz").output.name
    'ground.laz'
    """
    source, target = _open(Path(cloud), crs, z_unit), _cloud_name(Path(output))
    check_outputs([target], [cloud], overwrite)
    with staged_outputs([target], overwrite=overwrite) as staged, running(workers, staged.scratch, progress) as run:
        source.keep_decoded(run.scratch)
        flags = flag_ground(source, run)

        def reclassify(start: int, classes: IntArray, withheld: BoolArray, synthetic: BoolArray) -> IntArray:
            run.progress.advance(classes.size)
            undecided = np.isin(classes, (0, GROUND_CLASS, KEY_POINT)) & may_be_ground(classes, withheld, synthetic)
            classes[undecided] = _UNCLASSIFIED
            classes[flags.read(start, classes.size)] = GROUND_CLASS
            return classes

        with run.stage("write", source.count):
            copy_with_classes(source, staged.path(target), reclassify)
    warnings = source.warnings
    if flags.ground_points == 0:
        warnings.append(f"{cloud}: no ground was found among its {source.count:,} points.")
    return GroundResult(target, source.count, flags.ground_points, tuple(warnings))


def _open(path: Path, crs: str | None, z_unit: str | None) -> WholeCloud:
    if not is_cloud(path):
        raise InputError(f"{path}: it is not a LAS or LAZ file. Give a point cloud in one of those formats.")
    return WholeCloud(path, crs=crs, z_unit=z_unit)


def _cloud_name(path: Path) -> Path:
    if path.suffix.lower() not in (".las", ".laz") or path.name.lower().endswith(".copc.laz"):
        raise OutputError(f"{path}: the result is plain LAS or LAZ. Give -o a name such as ground.laz or ground.las.")
    return path


@dataclass(frozen=True)
class GroundFlags:
    """A scratch file with one byte for each point of a cloud, which is 1 for ground."""

    path: Path
    ground_points: int

    def read(self, start: int, count: int) -> BoolArray:
        return np.fromfile(self.path, np.bool_, count, offset=start)


def may_be_ground(classes: IntArray, withheld: BoolArray, synthetic: BoolArray) -> BoolArray:
    return ~(np.isin(classes, (*IN_WATER, *NOISE_CLASSES, *PASSING)) | withheld | synthetic)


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
    writer, start, frame = SpillWriter(run.scratch, allowance_for(survey.count, run.executor)), 0, None
    with run.stage("read", survey.count):
        chunks = survey.chunks(_CHUNK_POINTS)
        for chunk in one_ahead(chunks) if run.executor.workers > 1 else chunks:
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
