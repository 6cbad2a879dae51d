import pytest

from tests.report.browser import find_chromium


@pytest.fixture(scope="session")
def chromium():
    return find_chromium() or pytest.skip("install Chromium and put it on PATH")
