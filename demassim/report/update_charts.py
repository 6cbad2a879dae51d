"""The charts that are particular to an update: drift, and covariance."""

import numpy as np

from demassim.report.charts import Chart, Colour, padded_range
from demassim.report.covariance_records import MeasuredTerm
from demassim.report.update_records import CovarianceReport
from demassim.update.drift_summary import Strip

MOST_STRIPS = 24
_HALF_LENGTHS_SHOWN = 4


def drift_charts(strips: list[Strip], flown: bool) -> list[Chart]:
    """One chart a flight line, all to one scale of height. Of very many lines, those that were moved most.

    A survey that is not `flown` in lines has one for each file.
    """
    by_size = sorted(enumerate(strips, 1), key=lambda item: -max(map(abs, item[1]["removed_m"])))
    shown = sorted(by_size[:MOST_STRIPS], key=lambda item: item[0])
    bands = [np.array(strip["removed_m"]) + np.outer([-1, 1], np.array(strip["sigma_m"], float)) for _, strip in shown]
    heights = ("Height removed (m)", *padded_range(*bands))
    charts = []
    for (number, strip), (low, high) in zip(shown, bands, strict=True):
        title = f"Line {number} (source id {strip['source_id']})" if flown else f"File {number}"
        along = (f"Distance along the {'line' if flown else 'file'} (m)", 0, strip["length_m"])
        chart = Chart.of(title, along, heights, (300, 190) if len(shown) > 2 else (440, 200))
        chart.zero_line()
        chart.band(strip["along_m"], low, high, "blue")
        chart.line(strip["along_m"], strip["removed_m"], "blue")
        charts.append(chart)
    return charts


def covariance_chart(covariance: CovarianceReport) -> Chart | None:
    """The measured covariances of survey and model, each with its fitted Hirvonen curve."""
    sources: list[tuple[MeasuredTerm | None, Colour, str]] = [
        (covariance["survey"], "blue", "Survey"),
        (covariance["model"], "orange", "Old model"),
    ]
    fits = [(fit, colour, name) for fit, colour, name in sources if fit]
    if not fits:
        return None
    measured = max(max(fit["empirical"]["lag_m"], default=0) for fit, _, _ in fits)
    reach = min(measured, _HALF_LENGTHS_SHOWN * max(fit["ld_m"] or measured for fit, _, _ in fits))
    curves = [np.array([fit["empirical"]["lag_m"], fit["empirical"]["value_m2"]], float) for fit, _, _ in fits]
    reach = max(reach, *(lags[:8].max(initial=0) for lags, _ in curves))
    values = ("Covariance (m²)", *padded_range(*(values[lags <= reach] for lags, values in curves)))
    chart = Chart.of("Covariance of the relief", ("Distance between points (m)", 0, reach), values)
    chart.zero_line()
    distances = np.linspace(0, reach, 80)
    for (fit, colour, name), (lags, covariances) in zip(fits, curves, strict=True):
        chart.dots(lags[lags <= reach], covariances[lags <= reach], colour, name)
        if fit["ld_m"] and fit["c0_m2"]:
            chart.line(distances, fit["c0_m2"] / (1 + (distances / fit["ld_m"]) ** 2), colour, "Its fit")
    return chart
