"""Which mixtures are worth trying on a table of a given shape."""

from dataclasses import replace

import torch

from conveyor.core.batch import Batch
from conveyor.core.units import Encoded
from conveyor.fitting.base.config import has_few_rows, is_wide
from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.mixture.solver import MixtureSolver
from conveyor.fitting.mixture.warping import choose_warp
from conveyor.model.preprocessing.columns import ColumnStats
from conveyor.nn.mixture.converters import WarpConverters
from conveyor.nn.mixture.neuron import MixtureNeuron

_MAX_RANK = 96
_LOW_RANK = 16
_FAST_FINAL_STEPS = 3
_ROUNDING = 1e-12
ROUGH_RANK = 24
"""The rank for a model that only tells variances, or finds gross errors."""
MANY_ROWS = 5000
"""With more rows, mixtures may be twice as fine, and take more steps."""


def mixture_solvers(
    sample: Encoded[Batch],
    stats: Encoded[ColumnStats],
    options: NeuronOptions,
    shrinkage: float | None,
    size_factor: float,
    seed: int,
    dtype: torch.dtype = torch.float64,
) -> list[MixtureSolver]:
    """Solvers whose mixtures err in different ways, so that a few of them blend well.

    Args:
        dtype: the narrowest that they may compute in.
    """
    rows, n = sample.values.shape
    plain = choose_warp(sample, stats, curved=options.warp is True)
    warped = choose_warp(sample, stats, curved=True) if options.warp is None else plain
    if is_wide(rows, n):
        solvers = _low_rank_solvers(plain, warped, rows, size_factor)
    else:
        # A user's own shrinkage may be too small for float32 to tell from zero.
        dtype = dtype if shrinkage is None else torch.float64
        solvers = _full_solvers(plain.to(dtype), warped.to(dtype))

    if rows > MANY_ROWS:
        size_factor *= 2
        solvers = [replace(solver, steps=solver.steps + 2) for solver in solvers]
    # A covariance costs n² to store and to use, and G³ to solve with for a row of G gaps.
    mean_solve_cost = float((n - sample.known.sum(1)).pow(3).mean()) if rows else 0
    affordable_groups = size_factor * min(2**18 / n**2, 2**17 / (mean_solve_cost + 1))

    def sized(solver: MixtureSolver, index: int) -> MixtureSolver:
        components = options.nodes or int(min(solver.max_components * size_factor, rows / 2))
        groups = int(max(1, min(solver.max_groups * size_factor, affordable_groups)))
        return replace(
            solver,
            shrinkage=solver.shrinkage if shrinkage is None else shrinkage,
            max_components=1 if solver.max_components == 1 else components,
            max_groups=_round_down_to_power_of_two(groups),
            final_steps=solver.final_steps if size_factor >= 1 else _FAST_FINAL_STEPS,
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
) -> MixtureSolver:
    """The solver of a mixture of one node, which tells variances for neurons that have none."""
    solvers = mixture_solvers(
        sample, stats, NeuronOptions(warp=False, nodes=1), shrinkage, size_factor, seed
    )
    return solvers[0].with_rank_at_most(ROUGH_RANK)


def fit_variance_model(rows: Encoded[Batch], seed: int) -> MixtureNeuron:
    """That neuron in float64, for some rows in memory."""
    rows = rows.without_box().take(slice(None, None, 1 + rows.rows // MANY_ROWS)).cast(torch.float64)
    return next(variance_model_solver(rows, stats_of(rows), None, 1, seed)(ChunkedData([rows])))


def stats_of(rows: Batch) -> ColumnStats:
    """The statistics of some rows' known cells. A constant or empty column gets a deviation of one."""
    x = rows.with_nan()
    mean = x.nanmean(0).nan_to_num()
    std = (x - mean).square().nanmean(0).sqrt()
    filled = torch.cat([rows.fill(mean), mean[None]])
    is_constant = filled.amax(0) - filled.amin(0) <= _ROUNDING * mean.abs()
    return ColumnStats(filled.amin(0), filled.amax(0), mean, std.masked_fill(is_constant, 1))


def _full_solvers(plain: WarpConverters, warped: WarpConverters) -> list[MixtureSolver]:
    return [
        # In the table's own units, with a covariance for every component.
        MixtureSolver(plain, shrinkage=1e-4, df=12, max_components=64, max_groups=64, steps=4),
        # Warped, with several components to a covariance.
        MixtureSolver(warped, shrinkage=1e-4, df=12, max_components=128, max_groups=16, steps=3),
        # Broad, which suits noisy columns and those with few values.
        MixtureSolver(warped, shrinkage=0.05, df=30, max_components=256, max_groups=32, steps=2),
        # Ridge regression.
        MixtureSolver(plain, shrinkage=0.3, df=30, max_components=1, max_groups=1, steps=2),
    ]


def _low_rank_solvers(
    plain: WarpConverters, warped: WarpConverters, rows: int, size_factor: float
) -> list[MixtureSolver]:
    """Factor analysis at a high rank, plain and warped, and a third solver by the number of rows."""
    n = len(plain.pivot)
    rank = max(1, min(int(_MAX_RANK * size_factor**0.5), rows * 2 // 3, n // 3))
    flat = MixtureSolver(
        plain,
        shrinkage=1e-6,
        df=12,
        max_components=1,
        max_groups=1,
        steps=2,
        rank=rank,
        extra_first_steps=6,
        final_steps=3,
    )
    if has_few_rows(rows, n):
        # Where there is little noise, the full regularisation shrinks the weak factors too much.
        return [flat, replace(flat, warp=warped), replace(flat, regularisation=0.6)]
    mixture = replace(flat, warp=warped, max_components=16, rank=min(rank, _LOW_RANK), extra_first_steps=2)
    return [flat, replace(flat, warp=warped), mixture]


def _round_down_to_power_of_two(number: int) -> int:
    return int(2 ** (number.bit_length() - 1))
