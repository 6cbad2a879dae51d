"""An assessment as plain data, as sentences, and as one HTML page."""

from typing import Any

import numpy as np

from demassim.assess.findings import Assessment, AtCheckpoints, Findings, Judged, LastUpdate, Residual, Vertical
from demassim.core.arrays import FloatArray
from demassim.core.version import __version__
from demassim.report.as_json import plain
from demassim.report.assessment_maps import AssessmentMaps, CheckpointMaps
from demassim.report.charts import Distribution, histogram, quantile_plot
from demassim.report.pages import render_page

_MOST_NAMED, _MOST_ROWS = 10, 500


def plain_assessment(assessment: Assessment) -> dict[str, Any]:
    """The public `report`, and the JSON."""
    rest, judged = plain(assessment), assessment.findings.judged
    head = {"version": __version__, "inputs": rest.pop("inputs"), "verdict": judged and judged.verdict}
    return head | rest.pop("findings") | rest


def summarise_assessment(assessment: Assessment) -> list[str]:
    findings = assessment.findings
    vertical, volume, horizontal = findings.vertical, findings.volume, findings.horizontal
    lines = [
        f"At {vertical.count:,} {'cells' if volume else 'checkpoints'}: bias {vertical.bias_m:+z.3f} m, "
        f"RMSE {vertical.rmse_m:.3f} m, NMAD {vertical.nmad_m:.3f} m; "
        f"95% within {vertical.absolute_percentiles_m[95]:.3f} m."
    ]
    if isinstance(vertical, AtCheckpoints) and (combined := vertical.rmse_with_checkpoint_error_m) is not None:
        lines.append(f"With the checkpoints' own {vertical.checkpoint_sigma_m:.3f} m, the RMSE is {combined:.3f} m.")
    lines += blunders_named(findings)
    lines += [
        f"  {group.name}{' (vegetated)' * group.vegetated}: {group.count:,} checkpoints, "
        f"bias {group.bias_m:+z.3f} m, RMSE {group.rmse_m:.3f} m."
        for group in findings.groups or []
    ]
    if (cloud := findings.cloud) and cloud.line_rms_m is not None:
        lines.append(f"Where its {cloud.lines:,} lines overlap, they differ by {cloud.line_rms_m:.3f} m RMS.")
    if volume:
        lines.append(f"The model lies {volume.fill_m3:,.0f} m³ above the reference and {volume.cut_m3:,.0f} m³ below.")
    if horizontal and horizontal.mean_displacement_m is not None:
        lines.append(
            f"Contours {horizontal.contour_interval_m:g} m apart are displaced by "
            f"{horizontal.mean_displacement_m:.2f} m on average, "
            f"with a spread of {horizontal.displacement_spread_m:.2f} m."
        )
    if horizontal and horizontal.shift_m is not None:
        lines.append(
            f"The model is shifted {horizontal.shift_east_m:+z.2f} m east "
            f"and {horizontal.shift_north_m:+z.2f} m north (± {horizontal.shift_sigma_m:.2f} m)."
        )
    lines += _after_update(assessment.updated_from)
    if judged := findings.judged:
        lines.append(f"Verdict: {judged.verdict}. {verdict_reason(judged, vertical)}")
    return lines


def verdict_reason(judged: Judged, vertical: Vertical) -> str:
    where = f" at the {judged.count:,} checkpoints on open ground" * (judged.count < vertical.count)
    own = ", with the checkpoints' own error," * bool(
        isinstance(vertical, AtCheckpoints) and vertical.checkpoint_sigma_m
    )
    side = "within" if judged.verdict == "pass" else "over"
    reason = f"The RMSE{where}{own} is {judged.rmse_m:.3f} m, {side} the tolerance of {judged.tolerance_m:g} m."
    if judged.blunders:
        which = "1 checkpoint is" if judged.blunders == 1 else f"{judged.blunders:,} checkpoints are"
        reason += f" {which} off by over three times the tolerance, and must be investigated."
    return reason


def blunders_named(findings: Findings) -> list[str]:
    blunders, rest = findings.blunders, findings.without_blunders
    if not blunders or rest is None:
        return []
    named = ", ".join(f"{point.name} ({point.difference_m:+.3f} m)" for point in blunders[:_MOST_NAMED])
    more = f" and {len(blunders) - _MOST_NAMED:,} more" * (len(blunders) > _MOST_NAMED)
    plural, them = ("s", "them") if blunders[1:] else ("", "it")
    return [
        f"Likely blunder{plural}, kept in the figures: {named}{more}. "
        f"Without {them}: bias {rest.bias_m:+z.3f} m, RMSE {rest.rmse_m:.3f} m."
    ]


def _after_update(update: LastUpdate | None) -> list[str]:
    if update is None:
        return []
    surveys = ", ".join(update.surveys[:3]) + " and others" * bool(update.surveys[3:])
    return [
        f"This model comes from an update with {surveys or 'a survey'}. An update may adjust a survey to the old "
        "model, which hides the survey's own bias. To check a delivery, assess its own files."
    ]


def _rows_shown(residuals: list[Residual]) -> list[Residual]:
    if len(residuals) <= _MOST_ROWS:
        return residuals
    return sorted(residuals, key=lambda point: (not point.blunder, -abs(np.nan_to_num(point.difference_m))))[
        :_MOST_ROWS
    ]


def assessment_page(
    assessment: Assessment, errors: FloatArray, maps: AssessmentMaps | None = None, points: CheckpointMaps | None = None
) -> str:
    sample, label = Distribution.of(errors), "Model minus reference (m)"
    findings = assessment.findings
    bars, beyond = histogram(sample, "Histogram of the errors", label)
    return render_page(
        "assessment.html",
        **plain_assessment(assessment),
        histogram=bars,
        beyond=beyond,
        quantiles=quantile_plot(sample, "QQ plot of the errors", label),
        maps=maps,
        points=points,
        rows=plain(_rows_shown(findings.residuals or [])),
        reason=findings.judged and verdict_reason(findings.judged, findings.vertical),
        named_blunders=blunders_named(findings),
        after_update=_after_update(assessment.updated_from),
    )
