"""The search for lookups: keys that determine other columns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from conveyor.model.column import Column
from conveyor.model.types import Category, Date, Integer, Levels, Ordered
from conveyor.model.types.calendar import CYCLE_DAYS, DAYS_PER_MONTH, PARTS
from conveyor.tables.rules.kinds.lookups import Lookup, Majorities, look_up
from conveyor.tables.rules.search.evidence import Evidence, is_beyond_chance

_MAX_KEYS = 30
_SCREENED_PAIRS = 200
_MIN_KEYS = 3
# The dates must span this many cycles. Within one year, any monthly figure follows from the month.
_MIN_CYCLES = 1.5
# Whole numbers are keys only if they use this share of their range. Sparse ones are unique by accident.
_MIN_DENSITY = 0.25
# The exceptions that a lookup may have, as a share of those expected by chance: with many keys, and with a
# few.
_MAX_SHARE_OF_CHANCE = 0.03
_MAX_SHARE_WITH_FEW_KEYS = 0.005
_MANY_KEYS = 20
# Exceptions whose level occurs at most this many times are typos. They are ignored, unless they pass this
# share of the rows.
_MAX_TYPO_COUNT = 3
_MAX_TYPO_SHARE = 0.08
# Where nearly all rows have one value, keys that agree on it say little.
_MAX_COMMONEST_SHARE = 0.9


class Cluster(NamedTuple):
    """Fields that a key determines. As evidence about two of them, a key's rows count only once.

    Attributes:
        first_rows: a mask of the searched rows, with one for each key.
    """

    fields: set[int]
    first_rows: np.ndarray


def independent_rows(clusters: list[Cluster], fields: set[int], n_rows: int) -> np.ndarray:
    """A mask of the searched rows that do not repeat each other in these fields."""
    masks = [cluster.first_rows for cluster in clusters if fields <= cluster.fields]
    return min(masks, key=np.count_nonzero, default=np.ones(n_rows, bool))


def find_lookups(evidence: Evidence) -> tuple[list[Lookup], list[Cluster]]:
    """The lookups, from the finest key to the coarsest, and the clusters of rows that they show."""
    x = evidence.values(evidence.searched)
    candidates = _candidate_keys(evidence)
    lookups = []
    clusters: list[Cluster] = []
    for key, keys in candidates.items():
        own = set() if isinstance(key, str) else {key}
        targets = []
        for k in _screen(keys, x):
            j = evidence.searched[k]
            rows = independent_rows(clusters, own | {j}, len(x)) if own else slice(None)
            has_levels = isinstance(evidence.columns[j].type, Levels)
            if j != key and _determines(keys[rows], x[rows, k], has_levels, len(candidates) * x.shape[1]):
                targets += [] if _is_threshold(evidence, key, keys, x[:, k]) else [j]
        if targets:
            clusters.append(Cluster(own | set(targets), _one_row_for_each(keys, evidence.values(targets))))
            if not _is_named_group(evidence, key):
                lookups.append(Lookup(evidence.writer.lookup(key, targets), key, targets))
    return lookups, clusters


def find_calendar_lookups(evidence: Evidence) -> list[Lookup]:
    """The lookups from a part of a date, such as its weekday, to the columns that repeat it."""
    lookups = []
    for key in evidence.searched_quantities(Date):
        days = evidence.limits.value(key)
        # Rows of the same date are not independent evidence, so each date counts once.
        rows = np.flatnonzero(_one_row_for_each(days, evidence.values(evidence.searched)))
        free = [j for j in evidence.searched if isinstance(evidence.columns[j].type, Levels | Integer)]
        for part in PARTS:
            rule = Lookup("", key, [], part=part)
            keys = rule.keys_of(evidence.limits)[rows]
            x = evidence.values(free)[rows]
            comes_round = (
                np.ptp(days[rows]) > _MIN_CYCLES * CYCLE_DAYS.get(part, DAYS_PER_MONTH)
                if len(rows)
                else False
            )
            targets = [
                free[k]
                for k in _screen(keys, x)
                if _determines(keys, x[:, k], False, len(PARTS) * len(free))
                and (comes_round or _is_a_name(keys, x[:, k], evidence.columns[free[k]]))
            ]
            if targets:
                lookups.append(
                    replace(rule, text=evidence.writer.lookup(key, targets, part), targets=targets)
                )
                free = [j for j in free if j not in targets]
    return lookups


def _is_a_name(keys: np.ndarray, values: np.ndarray, column: Column) -> bool:
    """Whether a column only names or numbers its keys, so that the lookup will hold in later cycles too."""
    majorities = Majorities.of(keys, values)
    if isinstance(column.type, Levels):
        return len(np.unique(majorities.values)) == len(majorities.keys) >= _MIN_KEYS
    return bool(np.ptp(majorities.values - majorities.keys) == 0)


def _is_threshold(evidence: Evidence, key: int | str, keys: np.ndarray, values: np.ndarray) -> bool:
    """Whether a key is a quantity, along which the values change only once or twice.

    That is a condition.
    """
    if isinstance(key, str) or not isinstance(evidence.columns[key].type, Integer):
        return False
    majorities = Majorities.of(keys, values).values
    return int(np.count_nonzero(np.diff(majorities[~np.isnan(majorities)]))) <= min(2, len(majorities) - 2)


def _is_named_group(evidence: Evidence, key: int | str) -> bool:
    """Whether it is a panel's group. The smoother serves those, and new tables may reuse their names."""
    encoder = evidence.encoder
    position = encoder.label_positions.get(key) if isinstance(key, str) else encoder.fields[key].position
    keys = encoder.keys
    return keys is not None and keys.groups == (position,) and (not keys.optional or encoder.is_past_only)


def _candidate_keys(evidence: Evidence) -> dict[int | str, np.ndarray]:
    """The ids, the categories and the dense whole numbers that repeat, those with most values first."""
    labels = evidence.limits.rows.labels or {}
    candidates: dict[int | str, np.ndarray] = {**labels}  # type: ignore[dict-item]
    for j in evidence.searched:
        if isinstance(evidence.columns[j].type, Category | Ordered | Integer | Date):
            candidates[j] = evidence.limits.value(j)
    sizes = {}
    for key, keys in candidates.items():
        known = keys[~np.isnan(keys)]
        distinct = np.unique(known)
        if _MIN_KEYS <= len(distinct) < len(known):
            is_label = isinstance(key, str) or evidence.columns[key].levels
            if is_label or len(distinct) >= _MIN_DENSITY * (distinct[-1] - distinct[0]):
                sizes[key] = len(distinct)
    return {key: candidates[key] for key in sorted(sizes, key=lambda key: -sizes[key])[:_MAX_KEYS]}


def _screen(keys: np.ndarray, x: np.ndarray) -> list[int]:
    """The columns that differ far less between two rows of one key than between any two rows."""
    order = keys.argsort(kind="stable")
    pairs = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    pairs = pairs[:: 1 + len(pairs) // _SCREENED_PAIRS]
    n_within = (np.abs(x[order[pairs]] - x[order[pairs + 1]]) > 0).sum(0)
    n_between = (np.abs(x[: len(pairs)] - x[1 : len(pairs) + 1]) > 0).sum(0)
    return np.flatnonzero(n_within < 0.3 * n_between).tolist()


def _determines(keys: np.ndarray, values: np.ndarray, has_levels: bool, n_tests: int) -> bool:
    """Whether the rows (rows,) of each key agree on a value."""
    is_known = ~np.isnan(keys + values)
    keys, values = keys[is_known], values[is_known]
    majorities = Majorities.of(keys, values)
    n_checks = len(keys) - len(majorities.keys)
    if n_checks == 0:
        return False
    _, value_index, counts = np.unique(values, return_inverse=True, return_counts=True)
    commonest_share = counts.max() / len(values)
    n_by_chance = n_checks * (1 - commonest_share)
    n_broken = int((majorities.totals - majorities.counts).sum())
    if has_levels:
        is_exception = np.abs(look_up(majorities.keys, majorities.values, keys) - values) > 0
        n_typos = int((is_exception & (counts[value_index] <= _MAX_TYPO_COUNT)).sum())
        n_broken -= n_typos if n_typos <= _MAX_TYPO_SHARE * n_checks else 0
    has_many_keys = np.count_nonzero(majorities.totals > 1) >= _MANY_KEYS
    max_broken = n_by_chance * (_MAX_SHARE_OF_CHANCE if has_many_keys else _MAX_SHARE_WITH_FEW_KEYS)
    is_strong = commonest_share <= _MAX_COMMONEST_SHARE and n_broken <= max_broken
    return is_strong and bool(is_beyond_chance(n_broken, n_by_chance, n_tests))


def _one_row_for_each(keys: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """A mask (rows,) with each key's most complete row."""
    order = np.lexsort((np.isnan(targets).sum(1), keys))
    is_first = np.zeros(len(keys), bool)
    is_first[order] = np.diff(keys[order], prepend=-np.inf) > 0
    return is_first
