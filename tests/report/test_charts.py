import re

import numpy as np
import pytest

from demassim.core.round_numbers import ticks
from demassim.report.charts import Chart, Distribution, histogram, quantile_plot
from demassim.report.pages import number
from demassim.report.update_charts import MOST_STRIPS, drift_charts


def plotted(chart, mark):
    """The values that a reader would take from a mark."""
    across, down = np.array(re.findall(r"(-?[\d.]+) (-?[\d.]+)", mark.path), float).T
    x, y = chart.x, chart.y
    return np.interp(across, [x.start, x.end], [x.low, x.high]), np.interp(down, [y.end, y.start], [y.high, y.low])


def test_ticks_are_round_and_share_their_decimals():
    assert [label for _, label in ticks(-0.12, 0.11, 5)] == ["−0.10", "−0.05", "0.00", "0.05", "0.10"]
    assert [label for _, label in ticks(0, 3000, 3)] == ["0", "1,000", "2,000", "3,000"]


def test_what_rounds_to_zero_has_no_sign():
    assert [number(value, 2, signed=True) for value in (-0.001, 0.001, -1234.5, 1)] == [
        "0.00",
        "0.00",
        "−1,234.50",
        "+1.00",
    ]


def test_larger_values_are_higher_and_missing_ones_leave_a_gap():
    chart = Chart.of("", ("x", 0, 2), ("y", 0, 1), (176, 150))
    chart.line([0, 1, 2], [0, None, 1], "blue")
    assert chart.marks[0].path == "M60.0 108.0M160.0 8.0"


def test_outliers_do_not_squeeze_the_histogram_and_are_counted():
    values = np.r_[np.random.default_rng(0).normal(2, 0.1, 9500), np.full(500, 90)]
    chart, beyond = histogram(Distribution.of(values), "", "")
    assert beyond == pytest.approx(0.05)
    assert 1 < chart.x.low < chart.x.high < 3
    assert plotted(chart, chart.marks[0])[1].sum() / 2 == pytest.approx(95, abs=0.5)


def test_normal_values_make_a_straight_quantile_plot():
    chart = quantile_plot(Distribution.of(np.random.default_rng(0).normal(2, 0.5, 100_000)), "", "")
    scores, quantiles = plotted(chart, chart.marks[0])
    assert quantiles == pytest.approx(2 + 0.5 * scores, abs=0.06)


def test_of_many_lines_those_that_moved_most_are_drawn_with_their_sigma():
    common = {"length_m": 100, "along_m": [0, 100], "sigma_m": [0.05, 0.05]}
    charts = drift_charts([common | {"source_id": k, "removed_m": [0, -k / 100]} for k in range(100)], flown=True)
    assert len(charts) == MOST_STRIPS
    assert charts[-1].title == "Line 100 (source id 99)"
    assert plotted(charts[-1], charts[-1].marks[1])[1] == pytest.approx([-0.05, -1.04, -0.94, 0.05], abs=0.002)
