"""Each column's marginal tails, which tell how far out its true values go."""

import torch
from torch import Tensor

from conveyor.core.module import SerializableModule, check_consistent
from conveyor.core.units import Standardised


class ParetoTails(SerializableModule):
    """A generalised Pareto distribution of the distance d from the median, on each side of it.

        P(farther than d on this side) = share · (1 + ξ d / σ)^(-1 / ξ)

    Args:
        median: (n,), standardised.
        sides: (2, 3, n), the share, σ and ξ below the median and above it.
        floor: (n,), where zero lies in a column that is never negative. In other columns it is far below.
        asinh_scale: (n,), the scale of `comparison_scale` in a column of wide range, and zero in the
            others.
        std: (n,), the standard deviation on the `comparison_scale`.
        excess_outlier_rate: (n,), by how much a column's share of suspect cells passed that of the others.
        is_discrete: (n,), one for a column of very few values, in which every miss is a jump.
    """

    median: Tensor
    sides: Tensor
    floor: Tensor
    asinh_scale: Tensor
    std: Tensor
    excess_outlier_rate: Tensor
    is_discrete: Tensor

    _limit_tensors = ("floor",)

    def __init__(
        self,
        median: Tensor,
        sides: Tensor,
        floor: Tensor,
        asinh_scale: Tensor,
        std: Tensor,
        excess_outlier_rate: Tensor,
        is_discrete: Tensor,
    ) -> None:
        super().__init__()
        self._register_buffers(
            median=median,
            sides=sides,
            floor=floor,
            asinh_scale=asinh_scale,
            std=std,
            excess_outlier_rate=excess_outlier_rate,
            is_discrete=is_discrete,
        )

    def log_density(self, values: Standardised[Tensor]) -> Tensor:
        """The log density at cells (rows, n)."""
        offset = values - self.median
        share, scale, shape = (
            torch.where(offset < 0, below, above) for below, above in self.sides.unbind(1)
        )
        log_density = (share / scale).log() - (1 + 1 / shape) * (shape * offset.abs() / scale).log1p()
        return log_density.masked_fill(values < self.floor, -torch.inf)

    def _check(self) -> None:
        by_column = (self.floor, self.asinh_scale, self.std, self.excess_outlier_rate, self.is_discrete)
        check_consistent(all(tensor.shape == self.median.shape for tensor in by_column))
        check_consistent(self.sides.shape == (2, 3, *self.median.shape))


def comparison_scale(values: Standardised[Tensor], asinh_scale: Tensor) -> Tensor:
    """Cells on a scale of equal steps: logarithmic in a column of wide range, and else linear."""
    return torch.where(asinh_scale > 0, (values / asinh_scale.clamp_min(1e-30)).asinh(), values)
