import pytest

from tests.agency import write_agency


@pytest.fixture
def agency(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_agency(tmp_path)
