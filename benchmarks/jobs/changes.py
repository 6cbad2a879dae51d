"""Changes of the ground, each a function of east and north that gives the rise in metres."""

import numpy as np
from scipy import ndimage


def heap(centre, radius, height):
    return lambda east, north: height * np.maximum(1 - np.hypot(east - centre[0], north - centre[1]) / radius, 0)


def swell(centre, radii, height):
    """A raised cosine with no edge: a drift of sand or, with a negative height, a subsidence bowl."""

    def rise(east, north):
        reach = np.hypot((east - centre[0]) / radii[0], (north - centre[1]) / radii[1])
        return height * np.cos(np.pi / 2 * np.minimum(reach, 1)) ** 2

    return rise


def together(*changes):
    return lambda east, north: sum(change(east, north) for change in changes)


def patches(size, share, seed):
    """Deposits over `share` of a square site, some 0.5 m deep, with a relief of their own."""
    random = np.random.default_rng([seed, 1])
    where, depth = (ndimage.gaussian_filter(random.normal(size=(size + 1, size + 1)), scale) for scale in (15, 4))
    inside = where >= np.quantile(where, 1 - share) if share else np.zeros(where.shape, bool)
    taper = np.minimum(ndimage.distance_transform_edt(inside) / 3, 1) if share < 1 else 1
    rise = taper * (0.5 + 0.15 * depth / depth.std())
    return lambda east, north: ndimage.map_coordinates(rise, [north, east], order=1, mode="nearest")
