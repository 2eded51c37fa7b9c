"""Columns that mostly have one value: levels, counts, amounts of rare things. No density suits them."""

from torch import Tensor

from conveyor.nn.base.module import SerializableModule, check_consistent


class ZeroInflation(SerializableModule):
    """Of a usual value in such a column, repair asks only whether the cell should be above the base.

    Args:
        grades: (K, n), standardised: the base, then the other values that recur, or the base again.
        ceiling: (n,). Any value from the base up to this one is usual too.
        share: (n,), of the cells that lie above the base. Zero for a column that is not sparse.
        lift: (n,), how far above it they lie on average.
    """

    frequent_values: Tensor
    ceiling: Tensor
    share: Tensor
    mean_excess: Tensor

    def __init__(
        self, frequent_values: Tensor, ceiling: Tensor, share: Tensor, mean_excess: Tensor
    ) -> None:
        super().__init__()
        self.register_buffers(
            frequent_values=frequent_values, ceiling=ceiling, share=share, mean_excess=mean_excess
        )

    def check(self) -> None:
        check_consistent(
            self.frequent_values.shape[1:]
            == self.ceiling.shape
            == self.share.shape
            == self.mean_excess.shape
        )

    def forward(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Which cells (rows, n) are usual ones of a sparse column, and one for those above the base."""
        base, rounding = self.frequent_values[0], 1e-4 * self.mean_excess
        on_grade = (values[:, None] - self.frequent_values).abs().amin(1) < rounding
        usual = (self.share > 0) & (on_grade | ((base < values) & (values < self.ceiling + rounding)))
        return usual, (values > base + rounding).to(values.dtype)

    def chance(self, means: Tensor) -> Tensor:
        """The chance of lying above the base, for cells with these expected values."""
        return ((means - self.frequent_values[0]) / self.mean_excess.clamp_min(1e-12)).clamp(0, 1)
