"""The one test that a proposed rule of any kind must pass."""

import numpy as np

from conveyor.tables.rules.base import Rule
from conveyor.tables.rules.kinds.lookups import Lookup
from conveyor.tables.rules.kinds.series import SeriesRule
from conveyor.tables.rules.limits import Limits
from conveyor.tables.rules.search.evidence import Evidence
from conveyor.tables.schema.values import Values

# Typos may break a true rule in this share of the rows.
_MAX_BROKEN_SHARE = 0.02
_TRIED_ROWS = 400
_TRIED_CONSECUTIVE_ROWS = 2000
_HIDDEN_SHARE_OF_A_SERIES = 0.2
# A rule may raise the fills' error by this factor. The model has seen these rows, so a harmless rule may
# seem to do harm.
_MAX_ERROR_RATIO = 1.02


def is_accepted(rule: Rule, evidence: Evidence) -> bool:
    """Whether a rule holds beyond the searched rows, and tells hidden cells what the model does not know.

    The model knows the correlations already. So its own fills must break the rule at times, and those that
    keep it must be no further from the truth.
    """
    return _holds(rule, evidence) and _helps(rule, evidence)


def _holds(rule: Rule, evidence: Evidence) -> bool:
    if isinstance(rule, Lookup):
        # A lookup's table is made from all the rows, and its search has allowed for misspellings.
        return True
    unsearched = evidence.many.take(np.arange(len(evidence.limits), len(evidence.many)))
    n_complete = np.count_nonzero(rule.count_open(unsearched) == 0)
    return bool(rule.is_broken(unsearched).sum() <= _MAX_BROKEN_SHARE * n_complete + 1)


def _helps(rule: Rule, evidence: Evidence) -> bool:
    rng = np.random.default_rng(0)
    truth, hidden, is_scored = (_trial_along_time if isinstance(rule, SeriesRule) else _trial)(
        rule, evidence, rng
    )
    gappy = truth.hide(hidden, is_censored=False)._replace(gaps=truth.gaps | hidden)
    alone = evidence.model.estimate(gappy)
    with_rule = evidence.model.keep([rule], gappy, alone.copy())
    if np.array_equal(alone[hidden], with_rule[hidden], equal_nan=True):
        return False
    cells = hidden & is_scored[:, None]
    errors = [_error(evidence.limits, truth.values, fills, cells) for fills in (with_rule, alone)]
    return errors[0] <= _MAX_ERROR_RATIO * errors[1]


def _trial(
    rule: Rule, evidence: Evidence, rng: np.random.Generator
) -> tuple[Values, np.ndarray, np.ndarray]:
    """Some rows, a mask (rows, fields) of the cells to hide, and a mask (rows,) of those that are scored.

    A scored row loses one of the rule's cells. The others lose more, and only show whether the rule changes
    any fill, since fills that agree with each other are worth some error.
    """
    rows = evidence.limits.rows.take(np.arange(2 * _TRIED_ROWS) % len(evidence.limits))
    is_scored = np.arange(len(rows.values)) < _TRIED_ROWS
    hidden = np.zeros_like(rows.gaps)
    hidden[np.ix_(~is_scored, np.array(rule.fields))] = rng.random((_TRIED_ROWS, len(rule.fields))) < 0.5
    hidden[np.arange(len(hidden)), rng.choice(rule.fields, len(hidden))] = True
    return rows, hidden & ~np.isnan(rows.values), is_scored


def _trial_along_time(
    rule: Rule, evidence: Evidence, rng: np.random.Generator
) -> tuple[Values, np.ndarray, np.ndarray]:
    """Like `_trial`, with rows that follow each other."""
    rows = evidence.consecutive.rows.take(slice(_TRIED_CONSECUTIVE_ROWS))
    hidden = np.zeros_like(rows.gaps)
    hidden[:, rule.fields[0]] = rng.random(len(hidden)) < _HIDDEN_SHARE_OF_A_SERIES
    return rows, hidden & ~np.isnan(rows.values), np.ones(len(hidden), bool)


def _error(limits: Limits, truth: np.ndarray, fills: np.ndarray, cells: np.ndarray) -> float:
    """The sum of some cells' absolute errors, each as a share of that of its column's average."""
    total = 0.0
    for j in np.flatnonzero(cells.any(0)).tolist():
        column_type = limits.domain_of(j).column.type
        known = truth[~np.isnan(truth[:, j]), j]
        baseline = np.abs(column_type.error(np.full_like(known, column_type.average(known)), known)).mean()
        errors = np.abs(column_type.error(fills[cells[:, j], j], truth[cells[:, j], j]))
        total += float(np.nansum(errors) / (baseline or np.inf))
    return total
