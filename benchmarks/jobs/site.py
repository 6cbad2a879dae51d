"""A piece of real terrain, and the old models that might exist of it. Places are metres from its south-west corner."""

from functools import cache

import numpy as np
from scipy import ndimage

from benchmarks.jobs.job import Job, NoDataError, real_file
from tests.scenes import centres, read, write_grid

# Each with its cell, and the RMS in metres of its relief about a Gaussian mean over four cells.
TERRAINS = {
    "gentle": ("pairs/fortbragg/elevation_2016.tif", 1, 0.11),
    "rolling": ("dems/prairie_float32.tif", 1, 0.18),
    "rough": ("dems/slovenia_cm.tif", 1, 0.20),
    "region": ("pairs/raleigh/ned_30m.tif", 30, 1.8),
}


class Site:
    """A window of a terrain, chosen by the seed. Between the DEM's cells the ground is a cubic spline."""

    def __init__(self, folder, seed, size=200, *, cell=1.0, terrain="rolling", relief=1.0, change=None):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.cell, self.random = folder, cell, np.random.default_rng(seed)
        self.width, self.height = np.broadcast_to(size, 2)
        self.east, self.north = centres(round(self.height / cell), round(self.width / cell), cell)
        self.change = change or (lambda east, north: np.zeros(np.shape(east)))
        self._spline, self._step, self._relief = _spline(terrain), TERRAINS[terrain][1], relief
        spare = np.array(self._spline.shape) - 1 - np.array([self.height, self.width]) / self._step
        self._corner = self.random.uniform(0, np.maximum(spare, 1))

    def before(self, east, north):
        """The ground when the old model was made. A site larger than its DEM mirrors it."""
        places = [self._corner[0] + north / self._step, self._corner[1] + east / self._step]
        heights = ndimage.map_coordinates(self._spline, places, prefilter=False, mode="mirror")
        return 100 + self._relief * heights

    def now(self, east, north):
        return self.before(east, north) + self.change(east, north)

    def exact_model(self):
        return self.before(self.east, self.north)

    def error(self, sigma, length=0.0):
        """Errors for each cell: white noise, smoothed by a Gaussian of `length` metres."""
        field = ndimage.gaussian_filter(self.random.normal(size=self.east.shape), length / self.cell, mode="wrap")
        return sigma * (field - field.mean()) / field.std()

    def noisy_model(self, sigma, length=3.0):
        return self.exact_model() + self.error(sigma, length)

    def lidar_model(self, sigma=0.04):
        """Half of its variance is from cell to cell, and half is correlated."""
        return self.noisy_model(sigma / 2**0.5, 5 * self.cell) + self.error(sigma / 2**0.5)

    def smoothed_model(self, length):
        """A model that lacks the ground's detail, and so is worse where the ground is rough."""
        margin = int(4 * length / self.cell) + 1
        east, north = centres(*np.add(self.east.shape, 2 * margin), self.cell)
        wider = self.before(east - margin * self.cell, north - margin * self.cell)
        return ndimage.gaussian_filter(wider, length / self.cell)[margin:-margin, margin:-margin] + self.error(0.02)

    def coarsened_model(self, step):
        """Heights `step` metres apart, resampled bilinearly."""
        (column, right), (row, up) = np.divmod(self.east / step, 1), np.divmod(self.north / step, 1)
        corners = ((i, j, abs(1 - i - right) * abs(1 - j - up)) for i in (0, 1) for j in (0, 1))
        return sum(weight * self.before((column + i) * step, (row + j) * step) for i, j, weight in corners)

    def fifths(self):
        """The smoothest and the roughest fifth of the cells."""
        ground = self.exact_model()
        roughness = ndimage.gaussian_filter(ndimage.laplace(ground) ** 2, 3)
        inner = np.pad(np.ones(np.subtract(ground.shape, 16), bool), 8)  # the filters take the edge for a crease
        low, high = np.quantile(roughness[inner], [0.2, 0.8])
        return {"smoothest": inner & (roughness <= low), "roughest": inner & (roughness >= high)}

    def changed(self, least=0.02):
        return np.abs(self.change(self.east, self.north)) > least

    def job(self, model, surveys, options=None, **fields):
        old = write_grid(self.folder / "old.tif", model, self.cell)
        volume = float(self.change(self.east, self.north).sum() * self.cell**2)
        truth = self.now(self.east, self.north)
        return Job(self.folder, old, surveys, options or {}, truth, **{"volume": volume} | fields)


@cache
def _spline(terrain):
    name, _, roughness = TERRAINS[terrain]
    try:
        heights = read(real_file(name))[::-1]
    except NoDataError:
        heights = _fractal(roughness)
    return ndimage.spline_filter(heights - heights.mean(), mode="mirror")


def _fractal(roughness, size=512):
    frequency = np.hypot(*np.meshgrid(np.fft.rfftfreq(size), np.fft.fftfreq(size)))
    white = np.fft.rfft2(np.random.default_rng(0).normal(size=(size, size)))
    heights = np.fft.irfft2(white * np.hypot(frequency, 1 / 200) ** -2.4)
    return heights * roughness / (heights - ndimage.gaussian_filter(heights, 4, mode="wrap")).std()
