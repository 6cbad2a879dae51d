"""`demassim ground`: a copy of a cloud with its ground in class 2."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from demassim.core.arrays import BoolArray, IntArray
from demassim.core.errors import InputError, OutputError
from demassim.core.progress import Progress
from demassim.io.atomic import check_outputs, staged_outputs
from demassim.io.paths import first_bytes
from demassim.io.survey.classes import KEY_POINT
from demassim.io.survey.cloud_classes import WholeCloud, copy_with_classes
from demassim.io.survey.points import GROUND_CLASS
from demassim.workflows.ground.whole_cloud import flag_ground, may_be_ground
from demassim.workflows.naming import PathName
from demassim.workflows.results import Result
from demassim.workflows.running import running

_UNCLASSIFIED = 1


@dataclass(frozen=True)
class GroundResult(Result):
    output: Path
    points: int
    ground_points: int
    warnings: tuple[str, ...]

    def summary(self) -> list[str]:
        return [f"Wrote {self.output}. {self.ground_points:,} of its {self.points:,} points are ground."]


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
    """Copy a LAS, LAZ or COPC file with its ground in class 2. `crs` and `z_unit` only say how to measure it."""
    source, target = _open(Path(cloud), crs, z_unit), _cloud_name(Path(output))
    check_outputs([target], [cloud], overwrite)
    with staged_outputs([target], overwrite=overwrite) as staged, running(workers, staged.scratch, progress) as run:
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
    if first_bytes(path, 4) != b"LASF":
        raise InputError(f"{path}: it is not a LAS or LAZ file. Give a point cloud in one of those formats.")
    return WholeCloud(path, crs=crs, z_unit=z_unit)


def _cloud_name(path: Path) -> Path:
    if path.suffix.lower() not in (".las", ".laz") or path.name.lower().endswith(".copc.laz"):
        raise OutputError(f"{path}: the result is plain LAS or LAZ. Give -o a name such as ground.laz or ground.las.")
    return path
