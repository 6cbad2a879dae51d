"""RMSE at held-out points of real clouds, over a TIN's: DEMASSIM_DATA=... python -m benchmarks.accuracy"""

import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.figures import publish
from tests.held_out import rmse_over_tin

# Each with its files, and the metres in its unit.
CLOUDS = {
    "Transport corridor (IGN)": ("pairs/ign/lidar.laz", 1),
    "Steep forest (Westport)": ("clouds/westport_forest.laz", 1),
    "Fort Bragg, 2004": ("pairs/fortbragg/points_2004.laz", 1),
    "Town (IGN)": ("clouds/urban_tiles/*.laz", 1),
    "Autzen": ("clouds/autzen_feet.laz", 0.3048),
    "New Mexico": ("clouds/new_mexico_us_feet.las", 1200 / 3937),
}


def scores_of_clouds(score, folder, **options):
    """For each cloud, those of three seeds."""
    scores = {}
    for name, (pattern, unit) in CLOUDS.items():
        files = sorted(Path(os.environ["DEMASSIM_DATA"]).glob(pattern))
        scores[name] = np.array([score(files, folder, metres_per_unit=unit, seed=seed, **options) for seed in range(3)])
    return scores | {"All six": np.concatenate(list(scores.values()))}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        found = scores_of_clouds(rmse_over_tin, Path(scratch))
    rows = [(name, f"{own.mean():.2f}", f"{own.max():.2f}") for name, own in found.items()]
    publish("real clouds", ("Cloud", "Mean", "Worst"), rows)
