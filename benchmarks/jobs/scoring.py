"""Run a job, and measure the update and the plain methods on the same cells."""

import math
from dataclasses import dataclass, field

import numpy as np

import demassim
from benchmarks.jobs.job import Job
from benchmarks.jobs.plain import bilinear, by_hand, read_heights, transform_of
from tests.scenes import read, rms

_EXACT = 0.001  # metres: a plain method this close is the truth itself, and a ratio to it means nothing


@dataclass
class Errors:
    """Metres, and shares of the cells."""

    rmse: float
    bias: float
    within: float
    """The share within 1.96 sigma."""
    sigma: float
    """The median that was written."""
    flagged: float
    """The share marked as significant change."""
    plain: dict[str, float]
    """The RMSE of each plain method."""

    @property
    def ratio(self):
        """The RMSE over that of the best plain method."""
        best = min(self.plain.values())
        return self.rmse / best if best > _EXACT else math.nan


@dataclass
class Volumes:
    """Net m³, or NaN where the job or the report has none."""

    true: float
    net: float
    net_sigma: float
    significant: float
    plain: float
    """By a TIN of the differences."""


@dataclass
class Score:
    job: Job
    result: demassim.UpdateResult
    height: np.ndarray
    sigma: np.ndarray
    plain: dict[str, np.ndarray]
    volumes: Volumes
    whole: Errors | None = None
    regions: dict[str, Errors] = field(default_factory=dict)
    figures: dict[str, float] = field(default_factory=dict)

    @property
    def report(self):
        return self.result.report


def run(job, **options):
    """Update the job's model, with `options` over its own, and score the result."""
    options = {"overwrite": True, "no_report": True, "workers": 1} | job.options | options
    result = demassim.update_model(job.old, job.surveys, job.folder / "out.tif", **options)
    transform = transform_of(job.old)
    plain, hull = by_hand(read_heights(job.old), transform, job.surveys)
    volumes = _volumes(job, result.report["change"], np.nansum(plain["add"] - plain["leave"]) * -transform.determinant)
    score = Score(job, result, read_heights(result.height), read(result.sigma), plain, volumes)
    if job.truth is not None:
        score.whole, score.regions = _errors(score, hull, transform)
    if job.figures:
        score.figures = job.figures(score)
    return score


def _volumes(job, change, plain):
    whole = change.get("all") or {}
    values = job.volume, whole.get("net_m3"), whole.get("net_sigma_m3"), change["net_m3"], plain
    return Volumes(*(math.nan if value is None else float(value) for value in values))


def _errors(score, hull, transform):
    job = score.job

    def at_truth(grid):
        return grid if job.checkpoints is None else bilinear(grid.astype(float), *~transform @ job.checkpoints)

    error, sigma = at_truth(score.height) - job.truth, at_truth(score.sigma)
    plain = {name: at_truth(grid) - job.truth for name, grid in score.plain.items()}
    flagged = at_truth(np.nan_to_num(read(score.result.change, 2)) != 0)
    known = np.isfinite(plain["leave"])
    scored = known & (at_truth(hull) > 0.999 if job.scored is None else job.scored)

    def over(cells):
        within = np.mean(np.abs(error[cells]) <= 1.96 * sigma[cells])
        others = {name: rms(values[cells]) for name, values in plain.items()}
        return Errors(
            rms(error[cells]), error[cells].mean(), within, np.median(sigma[cells]), flagged[cells].mean(), others
        )

    regions = {name: cells & (scored if (cells & scored).any() else known) for name, cells in job.regions.items()}
    return over(scored), {name: over(cells) for name, cells in regions.items()}
