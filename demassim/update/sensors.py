"""Which kind of sensor made each file, and so which warps it can have."""

import numpy as np

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.choices import Sensor
from demassim.io.survey.surveys import Survey
from demassim.points.store import Points, is_timed, members_of
from demassim.points.strata import Strata

_LINE_ELONGATION = 4.0  # a cloud this many times as long as it is wide was flown as one line
_DENSE_TABLE_POINTS, _DENSE_TABLE_SPACING = 50_000, 1.0  # nobody walks so many points so close together (m)
_SATELLITE_CELL = 5.0  # m: drones are not flown for cells so coarse
_ORBITS_APART = 250.0  # m: nobody walks lines so far apart
_LOWEST_LAND = -30.0  # m, about the Caspian's level: lines that lie lower are a ship's
SUBMERGED = 0.3  # m: a point so far under the model's water is on its bed
_DEEP_FOR_LIDAR = 1.0  # m: no flight line drifts so far under it
_SECTIONS_AFLOAT = 0.05  # of their points, since a river's sections may run far over its banks


def recognise_sensors(
    surveys: list[Survey],
    sample: Points,
    depths: FloatArray,
    strata: Strata,
    several_returns: list[bool],
    origin: IntArray,
) -> list[Sensor]:
    """From a sample of the points, and their `depths` under the old model's level water.

    Files of one `origin` are judged as the whole that they were cut from.
    """
    totals = np.bincount(origin, [survey.count for survey in surveys])
    members = members_of(origin[sample.file], origin.size)
    # Source ids that differ only from tile to tile are the files' own numbers.
    has_sources = [own.size > 0 and np.ptp(sample.source[own]) > 0 for own in members_of(sample.file, origin.size)]
    flown = np.bincount(origin, np.array(has_sources) | np.array(several_returns)) > 0
    is_lidar = {first: flown[first] or _looks_flown(sample.take(members[first])) for first in set(origin.tolist())}
    apart = np.array([layout.spacing if layout else 0 for layout in strata.layouts])[strata.of_file]
    is_orbit = {
        first: bool(
            apart[first] > _ORBITS_APART and 2 * np.sum(sample.z[members[first]] > _LOWEST_LAND) > members[first].size
        )
        for first in is_lidar
    }
    sensors = [
        _sensor(survey.kind, totals[first], strata.spacing[stratum], is_orbit[first], is_lidar[first])
        for survey, first, stratum in zip(surveys, origin, strata.of_file, strict=True)
    ]
    least = np.array([_DEEP_FOR_LIDAR if sensor == "lidar" else SUBMERGED for sensor in sensors])
    counts, deep = (np.bincount(sample.file, each, len(surveys)) for each in (None, depths > least[sample.file]))
    needed = np.array([_SECTIONS_AFLOAT if layout else 0.5 for layout in strata.layouts])[strata.of_file]
    # Level cells with points above them too are the steps of a model in whole metres, or a pad, and no water.
    above = np.bincount(sample.file, depths < -least[sample.file], len(surveys))
    afloat = (deep > needed * counts) & (above < deep / 20) & ~np.array(several_returns)
    return [
        "sonar" if is_afloat or survey.gives_depths else sensor
        for sensor, is_afloat, survey in zip(sensors, afloat, surveys, strict=True)
    ]


def whole_files(sample: Points, sensors: list[Sensor], origin: IntArray) -> BoolArray:
    """The files that make one part with all of their `origin`. Source ids and times divide lidar and soundings."""
    wholes = map(sample.take, members_of(origin[sample.file], origin.size))
    has_lines = np.array([points.source.any() or is_timed(points) for points in wholes])
    return ~np.isin(sensors, ("lidar", "sonar")) | ~has_lines[origin]


def sensor_of_grid(cell: float) -> Sensor:
    return "satellite" if cell > 0.99 * _SATELLITE_CELL else "photo"


def _sensor(kind: str, count: int, spacing: float, is_orbit: bool, is_lidar: bool) -> Sensor:
    if is_orbit:
        return "altimetry"
    if kind == "grid":
        return sensor_of_grid(spacing)
    if kind == "table":
        return "photo" if count > _DENSE_TABLE_POINTS and spacing < _DENSE_TABLE_SPACING else "gnss"
    return "lidar" if kind == "cloud" and is_lidar else "photo"


def _looks_flown(points: Points) -> bool:
    if points.size < 3 or is_timed(points):
        return True
    across, along = np.linalg.eigvalsh(np.cov(points.x, points.y))
    return bool(along > _LINE_ELONGATION**2 * across)
