"""One job with its spacing, terrain, model, noise and share of change varied, for a dense and a sparse survey."""

from functools import partial

from benchmarks.jobs import changes
from benchmarks.jobs.deliveries import gnss, lidar, paced
from benchmarks.jobs.site import Site

_WALKED = 4  # metres: points this far apart come as a GNSS table, and closer ones as lidar

MODELS = {
    "white-0.03": lambda site: site.noisy_model(0.03, 0),
    "white-0.3": lambda site: site.noisy_model(0.3, 0),
    "correlated-0.03": lambda site: site.noisy_model(0.03),
    "correlated-0.15": lambda site: site.noisy_model(0.15),
    "correlated-1": lambda site: site.noisy_model(1.0, 8),
    "smoothed": lambda site: site.smoothed_model(4),
    "coarsened": lambda site: site.coarsened_model(10),
}


def varied(folder, seed, spacing, model="correlated-0.15", noise=0.05, share=0.1, **terrain):
    size = int(terrain.get("cell", 1) ** 0.5 * (150 if spacing < _WALKED else 240)) // 10 * 10
    site = Site(folder, seed, size, change=changes.patches(size, share, seed), **terrain)
    old = MODELS[model](site)
    survey = lidar(site, spacing, noise) if spacing < _WALKED else gnss(site, *paced(site, spacing), noise)
    return site.job(old, [survey])


_VARIANTS = {
    "gentle": {"terrain": "gentle"},
    "rough": {"terrain": "rough"},
    "very-rough": {"terrain": "rough", "relief": 3},
    "cell-2m": {"terrain": "rough", "cell": 2},
    "cell-5m": {"terrain": "rough", "cell": 5},
    **{name: {"model": name} for name in MODELS if name != "correlated-0.15"},
    **{f"noise-{noise}": {"noise": noise} for noise in (0.01, 0.3)},
    **{f"changed-{percent}": {"share": percent / 100} for percent in (0, 40, 70, 100)},
}
JOBS = {f"sweep/spacing-{spacing}m": partial(varied, spacing=spacing) for spacing in (0.5, 1, 2, 4, 8, 15)} | {
    f"sweep/{spacing}m-{name}": partial(varied, spacing=spacing, **variant)
    for spacing in (1, 8)
    for name, variant in _VARIANTS.items()
}
