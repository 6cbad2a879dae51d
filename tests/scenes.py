"""Small scenes for tests: files from arrays, and simulated surveys with their truth."""

from dataclasses import dataclass

import laspy
import numpy as np
import pyogrio
import rasterio
import shapely
from affine import Affine
from pyproj import CRS
from scipy.interpolate import LinearNDInterpolator

import demassim
from demassim.simulate.scene import Scene, simulate
from demassim.workflows.synth import load_scenario

WEST, SOUTH = 500_000.0, 6_000_000.0
UTM = "EPSG:25832"


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def assert_sigma_fits(error, sigma, least_share=0.9):
    """Enough errors lie within 1.96 sigma, and not merely because sigma is huge."""
    assert np.mean(np.abs(error) <= 1.96 * sigma) >= least_share
    assert rms(sigma) < 2 * rms(error)


def read(path, band=1):
    with rasterio.open(path) as dataset:
        return dataset.read(band, masked=True).astype(float).filled(np.nan)


def centres(rows, columns, cell=1.0):
    """Metres east and north of the south-west corner, for a north-up grid."""
    north, east = np.mgrid[rows - 0.5 : 0 : -1, 0.5:columns]
    return east * cell, north * cell


def hills(east, north):
    return 30 + 4 * np.sin(east / 19) * np.cos(north / 23) + 0.02 * east


def write_grid(path, heights, cell=1.0, *, transform=None, crs=UTM, dtype="float32", tags=None, **profile):
    rows, columns = heights.shape
    transform = transform or Affine(cell, 0, WEST, 0, -cell, SOUTH + rows * cell)
    layout = {"height": rows, "width": columns, "count": 1, "dtype": dtype, "crs": crs, "transform": transform}
    with rasterio.open(path, "w", **{"driver": "GTiff"} | layout | profile) as dataset:
        dataset.write(heights.astype(dtype), 1)
        dataset.update_tags(**tags or {})
    return path


def write_points(path, east, north, z, *, origin=(WEST, SOUTH), crs=UTM, scale=0.001, extra=None, **fields):
    x, y, z = np.ravel(east) + origin[0], np.ravel(north) + origin[1], np.ravel(z)
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.offsets = [scale, scale, 0.001], [*np.floor([x[0], y[0]] if x.size else origin), 0]
    if crs:
        header.add_crs(CRS(crs))
    header.add_extra_dims([laspy.ExtraBytesParams(name, "f4") for name in extra or {}])
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = x, y, z
    for name, values in ({"classification": 2} | fields | (extra or {})).items():
        cloud[name] = np.broadcast_to(values, x.shape)
    cloud.write(path)
    return path


def write_features(path, shapes, crs=UTM, **fields):
    columns = [np.array(values, object if isinstance(values[0], str | None) else None) for values in fields.values()]
    kind = shapes[0].geom_type + " Z" * shapes[0].has_z
    pyogrio.raw.write(path, shapely.to_wkb(shapes), columns, list(fields), geometry_type=kind, crs=crs)
    return path


def scatter(width, height, density=2.0, seed=0):
    random = np.random.default_rng(seed)
    count = int(width * height * density)
    return random.uniform(0, width, count), random.uniform(0, height, count), random.normal(size=count)


@dataclass
class Trial:
    """An update of a simulated scene."""

    scene: Scene
    result: demassim.UpdateResult

    def __post_init__(self):
        self.height, self.sigma = read(self.result.height), read(self.result.sigma)
        self.error = self.height - self.scene.truth
        self.report = self.result.report

    def tin_error(self):
        points = np.concatenate([np.c_[c.x, c.y, c.z][c.classification == 2] for c in self.scene.points()])
        column, row = self.scene.grid.to_cells(points[:, 0], points[:, 1])
        return tin_grid(column, row, points[:, 2], self.height.shape) - self.scene.truth


def true_heights(scene, points):
    west, south = scene.scenario.grid.origin
    return scene.surface.sample(points.x - west, points.y - south)


def tin_grid(column, row, z, shape):
    order = np.lexsort((column, row // 2))
    rows, columns = np.indices(shape) + 0.5
    return LinearNDInterpolator(np.c_[column, row][order], z[order])(columns, rows)


def trial(folder, scenario, seed=0, **options):
    recipe = load_scenario(scenario) if isinstance(scenario, str) else demassim.Scenario(**scenario)
    files = demassim.synth(recipe, folder, seed=seed, overwrite=True)
    result = demassim.update_model(files.old, files.lidar, folder / "out.tif", overwrite=True, **options)
    return Trial(simulate(recipe, seed), result)
