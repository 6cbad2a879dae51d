"""Real trees and buildings: a surface model made from a classified cloud, over a terrain model of its ground class."""

import laspy
import numpy as np
from scipy import ndimage

from benchmarks.jobs.job import real_file
from benchmarks.jobs.plain import bilinear, filled, tin
from benchmarks.random_jobs.clutter import ClutteredJob
from tests.scenes import centres, write_grid, write_points

FITTED = ("isprs/samp11", "isprs/samp23", "isprs/samp52", "isprs/samp71", "clouds/urban_tiles/77055_627755")
HELD_OUT = (
    "isprs/samp21",
    "isprs/samp31",
    "isprs/samp42",
    "isprs/samp54",
    "clouds/westport_forest",
    "pairs/toronto/lidar_2023",
)
_MOST_CELLS = 220  # along a side


def real_cluttered_job(folder, name, survey, regraded):
    """A `regraded` old model lacks the banks, terraces and quarries that the real ground has, so they are change."""
    folder.mkdir(parents=True, exist_ok=True)
    cloud = laspy.read(real_file(f"{name}.laz"))
    kept = ~np.isin(cloud.classification, (7, 9, 18))
    x, y, z, classes = (np.asarray(each)[kept] for each in (cloud.x, cloud.y, cloud.z, cloud.classification))
    cell = 1.0 if x.size > 0.8 * np.ptp(x) * np.ptp(y) else 2.0
    side = min(int(min(np.ptp(x), np.ptp(y)) / cell), _MOST_CELLS)
    east, north = (
        (axis - np.clip(np.median(axis) - side * cell / 2, axis.min(), axis.max() - side * cell)) for axis in (x, y)
    )
    inside = (np.minimum(east, north) > 0) & (np.maximum(east, north) < side * cell)
    east, north, z, is_ground = east[inside], north[inside], z[inside], classes[inside] == 2
    column, row = east / cell, side - north / cell
    truth = tin(column[is_ground], row[is_ground], z[is_ground], (side, side))
    scored, truth, random = np.isfinite(truth), filled(truth), np.random.default_rng(0)

    def ground(east, north):
        return bilinear(truth, east / cell, side - north / cell)

    # Each cell takes the height of its highest point above the ground, as a camera would see it.
    above = np.full(truth.shape, np.nan)
    np.fmax.at(above, (row.astype(int), column.astype(int)), (z - ground(east, north)) * ~is_ground)
    scored &= ndimage.binary_closing(np.isfinite(above), iterations=2)
    above = np.maximum(filled(above), 0) * scored
    old = ndimage.gaussian_filter(truth, 12 / cell) if regraded else truth
    old = old + random.normal(0, 0.05, truth.shape)
    top = np.where(scored, truth + above + random.normal(0, 0.03, truth.shape), np.nan)
    if survey == "drone grid":
        path = write_grid(folder / "drone.tif", top, cell, nodata=np.nan)
    else:
        path = write_points(
            folder / "drone.las", *(each[scored] for each in (*centres(side, side, cell), top)), classification=0
        )
    axes = {"model": "regraded" if regraded else "lidar", "survey": survey, "clutter": "village", "place": name}
    grids = old, truth, None, scored, ~scored, scored & regraded
    options = {"trust": "survey"} if regraded else {}
    old = write_grid(folder / "old.tif", old, cell)
    return ClutteredJob(axes, old, path, options, cell, *grids, (truth - grids[0]) * regraded, above, ground)
