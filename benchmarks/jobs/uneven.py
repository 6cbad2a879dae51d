"""Jobs whose errors differ from place to place, and grids that are better or worse than the model."""

from functools import partial

from benchmarks.jobs.deliveries import Flight, Line, drone_grid, lidar
from benchmarks.jobs.site import Site


def mixed_delivery(folder, seed, halves=("dense", "sparse")):
    """A dense, quiet file in the west, and a sparse, noisy one in the east."""
    site = Site(folder, seed, (300, 200))
    model = site.noisy_model(0.2)
    files = {
        "dense": lidar(site, 0.5, 0.03, [Line((0, 0, 150, 200))], name="dense.laz"),
        "sparse": lidar(site, 2.0, 0.25, [Line((150, 0, 300, 200))], name="sparse.laz", first_id=2),
    }
    inner = (abs(site.north - 100) < 95) & (abs(site.east - 150) > 5) & (abs(site.east - 150) < 145)
    regions = {half: inner & ((site.east < 150) == (half == "dense")) for half in halves}
    peers = {half: f"mixed/{half}-alone" for half in halves if len(halves) > 1}
    return site.job(model, [files[half] for half in halves], regions=regions, peers=peers)


def smooth_and_rough(folder, seed, spacing, smoothed=False):
    site = Site(folder, seed, 250, terrain="rough")
    model = site.smoothed_model(4) if smoothed else site.noisy_model(0.15)
    return site.job(model, [lidar(site, spacing)], regions=site.fifths())


def grid_on_model(folder, seed, noise, model_sigma, stated=False):
    site = Site(folder, seed, 150)
    options = {"noise": noise} if stated else {}
    return site.job(site.lidar_model(model_sigma), [drone_grid(site, Flight(noise=noise))], options)


JOBS = {
    "mixed/dense-alone": partial(mixed_delivery, halves=["dense"]),
    "mixed/sparse-alone": partial(mixed_delivery, halves=["sparse"]),
    "mixed/both": mixed_delivery,
    "fifths/1m": partial(smooth_and_rough, spacing=1),
    "fifths/3m": partial(smooth_and_rough, spacing=3),
    "fifths/2m-smoothed-model": partial(smooth_and_rough, spacing=2, smoothed=True),
    "grid/noisy-on-good": partial(grid_on_model, noise=0.3, model_sigma=0.04),
    "grid/noisy-on-good-stated": partial(grid_on_model, noise=0.3, model_sigma=0.04, stated=True),
    "grid/good-on-poor": partial(grid_on_model, noise=0.03, model_sigma=0.5),
    "grid/equals": partial(grid_on_model, noise=0.08, model_sigma=0.08),
}
