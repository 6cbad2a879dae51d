import io
import time

import numpy as np
import pytest

from demassim import InputError
from demassim.cli.process import head_start
from demassim.io.survey import read_ahead
from demassim.io.survey.surveys import open_survey
from tests.scenes import scatter, write_points

X, Y, Z = scatter(300, 300)


@pytest.fixture
def cloud(tmp_path, monkeypatch):
    monkeypatch.setattr(read_ahead, "_WORTHWHILE_BYTES", 0)
    return write_points(tmp_path / "cloud.laz", X, Y, Z, gps_time=Y, point_source_id=7, withheld=Z > 2)


def table(path):
    chunks = open_survey(path, None).chunks(70_000)
    return np.concatenate([[c.x, c.y, c.z, c.time, c.source, c.classification, c.withheld] for c in chunks], axis=1)


def test_the_other_process_delivers_the_same_points(cloud, monkeypatch):
    expected = table(cloud)
    monkeypatch.setattr("laspy.LasReader.read_points", None)
    with read_ahead.reading_ahead([str(cloud)]):
        assert np.array_equal(table(cloud), expected)


def test_a_reader_that_starts_late_gets_every_batch_from_one_decoder(tmp_path, monkeypatch):
    monkeypatch.setattr(read_ahead, "_WORTHWHILE_BYTES", 0)
    count = 3 * read_ahead._BATCH_POINTS + 1234
    steps = np.arange(count)
    cloud = write_points(tmp_path / "long.laz", steps % 1000.0, steps // 1000.0, steps % 7.0, gps_time=1.0 * steps)
    monkeypatch.setattr("laspy.LasReader.read_points", None)
    with head_start(["update", "old.tif", str(cloud), "-o", "new.tif"]):
        monkeypatch.setattr(read_ahead, "_start", None)
        with read_ahead.reading_ahead([str(cloud)]):
            time.sleep(1)
            assert np.array_equal(np.concatenate([chunk.time for chunk in open_survey(cloud, None).chunks()]), steps)


@pytest.mark.parametrize(
    "words", ["update old.tif {} --scheduler=local", "update old.tif x.csv --control {}", "ground x {}"]
)
def test_only_the_survey_of_a_local_update_gets_a_head_start(cloud, words):
    with head_start([word.format(cloud) for word in words.split()]):
        assert read_ahead.claim(cloud) is None


def test_the_reader_carries_on_where_the_other_process_died(cloud, monkeypatch):
    expected = table(cloud)
    with read_ahead.reading_ahead([str(cloud)]):
        delivered = read_ahead.claim(cloud).read(30 * 100_000 + 7)
    monkeypatch.setattr(read_ahead, "claim", lambda _: io.BytesIO(delivered))
    assert np.array_equal(table(cloud), expected)


def test_a_damaged_file_gets_the_usual_error(cloud):
    cloud.write_bytes(cloud.read_bytes()[:400_000])
    with read_ahead.reading_ahead([str(cloud)]), pytest.raises(InputError, match=r"cloud\.laz"):
        table(cloud)
