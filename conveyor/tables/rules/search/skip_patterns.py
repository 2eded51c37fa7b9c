"""Detection of skip patterns (structural missingness): blanks that are deliberate, and not lost values.

There are two kinds. In a column of remarks or ticks, every blank is deliberate. A follow-up question, such
as cigarettes a day, is deliberately blank where a filter question, such as "smoker", has certain answers.
"""

import math
import re
from typing import NamedTuple

import numpy as np

from conveyor.model.types import Angle, Boolean, Category, Date, Integer, Levels
from conveyor.tables.cells.base import counted, fold, listed, normalise_name, quoted
from conveyor.tables.rules.kinds.conditions import Blank, Comparison
from conveyor.tables.rules.notation.writing import RuleWriter
from conveyor.tables.schema.encoder import Field, TableEncoder
from conveyor.tables.schema.kinds import is_named_like_prose
from conveyor.tables.schema.values import Values

# Columns of the study's design are not filter questions: what one site or wave did not measure is missing.
_DESIGN_COLUMN_NAME = re.compile(
    r"(.* )?(site|cent(er|re)|hospital|clinic|lab|batch|plate|source|study|cohort|dataset|wave|round|visit"
    r"|year|month|week|day|period|country|city|station|sensor|device|instrument|machine|version|form)s?"
    r"( (id|name|code|no|number|type))?"
)
_TICK_MARKS = {"x", "×", "✓", "✔", "√", "☑", "✅", "✗", "✘", "*", "•"}

# Limits on the cost of counting.
_MAX_FILTER_LEVELS = 30
_MAX_ANSWER_FIELD_PAIRS = 2**23
_SCREENING_ROWS = 300

# The evidence that a filter question needs.
_MIN_ROWS = 10
_MIN_BLANKS_PER_ANSWER = 3
_MIN_EXPLAINED_SHARE = 0.15  # Of the follow-up question's blanks.
_MAX_RESPONSES_PER_BLANK = 0.02
_SIGNIFICANCE_LEVEL = 1e-4

# When a column is sparse. The shares are of blank cells, and the errors are relative to mean imputation's.
_VERY_SPARSE_SHARE = 0.9
_SPARSE_SHARE = 0.8
_PREDICTABLE_ERROR = 0.5
_UNPREDICTABLE_ERROR = 0.9
_MIN_CELLS_TO_TRUST_ERROR = 30


class _Answer(NamedTuple):
    """One value of a field that may be a filter question."""

    question: int
    value: float


class MissingnessCounts:
    """Contingency counts of each field's blanks against each possible filter answer, added up by chunk.

    Attributes:
        gap_counts: (fields,), the blanks in each field.
        answers: the candidate answers, of all fields.
        answer_counts: (answers,), the rows that have each answer.
        blank_counts: (answers, fields), how many of those rows are blank in each field.
        response_counts: (answers, fields), how many of those rows have a response in each field.
    """

    def __init__(self, encoder: TableEncoder) -> None:
        self.fields = encoder.fields
        self.writer = RuleWriter(encoder)
        self.n_rows = 0
        self.gap_counts = np.zeros(len(self.fields), int)
        self.answers = [
            _Answer(j, value)
            for j, field in enumerate(self.fields)
            if j not in encoder.key_fields
            for value in _candidate_answers(field)
        ]
        if len(self.answers) * len(self.fields) > _MAX_ANSWER_FIELD_PAIRS:
            self.answers = []
        self.answer_counts = np.zeros(len(self.answers), int)
        self.blank_counts = np.zeros((len(self.answers), len(self.fields)), np.int32)
        self.response_counts = np.zeros_like(self.blank_counts)

    def add(self, rows: Values) -> None:
        """Count one chunk."""
        # A short first chunk rules out most answers, which the remaining rows then skip.
        if self.n_rows == 0 and len(rows.gaps) > _SCREENING_ROWS:
            self.add(rows.take(slice(_SCREENING_ROWS)))
            rows = rows.take(slice(_SCREENING_ROWS, None))
        self.n_rows += len(rows.gaps)
        self.gap_counts += rows.gaps.sum(0)

        # A zero amount is not a response, since some people enter it where a question does not apply.
        has_levels = [bool(field.column.levels) for field in self.fields]
        responded = ~rows.gaps & ((rows.values != 0) | has_levels)
        for k, (question, value) in enumerate(self.answers):
            has_answer = rows.values[:, question] == value
            self.answer_counts[k] += np.count_nonzero(has_answer)
            # An answer is ruled out once every field has clearly more responses than blanks with it.
            if (self.response_counts[k] <= _MIN_ROWS + self.blank_counts[k]).any():
                self.blank_counts[k] += rows.gaps[has_answer].sum(0)
                self.response_counts[k] += responded[has_answer].sum(0)

    def find_patterns(self, errors: dict[str, float]) -> list[Blank]:
        """Find the likely skip patterns in the rows that were counted.

        Args:
            errors: each column's expected error by name, relative to that of mean imputation.
        """
        patterns = []
        is_partly_blank = (self.gap_counts > 0) & (self.gap_counts < self.n_rows)
        for j in np.flatnonzero(is_partly_blank).tolist():
            error = errors.get(self.fields[j].column.name, 1)
            if self._looks_like_remarks_or_ticks(j, error):
                cells = counted(int(self.n_rows - self.gap_counts[j]), "cell")
                reason = f"with {cells} in {self.n_rows:,} rows, it looks like remarks or ticks"
                patterns.append(Blank(self.writer.blank([], j), [], j, reason))
            else:
                patterns += self._find_filter_questions(j)
        return patterns

    def _looks_like_remarks_or_ticks(self, j: int, error: float) -> bool:
        """Whether field j seems to be filled in only where there is something to note."""
        column = self.fields[j].column
        if isinstance(column.type, Category) and set(map(fold, column.levels)) <= _TICK_MARKS:
            return True
        blank_share = self.gap_counts[j] / self.n_rows
        if blank_share <= 0.5:
            return False

        if column.levels == [1]:
            return True
        if isinstance(column.type, Levels):
            has_one_level = len(column.levels) == 1 or self._count_observed_answers(j) == 1
            if has_one_level or is_named_like_prose(column.name):
                return True

        n_known = self.n_rows - self.gap_counts[j]
        is_predictable = error < _PREDICTABLE_ERROR and n_known >= _MIN_CELLS_TO_TRUST_ERROR
        is_very_sparse = blank_share >= _VERY_SPARSE_SHARE and not is_predictable
        is_sparse_noise = blank_share >= _SPARSE_SHARE and error >= _UNPREDICTABLE_ERROR
        may_be_label = isinstance(column.type, Category) or n_known == 1 or len(column.levels) == 1
        return (is_very_sparse or is_sparse_noise) and may_be_label

    def _count_observed_answers(self, j: int) -> int:
        pairs = zip(self.answers, self.answer_counts, strict=True)
        return sum(1 for answer, count in pairs if answer.question == j and count > 0)

    def _find_filter_questions(self, j: int) -> list[Blank]:
        """Find the questions with answers that almost always leave field j blank, most significant first.

        For each question, the rows form a 2 × 2 table: with or without such an answer, and blank in field j
        or not. The test statistic is that table's hypergeometric probability, as in Fisher's exact test,
        with a Bonferroni correction for the number of pairs of an answer and a field.
        """
        blanks = self.blank_counts[:, j]
        causes_skip = (
            (self.response_counts[:, j] <= _MAX_RESPONSES_PER_BLANK * blanks)
            & (2 * blanks > self.answer_counts)
            & (blanks >= _MIN_BLANKS_PER_ANSWER)
        )
        candidates = np.flatnonzero(causes_skip).tolist()
        n_blank = int(self.gap_counts[j])
        n_known = self.n_rows - n_blank

        significant = []
        for question in {self.answers[k].question for k in candidates}:
            skip_answers = [k for k in candidates if self.answers[k].question == question]
            n_filtered = int(self.answer_counts[skip_answers].sum())
            n_explained = int(blanks[skip_answers].sum())
            n_exceptions = n_filtered - n_explained
            others_respond = 2 * (n_known - n_exceptions) > max(_MIN_ROWS, self.n_rows - n_filtered)
            if not others_respond or n_explained < max(_MIN_ROWS, _MIN_EXPLAINED_SHARE * n_blank):
                continue
            log_p = _log_binomial(n_blank, n_explained) + _log_binomial(n_known, n_exceptions)
            log_p += math.log(self.blank_counts.size) - _log_binomial(self.n_rows, n_filtered)
            if log_p < math.log(_SIGNIFICANCE_LEVEL):
                significant.append((log_p, question, skip_answers))
        return [self._build_pattern(j, question, answers) for _, question, answers in sorted(significant)]

    def _build_pattern(self, j: int, question: int, skip_answers: list[int]) -> Blank:
        """Describe that field j is skipped for these answers, which are indices into `self.answers`."""
        column, _, cell_format = self.fields[question]
        values = [self.answers[k].value for k in skip_answers]
        if isinstance(column.type, Levels):
            texts = [quoted(cell) for cell in cell_format.write(np.array(values))]
        else:
            texts = [f"{value:g}" for value in values]
        reason = f"it seems not to apply where {quoted(column.name)} is {listed(texts, 4, 'or')}"
        premises = [Comparison(question, "in", values)]
        return Blank(self.writer.blank(premises, j), premises, j, reason, misleads_trees=True)


def _candidate_answers(field: Field) -> list[float]:
    """A field's values that may cause another to be skipped: levels, integer codes, or a zero amount."""
    column = field.column
    if isinstance(column.type, Date | Angle):
        return []
    is_yes_or_no = isinstance(column.type, Boolean) or column.levels == [0, 1]
    if _DESIGN_COLUMN_NAME.fullmatch(normalise_name(column.name)) and not is_yes_or_no:
        return []
    if isinstance(column.type, Levels):
        if len(column.levels) > _MAX_FILTER_LEVELS:
            return []
        return [float(index) for index in range(len(column.levels))]
    if isinstance(column.type, Integer) and column.levels:
        return [float(level) for level in column.levels]
    return [0.0]


def _log_binomial(n: int, k: int) -> float:
    """The logarithm of the binomial coefficient n! / (k! (n - k)!)."""
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
