"""A model's heights, or a delivery's, against checkpoints."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from demassim.assess.checks import UnitCheck, judge
from demassim.assess.coverage import Coverage
from demassim.assess.delivery import Delivery, ground_of, no_ground
from demassim.assess.residuals import Residuals, vegetated_among
from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.errors import InputError
from demassim.core.grid import Window
from demassim.core.run import Run
from demassim.geostat.accuracy import HeightErrors
from demassim.heights.nearby import LocalTins
from demassim.io.point_files import Survey
from demassim.io.raster.rasters import Raster
from demassim.io.survey.checkpoints import read_labels
from demassim.report.assessment_maps import CloudLayers, Overview
from demassim.workflows.sample import without_heights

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


@dataclass
class Checked:
    """The report's `findings`, a sample of the errors, and what a cloud adds to the maps."""

    findings: dict[str, Any] = field(default_factory=dict)
    errors: HeightErrors = field(default_factory=HeightErrors)
    relief: Overview | None = None
    layers: CloudLayers | None = None


def against_checkpoints(run: Run, model: Raster, points: Survey, options: CheckpointOptions) -> Checked:
    checked, counts, variances = Checked(), Counter[str](), np.zeros(2)
    kept: list[_Batch] = []
    is_cloud = isinstance(model, Delivery)
    for batch in (
        _on_cloud(run, model, points, options.max_gap, checked)
        if isinstance(model, Delivery)
        else _on_grid(run, model, points, options.method)
    ):
        differences = batch.model - batch.z
        used = np.isfinite(differences)
        if not checked.errors.count:
            options.units.apply(run, model, points, batch.z, differences)
        checked.errors.add(differences[used], batch.slopes[used])
        no_height = int((batch.covered & ~np.isfinite(batch.z)).sum())
        counts.update(read=used.size, used=int(used.sum()), outside=int((~batch.covered).sum()), no_height=no_height)
        variances += np.nansum(np.square(batch.noise[used], dtype=float)), np.isfinite(batch.noise[used]).sum()
        kept = [*kept, batch] if counts["read"] <= _MOST_LISTED else []
    counts["on_voids"] = counts["read"] - counts["used"] - counts["outside"] - counts["no_height"]
    _remark_on_counts(run, points, counts, is_cloud)
    sigma = math.sqrt(variances[0] / variances[1]) if options.sigma is None and variances[1] else options.sigma
    if sigma is None:
        run.notes.append("the checkpoints' own error is not known. Give it with --checkpoint-sigma, or a sigma column.")
    vertical = to_judge = checked.errors.statistics()
    combined = None if sigma is None else math.hypot(vertical["rmse_m"], sigma)
    vertical |= {"checkpoint_sigma_m": sigma, "rmse_with_checkpoint_error_m": combined}
    checked.findings |= {"checkpoints": dict(counts), "vertical": vertical}
    if kept:
        residuals = _residuals(points, _Batch._make(map(np.concatenate, zip(*kept, strict=True))), options)
        checked.findings |= _one_by_one(run, points, residuals)
        to_judge = residuals.statistics(~residuals.vegetated) or {"count": 0}
    elif options.group is not None:
        raise InputError(f"{points.path}: it has over {_MOST_LISTED:,} points, too many to group. Split it by group.")
    else:
        run.notes.append(f"there are over {_MOST_LISTED:,} checkpoints, so they are not listed one by one.")
    if options.tolerance is not None and not to_judge["count"]:
        raise InputError(
            f"{points.path}: all of its usable checkpoints are on vegetated ground, which is not judged. "
            "Pass --vegetated none to judge them."
        )
    if (count := to_judge["count"] or vertical["count"]) < _ENOUGH_CHECKPOINTS:
        run.notes.append(
            f"only {count} checkpoints were used{' on open ground' * (count < vertical['count'])}. With fewer than "
            f"{_ENOUGH_CHECKPOINTS}, these figures are too uncertain for a statement of accuracy."
        )
    checked.findings |= judge(run, to_judge, sigma, options.tolerance)
    return checked


def relief_around(model: Raster, listed: list[dict[str, Any]]) -> Overview:
    """A picture of the model around the checkpoints that lie on it. It is blank if that would take long to read."""
    columns, rows = model.grid.to_cells(*np.array([(p["x"], p["y"]) for p in listed if p["status"] != "outside"]).T)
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


def _on_grid(run: Run, model: Raster, points: Survey, method: str) -> Iterator[_Batch]:
    with run.stage("checkpoints"):
        for x, y, z, noise in _checkpoints(run, points):
            heights, slopes = model.interpolate(x, y, method), np.full(x.size, np.nan)
            known = np.isfinite(heights)
            slopes[known] = model.slopes(x[known], y[known])
            yield _Batch(x, y, z, noise, heights, slopes, model.covers(x, y))


def _on_cloud(run: Run, cloud: Delivery, points: Survey, max_gap: float | None, checked: Checked) -> Iterator[_Batch]:
    every = np.empty((4, 0))
    for part in _checkpoints(run, points):
        every = np.concatenate([every, part], axis=1)
        if every.shape[1] > _MOST_LISTED:
            raise InputError(
                f"{points.path}: a cloud is assessed at up to {_MOST_LISTED:,} checkpoints, and it has more. Thin it."
            )
    x, y, z, noise = every
    if not x.size:
        return
    max_gap = max_gap or max(_LEAST_GAP, math.ceil(_SPACINGS_A_GAP * cloud.spacing))
    tins, coverage = LocalTins(cloud.in_metres(x, y), max_gap), Coverage(cloud)
    for chunk in cloud.ground():
        placed = np.isfinite(chunk.x + chunk.y + chunk.z)
        tins.add(cloud.in_metres(chunk.x[placed], chunk.y[placed]), chunk.z[placed])
        coverage.add(chunk)
    found, checked.layers = coverage.findings()
    checked.findings["cloud"], checked.relief = found | {"max_gap_m": max_gap}, coverage.relief()
    heights, slopes = tins.heights()
    yield _Batch(x, y, z, noise, heights, slopes, cloud.covers(x, y) | np.isfinite(heights))


def _remark_on_counts(run: Run, points: Survey, counts: Counter[str], is_cloud: bool) -> None:
    if counts["read"] == 0:
        raise no_ground(points.path)
    in_gaps = " A cloud has no height in a gap of its ground that is wider than --max-gap."
    in_gaps *= is_cloud and counts["on_voids"] > 0
    if counts["used"] == 0:
        raise InputError(
            f"{points.path}: none of its heights lies on the model's. Check its CRS and axes, or pass --crs.{in_gaps}"
        )
    missed = without_heights(points.path, "points", counts["read"], counts["outside"], counts["on_voids"])
    run.warnings += [*points.warnings, *(sentence + in_gaps for sentence in missed)]
    run.notes += points.depth_notes
    if counts["no_height"]:
        run.warnings.append(f"{points.path}: {counts['no_height']:,} of its points have no height, and were left out.")


def _residuals(points: Survey, batch: _Batch, options: CheckpointOptions) -> Residuals:
    names, groups = read_labels(points, batch.z.size, options.columns, options.group)
    vegetated = np.zeros(batch.z.size, bool) if groups is None else vegetated_among(groups, options.vegetated)
    return Residuals(names, groups, vegetated, batch.x, batch.y, batch.z, batch.model, batch.slopes, batch.covered)


def _one_by_one(run: Run, points: Survey, residuals: Residuals) -> dict[str, Any]:
    worst_first = sorted(np.flatnonzero(residuals.blunders), key=lambda index: -abs(residuals.differences[index]))
    groups = residuals.by_group()
    if vegetated := [group["name"] for group in groups if group["vegetated"]]:
        run.notes.append(
            f"vegetated ground ({', '.join(vegetated)}) is reported, but not judged. --vegetated chooses its groups."
        )
    if twice := [name for name, count in Counter(residuals.names).items() if count > 1]:
        run.notes.append(f"{points.path}: some names stand for several points: {', '.join(twice[:_MOST_NAMED])}.")
    return {
        "residuals": residuals.listed(),
        "groups": groups,
        "blunders": [{"name": residuals.names[i], "difference_m": residuals.differences[i]} for i in worst_first],
        "without_blunders": residuals.statistics(~residuals.blunders) if worst_first else None,
    }
