"""Jobs whose survey holds things that are not ground, beside real change that looks like them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.interpolate import griddata
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from benchmarks.random_jobs.drawing import MODELS, Ground, RandomJob, log_uniform, old_model
from tests.scenes import centres, write_grid, write_points

EARTHWORKS = ("steep piles", "quarry", "walled pit", "rock fill", "landslide", "embankment", "trench", "pad", "none")
# With the reason that each should be left out for.
CLUTTER = {
    "trees": "plants or buildings",
    "wood": "plants or buildings",
    "roofs": "plants or buildings",
    "village": "plants or buildings",
    "bridge": "plants or buildings",
    "cloud": "false heights",
    "false matches": "false heights",
    "pond": "noise on water",
    "filled gap": "interpolated gaps",
    "none": None,
}
_FINE = 0.5  # m: the cells in which earthworks and clutter are drawn


@dataclass
class ClutteredJob(RandomJob):
    """`earthworks` and `clutter` are heights on the model's cells. `ground` gives the true height anywhere."""

    earthworks: np.ndarray
    clutter: np.ndarray
    ground: object


class _Sheet:
    """A fine grid over the site, to draw on."""

    def __init__(self, site, random):
        self.side, self.random = site.width, random
        self.east, self.north = centres(round(self.side / _FINE), round(self.side / _FINE), _FINE)
        self.ground = site.before(self.east, self.north)

    def frame(self):
        """Metres along and across a random direction, from a random place."""
        middle = complex(*self.random.uniform(0.25, 0.75, 2) * self.side)
        return (self.east + 1j * self.north - middle) * np.exp(1j * self.random.uniform(0, 7))

    def lumps(self, sigma, metres):
        field = ndimage.gaussian_filter(self.random.normal(size=self.east.shape), metres / _FINE, mode="wrap")
        return sigma * field / field.std()

    def within(self, low, high, square=False):
        """Metres inside the rim of a patch with a radius between these."""
        place, radius = self.frame(), self.random.uniform(low, high)
        if square:
            return radius - np.maximum(np.abs(place.real) - self.random.uniform(0, radius), np.abs(place.imag))
        return radius * (1 + 0.15 * np.sin(3 * np.angle(place))) - np.abs(place)

    def at(self, values, east, north):
        places = [(self.side - north) / _FINE - 0.5, east / _FINE - 0.5]
        return ndimage.map_coordinates(values, places, order=1, mode="nearest")


def draw_cluttered_job(folder, seed, earthworks=None, clutter=None):
    random = np.random.default_rng([seed, 28])
    model = str(random.choice(list(MODELS)[:4], p=[0.55, 0.25, 0.1, 0.1]))
    survey = str(random.choice(["drone grid", "drone cloud"]))
    earthworks, clutter = (
        given or str(drawn)
        for given, drawn in ((earthworks, random.choice(EARTHWORKS)), (clutter, random.choice(list(CLUTTER))))
    )
    cell, noise = float(random.choice([0.5, 1, 1, 2])), log_uniform(random, 0.02, 0.06)
    spacing = float(random.choice([0.5, 0.5, 1, 1, 2])) if survey == "drone grid" else log_uniform(random, 0.4, 1)
    site = Ground(folder, seed, 140.0, cell, str(random.choice(["gentle", "rolling", "rough"])))
    sheet, old, at = _Sheet(site, random), old_model(site, model, random), (site.east, site.north)

    works = _earthworks(sheet, earthworks, random)
    # Both models show a channel under a bridge, a pond, and a gully where a gap was filled.
    hollow, above = _clutter(sheet, clutter, random)
    works *= np.clip(ndimage.distance_transform_edt(hollow == 0) / 20, 0, 1) if hollow.any() else 1
    site.change = lambda east, north: sheet.at(hollow + works, east, north)
    old += sheet.at(hollow, *at)
    if clutter == "pond":
        old = np.where(sheet.at(1.0 * (above != 0), *at) > 0.5, np.median((sheet.ground + hollow)[above != 0]), old)
    elif CLUTTER[clutter] == "plants or buildings":
        # Nothing grows on fresh earthworks, but it may right beside them. Photogrammetry blurs all edges.
        above = ndimage.gaussian_filter(above * (np.abs(works) < 0.1), random.uniform(0, 1) * spacing / _FINE)

    side = int(sheet.side / spacing)
    east, north = (axis.ravel() for axis in centres(side, side, spacing))
    if survey == "drone cloud":
        east, north = random.uniform(0, sheet.side, (2, side**2))
    z = random.normal(site.now(east, north), noise) + random.normal(0, 0.05)
    if clutter == "filled gap":
        z = _interpolated(east, north, z, sheet.at(above, east, north) > 0.5, spacing, random)
        above = 0 * above
    z += sheet.at(above, east, north)
    if survey == "drone grid":
        path = write_grid(folder / "drone.tif", z.reshape(side, side), spacing)
    else:
        path = write_points(folder / "drone.las", east, north, z, classification=0)
    axes = {"model": model, "survey": survey, "earthworks": earthworks, "clutter": clutter, "cell": cell}
    scored, changed = np.pad(np.ones(np.subtract(old.shape, 4), bool), 2), sheet.at(works, *at)
    grids = old, site.now(*at), np.array([east, north, z]), scored, ~scored, np.abs(changed) > 0.02
    old = write_grid(folder / "old.tif", old, cell)
    return ClutteredJob(axes, old, path, {}, cell, *grids, changed, sheet.at(above, *at), site.now)


def _earthworks(sheet, kind, random):
    repose, height = random.uniform(0.6, 1.0), random.uniform(2, 10)
    if kind == "steep piles":
        piles = np.max([np.clip(repose * sheet.within(3, 18), 0, height) for _ in range(4)], axis=0)
        # A loader has cut a face into them.
        return np.minimum(piles, np.maximum(random.uniform(1, 2.5) * (sheet.frame().real + 15), 0))
    if kind == "quarry":
        inside, face, bench = sheet.within(25, 45), random.uniform(2, 6), random.uniform(5, 10)
        depth = sum(np.clip(face * (inside - step * bench), 0, 1.5 * height) for step in range(3))
        return -depth + (depth > 0) * sheet.lumps(0.1, 0.7)
    if kind == "walled pit":
        return -height * np.clip(sheet.within(3, 20, square=True) / _FINE, 0, 1)
    if kind == "trench":
        return -random.uniform(1, 4) * (np.abs(sheet.frame().imag) < random.uniform(0.5, 2))
    if kind == "rock fill":
        fill = np.clip(repose * sheet.within(10, 30), 0, height)
        return fill + np.minimum(fill, 1) * sheet.lumps(random.uniform(0.1, 0.35), random.uniform(0.4, 1))
    if kind == "landslide":
        place, radius = sheet.frame(), random.uniform(12, 25)
        scar = np.clip((radius - np.abs(place + 0.8 * radius)) * random.uniform(0.7, 3), 0, height / 2)
        lobe = np.clip((radius - np.abs(place - 0.8 * radius)) * repose, 0, height / 2)
        return lobe - scar + np.minimum(lobe + scar, 1) * sheet.lumps(random.uniform(0.2, 0.6), random.uniform(1, 3))
    if kind == "embankment":
        return np.clip(height + repose * (random.uniform(1, 6) - np.abs(sheet.frame().imag)), 0, height)
    if kind == "pad":
        inside = sheet.within(12, 30, square=True)
        batter = repose * np.maximum(inside, 0)
        return np.clip(np.median(sheet.ground[inside > 0]) + random.uniform(-1, 2) - sheet.ground, -batter, batter)
    return 0 * sheet.ground


def _clutter(sheet, kind, random):
    """What the site's terrain lacks for it, and its own height."""
    nothing = 0 * sheet.ground
    if kind in ("trees", "wood", "roofs", "village"):
        trees = _trees(sheet, kind == "wood", random) * (kind != "roofs")
        return nothing, np.maximum(trees, _roofs(sheet, random) * (kind in ("roofs", "village")))
    if kind == "bridge":
        place, depth, half_width = sheet.frame(), random.uniform(2, 8), random.uniform(6, 20)
        channel = np.clip((half_width - np.abs(place.real)) * random.uniform(0.6, 2), 0, depth)
        return -channel, channel * (np.abs(place.imag) < random.uniform(2, 8))
    if kind == "cloud":
        height, inside = log_uniform(random, 25, 600) * random.choice([1, 1, -1]), sheet.within(8, 35)
        return nothing, np.clip(inside / random.uniform(0.5, 5), 0, 1) * height * (1 + sheet.lumps(0.05, 1.5))
    if kind == "false matches":
        patches = [(sheet.within(2, 6) > 0) * random.choice([-1, 1]) * random.uniform(15, 80) for _ in range(4)]
        return nothing, sum(patches) * (1 + sheet.lumps(0.15, 0.7))
    if kind == "pond":
        inside = sheet.within(10, 28)
        hollow = (np.quantile(sheet.ground[inside > 0], 0.2) - sheet.ground) * np.clip(1 + inside / 10, 0, 1)
        ripples = sheet.lumps(random.uniform(0.3, 1.2), random.uniform(0.2, 1)) - random.uniform(0, 0.6)
        return hollow, (inside > 0) * ripples
    if kind == "filled gap":
        inside = sheet.within(12, 28, square=random.random() < 0.5)
        return random.choice([-1, 1]) * random.uniform(1, 3) * np.clip(inside / inside.max(), 0, 1) ** 2, 1.0 * (
            inside > 0
        )
    return nothing, nothing


def _trees(sheet, is_closed, random):
    count = int(sheet.side**2 / 35) if is_closed else random.integers(5, 90)
    places = random.uniform(0, sheet.side, (count, 2))
    places = places[sheet.at(sheet.within(25, 65), *places.T) > 0] if is_closed else places
    heights = log_uniform(random, 4, 22) * random.uniform(0.6, 1.2, len(places))
    radii, power = np.maximum(heights * random.uniform(0.25, 0.5), 4.5 * is_closed), random.choice([0.25, 0.5, 1])
    distance, tree = KDTree(places).query(np.stack([sheet.east, sheet.north], axis=-1), 3)
    if is_closed and random.random() < 0.5:
        # A plantation, whose crowns run into one another.
        return (sheet.within(30, 80) > 0) * (
            np.mean(heights) + 3 + sheet.lumps(random.uniform(0.3, 1.5), random.uniform(1, 3))
        )
    crowns = (heights[tree] * np.maximum(1 - (distance / radii[tree]) ** 2, 0) ** power).max(axis=-1)
    return crowns + np.minimum(crowns / 3, 1) * sheet.lumps(random.uniform(0.05, 0.6), 0.6)


def _roofs(sheet, random):
    roofs, is_shed = 0 * sheet.ground, random.random() < 0.3
    for _ in range(1 if is_shed else random.integers(2, 12)):
        inside = sheet.within(*((15, 40) if is_shed else (3, 8)), square=True)
        eaves = sheet.ground[inside > 0].max() + random.uniform(2.5, 12) - sheet.ground
        roofs = np.maximum(roofs, (inside > 0) * (eaves + random.choice([0, 0.2 if is_shed else 0.7]) * inside))
    return roofs


def _interpolated(east, north, z, gap, spacing, random):
    """By inverse distance from its rim, or by triangles."""
    places, z = np.c_[east, north], z.copy()
    rim = ~gap & (KDTree(places[gap]).query(places, distance_upper_bound=2 * spacing)[0] < np.inf)
    if random.random() < 0.5:
        z[gap] = np.nan_to_num(griddata(places[rim], z[rim], places[gap]), nan=z[rim].mean())
    else:
        weights = cdist(places[gap], places[rim]) ** -random.uniform(2, 4)
        z[gap] = weights @ z[rim] / weights.sum(axis=1)
    return z
