"""`conveyor.export`: a calculator's fill as a program that runs without Conveyor."""

import copy
import json
import os
import warnings
from pathlib import Path
from typing import Any

import torch

from conveyor.atomic import replacing
from conveyor.exceptions import OptionError, OptionWarning, PerformanceWarning
from conveyor.extras import require
from conveyor.model.calculator import Calculator
from conveyor.model.column import LEVELLED, Column
from conveyor.model.schema import TableSchema
from conveyor.model.steps import is_censored
from conveyor.quiet import quiet

_ENCODING_RULES = {
    "number": "The value itself.",
    "days": "Days since 1970-01-01, in UTC if it has a zone; for a duration, its days.",
    "index": "The level's place in `levels`, from 0. Round a fill to the nearest.",
    "one-hot": "1 for the level and 0 for the others. A fill gives their chances: take the greatest.",
}
# An example of one row, or of as many as some other axis has, would fix the number of rows.
_EXAMPLE_ROWS = 211


def export(model: Calculator, path: str | os.PathLike[str]) -> None:
    """Write `model` as .pt2 or .onnx, by the suffix of `path`.

    The program takes `x`, of shape (rows, N) and of the model's dtype, with NaN for a gap. A .pt2
    program runs on the model's device. The metadata `conveyor.inputs` tells how a table becomes `x`.
    """
    _warn_of_limits(model)
    suffix = Path(path).suffix.lower()
    if suffix not in (".pt2", ".onnx"):
        raise OptionError(f"Cannot export to {path}. The name must end in .pt2 or .onnx.")
    frozen = (
        copy.deepcopy(model).eval().requires_grad_(False).to(model.device if suffix == ".pt2" else "cpu")
    )
    example = frozen.columns.centre.repeat(_EXAMPLE_ROWS, 1)
    shapes = {"x": {0: torch.export.Dim("rows")}}
    metadata = {"conveyor": json.dumps(model.notes), "conveyor.inputs": json.dumps(_describe_inputs(model))}
    with replacing(path) as scratch, quiet("torch.onnx", "onnxscript", "onnx_ir"):
        if suffix == ".pt2":
            traced = torch.export.export(frozen, (example,), dynamic_shapes=shapes)
            torch.export.save(traced, scratch, extra_files=metadata)
            return
        require("onnxscript", "onnx")
        program = torch.onnx.export(
            frozen, (example,), dynamic_shapes=shapes, output_names=["filled"], dynamo=True, verbose=False
        )
        assert program is not None
        program.model.metadata_props.update(metadata)
        program.save(scratch, external_data=False)


def _warn_of_limits(model: Calculator) -> None:
    if model.smoother is not None:
        warnings.warn(
            "An export sees single rows, and does not use their groups or times.",
            OptionWarning,
            stacklevel=3,
        )
    fills_by_mixtures = not model.blend.is_dense and model.blend.variance_model is None
    if fills_by_mixtures or is_censored(model):
        if model.blend.is_dense:
            remedy = "Its bounds cause that."
        else:
            remedy = "conveyor.distil, or conveyor fit --distil, gives a fast one."
        message = f"This model solves a system for each row, so its export will be slow. {remedy}"
        warnings.warn(message, PerformanceWarning, stacklevel=3)


def _describe_inputs(model: Calculator) -> list[dict[str, Any]]:
    """For each modelled column of the table, how it becomes `width` columns of `x`, from `first` on."""
    inputs = []
    first = 0
    for column in TableSchema.of(model).columns:
        if column.width == 0:
            continue
        entry: dict[str, Any] = {
            "name": column.name,
            "type": column.kind,
            "first": first,
            "width": column.width,
        }
        if column.kind in LEVELLED:
            entry["levels"] = column.levels
        encoding = _encoding(column)
        inputs.append(entry | {"encoding": encoding, "rule": _ENCODING_RULES[encoding]})
        first += column.width
    return inputs


def _encoding(column: Column) -> str:
    if column.kind == "date":
        return "days"
    if column.width > 1:
        return "one-hot"
    return "index" if column.kind in LEVELLED else "number"
