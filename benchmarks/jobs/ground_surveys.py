"""Volumes on a good model: sparse GNSS points, a heap, a pad and a subsidence bowl."""

from functools import partial

import numpy as np

from benchmarks.jobs import changes
from benchmarks.jobs.deliveries import gnss, lidar, paced
from benchmarks.jobs.site import Site
from tests.scenes import write_points


def sand_under_sparse_points(folder, seed, spacing, terrain="rolling"):
    site = Site(folder, seed, 250, terrain=terrain, change=changes.swell((120, 130), (60, 40), 0.6))
    regions = {"sand": site.changed(), "unchanged": ~site.changed()}
    return site.job(site.lidar_model(0.04), [gnss(site, *paced(site, spacing))], regions=regions)


def heap_to_its_toe(folder, seed, dense=False):
    """A cone of 1,414 m³. The survey sees no stable ground but the toe itself."""
    site = Site(folder, seed, 150, terrain="gentle", change=changes.heap((75, 75), 15, 6))
    east, north = paced(site, 0.3 if dense else 1.5)
    on_heap = np.hypot(east - 75, north - 75) < 14.8
    toe = 15 * np.exp(2j * np.pi * np.arange(48) / 48)
    east, north = np.r_[east[on_heap], 75 + toe.real], np.r_[north[on_heap], 75 + toe.imag]
    if dense:
        survey = write_points(folder / "heap.laz", east, north, site.random.normal(site.now(east, north), 0.02))
    else:
        survey = gnss(site, east, north)
    reach = np.hypot(site.east - 75, site.north - 75)
    regions = {"round the toe": (reach > 15.5) & (reach < 25), "beyond": reach >= 25}
    return site.job(site.lidar_model(0.04), [survey], regions=regions)


def new_pad(folder, seed):
    """Fill 0.3 m deep over 60 by 55 m, and a survey of nothing else."""

    def on_pad(east, north):
        return (np.abs(east - 75) <= 30) & (np.abs(north - 75.5) <= 27.5)

    site = Site(folder, seed, 150, terrain="gentle", relief=0.2, change=lambda east, north: 0.3 * on_pad(east, north))
    east, north = (axis.ravel() for axis in np.meshgrid(np.linspace(45.2, 104.8, 21), np.linspace(48.2, 102.8, 19)))
    east, north = (axis + site.random.uniform(-0.15, 0.15, axis.size) for axis in (east, north))
    return site.job(site.lidar_model(0.04), [gnss(site, east, north)], regions={"beyond": ~site.changed()})


def bowl(folder, seed, model_sigma=0.1, by_gnss=False):
    """Subsidence of 0.4 m that fades out over 100 m."""
    site = Site(folder, seed, 300, change=changes.swell((150, 150), (100, 100), -0.4))
    survey = gnss(site, *paced(site, 8)) if by_gnss else lidar(site, 1.0)
    return site.job(site.lidar_model(model_sigma), [survey], regions={"bowl": site.changed()}, figures=_significant)


def _significant(score):
    return {"significant share": score.volumes.significant / score.volumes.true}


JOBS = {
    "gnss/8m": partial(sand_under_sparse_points, spacing=8),
    "gnss/15m": partial(sand_under_sparse_points, spacing=15),
    "gnss/10m-rough": partial(sand_under_sparse_points, spacing=10, terrain="rough"),
    "gnss/pad": new_pad,
    "heap/gnss": heap_to_its_toe,
    "heap/cloud": partial(heap_to_its_toe, dense=True),
    "bowl/lidar": bowl,
    "bowl/lidar-good-model": partial(bowl, model_sigma=0.04),
    "bowl/gnss": partial(bowl, model_sigma=0.04, by_gnss=True),
}
