"""RMSE at held-out points of real clouds, over a TIN's: DEMASSIM_DATA=... python -m benchmarks.accuracy"""

import os
import tempfile
from pathlib import Path

import numpy as np

from tests.held_out import rmse_over_tin

# Each with the metres in its unit.
CLOUDS = {
    "pairs/ign/lidar.laz": 1,
    "clouds/westport_forest.laz": 1,
    "pairs/fortbragg/points_2004.laz": 1,
    "clouds/urban_tiles/*.laz": 1,
    "clouds/autzen_feet.laz": 0.3048,
    "clouds/new_mexico_us_feet.las": 1200 / 3937,
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for pattern, unit in CLOUDS.items():
            files = sorted(Path(os.environ["DEMASSIM_DATA"]).glob(pattern))
            ratios = [rmse_over_tin(files, Path(scratch), metres_per_unit=unit, seed=seed) for seed in range(3)]
            print(f"{pattern:<36}mean {np.mean(ratios):.3f}, worst {max(ratios):.3f}")
