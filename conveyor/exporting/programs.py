"""Tracing a calculator, and writing its program."""

import copy
import json
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from conveyor.atomic import replacing
from conveyor.model.calculator import Calculator
from conveyor.model.schema import TableSchema
from conveyor.model.types import Levels
from conveyor.quiet import quiet
from conveyor.tables.schema.formats.levels import LevelFormat

# An example of one row, or of as many as some other axis has, would fix the number of rows.
_EXAMPLE_ROWS = 211
_EXAMPLE_TIMES = 23


def export_calculator(model: Calculator, path: str | os.PathLike[str]) -> None:
    """Write the program that takes `x`, as .pt2 or else as ONNX."""
    frozen = frozen_copy(model)
    metadata = {"conveyor": json.dumps(model.notes), "conveyor.inputs": json.dumps(_describe_inputs(model))}
    if Path(path).suffix.lower() != ".pt2":
        frozen = frozen.cpu()
        save_onnx(to_onnx(frozen, example_rows(frozen)), metadata, path)
        return
    with replacing(path) as scratch, quiet():
        example = example_rows(frozen)
        traced = torch.export.export(frozen, (example,), dynamic_shapes=_any_leading_sizes(example))
        torch.export.save(traced, scratch, extra_files=metadata)


def frozen_copy(model: Calculator) -> Calculator:
    return copy.deepcopy(model).eval().requires_grad_(False)


def example_rows(model: Calculator) -> Tensor:
    leading = (_EXAMPLE_ROWS, _EXAMPLE_TIMES) if model.takes_sequences else (_EXAMPLE_ROWS,)
    return model.columns.centre.repeat(*leading, 1)


def to_onnx(module: nn.Module, example: Tensor) -> Any:
    """The `onnx.ModelProto` of a module of one matrix."""
    with quiet("torch.onnx", "onnxscript", "onnx_ir"):
        program = torch.onnx.export(
            module,
            (example,),
            dynamic_shapes=_any_leading_sizes(example),
            output_names=["filled"],
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    proto = program.model_proto
    # The exporter notes each node's stack trace, with the paths of this machine.
    for node in (*proto.graph.node, *(node for function in proto.functions for node in function.node)):
        del node.metadata_props[:]
    return proto


def save_onnx(model: Any, metadata: dict[str, str], path: str | os.PathLike[str]) -> None:
    for key, value in metadata.items():
        model.metadata_props.add(key=key, value=value)
    with replacing(path) as scratch:
        scratch.write_bytes(model.SerializeToString())


def _any_leading_sizes(example: Tensor) -> Any:
    names = ["rows"] if example.ndim == 2 else ["batch", "time"]
    return (dict(enumerate(map(torch.export.Dim, names))),)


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
        if isinstance(column.type, Levels):
            entry["levels"] = LevelFormat.of_column(column).cells
        inputs.append(entry | {"encoding": column.type.encoding, "rule": column.type.encoding_rule})
        first += column.width
    return inputs
