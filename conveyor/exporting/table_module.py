"""An imputer's fill as one traceable module: encode the values, fill them, and round the fills."""

import torch
from torch import Tensor, nn

from conveyor.model.calculator import Calculator
from conveyor.model.column import Column
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.serving.rounding import Rounding, roundings_of


class TableModule(nn.Module):
    """Maps values (rows, fields) in float64, with NaN for a gap, to each cell's fill as a valid value.

    A value is a number, a count of days or a level's index. The entries of known cells mean nothing.

    Args:
        calculator: the model's own, or a copy of it.
    """

    field_of_column: Tensor
    level_of_column: Tensor
    phase_of_column: Tensor

    def __init__(self, model: TableModel, calculator: Calculator) -> None:
        super().__init__()
        self.calculator = calculator
        self.spans = model.encoder.spans
        self.roundings = roundings_of(model)
        self.columns = [field.column for field in model.encoder.fields]
        fields = [j for j, column in enumerate(self.columns) for _ in range(column.width)]
        levels = [k if column.is_one_hot else -1 for column in self.columns for k in range(column.width)]
        # The cosine is the sine of a quarter turn more.
        phases = [
            90 * (1 - k) if column.kind == "angle" else torch.nan
            for column in self.columns
            for k in range(column.width)
        ]
        self.register_buffer("phase_of_column", _as_tensor(phases))
        self.register_buffer("field_of_column", torch.tensor(fields, device="cpu"))
        self.register_buffer("level_of_column", _as_tensor(levels))

    def forward(self, values: Tensor) -> Tensor:
        spread = values[:, self.field_of_column]
        is_indicator = (self.level_of_column >= 0) & ~spread.isnan()
        x = torch.where(is_indicator, (spread == self.level_of_column).double(), spread)
        if any(column.kind == "angle" for column in self.columns):
            sines = ((x + self.phase_of_column) * _as_tensor([torch.pi / 180])).sin()
            x = torch.where(self.phase_of_column.isnan(), x, sines)
        filled = self.calculator(x)
        fills = [
            _degrees(filled[:, span], column)
            if column.kind == "angle"
            else _decoded(filled[:, span], rounding)
            for column, span, rounding in zip(self.columns, self.spans, self.roundings, strict=True)
        ]
        return torch.cat(fills, 1)


def _degrees(numbers: Tensor, column: Column) -> Tensor:
    """An angle's cosines and sines (rows, 2) as valid values (rows, 1)."""
    # ONNX Runtime has the arc tangent only in float32.
    degrees = torch.atan2(numbers[:, 1:].float(), numbers[:, :1].float()).double().rad2deg()
    if column.places == 0:
        degrees = degrees.round()
    return degrees - 360 * ((degrees - column.origin) / 360).floor()


def _decoded(numbers: Tensor, rounding: Rounding) -> Tensor:
    """One field's estimates (rows, width) as valid values (rows, 1)."""
    if numbers.shape[1] > 1:
        return numbers.argmax(1, keepdim=True).double()
    if rounding.values:
        # The last threshold keeps the tensor from being empty.
        n_below = (numbers > _as_tensor([*rounding.thresholds, torch.inf])).sum(1, keepdim=True)
        return _as_tensor(rounding.values)[n_below]
    if rounding.step:
        # As a Python number, the step would be exported in float32.
        step = _as_tensor([rounding.step])
        return (numbers / step).round() * step
    return numbers


def _as_tensor(numbers: list[float] | list[int]) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64, device="cpu")
