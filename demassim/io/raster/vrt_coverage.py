"""Where a VRT has sources. Without a nodata value, GDAL fills the rest of it with zeros."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from demassim.core.arrays import BoolArray
from demassim.core.grid import Window
from demassim.io.raster.local_sources import parse_vrt


def source_rectangles(path: Path, band: int) -> NDArray[Any] | None:
    """Rows of (left, top, width, height) in cells, or None if the sources may lie anywhere."""
    root = parse_vrt(path)
    bands = [] if root is None else root.findall("vrtrasterband")
    if len(bands) < band:
        return None
    rectangles = []
    for source in (element for element in bands[band - 1] if element.tag.endswith("source")):
        target = source.find("dstrect")
        if target is None:
            return None
        rectangles.append([float(target.get(key, 0)) for key in ("xoff", "yoff", "xsize", "ysize")])
    return np.array(rectangles) if rectangles else None


def covered_cells(rectangles: NDArray[Any], window: Window) -> BoolArray:
    """Which cells of the window have their centres in a source."""
    corner = np.array([window.column, window.row]) + 0.5
    starts = np.ceil(rectangles[:, :2] - corner).clip(0, window.shape[::-1]).astype(int)
    ends = np.ceil(rectangles[:, :2] + rectangles[:, 2:] - corner).clip(0, window.shape[::-1]).astype(int)
    covered = np.zeros(window.shape, dtype=bool)
    for left, top, right, bottom in np.hstack([starts, ends])[(ends > starts).all(axis=1)]:
        covered[top:bottom, left:right] = True
    return covered
