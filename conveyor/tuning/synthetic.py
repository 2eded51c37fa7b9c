"""Data augmentation for fine-tuning.

Two dozen neurons would learn a small table by heart unless it is varied.
"""

import torch
from torch import Tensor

from conveyor.core.units import Raw
from conveyor.fitting.fit import fit
from conveyor.model.preprocessing.columns import Columns
from conveyor.quiet import quiet

_MAX_FITTED_ROWS = 4000
_MAX_CELLS = 2**22
_REDRAWN_SHARE = 0.5


@torch.no_grad()
def synthetic_rows(
    rows: Raw[Tensor], sources: Raw[Tensor], count: int, columns: Columns, generator: torch.Generator
) -> tuple[Raw[Tensor], Raw[Tensor]]:
    """Copies of `sources`, with half of their cells drawn anew from a mixture that is fitted to `rows`.

    Levels and codes stay as they are, since a draw would be none of them.

    Returns:
        The copies twice, each as (count, N): with the gaps of their sources, and with those drawn too.
    """
    count = min(count, _MAX_CELLS // rows.shape[1])
    copies = sources[torch.randint(len(sources), (count,), generator=generator, device="cpu")]
    base, second_value = columns.zero_inflation.frequent_values[:2]
    is_continuous = columns.scatter_active(second_value == base).cpu()
    is_redrawn = is_continuous & (
        torch.rand(copies.shape, generator=generator, device="cpu") < _REDRAWN_SHARE
    )
    with quiet():
        mixture = fit(rows[:_MAX_FITTED_ROWS], "soft", effort="fast", seed=generator.initial_seed())
    (drawn,) = mixture.sample(copies.masked_fill(is_redrawn, torch.nan), 1, generator)
    complete = torch.where(is_continuous, drawn, copies)
    return complete.masked_fill(copies.isnan(), torch.nan), complete
