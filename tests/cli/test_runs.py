import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from support import ORCHARD, ROOT, normal, same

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


def output_of(*words):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        list(map(str, words)), capture_output=True, text=True, env=environment, timeout=250
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_sweep_is_ranked_and_its_best_model_fills_a_folder_of_parquet_files(command):
    config = yaml.safe_load((CONFIGS / "carleman.yaml").read_text())
    config |= {key: str(CONFIGS / config[key]) for key in ("table", "validation")}
    config["fit"]["effort"] = "fast"
    Path("quick.yaml").write_text(yaml.safe_dump(config))
    ranking = output_of("sh", ROOT / "training" / "sweep.sh", "quick.yaml", 1, 48).split()
    assert ranking[1::2] == ["runs/sweep/48", "runs/sweep/1"]

    trees = pd.read_csv(ORCHARD, parse_dates=["planted"]).assign(request=1)
    Path("raw/2024").mkdir(parents=True)
    trees.to_parquet("raw/2024/trees.parquet")
    trees.assign(variety=None).to_parquet("raw/no_variety.parquet")
    model = "runs/sweep/48/model.safetensors"
    output_of(sys.executable, ROOT / "training" / "fill_folder.py", model, "raw", "filled")
    expected = conveyor.ConveyorImputer.load(model).transform(trees)
    pd.testing.assert_frame_equal(pd.read_parquet("filled/2024/trees.parquet"), expected)
    assert pd.read_parquet("filled/no_variety.parquet").variety.notna().all()


def figures_of(*words):
    """The first figure of each line: that of zero filling, and that of the conveyor."""
    return [float(figure) for figure in re.findall(r"([\d.]+), from", output_of(sys.executable, *words))]


def test_the_forecaster_gains_from_the_conveyor(command):
    angles = np.arange(900)[:, None] * [0.1, 0.1, 0.23] + [0, 1, 2]
    pd.DataFrame(np.sin(angles) + 0.05 * normal(900, 3).numpy()).to_csv("series.csv", index=False)
    zeros, own = figures_of(ROOT / "training" / "forecaster.py", "series.csv", "--epochs", 3, "--seeds", 1)
    assert own < zeros < 1


def test_the_transformer_learns():
    zeros, own = figures_of(
        ROOT / "training" / "transformer.py", ORCHARD, "--target", "variety", "--folds", 2
    )
    assert own > max(0.75, zeros)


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
