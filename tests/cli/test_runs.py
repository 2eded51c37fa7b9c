import json
import subprocess
import sys
from pathlib import Path

import pytest
from support import ORCHARD, ROOT, same

import conveyor

pytestmark = pytest.mark.slow

CONFIGS = ROOT / "configs"


def run_script(script, config, folder, *keys):
    words = [sys.executable, ROOT / "training" / script, "--config", CONFIGS / config, *keys]
    result = subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=250)
    assert result.returncode == 0, result.stderr
    return json.loads((folder / "runs" / Path(config).stem / "metrics.json").read_text())


@pytest.mark.parametrize(
    "name", sorted({path.stem for path in CONFIGS.iterdir()} - {"distil", "distributed", "joint"})
)
def test_each_config_runs_as_it_stands(command, name):
    command("fit", "--config", CONFIGS / f"{name}.yaml")
    errors = json.loads(Path("runs", name, "metrics.json").read_text())["relative_error"]
    assert min(errors.values()) < 0.8
    assert "Filled 1" in command("fill", ORCHARD, "--model", f"runs/{name}/model.safetensors").err


def test_a_run_says_what_fine_tuning_gained(command):
    said = command("fit", "--config", CONFIGS / "finetune.yaml", "--finetune.epochs=1").err
    errors = json.loads(Path("runs/finetune/metrics.json").read_text())["validation_rmse"]
    assert f"from {errors['before']:.3f} to {errors['after']:.3f}" in said


def test_two_processes_fit_and_fine_tune(tmp_path):
    errors = run_script("train.py", "distributed.yaml", tmp_path)["validation_rmse"]
    assert errors["after"] < errors["before"]


def test_two_processes_distil(tmp_path):
    keys = ["--processes=2", "--fit.effort=fast", "--distil.steps=150"]
    errors = run_script("train.py", "distil.yaml", tmp_path, *keys)["distillation_rmse"]
    assert errors["student"] < 1.3 * errors["expected"]


def test_the_joint_model_learns(tmp_path):
    assert run_script("classifier.py", "joint.yaml", tmp_path)["conveyor, end to end"]["auc"] > 0.6


def test_keys_are_overridden_and_the_resolved_config_repeats_the_run(command):
    command("fit", "--config", CONFIGS / "linear.yaml", "--fit.dimensions=2", "--factors", 1, "--out=first")
    command("fit", "--config", "first/config.yaml", "--out=second")
    first, second = (conveyor.load(f"{name}/model.safetensors") for name in ("first", "second"))
    assert first.encode(first.columns.centre).shape == (2,)
    same(first.state_dict(), second.state_dict())


def test_a_misspelt_key_is_named(command):
    Path("c.yaml").write_text(f"table: {ORCHARD}\nfit:\n  methd: soc\n")
    assert "methd" in command("fit", "--config", "c.yaml", status=1).err
    assert "fit.node" in command("fit", "--config", CONFIGS / "soc.yaml", "--fit.nodez=3", status=1).err
