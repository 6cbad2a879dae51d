"""The interpolation methods behind `--method`, each with a variance."""

import numpy as np

from demassim.geostat import interpolators
from demassim.geostat.kriging import Observations, Prediction, Targets
from demassim.update.choices import Method

_PLAIN = {
    "tin": interpolators.tin,
    "idw": interpolators.inverse_distance,
    "nearest": interpolators.nearest,
    "local-mean": interpolators.local_mean,
}


def by_method(
    method: Method, kriged: Prediction, observations: Observations, targets: Targets, mean_anomaly: float
) -> Prediction:
    """The method's prediction, given kriging's."""
    if method in ("ok", "sk") or targets.x.size == 0:
        return kriged
    if method == "global-mean":
        height = np.where(np.isfinite(targets.trend + kriged.height), targets.trend + mean_anomaly, kriged.height)
    else:
        height = np.where(np.isnan(kriged.height), np.nan, _PLAIN[method](observations, targets))
    # Any estimate errs by kriging's error and, independently, by its distance from kriging.
    distance = np.square(height - kriged.height)
    return kriged._replace(height=height, variance=kriged.variance + distance, noise=kriged.noise + distance)
