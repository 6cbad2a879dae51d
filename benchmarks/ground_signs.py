"""Fit the weights of the signs of ground: DEMASSIM_DATA=... python -m benchmarks.ground_signs

It prints `WEIGHTS` for demassim/ground/signs.py. Judge them on other seeds and clouds, with `random_jobs --clutter`.
"""

import itertools
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy import optimize, special

from benchmarks.random_jobs.clutter import CLUTTER, draw_cluttered_job
from benchmarks.random_jobs.real_clutter import FITTED, real_cluttered_job
from demassim.core.progress import Progress
from demassim.core.run import Run, Threads
from demassim.ground.signs import REASONS, WEIGHTS, Signs, find_areas
from demassim.io.raster.rasters import open_raster
from demassim.update.intake.opening import open_as_set
from demassim.update.intake.surveys import take_in
from demassim.update.pipeline import first_look
from demassim.update.screening import Screen, blocks_of
from demassim.update.settings import UpdateSettings
from demassim.update.stated_sigma import StatedSigma
from tests.scenes import SOUTH, WEST

SEEDS = range(240)
# The signs that bear on each reason, and which way they may point.
DIRECTIONS = {
    "plants or buildings": {"sheer": 1, "steep": 1, "rough": 1, "height": 1, "bulk": -1},
    "false heights": {"sheer": 1, "steep": 1, "rough": 1, "height": 1, "width": -1},
    "noise on water": {"rough": 1, "height": -1},
    "interpolated gaps": {},
}
LOOSE = "steep piles", "quarry", "rock fill", "landslide", "embankment", "pad"
SATELLITE = 25  # times the scale of a drone's survey
LOSS_OF_GROUND = 2.0  # times that of clutter which is kept
RIDGE = 5e-5


def screened_blocks(source):
    """What the screen sees of a job, with each cell's distance from the true ground, and the reason for that."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        job = draw_cluttered_job(folder, source) if isinstance(source, int) else real_cluttered_job(folder, *source)
        run, settings = Run(Threads(1), folder, Progress()), UpdateSettings(**job.options)
        with open_raster(job.old) as model:
            intake = take_in(model, open_as_set([job.survey], model, settings), settings, run)
            intake, strata, _, registration = first_look(intake, StatedSigma(), settings, run)
            return list(_blocks(job, Screen.of(intake, strata, registration), run))


def _blocks(job, screen, run):
    thinned, reason = screen.thinned(run), CLUTTER[job.axes["clutter"]]
    for block in blocks_of(thinned):
        seen = screen.seen_in(thinned, block)
        x, y = (np.nan_to_num(each) for each in (seen.x + block.column * seen.size, seen.y + block.row * seen.size))
        x, y = screen.site.to_world(x, y)
        off = np.abs(seen.z - screen.level - job.ground(x - WEST, y - SOUTH))
        yield (seen, screen.least), off, reason
        # Loose material looks the same at any scale, and a satellite sees mines, glaciers and volcanoes.
        if job.axes.get("earthworks") in LOOSE and reason not in REASONS[::2] and not screen.unfiltered:
            larger = {name: getattr(seen, name) * SATELLITE for name in ("x", "y", "z", "rise", "size")}
            yield (seen._replace(**larger), screen.least * SATELLITE), off * SATELLITE, reason


def labelled_areas(arguments, off, reason):
    """Rows of signs, the possible reasons, the true reason or -1 for ground, and a weight."""
    if (areas := find_areas(*arguments)) is None:
        return np.empty((0, len(Signs._fields) + len(REASONS) + 2))
    own = areas.label > 0
    false, whole = (np.bincount(areas.label[own], each[own])[1:] for each in (off, np.abs(areas.rise)))
    truth = np.where(false > whole / 2, REASONS.index(reason), -1) if reason else np.full(whole.size, -1)
    # Large areas count for more, but no one of them, and no job, for very much.
    weight = np.minimum(whole * min(arguments[0].size, 2) ** 2, 3000) ** 0.8
    return np.column_stack([*areas.signs, areas.possible, truth, weight / max(weight.sum(), 600)])


def fitted(rows):
    signs, possible, (truth, weight) = (each for each in np.split(rows.T, [len(Signs._fields), -2]))
    truth, possible = truth.astype(int) + 1, np.vstack([np.ones(truth.size, bool), possible > 0])
    # An area counts as not ground for any reason, if its own is one that it could not be given.
    allowed = np.arange(len(possible))[:, None] == truth
    allowed = np.where((allowed & possible).any(axis=0), allowed, np.arange(len(possible))[:, None] > 0) & possible
    usable = allowed.any(axis=0)
    signs, possible, allowed = signs[:, usable], possible[:, usable], allowed[:, usable]
    weight = (weight * np.where(truth == 0, LOSS_OF_GROUND, 1))[usable] / weight.sum()

    def loss(flat):
        weights = flat.reshape(WEIGHTS.shape)
        odds = np.vstack([0 * weight, weights @ signs])
        every, right = (np.where(mask, odds, -np.inf) for mask in (possible, allowed))
        slope = ((special.softmax(every, axis=0) - special.softmax(right, axis=0)) * weight)[1:] @ signs.T
        shrunk = RIDGE * weights * (np.arange(weights.shape[1]) > 0)
        misfit = weight @ (special.logsumexp(every, axis=0) - special.logsumexp(right, axis=0))
        return misfit + (shrunk * weights).sum() / 2, (slope + shrunk).ravel()

    limits = {1: (0, None), -1: (None, 0), 0: (0, 0)}
    bounds = [
        (None, None) if sign == "any" else limits[DIRECTIONS[reason].get(sign, 0)]
        for reason in REASONS
        for sign in Signs._fields
    ]
    return optimize.minimize(loss, np.zeros(WEIGHTS.size), jac=True, bounds=bounds).x.reshape(WEIGHTS.shape)


def all_blocks():
    with ProcessPoolExecutor() as pool:
        real = itertools.product(FITTED, ("drone grid", "drone cloud"), (False, True))
        return [block for blocks in pool.map(screened_blocks, [*SEEDS, *real]) for block in blocks]


if __name__ == "__main__":
    print(*fitted(np.vstack([labelled_areas(*block) for block in all_blocks()])).round(1).tolist(), sep=",\n")
