"""A 300 m survey on ever more tiles: python -m benchmarks.national [TILES...]. Run nothing else meanwhile.

The tiles are 1,000 cells a side. Beyond the four that the survey touches they are level, which keeps them small.
"""

import math
import os
import shutil
import struct
import sys
import tempfile
from pathlib import Path

import numpy as np
from affine import Affine

from benchmarks.measure import run
from demassim.io.raster.overlay_vrt import overlay_text, read_overlay
from tests.archives import old_heights, write_survey, write_tiles
from tests.scenes import SOUTH, WEST, write_grid

SIDE = 1000
DEMASSIM = Path(sys.executable).with_name("demassim")


def archive(folder, count):
    write_tiles(folder, old_heights(2 * SIDE), SIDE, compress="deflate", predictor=3)
    corner = Affine(1, 0, WEST, 0, -1, SOUTH)
    level = write_grid(
        folder / "level.tif", np.full((SIDE, SIDE), 30), transform=corner, nodata=-9999, compress="zstd", tiled=True
    )
    data, columns = level.read_bytes(), math.isqrt(count)
    level.unlink()
    for row, column in (divmod(number, columns) for number in range(count)):
        if row > 1 or column > 1:
            moved = struct.pack("<2d", WEST + SIDE * column, SOUTH + SIDE * (2 - row))
            (folder / f"t_{row}_{column}.tif").write_bytes(data.replace(struct.pack("<2d", WEST, SOUTH), moved))
    return folder


def as_plain_vrt(result, tiles):
    """The archive as gdalbuildvrt would list it."""
    lines = overlay_text(read_overlay(result), tiles.with_suffix(".vrt")).splitlines()
    text = b"\n".join(line for line in lines if not line.startswith(b"<Metadata"))
    tiles.with_suffix(".vrt").write_bytes(text.replace(f"{result.parent.name}/new_tiles".encode(), tiles.name.encode()))
    return tiles.with_suffix(".vrt")


def costs(old, survey, output):
    """The seconds of the first run and the median of three more, and the bytes that one writes."""
    seconds = []
    for _ in range(4):
        shutil.rmtree(output.parent, ignore_errors=True)
        seconds.append(run([DEMASSIM, "update", old, survey, "-o", output]).seconds)
    written = sum(file.stat().st_size for file in output.parent.rglob("*") if file.is_file())
    return np.array([seconds[0], np.median(seconds[1:]), written])


def main(folder, counts):
    os.environ["XDG_CACHE_HOME"] = str(folder / "cache")
    survey, output = write_survey(folder / "survey.laz", SIDE - 150, SIDE - 150, 300), folder / "out/new.vrt"
    four = archive(folder / "4", 4)
    costs(four, survey, output)  # compiles the kernels, if need be
    base = costs(four, survey, output)
    print(f"4 tiles: {base[1]:.1f} s and {base[2] / 1e6:.1f} MB. Over that:\n{'':<26}first run  later  bytes")
    for count in counts:
        tiles = archive(folder / str(count), count)
        for kind in ("a folder", "a VRT"):
            old = tiles if kind == "a folder" else as_plain_vrt(output, tiles)
            ratios = costs(old, survey, output) / base[[1, 1, 2]]
            print(f"{count:>7,} tiles as {kind:<9}", *(f"{ratio:7.2f}" for ratio in ratios), flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), [int(each) for each in sys.argv[1:]] or [900, 50_000])
