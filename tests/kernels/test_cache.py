"""The cache of compiled kernels, in processes of their own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import conveyor

pytestmark = pytest.mark.slow

PROGRAM = """
import numpy as np
from conveyor.kernels import scaling
total = np.ones((1, 1))
scaling.add_weighted(total, total, total[0] + 1)
print(total.item())
"""


@pytest.fixture
def run(tmp_path):
    """Runs a kernel of a copy of the package, and gives its result and whether it was compiled."""
    package = Path(conveyor.__file__).parent
    shutil.copytree(package, tmp_path / "conveyor", ignore=shutil.ignore_patterns("__pycache__"))

    def run(prelude="", message="Compiling"):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", prelude + PROGRAM]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return float(done.stdout), message in done.stderr

    return run


def test_compiled_code_is_kept_and_damaged_code_is_compiled_anew(run, tmp_path):
    assert run() == (3, True)
    assert run() == (3, False)
    (path,) = tmp_path.rglob("*.nbc")
    content = path.read_bytes()
    for damaged in (content[:40], content[:1024] + bytes(512) + content[1536:]):
        path.write_bytes(damaged)
        assert run() == (3, True)
    assert run() == (3, False)


def test_an_upgrade_on_a_full_disk_leaves_no_old_code_in_use(run, tmp_path):
    assert run() == (3, True)
    source = tmp_path / "conveyor" / "kernels" / "scaling.py"
    source.write_text(source.read_text().replace("* weights[j]", "* weights[j] * 2"))
    assert run("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))") == (5, True)
    assert run() == (5, True)


def test_cpus_with_other_vectors_do_not_share_code(run):
    def on_cpu(has_avx512):
        return run(
            "import os; os.environ['NUMBA_CPU_NAME'] = 'generic'\n"
            "from llvmlite import binding\n"
            "features = binding.get_host_cpu_features()\n"
            f"features.update(avx=True, avx512f={has_avx512})\n"
            "binding.get_host_cpu_features = lambda: features\n"
        )

    assert on_cpu(True) == (3, True)
    assert on_cpu(False) == (3, True)
    assert on_cpu(True) == (3, False)


def test_without_a_writable_folder_kernels_still_run(run):
    # The tests may run as root, for whom no folder is read-only.
    assert run("import os; os.makedirs = lambda *_, **__: open('/', 'w')", "writable") == (3, True)
