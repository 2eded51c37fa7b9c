"""The review of some rows' repair: what is replaced in the end, and each suspect cell with its reason."""

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from conveyor.model.types import Integer, Number, Quantity
from conveyor.model.uncertainty.scores.error_patterns import is_sentinel
from conveyor.tables.cells.base import Cells, quoted
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.imputation.repair import Repaired
from conveyor.tables.review.channels import Expectation
from conveyor.tables.review.digits import read_compact_date, read_mistyped
from conveyor.tables.review.judging import Verdict, judge
from conveyor.tables.review.spelling import Correction, find_misspellings
from conveyor.tables.review.support import find_borne_out, find_code, find_recurring, find_totals
from conveyor.tables.review.vocabulary import Vocabularies
from conveyor.tables.rules.kinds.linear import OneOf, Sum
from conveyor.tables.rules.kinds.products import Product
from conveyor.tables.rules.limits import Limits
from conveyor.tables.schema.encoder import Field, TableEncoder
from conveyor.tables.schema.formats.levels import LevelFormat
from conveyor.tables.schema.formats.numbers import NumberFormat
from conveyor.tables.schema.kinds import is_named_like_a_code
from conveyor.tables.schema.values import Values

_MAX_TRIED_CODES = 200
# Lower probabilities are not shown. They still rank the cells, but are far too low in a table with many
# errors.
_MIN_CALIBRATED_PROBABILITY = 0.5


class SuspectStats(NamedTuple):
    """What the model expects of some rows' suspect cells. Each field is (rows, fields).

    Attributes:
        expected: a suspect's expected value, and NaN for any other cell.
        low, high: the ends of its 90% interval.
    """

    expected: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, model: TableModel, rows: Values, repaired: Repaired) -> "SuspectStats":
        is_suspect = repaired.is_suspect(model)
        stats = np.full((3, *is_suspect.shape), np.nan)
        # A panel's rows need their neighbours.
        taken = np.flatnonzero(is_suspect.any(1) | (model.is_panel and is_suspect.any()))
        if len(taken) > 0:
            hidden = model.hide(rows.take(taken), is_suspect[taken])._replace(gaps=is_suspect[taken])
            stats[:, taken] = [model.fill(hidden), *model.interval(hidden, 0.9)]
        return cls(np.where(repaired.flags, repaired.values, stats[0]), stats[1], stats[2])


class Suspect(NamedTuple):
    """One suspect cell.

    `row` counts within the reviewed rows, and the three values are written as cells.
    """

    row: int
    position: int
    probability: float
    expected: Any
    low: Any
    high: Any
    reason: str

    @property
    def shown_probability(self) -> float | None:
        """The probability that the cell is wrong, or None if it is too low to be well calibrated."""
        return self.probability if self.probability >= _MIN_CALIBRATED_PROBABILITY else None


class Review(NamedTuple):
    """The repair of some rows as it is to be written.

    Attributes:
        repaired: that of the model's fields.
        words: the same for the ids and texts in which words were mended, whose fields are `word_fields`.
        suspects: row by row.
        codes: by column name, a number that seems to stand for a gap in many cells. Those cells stay.
    """

    repaired: Repaired
    words: Repaired
    word_fields: list[Field]
    suspects: list[Suspect]
    codes: dict[str, float]

    def encoder(self, model: TableModel) -> TableEncoder:
        """An encoder that writes the model's fields, followed by those of the words."""
        return replace(model.encoder, fields=[*model.encoder.fields, *self.word_fields])

    def joined(self) -> Repaired:
        """Both repairs side by side, as `encoder` takes them."""
        return Repaired._make(map(np.hstack, zip(self.repaired, self.words, strict=True)))


class Reviewer:
    """Reviews the model's repair of some rows.

    Args:
        names, table: all the columns of the table.
        is_cautious: whether the posterior of the kinds of mistake decides. Without it, the scores alone
            decide, as they must for a given rate of false alarms.
    """

    def __init__(
        self,
        model: TableModel,
        names: Sequence[str],
        table: Sequence[Cells],
        rows: Values,
        *,
        is_cautious: bool,
    ) -> None:
        self.model = model
        self.table = table
        self.rows = rows
        self.is_cautious = is_cautious
        self.vocabularies = Vocabularies(model, names, table, rows)
        self._breaches = model.breaches(rows).by_rule
        self._deviations = model.calculator.deviation.numpy(force=True)[model.encoder.first_columns]

    def review(self, repaired: Repaired, stats: SuspectStats) -> Review:
        repaired = Repaired._make(array.copy() for array in repaired)
        is_suspect = ~np.isnan(stats.expected)
        is_cleared = self._find_cleared(stats, repaired.flags)
        repaired.scores[is_cleared] = 0
        codes = self._find_codes() if self.is_cautious else {}
        if self.is_cautious:
            is_cleared |= is_suspect & self._find_confirmed(is_suspect, codes)
        repaired.flags[is_cleared] = False
        repaired.values[is_cleared] = np.nan
        is_suspect &= ~is_cleared

        corrections = list({each[:2]: each for each in find_misspellings(self.vocabularies)}.values())
        suspects = [
            Suspect(row, position, probability, cell, cell, cell, reason)
            for row, position, cell, probability, reason in corrections
        ]
        field_at = {field.position: j for j, field in enumerate(self.model.encoder.fields)}
        for row, position, *_ in corrections:
            if position in field_at:
                is_suspect[row, field_at[position]] = False
        is_typo = is_suspect & np.isnan(self.rows.values)
        verdicts = [
            *judge(self.model, self.rows, is_suspect & ~is_typo, Expectation(*stats), repaired.scores),
            *(self._read_typo(row, j, stats) for row, j in np.argwhere(is_typo).tolist()),
        ]
        suspects += [self._enter(verdict, repaired, stats) for verdict in verdicts]
        word_fields = list(self._word_fields(corrections))
        words = Repaired(
            *(np.full((len(self.rows.values), len(word_fields)), fill) for fill in (np.nan, False, 0.0))
        )
        self._write(corrections, repaired, self.model.encoder.fields)
        self._write(corrections, words, word_fields)
        suspects.sort(key=lambda suspect: suspect[:2])
        fields = self.model.encoder.fields
        by_name = {fields[j].column.name: code for j, code in codes.items()}
        return Review(repaired, words, word_fields, suspects, by_name)

    def _find_cleared(self, stats: SuspectStats, flags: np.ndarray) -> np.ndarray:
        """A mask of the suspects that are codes, or that other rows bear out."""
        values = self.rows.values
        columns = [field.column for field in self.model.encoder.fields]
        is_suspect = ~np.isnan(stats.expected + values)
        rows, fields = is_suspect.nonzero()
        is_suspect[rows, fields] = ~is_sentinel(torch.from_numpy(values[rows, fields])).numpy()
        for rule, is_broken in self._breaches:
            is_suspect[np.ix_(is_broken, np.array(rule.fields))] = False
        is_code = np.array(
            [isinstance(column.type, Integer) and is_named_like_a_code(column.name) for column in columns]
        )
        is_quantity = np.array([isinstance(column.type, Quantity) for column in columns])
        if not self.is_cautious:
            return is_suspect & is_code
        is_borne_out = find_borne_out(
            self.vocabularies, is_suspect & is_quantity & ~is_code, stats.expected
        )
        return is_suspect & is_code | is_borne_out | find_recurring(values, is_suspect & ~flags)

    def _find_codes(self) -> dict[int, float]:
        """By field, a number that seems to stand for a gap.

        A number that its rows predict, such as a true wage of zero, does not count.
        """
        codes = {}
        for j, field in enumerate(self.model.encoder.fields):
            if isinstance(field.column.type, Number) and j not in self.model.encoder.key_fields:
                code = find_code(self.rows.values[:, j])
                is_plain = code is not None and _is_plain_code(np.array([code]), np.ones(1, bool))[0]
                if code is not None and not is_plain and not self._is_expected(j, code):
                    codes[j] = code
        return codes

    def _is_expected(self, j: int, value: float) -> bool:
        """Whether most cells with this value would be filled nearer to it than to any other value."""
        values = self.rows.values[:, j]
        rows = self.rows.take(np.flatnonzero(values == value)[:_MAX_TRIED_CODES])._replace(panel_index=None)
        hidden = np.zeros_like(rows.gaps)
        hidden[:, j] = True
        fills = self.model.fill(self.model.hide(rows, hidden)._replace(gaps=hidden))[:, j]
        return bool(
            np.median(np.abs(fills - value)) < np.nanmin(np.abs(values[values != value] - value)) / 2
        )

    def _find_confirmed(self, is_suspect: np.ndarray, codes: dict[int, float]) -> np.ndarray:
        """A mask of the cells that are totals, keep an equation, or have their column's code."""
        values = self.rows.values
        is_number = [isinstance(field.column.type, Number) for field in self.model.encoder.fields]
        is_confirmed = np.zeros_like(is_suspect)
        is_confirmed[find_totals(values, is_suspect & is_number & ~np.isnan(values))] = True
        limits = Limits(self.rows, self.model.domain_of)
        for rule in self.model.rules:
            if isinstance(rule, Sum | Product) and not isinstance(rule, OneOf):
                members = values[:, rule.fields]
                # A product with a zero holds whatever its other factors are.
                is_telling = ~np.isnan(members).any(1) & ((members != 0).all(1) | isinstance(rule, Sum))
                is_confirmed[np.ix_(is_telling & ~rule.is_broken(limits), np.array(rule.fields))] = True
        for j, code in codes.items():
            is_confirmed[:, j] |= values[:, j] == code
        return is_confirmed & ~np.isnan(values) & ~_is_plain_code(values, is_suspect)

    def _enter(self, verdict: Verdict, repaired: Repaired, stats: SuspectStats) -> Suspect:
        """A cell's entry among the suspects. Its repair changes in place to suit the verdict."""
        row, j, probability, value, reason, is_replaced = verdict
        _, position, cell_format = self.model.encoder.fields[j]
        broken = [rule.text for rule, is_broken in self._breaches if is_broken[row] and j in rule.fields]
        if broken:
            reason = f"Its row breaks the rule {broken[0]}. {reason}"
        if j in self.model.encoder.key_fields:
            # A last visit may come long after the others, so only an impossible time is replaced.
            is_replaced = is_replaced and repaired.flags[row, j]
        if self.is_cautious or np.isnan(self.rows.values[row, j]):
            repaired.flags[row, j] = is_replaced and value != self.rows.values[row, j]
        repaired.values[row, j] = value if repaired.flags[row, j] else np.nan
        ends = [min(stats.low[row, j], value), max(stats.high[row, j], value)]
        cells = cell_format.write(np.array([value, *ends]))
        return Suspect(row, position, probability, cells[0], cells[1], cells[2], reason)

    def _read_typo(self, row: int, j: int, stats: SuspectStats) -> Verdict:
        """The verdict on a cell that cannot be read."""
        column, position, cell_format = self.model.encoder.fields[j]
        cell = self.table[position][row]
        expected, low, high = (float(statistic[row, j]) for statistic in stats)
        if not isinstance(cell_format, NumberFormat):
            day = None if column.digits else read_compact_date(cell)
            if day is not None:
                return Verdict(row, j, 1.0, day, "It is a date without its dashes.", is_replaced=True)
            return Verdict(row, j, 1.0, expected, "It is not a date.", is_replaced=True)
        interval = (expected, min(low, expected), max(high, expected))
        reading = read_mistyped(str(cell), cell_format, interval, self._deviations[j])
        if reading is None:
            has_digits = any(sign.isdigit() for sign in str(cell))
            return Verdict(row, j, 1.0, expected, "It is not a number.", is_replaced=not has_digits)
        is_integer = isinstance(column.type, Integer)
        is_doubtful = is_integer and (reading.value % 1 != 0 or is_named_like_a_code(column.name))
        return Verdict(row, j, 1.0, reading.value, reading.reason, reading.is_sure and not is_doubtful)

    def _word_fields(self, corrections: list[Correction]) -> Iterator[Field]:
        """A field for each id or text that has corrections, whose levels are those."""
        for vocabulary in self.vocabularies.all if corrections else ():
            cells = [
                correction.cell for correction in corrections if correction.position == vocabulary.position
            ]
            if vocabulary.field is None and cells:
                yield Field(
                    vocabulary.column,
                    vocabulary.position,
                    LevelFormat([*dict.fromkeys(cells)], {}, boolean=False),
                )

    def _write(self, corrections: list[Correction], repaired: Repaired, fields: Sequence[Field]) -> None:
        """Enter those corrections that concern these fields in their repair."""
        index_of = {field.position: j for j, field in enumerate(fields)}
        rule = self.model.decision_rule
        for row, position, cell, probability, _ in corrections:
            if position in index_of:
                j = index_of[position]
                repaired.values[row, j] = fields[j].cell_format.read([cell])[0]
                repaired.flags[row, j] = True
                repaired.scores[row, j] = max(
                    repaired.scores[row, j], float(rule.score_at(min(probability, 0.999)))
                )


def _is_plain_code(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Those of some cells that hold a number such as -999, which nothing in their rows can confirm."""
    is_code = np.zeros_like(cells)
    is_code[cells] = is_sentinel(torch.from_numpy(values[cells])).numpy() & (np.abs(values[cells]) > 100)
    return is_code


def describe_code(name: str, code: float) -> str:
    return (
        f"In {quoted(name)}, {code:g} lies apart from all other values, and may be a code for a gap. Those "
        f"cells were kept. If it is one, add --missing {shlex.quote(f'{name}={code:g}')}, or give it in "
        "missing_values."
    )
