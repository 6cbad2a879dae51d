"""Score the update on random jobs: DEMASSIM_DATA=... python -m benchmarks.random_jobs [--first SEED] [--count N]"""

import argparse
import itertools
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.figures import publish
from benchmarks.random_jobs.clutter import draw_cluttered_job
from benchmarks.random_jobs.drawing import draw_job
from benchmarks.random_jobs.real_clutter import HELD_OUT, real_cluttered_job
from benchmarks.random_jobs.scoring import clutter_report, headline, plain_methods, report, score, score_clutter, update

LEGEND = """ratio: RMSE over that of the best plain method, as a geometric mean. > 1.5: the share of jobs above that.
within: the share of cells within 1.96 sigma. holes: the same in holes amid change.
wild: jobs with over 0.2% of cells off by both 5 sigmas and 0.25 m.
wide: jobs whose sigma is over three times their error.
"""


def scored_job(keep, seed):
    with tempfile.TemporaryDirectory() as scratch:
        job = draw_job(Path(keep or scratch, str(seed)), seed)
        return job.axes, score(job, *plain_methods(job), update(job))


def cluttered_job(keep, source):
    with tempfile.TemporaryDirectory() as scratch:
        if isinstance(source, int):
            job = draw_cluttered_job(Path(keep or scratch, str(source)), source)
        else:
            job = real_cluttered_job(Path(keep or scratch, "_".join(map(str, source))), *source)
        return job.axes, score_clutter(job, update(job))


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.random_jobs", description="Score random updates.")
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="the first seed (default: 0)")
    parser.add_argument("--count", type=int, default=200, metavar="N", help="how many jobs (default: 200)")
    parser.add_argument("--worst", type=int, default=10, metavar="N", help="how many of the worst to list")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the inputs and outputs here")
    parser.add_argument("--clutter", action="store_true", help="draw surveys with trees, roofs and false heights")
    parser.add_argument("--publish", action="store_true", help="put the figures in the manual")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    with ProcessPoolExecutor() as pool:
        if arguments.clutter:
            real = list(itertools.product(HELD_OUT, ("drone grid", "drone cloud"), (False, True)))
            for sources in (seeds, real):
                results = dict(zip(sources, pool.map(partial(cluttered_job, arguments.keep), sources), strict=True))
                print(*clutter_report(results, arguments.worst), "", sep="\n")
        else:
            results = dict(zip(seeds, pool.map(partial(scored_job, arguments.keep), seeds), strict=True))
            print(LEGEND, *report(results, arguments.worst), "", sep="\n")
            publish("random jobs", ("Measure", "Result"), headline([own for _, own in results.values()]).items())


if __name__ == "__main__":
    main()
