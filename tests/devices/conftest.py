"""These tests change their process, so `tests/test_devices.py` runs them in processes of their own."""

import pytest

from conveyor.runtime import gpu


@pytest.fixture(autouse=True)
def nothing_verified_or_warned_of(monkeypatch):
    for name in ("_verified", "_failed", "_warned"):
        monkeypatch.setattr(gpu, name, set())
