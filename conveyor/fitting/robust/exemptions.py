"""Suspect cells that the robust fit keeps all the same, because they are probably true."""

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.units import Raw, Standardised
from conveyor.model.preprocessing.columns import Columns

# A value or a level is not blamed if more than this share of the cells that have it are suspect.
_MAX_SUSPECT_SHARE = 0.2
# A value recurs if it is suspect in this many cells, and in this share of the rows.
_MIN_RECURRING_CELLS = 5
_MIN_RECURRING_SHARE = 0.004
# Two columns with many distinct values are monotone in each other if most of their steps agree in sign.
_MIN_DISTINCT_VALUES = 20
_MIN_CONCORDANCE = 0.8
_MAX_MONOTONE_COLUMNS = 200


def level_indicators(rows: Standardised[Batch], columns: Columns) -> Tensor:
    """Indicators (2, rows, n) of a zero-inflated column's usual cells: above its base, and at it."""
    above = columns.zero_inflation.above_base(rows.values)
    return torch.stack([above, 1 - above]) * columns.zero_inflation.is_usual(rows.values) * rows.known


def often_suspect_levels(suspects: Tensor, rows: Standardised[Batch], columns: Columns) -> Tensor:
    """A mask (2, n) of the `level_indicators` that are suspect too often to blame the cells."""
    cells = level_indicators(rows, columns)
    return (cells * suspects).sum(1) > _MAX_SUSPECT_SHARE * cells.sum(1)


def recurring_suspect_values(suspects: Tensor, rows: Standardised[Batch]) -> list[tuple[int, float]]:
    """The columns and values that are suspect again and again, as a cap or a true zero is."""
    min_count = max(_MIN_RECURRING_CELLS, _MIN_RECURRING_SHARE * rows.rows)
    recurring = []
    for column in (suspects.sum(0) >= min_count).nonzero()[:, 0].tolist():
        values, counts = rows.values[suspects[:, column], column].unique(return_counts=True)
        for value, count in zip(values[counts >= min_count], counts[counts >= min_count], strict=True):
            occurrences = ((rows.values[:, column] == value) & (rows.known[:, column] > 0)).sum()
            if count > _MAX_SUSPECT_SHARE * occurrences:
                recurring.append((column, float(value)))
    return recurring


def monotone_cells(x: Raw[Tensor]) -> Tensor:
    """A mask of the cells (rows, N) that keep the order of another column, as a wage does its logarithm's.

    The first, linear models would cut off the ends of such a curve, and no later one could learn them.
    """
    n_steps = (x.sort(0).values.diff(dim=0) > 0).sum(0)
    candidates = (n_steps >= _MIN_DISTINCT_VALUES).nonzero()[:_MAX_MONOTONE_COLUMNS, 0]
    is_monotone = torch.zeros_like(x, dtype=torch.bool)
    for index, column in enumerate(candidates.tolist()):
        n_known = int((~x[:, column].isnan()).sum())
        order = x[:, column].argsort(stable=True)[:n_known]
        steps = x[:, candidates][order].diff(dim=0)
        is_known = ~steps.isnan()
        rises = steps[:, index, None].sign()
        directions = steps.sign().sum(0).sign()
        agrees = (steps.sign() * directions == rises) & is_known
        is_partner = (agrees * rises).sum(0) > _MIN_CONCORDANCE * (is_known * rises).sum(0)
        agrees = agrees[:, is_partner & (candidates != column)]
        # A row needs the steps on both its sides, but the first and the last have only one.
        agrees_before = torch.cat([agrees[:1], agrees])
        agrees_after = torch.cat([agrees, agrees[-1:]])
        is_monotone[order, column] = (agrees_before & agrees_after).any(1)
    return is_monotone
