"""Simulated series of grids, whose true rates and stable ground are known."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy import ndimage

from tests.scenes import SOUTH, WEST, centres, hills, write_features, write_grid

SIZE = 160


class Simulated(NamedTuple):
    paths: list
    years: np.ndarray
    heights: np.ndarray
    rate: np.ndarray
    zones: object


def simulate_series(folder, seed, epochs=6, settling=0.03, noise=0.03, edit=lambda number, z: z):
    """A bowl settles by `settling` a year at its middle. Each flight has its own offset, tilt and patchy noise."""
    random, (east, north) = np.random.default_rng(seed), centres(SIZE, SIZE)
    (x, y), radius = random.uniform(55, SIZE - 55, 2), random.uniform(35, 50)
    rate = -settling * np.cos(np.pi / 2 * np.minimum(np.hypot(east - x, north - y) / radius, 1)).round(12)
    years, paths, heights = 2015 + np.arange(epochs), [], []
    for number, year in enumerate(years):
        offset, tilt_east, tilt_north = random.normal(0, 0.1, 3)
        patchy = ndimage.gaussian_filter(random.normal(size=east.shape), 2)
        error = noise * (0.6 * patchy / patchy.std() + 0.8 * random.normal(size=east.shape))
        z = hills(east, north) + rate * number + offset + (tilt_east * east + tilt_north * north) / SIZE + error
        heights.append(edit(number, z))
        paths.append(write_grid(folder / f"flight_{year}.tif", heights[-1]))
    zones = write_features(folder / "bowl.gpkg", [shapely.Point(WEST + x, SOUTH + y).buffer(radius)], name=["bowl"])
    return Simulated(paths, years, np.array(heights), rate, zones)


def told_rates(series):
    """By a fit that is told the stable ground, and that the flights are tilted planes."""
    east, north = centres(SIZE, SIZE)
    design, stable = np.c_[np.ones(east.size), east.ravel(), north.ravel()], series.rate.ravel() == 0
    above = (series.heights - series.heights.mean(axis=0)).reshape(len(series.years), -1).T
    left = above - design @ np.linalg.lstsq(design[stable], above[stable])[0]
    return np.polyfit(series.years, left.T, 1)[0].reshape(east.shape)
