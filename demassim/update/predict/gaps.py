"""Cells far from any point, where the old model's shape is worth more than between close points."""

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.geostat.kriging import NONE, Observations, Prediction, Targets, only_used
from demassim.geostat.predictor import Ground
from demassim.update.predict.fitting import StratumFit
from demassim.update.predict.trend import TrendSurfaces


def follow_model_over_gaps(
    kriged: Prediction,
    own: StratumFit,
    surfaces: TrendSurfaces,
    observations: Observations,
    targets: Targets,
    ground: Ground,
    squared: FloatArray,
) -> None:
    """Give cells far from any point the old model's shape, in place, as far as the points around agree with it.

    Held-out points only show what the model's detail is worth between close points. It is worth more across a gap.
    `squared` is the square of the distance from each cell to its nearest point.
    """
    usual = np.square(np.maximum(np.minimum(ground.spacing, own.trend.spacing), surfaces.site.cell_size))
    far = np.flatnonzero(squared > usual)
    if far.size == 0:
        return
    targets, ground = targets.take(far), Ground._make(column[far] for column in ground)
    observations, targets, _ = only_used(observations, targets)
    model = surfaces.model_at(observations.x, observations.y)
    on_model = targets._replace(trend=surfaces.model_at(targets.x, targets.y), detail=NONE)
    followed = own.predictor.predict(observations._replace(trend=model, detail=NONE), on_model, ground).height
    differences = np.ma.array((observations.height - model)[targets.neighbours], mask=targets.neighbours < 0)
    model_variance = 2 * differences.var(axis=1).filled(np.nan)  # of the difference between two places
    unknown = (kriged.variance - kriged.noise)[far] * (1 - usual[far] / squared[far]) * (1 - ground.detail_share)
    weight = np.nan_to_num(unknown / (unknown + model_variance + 1e-12))
    step = followed - kriged.height[far]
    kriged.height[far] += weight * step
    kriged.variance[far] += weight * ((1 - weight) * step**2 - unknown)
    if own.soundings:
        return  # the model shows only water there, and a bed does sag between its points
    # Kriging is trusted beyond that range as far as the neighbourhood is as smooth as its covariance says.
    trust, height = 1 / np.maximum(kriged.misfit[far], 1), kriged.height[far]
    slack = np.sqrt(np.abs(kriged.variance[far]) * trust)
    low, high = _range_of_corners(observations, targets, (model, on_model.trend))
    kriged.height[far] += (1 - trust) * np.nan_to_num(np.clip(height, low - slack, high + slack) - height)


def _range_of_corners(
    observations: Observations, targets: Targets, model: tuple[FloatArray, FloatArray]
) -> tuple[FloatArray, FloatArray]:
    """The heights that the corners of a triangle suggest, along the trend or along the old `model`; or NaN.

    Kriging would carry a heap's flank on across the gap beside it, and dig a hollow that no point shows.
    """
    corners = np.where(targets.neighbours[:, :3] < 0, targets.neighbours[:, :1], targets.neighbours[:, :3])
    shapes = (observations.trend, targets.trend), model
    heights = observations.height[corners]
    suggested = np.hstack([heights + there[:, None] - here[corners] for here, there in shapes])
    return np.fmin.reduce(suggested, axis=1), np.fmax.reduce(suggested, axis=1)
