"""Which mixtures are worth trying on a table of a given shape."""

from dataclasses import replace

import torch

from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.soft.solver import SoftSolver
from conveyor.fitting.soft.warping import choose_warp
from conveyor.nn.base.batch import Batch
from conveyor.nn.base.units import Encoded
from conveyor.nn.preprocessing.columns import ColumnStats
from conveyor.nn.soft.converters import WarpConverters

# Covariances take the low-rank form beyond these widths: the first if rows are few, the second always.
_WIDE_WITH_FEW_ROWS = 160
_MAX_FULL_WIDTH = 256
_MANY_ROWS = 5000


def soft_solvers(
    sample: Encoded[Batch],
    stats: Encoded[ColumnStats],
    options: NeuronOptions,
    shrinkage: float | None,
    size_factor: float,
    seed: int,
    dtype: torch.dtype = torch.float64,
) -> list[SoftSolver]:
    """Solvers whose mixtures err in different ways, so that a few of them blend well.

    Args:
        dtype: the narrowest that they may compute in.
    """
    rows, n = sample.values.shape
    plain = choose_warp(sample, stats, curved=options.warp is True)
    warped = choose_warp(sample, stats, curved=True) if options.warp is None else plain
    if n > _MAX_FULL_WIDTH or (n > _WIDE_WITH_FEW_ROWS and rows < 4 * n):
        solvers = _low_rank_solvers(plain, warped, rows, size_factor)
    else:
        # A user's own shrinkage may be too small for float32 to tell from zero.
        dtype = dtype if shrinkage is None else torch.float64
        solvers = _full_solvers(plain.to(dtype), warped.to(dtype))

    if rows > _MANY_ROWS:
        size_factor *= 2
    # A covariance costs n² to store and to use, and G³ to solve with for a row of G gaps.
    mean_solve_cost = float((n - sample.known.sum(1)).pow(3).mean()) if rows else 0
    affordable_groups = size_factor * min(2**18 / n**2, 2**17 / (mean_solve_cost + 1))

    def sized(solver: SoftSolver, index: int) -> SoftSolver:
        components = options.nodes or int(min(solver.max_components * size_factor, rows / 2))
        groups = int(max(1, min(solver.max_groups * size_factor, affordable_groups)))
        return replace(
            solver,
            shrinkage=solver.shrinkage if shrinkage is None else shrinkage,
            max_components=1 if solver.max_components == 1 else components,
            max_groups=_round_down_to_power_of_two(groups),
            closed=options.closed,
            seed=16 * seed + index,
        )

    return [sized(solver, index) for index, solver in enumerate(solvers)]


def variance_model_solver(
    sample: Encoded[Batch],
    stats: Encoded[ColumnStats],
    shrinkage: float | None,
    size_factor: float,
    seed: int,
) -> SoftSolver:
    """The solver of a joint linear neuron, which tells variances for neurons that have none."""
    solvers = soft_solvers(sample, stats, NeuronOptions(warp=False, nodes=1), shrinkage, size_factor, seed)
    # Of low-rank forms, the first has too low a rank.
    return solvers[1 if solvers[0].rank else 0]


def _full_solvers(plain: WarpConverters, warped: WarpConverters) -> list[SoftSolver]:
    return [
        # In the table's own units, with a covariance for every component.
        SoftSolver(plain, shrinkage=1e-4, df=12, max_components=64, max_groups=64, steps=4),
        # Warped, with several components to a covariance.
        SoftSolver(warped, shrinkage=1e-4, df=12, max_components=128, max_groups=16, steps=3),
        # Broad, which suits noisy columns and those with few values.
        SoftSolver(warped, shrinkage=0.05, df=30, max_components=256, max_groups=32, steps=2),
        # Ridge regression.
        SoftSolver(plain, shrinkage=0.3, df=30, max_components=1, max_groups=1, steps=2),
    ]


def _low_rank_solvers(
    plain: WarpConverters, warped: WarpConverters, rows: int, size_factor: float
) -> list[SoftSolver]:
    """Factor analysis at three ranks, and a warped mixture at the middle one."""
    ranks = sorted({max(1, min(rank, rows // 2)) for rank in (8, 24, int(64 * size_factor**0.5))})
    solvers = [
        SoftSolver(plain, shrinkage=1e-3, df=12, max_components=1, max_groups=1, steps=5, rank=rank)
        for rank in ranks
    ]
    middle_rank = ranks[len(ranks) // 2]
    mixture = SoftSolver(
        warped, shrinkage=1e-2, df=12, max_components=16, max_groups=1, steps=3, rank=middle_rank
    )
    return [*solvers, mixture]


def _round_down_to_power_of_two(number: int) -> int:
    return int(2 ** (number.bit_length() - 1))
