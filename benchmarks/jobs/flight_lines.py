"""Airborne lidar: whose level is right, lines that drift, declared stable ground, and blocks of many lines."""

from functools import partial

import numpy as np
import shapely

from benchmarks.jobs import changes
from benchmarks.jobs.deliveries import Line, gnss, lidar
from benchmarks.jobs.site import Site
from tests.scenes import SOUTH, WEST, write_features


def sound_line_on_warped_model(folder, seed, control=False, **options):
    site = Site(folder, seed, (1500, 200), cell=2, terrain="rough")
    model = site.lidar_model(0.1) + site.error(0.55, 150)
    survey = lidar(site, 1.5, lines=[Line((0, 40, 1500, 160))])
    if control:
        options["control"] = gnss(site, np.linspace(30, 1470, 12), np.tile([60.0, 140.0], 6), name="control.csv")
    return site.job(model, [survey], options)


def subsidence_between_roads(folder, seed, cell=1.0, spacing=0.8, size=240):
    """All but a lattice of roads 8 m wide sank by 0.2 m, and the survey is 0.1 m too high."""
    axes = np.array([1, 4, 7]) * size / 8

    def sinking(east, north):
        from_road = np.min([np.abs(place - axis) for place in (east, north) for axis in axes], axis=0)
        return -0.2 * np.clip(from_road - 4, 0, 1)

    site = Site(folder, seed, size, cell=cell, terrain="gentle", change=sinking)
    roads = [shapely.box(WEST + axis - 4, SOUTH, WEST + axis + 4, SOUTH + size) for axis in axes]
    roads += [shapely.box(WEST, SOUTH + axis - 4, WEST + size, SOUTH + axis + 4) for axis in axes]
    options = {"stable": write_features(folder / "roads.gpkg", roads)}
    survey = lidar(site, spacing, lines=[Line(offset=0.1)])
    return site.job(site.lidar_model(0.04), [survey], options, regions={"sunken": site.changed(0.19)})


def four_strips(folder, seed, drifting=True):
    """A site so small that the old model's error does not average out under a strip."""
    site = Site(folder, seed, (400, 300))
    faults = zip((45, 115, 185, 255), (0.3, -0.2, 0.1, -0.3), (0.001, -0.0015, 0.0005, 0.001), strict=True)
    lines = [
        Line((0, max(north - 52, 0), 400, min(north + 52, 300)), *drifting * np.array([offset, tilt, 100 * tilt]))
        for north, offset, tilt in faults
    ]
    peers = {"": "lines/four-sound"} if drifting else {}
    return site.job(site.noisy_model(0.15, 8), [lidar(site, 0.9, lines=lines)], peers=peers)


def long_strip(folder, seed):
    """Eight kilometres that drift by over a metre, across a bank and a pit."""
    works = changes.together(changes.swell((3000, 80), (300, 16), 2), changes.swell((5600, 80), (40, 40), -3))
    site = Site(folder, seed, (8000, 160), cell=2, terrain="rough", change=works)
    survey = lidar(site, 1.4, 0.08, [Line((0, 30, 8000, 130), offset=0.5, ramp=1.0, wave=0.15)])
    regions = {"changed": site.changed(), "ends": abs(site.east - 4000) > 3800}
    return site.job(site.noisy_model(0.2, 6), [survey], regions=regions)


def block(folder, seed, count):
    """Lines 18 km long and 150 m apart, each with a warp of its own: 120 of them cover 324 km²."""
    centre, radius = (9000, 750), 150
    site = Site(folder, seed, (18_000, 150 * count), cell=10, terrain="region", change=changes.heap(centre, radius, 8))
    lines = [
        Line(
            (0, max(north - 100, 0), 18_000, min(north + 100, site.height)),
            *site.random.normal(0, [0.15, 0.0005, 0.3, 0.15]),
            wavelength=site.random.uniform(3000, 6000),
        )
        for north in 75 + 150 * np.arange(count)
    ]

    def figures(score):
        heap = max(score.report["change"]["largest"], key=lambda area: area["volume_m3"])
        return {"heap's error m³": abs(heap["volume_m3"] - score.volumes.true), "its sigma": heap["sigma_m3"]}

    peers = {"": "block/10-lines"} if count != 10 else {}
    return site.job(site.lidar_model(0.15), [lidar(site, 12, lines=lines)], peers=peers, figures=figures)


JOBS = {
    "warped-model/default": sound_line_on_warped_model,
    "warped-model/trust-survey": partial(sound_line_on_warped_model, trust="survey"),
    "warped-model/control": partial(sound_line_on_warped_model, control=True),
    "stable/roads": subsidence_between_roads,
    "stable/roads-sparse": partial(subsidence_between_roads, spacing=3),
    "stable/roads-wide": partial(subsidence_between_roads, cell=2, spacing=3, size=800),
    "stable/roads-cell-4m": partial(subsidence_between_roads, cell=4),
    "stable/roads-cell-12m": partial(subsidence_between_roads, cell=12),
    "lines/four-sound": partial(four_strips, drifting=False),
    "lines/four-drifting": four_strips,
    "lines/8km-strip": long_strip,
}
LARGE = {"block/10-lines": partial(block, count=10), "block/120-lines": partial(block, count=120)}
