"""Scoring an update against the plain method that hindsight picks for its job."""

from typing import NamedTuple

import numpy as np

import demassim
from benchmarks.jobs.plain import bilinear, tin
from tests.scenes import read, rms


class Score(NamedTuple):
    """`wild` is the share of cells that are off by both 5 sigmas and 0.25 m. `sigma` is the root mean square."""

    rmse: float
    plain: str
    ratio: float
    within: float
    sigma: float
    wild: float
    within_changed_holes: float
    refused: bool


def plain_methods(job):
    """The cells to score, and each method's RMSE there."""
    east, north, z = job.points
    rows = job.model.shape[0]
    column, row = east / job.cell, rows - north / job.cell
    differences = z - bilinear(job.model, column, row)
    pasted, added = tin(column, row, np.c_[z, differences], job.model.shape).transpose(2, 0, 1)
    scored = job.scored & np.isfinite(pasted)
    warps = {"as delivered": 0, "levelled": np.median(differences)}
    if "drone" in job.axes["survey"]:
        at_cells = _quadric(*(np.indices(job.model.shape)[::-1] + 0.5) / rows)
        warps["less a quadric"] = at_cells @ _robust_fit(_quadric(column / rows, row / rows), differences)
    grids = {"leave": job.model}
    for name, warp in warps.items():
        grids |= {f"paste, {name}": pasted - warp, f"add, {name}": job.model + added - warp}
    return scored, {name: rms((grid - job.truth)[scored]) for name, grid in grids.items()}


def _quadric(u, v):
    return np.stack([u**0, u, v, u * u, u * v, v * v], axis=-1)


def _robust_fit(design, values):
    weights = np.ones(values.size)
    for _ in range(12):
        terms = np.linalg.lstsq(design * weights[:, None], values * weights)[0]
        residuals = values - design @ terms
        weights = np.maximum(1 - (residuals / (7 * np.median(np.abs(residuals)))) ** 2, 0)
    return terms


def update(job):
    """Heights and sigmas, or None if the survey was refused."""
    options = {"overwrite": True, "no_report": True, "workers": 1} | job.options
    try:
        result = demassim.update_model(job.old, job.survey, job.old.with_name("out.tif"), **options)
    except (demassim.SurveyRejectedError, demassim.InputError):
        return None
    return read(result.height), read(result.sigma)


def score(job, scored, plain, updated):
    """A refusal leaves the old model, and counts as that with no sigma."""
    height, sigma = updated or (job.model, np.zeros(job.model.shape))
    error, best = np.abs(height - job.truth), min(plain, key=plain.get)
    within, holes = error <= 1.96 * sigma, scored & job.holes & job.changed
    return Score(
        rms(error[scored]),
        best,
        rms(error[scored]) / plain[best],
        within[scored].mean(),
        rms(sigma[scored]),
        np.mean(((error > 5 * sigma) & (error > 0.25))[scored]),
        within[holes].mean() if holes.any() else np.nan,
        updated is None,
    )


HEADING = f"{'':26}{'jobs':>5}{'ratio':>7}{'> 1.5':>7}{'within':>8}{'wild':>6}{'wide':>6}{'holes':>7}{'refused':>9}"


def headline(scores):
    """In the words of the manual, and the order of `HEADING`."""
    table = Score._make(map(np.array, zip(*scores, strict=True)))
    holes = table.within_changed_holes[np.isfinite(table.within_changed_holes)]
    return {
        "RMSE divided by that plain method's, as a geometric mean": f"{np.exp(np.log(table.ratio).mean()):.2f}",
        "Jobs with over 1.5 times its RMSE": f"{np.mean(table.ratio > 1.5):.0%}",
        "Cells within 1.96 sigma of the truth": f"{table.within.mean():.1%}",
        "Jobs with wild cells": f"{np.mean(table.wild > 0.002):.0%}",
        "Jobs whose sigma is over three times their error": f"{np.mean(table.sigma > 3 * table.rmse):.0%}",
        "Cells within 1.96 sigma, in holes amid change": f"{holes.mean():.0%}" if holes.size else "-",
        "Sound jobs that were refused": str(table.refused.sum()),
    }


def summary(name, scores):
    figures = map(str.rjust, headline(scores).values(), (7, 7, 8, 6, 6, 7, 9))
    return f"{name:26}{len(scores):5}{''.join(figures)}"


def described(seed, axes, own):
    return (
        f"{seed:5} ratio {own.ratio:5.2f}  RMSE {own.rmse:.3f}  sigma {own.sigma:.3f}  within {own.within:4.0%}  "
        f"wild {own.wild:5.1%}  {'REFUSED ' * own.refused}{'; '.join(map(str, axes.values()))}  [{own.plain}]"
    )


def report(results, worst):
    """`results` has each seed's axes and score."""
    lines = [HEADING, summary("all", [own for _, own in results.values()]), ""]
    for order in (lambda seed: -results[seed][1].ratio, lambda seed: -results[seed][1].wild):
        lines += [*(described(seed, *results[seed]) for seed in sorted(results, key=order)[:worst]), ""]
    for axis in next(iter(results.values()))[0]:
        for value in sorted({axes[axis] for axes, _ in results.values()}):
            lines.append(summary(f"{axis}: {value}", [own for axes, own in results.values() if axes[axis] == value]))
    return lines


class ClutterScore(NamedTuple):
    """Volumes in m³: of the `clutter`, and the part that came in; of the `earthworks`, and the part that was lost."""

    clutter: float
    came_in: float
    earthworks: float
    lost: float
    within: float
    wild: float
    refused: bool


def score_clutter(job, updated):
    height, sigma = updated or (job.model, np.zeros(job.model.shape))
    error = height - job.truth
    cluttered, worked = (job.scored & (np.abs(each) > 0.1) for each in (job.clutter, job.earthworks))
    # Ground under clutter cannot be seen, and so is neither kept nor lost.
    worked &= ~cluttered
    volumes = job.clutter, error * np.sign(job.clutter), job.earthworks, -error * np.sign(job.earthworks)
    sums = [np.abs(volumes[0][cluttered]), volumes[1][cluttered], np.abs(volumes[2][worked]), volumes[3][worked]]
    error, sigma = np.abs(error[job.scored]), sigma[job.scored]
    within, wild = np.mean(error <= 1.96 * sigma), np.mean((error > 5 * sigma) & (error > 0.25))
    return ClutterScore(*(max(each.sum(), 0) * job.cell**2 for each in sums), within, wild, updated is None)


def clutter_report(results, worst):
    def line(name, scores):
        table = ClutterScore._make(map(np.array, zip(*scores, strict=True)))
        out, lost = (
            1 - table.came_in.sum() / (table.clutter.sum() or np.nan),
            table.lost.sum() / (table.earthworks.sum() or np.nan),
        )
        sigmas = f"{table.within.mean():8.1%}{table.wild.mean():11.2%}"
        return f"{len(scores):5}{out:11.1%}{lost:7.1%}{sigmas}{table.refused.sum():8}  {name}"

    lines = [
        " jobs stayed out   lost  within wild cells refused",
        line("all", [own for _, own in results.values()]),
        "",
    ]
    for source in sorted(results, key=lambda source: -results[source][1].wild)[:worst]:
        lines.append(line(f"{source}: {'; '.join(map(str, results[source][0].values()))}", [results[source][1]]))
    for axis in next(iter(results.values()))[0]:
        for value in sorted({axes[axis] for axes, _ in results.values()}):
            lines.append(line(f"{axis}: {value}", [own for axes, own in results.values() if axes[axis] == value]))
    return lines
