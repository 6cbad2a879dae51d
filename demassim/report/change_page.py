"""Change between epochs on one HTML page: maps, each zone through time, and the stable ground."""

import numpy as np

from demassim.change.adjustment import Series
from demassim.change.epochs import mean_of, years_of
from demassim.change.measuring import ChangeTile
from demassim.change.zones import ZoneChange
from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.heights.overview import Thinned
from demassim.points.site import Site
from demassim.report.change_report import ChangeReport
from demassim.report.charts import Chart, Distribution, histogram, padded_range
from demassim.report.map_frame import MapFrame, with_coordinates
from demassim.report.map_images import change_classes, classed_map, hillshade, relief_exaggeration, sigma_classes
from demassim.report.pages import render_page

_MOST_CHARTS = 24
_MAPS = {
    "": ("Change.", "Last minus first (m)", change_classes),
    "_sigma": ("Its sigma.", "Uncertainty of the change (m)", sigma_classes),
    "_rate": ("Rate.", "Metres a year", change_classes),
    "_rate_sigma": ("Its sigma.", "Uncertainty of the rate (m a year)", sigma_classes),
}


class ChangeMaps(Thinned):
    """Thinned pictures of some layers, and of the mean `heights`, on a window of the lattice."""

    def __init__(self, site: Site, window: Window, layers: list[str]) -> None:
        super().__init__(window, site.cell)
        self.site, self.heights = site, np.full(self.shape, np.nan, np.float32)
        self.layers = {name: np.full(self.shape, np.nan, np.float32) for name in layers if name in _MAPS}

    def add(self, tile: Window, found: ChangeTile) -> None:
        mine, theirs = self.shared_with(tile)
        self.heights[mine] = mean_of(found.heights[:, *theirs])
        for name, picture in self.layers.items():
            picture[mine] = found.layers[name][theirs]


def change_page(report: ChangeReport, maps: ChangeMaps, series: Series) -> str:
    site, years = maps.site, years_of(series.epochs)
    frame = MapFrame.of(site.to_ground, maps.pixel, maps.shape)
    frame = with_coordinates(frame, site.grid, site.in_grid(maps.window), site.model.crs, maps.steps)
    drawn = []
    for name, (title, caption, classes_of) in _MAPS.items():
        if name in maps.layers:
            classes = classes_of(maps.layers[name])
            drawn.append((title, caption, classed_map(maps.layers[name], frame, classes), classes))
    relief = hillshade(maps.heights, frame, relief_exaggeration(maps.heights, frame)).convert("RGB")
    for x, y in np.c_[series.x, series.y][series.stable][:3000] - np.multiply(
        [maps.window.column, maps.window.row], site.cell
    ):
        relief.putpixel(
            tuple(
                np.clip(np.multiply(frame.place(x, y), relief.size), 0, np.subtract(relief.size, 1))
                .astype(int)
                .tolist()
            ),
            (0, 140, 60),
        )
    histograms = []
    for title, heights in (("As delivered", series.before), ("Adjusted", series.after)):
        differences = (heights[-1] - heights[0])[series.stable]
        if (differences := differences[np.isfinite(differences)]).size:
            histograms.append(histogram(Distribution.of(differences), title, "Last minus first (m)")[0])
    charts = [_through_time(zone, years) for zone in (report["zones"] or [report["total"]])[:_MOST_CHARTS]]
    pictures = {"frame": frame, "maps": drawn, "relief": relief, "histograms": histograms, "charts": charts}
    return render_page("change.html", **report, **pictures)


def _through_time(zone: ZoneChange, years: FloatArray | None) -> Chart:
    steps, sigmas = np.array(
        [(0, 0), *((each["mean_change_m"], each["mean_change_sigma_m"]) for each in zone["intervals"])], float
    ).T
    # An interval's sigma is that of two epochs.
    change, sigmas = np.cumsum(steps), np.r_[sigmas[1], sigmas[1:]] / np.sqrt(2)
    times = np.arange(1.0, steps.size + 1) if years is None else years - int(years[0])
    label = "Epoch" if years is None else f"Years from the start of {int(years[0])}"
    chart = Chart.of(
        zone["name"], (label, times[0], times[-1]), ("Mean change (m)", *padded_range(change - sigmas, change + sigmas))
    )
    chart.zero_line()
    chart.band(times, change - sigmas, change + sigmas, "blue")
    chart.line(times, change, "blue")
    chart.dots(times, change, "blue")
    return chart
