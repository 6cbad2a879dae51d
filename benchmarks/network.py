"""An update of a published model beside that of a local one: python -m benchmarks.network"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import run
from tests.scenes import hills, scatter, write_grid, write_points
from tests.servers import serving

SIDE, SITES, LATENCY = 6000, 8, 0.05


def main():
    random, along = np.random.default_rng(1), np.arange(0.5, SIDE, dtype=np.float32)
    heights = hills(along, along[::-1, None]) + 0.1 * random.standard_normal((SIDE, SIDE), np.float32)
    with tempfile.TemporaryDirectory() as name, serving(name) as server:
        model = write_grid(Path(name, "national.tif"), heights, driver="COG", compress="deflate", level=1)
        for east, north in random.uniform(0, SIDE - 200, (SITES, 2)):
            x, y, noise = scatter(200, 200)
            site = write_points(Path(name, "site.laz"), x + east, y + north, hills(x + east, y + north) + 0.03 * noise)
            server.delay, server.sent = LATENCY, 0
            rest = site, "--extent", "survey", "-o", Path(name, "site.tif"), "--overwrite"
            local, far = (
                run([sys.executable, "-m", "demassim", "update", old, *rest]).seconds
                for old in (model, f"{server.url}/{model.name}")
            )
            print(f"{far / local:.2f} of the local time, for {server.sent / model.stat().st_size:.1%} of the file")


if __name__ == "__main__":
    main()
