"""Charts of how a sample of heights or errors is distributed."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.robust import nmad
from demassim.report.charts import Chart, Colour, padded_range

_BINS = 61
_LEAST_SPREAD = 0.001
_SPREADS_SHOWN = 6


@dataclass(frozen=True)
class Distribution:
    """A sample, sorted once for all of its charts."""

    ordered: FloatArray
    median: float
    nmad: float

    @classmethod
    def of(cls, values: FloatArray) -> "Distribution":
        """The values are finite, and there is at least one."""
        ordered = np.sort(values)
        return cls(ordered, float(np.median(ordered)), nmad(ordered))

    def quantiles(self, shares: list[float]) -> FloatArray:
        return self.ordered[np.rint(np.multiply(shares, self.ordered.size - 1)).astype(int)]


def histogram(sample: Distribution, title: str, label: str) -> tuple[Chart, float]:
    """The bulk of the values beside a normal curve of their median and NMAD, and the share that is out of view."""
    values, middle, spread = sample.ordered, sample.median, max(sample.nmad, _LEAST_SPREAD)
    edges = middle + spread * np.linspace(-_SPREADS_SHOWN, _SPREADS_SHOWN, _BINS + 1)
    counts = np.diff(np.searchsorted(values, edges))
    shares = 100 * counts / values.size
    normal = NormalDist(middle, spread)
    expected = 100 * np.diff([normal.cdf(edge) for edge in edges])
    top = 1.05 * max(shares.max(), expected.max())
    chart = Chart.of(title, (label, edges[0], edges[-1]), ("Share of points (%)", 0, top))
    chart.bars(edges, shares, "blue", "Observed")
    chart.line((edges[1:] + edges[:-1]) / 2, expected, "orange", "Normal distribution", dashed=True)
    chart.line([0, 0], [0, top], "grey")
    return chart, 1 - int(counts.sum()) / values.size


def quantile_plot(sample: Distribution, title: str, label: str) -> Chart:
    normal, count = NormalDist(), sample.ordered.size
    reach = min(normal.inv_cdf(1 - 0.5 / max(count, 2)), 3.3)
    scores = np.linspace(-reach, reach, min(count, 81))
    quantiles = sample.quantiles([normal.cdf(score) for score in scores])
    expected = sample.median + sample.nmad * scores
    x_axis = ("Normal quantile (standard deviations)", *padded_range(scores))
    chart = Chart.of(title, x_axis, (label, *padded_range(quantiles, expected)))
    chart.dots(scores, quantiles, "blue", "Observed")
    chart.line(scores, expected, "orange", "Normal distribution", dashed=True)
    return chart


def error_curves(title: str, errors: list[tuple[FloatArray, Colour, str]]) -> Chart:
    """For each named sample, the share of its errors that are below a given size."""
    shares = np.linspace(0, 99, 100)
    sizes = [np.percentile(np.abs(values), shares) for values, _, _ in errors]
    chart = Chart.of(title, ("Size of error (m)", 0, float(np.max(sizes))), ("Points within that error (%)", 0, 100))
    for number, (size, (_, colour, name)) in enumerate(zip(sizes, errors, strict=True)):
        chart.line(size, shares, colour, name, dashed=number > 0)
    return chart
