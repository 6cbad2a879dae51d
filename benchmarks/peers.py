"""The programs that the update is timed against. Each is run as a process: peers.py NAME OLD SURVEY OUTPUT."""

import sys

import numpy as np
import rasterio


def ground_points(survey):
    import laspy

    with laspy.open(survey) as reader:
        parts = []
        for chunk in reader.chunk_iterator(2_000_000):
            ground = np.asarray(chunk.classification) == 2
            parts.append(np.array([np.asarray(axis)[ground] for axis in (chunk.x, chunk.y, chunk.z)]))
    return np.concatenate(parts, axis=1)


def write_like(old, heights, output):
    with rasterio.open(old) as model:
        profile = model.profile | {"compress": "deflate", "predictor": 3, "dtype": "float32"}
    with rasterio.open(output, "w", **profile) as dataset:
        dataset.write(heights.astype("float32"), 1)


def floor(old, survey, output):
    """The least that any update must do: decode the cloud, read the model, write three compressed rasters."""
    import laspy

    with laspy.open(survey) as reader:
        for _ in reader.chunk_iterator(2_000_000):
            pass
    with rasterio.open(old) as model:
        heights = model.read(1)
    for name in (output, f"{output}.2.tif", f"{output}.3.tif"):
        write_like(old, heights, name)


def scipy_tin(old, survey, output):
    from scipy.interpolate import LinearNDInterpolator

    x, y, z = ground_points(survey)
    with rasterio.open(old) as model:
        column, row = ~model.transform @ (x, y)
        rows, columns = np.indices(model.shape) + 0.5
    order = np.lexsort((column, row // 2))
    write_like(old, LinearNDInterpolator(np.c_[column, row][order], z[order])(columns, rows), output)


def whitebox(old, survey, output):
    import whitebox_workflows

    with rasterio.open(old) as model:
        cell = model.res[0]
    tools = whitebox_workflows.WbEnvironment()
    others = [code for code in range(19) if code != 2]
    grid = tools.lidar.interpolation_gridding.lidar_tin_gridding(
        input=tools.read_lidar(survey), resolution=cell, excluded_classes=others
    )
    tools.write_raster(grid, output)


if __name__ == "__main__":
    {"floor": floor, "scipy": scipy_tin, "whitebox": whitebox}[sys.argv[1]](*sys.argv[2:])
