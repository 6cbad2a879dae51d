"""Real clouds: a tenth of the ground makes the old model, another tenth checks the result, the rest is the survey."""

from functools import partial

import laspy
import numpy as np
from scipy import ndimage

from benchmarks.jobs.job import Job, real_file
from benchmarks.jobs.plain import filled, tin
from tests.scenes import SOUTH, WEST, write_grid, write_points

_SHORE = 4  # metres from a gap


def held_out(folder, seed, cloud, metres_per_unit=1.0, ponds=False, largest=500):
    """With `ponds`, a quarter of the ground gives no returns, in blobs that also fray the cloud's edge."""
    random = np.random.default_rng(seed)
    points = _ground(real_file(cloud), metres_per_unit, largest, random)
    shape = int(points[1].max()) + 1, int(points[0].max()) + 1
    east, north, z, source, time = points
    row = shape[0] - north
    tenth = random.integers(10, size=z.size)
    older = tenth == 0
    error = ndimage.gaussian_filter(random.normal(size=shape), 8)
    old = filled(tin(east[older], row[older], z[older], shape)) + 0.15 * error / error.std()

    cells = np.minimum(row.astype(int), shape[0] - 1), east.astype(int)
    blobs = ndimage.gaussian_filter(random.normal(size=shape), 10)
    dry = (blobs < np.quantile(blobs, 0.75))[cells] | (not ponds)
    held, survey = dry & (tenth == 1), dry & (tenth > 1)
    fields = {"point_source_id": source[survey].astype("u2"), "gps_time": time[survey]}
    return Job(
        folder,
        write_grid(folder / "old.tif", old),
        [write_points(folder / "survey.laz", east[survey], north[survey], z[survey], **fields)],
        truth=z[held],
        checkpoints=(east[held] + WEST, north[held] + SOUTH),
        regions={"beside gaps": _beside_gaps(shape, tuple(axis[survey] for axis in cells))[cells][held]},
        figures=lambda score: {"over a TIN": score.whole.rmse / score.whole.plain["paste"]},
    )


def _ground(path, metres_per_unit, largest, random):
    """East, north, z, source id and GPS time, in a window of at most `largest` metres."""
    points = np.concatenate([_read(file) for file in (sorted(path.iterdir()) if path.is_dir() else [path])], axis=1)
    points[:3] = (points[:3] - points[:3].min(axis=1, keepdims=True)) * metres_per_unit
    spare = np.maximum(points[:2].max(axis=1) - largest, 0)
    corner = np.clip(points[:2, random.integers(points.shape[1])] - largest / 2, 0, spare)
    points[:2] -= corner[:, None]
    return points[:, ((points[:2] >= 0) & (points[:2] < largest)).all(axis=0)]


def _read(path):
    cloud = laspy.read(path)
    cloud = cloud[np.asarray(cloud.classification) == 2]
    time = cloud.gps_time if "gps_time" in cloud.point_format.dimension_names else np.zeros(len(cloud))
    return np.array([cloud.x, cloud.y, cloud.z, cloud.point_source_id, time])


def _beside_gaps(shape, occupied):
    empty = np.ones(shape, bool)
    empty[occupied] = False
    gaps = np.pad(ndimage.distance_transform_edt(empty) > _SHORE, 1, constant_values=True)
    return ndimage.distance_transform_edt(~gaps)[1:-1, 1:-1] < 2 * _SHORE


JOBS = {
    "held-out/ign": partial(held_out, cloud="pairs/ign/lidar.laz"),
    "held-out/forest": partial(held_out, cloud="clouds/westport_forest.laz"),
    "held-out/forest-ponds": partial(held_out, cloud="clouds/westport_forest.laz", ponds=True),
    "held-out/fortbragg": partial(held_out, cloud="pairs/fortbragg/points_2004.laz"),
    "held-out/fortbragg-ponds": partial(held_out, cloud="pairs/fortbragg/points_2004.laz", ponds=True),
    "held-out/peninsula": partial(held_out, cloud="pairs/toronto/lidar_2015.laz"),
    "held-out/urban": partial(held_out, cloud="clouds/urban_tiles"),
    "held-out/autzen": partial(held_out, cloud="clouds/autzen_feet.laz", metres_per_unit=0.3048),
    "held-out/new-mexico": partial(held_out, cloud="clouds/new_mexico_us_feet.las", metres_per_unit=1200 / 3937),
}
