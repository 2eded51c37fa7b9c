"""Lookups: functional dependencies from a key, such as `brewery_id -> state`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from conveyor.model.types import Date
from conveyor.tables.rules.base import Rule, Settler, Training
from conveyor.tables.rules.limits import Limits
from conveyor.tables.rules.program import Program, Span

_MAX_TRIED_KEYS = 100


class Majorities(NamedTuple):
    """For each distinct key, in rising order: its commonest value, that value's count, and all its rows.

    The value is NaN unless more than half of the key's rows have it.
    """

    keys: np.ndarray
    values: np.ndarray
    counts: np.ndarray
    totals: np.ndarray

    @classmethod
    def of(cls, keys: np.ndarray, values: np.ndarray) -> "Majorities":
        """Count the rows (rows,) in which both are known."""
        is_known = ~(np.isnan(keys) | np.isnan(values))
        order = np.lexsort((values[is_known], keys[is_known]))
        keys, values = keys[is_known][order], values[is_known][order]
        starts_key = np.diff(keys, prepend=np.nan) != 0
        pair_starts = np.flatnonzero(starts_key | (np.diff(values, prepend=np.nan) != 0))
        pair_counts = np.diff(pair_starts, append=len(keys))
        key_of_pair = starts_key.cumsum()[pair_starts] - 1
        totals = np.diff(np.flatnonzero(starts_key), append=len(keys))

        counts = np.zeros(len(totals), int)
        np.maximum.at(counts, key_of_pair, pair_counts)
        majorities = np.full(len(totals), np.nan)
        is_majority = 2 * pair_counts > totals[key_of_pair]
        majorities[key_of_pair[is_majority]] = values[pair_starts[is_majority]]
        return cls(keys[starts_key], majorities, counts, totals)


def look_up(keys: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The values of some `wanted` keys in a table that is sorted by key, with NaN for those it lacks."""
    if len(keys) == 0:
        return np.full(len(wanted), np.nan)
    places = keys.searchsorted(wanted).clip(max=len(keys) - 1)
    return np.where(keys[places] == wanted, values[places], np.nan)


@dataclass(frozen=True)
class Lookup(Rule):
    """All rows with one key have the same value in each target.

    A key's values are those of the fit. For a key that the fit has not seen, its other rows tell.

    Attributes:
        key: a field, or the name of an id or a text, whose cells are hashed.
        tables: for each target, the fit's keys in rising order, and their values.
        part: if the key is a date, that part of it which counts, as in `weekday(date) -> day`.
        lone_keys: those for which a single row of the fit told some target.
    """

    key: int | str
    targets: list[int]
    tables: list[list[list[float]]] = field(default_factory=list)
    part: str = ""
    lone_keys: list[float] = field(default_factory=list)

    @property
    def fields(self) -> Sequence[int]:
        return self.targets if isinstance(self.key, str) else [self.key, *self.targets]

    @property
    def is_beyond_the_neurons(self) -> bool:
        return isinstance(self.key, str) or bool(self.part)

    @cached_property
    def _arrays(self) -> dict[int, np.ndarray]:
        return {j: np.array(table, float) for j, table in zip(self.targets, self.tables, strict=True)}

    def fitted(self, training: Training) -> "Lookup":
        tables = []
        lone_keys: set[float] = set()
        for j in self.targets:
            keys, values, counts, _ = Majorities.of(self.keys_of(training.many), training.many.value(j))
            has_majority = ~np.isnan(values)
            tables.append([keys[has_majority].tolist(), values[has_majority].tolist()])
            lone_keys.update(keys[has_majority & (counts == 1)].tolist())
        return replace(self, tables=tables, lone_keys=[] if self.is_given else sorted(lone_keys))

    def accuses(self, limits: Limits) -> np.ndarray:
        """A breach does not count where the key's value rests on a single row of the fit."""
        return ~np.isin(self.keys_of(limits), self.lone_keys)

    def keys_of(self, limits: Limits) -> np.ndarray:
        """The rows' keys (rows,), with NaN where there is none."""
        if isinstance(self.key, str):
            return (limits.rows.labels or {}).get(self.key, np.full(len(limits), np.nan))
        keys = limits.value(self.key)
        column = limits.domain_of(self.key).column
        if self.part and isinstance(column.type, Date):
            return column.type.part(self.part, keys)
        return keys

    def expected(self, limits: Limits, j: int) -> np.ndarray:
        """A target's values (rows,) by the fit's table."""
        keys, values = self._arrays[j]
        return look_up(keys, values, self.keys_of(limits))

    def is_broken(self, limits: Limits) -> np.ndarray:
        is_broken = np.zeros(len(limits), bool)
        for j in self.targets:
            is_broken |= np.abs(self.expected(limits, j) - limits.value(j)) > 0
        return is_broken

    def candidates(self, j: int) -> Sequence[float]:
        return self.tables[0][0] if j == self.key and not self.part else ()

    def settle(self, settler: Settler, rows: np.ndarray) -> None:
        """Where a numeric key and a target are both gaps, settle the target first, by its own estimate.

        A filled number is only an estimate of a key.
        """
        if (
            isinstance(self.key, int)
            and not self.part
            and not settler.limits.domain_of(self.key).column.levels
        ):
            for j in self.targets:
                has_gaps = rows & settler.limits.is_open(j) & settler.limits.is_open(self.key)
                if has_gaps.any():
                    settler.settle(j, has_gaps)
                    rows = rows & ~has_gaps
        super().settle(settler, rows)

    def constrain(self, program: Program, row: Limits) -> None:
        key = self.key
        if isinstance(key, str) or self.part or key not in program.domains:
            if isinstance(key, int):
                program.require({key: 1}, program.values[key], program.values[key])
            for j in self.targets:
                (value,) = self.expected(row.completed_by(program.values[None]), j)
                program.require_any([[Span(j, value, value)]] if np.isfinite(value) else [[]])
            return
        for j, (keys, values) in self._arrays.items():
            is_possible = row.is_open(j)[0] | ~(np.abs(values - program.values[j]) > 0)
            distances = np.where(is_possible, np.abs(keys - program.values[key]), np.inf)
            nearest = distances.argsort(kind="stable")[: min(_MAX_TRIED_KEYS, int(is_possible.sum()))]
            program.require_any(
                [Span(key, keys[k], keys[k]), Span(j, values[k], values[k])] for k in nearest
            )

    def suspect_cells(self, limits: Limits) -> dict[int, np.ndarray]:
        differs = {j: np.abs(self.expected(limits, j) - limits.value(j)) > 0 for j in self.targets}
        return super().suspect_cells(limits) | differs

    def narrow(self, limits: Limits) -> None:
        for j in self.targets:
            if j in limits.open_fields():
                expected = self.expected(limits, j)
                limits.restrict(j, expected, expected)

    def narrow_across_rows(self, limits: Limits) -> None:
        if limits.rows.is_past_only or len(limits) < 2:
            return
        keys = self.keys_of(limits)
        for j in self.targets:
            rows = np.flatnonzero(limits.is_open(j) & ~np.isnan(keys))
            unseen = rows[np.isnan(look_up(self._arrays[j][0], self._arrays[j][1], keys[rows]))]
            if len(unseen) > 0:
                is_peer = np.isin(keys, keys[unseen])
                majorities = Majorities.of(keys[is_peer], limits.value(j)[is_peer])
                expected = np.full(len(limits), np.nan)
                expected[unseen] = look_up(majorities.keys, majorities.values, keys[unseen])
                limits.restrict(j, expected, expected)
