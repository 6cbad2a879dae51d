"""Which kind of sensor made each file, and so which warps it can have."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray
from demassim.io.survey.surveys import Survey
from demassim.update.choices import Sensor
from demassim.update.intake.points import Points
from demassim.update.intake.strata import Strata

_LINE_ELONGATION = 4.0  # a cloud this many times as long as it is wide was flown as one line
_DENSE_TABLE_POINTS, _DENSE_TABLE_SPACING = 50_000, 1.0  # nobody walks so many points so close together (m)
SUBMERGED = 0.3  # m: a point so far under the model's water is on its bed
_DEEP_FOR_LIDAR = 1.0  # m: no flight line drifts so far under it
_SECTIONS_AFLOAT = 0.05  # of their points, since a river's sections may run far over its banks


@dataclass(frozen=True)
class Traits:
    """`usual_offset` is how far in metres its level is commonly off; zero if it has no warps."""

    described: str
    usual_offset: float


TRAITS: dict[Sensor, Traits] = {
    "lidar": Traits("airborne lidar", 0.2),
    "photo": Traits("photogrammetry", 0.5),
    "gnss": Traits("a ground survey", 0.0),
    "sonar": Traits("soundings", 0.0),
}


def recognise_sensors(
    surveys: list[Survey], sample: Points, depths: FloatArray, strata: Strata, several_returns: list[bool]
) -> list[Sensor]:
    """From a sample of the points, and their `depths` under the old model's level water."""
    sensors = list(
        map(_sensor, surveys, _by_file(sample, len(surveys)), strata.spacing[strata.of_file], several_returns)
    )
    least = np.array([_DEEP_FOR_LIDAR if sensor == "lidar" else SUBMERGED for sensor in sensors])
    counts, deep = (np.bincount(sample.file, each, len(surveys)) for each in (None, depths > least[sample.file]))
    needed = np.array([_SECTIONS_AFLOAT if layout else 0.5 for layout in strata.layouts])[strata.of_file]
    afloat = (deep > needed * counts) & ~np.array(several_returns)
    return [
        "sonar" if is_afloat or survey.gives_depths else sensor
        for sensor, is_afloat, survey in zip(sensors, afloat, surveys, strict=True)
    ]


def whole_files(sample: Points, sensors: list[Sensor]) -> BoolArray:
    """The files that are each one part. Lidar is divided by its source ids and times instead, if it has any."""
    files = zip(sensors, _by_file(sample, len(sensors)), strict=True)
    return np.array([sensor != "lidar" or not (points.source.any() or _is_timed(points)) for sensor, points in files])


def _by_file(sample: Points, count: int) -> Iterator[Points]:
    order = np.argsort(sample.file, kind="stable")
    return map(sample.take, np.split(order, np.cumsum(np.bincount(sample.file, minlength=count))[:-1]))


def _sensor(survey: Survey, points: Points, spacing: float, several_returns: bool) -> Sensor:
    if survey.kind == "grid":
        return "photo"
    if survey.kind == "table":
        return "photo" if survey.count > _DENSE_TABLE_POINTS and spacing < _DENSE_TABLE_SPACING else "gnss"
    if several_returns or points.size < 3 or _is_timed(points) or np.ptp(points.source) > 0:
        return "lidar"
    across, along = np.linalg.eigvalsh(np.cov(points.x, points.y))
    return "lidar" if along > _LINE_ELONGATION**2 * across else "photo"


def _is_timed(points: Points) -> bool:
    times = points.time[np.isfinite(points.time)]
    return bool(times.size and np.ptp(times) > 0)
