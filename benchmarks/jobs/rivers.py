"""Soundings under the level water of a lidar model: sections, tracks and scattered points."""

from functools import partial

import numpy as np
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

from benchmarks.jobs.deliveries import write_table
from benchmarks.jobs.job import Job, real_file
from tests.scenes import SOUTH, WEST, centres, read, write_features, write_grid

LEVEL = 100.0


class River:
    """Bends of `radius` that swing left and right. The deep line leans to the outer bank, and there are pools."""

    def __init__(self, seed, start=(0, 110), heading=1.1, length=900, radius=60, width=36, depth=3.0):
        self.random, self.half, self.depth = np.random.default_rng(seed), width / 2, depth
        self.along = np.arange(0, length, 0.25)
        bend = 2 * heading * radius
        self.turning = (
            ndimage.gaussian_filter1d(np.where(self.along // bend % 2, 1.0, -1.0), 40) if radius else 0 * self.along
        )
        self.heading = heading + np.cumsum(self.turning) * 0.25 / (radius or 1)
        self.line = np.array(start) + 0.25 * np.cumsum(np.c_[np.cos(self.heading), np.sin(self.heading)], axis=0)
        self._tree, self._phase = KDTree(self.line), self.random.uniform(0, 6)

    def below_level(self, east, north):
        """Metres; negative on the banks, which rise by one in ten."""
        nearest = self._tree.query(np.stack([east, north], axis=-1))[1]
        offset = east - self.line[nearest, 0], north - self.line[nearest, 1]
        side = np.sign(np.cos(self.heading[nearest]) * offset[1] - np.sin(self.heading[nearest]) * offset[0])
        across = side * np.hypot(*offset) / self.half
        pools = 1 + 0.15 * np.sin(self.along[nearest] / 45 + self._phase)
        lean = 1 - 0.2 * across * ndimage.gaussian_filter1d(self.turning, 100)[nearest]
        return np.where(
            abs(across) < 1, self.depth * pools * lean * (1 - across**2), (1 - abs(across)) * self.half / 10
        )

    def places(self, along, across):
        nearest = np.searchsorted(self.along, along)
        normal = self.heading[nearest] + np.pi / 2
        return self.line[nearest, 0] + across * np.cos(normal), self.line[nearest, 1] + across * np.sin(normal)

    def sections(self, spacing, reach=0.95, step=1.0):
        first = self.random.uniform(5, spacing)
        grid = np.meshgrid(
            np.arange(first, self.along[-1], spacing), np.arange(-reach * self.half, reach * self.half, step)
        )
        return self.places(*(axis.T.ravel() for axis in grid))

    def zigzag(self, spacing):
        along = np.arange(5, self.along[-1], 0.4)
        return self.places(along, 0.9 * self.half * (2 * np.abs(along / spacing % 2 - 1) - 1))

    def tracks(self, spacing):
        grid = np.meshgrid(np.arange(5, self.along[-1], 1.0), np.arange(-0.85 * self.half, 0.9 * self.half, spacing))
        return self.places(*(axis.ravel() for axis in grid))

    def scattered(self, spacing):
        count = round(self.along[-1] * 1.8 * self.half / spacing**2)
        return self.places(
            self.random.uniform(0, self.along[-1], count), self.random.uniform(-0.9, 0.9, count) * self.half
        )


def sounded(folder, rivers, places, size=(700, 240), centrelines=False):
    folder.mkdir(parents=True, exist_ok=True)
    random, (east, north) = rivers[0].random, centres(size[1], size[0], 1.0)

    def ground(east, north):
        return LEVEL - np.max([river.below_level(east, north) for river in rivers], axis=0)

    truth, (x, y) = ground(east, north), np.concatenate(places, axis=1)
    x, y = (axis[(x > 0) & (x < size[0]) & (y > 0) & (y < size[1])] for axis in (x, y))
    old = write_grid(folder / "old.tif", np.where(truth < LEVEL, LEVEL, random.normal(truth, 0.05)), 1.0)
    table = write_table(folder / "soundings.csv", x + WEST, y + SOUTH, random.normal(ground(x, y), 0.03))
    options = {}
    if centrelines:
        lines = [shapely.LineString(river.line[::40] + np.array([WEST, SOUTH])) for river in rivers]
        options["centreline"] = write_features(folder / "rivers.gpkg", lines)
    between = shapely.contains_xy(shapely.multipoints(np.c_[x, y]).convex_hull, east, north)
    land = (truth > LEVEL) & (truth < LEVEL + 3)
    return Job(folder, old, [table], options, truth, scored=(truth < LEVEL) & between, regions={"land": land})


def winding(folder, seed, pattern, spacing, centrelines=False, **layout):
    river = River(seed)
    return sounded(folder, [river], [getattr(river, pattern)(spacing, **layout)], centrelines=centrelines)


def junction(folder, seed, centrelines):
    main = River(seed, (0, 60), heading=0.0, length=400, radius=0)
    tributary = River(seed + 1, (200, 60), heading=2.1, length=200, radius=0, width=20, depth=1.8)
    return sounded(folder, [main, tributary], [main.sections(40), tributary.sections(40)], (400, 240), centrelines)


def pond(folder, seed):
    """A level floor 2 m down, sounded on a grid of 3 m, and a second pond that was not sounded."""
    folder.mkdir(parents=True, exist_ok=True)
    random, (east, north) = np.random.default_rng(seed), centres(120, 160, 1.0)

    def ground(east, north):
        inside = np.maximum(40 - np.hypot(east - 60, north - 60), 12 - np.hypot(east - 120, north - 60))
        return LEVEL - np.where(inside > 0, np.minimum(inside / 4, 2), inside / 10)

    truth, (x, y) = ground(east, north), (random.normal(axis.ravel(), 0.5) for axis in centres(40, 36, 3.0))
    x, y = (axis[(ground(x, y) < LEVEL - 0.6) & (x < 100)] for axis in (x, y))
    old = write_grid(folder / "old.tif", np.where(truth < LEVEL, LEVEL, random.normal(truth, 0.05)), 1.0)
    table = write_table(folder / "soundings.csv", x + WEST, y + SOUTH, random.normal(ground(x, y), 0.03))
    regions = {"floor": (truth < LEVEL - 1.999) & (east < 100), "land": truth > LEVEL}
    return Job(folder, old, [table], {}, truth, scored=(truth < LEVEL) & (east < 102), regions=regions)


def real_bend(folder, seed, thalweg=False):
    """Sections 50 m apart into a level surface, checked against the multibeam that they were cut from."""
    old, sections, line, truth = (
        real_file(f"pairs/river/{name}") for name in ("flat.tif", "sections.xyz", "thalweg.xy", "multibeam.tif")
    )

    def figures(score):
        whole = np.sqrt(np.nanmean((score.height - score.job.truth) ** 2))
        return {"whole bed m": whole, "cross-validation m": score.report["cross_validation"]["rmse_m"]}

    truth = np.where(read(truth) > 0, read(truth), np.nan)
    return Job(folder, old, [sections], {"centreline": line} if thalweg else {}, truth, figures=figures, seeded=False)


JOBS = {
    "river/sections-25m": partial(winding, pattern="sections", spacing=25),
    "river/sections-50m": partial(winding, pattern="sections", spacing=50),
    "river/sections-50m-centreline": partial(winding, pattern="sections", spacing=50, centrelines=True),
    "river/sections-over-banks": partial(winding, pattern="sections", spacing=50, reach=2.0, step=3.0),
    "river/zigzag": partial(winding, pattern="zigzag", spacing=25),
    "river/zigzag-centreline": partial(winding, pattern="zigzag", spacing=25, centrelines=True),
    "river/tracks": partial(winding, pattern="tracks", spacing=10),
    "river/tracks-centreline": partial(winding, pattern="tracks", spacing=10, centrelines=True),
    "river/scattered": partial(winding, pattern="scattered", spacing=7),
    "river/scattered-centreline": partial(winding, pattern="scattered", spacing=7, centrelines=True),
    "river/junction": partial(junction, centrelines=False),
    "river/junction-centrelines": partial(junction, centrelines=True),
    "river/pond": pond,
    "river/real-bend": real_bend,
    "river/real-bend-thalweg": partial(real_bend, thalweg=True),
}
