"""Blanks that are no gaps: a column of remarks or ticks, and a question that does not apply."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from conveyor.model.column import LEVELLED
from conveyor.tables.cells.base import counted, fold, listed, quoted, words
from conveyor.tables.schema.encoder import Field, TableEncoder
from conveyor.tables.schema.kinds import is_named_like_prose
from conveyor.tables.schema.values import Values

# What one site or wave did not measure is missing all the same.
_SETTING = re.compile(
    r"(.* )?(site|cent(er|re)|hospital|clinic|lab|batch|plate|source|study|cohort|dataset|wave|round|visit"
    r"|year|month|week|day|period|country|city|station|sensor|device|instrument|machine|version|form)s?"
    r"( (id|name|code|no|number|type))?"
)
_MARKS = {"x", "×", "✓", "✔", "√", "☑", "✅", "✗", "✘", "*", "•"}
_MOST_ANSWERS, _MOST_PAIRS = 30, 2**23
_FIRST_ROWS = 300
_FEWEST_ROWS, _FEWEST_OF_AN_ANSWER = 10, 3
_LEAST_EXPLAINED = 0.15
_BY_CHANCE = 1e-4
_EXCEPTIONS = 0.02
_NEARLY_ALL, _MOST = 0.9, 0.8
_WELL_TOLD, _HARDLY_TOLD, _FEWEST_TO_TELL = 0.5, 0.9, 30


class SkipPattern(NamedTuple):
    """A guess that a field's blanks are meant. The names of these fields are a piece of the saved format.

    Attributes:
        question: the field whose `answers` go with the blank, or None if all its blanks are meant.
        otherwise: the commonest of that field's other answers, if it has few.
    """

    field: int
    reason: str
    question: int | None = None
    answers: Sequence[float] = ()
    otherwise: float | None = None


def settled(blanks: Sequence[SkipPattern], rows: Values, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """New values (rows, fields) that agree with the guesses, and a mask of the blanks that are meant.

    Whoever gave a number of cigarettes is not filled in as a non-smoker.
    """
    new, meant = new.copy(), np.zeros_like(rows.gaps)
    for field, _, question, answers, otherwise in blanks:
        if question is not None and otherwise is not None:
            new[np.isin(new[:, question], answers) & ~rows.gaps[:, field], question] = otherwise
    for field, _, question, answers, _ in blanks:
        if question is None:
            meant[:, field] = True
        else:
            given = np.where(np.isnan(new[:, question]), rows.values[:, question], new[:, question])
            meant[:, field] |= np.isin(given, answers)
    return new, meant & rows.gaps


class MissingnessCounts:
    """Counts, chunk by chunk, each field's blanks, and its blanks and cells beside each answer."""

    def __init__(self, encoder: TableEncoder) -> None:
        self.fields, self.rows = encoder.fields, 0
        self.gaps = np.zeros(len(encoder.fields), int)
        self.answers = [
            (j, answer)
            for j, field in enumerate(encoder.fields)
            if j not in encoder.key_fields
            for answer in _answers(field)
        ]
        if len(self.answers) * len(self.fields) > _MOST_PAIRS:
            self.answers = []
        self.times = np.zeros(len(self.answers), int)
        self.blank, self.written = np.zeros((2, len(self.answers), len(encoder.fields)), np.int32)

    def add(self, rows: Values) -> None:
        if self.rows == 0 and len(rows.gaps) > _FIRST_ROWS:  # These rule out most answers.
            self.add(rows.take(slice(_FIRST_ROWS)))
            rows = rows.take(slice(_FIRST_ROWS, None))
        self.rows, self.gaps = self.rows + len(rows.gaps), self.gaps + rows.gaps.sum(0)
        # Some answer a question that does not apply with a zero.
        written = ~rows.gaps & ((rows.values != 0) | [bool(own.column.levels) for own in self.fields])
        for k, (j, answer) in enumerate(self.answers):
            given = rows.values[:, j] == answer
            self.times[k] += np.count_nonzero(given)
            # An answer beside which every field is often written in is of no more interest.
            if (self.written[k] <= _FEWEST_ROWS + self.blank[k]).any():
                self.blank[k] += rows.gaps[given].sum(0)
                self.written[k] += written[given].sum(0)

    def guesses(self, errors: dict[str, float]) -> list[SkipPattern]:
        """
        Args:
            errors: each column's expected error, as a share of its mean's.
        """
        found = []
        for j in np.flatnonzero((self.gaps > 0) & (self.gaps < self.rows)).tolist():
            whole = self._remarks(j, errors.get(self.fields[j].column.name, 1))
            found += [SkipPattern(j, whole)] if whole else self._questions(j)
        return found

    def _remarks(self, j: int, error: float) -> str:
        column, share = self.fields[j].column, self.gaps[j] / self.rows
        known, is_words = self.rows - self.gaps[j], column.kind in LEVELLED
        answers = [
            own for (k, own), times in zip(self.answers, self.times, strict=True) if k == j and times
        ]
        is_tick = column.levels == [1] or (is_words and 1 in (len(column.levels), len(answers)))
        is_told = error < _WELL_TOLD and known >= _FEWEST_TO_TELL
        is_sparse = (share >= _NEARLY_ALL and not is_told) or (share >= _MOST and error >= _HARDLY_TOLD)
        is_rare = is_sparse and (column.kind == "category" or known == 1 or len(column.levels) == 1)
        is_remark = is_words and is_named_like_prose(column.name)
        is_marked = column.kind == "category" and {*map(fold, column.levels)} <= _MARKS
        if is_marked or (share > 0.5 and (is_tick or is_rare or is_remark)):
            return (
                f"with {counted(int(known), 'cell')} in {self.rows:,} rows, it looks like remarks or ticks"
            )
        return ""

    def _questions(self, j: int) -> list[SkipPattern]:
        """The answers that go with all blanks far too often for chance, the most telling first."""
        blanks, found = int(self.gaps[j]), []
        blank, written = self.blank[:, j], self.written[:, j]
        is_always = (written <= _EXCEPTIONS * blank) & (2 * blank > self.times)
        always = np.flatnonzero(is_always & (blank >= _FEWEST_OF_AN_ANSWER)).tolist()
        for question in {self.answers[k][0] for k in always}:
            own = [k for k in always if self.answers[k][0] == question]
            count, asked = int(blank[own].sum()), int(self.times[own].sum())
            known, exceptions = self.rows - blanks, asked - count
            is_answered = 2 * (known - exceptions) > max(_FEWEST_ROWS, self.rows - asked)
            if not is_answered or count < max(_FEWEST_ROWS, _LEAST_EXPLAINED * blanks):
                continue
            # Fisher's chance of such a table, for the best of all the pairs of answers and fields.
            chance = _log_choices(blanks, count) + _log_choices(known, exceptions)
            chance += math.log(self.blank.size) - _log_choices(self.rows, asked)
            if chance < math.log(_BY_CHANCE):
                found.append((chance, self._blank(j, question, own)))
        return [blank for _, blank in sorted(found, key=lambda pair: (pair[0], pair[1].question))]

    def _blank(self, j: int, question: int, always: list[int]) -> SkipPattern:
        column, _, cell_format = self.fields[question]
        answers = [self.answers[k][1] for k in always]
        others = [k for k, (own, _) in enumerate(self.answers) if own == question and k not in always]
        texts = [f"{own:g}" for own in answers]
        texts = [*map(quoted, cell_format.write(np.array(answers)))] if column.kind in LEVELLED else texts
        reason = f"it seems not to apply where {quoted(column.name)} is {listed(texts, 4, 'or')}"
        usual = self.answers[max(others, key=self.times.__getitem__)][1] if others else None
        return SkipPattern(j, reason, question, answers, usual)


def _answers(field: Field) -> list[float]:
    """The values that may settle whether another question is asked: levels, codes, or an amount's zero."""
    column = field.column
    is_yes_or_no = column.kind == "boolean" or column.levels == [0, 1]
    if (_SETTING.fullmatch(" ".join(words(column.name))) and not is_yes_or_no) or column.kind == "date":
        return []
    if column.kind in LEVELLED:
        return [*map(float, range(len(column.levels)))] if len(column.levels) <= _MOST_ANSWERS else []
    return [*map(float, column.levels)] if column.kind == "integer" and column.levels else [0.0]


def _log_choices(among: int, count: int) -> float:
    return math.lgamma(among + 1) - math.lgamma(count + 1) - math.lgamma(among - count + 1)
