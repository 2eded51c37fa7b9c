"""`robust=True`: finding the wrong cells before the fit can learn them."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from conveyor.fitting.choosing.budget import soft_solvers
from conveyor.fitting.coding import find_codings, spanning
from conveyor.fitting.design import Design
from conveyor.fitting.greedy import grow
from conveyor.fitting.rows import Rows, fold_of
from conveyor.fitting.survey import Given, survey
from conveyor.nn.batch import Batch
from conveyor.nn.blend import Blend
from conveyor.nn.columns import Columns
from conveyor.nn.repair.judge import SUSPECT, Judge
from conveyor.nn.stages import Stages

_ROUNDS = (1, 4, 16)
_FOLDS = 3
_MOST_SUSPECT_SHARE = 0.2


def screen(sample: Batch, categories: Sequence[Sequence[int]], seed: int) -> tuple[Tensor, Judge]:
    """The suspect cells (rows, N) of rows in the user's units, and a judge for further rows.

    Judging and refitting alternate, with finer curves each round. No row is judged by curves that
    were fitted on it: a fine curve would bend towards a wrong cell and then vouch for it.
    """
    wide = spanning(sample)
    suspects = _wild(sample, wide)
    columns = survey(Rows([sample.hide(suspects)]), Given(categories=categories), True, True, wide)
    rows, aside = columns.standardise(sample), columns.pick(suspects)
    generator = torch.Generator().manual_seed(seed)
    errors = torch.zeros_like(columns.profile[0])
    for nodes in _ROUNDS:
        cleaned, scores = rows.hide(aside), torch.zeros_like(rows.values)
        codings = find_codings(Rows([cleaned]), cleaned, columns, columns.pick(wide), seed)
        inside = codings.encode(cleaned, fold_of(torch.arange(rows.rows, device=scores.device), seed))
        solvers = soft_solvers(
            inside, codings.profile(Rows([inside]), columns), Design(), None, 1, seed + nodes
        )
        solvers = solvers[1::2] if solvers[0].rank else solvers[:2]
        solvers = [replace(solver, nodes=min(nodes, solver.nodes), steps=3) for solver in solvers]
        fold = torch.randperm(rows.rows, generator=generator, device="cpu").to(scores.device) % _FOLDS
        for k in range(_FOLDS):
            train = Rows([inside.take(fold != k)])
            # The finest level, and one with a quarter of its nodes.
            curves = [curve for solver in solvers for curve in [*grow(train, solver, 1)][::-2][:2]]
            blend = Blend(curves, scores.new_zeros(len(curves), train.width), None)
            judge = Judge(
                Stages(codings.whole, blend), columns, torch.ones_like(columns.profile[0]), errors
            )
            scores[fold == k] = judge(rows.take(fold == k))
        aside = _sparing_rare_levels(scores > SUSPECT, rows, columns)
    modelled = columns.spread(torch.ones_like(aside))
    return torch.where(modelled, columns.spread(aside), suspects), judge


def _sparing_rare_levels(aside: Tensor, rows: Batch, columns: Columns) -> Tensor:
    """`aside`, less the cells of a level that is suspect too often for the fault to be the cells'."""
    usual, raised = columns.sparse(rows.values)
    spared = torch.zeros_like(rows.values)
    for level in (raised, 1 - raised):
        cells = level * usual * rows.known
        doubted = (cells * aside).sum(0) > _MOST_SUSPECT_SHARE * cells.sum(0)
        spared.index_add_(1, columns.variable, cells * doubted)
    return aside & (spared[:, columns.variable] == 0)


def without_suspects(judge: Judge, block: Batch) -> Batch:
    """Rows in the user's units, with the cells that `judge` suspects made gaps."""
    columns = judge.columns
    return block.hide(columns.spread(judge(columns.standardise(block)) > SUSPECT))


def _wild(sample: Batch, wide: Tensor) -> Tensor:
    """Cells so far out, like a misplaced decimal point, that they would set their column's scale."""
    x = sample.values.masked_fill(sample.known == 0, torch.nan)
    x = torch.where(wide & (x > 0), x.log(), x.masked_fill(wide, torch.nan))
    low, high = (
        x.nanquantile(share, 0, interpolation=side) for share, side in ((0.04, "higher"), (0.96, "lower"))
    )
    reach = 5 * (high - low)
    return (reach > 0) & ((x < low - reach) | (x > high + reach))
