"""A result as a piece of HTML for a notebook: its sentences, and small maps of its rasters."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.enums import Resampling

from demassim.core.errors import InputError
from demassim.io.files.gdal import GDAL_ERRORS, open_dataset, reading
from demassim.io.raster.rasters import Raster
from demassim.report.map_frame import MapFrame
from demassim.report.map_images import change_classes, classed_map, hillshade, relief_exaggeration, sigma_classes
from demassim.report.pages import render_page

_SIDE = 400
_LARGEST = 10**9  # cells: more would keep a notebook waiting
_HEIGHTS = ("height", "trend", "old", "truth")


def notebook_view(summary: Sequence[str], warnings: Sequence[str], layers: dict[str, tuple[Path, int]]) -> str:
    maps = [_map(name, *layer) for name, layer in layers.items() if name != "significant"]
    return render_page("notebook.html", summary=summary, warnings=warnings, maps=list(filter(None, maps)))


def _map(name: str, path: Path, band: int) -> dict[str, Any] | None:
    """None if the file has gone since."""
    try:
        with Raster(path) as raster, open_dataset(path) as dataset, reading():
            if dataset.height * dataset.width > _LARGEST:
                return None
            step = max(max(dataset.shape) / _SIDE, 1)
            shape = math.ceil(dataset.height / step), math.ceil(dataset.width / step)
            means = dataset.read(band, out_shape=shape, masked=True, resampling=Resampling.average)
            values = means.astype(float).filled(np.nan)
            to_ground, unit = raster.ground_matrix(dataset.width / 2, dataset.height / 2), dataset.units[band - 1]
    except (InputError, *GDAL_ERRORS):
        return None
    cell = np.hypot(*to_ground)
    frame = MapFrame.of(to_ground / cell, (cell[0] * step, cell[1] * step), shape)
    if name in _HEIGHTS:
        image, classes = hillshade(values, frame, relief_exaggeration(values, frame)), None
    else:
        is_signed = name == "change" or bool((values < 0).any())
        classes = change_classes(values) if is_signed else sigma_classes(values)
        image = classed_map(values, frame, classes)
    return {"name": name, "image": image, "classes": classes, "unit": unit, "aspect": frame.aspect}
