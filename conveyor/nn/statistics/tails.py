"""How far out a column's true values go, whatever their rows say."""

import torch
from torch import Tensor

from conveyor.nn.base.module import SerializableModule, check_consistent


class ParetoTails(SerializableModule):
    """To each side of the median, a generalised Pareto distribution of the distance d.

        chance of lying farther = share · (1 + ξ d / σ)^(-1 / ξ)

    Args:
        median: (n,), standardised.
        sides: (2, 3, n), the share, σ and ξ below the median and above it.
        floor: (n,), where zero lies in a column that is never negative. Otherwise far below.
        knee: (n,), beyond which a column that spans orders of magnitude is compared by ratios, or zero.
        spread: (n,), the standard deviation of `compared` values.
        surprises: (n,), by how much the share of a column's suspect cells passed that of the others.
        graded: (n,), one for a column of very few values, in which every miss is a jump.
    """

    median: Tensor
    sides: Tensor
    floor: Tensor
    asinh_scale: Tensor
    std: Tensor
    excess_outlier_rate: Tensor
    is_discrete: Tensor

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
        self.register_buffers(
            median=median,
            sides=sides,
            floor=floor,
            asinh_scale=asinh_scale,
            std=std,
            excess_outlier_rate=excess_outlier_rate,
            is_discrete=is_discrete,
        )

    def check(self) -> None:
        check_consistent(self.median.shape == self.floor.shape == self.asinh_scale.shape == self.std.shape)
        check_consistent(self.median.shape == self.excess_outlier_rate.shape == self.is_discrete.shape)
        check_consistent(self.sides.shape == (2, 3, *self.median.shape))

    def forward(self, values: Tensor) -> Tensor:
        """The log density at cells (rows, n)."""
        away = values - self.median
        share, scale, shape = (torch.where(away < 0, below, above) for below, above in self.sides.unbind(1))
        log_density = (share / scale).log() - (1 + 1 / shape) * (shape * away.abs() / scale).log1p()
        return log_density.masked_fill(values < self.floor, -torch.inf)


def compared(values: Tensor, asinh_scale: Tensor) -> Tensor:
    """Cells on a scale along which like steps matter alike."""
    return torch.where(asinh_scale > 0, (values / asinh_scale.clamp_min(1e-30)).asinh(), values)
