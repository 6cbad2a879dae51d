"""A large DEM for the memory benchmarks, written without ever being held whole."""

import numpy as np
import rasterio
from affine import Affine


def write_large_dem(path, side=20_000):
    """Rough hills in centimetres, as float32 in untiled strips, which is the harder layout to read by tile."""
    layout = {"width": side, "height": side, "count": 1, "dtype": "float32", "nodata": -9999, "bigtiff": "yes"}
    random, east = np.random.default_rng(0), np.arange(side)
    with rasterio.open(path, "w", crs="EPSG:25832", transform=Affine(1, 0, 5e5, 0, -1, 6e6), **layout) as dataset:
        for top in range(0, side, 500):
            north = np.arange(top, min(top + 500, side))[:, None]
            heights = 300 + 60 * np.sin(east / 900) * np.cos(north / 1100) + 3 * np.sin(east / 37) * np.sin(north / 41)
            heights += 0.02 * random.standard_normal(heights.shape, np.float32)
            dataset.write(heights.round(2).astype("float32"), 1, window=((top, top + north.size), (0, side)))
    return path
