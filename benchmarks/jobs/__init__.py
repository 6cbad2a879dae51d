"""The scoreboard: jobs with a known truth, done by `update_model` and by three plain methods.

Each of `JOBS` is a function of a folder and a seed, which writes the inputs and returns a `Job`:

    score = run(JOBS["gnss/8m"](folder, 0))
    score.whole.ratio, score.regions["sand"].within, score.volumes.net
"""

from benchmarks.jobs import (
    drones,
    flight_lines,
    ground_surveys,
    held_out,
    real_pairs,
    rivers,
    standing_water,
    sweep,
    uneven,
)
from benchmarks.jobs.job import Job, NoDataError
from benchmarks.jobs.scoring import Score, run

__all__ = ["JOBS", "LARGE", "Job", "NoDataError", "Score", "run"]

LARGE = flight_lines.LARGE
JOBS = (
    (ground_surveys.JOBS | uneven.JOBS | held_out.JOBS | real_pairs.JOBS | sweep.JOBS | drones.JOBS | flight_lines.JOBS)
    | rivers.JOBS
    | standing_water.JOBS
    | LARGE
)
