import json

import pytest
import safetensors.torch
import torch
from seeds import generator
from support import METHODS, ORCHARD, SAVED, curve, fitted, punch, same

import conveyor
from conveyor.exceptions import ModelError

X = punch(curve(20, seed=3))


def test_a_model_comes_back_whole(model, tmp_path):
    conveyor.save(model, tmp_path / "m")
    loaded = conveyor.load(tmp_path / "m")
    same(loaded.state_dict(), model.state_dict())
    same(loaded.sample(X, 2, generator()), model.sample(X, 2, generator()))
    assert loaded.summary() == model.summary()
    assert list(dict(loaded.named_parameters())) == list(dict(model.named_parameters()))


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.json")), ids=lambda path: path.stem)
def test_models_of_every_format_version_give_what_they_gave(path):
    model = conveyor.load(path.with_suffix(".safetensors"))
    record = json.loads(path.read_text())
    x, fills, highs, scores = (torch.tensor(record[key], dtype=torch.float64) for key in record)
    same([model(x), model.interval(x)[1], model.repair(x).scores], [fills, highs, scores], 1e-6)


@pytest.mark.parametrize("version", [1, 2])
def test_a_tables_model_of_every_format_version_writes_what_it_wrote(command, version):
    printed = command("fill", ORCHARD, "--model", SAVED / f"v{version}-orchard.safetensors")
    assert printed.out.startswith((SAVED / f"v{version}-orchard.csv").read_text())
    assert len(list(SAVED.glob(f"v{version}-*.json"))) >= len(METHODS)


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:-1] + bytes([b[-1] ^ 1])])
def test_damage_is_noticed(tmp_path, damage):
    path = tmp_path / "m"
    conveyor.save(fitted("linear"), path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        conveyor.load(path)


@pytest.mark.parametrize(
    ("metadata", "message"), [(None, "not a Conveyor"), ({"conveyor": '{"version": 99}'}, "Upgrade")]
)
def test_foreign_and_newer_files_are_refused(tmp_path, metadata, message):
    safetensors.torch.save_file({"a": torch.ones(1)}, tmp_path / "m", metadata)
    with pytest.raises(ValueError, match=message):
        conveyor.load(tmp_path / "m")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left")

    path = tmp_path / "m"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        conveyor.save(fitted("linear"), path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("version", ["1e999", "NaN", "null", '"four"'])
def test_a_version_that_is_no_number_is_damage(tmp_path, version):
    path = tmp_path / "model"
    path.write_bytes(safetensors.torch.save({}, {"conveyor": f'{{"version": {version}}}'}))
    with pytest.raises(ModelError, match="damaged"):
        conveyor.load(path)
