"""How well a DEM comes back from every third cell, by our interpolators and by GDAL's."""

import numpy as np
from affine import Affine
from rasterio.warp import Resampling, reproject

from demassim import Surface
from demassim.io.raster.rasters import open_raster

GDAL = ("bilinear", "cubic", "lanczos")


def by_gdal(heights, factor, method, threads=1):
    result = np.full(np.multiply(heights.shape, factor), np.nan, heights.dtype)
    places = {"src_transform": Affine.scale(2 * factor, -2 * factor), "dst_transform": Affine.scale(2, -2)}
    voids = {"src_nodata": np.nan, "dst_nodata": np.nan} if np.isnan(heights).any() else {}
    systems = {"src_crs": "EPSG:25832", "dst_crs": "EPSG:25832"}
    return reproject(heights, result, resampling=Resampling[method], num_threads=threads, **places, **voids, **systems)[
        0
    ]


def errors_after_thinning(dem, methods):
    """RMSE at all cells to which every method gives a height."""
    with open_raster(dem) as raster:
        truth = raster.read(raster.grid.window)[: raster.grid.height // 3 * 3, : raster.grid.width // 3 * 3]
    kept = truth[1::3, 1::3].copy()
    rows, columns = ((np.arange(size) + 0.5) / 3 for size in truth.shape)
    errors = {name: Surface(kept, name).on_lattice(columns, rows) - truth for name in methods}
    errors |= {f"GDAL {name}": by_gdal(kept, 3, name) - truth for name in GDAL}
    shared = np.isfinite(sum(errors.values()))
    return {name: float(np.sqrt(np.mean(np.square(each[shared])))) for name, each in errors.items()}
