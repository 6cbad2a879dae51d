import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of real files."""
    folder = os.environ.get("DEMASSIM_DATA")
    if not folder:
        pytest.skip("set DEMASSIM_DATA to the folder of real test files")
    return Path(folder)


@pytest.fixture
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session", autouse=True)
def a_cache_of_its_own(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DEMASSIM_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield
