"""An imputer's fill as one traceable module: encode the values, fill them, and round the fills."""

import torch
from torch import Tensor, nn

from conveyor.model.calculator import Calculator
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.schema.zones import with_local_midnights


class TableModule(nn.Module):
    """Maps values (rows, fields) in float64, with NaN for a gap, to each cell's fill as a valid value.

    A value is a number, a count of days or a level's index. The entries of known cells mean nothing.

    Args:
        calculator: the model's own, or a copy of it.
    """

    def __init__(self, model: TableModel, calculator: Calculator) -> None:
        super().__init__()
        self.calculator = calculator
        model = model.with_encoder(with_local_midnights(model.encoder))
        self.spans = model.encoder.spans
        self.types = [field.column.type for field in model.encoder.fields]
        self.grids = model.grids()

    def forward(self, values: Tensor) -> Tensor:
        numbers = [
            column_type.encode_tensor(values[:, j : j + 1]) for j, column_type in enumerate(self.types)
        ]
        filled = self.calculator(torch.cat(numbers, 1))
        fills = [
            column_type.decode_tensor(filled[:, span], grid)
            for column_type, span, grid in zip(self.types, self.spans, self.grids, strict=True)
        ]
        return torch.cat(fills, 1)
