"""The bounds that a user gave for the missing values, such as a detection limit."""

from torch import Tensor

from conveyor.core.module import SerializableModule, check_consistent


class Bounds(SerializableModule):
    """The `bounds` of a soft or auto model. Both tensors are (2, N), and infinite where there is no bound.

    Args:
        censoring: the bounds that exclude values which the known cells have. A gap's distribution is
            truncated there.
        hard_bounds: the other bounds, which only clip the fills.
        is_censored: whether `censoring` has any finite entry. It saves a look at the device's memory.
    """

    censoring: Tensor
    hard_bounds: Tensor

    _limit_tensors = ("censoring", "hard_bounds")

    def __init__(self, censoring: Tensor, hard_bounds: Tensor, is_censored: bool) -> None:
        super().__init__()
        self._register_buffers(censoring=censoring, hard_bounds=hard_bounds)
        self.is_censored = is_censored

    def _check(self) -> None:
        check_consistent(self.censoring.shape == self.hard_bounds.shape and len(self.censoring) == 2)
