"""Builders of small files, which use rasterio and laspy directly and none of the code under test."""

import struct
import subprocess
import sys
import warnings

import laspy
import numpy as np
import pytest
import rasterio
from affine import Affine

NORTH_UP = Affine(1, 0, 500_000, 0, -1, 6_000_000)


@pytest.fixture
def make_raster(tmp_path):
    def make(values, name="dem.tif", *, transform=NORTH_UP, crs="EPSG:25832", tags=None, mask=None, **more):
        values = np.asarray(values)
        values = values[None] if values.ndim == 2 else values
        attributes = {key: more.pop(key) for key in ("scales", "offsets", "units") if key in more}
        count, height, width = values.shape
        profile = {"driver": "GTiff", "dtype": values.dtype, "crs": crs, "transform": transform} | more
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.open(tmp_path / name, "w", count=count, height=height, width=width, **profile) as file,
        ):
            file.update_tags(**(tags or {}))
            for key, value in attributes.items():
                setattr(file, key, [value] * count)
            file.write(values)
            if mask is not None:
                file.write_mask(mask)
        return tmp_path / name

    return make


@pytest.fixture
def make_cloud(tmp_path):
    def make(
        name="cloud.las",
        *,
        x=(500_001.0, 500_002.0, 500_003.0),
        y=5_999_995.0,
        z=100.0,
        version="1.2",
        point_format=1,
        keys=None,
        wkt=None,
        extra=(),
        **fields,
    ):
        header = laspy.LasHeader(version=version, point_format=point_format)
        x, y, z = np.broadcast_arrays(x, y, z)
        header.scales = [0.001] * 3
        header.offsets = [round(x[0]), round(y[0]), 0] if x.size else [0, 0, 0]
        header.add_extra_dims(list(extra))
        if keys is not None:
            directory, doubles = struct.pack("<4H", 1, 1, 0, len(keys)), b""
            for key, value in sorted(keys.items()):
                if isinstance(value, float):
                    directory += struct.pack("<4H", key, 34736, 1, len(doubles) // 8)
                    doubles += struct.pack("<d", value)
                else:
                    directory += struct.pack("<4H", key, 0, 1, value)
            header.vlrs.append(laspy.VLR("LASF_Projection", 34735, record_data=directory))
            header.vlrs.append(laspy.VLR("LASF_Projection", 34736, record_data=doubles))
        if wkt is not None:
            header.vlrs.append(laspy.VLR("LASF_Projection", 2112, record_data=wkt.encode() + b"\0"))
        cloud = laspy.LasData(header)
        cloud.x, cloud.y, cloud.z = x, y, z
        for field, values in fields.items():
            cloud[field] = np.asarray(values)
        cloud.write(tmp_path / name)
        return tmp_path / name

    return make


@pytest.fixture
def run_python(tmp_path):
    """Run a script in a process of its own, in the test's folder."""

    def run(script):
        return subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)

    return run
