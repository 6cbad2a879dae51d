"""All that kriging needs besides the data: one covariance, and how each region departs from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.geostat.covariance import Covariance
from demassim.geostat.kriging import Local, Observations, Prediction, Targets, krige

MIN_NUGGET = 0.001**2  # m²: no survey is stored more finely
_EDGE_SPACINGS = 1.5  # the sharpest feature that points can show
_FIT_TOLERANCE = 2.0  # scatter that is within this factor of the stated variance confirms it


class Ground(NamedTuple):
    """What is fitted by region, as numbers or with one for each target.

    `nugget` is a point's scatter in m², and `spacing` the observations' in metres. The rest are as in `Local`.
    """

    nugget: FloatArray
    scale: FloatArray
    stretch: FloatArray
    detail_share: FloatArray
    spacing: FloatArray

    @staticmethod
    def of(nugget: float, scale: float, stretch: float, detail_share: float, spacing: float) -> "Ground":
        return Ground(*np.array([[nugget], [scale], [stretch], [detail_share], [spacing]]))


@dataclass(frozen=True)
class Predictor:
    """`typical` is the ground of the survey as a whole.

    A point scatters by the nugget plus `stated_share` of the variance that it states. `inflation` widens the
    variance of missed detail, whose tails are heavier than the model's. One that does not `adapt` is textbook kriging.
    """

    covariance: Covariance
    typical: Ground
    stated_share: float = 0.0
    ordinary: bool = True
    adapts: bool = True
    inflation: float = 1.0

    def scatter(self, stated: FloatArray, nugget: FloatArray) -> FloatArray:
        return nugget + self.stated_share * stated

    def with_noise(self, observations: Observations, share: FloatArray, nugget: FloatArray) -> Observations:
        """From observations whose noise is as stated, and which each hold `share` of one point's.

        Stated noise that the scatter does not show must be shared by neighbours, so averaging cannot lessen it.
        """
        if not observations.noise.any():
            return observations._replace(noise=share * nugget, hidden=observations.noise)
        stated = observations.noise / share
        scatter = self.scatter(stated, nugget)
        shown = np.minimum(stated, _FIT_TOLERANCE * scatter) if self.adapts else stated
        return observations._replace(noise=share * np.maximum(scatter, shown), hidden=np.sqrt(stated - shown))

    def predict(self, observations: Observations, targets: Targets, ground: Ground) -> Prediction:
        local = Local(ground.scale, ground.stretch, ground.detail_share, _EDGE_SPACINGS * ground.spacing)
        plain = krige(
            observations, targets, self.covariance, ordinary=self.ordinary, local=local if self.adapts else None
        )
        if self.inflation == 1:
            return plain
        return plain._replace(variance=plain.noise + self.inflation * (plain.variance - plain.noise))
