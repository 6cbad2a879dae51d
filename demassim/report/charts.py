"""The geometry of small charts. The `chart` macro writes it as SVG, so that all text is escaped."""

from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from demassim.core.arrays import FloatArray
from demassim.core.robust import nmad
from demassim.core.round_numbers import ticks

Colour = Literal["blue", "orange", "grey"]
_LEFT, _RIGHT, _TOP, _BOTTOM = 60, 16, 8, 42
_BINS = 61
_LEAST_SPREAD = 0.001
_SPREADS_SHOWN = 6


@dataclass(frozen=True)
class Axis:
    """Values from `low` to `high`, drawn from `start` to `end` in the chart's pixels."""

    label: str
    low: float
    high: float
    start: float
    end: float

    def pixels(self, values: ArrayLike) -> FloatArray:
        return self.start + (np.asarray(values, float) - self.low) / (self.high - self.low) * (self.end - self.start)

    def ticks(self) -> list[tuple[float, str]]:
        room = 40 if self.end > self.start else 24  # labels are wider than they are tall
        most = min(max(int(abs(self.end - self.start) / room), 3), 8)
        return [(round(float(self.pixels(value)), 1), label) for value, label in ticks(self.low, self.high, most)]


@dataclass(frozen=True)
class Mark:
    """An SVG path. One with a label is in the legend."""

    kind: Literal["line", "dashes", "dots", "area"]
    colour: Colour
    path: str
    label: str


@dataclass
class Chart:
    """What falls outside the ranges is clipped, and points that are not finite are left out."""

    title: str
    x: Axis
    y: Axis
    width: int
    height: int
    marks: list[Mark] = field(default_factory=list)

    @classmethod
    def of(
        cls, title: str, x: tuple[str, float, float], y: tuple[str, float, float], size: tuple[int, int] = (440, 250)
    ) -> "Chart":
        """Each axis is a label, its lowest value and its highest."""
        width, height = size
        return cls(title, _axis(*x, _LEFT, width - _RIGHT), _axis(*y, height - _BOTTOM, _TOP), width, height)

    def line(self, x: ArrayLike, y: ArrayLike, colour: Colour, label: str = "", *, dashed: bool = False) -> None:
        """It has a gap at each point that is not finite."""
        x, y = np.asarray(x, float), np.asarray(y, float)
        runs = np.split(np.arange(x.size), np.flatnonzero(~np.isfinite(x + y)))
        paths = ("L".join(self._points(x[run], y[run])) for run in runs)
        self._add("dashes" if dashed else "line", colour, "M".join(filter(None, paths)), label)

    def dots(self, x: ArrayLike, y: ArrayLike, colour: Colour, label: str = "") -> None:
        # A stroke of no length shows only its round caps.
        self._add("dots", colour, "M".join(f"{point}h0" for point in self._points(x, y)), label)

    def band(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: Colour) -> None:
        self._add("area", colour, "L".join(self._points(x, low) + self._points(x, high)[::-1]), "")

    def bars(self, edges: ArrayLike, heights: ArrayLike, colour: Colour, label: str = "") -> None:
        outline = self._points(np.repeat(edges, 2), np.pad(np.repeat(heights, 2), 1))
        self._add("area", colour, "L".join(outline), label)

    def zero_line(self) -> None:
        self.line([self.x.low, self.x.high], [0, 0], "grey")

    def _add(self, kind: Literal["line", "dashes", "dots", "area"], colour: Colour, path: str, label: str) -> None:
        if path:
            self.marks.append(Mark(kind, colour, f"M{path}", label))

    def _points(self, x: ArrayLike, y: ArrayLike) -> list[str]:
        points = np.column_stack([self.x.pixels(x), self.y.pixels(y)])
        return [f"{across:.1f} {down:.1f}" for across, down in points[np.isfinite(points).all(axis=1)].tolist()]


def padded_range(*series: ArrayLike) -> tuple[float, float]:
    """A range that holds zero and all finite values, with a little room."""
    values = np.concatenate([[0], *(np.asarray(part, float).ravel() for part in series)])
    low, high = float(values[np.isfinite(values)].min()), float(values[np.isfinite(values)].max())
    return low - 0.05 * (high - low), high + 0.05 * (high - low)


def _axis(label: str, low: float, high: float, start: float, end: float) -> Axis:
    if high - low < 1e-9:
        low, high = low - 0.01, high + 0.01
    return Axis(label, low, high, start, end)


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
