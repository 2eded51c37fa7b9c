"""The review of some rows' repair: what is replaced in the end, and each suspect cell with its reason."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from conveyor.model.types import Integer, Quantity
from conveyor.model.uncertainty.scores.error_patterns import is_sentinel
from conveyor.tables.cells.base import Cells, quoted
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.imputation.repair import Repaired
from conveyor.tables.review.digits import Expectation, read_compact_date, read_mistyped
from conveyor.tables.review.reasons import Explanation, explain
from conveyor.tables.review.spelling import Correction, find_misspellings
from conveyor.tables.review.support import find_borne_out, find_recurring, has_company
from conveyor.tables.review.vocabulary import Vocabularies
from conveyor.tables.schema.encoder import Field, TableEncoder
from conveyor.tables.schema.formats.levels import LevelFormat
from conveyor.tables.schema.formats.numbers import NumberFormat
from conveyor.tables.schema.kinds import is_named_like_a_code
from conveyor.tables.schema.values import Values

# Where a row tells a column only loosely, odd values are its nature, and a surprise alone replaces none.
_MAX_RELATIVE_ERROR = 0.35
# A column whose range spans so many deviations has a long tail.
_LONG_TAIL = 7.5
# A value belongs to it if so many others are at most so many times smaller.
_MIN_CELLS_IN_TAIL = 3
_MAX_STEP_IN_TAIL = 3
# A level is replaced only if it is all but impossible. Real labels contradict their rows now and then.
_MIN_PROBABILITY_FOR_LEVELS = 0.99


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


class Review(NamedTuple):
    """The repair of some rows as it is to be written.

    Attributes:
        repaired: that of the model's fields.
        words: the same for the ids and texts in which words were mended, whose fields are `word_fields`.
        suspects: row by row.
    """

    repaired: Repaired
    words: Repaired
    word_fields: list[Field]
    suspects: list[Suspect]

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
        is_cautious: whether to keep the cells that only surprise the model. Without it, the scores alone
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
        self._observed_range = model.observed_range()
        self._deviations = model.calculator.deviation.numpy(force=True)[model.encoder.first_columns]
        self._relative_errors = model.relative_errors()

    def review(self, repaired: Repaired, stats: SuspectStats) -> Review:
        repaired = Repaired._make(array.copy() for array in repaired)
        is_cleared = self._find_cleared(stats, repaired.flags)
        repaired.flags[is_cleared] = False
        repaired.values[is_cleared] = np.nan
        repaired.scores[is_cleared] = 0

        corrected = {correction[:2]: correction for correction in find_misspellings(self.vocabularies)}
        corrections = list(corrected.values())
        suspects = [
            Suspect(row, position, probability, cell, cell, cell, reason)
            for row, position, cell, probability, reason in corrections
        ]
        probabilities = repaired.error_probabilities(self.model)
        for row, j in np.argwhere(~np.isnan(stats.expected) & ~is_cleared).tolist():
            if (row, self.model.encoder.fields[j].position) not in corrected:
                expectation = Expectation(*(float(statistic[row, j]) for statistic in stats))
                is_alone = not has_company(self.rows.values[:, j], stats.expected[:, j], row)
                suspects.append(
                    self._judge(repaired, (row, j), float(probabilities[row, j]), expectation, is_alone)
                )
        word_fields = list(self._word_fields(corrections))
        words = Repaired(
            *(np.full((len(self.rows.values), len(word_fields)), fill) for fill in (np.nan, False, 0.0))
        )
        self._write(corrections, repaired, self.model.encoder.fields)
        self._write(corrections, words, word_fields)
        return Review(repaired, words, word_fields, sorted(suspects, key=lambda suspect: suspect[:2]))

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

    def _judge(
        self,
        repaired: Repaired,
        cell: tuple[int, int],
        probability: float,
        expectation: Expectation,
        is_alone: bool,
    ) -> Suspect:
        """A cell's entry among the suspects. Its repair changes in place, if the model's does not stand."""
        row, j = cell
        _, position, cell_format = self.model.encoder.fields[j]
        value = self.rows.values[row, j]
        expected, low, high = expectation
        expectation = Expectation(expected, min(low, expected), max(high, expected))
        if np.isnan(value):
            expected, (reason, is_replaced) = self._read_typo(self.table[position][row], j, expectation)
        else:
            reason, is_replaced = self._explain(value, j, probability, expectation, is_alone)
            is_replaced |= not self.is_cautious
        broken = [rule.text for rule, is_broken in self._breaches if is_broken[row] and j in rule.fields]
        if broken:
            reason = f"Its row breaks the rule {broken[0]}. {reason}"
        repaired.flags[row, j] &= is_replaced or bool(broken)
        repaired.values[row, j] = expected if repaired.flags[row, j] else np.nan
        cells = cell_format.write(np.array([expected, min(low, expected), max(high, expected)]))
        return Suspect(row, position, probability, cells[0], cells[1], cells[2], reason)

    def _explain(
        self, value: float, j: int, probability: float, expectation: Expectation, is_alone: bool
    ) -> Explanation:
        column, _, cell_format = self.model.encoder.fields[j]
        if not isinstance(column.type, Quantity):
            if value == expectation.value:
                return Explanation("It is rare among rows like this one.")
            (cell,) = cell_format.write(np.array([expectation.value]))
            return Explanation(
                f"Rows like this one have {quoted(cell)}.", probability >= _MIN_PROBABILITY_FOR_LEVELS
            )
        is_told_well = self._relative_errors.get(column.name, 0) <= _MAX_RELATIVE_ERROR
        low, high = self._observed_range[:, j]
        has_long_tail = high - low > _LONG_TAIL * self._deviations[j]
        reason, is_evident = explain(value, expectation, self._observed_range[:, j], column.type)
        n_as_large = np.count_nonzero(self.rows.values[:, j] > value / _MAX_STEP_IN_TAIL)
        if has_long_tail and not is_told_well and value > 0 and n_as_large > _MIN_CELLS_IN_TAIL:
            # Among large incomes, some seem ten times too large by chance.
            is_evident = bool(is_sentinel(torch.tensor(value)))
        is_label = len(column.levels) == 2 and value in column.levels
        return Explanation(
            reason,
            is_evident
            or (probability >= _MIN_PROBABILITY_FOR_LEVELS if is_label else is_told_well and is_alone),
        )

    def _read_typo(self, cell: Any, j: int, expectation: Expectation) -> tuple[float, Explanation]:
        """The value for a cell that cannot be read, and whether it may be written."""
        column, _, cell_format = self.model.encoder.fields[j]
        if not isinstance(cell_format, NumberFormat):
            day = read_compact_date(cell)
            if day is not None:
                return day, Explanation("It is a date without its dashes.", is_evident=True)
            return expectation.value, Explanation("It is not a date.", is_evident=True)
        reading = read_mistyped(str(cell), cell_format, expectation, self._deviations[j])
        if reading is None:
            has_digits = any(sign.isdigit() for sign in str(cell))
            return expectation.value, Explanation("It is not a number.", is_evident=not has_digits)
        is_guessed_code = is_named_like_a_code(column.name) and isinstance(column.type, Integer)
        is_valid = not isinstance(column.type, Integer) or reading.value % 1 == 0
        return reading.value, Explanation(
            reading.reason, reading.is_sure and is_valid and not is_guessed_code
        )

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
