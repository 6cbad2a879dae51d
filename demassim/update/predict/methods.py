"""The interpolation methods behind `--method`, each with a variance."""

from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.geostat import interpolators
from demassim.geostat.kriging import Observations, Prediction, Targets
from demassim.geostat.likelihood import Predictor
from demassim.update.choices import Method

_PLAIN = {
    "tin": interpolators.tin,
    "idw": interpolators.inverse_distance,
    "nearest": interpolators.nearest,
    "local-mean": interpolators.local_mean,
}


@dataclass(frozen=True)
class Interpolator:
    method: Method
    predictor: Predictor
    mean_anomaly: float

    def predict(self, observations: Observations, share: FloatArray, targets: Targets) -> Prediction:
        kriged = self.predictor.predict(observations, share, targets)
        if self.method in ("ok", "sk") or targets.x.size == 0:
            return kriged
        if self.method == "global-mean":
            has_both = np.isfinite(targets.trend + kriged.height)
            height = np.where(has_both, targets.trend + self.mean_anomaly, kriged.height)
        else:
            height = np.where(np.isnan(kriged.height), np.nan, _PLAIN[self.method](observations, targets))
        # Any estimate errs by kriging's error and, independently, by its distance from kriging.
        return Prediction(height, kriged.variance + np.square(height - kriged.height), kriged.misfit)
