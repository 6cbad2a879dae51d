"""Covariance models: Hirvonen's, and the nested one that predicts."""

import math
from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import FloatArray


@dataclass(frozen=True)
class Hirvonen:
    """A covariance model: how alike two heights are, by the distance d between them.

    C(d) = variance / (1 + (d / half_length)²). Call the model with distances to get C.

    Attributes
    ----------
    variance : float
        The covariance at no distance (C0), in m².
    half_length : float
        The distance at which the covariance has fallen to a half (Ld), in metres.

    Examples
    --------
    >>> import demassim
    >>> model = demassim.Hirvonen(variance=0.5, half_length=45)
    >>> float(model(45))
    0.25
    """

    variance: float
    half_length: float

    def __call__(self, distance: FloatArray) -> FloatArray:
        """Give the covariance at some distances.

        Parameters
        ----------
        distance : float or numpy.ndarray
            Distances in metres.

        Returns
        -------
        numpy.ndarray
            Covariances in m², in the same shape.
        """
        return self.variance / (1 + np.square(distance / self.half_length))


@dataclass(frozen=True)
class Anisotropy:
    """Correlation reaches `ratio` times as far along `angle` (radians from x towards y) as across it."""

    angle: float = 0.0
    ratio: float = 1.0

    @property
    def axes(self) -> tuple[float, float, float, float]:
        """The entries of `matrix`, row by row."""
        cos, sin, stretch = math.cos(self.angle), math.sin(self.angle), math.sqrt(self.ratio)
        return cos / stretch, sin / stretch, -sin * stretch, cos * stretch

    def matrix(self) -> FloatArray:
        """The area-preserving map to coordinates in which correlation is the same in all directions."""
        return np.reshape(self.axes, (2, 2))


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
