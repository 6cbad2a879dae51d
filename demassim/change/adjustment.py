"""Adjusting all epochs together, on the ground that is stable through all of them.

The update's fit finds that ground, in the trend of the whole series: change too slow to show between two epochs adds up
there. Each epoch is then fitted in turn to the mean of the others, so that none is the master.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from demassim.assimilate.alignment import Alignment, estimate_alignment
from demassim.assimilate.direct_rows import OUTLIER_SIGMAS, Checked
from demassim.assimilate.fit import Evidence, Fit, SensorFit, fit_differences
from demassim.assimilate.model_error import LEAST_SIGMA
from demassim.assimilate.patches import squares_of
from demassim.assimilate.relief import LEAST_POINTS, Relief
from demassim.assimilate.sensors import TRAITS
from demassim.assimilate.weighing import Known
from demassim.change.epochs import Correction, Epoch, bare_points, years_of
from demassim.change.trends import RESTLESS, Places, broad_error, slopes
from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.choices import Sensor, Trust
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.core.robust import nmad
from demassim.core.run import Run
from demassim.io.reference.crs import horizontal_unit
from demassim.io.reference.wrong_units import Claim, find_wrong_unit
from demassim.points.flight_lines import find_parts
from demassim.points.site import Site
from demassim.points.store import Points
from demassim.update.registration import place_survey
from demassim.update.stable_mask import StableMask

_SAMPLED, _FITTED = 150_000, 40_000  # cells
_LEAST_STABLE_SHARE = 0.15
_CONTROL_SIGMA = 0.04  # m between a control point and a grid's height there
_BEYOND_STATED = 1.5
_ROUNDS = 2


class Guidance(NamedTuple):
    """What the user has said. `control` has rows of x and y in the site's frame, and z."""

    mask: StableMask | None
    trust: Trust
    align: bool | None
    control: FloatArray | None


class Series(NamedTuple):
    """Some cells, with a row of heights for each epoch `before` and `after` the adjustment.

    The `stable` ground is the quietest, and would flatter the errors, so they are measured on all that is `calm`.
    `broad` and `reach` are those of the error between each epoch and the others, in metres.
    """

    epochs: list[Epoch]
    x: FloatArray
    y: FloatArray
    before: FloatArray
    after: FloatArray
    stable: BoolArray
    calm: BoolArray
    broad: FloatArray
    reach: FloatArray


def adjust(epochs: list[Epoch], site: Site, window: Window, guidance: Guidance, run: Run) -> Series:
    x, y = _some_cells(site, window)
    before = np.array(list(run.map("sample", _heights, (site, x, y), epochs)))
    compared = np.isfinite(before).sum(axis=0) > 1
    _check_fit(epochs, before, compared, guidance.trust == "survey", run)
    x, y, before = x[compared], y[compared], before[:, compared]
    allowed = guidance.mask(x, y) if guidance.mask else np.ones(x.size, bool)
    if not allowed.any():
        raise InputError("the mask leaves no stable ground where the epochs overlap. Check its CRS, and its sense.")

    sampled = list(zip(epochs, before, strict=True))
    on_model = next(z for epoch, z in sampled if epoch.raster is site.model)
    placed = list(
        run.map("align", _aligned, (site, x, y, np.where(allowed, on_model, np.nan), guidance.align), sampled)
    )
    epochs, heights = [each[0] for each in placed], np.array([each[1] for each in placed])
    with run.stage("adjust"):
        fitter = _Fitter(site, x, y, site.cell_size * math.sqrt(math.prod(window.shape) / compared.size))
        if guidance.control is not None:
            epochs = [fitter.to_control(epoch, z, guidance.control) for epoch, z in zip(epochs, heights, strict=True)]
        keeps_levels = guidance.trust == "survey" or guidance.control is not None
        stable, calm, found = fitter.stable_ground(epochs, heights, allowed, guidance, keeps_levels)
        errors = [(found.broad, found.reach)] * len(epochs)
        if stable.any() and not keeps_levels:
            epochs, errors = fitter.levelled(epochs, heights, stable, guidance)
        elif not keeps_levels:
            doubt = Correction(variance=replace(found.variance, values={}, typical=math.log(found.mean_variance / 2)))
            epochs = [replace(epoch, correction=doubt) for epoch in epochs]
    return Series(epochs, x, y, before, fitter.corrected(epochs, heights), stable, calm, *np.transpose(errors))


def _check_fit(epochs: list[Epoch], heights: FloatArray, compared: BoolArray, trusts: bool, run: Run) -> None:
    known = np.isfinite(heights)
    for number in np.argsort(known.sum(axis=1)):
        if not (known[number] & compared).any():
            name = epochs[number].name
            raise InputError(f"{name}: it has no heights where another epoch has. Check its CRS, and its voids.")
    claims = [
        Claim(each.path, each.z_unit, each.z_unit_declared, horizontal_unit(each.crs), "--z-unit")
        for each in (epoch.raster for epoch in epochs)
    ]
    for later in range(1, len(epochs)):
        both = np.flatnonzero(known[later] & known[later - 1])[:5000]
        new, old = heights[later, both], heights[later - 1, both]
        if both.size and (
            wrong := find_wrong_unit(new, old, claims[later], claims[later - 1], model_noun="earlier epoch")
        ):
            sentence = f"{wrong.cause}. If so, label that file's unit, as `gdal_edit -units` does."
            if wrong.is_sure and not trusts:
                raise InputError(f"{sentence} If the units are right, pass --trust survey.")
            run.warnings.append(sentence)


def _some_cells(site: Site, window: Window) -> tuple[FloatArray, FloatArray]:
    count = window.height * window.width
    rows, columns = np.divmod(np.random.default_rng(0).choice(count, min(count, _SAMPLED), replace=False), window.width)
    return (window.column + columns + 0.5) * site.cell[0], (window.row + rows + 0.5) * site.cell[1]


def _heights(shared: tuple[Site, FloatArray, FloatArray], epoch: Epoch) -> FloatArray:
    return epoch.heights_at(*shared)


def _aligned(
    shared: tuple[Site, FloatArray, FloatArray, FloatArray, bool | None], sampled: tuple[Epoch, FloatArray]
) -> tuple[Epoch, FloatArray]:
    """Moved sideways onto the epoch whose cells the result has, with its heights there.

    `on_model` has the heights of that one, on ground that may be stable.
    """
    (site, x, y, on_model, wanted), (epoch, z) = shared, sampled
    own = np.flatnonzero(np.isfinite(z + on_model))[:_FITTED]
    if epoch.raster is site.model or wanted is False or own.size < LEAST_POINTS:
        return epoch, z
    anchors, spacing = bare_points(x[own], y[own], z[own]), math.sqrt(np.ptp(x[own]) * np.ptp(y[own]) / own.size)

    def align(points: Points, start: FloatArray | None, thorough: bool) -> Alignment:
        return estimate_alignment(points, site, spacing, start=start, thorough=thorough, similarity=thorough)

    relief = Relief.of(anchors, on_model[own], site.model_cell)
    found, elsewhere, is_moved = place_survey(align, anchors, relief, site, wanted)
    if elsewhere is not None:
        east, north = site.to_ground @ elsewhere
        raise InputError(
            f"{epoch.name}: it fits {site.model.path} far better if it is moved by {-east:+z.0f} m east and "
            f"{-north:+z.0f} m north. Check its CRS. If that is right, --align moves it, and --no-align keeps it."
        )
    if not is_moved or found.shift is None:
        return epoch, z
    epoch = replace(epoch, alignment=found)
    return epoch, epoch.heights_at(site, x, y)


def of_others(heights: FloatArray) -> FloatArray:
    """For each epoch, along the first axis, the mean of the others that have a height."""
    known = np.isfinite(heights)
    counts, own = known.sum(axis=0) - known, np.nan_to_num(heights)
    return (own.sum(axis=0) - own) / np.where(counts, counts, np.nan)


class _Fitter(NamedTuple):
    """The update's fit, of heights at these cells."""

    site: Site
    x: FloatArray
    y: FloatArray
    spacing: float

    @property
    def places(self) -> Places:
        return Places(self.x, self.y, self.spacing)

    def fit(
        self,
        z: FloatArray,
        old: FloatArray,
        allowed: BoolArray,
        sensor: Sensor,
        known: Known,
        control: Checked | None = None,
    ) -> tuple[Fit, BoolArray]:
        """With the cells that it used."""
        used = np.isfinite(z)
        # The cells are in random order. Those that are not fitted on still show how far the warps reach.
        used &= np.where(allowed, np.cumsum(used & allowed) <= _FITTED, np.cumsum(used & ~allowed) <= _FITTED / 4)
        points = bare_points(self.x[used], self.y[used], z[used])
        evidence = Evidence(points, old[used], (allowed & np.isfinite(old))[used])
        index = find_parts(points, np.ones(1, bool), np.zeros(1, np.int64))
        return fit_differences(evidence, index, [sensor], known, self.site.model_cell, None, control), used

    def corrected(self, epochs: list[Epoch], heights: FloatArray) -> FloatArray:
        return heights - [epoch.correction.at(self.x, self.y) for epoch in epochs]

    def to_control(self, epoch: Epoch, z: FloatArray, control: FloatArray) -> Epoch:
        x, y, known = control
        off = epoch.heights_at(self.site, x, y, bilinear=True) - known
        if not (on := np.isfinite(off)).any():
            raise InputError(
                f"{epoch.name}: no control point lies on it. Give them in the CRS of {self.site.model.path}."
            )
        checked = Checked(bare_points(x[on], y[on], off[on]), np.full(on.sum(), _CONTROL_SIGMA**2))
        fit = self.fit(z, np.nan * z, np.zeros(z.size, bool), epoch.sensor, Known(), checked)[0]
        return replace(epoch, correction=Correction(fit.warps, 0.0, fit.sensors[epoch.sensor].variance))

    def stable_ground(
        self, epochs: list[Epoch], heights: FloatArray, allowed: BoolArray, guidance: Guidance, keeps_levels: bool
    ) -> tuple[BoolArray, BoolArray, SensorFit]:
        """None of it, if too little is stable to adjust on. Then the calm ground, and what the fit found."""
        heights, years = self.corrected(epochs, heights), years_of(epochs)
        times = np.arange(float(len(epochs))) if years is None else years
        restlessness = np.where(allowed, 1, np.inf)
        if len(epochs) > 2 and not guidance.mask:
            restlessness = self.places.restlessness(heights, times)
        allowed, calm = restlessness <= RESTLESS, restlessness <= 2 * RESTLESS
        bends = self.places.bends(heights, allowed)
        unbent = heights - bends
        # Where an epoch has a void, the trend of its bend would leave a step.
        old, trend = np.nanmean(unbent, axis=0), slopes(unbent, times) + slopes(bends, times)
        trend -= (tilt := self.places.chance_tilt(bends, times, allowed))
        sensor = next((epoch.sensor for epoch in epochs if TRAITS[epoch.sensor].is_flown), epochs[-1].sensor)
        stated = math.hypot(*(self._stated_sigma(epoch) for epoch in (epochs[0], epochs[-1])))
        side, patch = squares_of(self.x[allowed], self.y[allowed], self.site.model_cell)
        broad = min(stated, broad_error(unbent[:, allowed], times, patch))
        known = Known("auto", "survey" if keeps_levels else guidance.trust, None, guidance.mask is not None, broad)
        fit, used = self.fit(old + trend * np.ptp(times), old, allowed, sensor, known)
        found = fit.sensors[sensor]
        if guidance.mask:
            return allowed, calm, found
        judged = np.isfinite(fit.changed)
        if found.stable_share >= _LEAST_STABLE_SHARE:
            places, changed = np.c_[self.x, self.y], fit.changed[judged] > 0.5
            to_change, to_rest = (
                KDTree(places[used][judged][own]).query(places, distance_upper_bound=side)[0]
                for own in (changed, ~changed)
            )
            stable = allowed & (to_rest < to_change)
            # Change fades out unseen, so its skirt is left out, if that can be spared.
            if 2 * (clear := stable & np.isinf(to_change)).sum() > stable.sum():
                stable = clear
            left = (trend * np.ptp(times) - Correction(fit.warps).at(self.x, self.y))[stable]
            # Ground that differs by far more than the stated sigmas allow has changed, however evenly.
            if stable.any() and nmad(left) <= _BEYOND_STATED * stated:
                return stable, stable | (calm & np.isinf(to_change)), found
        doubt = found.mean_variance + float(np.mean(np.square(tilt * np.ptp(times))))
        is_told = guidance.trust == "model"
        return allowed & is_told, calm & is_told, replace(found, mean_variance=doubt)

    def levelled(
        self, epochs: list[Epoch], heights: FloatArray, stable: BoolArray, guidance: Guidance
    ) -> tuple[list[Epoch], list[tuple[float, float]]]:
        """With the broad error that is left between each and the others. Of two epochs, the first stays as it is."""
        epochs, errors, count = list(epochs), [(0.0, 1.0)] * len(epochs), len(epochs)
        corrected = heights - self.places.bends(heights, stable) * (count > 2)
        # Two epochs alone cannot show that ground is stable, so an offset must be as likely as it is in an update.
        is_sure = count > 2 or guidance.mask or guidance.trust == "model" or not TRAITS[epochs[1].sensor].is_flown
        known = Known("auto", "model", None, True) if is_sure else Known(level_sigma=LEAST_SIGMA)
        for number in [1] if count == 2 else list(range(count)) * _ROUNDS:
            epoch, others = epochs[number], _tamed_others(corrected, stable)[number]
            fit = self.fit(heights[number], others, stable, epoch.sensor, known)[0]
            found, left = fit.sensors[epoch.sensor], heights[number] - Correction(fit.warps).at(self.x, self.y)
            apart = (left - others)[stable & np.isfinite(left - others)]
            # A mask may miss some change. That moves the median less than it does the fit.
            level = float(np.median(apart)) if guidance.mask and apart.size else 0.0
            epochs[number] = replace(epoch, correction=Correction(fit.warps, level, found.variance))
            corrected[number], errors[number] = left - level, (found.broad, found.reach)
        if count == 2:
            return epochs, [errors[1]] * 2
        # The result lies at the level of the median epoch, so that one which is off stands out.
        level = float(np.median(np.nanmean(heights - corrected, axis=1)))
        moved = [epoch.correction._replace(level=epoch.correction.level - level) for epoch in epochs]
        return [replace(epoch, correction=own) for epoch, own in zip(epochs, moved, strict=True)], errors

    def _stated_sigma(self, epoch: Epoch) -> float:
        if not epoch.binds or epoch.sigma is None:
            return math.inf
        if isinstance(epoch.sigma, float):
            return epoch.sigma
        return float(
            np.nanmedian(epoch.sigma.sample(*self.site.to_world(self.x[:999], self.y[:999]), self.site.model.crs))
        )


def _tamed_others(heights: FloatArray, stable: BoolArray) -> FloatArray:
    """As `of_others`, but one wild epoch counts for little."""
    if len(heights) < 4:
        return of_others(heights)
    ordered = np.sort(heights, axis=0)
    middle = np.take_along_axis(ordered, np.isfinite(heights).sum(axis=0)[None] // 2, axis=0)
    apart = (heights - middle)[:, np.flatnonzero(stable)[:2000]]
    limit = OUTLIER_SIGMAS * nmad(apart[np.isfinite(apart)])
    return of_others(np.clip(heights, middle - limit, middle + limit))
