"""All that kriging needs besides the data."""

from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.geostat.covariance import Covariance
from demassim.geostat.kriging import Local, Observations, Prediction, Targets, krige

MIN_NUGGET = 0.001**2  # m²: no survey is stored more finely
_EDGE_SPACINGS = 1.3  # the sharpest feature that points can show. A wider one overshoots at steps.
_FIT_TOLERANCE = 2.0  # scatter that is within this factor of the stated variance confirms it


@dataclass(frozen=True)
class Predictor:
    """A point scatters by the `nugget` in m², plus `stated_share` of the variance that it states.

    `detail_share` (β) of the old model's detail joins the trend, and `spacing` is the observations', in metres.
    `inflation` widens the interpolation variance, whose tails are heavier than the model's. One that does not `adapt`
    is textbook kriging.
    """

    covariance: Covariance
    nugget: float
    detail_share: float
    spacing: float
    stated_share: float = 0.0
    ordinary: bool = True
    adapts: bool = True
    inflation: float = 1.0

    def scatter(self, stated: FloatArray, share: FloatArray | float = 1.0) -> FloatArray:
        return self.nugget * share + self.stated_share * stated

    def with_noise(self, observations: Observations, share: FloatArray) -> Observations:
        """From observations whose noise is as stated, and which each hold `share` of one point's.

        Stated noise that the scatter does not show must be shared by neighbours, so averaging cannot lessen it.
        """
        if not observations.noise.any():
            return observations._replace(noise=share * self.nugget, hidden=observations.noise)
        stated = observations.noise / share
        scatter = self.scatter(stated)
        shown = np.minimum(stated, _FIT_TOLERANCE * scatter) if self.adapts else stated
        return observations._replace(noise=share * np.maximum(scatter, shown), hidden=np.sqrt(stated - shown))

    def predict(self, observations: Observations, targets: Targets) -> Prediction:
        local = Local(self.detail_share, _EDGE_SPACINGS * self.spacing) if self.adapts else None
        plain = krige(observations, targets, self.covariance, ordinary=self.ordinary, local=local)
        return plain._replace(variance=plain.noise + self.inflation * (plain.variance - plain.noise))
