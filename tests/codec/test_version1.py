"""Files that were written with format version 1. They are never made again, and this test must pass for ever."""

import hashlib
import json
from pathlib import Path

import pytest
import rasterio
from pyproj import CRS

import demassim

FOLDER = Path(__file__).parent / "version1"
SAMPLES = json.loads((FOLDER / "samples.json").read_text())


def digest(samples):
    return hashlib.sha256(samples.astype(samples.dtype.newbyteorder("<")).tobytes()).hexdigest()


@pytest.mark.parametrize("name", SAMPLES)
def test_the_samples_are_those_that_were_stored(name):
    samples = demassim.decompress_array((FOLDER / f"{name}.dmz").read_bytes())
    assert {"dtype": samples.dtype.name, "shape": list(samples.shape), "sha256": digest(samples)} == SAMPLES[name]


def test_the_metadata_and_the_mask_are_those_that_were_stored(tmp_path):
    with rasterio.open(demassim.decompress_model(FOLDER / "georeferenced.dmz", tmp_path / "out.tif").output) as dem:
        assert digest(dem.read()) == SAMPLES["georeferenced"]["sha256"]
        assert dem.transform[:6] == (2, 0, 500_000, 0, -2, 6_000_040)
        assert CRS(dem.crs) == CRS("EPSG:25832+5799")
        assert (dem.nodata, dem.scales, dem.offsets, dem.units) == (-32768, (0.1, 1 / 3), (5, 0), ("metre", "metre"))
        assert dem.descriptions == ("elevation", "other")
        assert (dem.tags()["SOURCE"], dem.tags(1)["EPOCH"]) == ("simulated", "2026")
        assert set((dem.read_masks(1) == 0).nonzero()[1]) == {515}
