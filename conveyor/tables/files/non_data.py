"""Heuristics that recognise what is not data in and around a table: side notes, subtotals and footers."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from conveyor.tables.cells.base import fold, is_blank
from conveyor.tables.files.layout import Row, classify_cell, is_comment

MAX_FOOTER_ROWS = 20

_MIN_TABLE_ROWS = 10  # Stray cells and notes are recognised only after this many rows of data.
_MIN_DISTANT_BLANK_ROWS = 10  # After this many blank rows, an almost empty row is a stray cell.

_TOTAL = re.compile(r"((grand )?totals?( [^\W\d]+)?|sum|summe|gesamt|average|mean)\s?:?")
# Max is also a name and SD a state, so these labels count only below another footer row.
_STATISTIC = re.compile(r"(avg|median|min|max|count|n|sd|std|std\.? ?dev\.?|standard deviation)\s?:?")
_FOOTNOTE_START = re.compile(r"[^\W\d]+: |[#*†‡]+ ?\w")  # As in "Source: ..." and "* Estimated".
_SUBTOTALS = ("Subtotal", "SUBTOTAL", "subtotal", "Sub-total")


class NonDataRegions(NamedTuple):
    """The rules that separate one table's data from the notes, subtotals and footers around it.

    Attributes:
        header: the header's cells, which are blank if the table has no header.
        numeric: the positions of the columns of numbers and dates.
        beside: the positions of the columns that hold notes beside the table.
        detect_strays: whether stray cells, section headings and unmarked notes are looked for.
    """

    header: Row
    numeric: Sequence[int]
    beside: frozenset[int]
    detect_strays: bool

    @classmethod
    def of(
        cls, header: Row, body: Sequence[Row], numeric: Sequence[int], every_gap: bool
    ) -> "NonDataRegions":
        """Set up the rules from the header and the first data rows.

        Args:
            every_gap: take stray cells and side notes for data.
        """
        note_columns = frozenset[int]() if every_gap else _find_note_columns(header, body)
        return cls(header, numeric, beside=note_columns, detect_strays=not every_gap)

    @property
    def data_columns(self) -> list[int]:
        """The positions of the columns that belong to the table."""
        return [j for j in range(len(self.header)) if j not in self.beside]

    def is_data(self, row: Row) -> bool:
        """Whether a row is none of: blank, a section heading, a repeated header, a subtotal, a comment."""
        filled = self._find_filled(row)
        is_empty = not filled and (self.detect_strays or all(map(is_blank, row)))
        # In a table of one column, a blank cell is a gap.
        if is_empty and (len(self.header) > 1 or not row):
            return False
        if self._is_section_heading(row, filled) or row == self.header:
            return False
        if isinstance(row[0], str) and row[0].startswith(_SUBTOTALS):
            return False
        return not (len(row) < len(self.header) and is_comment(row))

    def end(self, rows: Sequence[Row], numbers: Sequence[int]) -> int:
        """Return how many of a table's last rows come before its totals, footnotes and stray cells.

        Args:
            rows: the last rows that `is_data` accepts.
            numbers: their positions in the file, from which the blank rows between them are inferred.
        """
        n_data_rows = len(rows)
        if len(self.header) <= 1:
            return n_data_rows
        n_remaining = len(rows)
        while n_remaining > max(1, len(rows) - MAX_FOOTER_ROWS):
            n_footer_rows = self._count_footer_rows(rows[:n_remaining], numbers[:n_remaining])
            if n_footer_rows:
                n_remaining -= n_footer_rows
                n_data_rows = n_remaining
            elif _starts_with_statistic(rows[n_remaining - 1]):
                n_remaining -= 1  # It is dropped only if a footer row turns up above it.
            else:
                break
        return n_data_rows

    def _find_filled(self, row: Row) -> list[int]:
        """Return the positions of the data columns in which a row is not blank."""
        cells = row[: len(self.header)]
        return [j for j, cell in enumerate(cells) if j not in self.beside and not is_blank(cell)]

    def _is_section_heading(self, row: Row, filled: list[int]) -> bool:
        """Whether a row's only cell is a word in a numeric column, in a table of three columns or more."""
        if not self.detect_strays or len(filled) != 1 or len(self.data_columns) <= 2:
            return False
        (position,) = filled
        return position in self.numeric and classify_cell(row[position]) == "word"

    def _count_footer_rows(self, rows: Sequence[Row], numbers: Sequence[int]) -> int:
        """Count the last rows that a single rule recognises as not data."""
        if self._ends_in_total_or_footnote(rows, numbers):
            return 1
        if not self.detect_strays:
            return 0
        if self._ends_in_stray_cells(rows, numbers):
            return 1
        return self._count_trailing_notes(rows)

    def _ends_in_total_or_footnote(self, rows: Sequence[Row], numbers: Sequence[int]) -> bool:
        """Whether the last row is labelled as a total, or consists of one cell of prose."""
        last_row = rows[-1]
        position, *other_positions = [j for j, cell in enumerate(last_row) if not is_blank(cell)]
        label = fold(last_row[position])
        if _TOTAL.fullmatch(label):
            # A label such as "average" is a level if its column has it further up.
            return not any(position < len(row) and fold(row[position]) == label for row in rows[:-1])

        last_full = self._find_last_row_wider_than(1, rows)
        is_set_apart = last_full is not None and _count_skipped_rows(numbers[last_full:]) > 0
        min_words = 2 if is_set_apart else 5
        is_prose = len(label.split()) >= min_words or _FOOTNOTE_START.match(label) is not None
        is_lone_word = not other_positions and classify_cell(last_row[position]) == "word"
        return is_lone_word and (len(last_row) == 1 or is_prose)

    def _ends_in_stray_cells(self, rows: Sequence[Row], numbers: Sequence[int]) -> bool:
        """Whether the last row has a cell or two, lies below a blank row, and is unlike the rows above."""
        max_stray_cells = min(2, len(self.data_columns) // 2)
        last_full = self._find_last_row_wider_than(max_stray_cells, rows)
        if last_full is None:
            return False
        n_table_rows = last_full + 1
        if not _MIN_TABLE_ROWS <= n_table_rows < len(rows):
            return False
        n_blank_rows = _count_skipped_rows(numbers[last_full:])
        if n_blank_rows == 0:
            return False

        last_row = rows[-1]
        has_misplaced_word = any(
            classify_cell(last_row[j]) == "word" for j in self.numeric if j < len(last_row)
        )
        table_is_contiguous = _count_skipped_rows(numbers[:n_table_rows]) == 0
        min_filled_in_table = min(len(self._find_filled(row)) for row in rows[:n_table_rows])
        is_much_emptier = min_filled_in_table > len(self._find_filled(last_row)) + 1
        return (
            has_misplaced_word
            or (table_is_contiguous and is_much_emptier)
            or n_blank_rows >= _MIN_DISTANT_BLANK_ROWS
        )

    def _count_trailing_notes(self, rows: Sequence[Row]) -> int:
        """Count the last rows that hold only a label such as "Checked by:", or words seen nowhere above.

        They count only if one of them has a label or a word in a numeric column, and every row above them
        fills more than two cells.
        """
        max_note_cells = min(2, len(self.data_columns) - 2)
        first_possible = max(_MIN_TABLE_ROWS, len(rows) - MAX_FOOTER_ROWS)
        n_notes = 0
        has_evidence = False
        for index in reversed(range(first_possible, len(rows))):
            row = rows[index]
            filled = self._find_filled(row)
            if not 0 < len(filled) <= max_note_cells:
                break
            has_label = str(row[filled[0]]).rstrip().endswith(":")
            is_new = all(above[j : j + 1] != row[j : j + 1] for j in filled for above in rows[:index])
            is_prose = all(_is_word_without_digits(row[j]) for j in filled)
            if not (is_new and (has_label or is_prose)):
                break
            n_notes += 1
            if has_label or any(j in self.numeric for j in filled):
                has_evidence = True

        table_rows = rows[: len(rows) - n_notes]
        if has_evidence and all(len(self._find_filled(row)) > 2 for row in table_rows):
            return n_notes
        return 0

    def _find_last_row_wider_than(self, n_cells: int, rows: Sequence[Row]) -> int | None:
        """Return the index of the last row that fills more than `n_cells` data columns, if there is one."""
        for index in reversed(range(len(rows))):
            if len(self._find_filled(rows[index])) > n_cells:
                return index
        return None


def _find_note_columns(header: Row, body: Sequence[Row]) -> frozenset[int]:
    """Find the columns of notes beside a table.

    Such a column is mostly blank. It either has no name, or lies beyond an empty separating column and
    ends in the upper half of the rows.
    """
    n_names = sum(not is_blank(name) for name in header)
    if n_names <= 1:
        return frozenset()
    note_columns = set()
    passed_data = False
    passed_separator = False
    for j, name in enumerate(header):
        filled_rows = [i for i, row in enumerate(body) if j < len(row) and not is_blank(row[j])]
        is_mostly_blank = 2 * len(filled_rows) < len(body)
        ends_early = 2 * max(filled_rows, default=0) < len(body)
        if is_mostly_blank and (is_blank(name) or (passed_separator and ends_early)):
            note_columns.add(j)
        if filled_rows:
            passed_data = True
        elif passed_data and is_blank(name):
            passed_separator = True
    return frozenset(note_columns)


def _count_skipped_rows(numbers: Sequence[int]) -> int:
    """Count the row numbers that are absent between the first and the last of these."""
    return numbers[-1] - numbers[0] + 1 - len(numbers)


def _starts_with_statistic(row: Row) -> bool:
    """Whether a row's first filled cell is a label such as "Median" or "SD"."""
    first_cell = next(cell for cell in row if not is_blank(cell))
    return _STATISTIC.fullmatch(fold(first_cell)) is not None


def _is_word_without_digits(cell: object) -> bool:
    return classify_cell(cell) == "word" and not re.search(r"\d", str(cell))
