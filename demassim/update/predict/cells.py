"""Kriging the cells of a tile, and sorting the error of each by how it will behave in fusion."""

import numpy as np
from scipy.spatial import KDTree

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.grid import Window
from demassim.geostat.kriging import NONE, Observations, Prediction, Targets
from demassim.geostat.predictor import Ground
from demassim.geostat.roof_edges import keep_to_one_surface
from demassim.update.intake.spill import Records, Spill
from demassim.update.predict.fitting import StratumFit, SurveyFit
from demassim.update.predict.methods import by_method
from demassim.update.predict.neighbourhoods import observations_of
from demassim.update.predict.trend import TrendSurfaces
from demassim.update.water import WATER_REACH, level_water, open_water

ESTIMATE = np.dtype(
    [
        ("height", "f8"),
        ("missed", "f4"),  # the variance of detail that neither the points nor the old model show
        ("noise", "f4"),  # the variance that the points' noise leaves; averaging lessens it
        ("grain", "f4"),  # the area in m² over which those two are correlated
        ("hidden", "f4"),  # the variance of stated noise that neighbours share
        ("warp_variance", "f4"),  # these three are as `Corrections.applied` gives them
        ("in_doubt", "f4"),
        ("offset", "f4"),
    ]
)
_WATER_SPACINGS = 3.0  # among random points, hardly any triangle has a corner so far away
_ROOF_EDGE = 1.0  # m: a surface model's heights are not blended across a larger jump


def no_estimates(shape: tuple[int, ...]) -> Records:
    """All NaN: that is what a float with every bit set is, and plain bytes are filled many times faster than fields."""
    return np.full((*shape, ESTIMATE.itemsize), 255, np.uint8).view(ESTIMATE)[..., 0]


def estimate_cells(fit: SurveyFit, observations: Spill, records: Records, tile: Window) -> Records:
    """NaN where the survey does not cover a cell. `records` are the observations in and around the tile."""
    lined = np.array([own.lines is not None for own in fit.strata])
    cells = _from_scattered(fit, records[~lined[records["stratum"]]] if lined.any() else records, tile)
    for own in fit.strata:
        if own.lines:
            _add_lines(cells, own, *own.lines.estimate(observations, tile), tile)
    return cells.reshape(tile.shape)


def _add_lines(
    cells: Records, fit: StratumFit, records: Records, height: FloatArray, missed: FloatArray, tile: Window
) -> None:
    """Give the lines' estimate to the cells that have no better one."""
    taken = np.flatnonzero(np.isfinite(height) & ~(cells["missed"] + cells["noise"] < missed + fit.noise**2))
    if taken.size and fit.lines:
        places = np.column_stack(fit.lines.site.centres(tile))[taken]
        nearest = records[KDTree(np.c_[records["x"], records["y"]]).query(places)[1]]
        own = fit.with_noise(observations_of(nearest), nearest["share"].astype(np.float64))
        # Each cell rests on about two points, and its error reaches from one line to the next.
        parts = height[taken], missed[taken], own.noise / 2, fit.lines.spacing**2 / 4, np.square(own.hidden)
        for name, values in zip(ESTIMATE.names or (), (*parts, *nearest["shared"].T), strict=True):
            cells[name][taken] = values


def _from_scattered(fit: SurveyFit, records: Records, tile: Window) -> Records:
    site = fit.neighbourhoods.site
    cells = no_estimates((tile.height * tile.width,))
    if records.size == 0:
        return cells
    neighbours = fit.neighbourhoods.of_cells(records, tile)
    _keep_to_one_side_of_the_shore(neighbours, fit, records, tile)
    served = np.flatnonzero(neighbours[:, 0] >= 0)
    observations = _with_noise(fit, records)
    targets = Targets(*site.centres(tile), NONE, neighbours)
    targets = targets.take(served) if served.size < cells.size else targets
    strata = records["stratum"].copy()
    # The densest stratum among a cell's neighbours knows its ground best.
    deciding = (
        np.append(strata, 255)[targets.neighbours].min(axis=1) if strata.any() else np.zeros(served.size, np.uint8)
    )
    for stratum in np.unique(deciding).tolist():
        own = np.flatnonzero(deciding == stratum)
        parts = _estimate(
            fit, fit.strata[stratum], observations, targets.take(own) if own.size < served.size else targets
        )
        for name, values in zip(("height", "missed", "noise", "grain", "hidden"), parts, strict=True):
            cells[name][served[own]] = values
    shared = records["shared"][targets.neighbours[:, 0]]
    for name, values in zip(("warp_variance", "in_doubt", "offset"), shared.T, strict=True):
        cells[name][served] = values
    return cells


def _keep_to_one_side_of_the_shore(neighbours: IntArray, fit: SurveyFit, records: Records, tile: Window) -> None:
    """Take away the neighbours of level water on which no point lies, and of land that has only soundings near."""
    site = fit.neighbourhoods.site
    wide = tile.grown(site.cells_in(fit.neighbourhoods.max_gap.max()) + WATER_REACH)
    heights = site.heights(wide)
    water = open_water(heights)
    if not water.any():
        return
    to_the_shore, core = level_water(heights), tile.within(wide)
    soundings = np.array([own.soundings for own in fit.strata])
    wet, dry = to_the_shore[core].ravel(), (~to_the_shore & np.isfinite(heights))[core].ravel()
    cells = np.flatnonzero((wet | (dry & soundings.any())) & (neighbours[:, 0] >= 0))
    corners = records[["x", "y", "stratum"]][
        np.where(neighbours[cells, :3] < 0, neighbours[cells, :1], neighbours[cells, :3])
    ]
    column, row = (np.floor(axis).astype(np.intp) for axis in site.cells_within(wide, corners["x"], corners["y"]))
    places = np.clip(row, 0, wide.height - 1), np.clip(column, 0, wide.width - 1)
    x, y = (axis[cells, None] for axis in site.centres(tile))
    # Level ground, such as a floor, can fall between sparse points by chance; but then the triangle is small.
    span = np.hypot(corners["x"] - x, corners["y"] - y).max(axis=1)
    spacing = np.maximum(fit.neighbourhoods.spacing[corners["stratum"]].max(axis=1), site.cell_size)
    bridged = ~water[places].any(axis=1) & (span > _WATER_SPACINGS * spacing)
    sounded = to_the_shore[places][:, 0] & soundings[corners["stratum"][:, 0]]
    neighbours[cells[np.where(wet[cells], bridged, sounded)]] = -1


def _with_noise(fit: SurveyFit, records: Records) -> Observations:
    observations, share = observations_of(records), records["share"].astype(np.float64)
    if len(fit.strata) == 1:
        return fit.strata[0].with_noise(observations, share)
    noise, hidden = np.empty((2, records.size))
    for stratum, own_fit in enumerate(fit.strata):
        own = np.flatnonzero(records["stratum"] == stratum)
        part = Observations._make(column[own] if column.size else column for column in observations)
        part = own_fit.with_noise(part, share[own])
        noise[own], hidden[own] = part.noise, part.hidden
    return observations._replace(noise=noise, hidden=hidden)


def _estimate(fit: SurveyFit, own: StratumFit, observations: Observations, targets: Targets) -> tuple[FloatArray, ...]:
    site = own.trend.site
    edge_variance: FloatArray = np.zeros(targets.x.size)
    if fit.is_surface_model:
        jump = max(_ROOF_EDGE, 0.75 * site.merged_spacing(own.trend.spacing))
        edge_variance = keep_to_one_surface(*observations[:3], targets.x, targets.y, targets.neighbours, jump)
    used = _used(observations, targets)
    window = site.window_around(observations.x[used], observations.y[used])
    surfaces = own.trend.surfaces(window.union(site.window_around(targets.x, targets.y)))
    observations, targets = surfaces.under(observations, targets)
    ground = own.ground_at(targets.x, targets.y)
    kriged = own.predictor.predict(observations, targets, ground)
    if own.predictor.adapts and not fit.is_surface_model:
        _follow_model_over_gaps(kriged, own, surfaces, observations, targets, ground)
    found = by_method(fit.method, kriged, observations, targets, own.mean_anomaly)

    scatter = observations.noise[targets.neighbours[:, 0]] * kriged.misfit
    missed = found.variance - found.noise + edge_variance + own.unresolved * scatter
    # The weights can cancel hidden noise only on paper: its stated sigma says nothing of its sign.
    hidden = np.maximum(found.hidden, np.square(observations.hidden[targets.neighbours[:, 0]]))
    averaged = np.clip(scatter / (kriged.noise + 1e-12), 1, targets.neighbours.shape[1])
    return found.height, np.maximum(missed, 0), found.noise, averaged * ground.spacing**2, hidden


def _used(observations: Observations, targets: Targets) -> BoolArray:
    used = np.zeros(observations.x.size + 1, bool)
    used[targets.neighbours] = True
    return used[:-1]


def _follow_model_over_gaps(
    kriged: Prediction,
    own: StratumFit,
    surfaces: TrendSurfaces,
    observations: Observations,
    targets: Targets,
    ground: Ground,
) -> None:
    """Give cells far from any point the old model's shape, in place, as far as the points around agree with it.

    Held-out points only show what the model's detail is worth between close points. It is worth more across a gap.
    """
    nearest = targets.neighbours[:, 0]
    squared = np.square(observations.x[nearest] - targets.x) + np.square(observations.y[nearest] - targets.y)
    usual = np.square(np.maximum(np.minimum(ground.spacing, own.trend.spacing), surfaces.site.cell_size))
    far = np.flatnonzero(squared > usual)
    if far.size == 0:
        return
    targets, ground = targets.take(far), Ground._make(column[far] for column in ground)
    used, model = _used(observations, targets), np.full(observations.x.size, np.nan)
    model[used] = surfaces.model_at(observations.x[used], observations.y[used])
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
