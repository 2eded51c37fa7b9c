"""Selecting the records of a delimited file that are data, and reporting its irregular lines."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from conveyor.exceptions import FileFormatError
from conveyor.tables.cells.base import is_blank
from conveyor.tables.cells.strings import StringColumn
from conveyor.tables.files.layout import HEAD_ROWS, MAX_COUNTED_LINES, numbered
from conveyor.tables.files.non_data import MAX_FOOTER_ROWS, NonDataRegions
from conveyor.tables.files.records import Records

_DEFERRED_ROWS = 3 * MAX_FOOTER_ROWS  # A block's last rows wait for the next, since they may be the footer.
_LOWER_CASE_BIT = 0x20  # Setting it turns an ASCII capital into its small letter.

# For each irregularity, the predicate of a sentence about one line, and about several.
_MESSAGES = {
    "short": ("is short, and taken to end in gaps", "are short, and taken to end in gaps"),
    "not data": ("is not data, and stays as it is", "are not data, and stay as they are"),
    "side note": ("has a note beside the table", "have notes beside the table"),
    "blank": ("is blank, and stays so", "are blank, and stay so"),
    "stray quote": (
        "has a stray quote, which is taken as text",
        "have stray quotes, which are taken as text",
    ),
    "multi-line cell": (
        "starts a quoted cell that runs over further lines. If those are rows, mend the quote",
        "start quoted cells that run over further lines. If those are rows, mend the quotes",
    ),
}


class IrregularLines:
    """The numbers of the lines that the user should be warned of, by kind of irregularity."""

    def __init__(self) -> None:
        self._lines: dict[str, set[int]] = defaultdict(set)

    def add(self, irregularity: str, lines: Sequence[int] | np.ndarray) -> None:
        """Record lines under a key of `_MESSAGES`, up to `MAX_COUNTED_LINES` of them."""
        recorded = self._lines[irregularity]
        n_free = max(0, MAX_COUNTED_LINES - len(recorded))
        recorded.update(map(int, lines[:n_free]))

    def add_quote(self, line: int, is_stray: bool) -> None:
        self.add("stray quote" if is_stray else "multi-line cell", [line])

    def describe(self) -> list[str]:
        """Return one sentence for each irregularity that occurred."""
        return [
            numbered("Line", sorted(lines), *_MESSAGES[irregularity])
            for irregularity, lines in self._lines.items()
            if lines
        ]


class DataRowSelector(NamedTuple):
    """Applies the rules of `NonDataRegions` to blocks of records.

    Those rules take one decoded row at a time, which is slow. So a vectorised filter first finds the few
    records that they could reject.

    Attributes:
        irregular_lines: receives the lines that are skipped, short or overlong.
    """

    non_data: NonDataRegions
    irregular_lines: IrregularLines

    @property
    def width(self) -> int:
        return len(self.non_data.header)

    def select(self, records: Records, grid: np.ndarray, *, final: bool) -> tuple[np.ndarray, int]:
        """Find the data rows of a block.

        Args:
            grid: (width, records), the result of `records.field_grid`.
            final: whether the block ends the file.

        Returns:
            The indexes of the records that are data, and the number of records consumed. The remaining
            records must be passed again at the start of the next block.
        """
        n_fields = records.counts
        has_content = records.content_bytes > 0
        is_data = has_content.copy()
        if self.width == 1:
            is_data |= n_fields > 0  # In a table of one column, an empty field is a gap.
        is_suspect = self._find_suspects(records, grid) if has_content.any() else is_data.copy()

        rejected = []
        for k in np.flatnonzero(is_suspect & is_data).tolist():
            row = records.row(k)
            is_data[k] = self.non_data.is_data(row)
            if not is_data[k] and not all(map(is_blank, row)):
                rejected.append(k)

        data_rows = np.flatnonzero(is_data)
        n_consumed = len(n_fields)
        if final:
            footer_start = self._find_footer_start(records, data_rows)
            rejected += data_rows[footer_start:].tolist()
            data_rows = data_rows[:footer_start]
        elif len(data_rows):
            n_ready = max(0, len(data_rows) - _DEFERRED_ROWS)
            n_consumed = int(data_rows[n_ready])
            data_rows = data_rows[:n_ready]

        is_overlong = (n_fields[data_rows] > self.width) & is_suspect[data_rows]
        for k in data_rows[is_overlong].tolist():
            self._check_extra_cells(records, k)

        self.irregular_lines.add("not data", records.lines[[k for k in rejected if k < n_consumed]])
        self._report_short_rows(records, data_rows)
        blank_rows = np.flatnonzero(~has_content & (n_fields == self.width) & ~is_data)
        table_end = n_consumed
        if final:
            table_end = data_rows[-1] if len(data_rows) else 0  # Blank rows below the table need no remark.
        self.irregular_lines.add("blank", records.lines[blank_rows[blank_rows < table_end]])
        return data_rows, n_consumed

    def _find_suspects(self, records: Records, grid: np.ndarray) -> np.ndarray:
        """Mask the records that have extra cells, or that `NonDataRegions.is_data` might reject."""
        offsets = records.cells.offsets
        n_fields = records.counts

        # A blank row has no filled cell, and a section heading has one.
        data_fields = grid[self.non_data.data_columns] if self.non_data.beside else grid
        min_filled = 2 if len(data_fields) > 2 else 1
        is_nearly_empty = records.surely_filled[data_fields].sum(0, np.int16) < min_filled

        record_ends = offsets[records.first_fields[1:]]
        last_column_ends = offsets[grid[-1] + 1]
        has_extra_cells = (n_fields > self.width) & (record_ends > last_column_ends)

        # The first four bytes of each record's cells, roughly in lower case.
        first_bytes = records.cells.data.take(offsets[grid[0], None] + np.arange(4), mode="clip")
        prefixes = (first_bytes | _LOWER_CASE_BIT).view("S4")[:, 0]
        may_be_subtotal = np.isin(prefixes, [b"subt", b"sub-"])
        may_be_comment = (n_fields < self.width) & np.isin(prefixes.astype("S1"), [b"#", b"`"])

        header_bytes = StringColumn.of(self.non_data.header, records.cells.errors).data
        header_prefix = (header_bytes[:4] | _LOWER_CASE_BIT).tobytes()
        starts_like_header = prefixes.astype(f"S{max(1, len(header_prefix))}") == header_prefix
        may_be_header = starts_like_header & (records.content_bytes == len(header_bytes))

        return is_nearly_empty | has_extra_cells | may_be_subtotal | may_be_comment | may_be_header

    def _find_footer_start(self, records: Records, data_rows: np.ndarray) -> int:
        """Return how many of the file's last block of data rows come before the footer."""
        tail = data_rows[-HEAD_ROWS:].tolist()
        n_before_tail = len(data_rows) - len(tail)
        return n_before_tail + self.non_data.end([records.row(k) for k in tail], tail)

    def _check_extra_cells(self, records: Records, k: int) -> None:
        """Refuse a record with more cells than the table has columns, unless they are blank or a note."""
        row = records.row(k)
        line = int(records.lines[k])
        extra_cells = row[self.width :]
        all_blank = all(map(is_blank, extra_cells))
        # What follows an empty cell is a note beside the table.
        is_allowed = is_blank(extra_cells[0]) if self.non_data.detect_strays else all_blank
        if not is_allowed:
            raise FileFormatError(
                f"Line {line} has {len(row)} cells, but the table has {self.width} columns. "
                f"Quote the cells that hold {records.delimiter!r}, or see --delimiter and --header."
            )
        self.irregular_lines.add("side note", [] if all_blank else [line])

    def _report_short_rows(self, records: Records, data_rows: np.ndarray) -> None:
        """Record the data rows with too few fields, unless the table's last column has no name."""
        min_fields = 0 if is_blank(self.non_data.header[-1]) else self.width
        short_rows = data_rows[records.counts[data_rows] < min_fields]
        self.irregular_lines.add("short", records.lines[short_rows])
