"""A model's heights, or a delivery's, against checkpoints."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from demassim.assess.accuracy import ErrorBatch, HeightErrors
from demassim.assess.checks import UnitCheck, judge
from demassim.assess.coverage import CloudLayers, Coverage
from demassim.assess.delivery import Delivery, ground_of, no_ground
from demassim.assess.findings import AtCheckpoints, Blunder, CheckpointCounts, Findings, Residual, Vertical
from demassim.assess.residuals import Residuals, vegetated_among
from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.heights.clouds import CloudHeights
from demassim.heights.overview import Overview
from demassim.heights.surfaces import GridHeights, Heights
from demassim.io.point_files import Survey, without_heights
from demassim.io.raster.rasters import Raster
from demassim.io.survey.checkpoints import read_labels

# ASPRS's least number for a statement of accuracy.
_ENOUGH_CHECKPOINTS = 30
_MOST_LISTED, _MOST_NAMED = 20_000, 10
_LEAST_GAP, _SPACINGS_A_GAP = 5.0, 6
_MOST_SHADED_CELLS = 50_000_000


@dataclass(frozen=True)
class CheckpointOptions:
    method: str
    sigma: float | None
    tolerance: float | None
    columns: str | None
    group: str | None
    vegetated: str | None
    max_gap: float | None
    units: UnitCheck


class _Batch(NamedTuple):
    x: FloatArray
    y: FloatArray
    z: FloatArray
    noise: FloatArray
    model: FloatArray
    slopes: FloatArray
    covered: BoolArray


@dataclass(frozen=True)
class Checked:
    """`errors` is a sample of the differences. A cloud adds `relief` and `layers` for the maps."""

    findings: Findings
    errors: FloatArray
    relief: Overview | None = None
    layers: CloudLayers | None = None


def against_checkpoints(run: Run, model: Raster | Delivery, points: Survey, options: CheckpointOptions) -> Checked:
    if isinstance(model, Raster):
        with run.stage("checkpoints"):
            return _compare(run, model, GridHeights(model, options.method), points, _checkpoints(run, points), options)

    coverage = Coverage(model)

    def ground() -> Iterator[FloatArray]:
        for chunk in model.ground():
            coverage.add(chunk)
            yield np.array([chunk.x, chunk.y, chunk.z])

    max_gap = options.max_gap or max(_LEAST_GAP, math.ceil(_SPACINGS_A_GAP * model.spacing))
    heights = CloudHeights(ground, model, max_gap, run.scratch)
    checked = _compare(run, model, heights, points, _all_at_once(run, points), options)
    cloud, layers = coverage.findings(max_gap)
    return Checked(replace(checked.findings, cloud=cloud), checked.errors, coverage.relief(), layers)


def _compare(
    run: Run,
    model: Raster | Delivery,
    heights: Heights,
    points: Survey,
    parts: Iterable[FloatArray],
    options: CheckpointOptions,
) -> Checked:
    errors, counts, variances = HeightErrors(), CheckpointCounts(), np.zeros(2)
    kept: list[_Batch] = []
    for x, y, z, noise in parts:
        batch = _Batch(x, y, z, noise, *heights.at(x, y))
        differences = batch.model - z
        used = np.isfinite(differences)
        if not errors.count:
            options.units.apply(run, model, points, z, differences)
        errors.add(ErrorBatch.of(differences[used], batch.slopes[used]))
        _count(counts, batch, used)
        variances += np.nansum(np.square(noise[used], dtype=float)), np.isfinite(noise[used]).sum()
        kept = [*kept, batch] if counts.read <= _MOST_LISTED else []
    _remark_on_counts(run, points, counts, isinstance(model, Delivery))
    sigma = math.sqrt(variances[0] / variances[1]) if options.sigma is None and variances[1] else options.sigma
    if sigma is None:
        run.notes.append("the checkpoints' own error is not known. Give it with --checkpoint-sigma, or a sigma column.")
    overall = errors.statistics()
    combined = None if sigma is None else math.hypot(overall.rmse_m, sigma)
    vertical = AtCheckpoints(**vars(overall), checkpoint_sigma_m=sigma, rmse_with_checkpoint_error_m=combined)
    findings = Findings(checkpoints=counts, vertical=vertical)
    on_open_ground: Vertical | None = overall
    beyond = None
    if kept:
        residuals = _residuals(points, _Batch._make(map(np.concatenate, zip(*kept, strict=True))), options)
        findings = _one_by_one(run, points, residuals, findings)
        beyond = int(residuals.beyond_tolerance.sum())
        on_open_ground = residuals.statistics(~residuals.vegetated)
    elif options.group is not None:
        raise InputError(f"{points.path}: it has over {_MOST_LISTED:,} points, too many to group. Split it by group.")
    else:
        run.notes.append(f"there are over {_MOST_LISTED:,} checkpoints, so they are not listed one by one.")
    if options.tolerance is not None and on_open_ground is None:
        raise InputError(
            f"{points.path}: all of its usable checkpoints are on vegetated ground, which is not judged. "
            "Pass --vegetated none to judge them."
        )
    to_judge = on_open_ground or overall
    if to_judge.count < _ENOUGH_CHECKPOINTS:
        run.notes.append(
            f"only {to_judge.count} checkpoints were used{' on open ground' * (to_judge.count < overall.count)}. With "
            f"fewer than {_ENOUGH_CHECKPOINTS}, these figures are too uncertain for a statement of accuracy."
        )
    return Checked(replace(findings, judged=judge(run, to_judge, sigma, options.tolerance, beyond)), errors.sample)


def relief_around(model: Raster, listed: list[Residual]) -> Overview:
    """A picture of the model around the checkpoints that lie on it. It is blank if that would take long to read."""
    columns, rows = model.grid.to_cells(*np.array([(p.x, p.y) for p in listed if p.status != "outside"]).T)
    window = Window(int(rows.min()), int(columns.min()), int(np.ptp(rows)) + 2, int(np.ptp(columns)) + 2)
    window = window.grown(max(window.shape) // 10 + 10)
    overview = Overview(window, model.ground_matrix(columns.mean(), rows.mean()))
    if window.height * window.width <= _MOST_SHADED_CELLS:
        for tile in window.tiles(1024):
            heights = model.read(tile)
            overview.add(tile, heights, heights * np.nan)
    return overview


def _checkpoints(run: Run, points: Survey) -> Iterator[FloatArray]:
    """Rows of x, y, z and sigma."""
    for chunk in points.heights(select=ground_of(points, run)):
        yield np.array([chunk.x, chunk.y, chunk.z, chunk.z * np.nan if chunk.noise is None else chunk.noise])


def _all_at_once(run: Run, points: Survey) -> list[FloatArray]:
    """As `_checkpoints`, in one part or none, since each part costs a pass over a cloud."""
    every = np.empty((4, 0))
    for part in _checkpoints(run, points):
        every = np.concatenate([every, part], axis=1)
        if every.shape[1] > _MOST_LISTED:
            raise InputError(
                f"{points.path}: a cloud is assessed at up to {_MOST_LISTED:,} checkpoints, and it has more. Thin it."
            )
    return [every] if every.size else []


def _count(counts: CheckpointCounts, batch: _Batch, used: BoolArray) -> None:
    counts.read += used.size
    counts.used += int(used.sum())
    counts.outside += int((~batch.covered).sum())
    counts.no_height += int((batch.covered & ~np.isfinite(batch.z)).sum())
    counts.on_voids = counts.read - counts.used - counts.outside - counts.no_height


def _remark_on_counts(run: Run, points: Survey, counts: CheckpointCounts, is_cloud: bool) -> None:
    if counts.read == 0:
        raise no_ground(points.path)
    in_gaps = " A cloud has no height in a gap of its ground that is wider than --max-gap."
    in_gaps *= is_cloud and counts.on_voids > 0
    if counts.used == 0:
        raise InputError(
            f"{points.path}: none of its heights lies on the model's. Check its CRS and axes, or pass --crs.{in_gaps}"
        )
    missed = without_heights(points.path, "points", counts.read, counts.outside, counts.on_voids)
    run.warnings += [*points.warnings, *(sentence + in_gaps for sentence in missed)]
    run.notes += points.depth_notes
    if counts.no_height:
        run.warnings.append(f"{points.path}: {counts.no_height:,} of its points have no height, and were left out.")


def _residuals(points: Survey, batch: _Batch, options: CheckpointOptions) -> Residuals:
    names, groups = read_labels(points, batch.z.size, options.columns, options.group)
    vegetated = np.zeros(batch.z.size, bool) if groups is None else vegetated_among(groups, options.vegetated)
    return Residuals(
        names, groups, vegetated, batch.x, batch.y, batch.z, batch.model, batch.slopes, batch.covered, options.tolerance
    )


def _one_by_one(run: Run, points: Survey, residuals: Residuals, findings: Findings) -> Findings:
    worst_first = sorted(np.flatnonzero(residuals.blunders), key=lambda index: -abs(residuals.differences[index]))
    groups = residuals.by_group()
    if vegetated := [group.name for group in groups if group.vegetated]:
        run.notes.append(
            f"vegetated ground ({', '.join(vegetated)}) is reported, but not judged. --vegetated chooses its groups."
        )
    elif groups and residuals.tolerance is not None:
        run.notes.append("no group was taken as vegetated, so all were judged. --vegetated names those to leave out.")
    if twice := [name for name, count in Counter(residuals.names).items() if count > 1]:
        run.notes.append(f"{points.path}: some names stand for several points: {', '.join(twice[:_MOST_NAMED])}.")
    return replace(
        findings,
        residuals=residuals.listed(),
        groups=groups,
        blunders=[Blunder(residuals.names[index], residuals.differences[index]) for index in worst_first],
        without_blunders=residuals.statistics(~residuals.blunders) if worst_first else None,
    )
