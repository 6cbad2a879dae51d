import laspy
import numpy as np
import pytest

from demassim.core.errors import InputError
from demassim.io.raster.rasters import open_raster
from demassim.io.survey.surveys import open_survey

US_FOOT = 1200 / 3937
REFUSED = {
    "1.2-no-points.las": "claims 1,065 points",
    "simple-laszip-compressor-version-1.2r0.laz": "early LASzip",
    "image_with_offsets.tif": "band of an image",
}
Z_UNITS = {
    "autzen_feet.laz": 0.3048,
    "new_mexico_us_feet.las": US_FOOT,
    "bmx_2010_z_in_feet.las": US_FOOT,
    "bmx_2023_z_in_feet.las": US_FOOT,
    "1.2-with-color.copc.laz": US_FOOT,
    "1_4_w_evlr.laz": US_FOOT,
    "certainty3d-color-utm-feet-navd88.las": US_FOOT,
    "file_with_both_wkt_and_geotiff_vlrs.las": US_FOOT,
}


def test_awkward_files_are_read_or_refused_with_their_cause(data, capfd):
    for path in [*(data / "formats").iterdir(), *(data / "clouds").glob("*.la?")]:
        if path.name in REFUSED:
            with pytest.raises(InputError, match=REFUSED[path.name]):
                open_survey(path, None)
            continue
        survey = open_survey(path, None)
        z = np.concatenate([chunk.z for chunk in survey.chunks()])
        assert np.isfinite(z).all()
        if survey.kind == "cloud":
            np.testing.assert_allclose(z, np.asarray(laspy.read(path).z) * Z_UNITS.get(path.name, 1), rtol=1e-12)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("old", "new", "median"),
    [
        ("fortbragg/elevation_2016.tif", "fortbragg/points_2004.laz", -0.113),
        ("fortbragg/elevation_2004.tif", "fortbragg/elevation_2016.tif", 0.112),
        ("ign/model_5m.tif", "ign/lidar.laz", 0.038),
        ("beach/2018-06-01.tif", "beach/2019-05-16.tif", -0.181),
    ],
)
def test_pairs_differ_by_their_published_medians(data, old, new, median):
    with open_raster(data / "pairs" / old) as model:
        (points,) = open_survey(data / "pairs" / new, model).chunks(select=lambda classes, *_: classes == 2)
        assert np.nanmedian(points.z - model.sample(points.x, points.y)) == pytest.approx(median, abs=0.01)
