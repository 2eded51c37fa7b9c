import os
import signal

import pytest
import torch
from support import METHODS, fitted

from conveyor.cli.main import main

# A test in `test_devices.py` runs these.
collect_ignore = [] if os.environ.get("TRITON_INTERPRET") == "1" else ["devices"]


def pytest_runtest_setup(item):
    for name, present in (("cuda", torch.cuda.is_available), ("mps", torch.backends.mps.is_available)):
        if item.get_closest_marker(name) and not present():
            pytest.skip(f"no {name} device")


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.fixture
def model(method):
    return fitted(method)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder, checks its status, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        returned = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return run


@pytest.fixture
def no_gradients():
    with torch.no_grad():
        yield


@pytest.fixture
def interruptible():
    """A background job starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
