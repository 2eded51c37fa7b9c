"""The search for columns of zeros and ones that together hold one category."""

import numpy as np

from conveyor.tables.rules.kinds.linear import MAX_BROKEN_SHARE, Inequality, Linear, OneOf
from conveyor.tables.rules.search.evidence import Evidence, is_beyond_chance

_MIN_ROWS = 10
_MIN_PREFIX_LENGTH = 3
_MAX_DUMMIES = 1000


def find_dummies(evidence: Evidence) -> list[Linear]:
    """The sets of which exactly one is set, and neighbours of like names of which at most one is."""
    fields = [j for j, column in enumerate(evidence.columns) if column.is_dummy][:_MAX_DUMMIES]
    x = evidence.values(fields)
    ones = (x == 1).astype(np.float32)
    n_together = ones.T @ ones
    n_ones = n_together.diagonal()
    are_exclusive = n_together <= MAX_BROKEN_SHARE * np.minimum.outer(n_ones, n_ones)

    rules: list[Linear] = []
    # A column that is never set excludes every other one, which shows nothing.
    is_free = n_ones > 0
    for first in range(len(fields)):
        if not is_free[first]:
            continue
        members = [first]
        can_join = are_exclusive[first] & is_free & (np.arange(len(fields)) > first)
        while can_join.any() and not _always_has_a_one(x[:, members]):
            members.append(int(can_join.argmax()))
            can_join &= are_exclusive[members[-1]] & (np.arange(len(fields)) > members[-1])
        rule = _rule_for(evidence, [fields[k] for k in members], len(fields) ** 2)
        if rule is not None:
            rules.append(rule)
            is_free &= ~np.isin(fields, rule.members)
    return rules


def _always_has_a_one(x: np.ndarray) -> bool:
    """Whether no complete row is all zeros. Many dummies have few such rows, so their means count too."""
    n_known = (~np.isnan(x)).sum(0).clip(1)
    sums = x.sum(1)
    are_zeros_rare = (sums == 0).sum() <= MAX_BROKEN_SHARE / 2 * (sums >= 0).sum()
    return bool(
        are_zeros_rare and (sums >= 0).sum() >= _MIN_ROWS and (np.nansum(x, 0) / n_known).sum() > 0.9
    )


def _rule_for(evidence: Evidence, members: list[int], n_tests: int) -> Linear | None:
    """The rule for columns of which no two are set together, if that is more than chance."""
    is_complete = _always_has_a_one(evidence.values(members))
    if not is_complete:
        members = _named_alike(evidence, members)
    if len(members) < 2:
        return None
    x = evidence.values(members)
    shares = np.nansum(x, 0) / (~np.isnan(x)).sum(0).clip(1)
    chances = np.where(np.isnan(x), 0, shares.clip(max=1 - 1e-9))
    none_is_set = (1 - chances).prod(1)
    one_is_set = none_is_set * (chances / (1 - chances)).sum(1)
    n_by_chance = (1 - none_is_set - one_is_set).sum() + is_complete * none_is_set[
        ~np.isnan(x).any(1)
    ].sum()
    n_broken = (np.nansum(x, 1) > 1).sum()
    if n_broken > MAX_BROKEN_SHARE * len(x) or not is_beyond_chance(n_broken, n_by_chance, n_tests):
        return None
    text = evidence.writer.linear(dict.fromkeys(members, 1), 1, "=" if is_complete else "<=")
    return (OneOf if is_complete else Inequality)(text, members, [1.0] * len(members), 1.0)


def _named_alike(evidence: Evidence, members: list[int]) -> list[int]:
    """The first members, as long as they are neighbours whose names start alike."""
    count = 1
    while count < len(members) and members[count] == members[0] + count:
        names = [evidence.columns[j].name for j in members[: count + 1]]
        if len({name[:_MIN_PREFIX_LENGTH] for name in names}) > 1:
            break
        count += 1
    return members[:count]
