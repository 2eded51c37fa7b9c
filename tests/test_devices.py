"""Runs the tests on a simulated GPU, with Triton's interpreter. Both settings hold for a whole process."""

import os
import subprocess
import sys

import pytest
from support import ROOT

FILES = sorted((ROOT / "tests" / "devices").glob("test_*.py"))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Triton is made for Linux")
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_on_a_simulated_gpu(path):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", path]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "skipped" not in done.stdout
