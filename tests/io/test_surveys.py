import pickle

import numpy as np
import pytest
from affine import Affine

from demassim.core.errors import InputError
from demassim.io.inputs import expand_paths
from demassim.io.raster.rasters import open_raster
from demassim.io.survey.surveys import open_survey


def test_files_folders_and_globs_expand_once_each(tmp_path):
    for name in ("b.LAZ", "a[1].las", "c.tif", "c.tif.aux.xml", "notes.txt"):
        (tmp_path / name).touch()
    found = expand_paths([tmp_path / "c*", tmp_path, tmp_path / "a[1].las"])
    assert [path.name for path in found] == ["a[1].las", "b.LAZ", "c.tif"]
    for missing in ("*.xyz", "d.las"):
        with pytest.raises(InputError, match="no"):
            expand_paths([tmp_path, tmp_path / missing])


def test_a_grid_gives_its_valid_centres_and_their_noise(make_raster):
    path = make_raster(np.float32([[10, -9999], [-9999, 20]]), units="ft")
    noise = make_raster(np.float32([[1, 1], [1, 2]]), "noise.tif")
    survey = pickle.loads(pickle.dumps(open_survey(path, None, noise=str(noise))))
    (points,) = survey.chunks()
    assert points.x.tolist() == [500_000.5, 500_001.5] and points.y.tolist() == [5_999_999.5, 5_999_998.5]
    assert points.z == pytest.approx([3.048, 6.096]) and points.noise == pytest.approx([0.3048, 0.6096])
    assert points.classification.tolist() == [2, 2]
    assert survey.kind == "grid" and "-9999" in survey.warnings[0]


def test_only_the_part_of_a_grid_near_the_model_is_read(make_raster):
    model = open_raster(make_raster(np.zeros((4, 10)), transform=Affine(1, 0, 501_000, 0, -1, 6_000_000)))
    chunks = list(open_survey(make_raster(np.zeros((4, 3000)), "new.tif"), model).chunks(400))
    x = np.concatenate([chunk.x for chunk in chunks]) - 501_000
    assert max(map(len, chunks)) <= 400
    assert np.count_nonzero((x > 0) & (x < 10)) == 40 and np.abs(x).max() < 100


def test_a_grid_far_from_the_model_has_no_points(make_raster):
    model = open_raster(make_raster(np.zeros((4, 4)), crs="EPSG:25833"))
    assert list(open_survey(make_raster(np.zeros((4, 4)), "new.tif"), model).chunks()) == []


def test_a_grid_without_a_crs_takes_the_models_units(make_raster):
    model = open_raster(make_raster(np.zeros((2, 2)), crs="EPSG:25832+8228"))
    survey = open_survey(make_raster(np.float32([[100]]), "new.tif", crs=None), model)
    assert next(survey.chunks()).z == pytest.approx([30.48])
    assert not survey.z_unit_declared and len(survey.warnings) == 2
