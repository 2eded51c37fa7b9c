"""An imputer's fill as one traceable module: encode the values, fill them, and round the fills."""

import torch
from torch import Tensor, nn

from conveyor.model.calculator import Calculator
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

    def __init__(self, model: TableModel, calculator: Calculator) -> None:
        super().__init__()
        self.calculator = calculator
        self.spans = model.encoder.spans
        self.roundings = roundings_of(model)
        widths = [field.column.width for field in model.encoder.fields]
        fields = [j for j, width in enumerate(widths) for _ in range(width)]
        levels = [level if width > 1 else -1 for width in widths for level in range(width)]
        self.register_buffer("field_of_column", torch.tensor(fields, device="cpu"))
        self.register_buffer("level_of_column", _as_tensor(levels))

    def forward(self, values: Tensor) -> Tensor:
        spread = values[:, self.field_of_column]
        is_indicator = (self.level_of_column >= 0) & ~spread.isnan()
        x = torch.where(is_indicator, (spread == self.level_of_column).double(), spread)
        filled = self.calculator(x)
        fills = [
            _decoded(filled[:, span], rounding)
            for span, rounding in zip(self.spans, self.roundings, strict=True)
        ]
        return torch.cat(fills, 1)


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
