"""Zero-inflated columns, which mostly have one value: indicators, counts, and amounts of rare things."""

import torch
from torch import Tensor

from conveyor.core.module import SerializableModule, check_consistent
from conveyor.core.units import Standardised


class ZeroInflation(SerializableModule):
    """The binary part of a hurdle model for each column that mostly has one value, its base.

    No density suits such a column. So repair asks of a usual value only whether the cell should lie above
    the base, and not whether its size is right.

    Args:
        frequent_values: (K, n), standardised: the base, then the other values that recur or the base again.
        ceiling: (n,). Any value from the base up to this one is usual too.
        share: (n,), of the cells that lie above the base. It is zero if a column is not zero-inflated.
        mean_excess: (n,), how far above the base those cells lie on average.
    """

    frequent_values: Tensor
    ceiling: Tensor
    share: Tensor
    mean_excess: Tensor

    def __init__(
        self, frequent_values: Tensor, ceiling: Tensor, share: Tensor, mean_excess: Tensor
    ) -> None:
        super().__init__()
        self._register_buffers(
            frequent_values=frequent_values, ceiling=ceiling, share=share, mean_excess=mean_excess
        )

    @property
    def _base(self) -> Tensor:
        return self.frequent_values[0]

    @property
    def _tolerance(self) -> Tensor:
        return 1e-4 * self.mean_excess

    def is_usual(self, values: Standardised[Tensor]) -> Tensor:
        """A mask of the cells (rows, n) that hold a usual value of a zero-inflated column."""
        is_frequent = torch.zeros_like(values, dtype=torch.bool)
        for frequent in self.frequent_values:
            is_frequent = is_frequent | ((values - frequent).abs() < self._tolerance)
        is_under_ceiling = (self._base < values) & (values < self.ceiling + self._tolerance)
        return (self.share > 0) & (is_frequent | is_under_ceiling)

    def above_base(self, values: Standardised[Tensor]) -> Tensor:
        """One for the cells (rows, n) that lie above their column's base, and zero for the others."""
        return (values > self._base + self._tolerance).to(values.dtype)

    def probability_above_base(self, means: Standardised[Tensor]) -> Tensor:
        """The probability of lying above the base, for cells with these expected values."""
        return ((means - self._base) / self.mean_excess.clamp_min(1e-12)).clamp(0, 1)

    def _check(self) -> None:
        shapes = {
            self.frequent_values.shape[1:],
            self.ceiling.shape,
            self.share.shape,
            self.mean_excess.shape,
        }
        check_consistent(len(shapes) == 1)
