"""A calculator's fill as a program that runs without Conveyor."""

import copy
import json
import os
import warnings
from pathlib import Path
from typing import Any

import torch

from conveyor.atomic import replacing
from conveyor.extras import require
from conveyor.model.calculator import Calculator
from conveyor.model.column import LEVELLED
from conveyor.quiet import quiet
from conveyor.tables.imputation.options import columns_of

_RULES = {
    "number": "The value itself.",
    "days": "Days since 1970-01-01, in UTC if it has a zone; for a duration, its days.",
    "index": "The level's place in `levels`, from 0. Round a fill to the nearest.",
    "one-hot": "1 for the level and 0 for the others. A fill gives their chances: take the greatest.",
}


def export(model: Calculator, path: str | os.PathLike[str]) -> None:
    """Write `model` as .pt2 or .onnx, by the suffix of `path`.

    The program takes `x`, of shape (rows, n) and of the model's dtype, with NaN for a gap. A .pt2
    program runs on the model's device. The metadata `conveyor.inputs` tells how a table becomes `x`.
    """
    if model.smoother:
        warnings.warn("An export sees single rows, and does not use their units or times.", stacklevel=2)
    suffix = Path(path).suffix.lower()
    if suffix not in (".pt2", ".onnx"):
        raise ValueError(f"Cannot export to {path}. The name must end in .pt2 or .onnx.")
    if model.has_cuts or not (model.blend.is_dense or model.blend.variance_model):
        remedy = (
            "Its bounds cause that."
            if model.blend.is_dense
            else "conveyor.distil, or conveyor fit --distil, gives a fast one."
        )
        warnings.warn(
            f"This model solves a system for each row, so its export will be slow. {remedy}", stacklevel=2
        )
    frozen = (
        copy.deepcopy(model).eval().requires_grad_(False).to(model.device if suffix == ".pt2" else "cpu")
    )
    # An example of one row, or of as many as some other axis has, would fix the number of rows.
    example = frozen.columns.centre.repeat(211, 1)
    shapes = {"x": {0: torch.export.Dim("rows")}}
    metadata = {"conveyor": json.dumps(model.notes), "conveyor.inputs": json.dumps(_inputs(model))}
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


def _inputs(model: Calculator) -> list[dict[str, Any]]:
    """Each modelled column of the table takes `width` columns of `x` from `first` on, NaN for a gap."""
    inputs, first = [], 0
    for column in columns_of(model):
        encoding = "one-hot" if column.width > 1 else "index" if column.kind in LEVELLED else "number"
        encoding = "days" if column.kind == "date" else encoding
        if column.width:
            entry = {"name": column.name, "type": column.kind, "first": first, "width": column.width}
            levels = {"levels": column.levels} if column.kind in LEVELLED else {}
            inputs.append(entry | levels | {"encoding": encoding, "rule": _RULES[encoding]})
        first += column.width
    return inputs
