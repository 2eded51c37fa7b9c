"""torchmetrics metrics over the cells of a mask. They keep sums, so they are exact under DDP.

Each `update` takes tensors of one shape (..., n). Cells outside the mask may hold anything, NaN too.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

__all__ = ["MAE", "RMSE", "Approximation", "CategoryAccuracy", "ColumnError", "Coverage"]


class _MaskedMean(Metric):
    """The mean of a term for each masked cell, over the whole table or in each column."""

    full_state_update = False
    is_differentiable = False
    total: Tensor
    count: Tensor

    def __init__(self, columns: int | None = None, **options: Any) -> None:
        super().__init__(**options)
        shape = () if columns is None else (columns,)
        self.add_state("total", torch.zeros(shape, dtype=torch.float64), "sum")
        self.add_state("count", torch.zeros(shape, dtype=torch.int64), "sum")

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = "") -> Any:
        # The sums follow a parent to its device, but keep their dtype. MPS has no float64 to keep.
        device = fn(torch.zeros((), device=self.total.device, dtype=torch.float32)).device
        if device.type == "mps":
            device = torch.device("cpu")
        return super()._apply(lambda state: state.to(device), exclude_state)

    def add(self, terms: Tensor, mask: Tensor) -> None:
        shape = (-1, *self.total.shape)
        terms = terms.detach().to(self.device)
        mask = mask.bool().to(self.device)
        self.total += torch.where(mask, terms.to(self.total.dtype), 0).reshape(shape).sum(0)
        self.count += mask.expand_as(terms).reshape(shape).sum(0)

    def compute(self) -> Tensor:
        return self.total / self.count


class RMSE(_MaskedMean):
    """The root mean square error, √(mean of (fill - truth)²).

    Example:
        >>> truth, mask = torch.tensor([0.0, 0, 0]), torch.tensor([True, True, False])
        >>> conveyor.metrics.RMSE()(torch.tensor([1.0, 7, 100]), truth, mask).item()
        5.0
    """

    higher_is_better = False

    def update(self, fills: Tensor, truth: Tensor, mask: Tensor) -> None:
        self.add((fills - truth).square(), mask)

    def compute(self) -> Tensor:
        return super().compute().sqrt()


class ColumnError(RMSE):
    """The RMSE in each column, (columns,). NaN where the mask has no cell.

    Example:
        >>> truth, mask = torch.zeros(2, 2), torch.ones(2, 2, dtype=torch.bool)
        >>> conveyor.metrics.ColumnError(2)(torch.tensor([[1.0, 2], [7, 2]]), truth, mask).tolist()
        [5.0, 2.0]
    """

    def __init__(self, columns: int, **options: Any) -> None:
        super().__init__(columns, **options)


class MAE(_MaskedMean):
    """The mean absolute error, the mean of |fill - truth|.

    Example:
        >>> truth, mask = torch.tensor([0.0, 0, 0]), torch.tensor([True, True, False])
        >>> conveyor.metrics.MAE()(torch.tensor([1.0, 7, 100]), truth, mask).item()
        4.0
    """

    higher_is_better = False

    def update(self, fills: Tensor, truth: Tensor, mask: Tensor) -> None:
        self.add((fills - truth).abs(), mask)


class Approximation(MAE):
    """The paper's percentage of approximation: 100 · (1 - mean |residual|), on a table of ±1.

    Example:
        >>> truth, mask = torch.tensor([1.0, -1, 1]), torch.tensor([True, True, False])
        >>> conveyor.metrics.Approximation()(torch.tensor([0.5, -1, -1]), truth, mask).item()
        75.0
    """

    higher_is_better = True

    def compute(self) -> Tensor:
        return 100 * (1 - super().compute())


class CategoryAccuracy(_MaskedMean):
    """The share of cells whose level's number is the true one.

    Example:
        >>> truth, mask = torch.tensor([2, 0, 1]), torch.tensor([True, True, False])
        >>> conveyor.metrics.CategoryAccuracy()(torch.tensor([2, 1, 1]), truth, mask).item()
        0.5
    """

    higher_is_better = True

    def update(self, fills: Tensor, truth: Tensor, mask: Tensor) -> None:
        self.add(fills == truth, mask)


class Coverage(_MaskedMean):
    """The share of true values that lie in their intervals.

    Example:
        >>> truth, mask = torch.tensor([0.5, 3]), torch.tensor([True, True])
        >>> conveyor.metrics.Coverage()(torch.zeros(2), torch.ones(2), truth, mask).item()
        0.5
    """

    def update(self, low: Tensor, high: Tensor, truth: Tensor, mask: Tensor) -> None:
        self.add((low <= truth) & (truth <= high), mask)
