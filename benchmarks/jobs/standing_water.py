"""Water in lidar: an unchanged river under class 9 points, and a lake that `--water` makes level."""

from functools import partial

import numpy as np
import shapely

from benchmarks.jobs.job import Job
from benchmarks.jobs.site import Site
from tests.scenes import SOUTH, WEST, scatter, write_features, write_grid, write_points

LEVEL = 98.0
BANK = 4.0  # m wide


def unchanged_river(folder, seed, returns):
    """It winds, is 20 m wide, and is as noisy in the model as the land is."""
    return _job(folder, seed, lambda east, north: np.abs(north - 100 - 25 * np.sin(east / 30)) - 10, returns)


def lake(folder, seed, returns):
    """It is 90 m wide, with an island."""
    middle = shapely.Point(WEST + 100, SOUTH + 100)
    outline = write_features(folder / "lake.gpkg", [middle.buffer(45, 64).difference(middle.buffer(10, 64))])

    def inland(east, north):
        return np.abs(np.hypot(east - 100, north - 100) - 27.5) - 17.5

    return _job(folder, seed, inland, returns, water=outline)


def _job(folder, seed, inland, returns, **options):
    """`inland` gives the metres from the shore, and the water sends back a share `returns` of the pulses."""
    site = Site(folder, seed, 200, terrain="gentle", relief=0.2)
    lift = LEVEL + 1.5 - site.exact_model().min()

    def surface(east, north):
        return LEVEL + (site.before(east, north) + lift - LEVEL) * np.clip(inland(east, north) / BANK, 0, 1)

    east, north, noise = scatter(200, 200, 2.0, seed)
    wet = inland(east, north) < 0
    kept, z = ~wet | (site.random.random(wet.size) < returns), surface(east, north) + 0.03 * noise
    classes = np.where(wet, 9, 2)
    survey = write_points(folder / "lidar.laz", east[kept], north[kept], z[kept], classification=classes[kept])
    truth, away = surface(site.east, site.north), inland(site.east, site.north)
    old = write_grid(folder / "old.tif", truth + site.error(0.07, 5) + site.error(0.07))
    regions = {"water": away < 0, "bank": (away >= 0) & (away < BANK), "land": away >= BANK}
    return Job(folder, old, [survey], options, truth, regions=regions, volume=0.0)


JOBS = {
    "water/river": partial(unchanged_river, returns=1.0),
    "water/river-few-returns": partial(unchanged_river, returns=0.02),
    "water/lake": partial(lake, returns=0.1),
    "water/lake-no-returns": partial(lake, returns=0.0),
}
