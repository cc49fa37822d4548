import warnings

import pytest

from tests.support.opendss import without_child


@pytest.fixture(autouse=True)
def quick_and_quiet(monkeypatch):
    without_child(monkeypatch)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        yield
