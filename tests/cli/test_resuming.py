"""A run's folder: its checkpoints, its log, resuming it, and configs that are refused."""

import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from support import ORCHARD, measurements, same

import conveyor
from conveyor.cli.job import Job
from conveyor.cli.runs import run
from conveyor.cli.runs.folder import RunFolder
from conveyor.cli.runs.processes import interface_towards

pytestmark = pytest.mark.slow

FINETUNE = {"enabled": True, "factors": 2, "epochs": 2, "steps_per_epoch": 3, "synthetic": 0}


def write_config(table=ORCHARD, **sections):
    fit = {"method": "linear", "factors": 1, "shrinkage": 0.05}
    Path("run.yaml").write_text(json.dumps({"table": str(table), "out": "run", "fit": fit} | sections))
    return "fit", "--config", "run.yaml"


def weights(folder):
    return conveyor.load(f"{folder}/model.safetensors").state_dict()


@pytest.mark.parametrize(
    ("step", "options"),
    [
        ("finetune", FINETUNE | {"epochs": 12, "steps_per_epoch": 30}),
        ("distil", {"enabled": True, "factors": 1, "dimensions": 4, "steps": 500}),
    ],
)
def test_a_killed_run_resumes_to_the_model_of_an_unbroken_one(command, step, options):
    words = write_config(**{step: options})
    process = subprocess.Popen([sys.executable, "-m", "conveyor", *words], stderr=subprocess.DEVNULL)
    while process.poll() is None and not Path(f"run/checkpoints/{step}.ckpt").exists():
        time.sleep(0.02)
    process.kill()
    assert process.wait() == -signal.SIGKILL

    said = command(*words, "--resume").err
    assert "Resuming from" in said
    assert "Fitting" not in said
    command(*words, "--out=unbroken")
    resumed_log = pd.read_csv(f"run/logs/{step}/version_1/metrics.csv")
    assert resumed_log.step.min() > pd.read_csv(f"unbroken/logs/{step}/version_0/metrics.csv").step.min()
    same(weights("run"), weights("unbroken"), 1e-6)


def test_a_run_that_stopped_after_its_last_epoch_resumes(command, monkeypatch):
    words = write_config(finetune=FINETUNE)
    with monkeypatch.context() as patch:
        patch.setattr(run, "_metrics", lambda model: open("no/such/folder"))  # noqa: SIM115
        command(*words, status=1)
    expected = weights("run")
    command(*words, "--resume")
    same(weights("run"), expected, 1e-6)


def test_a_run_keeps_its_files_and_says_what_it_replaces(command):
    words = write_config(finetune=FINETUNE)
    assert "starts anew" in command(*words, "--resume").err
    assert {path.name for path in Path().iterdir()} == {"run", "run.yaml"}
    log = pd.read_csv("run/logs/finetune/version_0/metrics.csv")
    assert log.train_loss.count() == log.val_rmse.count() == 2

    assert "finished already" in command(*words, "--resume").err
    assert "fit.factors" in command(*words, "--resume", "--fit.factors=2", status=1).err
    command(*words, "--resume", "--finetune.epochs=3")
    assert pd.read_csv("run/logs/finetune/version_1/metrics.csv").epoch.unique().tolist() == [2]
    assert "replaces the finished run" in command(*words).err
    assert [path.name for path in Path("run/logs/finetune").iterdir()] == ["version_0"]


def test_loggers_and_callbacks_are_named_as_in_lightning(command):
    trainer = {
        "logger": {"class_path": "lightning.pytorch.loggers.CSVLogger", "init_args": {"save_dir": "mine"}},
        "callbacks": [
            {"class_path": "ModelCheckpoint", "init_args": {"dirpath": "best", "monitor": "val_mae"}}
        ],
    }
    command(*write_config(finetune=FINETUNE | {"trainer": trainer}))
    for pattern in ("mine/**/metrics.csv", "best/*.ckpt", "run/checkpoints/finetune.ckpt"):
        assert list(Path().glob(pattern)), pattern
    command("fit", "--config", "run/config.yaml", "--out=again")
    same(weights("again"), weights("run"))


@pytest.mark.parametrize(
    ("sections", "named"),
    [
        ({"finetune": FINETUNE | {"hide": 1.5}}, "hide"),
        ({"finetune": FINETUNE | {"epochs": 0}}, "epochs"),
        ({"finetune": FINETUNE | {"pattern": "gaps"}}, "no gaps"),
        ({"finetune": FINETUNE, "fit": {"method": "auto"}}, "grown"),
        ({"finetune": FINETUNE, "fit": {"method": "linear", "factors": 3}}, "factors"),
        ({"finetune": FINETUNE | {"trainer": {"max_epoch": 3}}}, "max_epoch"),
        ({"finetune": FINETUNE | {"trainer": {"accelerator": "tpu"}}}, "finetune.trainer"),
        ({"finetune": FINETUNE | {"trainer": {"logger": {"class_path": "no.Such"}}}}, "no.Such"),
        (
            {
                "distil": {
                    "enabled": True,
                    "trainer": {
                        "callbacks": {"class_path": "EarlyStopping", "init_args": {"monitor": "val_loss"}}
                    },
                }
            },
            "val_loss",
        ),
        ({"distil": {"enabled": True, "steps": 0}}, "steps"),
        ({"out": "in.csv/run"}, "in.csv"),
    ],
)
def test_a_config_that_cannot_work_is_refused_before_the_fit(command, monkeypatch, sections, named):
    monkeypatch.setattr(Job, "model", lambda *_: pytest.fail("The fit began."))
    measurements(gaps=False).to_csv("in.csv", index=False)
    assert named in command(*write_config("in.csv", **sections), status=1).err


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux is asked for its interfaces.")
def test_the_interface_towards_this_machine_is_the_loopback():
    assert interface_towards("127.0.0.1") == "lo"


def test_folders_with_other_checkpoints_have_other_checksums(command):
    command(*write_config())
    shutil.copytree("run", "copy")
    ours, theirs = (RunFolder({"table": ORCHARD, "out": name}) for name in ("run", "copy"))
    assert ours.checksum() == theirs.checksum()
    theirs.checkpoint_of("finetune").write_bytes(b"a later epoch")
    assert ours.checksum() != theirs.checksum()
