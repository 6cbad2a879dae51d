"""All that is done to a survey's points before they are merged: moving them sideways, and taking off their warps."""

from dataclasses import dataclass

import numpy as np

from demassim.assimilate.alignment import Alignment
from demassim.assimilate.warps import Warps
from demassim.core.arrays import FloatArray, IntArray
from demassim.points.store import Points

DOUBT = 1 / 2
"""The chance that the other level is the right one: the data cannot tell."""


@dataclass(frozen=True)
class Moves:
    """File k is moved by `alignments[of_file[k]]`, and none further than `reach` metres."""

    alignments: list[Alignment]
    of_file: IntArray
    reach: float

    def __call__(self, points: Points) -> Points:
        x, y = self.alignments[0].moved(points.x, points.y)
        if len(self.alignments) > 1:
            x, y = x.copy(), y.copy()
            for number, alignment in enumerate(self.alignments[1:], 1):
                own = self.of_file[points.file] == number
                x[own], y[own] = alignment.moved(points.x[own], points.y[own])
        return points._replace(x=x, y=y)


UNMOVED = Moves([Alignment()], np.empty(0, np.int64), 0.0)


@dataclass(frozen=True)
class Corrections:
    moves: Moves
    warps: Warps

    def applied(self, points: Points) -> tuple[Points, FloatArray]:
        """The corrected points, and three columns of errors that each shares with its neighbours.

        They are the variance of the correction, the height that is in doubt, and the offset left from the old model.
        """
        points = self.moves(points)
        height, shared = self.warps.at(points)
        return points._replace(z=points.z - height), shared
