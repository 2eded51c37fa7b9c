"""Model files whose checksum fits, but whose content cannot be used."""

import json

import pytest
import safetensors.torch
import torch
from support import curve, fitted, fitted_on_mixed, punch

import conveyor
from conveyor.exceptions import ModelError
from conveyor.model.parts import FORMAT_VERSION
from conveyor.storage import _checksum


def load_edited(model, path, edit):
    """Load a model after `edit` has changed its arguments' structure and its tensors."""
    tensors = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    structure = json.loads(bytes(tensors["structure"].tolist()))
    edit(structure["model"]["arguments"], tensors)
    tensors["structure"] = torch.tensor(list(json.dumps(structure).encode()), dtype=torch.uint8)
    header = json.dumps({"version": FORMAT_VERSION, "sha256": _checksum(tensors)})
    safetensors.torch.save_file(tensors, path, {"conveyor": header})
    return conveyor.load(path)


def argument(arguments, *names):
    for name in names[:-1]:
        arguments = arguments[name]["arguments"]
    return arguments[names[-1]]


@pytest.mark.parametrize(
    ("names", "change"),
    [
        (("coding", "levels", "count"), {"plain": 10**9}),
        (("coding", "levels", "count"), {"plain": "2"}),
        (("columns", "variable"), {"integer": False}),
        (("columns", "centre"), {"integer": True}),
        (("columns", "centre"), {"shape": [10**11]}),
        (("relations", "members"), {"dtype": "uint8"}),
    ],
    ids=str,
)
def test_a_wrong_count_shape_or_kind_is_refused(tmp_path, names, change):
    model = fitted_on_mixed()
    assert load_edited(model, tmp_path / "m", lambda *_: None).summary() == model.summary()
    with pytest.raises(ModelError, match="is damaged"):
        load_edited(model, tmp_path / "m", lambda arguments, _: argument(arguments, *names).update(change))


def test_any_tensor_of_another_dtype_is_refused(tmp_path):
    model = fitted_on_mixed()
    for name, tensor in model.state_dict().items():
        if name != "structure":
            changed = {name: tensor.half() if tensor.is_floating_point() else tensor.double()}
            with pytest.raises(ModelError, match="is damaged"):
                load_edited(
                    model, tmp_path / "m", lambda _, tensors, changed=changed: tensors.update(changed)
                )


def test_nan_weights_are_neither_saved_nor_loaded_nor_hidden(tmp_path):
    model = fitted("soft").requires_grad_(False)
    model.neurons[0].summator.log_prior.fill_(torch.nan)
    x = punch(curve(20))
    assert model(x).isnan().equal(x.isnan())
    with pytest.raises(ModelError, match=r"NaN in its weights .*log_prior"):
        conveyor.save(model, tmp_path / "m")
    with pytest.raises(ModelError, match="NaN in its weights"):
        load_edited(model, tmp_path / "m", lambda *_: None)
