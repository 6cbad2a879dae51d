"""An assessment as sentences, and as one HTML page."""

from typing import Any

from demassim.core.arrays import FloatArray
from demassim.report.assessment_maps import AssessmentMaps, CheckpointMaps
from demassim.report.charts import Distribution, histogram, quantile_plot
from demassim.report.pages import render_page

_MOST_NAMED, _MOST_ROWS = 10, 500


def summarise_assessment(report: dict[str, Any]) -> list[str]:
    vertical, volume, horizontal = report["vertical"], report["volume"], report["horizontal"] or {}
    lines = [
        f"At {vertical['count']:,} {'cells' if volume else 'checkpoints'}: bias {vertical['bias_m']:+z.3f} m, "
        f"RMSE {vertical['rmse_m']:.3f} m, NMAD {vertical['nmad_m']:.3f} m; "
        f"95% within {vertical['absolute_percentiles_m']['95']:.3f} m."
    ]
    if (combined := vertical.get("rmse_with_checkpoint_error_m")) is not None:
        lines.append(f"With the checkpoints' own {vertical['checkpoint_sigma_m']:.3f} m, the RMSE is {combined:.3f} m.")
    lines += blunders_named(report)
    lines += [
        f"  {group['name']}{' (vegetated)' * group['vegetated']}: {group['count']:,} checkpoints, "
        f"bias {group['bias_m']:+z.3f} m, RMSE {group['rmse_m']:.3f} m."
        for group in report.get("groups") or []
    ]
    if (cloud := report.get("cloud")) and cloud["line_rms_m"] is not None:
        lines.append(f"Where its {cloud['lines']:,} lines overlap, they differ by {cloud['line_rms_m']:.3f} m RMS.")
    if volume:
        lines.append(
            f"The model lies {volume['fill_m3']:,.0f} m³ above the reference and {volume['cut_m3']:,.0f} m³ below."
        )
    if horizontal.get("mean_displacement_m") is not None:
        lines.append(
            f"Contours {horizontal['contour_interval_m']:g} m apart are displaced by "
            f"{horizontal['mean_displacement_m']:.2f} m on average, "
            f"with a spread of {horizontal['displacement_spread_m']:.2f} m."
        )
    if horizontal.get("shift_m") is not None:
        lines.append(
            f"The model is shifted {horizontal['shift_east_m']:+z.2f} m east "
            f"and {horizontal['shift_north_m']:+z.2f} m north (± {horizontal['shift_sigma_m']:.2f} m)."
        )
    lines += _after_update(report)
    if report.get("verdict"):
        lines.append(f"Verdict: {report['verdict']}. {verdict_reason(report)}")
    return lines


def verdict_reason(report: dict[str, Any]) -> str:
    judged, vertical = report["judged"], report["vertical"]
    where = f" at the {judged['count']:,} checkpoints on open ground" * (judged["count"] < vertical["count"])
    own = ", with the checkpoints' own error," * bool(vertical.get("checkpoint_sigma_m"))
    side = "within" if report["verdict"] == "pass" else "over"
    return f"The RMSE{where}{own} is {judged['rmse_m']:.3f} m, {side} the tolerance of {judged['tolerance_m']:g} m."


def blunders_named(report: dict[str, Any]) -> list[str]:
    if not (blunders := report.get("blunders")):
        return []
    named = ", ".join(f"{point['name']} ({point['difference_m']:+.3f} m)" for point in blunders[:_MOST_NAMED])
    more = f" and {len(blunders) - _MOST_NAMED:,} more" * (len(blunders) > _MOST_NAMED)
    plural, them, rest = *(("s", "them") if blunders[1:] else ("", "it")), report["without_blunders"]
    return [
        f"Likely blunder{plural}, kept in the figures: {named}{more}. "
        f"Without {them}: bias {rest['bias_m']:+z.3f} m, RMSE {rest['rmse_m']:.3f} m."
    ]


def _after_update(report: dict[str, Any]) -> list[str]:
    if not (update := report.get("updated_from")):
        return []
    surveys = ", ".join(update["surveys"][:3]) + " and others" * bool(update["surveys"][3:])
    return [
        f"This model comes from an update with {surveys or 'a survey'}. An update may adjust a survey to the old "
        "model, which hides the survey's own bias. To check a delivery, assess its own files."
    ]


def _rows_shown(residuals: list[dict[str, Any]]) -> list[dict[str, Any]]:
    if len(residuals) <= _MOST_ROWS:
        return residuals
    return sorted(residuals, key=lambda point: (not point["blunder"], -abs(point["difference_m"] or 0)))[:_MOST_ROWS]


def assessment_page(
    report: dict[str, Any], errors: FloatArray, maps: AssessmentMaps | None = None, points: CheckpointMaps | None = None
) -> str:
    sample, label = Distribution.of(errors), "Model minus reference (m)"
    bars, beyond = histogram(sample, "Histogram of the errors", label)
    return render_page(
        "assessment.html",
        **report,
        histogram=bars,
        beyond=beyond,
        quantiles=quantile_plot(sample, "QQ plot of the errors", label),
        maps=maps,
        points=points,
        rows=_rows_shown(report["residuals"] or []),
        reason=verdict_reason(report) if report["verdict"] else None,
        named_blunders=blunders_named(report),
        after_update=_after_update(report),
    )
