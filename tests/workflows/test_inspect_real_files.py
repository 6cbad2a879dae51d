import laspy
import numpy as np
import pytest
import rasterio

import demassim
from demassim.core.errors import InputError

REFUSED = {
    "1.2-no-points.las": "claims 1,065 points",
    "simple-laszip-compressor-version-1.2r0.laz": "early LASzip",
    "image_with_offsets.tif": "band of an image",
}
METRES = {"metre": 1, "foot": 0.3048, "US survey foot": 1200 / 3937}


def stored_heights(path):
    if path.suffix in (".las", ".laz"):
        return np.asarray(laspy.read(path).z)
    with rasterio.open(path) as dataset:
        return np.ma.masked_invalid(dataset.read(1, masked=True)).compressed()


@pytest.mark.parametrize("folder", ["formats", "clouds", "dems"])
@pytest.mark.slow
def test_every_real_file_is_described_or_refused_with_its_cause(data, folder):
    for path in filter(lambda path: path.is_file(), (data / folder).rglob("*")):
        if path.name in REFUSED:
            with pytest.raises(InputError, match=REFUSED[path.name]):
                demassim.inspect_file(path)
            continue
        result, z = demassim.inspect_file(path), stored_heights(path)
        unit = METRES[result.report["z_unit"]]
        assert result.report["count"] == z.size, path
        assert result.report["height_range_m"] == pytest.approx([z.min() * unit, z.max() * unit], abs=0.001), path
        assert result.summary()
