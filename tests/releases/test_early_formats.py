"""Stored things of format 1, and of format 2 from before its repair had tails. Never write them again."""

import json
import pickle
import subprocess
import sys

import lightning
import pandas as pd
import pytest
import torch
from support import SAVED, curve, punch, same
from torch import nn

import conveyor
from conveyor.tuning import ConveyorModule, GapsDataModule

releases = pytest.mark.parametrize("folder", sorted(SAVED.glob("v*-kept")), ids=lambda folder: folder.name)


def recorded(path):
    return json.loads(path.with_name("results.json").read_text())[path.name]


def results(model, fill, x):
    (low, high) = model.interval(x)
    (_, flags, scores) = model.repair(x)
    return {"fills": fill(x), "low": low, "high": high, "scores": scores, "flags": flags}


def check(model, record):
    x = torch.tensor(record["x"], dtype=torch.float64)
    for gradients in (False, True):
        with torch.set_grad_enabled(gradients):
            for name, result in results(model, model, x).items():
                same(result, torch.tensor(record[name], dtype=result.dtype), 1e-6)


@releases
def test_a_saved_model(folder):
    path = folder / "model.safetensors"
    check(conveyor.load(path), recorded(path))


@releases
def test_whole_modules_which_can_then_be_saved_anew(folder, tmp_path):
    path = folder / "modules.pt"
    for name, model in torch.load(path, weights_only=False).items():
        conveyor.save(model, tmp_path / name)
        for loaded in (model, conveyor.load(tmp_path / name)):
            check(loaded, recorded(path)[name])


@releases
def test_a_parents_state_dict(folder):
    parent = nn.Sequential(conveyor.Calculator(), nn.Linear(5, 1).double())
    path = folder / "state_dict.pt"
    parent.load_state_dict(torch.load(path, weights_only=True))
    check(parent[0], recorded(path))


@pytest.mark.filterwarnings("ignore")
@releases
def test_a_checkpoint_loads_and_resumes(folder):
    path = folder / "lightning.ckpt"
    module = ConveyorModule.load_from_checkpoint(path, weights_only=True)
    check(module.model, recorded(path))
    trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(module, GapsDataModule(module.model, punch(curve(200)), steps_per_epoch=5), ckpt_path=path)
    assert trainer.global_step == 10


@releases
def test_a_pickled_imputer(folder):
    path = folder / "imputer.pickle"
    imputer = pickle.loads(path.read_bytes())
    for name, result in results(
        imputer, imputer.transform, pd.read_csv(folder / "imputer-rows.csv")
    ).items():
        pd.testing.assert_frame_equal(result, pd.DataFrame(recorded(path)[name]), check_dtype=False)
    assert "variety: category" in imputer.summary()
    assert imputer.get_params()["effort"] == "fast"


@releases
@pytest.mark.slow
def test_pickles_open_where_conveyor_was_never_imported(folder):
    program = (
        "import pickle, sys, torch; torch.load(sys.argv[1], weights_only=False); "
        "pickle.load(open(sys.argv[2], 'rb'))"
    )
    subprocess.run(
        [sys.executable, "-c", program, folder / "modules.pt", folder / "imputer.pickle"], check=True
    )
