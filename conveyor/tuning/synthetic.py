"""More rows to train on. Two dozen neurons learn a small table by heart unless it is varied."""

import torch
from torch import Tensor

from conveyor.fitting.fit import fit
from conveyor.nn.preprocessing.columns import Columns
from conveyor.quiet import quiet

_MOST_FITTED_ROWS = 4000
_MOST_CELLS = 2**22


@torch.no_grad()
def synthetic_rows(
    rows: Tensor, sources: Tensor, count: int, columns: Columns, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Copies of `sources`, with half of their cells drawn anew from a soft curve through `rows`.

    Returns them twice, as (count, N): with the gaps of their sources, and with those drawn too.
    Levels and codes stay as they are, since a draw would be none of them.
    """
    count = min(count, _MOST_CELLS // rows.shape[1])
    copies = sources[torch.randint(len(sources), (count,), generator=generator)]
    drawn = columns.scatter_active(
        columns.zero_inflation.frequent_values[1] == columns.zero_inflation.frequent_values[0]
    ).cpu()
    anew = drawn & (torch.rand(copies.shape, generator=generator) < 0.5)
    with quiet():
        curve = fit(rows[:_MOST_FITTED_ROWS], "soft", effort="fast", seed=generator.initial_seed())
    whole = torch.where(drawn, curve.sample(copies.masked_fill(anew, torch.nan), 1, generator)[0], copies)
    return whole.masked_fill(copies.isnan(), torch.nan), whole
