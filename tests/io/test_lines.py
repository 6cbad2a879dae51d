"""Lines keep their heights, in metres, and those that have none say so."""

from pathlib import Path

import numpy as np
import shapely
from affine import Affine
from pyproj import CRS

from demassim.core.grid import Grid
from demassim.io.reference.frames import BareFrame
from demassim.io.reference.units import FOOT
from demassim.io.vector.lines import read_lines
from demassim.io.vector.vectors import write_layer


def test_lines_and_outlines_come_with_heights_in_metres(tmp_path):
    crs, path = CRS("EPSG:2222"), tmp_path / "lines.gpkg"  # in feet
    shapes = shapely.from_wkt(
        [
            "LINESTRING Z (0 0 100, 9 0 0, 9 9 -9999)",
            "LINESTRING Z (0 1 0, 9 1 0)",
            "LINESTRING (0 2, 9 2)",
            "POINT Z (1 1 1)",
            "POLYGON Z ((0 0 10, 5 0 10, 5 5 10, 0 0 10))",
        ]
    )
    write_layer(path, "lines", "Unknown", shapes, {}, crs)
    lines = read_lines(path, BareFrame(Path("model"), Grid(Affine(1, 0, 0, 0, -1, 9), 9, 9), crs, FOOT), [])
    np.testing.assert_allclose(lines[0], [[0, 0, 30.48], [9, 0, 0], [9, 9, np.nan]])
    np.testing.assert_allclose(np.vstack(lines[1:])[:, 2], [np.nan] * 4 + [3.048] * 4)
    assert len(lines) == 4
