"""Photogrammetry on a model good to 0.05 m: domes, misplaced flights, and flights that disagree."""

from functools import partial

import numpy as np

from benchmarks.jobs import changes
from benchmarks.jobs.deliveries import Flight, drone_cloud, drone_grid
from benchmarks.jobs.site import Site

HEAPS = changes.together(changes.heap((70, 80), 15, 5), changes.heap((130, 120), 12, 4), changes.heap((150, 50), 18, 3))
DOMED = Flight(dome=0.5)
MISPLACED = Flight(dome=0.5, tilt=(0.001, -0.0015), turn=0.3, scale=1.001, shift=(1.2, -0.9))


def one_flight(folder, seed, flight, deliver=drone_grid, **options):
    site = Site(folder, seed, 200, change=HEAPS)
    inner = np.maximum(abs(site.east - 100), abs(site.north - 100)) < 96  # a shifted flight misses an edge
    heaps = site.changed(0)

    def figures(score):
        return {"heaps over true": (score.height - site.exact_model())[heaps].sum() / score.volumes.true}

    model, survey = site.lidar_model(0.05), deliver(site, flight)
    return site.job(model, [survey], options, scored=inner, regions={"heaps": heaps}, figures=figures)


def two_flights(folder, seed, clouds=False):
    """They overlap by 40 m, one 0.4 m too high and the other 0.4 m too low."""
    site = Site(folder, seed, (260, 160), change=HEAPS)
    model = site.lidar_model(0.05)
    surveys = [
        drone_cloud(site, Flight(offset), box=(west, 0, east, 160), name=f"{name}.laz")
        if clouds
        else drone_grid(site, Flight(offset), columns=np.s_[west:east], name=f"{name}.tif")
        for name, offset, west, east in (("west", 0.4, 0, 150), ("east", -0.4, 110, 260))
    ]
    return site.job(model, surveys, regions={"overlap": abs(site.east - 130) < 20})


JOBS = {
    "drone/sound": partial(one_flight, flight=Flight()),
    "drone/dome-grid": partial(one_flight, flight=DOMED),
    "drone/dome-cloud": partial(one_flight, flight=DOMED, deliver=drone_cloud),
    "drone/misplaced-align": partial(one_flight, flight=MISPLACED, align=True),
    "drone/two-flights-grids": two_flights,
    "drone/two-flights-clouds": partial(two_flights, clouds=True),
}
