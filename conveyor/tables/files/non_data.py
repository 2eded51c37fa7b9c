"""What lies around and among a table's rows and is no data: notes beside it, subtotals, footers."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from conveyor.tables.cells.base import fold, is_blank
from conveyor.tables.files.layout import Row, is_comment, kind_of

LONGEST_FOOTER = 20

_TOTAL = re.compile(r"((grand )?totals?( [^\W\d]+)?|sum|summe|gesamt|average|mean)\s?:?")
# Max is also a name and SD a state, so these are footers only below another.
_STATISTIC = re.compile(r"(avg|median|min|max|count|n|sd|std|std\.? ?dev\.?|standard deviation)\s?:?")
_SUBTOTALS = ("Subtotal", "SUBTOTAL", "subtotal", "Sub-total")
_FAR_BELOW, _FEWEST_ABOVE = 10, 10


class NonDataRegions(NamedTuple):
    """
    Attributes:
        numeric: the columns of numbers and dates.
        beside: the columns that hold notes, and are not of the table.
        guessing: whether stray cells are looked for.
    """

    header: Row
    numeric: Sequence[int]
    beside: frozenset[int]
    guessing: bool

    @classmethod
    def of(
        cls, header: Row, body: Sequence[Row], numeric: Sequence[int], every_gap: bool
    ) -> "NonDataRegions":
        """A column lies beside if it is mostly blank, and has no name or is set off and ends early."""
        beside, set_off, seen = set(), False, False
        for j, name in enumerate(
            header if not every_gap and sum(not is_blank(own) for own in header) > 1 else ()
        ):
            used = [i for i, row in enumerate(body) if j < len(row) and not is_blank(row[j])]
            if 2 * len(used) < len(body) and (
                is_blank(name) or (set_off and 2 * max(used, default=0) < len(body))
            ):
                beside.add(j)
            set_off, seen = set_off or (seen and is_blank(name) and not used), seen or bool(used)
        return cls(header, numeric, frozenset(beside), not every_gap)

    @property
    def main(self) -> list[int]:
        return [j for j in range(len(self.header)) if j not in self.beside]

    def _written(self, row: Row) -> list[int]:
        return [
            j
            for j, cell in enumerate(row[: len(self.header)])
            if j not in self.beside and not is_blank(cell)
        ]

    def is_data(self, row: Row) -> bool:
        """False for a blank row, a comment, a heading, a subtotal, and the header again."""
        is_empty = not self._written(row) and (self.guessing or all(map(is_blank, row)))
        written = self._written(row) if self.guessing and len(self.main) > 2 else []
        is_heading = len(written) == 1 and written[0] in self.numeric and kind_of(row[written[0]]) == "word"
        return not is_heading and not (
            (is_empty and (len(self.header) > 1 or not row))
            or row == self.header
            or (isinstance(row[0], str) and row[0].startswith(_SUBTOTALS))
            or (len(row) < len(self.header) and is_comment(row))
        )

    def end(self, rows: Sequence[Row], numbers: Sequence[int]) -> int:
        """How many of a table's last rows come before its totals, footnotes and stray cells.

        Args:
            numbers: theirs in the file, which show the blank rows between them.
        """
        end = k = len(rows)
        while len(self.header) > 1 and k > max(1, len(rows) - LONGEST_FOOTER):
            if self._is_footer(rows[:k], numbers[:k]) or (
                self.guessing and self._is_stray(rows[:k], numbers[:k])
            ):
                end = k - 1
            elif self.guessing and (notes := self._count_notes(rows[:k])):
                end, k = k - notes, k - notes + 1
            elif not _STATISTIC.fullmatch(fold(next(cell for cell in rows[k - 1] if not is_blank(cell)))):
                break
            k -= 1
        return end

    def _is_footer(self, rows: Sequence[Row], numbers: Sequence[int]) -> bool:
        """Of the last of the rows."""
        (column, first), *others = [(j, cell) for j, cell in enumerate(rows[-1]) if not is_blank(cell)]
        if _TOTAL.fullmatch(label := fold(first)):
            return not any(fold(cell) == label for row in rows[:-1] for cell in row[column : column + 1])
        above = next(
            (k for k in reversed(range(len(rows))) if len(self._written(rows[k])) > 1), len(rows) - 1
        )
        set_off = numbers[-1] - numbers[above] > len(rows) - 1 - above
        prose = len(label.split()) > (1 if set_off else 4) or re.match(r"[^\W\d]+: |[#*†‡]+ ?\w", label)
        return bool(len(rows[-1]) == 1 or prose) and not others and kind_of(first) == "word"

    def _is_stray(self, rows: Sequence[Row], numbers: Sequence[int]) -> bool:
        """Whether the last row has a cell or two, below a blank row, and is unlike any of the table's."""
        counts, most = [len(self._written(row)) for row in rows], min(2, len(self.main) // 2)
        start = next((k + 1 for k in reversed(range(len(rows))) if counts[k] > most), 0)
        if not _FEWEST_ABOVE <= start < len(rows) or not (
            blank := numbers[-1] - numbers[start - 1] - (len(rows) - start)
        ):
            return False
        is_solid = numbers[start - 1] - numbers[0] == start - 1
        has_word = any(kind_of(rows[-1][j]) == "word" for j in self.numeric if j < len(rows[-1]))
        return has_word or (is_solid and min(counts[:start]) > counts[-1] + 1) or blank >= _FAR_BELOW

    def _count_notes(self, rows: Sequence[Row]) -> int:
        """The last rows that have only a label or a few new words, if some stand where numbers belong."""
        count, is_sure = 0, False
        for row in reversed(rows[max(_FEWEST_ABOVE, len(rows) - LONGEST_FOOTER) :]):
            written, above = self._written(row), rows[: len(rows) - count - 1]
            if not 0 < len(written) <= min(2, len(self.main) - 2):
                break
            is_label = str(row[written[0]]).rstrip().endswith(":")
            is_new = all(own[j : j + 1] != row[j : j + 1] for j in written for own in above)
            is_prose = all(kind_of(row[j]) == "word" and not re.search(r"\d", str(row[j])) for j in written)
            if not (is_new and (is_label or is_prose)):
                break
            count, is_sure = count + 1, is_sure or is_label or any(j in self.numeric for j in written)
        is_unlike = is_sure and all(len(self._written(row)) > 2 for row in rows[: len(rows) - count])
        return count * is_unlike
