"""The old model's error under a survey: measured on the stable ground of some windows, or else guessed."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from demassim.assimilate.model_error import fit_mixture, scatter_by_scale, usual_error
from demassim.assimilate.scales import REACH, aligned
from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.geostat.error_mixture import ErrorMixture
from demassim.gridding.estimates import Estimates
from demassim.gridding.water import level_water
from demassim.points.samples import choose_windows
from demassim.points.site import Site
from demassim.update.registration import Registration
from demassim.update.stable_mask import StableMask

_WINDOWS, _WINDOW_CELLS = 8, 256
_LEAST_STABLE_SHARE, _LEAST_CELLS = 0.08, 30
_UNKNOWN_SIGMA = 1.0  # m: where the survey meets too few of the model's heights to say anything
_NEGLIGIBLE_NOISE = 0.012  # m: a grid that scatters far less from cell to cell has had its noise smoothed away
_GRID_ERROR = 0.08  # m, for cells of 1 m: as much as such a grid usually errs by


@dataclass(frozen=True)
class OldError:
    """`seen` is the scatter on stable ground beyond the survey's noise. The model has `share` of it; the rest is what
    the survey's stated noise explains, of which so much is `borne_out`.

    `guess` is the model's whole sigma in metres, for ground that was not surveyed. It is only a guess, the more so
    where no stable ground has `shown` it. `noise` is the survey's usual variance.
    `differences` samples survey minus model.
    """

    seen: ErrorMixture
    share: float
    borne_out: float
    guess: float
    shown: bool
    noise: float
    differences: FloatArray

    def hidden_in_a_grid(self, noise: float, cell: float, stated: float) -> float:
        """The variance that a smooth grid may have without showing it: half of its scatter about the model, if that is
        not too much for a grid, or what the model's `stated` sigma leaves.
        """
        unexplained = max(min(self.seen.variance / 2, self.seen.variance - stated**2, _GRID_ERROR**2 * cell), 0)
        return unexplained / (1 + (noise / _NEGLIGIBLE_NOISE) ** 2)


class StableCells(NamedTuple):
    """The user's `mask`; or without one, a `tree` of sampled places, and which of those the fit found stable."""

    mask: StableMask | None
    tree: KDTree
    is_stable: BoolArray

    def on(self, site: Site, window: Window) -> BoolArray:
        """The window's sides must be multiples of four."""
        x, y = (axis.reshape(window.shape) for axis in site.centres(window))
        if self.mask is not None:
            return self.mask(x.ravel(), y.ravel()).reshape(window.shape)
        nearest = self.tree.query(np.dstack([x[2::4, 2::4], y[2::4, 2::4]]))[1]
        return np.kron(self.is_stable[nearest], np.ones((4, 4), bool))


def broad_mixture(sigma: float, reach: float) -> ErrorMixture:
    # A Matérn error is alike over this area.
    return ErrorMixture(np.array([sigma**2]), np.array([2 * math.pi * reach**2]))


def measure_old_error(
    site: Site, estimates: Estimates, registration: Registration, levels: FloatArray, blocks: list[int], run: Run
) -> OldError:
    """`levels` has, for each stratum, how far it lies above the model on stable ground."""
    points, fit = registration.sample.points, registration.main
    known = np.flatnonzero(np.isfinite(registration.fit.changed))
    known = known[:: known.size // 5000 + 1]
    is_stable = np.append(1 - registration.fit.changed[known], 0) > 0.5
    stable = StableCells(registration.may_be_stable, KDTree(np.c_[points.x[known], points.y[known]]), is_stable)
    blocks = [2**power for power in range(blocks[-1].bit_length())]
    side = max(_WINDOW_CELLS, 2 * REACH * blocks[-1])
    windows = (
        choose_windows(points, site, side, _WINDOWS) if max(estimates.covered.shape) > 2 * side else [estimates.covered]
    )
    shared = (
        site,
        estimates,
        stable,
        levels,
        blocks,
        "sonar" in registration.sensors and site.shows_water,
    )
    found = list(run.map("compare", _measure, shared, [aligned(window, blocks[-1]) for window in windows]))
    differences, errors = (np.concatenate([each[part] for each in found], axis=-1) for part in (1, 2))
    if errors.shape[1] < _LEAST_CELLS or fit.stable_share < _LEAST_STABLE_SHARE:
        usual = usual_error(site.model_cell)
        # Earthworks mostly cut or fill. What lies on both sides of the model may as well be its error.
        low, high = np.quantile(differences, [0.16, 0.84]) if differences.size else (-_UNKNOWN_SIGMA, _UNKNOWN_SIGMA)
        return OldError(usual, 1.0, 1.0, max(math.sqrt(usual.variance), min(-low, high)), False, 0.0, differences)

    noise, grain, missed, hidden = np.median(errors, axis=1)
    broad = broad_mixture(fit.broad, fit.reach)
    seen = fit_mixture(
        (each[0] for each in found), blocks, site.cell_size, ErrorMixture(np.array([noise]), np.array([grain])), broad
    )
    share = max(1 - hidden / seen.variance, 0.05)
    guess = math.sqrt(share * seen.variance + float(np.mean(np.minimum(errors[2], 4 * missed))))
    return OldError(seen, share, min(seen.variance / (hidden + 1e-12), 1.0), guess, True, noise, differences)


def _measure(shared: tuple, window: Window) -> tuple[list[FloatArray], FloatArray, FloatArray]:
    """The local means on a window's stable ground; a sample of its differences; and the survey's errors there."""
    site, estimates, ground, levels, blocks, soundings = shared
    cells, old = estimates.read(window), site.heights(window)
    every = cells["height"] - old
    differences = np.where(level_water(old), np.nan, every) if soundings else every
    compared = np.isfinite(differences) & (cells["remoteness"] < 1.5)
    stable = compared & ground.on(site, window)
    own = cells[stable][:: stable.sum() // 2000 + 1]
    residuals = np.nan_to_num(differences - levels[np.nan_to_num(cells["stratum"]).astype(np.intp)])
    errors = np.array([own["noise"], own["grain"], own["missed"], own["hidden"]], np.float64)
    return (
        scatter_by_scale(residuals, 1.0 * stable, blocks),
        every[np.isfinite(every)][:: np.isfinite(every).sum() // 20_000 + 1],
        errors,
    )
