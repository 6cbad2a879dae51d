"""An assessment as sentences, and as one HTML page."""

from typing import Any

from demassim.core.arrays import FloatArray
from demassim.report.assessment_maps import Overview, draw_assessment
from demassim.report.distribution_charts import Distribution, histogram, quantile_plot
from demassim.report.pages import render_page


def summarise_assessment(report: dict[str, Any]) -> list[str]:
    vertical, volume, horizontal = report["vertical"], report["volume"], report["horizontal"] or {}
    lines = [
        f"At {vertical['count']:,} {'cells' if volume else 'checkpoints'}: bias {vertical['bias_m']:+z.3f} m, "
        f"RMSE {vertical['rmse_m']:.3f} m, NMAD {vertical['nmad_m']:.3f} m; "
        f"95% within {vertical['absolute_percentiles_m']['95']:.3f} m."
    ]
    if (combined := vertical.get("rmse_with_checkpoint_error_m")) is not None:
        lines.append(f"With the checkpoints' own {vertical['checkpoint_sigma_m']:.3f} m, the RMSE is {combined:.3f} m.")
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
    return lines


def assessment_page(report: dict[str, Any], errors: FloatArray, overview: Overview | None) -> str:
    sample, label = Distribution.of(errors), "Model minus reference (m)"
    bars, beyond = histogram(sample, "Histogram of the errors", label)
    return render_page(
        "assessment.html",
        **report,
        histogram=bars,
        beyond=beyond,
        quantiles=quantile_plot(sample, "QQ plot of the errors", label),
        maps=draw_assessment(overview, report["horizontal"]["shift_map"]) if overview else None,
    )
