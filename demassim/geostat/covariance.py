"""Covariance models: Hirvonen's, and the nested one that predicts."""

import math
from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import FloatArray


@dataclass(frozen=True)
class Hirvonen:
    """C(d) = variance / (1 + (d / half_length)²), with `variance` (C0) in m² and `half_length` (Ld) in m."""

    variance: float
    half_length: float

    def __call__(self, distance: FloatArray) -> FloatArray:
        return self.variance / (1 + np.square(distance / self.half_length))


@dataclass(frozen=True)
class Anisotropy:
    """Correlation reaches `ratio` times as far along `angle` (radians from x towards y) as across it."""

    angle: float = 0.0
    ratio: float = 1.0

    def matrix(self) -> FloatArray:
        """The area-preserving map to coordinates in which correlation is the same in all directions."""
        cos, sin, stretch = math.cos(self.angle), math.sin(self.angle), math.sqrt(self.ratio)
        return np.array([[cos / stretch, sin / stretch], [-sin * stretch, cos * stretch]])


ISOTROPIC = Anisotropy()


@dataclass(frozen=True)
class Covariance:
    """The sum of two Hirvonen terms and a random tilt whose slope has the variance `slope_variance`.

    `detail_variance` is how far the share of an older model's detail that is real varies from place to place.
    """

    short: Hirvonen
    long: Hirvonen = Hirvonen(0.0, 1.0)
    slope_variance: float = 0.0
    anisotropy: Anisotropy = ISOTROPIC
    detail_variance: float = 0.0
