"""Running a survey's points through the condenser, bucket by bucket."""

import math
from collections import Counter
from functools import reduce
from pathlib import Path

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.update.condense.half_cells import SUPER_OBSERVATION, Condenser
from demassim.update.intake.points import Points, read_bucket
from demassim.update.intake.spill import Allowance, Bucket, Spill, SpillFile, SpillWriter, allowance_for
from demassim.update.intake.strata import Strata
from demassim.update.intake.surveys import Intake
from demassim.update.predict.breaklines import NO_BREAKLINES, read_breaklines
from demassim.update.register.registration import Registration
from demassim.update.settings import UpdateSettings

_BLUNDER_HEIGHT = {"dtm": 0.5, "dsm": 10.0}  # m: a surface has poles and chimneys


def condenser_for(
    intake: Intake, strata: Strata, registration: Registration, settings: UpdateSettings, run: Run
) -> Condenser:
    site, spill, corrections, breaklines = intake.site, intake.spill, registration.corrections, NO_BREAKLINES
    if settings.breaklines is not None:
        surveyed = reduce(Window.union, map(spill.window, spill.counts)).grown(
            site.cells_in(corrections.moves.reach) + 1
        )
        step = site.merged_spacing(float(strata.spacing[strata.main]))
        breaklines = read_breaklines(settings.breaklines, site, surveyed, step, run.warnings)
    least_blunder = np.array(
        [math.inf if s.kind == "grid" else _BLUNDER_HEIGHT[settings.surface] for s in intake.surveys]
    )
    noise = _stated_noise(registration.sample.points, strata, settings)[strata.of_file]
    return Condenser(site, strata, corrections, noise, least_blunder, breaklines, settings.surface == "dsm")


def condense(intake: Intake, condenser: Condenser, run: Run) -> tuple[Spill, Counter[str]]:
    """The super-observations, which take the place of the spilled points, and the points dropped on the way."""
    shared = condenser, intake.spill, intake.extent, run.scratch, allowance_for(intake.spill.total, run.executor)
    batches, parts = intake.spill.batches(), []
    for part, batch in zip(run.map("merge points", _condense_buckets, shared, batches), batches, strict=True):
        parts.append(part)
        intake.spill.release(batch)
    intake.spill.delete()
    observations = Spill([file for file, _ in parts], SUPER_OBSERVATION, intake.spill.bucket_cells)
    return observations, sum((dropped for _, dropped in parts), Counter[str]())


def _stated_noise(sample: Points, strata: Strata, settings: UpdateSettings) -> FloatArray:
    """For each stratum, the sigma of points that carry none. Among points that do, they count as the worst."""
    if isinstance(settings.noise, float):
        return np.full(strata.spacing.size, settings.noise)
    stated = np.isfinite(sample.noise)
    groups = (sample.noise[stated & (strata.of_file[sample.file] == stratum)] for stratum in range(strata.spacing.size))
    return np.array([np.quantile(own, 0.95) if own.size else 0.0 for own in groups])


def _condense_buckets(
    shared: tuple[Condenser, Spill, Window, Path, Allowance | None], buckets: list[Bucket]
) -> tuple[SpillFile, Counter[str]]:
    """The buckets' super-observations, and the points dropped within the extent, by reason."""
    condenser, spill, extent, folder, allowance = shared
    writer, dropped = SpillWriter(folder, allowance), Counter[str]()
    for bucket in buckets:
        for stratum, part in _by_stratum(read_bucket(spill, bucket, condenser.site), condenser.strata):
            own, errors = condenser.corrected(part)
            keep, blunders = condenser.cleaned(own, stratum)
            lost = np.flatnonzero(~keep)
            counted = condenser.site.within(extent, own.x[lost], own.y[lost])
            dropped["blunder"] += int((counted & blunders[lost]).sum())
            dropped["below_top"] += int((counted & ~blunders[lost]).sum())
            records = condenser.merged(own, errors, keep, stratum)
            writer.append(records, [bucket], [records.size])
    return writer.finish(), dropped


def _by_stratum(points: Points, strata: Strata) -> list[tuple[int, Points]]:
    if strata.spacing.size == 1:
        return [(0, points)]
    own = strata.of_file.take(points.file)
    present = np.flatnonzero(np.bincount(own)).tolist()
    return [(stratum, points.take(own == stratum) if len(present) > 1 else points) for stratum in present]
