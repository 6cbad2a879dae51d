"""How the outputs look in QGIS. Change and sigma have the colours of the reports' maps."""

import math
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.grid import Window
from demassim.io import qml
from demassim.io.files.gdal import open_dataset, writing
from demassim.io.files.outputs import StagedOutputs
from demassim.io.files.style_files import signed
from demassim.io.raster.overlay_vrt import tiles_folder
from demassim.io.reference.units import unit_named
from demassim.io.vector.vectors import write_layer_style
from demassim.report.map_images import Classes, change_classes, sigma_classes

# `change` is named as cut and fill in the legend, and `signed` is anything else around zero.
Look = Literal["heights", "sigma", "change", "signed"]

_HEIGHTS = ("#2f6b4f", "#6f9a5b", "#b9bd78", "#e2d3a0", "#f7f1e3")  # ever lighter, so it needs no sense of colour
_CUT, _FILL, _NEITHER, _CONTOUR = "#cc4b37", "#3f83bf", "#404040", "#7a4a21"
_SAMPLE_SIDE, _MOST_TILES = 512, 16


def style_raster(staged: StagedOutputs, raster: Path, look: Look, window: Window | None = None, band: int = 1) -> None:
    """The raster's draft must be whole. The style suits the values in `window`, or those of a VRT's own tiles."""
    files, is_tiled = [staged.path(raster)], raster.suffix.lower() == ".vrt"
    if is_tiled:
        files = sorted(f for f in staged.path(tiles_folder(raster)).rglob("*") if f.is_file() and f.suffix != ".prj")
        files, window = files[:: len(files) // _MOST_TILES + 1], None
    with writing(raster):
        values, unit = _sample(files, window, band)
    if look == "heights":
        # The other tiles of a model may be far higher or lower, and too many to read.
        text = qml.ramped_raster(_ramp(values), unit, follows_the_view=is_tiled)
    elif look == "sigma":
        # The one value that most of a model may have counts once.
        text = qml.classed_raster(_shades(sigma_classes(np.unique(values)), unit, ","), band)
    else:
        # Beyond a survey the change is exactly zero, which says nothing of its size.
        ends = (" (cut)", " (fill)") if look == "change" else ("", "")
        text = qml.classed_raster(_shades(change_classes(values[values != 0]), unit, "+,", ends), band)
    staged.style(raster).write_bytes(signed(text.encode()))


def style_areas(path: Path, layer: str) -> None:
    colours = {"cut": _CUT, "fill": _FILL, "not ground": _NEITHER}
    rules = [qml.Rule(kind, f"\"kind\" = '{kind}'", colour) for kind, colour in colours.items()]
    write_layer_style(path, layer, qml.polygons(rules))


def style_zones(path: Path, layer: str, net: str) -> None:
    """`net` is the field of their net volumes."""
    rules = [
        qml.Rule("net cut", f'"{net}" < 0', _CUT),
        qml.Rule("net fill", f'"{net}" > 0', _FILL),
        qml.Rule("no volume", "ELSE", _NEITHER),
    ]
    write_layer_style(path, layer, qml.polygons(rules, '"name"'))


def style_contours(path: Path, layer: str, interval: float, major_every: int, unit: str) -> None:
    """`interval` is in the `unit` of the field `height`."""
    is_major, symbol = f'round("height" / {interval!r}) % {major_every} = 0', _symbol(unit)
    rules = [
        qml.Rule(f"every {major_every * interval:g} {symbol}", is_major, _CONTOUR),
        qml.Rule(f"every {interval:g} {symbol}", "ELSE", _CONTOUR, 0.15),
    ]
    write_layer_style(path, layer, qml.lines(rules, f'if({is_major}, round("height", 3), NULL)'))


def _sample(files: list[Path], window: Window | None, band: int) -> tuple[FloatArray, str]:
    """Some of their values, and their unit."""
    parts, unit = list[FloatArray]([np.empty(0)]), ""
    for file in files:
        with open_dataset(file) as dataset:
            whole, unit = Window(0, 0, *dataset.shape), dataset.units[band - 1] or unit
            parts += _thinned(
                dataset, band, whole.intersection(window or whole), _SAMPLE_SIDE // math.isqrt(len(files))
            )
    values = np.concatenate(parts)
    return values[np.isfinite(values)], _symbol(unit)


def _thinned(dataset: Any, band: int, window: Window, side: int) -> Iterator[FloatArray]:
    # GDAL thins a window by way of the overviews. Without them it would read all of it.
    windows = [window] if dataset.overviews(band) else list(window.tiles(_SAMPLE_SIDE))
    for number in np.random.default_rng(0).permutation(len(windows))[:_MOST_TILES]:
        if not (part := windows[number]).is_empty:
            shape = min(part.height, side), min(part.width, side)
            yield dataset.read(band, window=part.ranges, out_shape=shape, masked=True).compressed()


def _symbol(name: str) -> str:
    unit = unit_named(name)
    return "ft" if unit and unit.is_foot else "m" if unit and unit.metres == 1 else name


def _ramp(heights: FloatArray) -> list[qml.Shade]:
    low, high = np.percentile(heights, [0.5, 99.5]).tolist() if heights.size else (0.0, 0.0)
    steps = 1 if high - low > 10 else 10  # to the unit, so that the legend's ends are round
    low = math.floor(low * steps)
    stops = np.linspace(low, max(math.ceil(high * steps), low + 1), len(_HEIGHTS)) / steps
    return [qml.Shade(stop, colour, f"{stop:g}") for stop, colour in zip(stops.tolist(), _HEIGHTS, strict=True)]


def _shades(classes: Classes, unit: str, form: str, ends: tuple[str, str] = ("", "")) -> list[qml.Shade]:
    edges, unit = [f"{edge:{form}g}".replace("-", "−") for edge in classes.edges], f" {unit}".rstrip()
    between = [f"{low} to {high}{unit}" for low, high in pairwise(edges)]
    labels = [f"below {edges[0]}{unit}{ends[0]}", *between, f"above {edges[-1]}{unit}{ends[1]}"]
    return list(map(qml.Shade, [*classes.edges, math.inf], classes.colours, labels))
