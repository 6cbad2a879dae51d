"""An update's report as one HTML page."""

from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.gridding.held_out import CrossValidation
from demassim.report.charts import Distribution, error_curves, histogram, quantile_plot
from demassim.report.maps import Maps
from demassim.report.pages import render_page
from demassim.report.summary import LEVEL_SOURCES, summarise_update
from demassim.report.update_charts import covariance_chart, drift_charts
from demassim.report.update_maps import draw_maps
from demassim.report.update_records import Inputs, UpdateReport

_METHODS = {
    "ok": "Ordinary kriging",
    "sk": "Simple kriging",
    "tin": "Linear interpolation",
    "idw": "Inverse distance",
    "nearest": "Nearest point",
    "local-mean": "Local mean",
    "global-mean": "Global mean",
}


def update_page(
    report: UpdateReport,
    maps: Maps | None,
    differences: FloatArray,
    anomalies: FloatArray,
    validation: CrossValidation,
) -> str:
    """`differences` samples survey minus old model after drift removal, and `anomalies` survey minus trend."""
    method = _METHODS[report["settings"]["method"]]
    errors, tin_errors = _finite(validation.errors), _finite(validation.tin_errors)
    validation_chart = None
    if errors.size and tin_errors.size:
        validation_chart = error_curves(
            "Errors at held-out points", [(errors, "blue", method), (tin_errors, "orange", "TIN")]
        )
    gridded = all(survey["kind"] == "grid" for survey in report["inputs"]["surveys"])
    drawn = None
    if maps is not None and maps.height.size:
        drawn = draw_maps(maps, report["change"]["largest"] if report["change"] else [])
    return render_page(
        "update/first.html" if report["inputs"]["model"]["is_blank"] else "update/page.html",
        sentences=summarise_update(report),
        **report,
        method=method,
        gridded=gridded,
        level_sources=LEVEL_SOURCES,
        without_folders=partial(_without_folders, report["inputs"]),
        maps=drawn,
        drift_charts=drift_charts(report["drift"]["strips"], flown=report["drift"]["sensor"] == "lidar"),
        differences=_distribution(differences, "differences", "Survey minus old model (m)"),
        anomalies=_distribution(anomalies, "relief", "Survey minus smoothed model (m)"),
        covariance_chart=covariance_chart(report["covariance"]),
        validation_chart=validation_chart,
    )


def _without_folders(inputs: Inputs, message: str) -> str:
    """A message that starts with an input's path, with only its name, unless two inputs share that name."""
    paths = [inputs["model"]["path"], *(survey["path"] for survey in inputs["surveys"])]
    path, colon, rest = message.partition(": ")
    name = PurePath(path).name
    if path in paths and sum(PurePath(other).name == name for other in paths) == 1:
        return name + colon + rest
    return message


def _distribution(values: FloatArray, name: str, label: str) -> dict[str, Any] | None:
    values = _finite(values)
    if values.size == 0:
        return None
    sample = Distribution.of(values)
    bars, beyond = histogram(sample, f"Histogram of the {name}", label)
    return {
        "count": values.size,
        "median": sample.median,
        "nmad": sample.nmad,
        "beyond": beyond,
        "histogram": bars,
        "quantiles": quantile_plot(sample, f"QQ plot of the {name}", label),
    }


def _finite(values: FloatArray) -> FloatArray:
    return values[np.isfinite(values)].astype(np.float64)
