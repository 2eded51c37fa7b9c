"""A calculator's fill as a program that runs without Conveyor."""

import copy
import json
import os
import warnings
from pathlib import Path

import torch

from conveyor.atomic import replacing
from conveyor.extras import require
from conveyor.nn.calculator import Calculator
from conveyor.quiet import quiet


def export(model: Calculator, path: str | os.PathLike[str]) -> None:
    """Write `model` as .pt2 or .onnx, by the suffix of `path`.

    The program takes `x`, of shape (rows, n) and of the model's dtype, with NaN for a gap.
    """
    if model.neighbours:
        warnings.warn("An export sees single rows, and does not use their units or times.", stacklevel=2)
    suffix = Path(path).suffix.lower()
    if suffix not in (".pt2", ".onnx"):
        raise ValueError(f"Cannot export to {path}. The name must end in .pt2 or .onnx.")
    frozen = copy.deepcopy(model).cpu().eval().requires_grad_(False)
    # An example of one row, or of as many as some other axis has, would fix the number of rows.
    example = frozen.columns.centre.repeat(211, 1)
    shapes = {"x": {0: torch.export.Dim("rows")}}
    with replacing(path) as scratch, quiet("torch.onnx", "onnxscript", "onnx_ir"):
        if suffix == ".pt2":
            torch.export.save(torch.export.export(frozen, (example,), dynamic_shapes=shapes), scratch)
            return
        require("onnxscript", "onnx")
        program = torch.onnx.export(
            frozen, (example,), dynamic_shapes=shapes, output_names=["filled"], dynamo=True, verbose=False
        )
        assert program is not None
        program.model.metadata_props["conveyor"] = json.dumps(model.notes)
        program.save(scratch, external_data=False)
