"""Judging a run: its validation file, its metrics, its loggers, and errors above the mean's."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from support import QUICKLY, measurements, normal

import conveyor

LINEAR = {"method": "linear", "factors": 1, "shrinkage": 0.05}
CSV_LOGGER = {"class_path": "CSVLogger", "init_args": {"save_dir": "board"}}


@pytest.fixture
def run(command):
    """Runs a config with these further keys, and gives what it said and its metrics."""
    measurements(120).to_csv("train.csv", index=False)
    measurements(70, seed=1)[["c", "a", "b"]].to_csv("valid.csv", index=False)

    def run_config(*flags, status=0, **keys):
        config = {"table": "train.csv", "validation": "valid.csv", "out": "run", "fit": LINEAR} | keys
        Path("run.yaml").write_text(yaml.safe_dump(config))
        said = command("fit", "--config", "run.yaml", *flags, status=status).err
        return said, None if status else json.loads(Path("run/metrics.json").read_text())

    return run_config


def test_the_metrics_are_those_of_evaluate_and_count_each_known_cell_once(run, command):
    said, metrics = run()
    figures = metrics["validation"]
    assert figures == json.loads(
        command("evaluate", "valid.csv", "--model", "run/model.safetensors", "--json").out
    )
    assert {name: own["cells"] for name, own in figures["columns"].items()} == {"a": 70, "b": 60, "c": 70}
    assert figures["relative_error"] == pytest.approx(
        np.mean([own["relative_error"] for own in figures["columns"].values()])
    )
    assert figures["relative_error"] < 0.5
    assert 0.75 < figures["coverage"] <= 1
    assert f"the error is {figures['relative_error']:.1%}" in said
    assert set(metrics["seconds"]) == {"read", "fit", "validation"}


def test_the_figures_are_the_errors_of_hidden_cells(command):
    # With one other column, which is then known but for a tenth of the rows, the error has a closed form.
    a, noise = normal(2, 4000)
    pd.DataFrame({"a": a, "b": a + 0.5 * noise}).to_csv("table.csv", index=False)
    command("fit", "table.csv", "-o", "model", "--method", "soft", "--effort", "fast")
    column = json.loads(command("evaluate", "table.csv", "--model", "model", "--json").out)["columns"]["b"]
    assert column["error"] == pytest.approx((0.9 * 0.25 + 0.1 * 1.25) ** 0.5, rel=0.06)
    assert column["baseline"] == pytest.approx(1.25**0.5, rel=0.06)
    assert column["coverage"] == pytest.approx(0.9, abs=0.03)


def test_the_fit_never_sees_the_validation_file(run):
    run()
    with_file = Path("run/model.safetensors").read_bytes()
    _, metrics = run(validation=None)
    assert "validation" not in metrics
    assert Path("run/model.safetensors").read_bytes() == with_file


def test_a_bad_validation_file_is_refused_before_the_fit(run):
    measurements().drop(columns="c").to_csv("narrow.csv", index=False)
    measurements()[:0].to_csv("empty.csv", index=False)
    for path, cause in (
        ("empty.csv", "no rows"),
        ("narrow.csv", "needs the columns 'c'"),
        ("train.csv", "another file"),
        ("absent.csv", "absent.csv"),
    ):
        said, _ = run(validation=path, status=1)
        assert cause in said
        assert "Fitting" not in said


def test_a_finished_run_can_be_validated_later(run):
    run(validation=None)
    said, metrics = run("--resume")
    assert "Fitting" not in said
    assert metrics["validation"]["cells"] == 200


@pytest.mark.parametrize(
    "keys",
    [
        {"logger": CSV_LOGGER},
        {"finetune": {"enabled": False, "trainer": {"logger": CSV_LOGGER}}},
        {
            "logger": [CSV_LOGGER],
            "finetune": {"enabled": True, "epochs": 1, "steps_per_epoch": 2, "synthetic": 0},
        },
    ],
)
def test_a_logger_gets_the_whole_config_and_the_figures(run, keys):
    _, metrics = run(**keys)
    for folder in (Path("board"), Path("run/logs/run")):
        (version,) = folder.rglob("version_*")
        settings = yaml.safe_load((version / "hparams.yaml").read_text())
        assert settings["fit.method"] == "linear"
        assert settings["fit.effort"] == "balanced"
        last = pd.read_csv(version / "metrics.csv").iloc[-1]
        assert last["validation/relative_error"] == pytest.approx(metrics["validation"]["relative_error"])
        assert last["seconds/fit"] == metrics["seconds"]["fit"]


def test_an_error_above_the_means_is_shown_as_it_is_and_called_worse(run, command):
    for name, seed in (("train.csv", 0), ("valid.csv", 1)):
        pd.DataFrame(normal(300, 5, seed=seed).numpy()).add_prefix("c").to_csv(name, index=False)
    overfitted = {"method": "linear", "factors": 2, "shrinkage": 0.001}
    said, metrics = run(fit=overfitted)
    assert metrics["validation"]["relative_error"] > 1.1
    assert "which is worse" in said

    said, metrics = run(fit=overfitted, validation=None)
    errors = metrics["relative_error"]
    assert f"{np.mean(list(errors.values())) - 1:.0%} larger, and so worse" in said
    worst = max(errors, key=errors.get)
    summary = conveyor.ConveyorImputer.load("run/model.safetensors").summary()
    assert f"{worst}: number, error {errors[worst]:.0%} of the mean's, which is worse" in summary


def test_a_cut_checkpoint_is_refused_by_name(run):
    tuning = {"enabled": True, "epochs": 1, "steps_per_epoch": 2, "synthetic": 0}
    run(finetune=tuning)
    checkpoint = Path("run/checkpoints/finetune.ckpt")
    checkpoint.write_bytes(checkpoint.read_bytes()[:1000])
    said, _ = run("--resume", finetune=tuning | {"epochs": 2}, status=1)
    assert "finetune.ckpt is damaged" in said
    checkpoint.unlink()
    run("--resume", finetune=tuning | {"epochs": 2})


def test_a_full_disk_is_not_blamed_on_the_format(command):
    resource = pytest.importorskip("resource")
    measurements(400).to_csv("table.csv", index=False)
    command("fit", "table.csv", "-o", "model", *QUICKLY)
    command("fill", "table.csv", "-o", "filled.dta", "--model", "model")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        said = command("fill", "table.csv", "-o", "filled.dta", "--model", "model", status=1).err
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "too large" in said
    assert "cannot hold" not in said
