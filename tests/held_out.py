"""The held-out experiment on a real cloud: a tenth of the ground makes the old model, another checks the result."""

import laspy
import numpy as np
from scipy import ndimage

import demassim
from tests.scenes import read, rms, tin_grid, write_grid, write_points


def rmse_over_tin(clouds, folder, *, metres_per_unit=1.0, seed=0):
    """The update's RMSE at the held-out points, over that of a TIN gridded from the same survey at 1 m."""
    east, north, z, source, time = np.concatenate([_ground(path) for path in clouds], axis=1)
    east, north, z = ((axis - axis.min()) * metres_per_unit for axis in (east, north, z))
    shape = int(north.max()) + 1, int(east.max()) + 1
    row = shape[0] - north
    random = np.random.default_rng(seed)
    tenth = random.integers(10, size=z.size)
    older, held, survey = tenth == 0, tenth == 1, tenth > 1

    old = tin_grid(east[older], row[older], z[older], shape)
    old = old[tuple(ndimage.distance_transform_edt(np.isnan(old), return_distances=False, return_indices=True))]
    error = ndimage.gaussian_filter(random.normal(size=shape), 8)
    model = write_grid(folder / "old.tif", old + 0.15 * error / error.std())
    fields = {"point_source_id": source[survey].astype("u2"), "gps_time": time[survey]}
    cloud = write_points(folder / "survey.las", east[survey], north[survey], z[survey], **fields)
    result = demassim.update_model(model, cloud, folder / "out.tif", overwrite=True)

    places = [row[held] - 0.5, east[held] - 0.5]
    ours, tin = (
        ndimage.map_coordinates(grid, places, order=1, cval=np.nan) - z[held]
        for grid in (read(result.height), tin_grid(east[survey], row[survey], z[survey], shape))
    )
    return rms(ours[np.isfinite(tin)]) / rms(tin[np.isfinite(tin)])


def _ground(path):
    cloud = laspy.read(path)
    cloud = cloud[np.asarray(cloud.classification) == 2]
    time = cloud.gps_time if "gps_time" in cloud.point_format.dimension_names else np.zeros(len(cloud))
    return np.array([cloud.x, cloud.y, cloud.z, cloud.point_source_id, time])


def grid_over_tin(clouds, folder, *, metres_per_unit=1.0, seed=0, peers=()):
    """A first model's RMSE at a tenth of the ground, over a TIN's; its share within 1.96 sigma; and the peers' ratios.

    The checkpoints have the survey's noise, which is added to sigma. A peer takes the cloud and the grid's shape.
    """
    east, north, z, source, time = np.concatenate([_ground(path) for path in clouds], axis=1)
    east, north, z = ((axis - axis.min()) * metres_per_unit for axis in (east, north, z))
    shape, held = (
        (int(north.max()) + 1, int(east.max()) + 1),
        np.random.default_rng(seed).integers(10, size=z.size) == 1,
    )
    row, fields = shape[0] - north, {"point_source_id": source[~held].astype("u2"), "gps_time": time[~held]}
    cloud = write_points(folder / "survey.las", east[~held], north[~held], z[~held], **fields)
    like = write_grid(folder / "like.tif", np.zeros(shape))
    result = demassim.grid_survey(cloud, folder / "out.tif", like=like, overwrite=True, no_report=True)
    grids = read(result.sigma), read(result.height), tin_grid(east[~held], row[~held], z[~held], shape)
    sigma, *heights = (
        ndimage.map_coordinates(grid, [row[held] - 0.5, east[held] - 0.5], order=1, cval=np.nan)
        for grid in (*grids, *(peer(cloud, shape) for peer in peers))
    )
    scored = np.isfinite(heights).all(axis=0)
    assert scored.mean() > 0.97 * np.isfinite(heights[1]).mean()
    ours, tin, *others = (np.array(heights) - z[held])[:, scored]
    within = np.mean(np.abs(ours) <= 1.96 * np.hypot(sigma[scored], result.report["points"]["noise_m"]))
    return rms(ours) / rms(tin), within, *(rms(each) / rms(tin) for each in others)
