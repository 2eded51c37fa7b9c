import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import CATEGORIES, METHODS, ROOT, curve, mixed, punch, punch_mixed, quick_fit, same

import conveyor

pytestmark = pytest.mark.slow


def launch(folder, job):
    words = [sys.executable, Path(__file__).with_name("worker.py"), folder, job]
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    return subprocess.run(words, env=environment, capture_output=True, text=True, timeout=200)


def test_two_processes_with_uneven_and_empty_shards_equal_one(tmp_path):
    result = launch(tmp_path, "fit")
    assert result.returncode == 0, result.stderr
    x = punch(curve(90))
    for method in METHODS:
        alone = quick_fit(x, method)
        for rank in (0, 1):
            same(conveyor.load(tmp_path / f"{method}{rank}")(x), alone(x), 1e-7)
    table = punch_mixed(mixed(200))
    alone = quick_fit(table, "auto", categories=CATEGORIES)
    assert alone.trees
    for rank in (0, 1):
        same(conveyor.load(tmp_path / f"mixed{rank}")(table), alone(table), 1e-5)
    same(torch.load(tmp_path / "rmse0"), (x - curve(90, seed=1)).square().nanmean().sqrt(), 1e-12)


def test_a_dead_worker_ends_the_job(tmp_path):
    result = launch(tmp_path, "die")
    assert result.returncode != 0
    assert "terminated with code 3" in result.stderr or "Connection" in result.stderr
