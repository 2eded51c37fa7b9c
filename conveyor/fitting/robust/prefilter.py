"""`robust=True`: finding the wrong cells before the fit can learn them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.fitting.base.greedy import grow
from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.base.rows import ChunkedData, fold_of
from conveyor.fitting.columns.coding import fit_codings, needs_log
from conveyor.fitting.columns.statistics import ColumnSpec, fit_column_stats, variables_of
from conveyor.fitting.selection.effort import soft_solvers
from conveyor.nn.base.batch import Batch
from conveyor.nn.blend import Blend
from conveyor.nn.predictors.boosted import Stages
from conveyor.nn.preprocessing.columns import Columns
from conveyor.nn.statistics.calibration import MIN_CONTAMINATION
from conveyor.uncertainty.scores.error_patterns import find_gross_outliers, find_sentinels
from conveyor.uncertainty.scores.scorer import SUSPECT, CellScorer

_ROUNDS = (1, 4, 16)
_FOLDS = 3
_DIRTY = 0.05
_CELLS_TAKEN_FOR_SOUND = 300
_MOST_BESIDE_USUAL = 2.5
_RECURRING_CELLS, _RECURRING_SHARE = 5, 0.004
_MOST_SUSPECT_SHARE = 0.2
_FEWEST_STEPS, _MOST_STEPPING, _MOSTLY_IN_STEP = 20, 200, 0.8


class OutlierFilter(NamedTuple):
    """What a sample has taught of which cells to keep from the fit.

    Attributes:
        rare: (2, n), whether a column's raised level, or its base, is suspect too often to blame the cells.
        recurring: columns and values that are suspect again and again, as a cap or a true zero is.
        variable: (N,), as for `Columns`, but with the levels that the sample lacks.
    """

    judge: CellScorer
    threshold: float
    rare: Tensor
    recurring: list[tuple[int, float]]
    variable: Tensor

    def to(self, device: torch.device) -> "OutlierFilter":
        moved = {name: getattr(self, name).to(device) for name in ("judge", "rare", "variable")}
        return self._replace(**moved)

    def aside(self, rows: Batch, scores: Tensor) -> Tensor:
        """The cells (rows, n) of standardised rows that are suspect, and not spared."""
        columns = self.judge.columns
        spared = (_levels(rows, columns) * self.rare[:, None]).sum(0)
        aside = (scores > self.threshold) & ~_anywhere_in(spared > 0, columns.variable)
        for j, value in self.recurring:
            aside[:, j] &= rows.values[:, j] != value
        return aside

    def sifted(self, block: Batch) -> Batch:
        """Rows in the user's units, with those cells made gaps."""
        columns = self.judge.columns
        rows = columns.standardise(block)
        aside = columns.scatter_active(self.aside(rows, self.judge(rows)))
        is_new = (
            (block.values != columns.centre) & (block.known > 0) & ~columns.scatter_active(rows.known > 0)
        )
        return block.hide(_anywhere_in(aside, self.variable) & ~_anywhere_in(is_new, self.variable))


def prefilter(
    sample: Batch, categories: Sequence[Sequence[int]], seed: int
) -> tuple[Tensor, OutlierFilter]:
    """The suspect cells (rows, N) of rows in the user's units, and a sieve for more rows.

    Judging and refitting alternate, with finer curves each round. No row is judged by curves that
    were fitted on it: a fine curve would bend towards a wrong cell and then vouch for it.
    """
    wide = needs_log(sample)
    x = sample.values.masked_fill(sample.known == 0, torch.nan)
    suspects, codes = find_gross_outliers(x, wide), find_sentinels(x)
    columns = fit_column_stats(
        ChunkedData([sample.hide(suspects)]), ColumnSpec(categories=categories), True, True, wide
    )
    rows, aside = columns.standardise(sample), columns.select_active(suspects)
    generator = torch.Generator().manual_seed(seed)
    errors = torch.zeros_like(columns.profile[0])
    variable = variables_of(categories, x.shape[1]).to(x.device)
    in_step = columns.select_active(_in_step(x) & ~suspects)
    for nodes in _ROUNDS:
        cleaned, scores = rows.hide(aside), torch.zeros_like(rows.values)
        codings = fit_codings(ChunkedData([cleaned]), cleaned, columns, columns.select_active(wide), seed)
        inside = codings.encode(cleaned, fold_of(torch.arange(rows.rows, device=scores.device), seed))
        solvers = soft_solvers(
            inside, codings.profile(ChunkedData([inside]), columns), NeuronOptions(), None, 1, seed + nodes
        )
        solvers = solvers[1::2] if solvers[0].rank else solvers[:2]
        solvers = [replace(solver, nodes=min(nodes, solver.nodes), steps=3) for solver in solvers]
        fold = torch.randperm(rows.rows, generator=generator, device="cpu").to(scores.device) % _FOLDS
        for k in range(_FOLDS):
            train = ChunkedData([inside.take(fold != k)])
            # The finest level, and one with a quarter of its nodes.
            curves = [curve for solver in solvers for curve in [*grow(train, solver, 1)][::-2][:2]]
            blend = Blend(curves, scores.new_zeros(len(curves), train.width), None)
            judge = CellScorer(
                Stages(codings.whole, blend), columns, torch.ones_like(columns.profile[0]), errors
            )
            scores[fold == k] = judge(rows.take(fold == k))
        share = float(wrong_share(scores, rows.known > 0, columns))
        # The cleaner the table, the more it takes to keep a cell from the fit.
        threshold = SUSPECT + max(0, math.log(_DIRTY / share))
        sieve = OutlierFilter(
            judge, threshold, _rare_levels(scores > threshold, rows, columns), [], variable
        )
        aside = sieve.aside(rows, scores)
        sieve = sieve._replace(recurring=_recurring(aside & ~columns.select_active(suspects), rows))
        aside = (
            (sieve.aside(rows, scores) & ~in_step)
            | (aside & columns.select_active(suspects))
            | columns.select_active(codes)
        )
    modelled = columns.scatter_active(torch.ones_like(aside))
    return torch.where(modelled, columns.scatter_active(aside), suspects), sieve


def error_posterior(scores: Tensor) -> Tensor:
    """Each cell's. Scores are likelihood ratios, so EM finds these with the share of wrong cells."""
    log_odds = scores.clamp(1e-12, 50).expm1().log()
    wrong = torch.full_like(scores, 0.02)
    for _ in range(30):
        wrong = (log_odds + wrong.mean().clamp(1e-6, 0.25).logit()).sigmoid()
    return wrong


def wrong_share(scores: Tensor, known: Tensor, columns: Columns) -> Tensor:
    """That of the known cells (rows, n). A few surprising columns do not make a dirty table."""
    known = known & (columns.variable == torch.arange(known.shape[1], device=known.device))
    wrong = torch.zeros_like(scores).masked_scatter(known, error_posterior(scores[known]))
    shares = (wrong.sum(0) / known.sum(0))[known.any(0)]
    usual = shares.minimum(_MOST_BESIDE_USUAL * shares.median()).mean()
    # A few odd cells do not show that a small table is dirty.
    usual = usual * known.sum() / (known.sum() + _CELLS_TAKEN_FOR_SOUND)
    return usual.fmax(scores.new_tensor(MIN_CONTAMINATION))


def _in_step(x: Tensor) -> Tensor:
    """The cells (rows, N) that keep the order of another column, as a wage does that of its logarithm.

    The first, straight curves would cut off the ends of such a bend, and no later one could learn them.
    """
    steps = (x.sort(0).values.diff(dim=0) > 0).sum(0)
    varied = (steps >= _FEWEST_STEPS).nonzero()[:_MOST_STEPPING, 0]
    found = torch.zeros_like(x, dtype=torch.bool)
    for k, j in enumerate(varied.tolist()):
        order = x[:, j].argsort(stable=True)[: int((x[:, j] == x[:, j]).sum())]
        rises = x[:, varied][order].diff(dim=0)
        own, signs = rises[:, k, None].sign(), rises.sign()
        agree = (signs * signs.sum(0).sign() == own) & (rises == rises)
        partners = (agree * own).sum(0) > _MOSTLY_IN_STEP * ((rises == rises) * own).sum(0)
        agree = agree[:, partners & (varied != j)]
        # A row needs the steps on both its sides, but the first and the last have only one.
        found[order, j] = (torch.cat([agree[:1], agree]) & torch.cat([agree, agree[-1:]])).any(1)
    return found


def _recurring(aside: Tensor, rows: Batch) -> list[tuple[int, float]]:
    found, fewest = [], max(_RECURRING_CELLS, _RECURRING_SHARE * rows.rows)
    for j in (aside.sum(0) >= fewest).nonzero()[:, 0].tolist():
        values, times = rows.values[aside[:, j], j].unique(return_counts=True)
        for value, count in zip(values[times >= fewest], times[times >= fewest], strict=True):
            if count > _MOST_SUSPECT_SHARE * ((rows.values[:, j] == value) & (rows.known[:, j] > 0)).sum():
                found.append((j, float(value)))
    return found


def _levels(rows: Batch, columns: Columns) -> Tensor:
    """(2, rows, n): one for the cells at a raised level, and for those at their column's base."""
    usual, raised = columns.zero_inflation(rows.values)
    return torch.stack([raised, 1 - raised]) * usual * rows.known


def _rare_levels(aside: Tensor, rows: Batch, columns: Columns) -> Tensor:
    cells = _levels(rows, columns)
    return (cells * aside).sum(1) > _MOST_SUSPECT_SHARE * cells.sum(1)


def _anywhere_in(cells: Tensor, variable: Tensor) -> Tensor:
    """A mask with all the columns of each variable that has one of these cells."""
    return torch.zeros_like(cells, dtype=torch.int32).index_add(1, variable, cells.int())[:, variable] > 0
