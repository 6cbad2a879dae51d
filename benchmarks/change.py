"""`demassim change` on twenty epochs of 25 M cells: python -m benchmarks.change [PYTHON]

PYTHON is an interpreter that has xDEM. It aligns one pair, by Nuth and Kääb's method, and that time counts 19 times.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.measure import run
from tests.scenes import read, write_grid

SIDE, EPOCHS, SETTLING = 5000, 20, 0.05
XDEM = (
    "import sys, xdem; first, later = map(xdem.DEM, sys.argv[1:3]); "
    "xdem.coreg.NuthKaab().fit_and_apply(first, later).to_file(sys.argv[3])"
)


def main():
    random, along = np.random.default_rng(0), np.arange(SIDE, dtype=np.float32)
    ground = ndimage.zoom(random.normal(300, 8, (100, 100)).astype(np.float32), SIDE / 100)
    rate = -SETTLING * np.clip(1 - np.hypot(along - 2000, along[:, None] - 3000) / 900, 0, 1)
    with tempfile.TemporaryDirectory() as name:
        folder, paths = Path(name), []
        for number in range(EPOCHS):
            error = random.normal(0, 0.2) + random.normal(0, 0.2) * along / SIDE
            heights = ground + rate * number + error + 0.1 * random.standard_normal(ground.shape, np.float32)
            paths.append(write_grid(folder / f"dem_{2000 + number}.tif", heights, tiled=True))
        ours = run([sys.executable, "-m", "demassim", "change", *paths, "-o", folder / "change.tif"])
        error = np.sqrt(np.mean(np.square(read(folder / "change_rate.tif") - rate)))
        print(f"demassim: {ours.seconds:.0f} s, {ours.mebibytes:.0f} MiB; the rates err by {error:.4f} m a year")
        if sys.argv[1:]:
            peer = run([sys.argv[1], "-c", XDEM, *paths[:2], folder / "aligned.tif"])
            ratio = ours.seconds / (peer.seconds * (EPOCHS - 1))
            print(f"xDEM, one pair: {peer.seconds:.0f} s, {peer.mebibytes:.0f} MiB. Ratio for the series: {ratio:.2f}")


if __name__ == "__main__":
    main()
