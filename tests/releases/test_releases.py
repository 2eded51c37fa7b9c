"""Everything that `scripts/write_fixtures.py` stored with a release gives what it gave then."""

import json
import pickle
import re
import subprocess
import sys

import lightning
import pandas as pd
import pytest
import torch
from support import SAVED, same
from torch import nn

import conveyor
from conveyor.core.module import BUILT_IN_CLASSES
from conveyor.tuning import ConveyorModule, GapsDataModule

SEED = 7
N_DRAWS = 2
# One tree's point has slipped. Releases up to 0.3.0 wrote a guess there, and a table's repair may improve.
TRUE_HEIGHT = 5.91

pytestmark = pytest.mark.filterwarnings("ignore")


def stored(suffix):
    return sorted(SAVED.glob(f"[0-9]*/*{suffix}"))


def each(suffix):
    return pytest.mark.parametrize(
        "path", stored(suffix), ids=lambda path: f"{path.parent.name}-{path.stem}"
    )


def recorded(path):
    return json.loads(path.with_suffix(".json").read_text())


def load_module(path):
    return torch.load(path, weights_only=False)


def check_calculator(model, record):
    x = torch.tensor(record["tables"]["x"], dtype=torch.float64)
    low, high = model.interval(x)
    repaired, flags, scores = model.repair(x)
    results = {
        "x": x,
        "fills": model(x),
        "low": low,
        "high": high,
        "repaired": repaired,
        "flags": flags,
        "scores": scores,
        "draws": model.sample(x, N_DRAWS, torch.Generator().manual_seed(SEED)),
        "reconstructed": model.reconstruct(x),
        "encoded": model.encode(x),
    }
    expected = {name: torch.tensor(record["tables"][name], dtype=results[name].dtype) for name in results}
    same(results, expected, 1e-6)
    assert model.notes == record["notes"]


@each(".safetensors")
@pytest.mark.parametrize("gradients", [False, True])
def test_a_saved_model(path, gradients):
    with torch.set_grad_enabled(gradients):
        check_calculator(conveyor.load(path), recorded(path))


@each(".pt")
def test_a_whole_module_which_can_then_be_saved_anew(path, tmp_path, no_gradients):
    model = load_module(path)
    conveyor.save(model, tmp_path / "model")
    check_calculator(model, recorded(path))
    check_calculator(conveyor.load(tmp_path / "model"), recorded(path))


@each(".state_dict")
def test_a_parents_state_dict_loads_into_an_empty_model_and_into_a_fitted_one(path, no_gradients):
    for model in (conveyor.Calculator(), conveyor.load(path.with_suffix(".safetensors"))):
        nn.Sequential(model).load_state_dict(torch.load(path, weights_only=True))
        check_calculator(model, recorded(path))


@each(".ckpt")
def test_a_checkpoint_loads_and_resumes(path):
    module = ConveyorModule.load_from_checkpoint(path, weights_only=True)
    check_calculator(module.model, recorded(path))
    x = torch.tensor(recorded(path)["tables"]["x"], dtype=torch.float64)[4:]
    trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(module, GapsDataModule(module.model, x, batch_size=32, steps_per_epoch=5), ckpt_path=path)
    assert trainer.global_step == 10


def as_numbers(frame):
    """The frame with its columns of numerals as numbers, whose last digits may then differ by rounding."""
    numbers = frame.select_dtypes(exclude="number").apply(pd.to_numeric, errors="coerce")
    return frame.assign(**numbers.dropna(axis=1))


@each(".pickle")
def test_a_pickled_imputer(path):
    imputer = pickle.loads(path.read_bytes())
    rows = pd.read_csv(path.with_suffix(".csv"))
    low, high = imputer.interval(rows)
    repaired, flags, scores = imputer.repair(rows)
    results = {
        "fills": imputer.transform(rows),
        "low": low,
        "high": high,
        "repaired": repaired,
        "flags": flags,
        "scores": scores,
        "draws": pd.concat(imputer.sample(rows, N_DRAWS, seed=SEED), ignore_index=True),
    }
    for name, result in results.items():
        expected = pd.DataFrame(recorded(path)["tables"][name])
        if name == "repaired" and path.stem == "orchard":
            expected.loc[11, "height_m"] = TRUE_HEIGHT
        pd.testing.assert_frame_equal(as_numbers(result), as_numbers(expected), check_dtype=False, obj=name)
    assert imputer.model_.notes == pickle.loads(pickle.dumps(imputer)).model_.notes
    assert json.loads(json.dumps(imputer.model_.notes)) == recorded(path)["notes"]


@each(".model")
def test_the_command_writes_what_it_wrote(path, command):
    for run in recorded(path)["command"]:
        printed = command(*run["words"], path.with_suffix(".csv"), "--model", path)
        expected = run["output"]
        if run["words"][0] == "repair":
            expected = re.sub(r"(T012,Russet,2010-12-24,yes,)[\d.]+", rf"\g<1>{TRUE_HEIGHT}", expected)
        assert printed.out.splitlines() == expected.splitlines()


@pytest.mark.slow
def test_pickles_open_where_conveyor_was_never_imported():
    program = (
        "import pickle, sys, torch\n"
        "for path in sys.argv[1:]:\n"
        "    file = open(path, 'rb')\n"
        "    torch.load(file, weights_only=False) if path.endswith('.pt') else pickle.load(file)"
    )
    subprocess.run([sys.executable, "-c", program, *stored(".pickle"), *stored(".pt")], check=True)


def test_every_stored_class_is_in_a_file_and_in_a_pickle():
    files = [conveyor.load(path) for path in stored(".safetensors") + stored(".model")]
    pickles = [load_module(path) for path in stored(".pt")]
    pickles += [pickle.loads(path.read_bytes()).model_ for path in stored(".pickle")]
    for models in (files, pickles):
        present = {base for model in models for module in model.modules() for base in type(module).__mro__}
        assert set(BUILT_IN_CLASSES.values()) - present == set()
