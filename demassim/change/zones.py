"""Volumes and rates in a zone: the sums that tiles add up, and the figures that follow from them."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

from demassim.change.errors import Errors
from demassim.change.rates import Rates
from demassim.core.arrays import FloatArray, IntArray
from demassim.core.compiled import bare_kernel

# Integrals over the ground that both epochs of a pair saw. The last three are of the change beyond the threshold.
_AREA, _CUT, _FILL, _FIRST, _SECOND, _SHARED_FIRST, _SHARED_SECOND, _CLEAR, _CLEAR_CUT, _CLEAR_FILL, _SUMS = range(11)
# Integrals over a band of height: of all its ground; where the change is known; and where the rate is.
_WHOLE, _SEEN, _CHANGE, _SQUARE, _RATED, _RATE = range(6)


class Threshold(NamedTuple):
    """Change counts if it is at least so many `metres`, and so many `sigmas`."""

    metres: float = 0.0
    sigmas: float = 0.0


class Thresholded(TypedDict):
    area_m2: float
    cut_m3: float
    fill_m3: float
    net_m3: float


class Difference(TypedDict):
    """What was not seen is None. `covered` is the share of the zone that both epochs saw."""

    covered: float
    cut_m3: float | None
    fill_m3: float | None
    net_m3: float | None
    net_sigma_m3: float | None
    mean_change_m: float | None
    mean_change_sigma_m: float | None
    rate_m_per_year: float | None
    rate_sigma_m_per_year: float | None
    thresholded: Thresholded | None


class Interval(Difference):
    first: str
    last: str


class Band(TypedDict):
    from_m: float
    to_m: float
    area_m2: float
    covered: float
    mean_change_m: float | None
    rate_m_per_year: float | None


class ZoneChange(Difference):
    """From the first epoch to the last, but the rate is from all of them. The share `filled` is in the net volume."""

    name: str
    area_m2: float
    filled: float
    intervals: list[Interval]
    bands: NotRequired[list[Band]]


class Stack(NamedTuple):
    """Some cells, with each epoch's row of heights, of their own variances, and of the sigmas that all share."""

    areas: FloatArray
    heights: FloatArray
    variances: FloatArray
    shared: FloatArray


@dataclass
class ZoneSums:
    """`pairs` has a row for the first and the last epoch, and one for each interval.

    `rates` has rows of each epoch's integrals where a rate is known: of 1, and its share, variance and shared sigma.
    """

    area: float
    pairs: FloatArray
    rates: FloatArray
    bands: dict[int, FloatArray] = field(default_factory=dict)

    @classmethod
    def empty(cls, epochs: int) -> "ZoneSums":
        return cls(0.0, np.zeros((epochs, _SUMS)), np.zeros((4, epochs)))

    def add(self, other: "ZoneSums") -> None:
        self.area += other.area
        self.pairs += other.pairs
        self.rates += other.rates
        self.bands |= {band: sums + self.bands.get(band, 0) for band, sums in other.bands.items()}


def sum_cells(stack: Stack, rates: Rates | None, cells: IntArray, threshold: Threshold, band: float | None) -> ZoneSums:
    """Without a `band` width, all heights are in one."""
    sums, (areas, heights, _, _) = ZoneSums.empty(len(stack.heights)), stack
    if len(heights) == 2:  # the only interval is the whole series
        _add_pairs(stack, cells, threshold, sums.pairs[:1])
        sums.pairs[1] = sums.pairs[0]
    else:
        _add_pairs(stack, cells, threshold, sums.pairs)
    rate = np.full(areas.size, np.nan)
    if rates:
        _add_rates(stack, rates.shares, cells, sums.rates)
        np.copyto(rate, rates.rate, where=rates.shares.any(axis=0))
    low, high = (
        math.floor(extreme.reduce(heights, None, initial=0) / band) if band else 0 for extreme in (np.fmin, np.fmax)
    )
    table = np.zeros((high - low + 1, 6))
    _add_bands(stack, rate, cells, float(band or 0), low, table)
    sums.area = float(areas[cells].sum())
    sums.bands = {low + number: table[number] for number in np.flatnonzero(table[:, _WHOLE]).tolist()}
    return sums


@bare_kernel
def _add_bands(stack: Stack, rate: FloatArray, cells: IntArray, band: float, lowest: int, sums: FloatArray) -> None:
    """A cell's band is that of its earliest height."""
    areas, heights, _, _ = stack
    for cell in cells:
        for level in heights[:, cell]:
            if not np.isnan(level):
                own, area = sums[math.floor(level / band) - lowest if band else 0], areas[cell]
                own[_WHOLE] += area
                change = heights[-1, cell] - heights[0, cell]
                if not np.isnan(change):
                    own[_SEEN] += area
                    own[_CHANGE] += area * change
                    own[_SQUARE] += area * change * change
                if not np.isnan(rate[cell]):
                    own[_RATED] += area
                    own[_RATE] += area * rate[cell]
                break


@bare_kernel
def _add_pairs(stack: Stack, cells: IntArray, threshold: Threshold, sums: FloatArray) -> None:
    areas, heights, variances, shared = stack
    for pair in range(len(sums)):
        first, second, own = max(pair - 1, 0), pair if pair else len(heights) - 1, sums[pair]
        for cell in cells:
            change, area = heights[second, cell] - heights[first, cell], areas[cell]
            if not np.isnan(change):
                own[_AREA] += area
                own[_CUT + (change > 0)] += area * abs(change)
                own[_FIRST] += area * variances[first, cell]
                own[_SECOND] += area * variances[second, cell]
                own[_SHARED_FIRST] += area * shared[first, cell]
                own[_SHARED_SECOND] += area * shared[second, cell]
                least = threshold.sigmas**2 * (variances[first, cell] + variances[second, cell])
                if abs(change) >= threshold.metres and change * change >= least:
                    own[_CLEAR] += area
                    own[_CLEAR_CUT + (change > 0)] += area * abs(change)


@bare_kernel
def _add_rates(stack: Stack, shares: FloatArray, cells: IntArray, sums: FloatArray) -> None:
    areas, _, variances, shared = stack
    for epoch in range(len(shares)):
        for cell in cells:
            if shares[epoch, cell] != 0:
                for row, term in enumerate(
                    (np.float32(1), shares[epoch, cell], variances[epoch, cell], shared[epoch, cell])
                ):
                    sums[row, epoch] += areas[cell] * term


@dataclass(frozen=True)
class Describer:
    """`labels` name the epochs. `band` is the width of the bands of height, by which it `fills` voids."""

    labels: list[str]
    years: FloatArray | None
    errors: Errors
    has_threshold: bool
    band: float | None
    fills: bool

    def zone(self, name: str, sums: ZoneSums, beyond: float) -> ZoneChange:
        """So many m² of the zone lie `beyond` the result's cells."""
        area, last = sums.area + beyond, len(self.labels) - 1
        zone: ZoneChange = {
            "name": name,
            "area_m2": area,
            **self._difference(sums.pairs[0], 0, last, area),
            "filled": 0.0,
            "intervals": [
                {"first": self.labels[k], "last": self.labels[k + 1], **self._difference(row, k, k + 1, area)}
                for k, row in enumerate(sums.pairs[1:])
            ],
        }
        numbers = sorted(sums.bands)
        bands = np.array([sums.bands[number] for number in numbers]).reshape(-1, 6).T
        if rated := bands[_RATED].sum():
            variance = sum(
                (share / rated) ** 2 * self._of_mean(epoch, seen, own / seen, shared / seen)
                for epoch, (seen, share, own, shared) in enumerate(sums.rates.T)
                if seen
            )
            zone["rate_m_per_year"], zone["rate_sigma_m_per_year"] = bands[_RATE].sum() / rated, math.sqrt(variance)
        if self.band:
            zone["bands"] = [
                self._band(number * self.band, self.band, own) for number, own in zip(numbers, bands.T, strict=True)
            ]
        if self.fills and zone["covered"]:
            self._fill(zone, np.array(numbers), bands)
        if self.years is not None and zone["covered"]:
            # Where the pace was uneven, a line depends on its weights. Sigma then reaches the rate from end to end.
            plain, doubt = np.array([zone["mean_change_m"], zone["mean_change_sigma_m"]], float) / np.ptp(self.years)
            beyond_chance = max(((zone["rate_m_per_year"] or 0) - plain) ** 2 - doubt**2, 0)
            zone["rate_sigma_m_per_year"] = math.sqrt((zone["rate_sigma_m_per_year"] or 0) ** 2 + beyond_chance)
        return zone

    def _of_mean(self, epoch: int, area: float, variance: float, shared: float) -> float:
        return variance * self.errors.left_in_a_mean(epoch, area) + shared**2

    def _difference(self, sums: FloatArray, first: int, second: int, whole: float) -> Difference:
        area, net = sums[_AREA] or np.nan, sums[_FILL] - sums[_CUT]
        means = sums / area
        sigma = math.sqrt(
            self._of_mean(first, area, means[_FIRST], means[_SHARED_FIRST])
            + self._of_mean(second, area, means[_SECOND], means[_SHARED_SECOND])
        )
        years = np.nan if self.years is None else self.years[second] - self.years[first]
        cut, fill = sums[_CLEAR_CUT], sums[_CLEAR_FILL]
        clear = Thresholded(area_m2=sums[_CLEAR], cut_m3=cut, fill_m3=fill, net_m3=fill - cut)
        return Difference(
            covered=min(sums[_AREA] / (whole or 1), 1.0),
            cut_m3=means[_CUT] * area,
            fill_m3=means[_FILL] * area,
            net_m3=net / area * area,
            net_sigma_m3=sigma * area,
            mean_change_m=net / area,
            mean_change_sigma_m=sigma,
            rate_m_per_year=net / area / years,
            rate_sigma_m_per_year=sigma / years,
            thresholded=clear if self.has_threshold and sums[_AREA] else None,
        )

    @staticmethod
    def _band(low: float, width: float, sums: FloatArray) -> Band:
        return Band(
            from_m=low,
            to_m=low + width,
            area_m2=sums[_WHOLE],
            covered=sums[_SEEN] / sums[_WHOLE],
            mean_change_m=sums[_CHANGE] / (sums[_SEEN] or np.nan),
            rate_m_per_year=sums[_RATE] / (sums[_RATED] or np.nan),
        )

    def _fill(self, zone: ZoneChange, numbers: IntArray, bands: FloatArray) -> None:
        """A void takes the mean of its band, and may err by that band's scatter. Ground of no known height has none."""
        seen, area = bands[_SEEN] > 0, zone["area_m2"]
        means, mean = bands[_CHANGE, seen] / bands[_SEEN, seen], bands[_CHANGE].sum() / bands[_SEEN].sum()
        scatter, overall = (
            np.zeros(numbers.size),
            math.sqrt(max(bands[_SQUARE].sum() / bands[_SEEN].sum() - mean**2, 0)),
        )
        scatter[seen] = np.sqrt(np.maximum(bands[_SQUARE, seen] / bands[_SEEN, seen] - means**2, 0))
        voids, unplaced = bands[_WHOLE] - bands[_SEEN], max(area - bands[_WHOLE].sum(), 0)
        # A void runs through several bands, and errs alike in them.
        doubt = float(voids @ scatter + (voids[~seen].sum() + unplaced) * overall)

        def filled(total: int, known: int) -> float:
            own = bands[known] > 0
            by_band = np.interp(numbers, numbers[own], bands[total, own] / bands[known, own])
            return float(by_band @ bands[_WHOLE] / bands[_WHOLE].sum())

        zone["filled"], zone["mean_change_m"] = 1 - zone["covered"], filled(_CHANGE, _SEEN)
        sigma = math.hypot(zone["mean_change_sigma_m"] or 0, doubt / area)
        zone["mean_change_sigma_m"], zone["net_m3"], zone["net_sigma_m3"] = (
            sigma,
            filled(_CHANGE, _SEEN) * area,
            sigma * area,
        )
        if self.years is not None:
            of_voids = doubt / area / float(np.ptp(self.years))
            zone["rate_m_per_year"] = filled(_RATE, _RATED)
            zone["rate_sigma_m_per_year"] = math.hypot(zone["rate_sigma_m_per_year"] or 0, of_voids)
