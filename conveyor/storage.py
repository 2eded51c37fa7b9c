"""A model as one safetensors file: its `state_dict`, whose structure is JSON, and a checksum."""

import contextlib
import copy
import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from conveyor.atomic import replacing
from conveyor.core.module import (
    check_all,
    check_consistent,
    find_nan_weights,
    has_one_dtype,
    is_built_in,
)
from conveyor.exceptions import ArgumentTypeError, ModelError
from conveyor.model.calculator import Calculator
from conveyor.model.parts import FORMAT_VERSION, refuse_newer_format
from conveyor.model.schema import TableSchema
from conveyor.runtime.forking import fork_safe

_READING_ERRORS = (
    safetensors.SafetensorError,
    ArithmeticError,
    AttributeError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)


@fork_safe
def save(model: Calculator, path: str | os.PathLike[str]) -> None:
    """Write `model` to `path`. If that fails, what was there before is kept.

    Example:
        >>> conveyor.save(model, "model.safetensors")
    """
    if not isinstance(model, Calculator):
        raise ArgumentTypeError(
            f"Expected what conveyor.fit returns, not {type(model).__name__}. A ConveyorImputer has its "
            "own `save`. conveyor.calibrate(net, x) makes such a model of a conveyor."
        )
    _refuse_custom_modules(model)
    _refuse_nan_weights(model, "The model")
    if model.columns is not None and not has_one_dtype(model):
        # A part was replaced by one of another dtype, and loading gives all the neurons the same.
        model = copy.deepcopy(model).double()
    tensors = {name: tensor.cpu().contiguous() for name, tensor in model.state_dict().items()}
    header = json.dumps({"version": FORMAT_VERSION, "sha256": _checksum(tensors)})
    with replacing(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, {"conveyor": header}))


@fork_safe
def load(path: str | os.PathLike[str]) -> Calculator:
    """The model saved at `path`, on the CPU. Nothing in the file is run as code.

    Example:
        >>> conveyor.save(model, "model.safetensors")
        >>> torch.allclose(conveyor.load("model.safetensors")(x), model(x))
        True
    """
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no model file at {path}.")
    with reporting_damage(path), safetensors.safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["conveyor"])
        version = int(header["version"])
        tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    refuse_newer_format(version)
    model = Calculator()
    with reporting_damage(path):
        check_consistent(header.get("sha256") == _checksum(tensors))
        model.load_state_dict(tensors)
        check_all(model.modules())
        _refuse_casts(model, tensors)
        TableSchema.of(model)
    _refuse_nan_weights(model, f"The model in {path}")
    return model


@contextlib.contextmanager
def reporting_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn whatever goes wrong in reading a model file's contents into one clear error."""
    try:
        yield
    except _READING_ERRORS as error:
        raise ModelError(
            f"{path} is damaged, or is not a Conveyor model. Restore it from a copy, or fit again."
        ) from error


def _refuse_casts(model: Calculator, stored: dict[str, Tensor]) -> None:
    """Raise if loading has cast a stored tensor, which torch does without a word."""
    # An earlier format has other names, so the dtypes are only counted.
    loaded_dtypes = Counter(tensor.dtype for tensor in model.state_dict().values())
    check_consistent(loaded_dtypes == Counter(tensor.dtype for tensor in stored.values()))
    check_consistent(model.columns.centre.dtype in (torch.float32, torch.float64))


def _refuse_nan_weights(model: Calculator, subject: str) -> None:
    names = find_nan_weights(model)
    if names:
        raise ModelError(
            f"{subject} has NaN in its weights {names[0]}, as when training has diverged. "
            "Fit again, or train with a lower learning rate."
        )


def _refuse_custom_modules(model: Calculator) -> None:
    """Raise for a model that could not be loaded, since loading builds only Conveyor's classes."""
    for module in model.modules():
        if module is not model and not is_built_in(module):
            raise ModelError(
                f"The model holds a module of the class {type(module).__name__}, "
                "and a model file cannot hold code. Store the model's state_dict instead, "
                "and load that into a model with the same modules."
            )


def _checksum(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
