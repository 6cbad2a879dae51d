"""What the class numbers of LAS 1.4, and of its profile for topo-bathymetric lidar, mean to an elevation model."""

from collections.abc import Iterable

import numpy as np

from demassim.core.arrays import BoolArray
from demassim.io.clouds.reading import CloudSurvey
from demassim.io.point_files import GROUND_CLASS, Survey

KEY_POINT, WATER, ROAD_SURFACE, BRIDGE_DECK, BED = 8, 9, 11, 17, 40
UNCLASSIFIED = (0, 1)
NOISE_CLASSES = (7, 18)
PASSING = (21, 22)
"""Snow, and temporal exclusion: surfaces that look like ground, and were there only for a time."""
WATER_SURFACES = (WATER, 41, 42)
IN_WATER = (*WATER_SURFACES, BED, 43, 44, 45)
ABOVE_GROUND = (3, 4, 5, 6, 13, 14, 15, 16, 19)
"""Vegetation, buildings, power lines and overhead structures."""
CUT_OFF = (*UNCLASSIFIED, 3, 4, 5, 6)
"""Where the ground ends up that a producer's filter missed: unclassified, or classed by its height and shape."""


def ground_classes(survey: Survey) -> tuple[int, ...]:
    """The classes that are ground in this file, unless the user says otherwise.

    Point formats 0 to 5 reserve 11, and producers use it as they please. The later formats reserve 8, but it is
    still found in them as key points, which is the only meaning that it has had.
    """
    if isinstance(survey, CloudSurvey) and not survey.has_extended_format:
        return GROUND_CLASS, KEY_POINT
    return GROUND_CLASS, KEY_POINT, ROAD_SURFACE, BED


def class_table(classes: Iterable[int]) -> BoolArray:
    """Index it with points' classes to see which are among these: several times faster than `isin`."""
    return np.isin(np.arange(256), list(classes))
