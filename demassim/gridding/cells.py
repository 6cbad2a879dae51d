"""Kriging the cells of a tile, and sorting the error of each by how it will behave in fusion."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from demassim.core.arrays import BoolArray, FloatArray, IntArray
from demassim.core.compiled import bare_kernel
from demassim.core.grid import Window
from demassim.geostat.kriging import NONE, Observations, Prediction, Targets
from demassim.geostat.roof_edges import keep_to_one_surface
from demassim.gridding.coverage import observations_of
from demassim.gridding.fitting import StratumFit, SurveyFit, by_method
from demassim.gridding.water import WATER_REACH, level_water, open_water
from demassim.points.store import Records, Spill

ESTIMATE = np.dtype(
    [
        ("height", "f8"),
        ("missed", "f4"),  # the variance of detail that neither the points nor the old model show
        ("noise", "f4"),  # the variance that the points' noise leaves; averaging lessens it
        ("grain", "f4"),  # the area in m² over which those two are correlated
        ("hidden", "f4"),  # the variance of stated noise that neighbours share
        ("remoteness", "f4"),  # the distance to the nearest point, in spacings
        ("stratum", "f4"),
    ]
)
_WATER_SPACINGS = 3.0  # among random points, hardly any triangle has a corner so far away
_SAG = 0.01  # of its height: by so much a face departs from the plane between its lines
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
        distance, nearest = KDTree(np.c_[records["x"], records["y"]]).query(places)
        own = fit.with_noise(*observations_of(records[nearest]))
        # Each cell rests on about two points, and its error reaches from one line to the next.
        parts = height[taken], missed[taken], own.noise / 2, fit.lines.spacing**2 / 4, np.square(own.hidden)
        for name, values in zip(
            ESTIMATE.names or (), (*parts, distance / fit.lines.spacing, fit.lines.stratum), strict=True
        ):
            cells[name][taken] = values


def _from_scattered(fit: SurveyFit, records: Records, tile: Window) -> Records:
    site = fit.neighbourhoods.site
    cells = no_estimates((tile.height * tile.width,))
    if records.size == 0:
        return cells
    observations, share = observations_of(records)
    neighbours = fit.neighbourhoods.of_cells(records, observations, tile)
    _keep_to_one_side_of_the_shore(neighbours, fit, records, tile)
    observations = _with_noise(fit, records, observations, share)
    everywhere = Targets(*site.centres(tile), NONE, neighbours)
    is_served = neighbours[:, 0] >= 0
    if len(fit.strata) == 1:
        groups = [is_served]
    else:
        # The densest stratum among a cell's neighbours knows its ground best.
        deciding = np.append(records["stratum"], 255)[neighbours].min(axis=1)
        groups = [is_served & (deciding == stratum) for stratum in range(len(fit.strata))]
    for own, places in zip(fit.strata, map(np.flatnonzero, groups), strict=True):
        if places.size:
            targets = everywhere.take(places) if places.size < cells.size else everywhere
            parts = _estimate(fit, own, observations, targets)
            _write(parts, own.unresolved, observations, records, targets.neighbours, places, cells)
    return cells


class _Parts(NamedTuple):
    """What was `found` by the chosen method, and what was `kriged`, with the variance that roof edges add."""

    found: Prediction
    kriged: Prediction
    edge_variance: FloatArray
    to_nearest: FloatArray
    spacing: float


@bare_kernel
def _write(
    parts: _Parts,
    unresolved: float,
    observations: Observations,
    records: Records,
    neighbours: IntArray,
    places: IntArray,
    cells: Records,
) -> None:
    """Sort each target's error into the fields of its cell."""
    found, kriged, edge_variance, to_nearest, spacing = parts
    for k in range(places.size):
        cell, nearest = cells[places[k]], neighbours[k, 0]
        scatter = observations.noise[nearest] * kriged.misfit[k]
        missed = found.variance[k] - found.noise[k] + edge_variance[k] + unresolved * scatter
        averaged = np.minimum(np.maximum(scatter / (kriged.noise[k] + 1e-12), 1.0), float(neighbours.shape[1]))
        cell["height"], cell["missed"], cell["noise"] = found.height[k], np.maximum(missed, 0.0), found.noise[k]
        cell["grain"] = averaged * spacing**2
        # The weights can cancel hidden noise only on paper: its stated sigma says nothing of its sign.
        cell["hidden"] = np.maximum(found.hidden[k], observations.hidden[nearest] ** 2)
        cell["remoteness"], cell["stratum"] = to_nearest[k], records[nearest]["stratum"]


def _keep_to_one_side_of_the_shore(neighbours: IntArray, fit: SurveyFit, records: Records, tile: Window) -> None:
    """Take away the neighbours of level water on which no point lies, and of land that has only soundings near."""
    site = fit.neighbourhoods.site
    reach = site.cells_in(fit.neighbourhoods.max_gap.max()) + WATER_REACH
    wide = tile.grown(reach)
    heights, near = (
        np.full(wide.shape, np.nan),
        site.window_around(records["x"], records["y"]).grown(reach).intersection(wide),
    )
    heights[near.within(wide)] = site.heights(near)
    water = open_water(heights)
    if not (site.shows_water and water.any()):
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


def _with_noise(fit: SurveyFit, records: Records, observations: Observations, share: FloatArray) -> Observations:
    if len(fit.strata) == 1:
        return fit.strata[0].with_noise(observations, share)
    noise, hidden = np.empty((2, records.size))
    for stratum, own_fit in enumerate(fit.strata):
        own = np.flatnonzero(records["stratum"] == stratum)
        part = Observations._make(column[own] if column.size else column for column in observations)
        part = own_fit.with_noise(part, share[own])
        noise[own], hidden[own] = part.noise, part.hidden
    return observations._replace(noise=noise, hidden=hidden)


def _estimate(fit: SurveyFit, own: StratumFit, observations: Observations, targets: Targets) -> _Parts:
    site = own.trend.site
    edge_variance: FloatArray = np.zeros(targets.x.size)
    if fit.is_surface_model:
        jump = max(_ROOF_EDGE, 0.75 * site.merged_spacing(own.trend.spacing))
        edge_variance = keep_to_one_surface(*observations[:3], targets.x, targets.y, targets.neighbours, jump)
    if len(fit.neighbourhoods.breaklines.marks) and targets.neighbours.shape[1] > 3:
        rises = np.ptp(observations.height[targets.neighbours[:, :3]], axis=1) * (targets.neighbours[:, 3] < 0)
        edge_variance = edge_variance + np.square(_SAG * rises)
    bounds, to_first = np.empty((2, 2)), np.empty(targets.x.size)
    _measure(observations.x, observations.y, targets, np.zeros(observations.x.size + 1, bool), bounds, to_first)
    surfaces = own.trend.surfaces(site.window_around(*bounds))
    observations, targets = surfaces.under_centres(observations, targets)
    kriged = own.predictor.predict(observations, targets)
    found = by_method(fit.method, kriged, observations, targets, own.mean_anomaly)
    remoteness = np.sqrt(to_first) / max(own.trend.spacing, site.cell_size)
    return _Parts(found, kriged, edge_variance, remoteness, own.predictor.spacing)


@bare_kernel
def _measure(
    x: FloatArray, y: FloatArray, targets: Targets, used: BoolArray, bounds: FloatArray, to_first: FloatArray
) -> None:
    """The range of x and of y over the targets and their neighbours, and the squared distance to each one's first."""
    west = north = np.inf
    east = south = -np.inf
    for k in range(targets.x.size):
        for place in range(targets.neighbours.shape[1]):
            used[np.uint64(targets.neighbours[k, place] + 1)] = True
        first, own_x, own_y = targets.neighbours[k, 0], targets.x[k], targets.y[k]
        to_first[k] = (x[first] - own_x) ** 2 + (y[first] - own_y) ** 2
        west, east, north, south = min(west, own_x), max(east, own_x), min(north, own_y), max(south, own_y)
    for k in range(x.size):
        if not (west <= x[k] <= east and north <= y[k] <= south) and used[k + 1]:
            west, east, north, south = min(west, x[k]), max(east, x[k]), min(north, y[k]), max(south, y[k])
    bounds[0, 0], bounds[0, 1], bounds[1, 0], bounds[1, 1] = west, east, north, south
