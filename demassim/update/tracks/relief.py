"""What is interpolated between lines, and how heights come back from it: on the bed, on land and in voids."""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray

DEPTH, USUAL_DEPTH, RISE, HEIGHT, DRY = range(5)
_WIDTHS = np.geomspace(0.02, 1.5, 30)  # of the soundings' greatest distance from the shore
_POWERS = (1.0, 1.5, 2.0, 3.0)


class Under(NamedTuple):
    """The old model at some places, and their distance from the shore, which is zero unless they lie on water."""

    model: FloatArray
    shore: FloatArray


class Profile(NamedTuple):
    """The usual bed: it reaches `depth` at `width` from the shore, straight at a `power` of 1 and hollow above it."""

    depth: float = 0.0
    width: float = 1.0
    power: float = 1.0

    @staticmethod
    def fitted(shore: FloatArray, depth: FloatArray) -> "Profile":
        def scaled(width: float, power: float) -> Profile:
            shape = Profile(1.0, width, power).at(shore)
            return Profile(max(float(shape @ depth / (shape @ shape)), 0.0), width, power)

        if shore.size == 0:
            return Profile()
        shapes = itertools.product((shore.max() * _WIDTHS).tolist(), _POWERS)
        return min(itertools.starmap(scaled, shapes), key=lambda each: np.square(each.at(shore) - depth).sum())

    def at(self, shore: FloatArray) -> FloatArray:
        return self.depth * (1 - np.maximum(1 - shore / self.width, 0) ** self.power)


@dataclass(frozen=True)
class Relief:
    """Further from the shore than the soundings were, the bed `deepens` by a share of what its `profile` suggests.

    Land is the old model plus the lines' rise above it, which `fades` with the looseness. With `fades` None, it is
    the lines' own heights.
    """

    profile: Profile = field(default_factory=Profile)
    deepens: float = 0.0
    fades: float | None = 0.0

    @staticmethod
    def of(height: FloatArray, under: Under) -> "Relief":
        wet = under.shore > 0
        return Relief(Profile.fitted(under.shore[wet], (under.model - height)[wet]))

    def values(self, height: FloatArray, under: Under) -> FloatArray:
        """A sounding says nothing of the land, nor a point on land of the depth."""
        rise, wet = height - under.model, under.shore > 0
        dry = ~wet & np.isfinite(rise)
        return np.c_[np.where(wet, -rise, 0), self.profile.at(under.shore), np.where(dry, rise, 0), height, dry]

    def heights(self, values: FloatArray, looseness: FloatArray, under: Under) -> FloatArray:
        usual, of_lines = self.profile.at(under.shore), np.maximum(values[:, USUAL_DEPTH], 0)
        # Nearer the shore than the soundings were, the bed rises to meet it.
        depth = values[:, DEPTH] * np.minimum((usual + 1e-6) / (of_lines + 1e-6), 1)
        depth += self.deepens * np.maximum(usual - of_lines, 0)
        land = values[:, HEIGHT]
        if self.fades is not None:
            land = np.where(
                np.isnan(under.model), land, under.model + values[:, RISE] * np.exp(-self.fades * looseness)
            )
        return np.where(under.shore > 0, under.model - depth, land)

    def share_of_error(self, looseness: FloatArray, under: Under) -> FloatArray:
        """Of that at the held-out lines. Where the rise has faded, the error is the old model's, and grows no more."""
        if not self.fades:
            return looseness
        faded = np.expm1(-2 * self.fades * looseness) / np.expm1(-2 * self.fades)
        return np.where((under.shore > 0) | np.isnan(under.model), looseness, faded)
