"""A summary of one column's cells, on which the inference of its type and format is based."""

from functools import cached_property

import numpy as np

from conveyor.tables.cells.base import ValueCounts
from conveyor.tables.schema.formats.dates import find_formats, looks_like_date
from conveyor.tables.schema.formats.gaps import GapMarkers
from conveyor.tables.schema.formats.numbers import (
    DecimalEvidence,
    find_common_unit,
    is_number,
    read_number,
    strip_unit,
)
from conveyor.tables.schema.kinds import is_named_like_version_or_ratio

MAX_SAMPLED_CELLS = 400


class ColumnProfile:
    """A column's known cells, and the evidence that they give of its type and format.

    Args:
        in_file: whether the table is a file. Only there are units recognised.

    Attributes:
        value_counts: the counts of all cells, including gap markers.
        counts: the frequency of each distinct cell that is not a gap.
        cells: the keys of `counts`, in order of first appearance.
        sample: evenly spaced ones of `cells`, at most `MAX_SAMPLED_CELLS`.
        unit: what follows most numbers, such as " kg", or "".
    """

    def __init__(self, value_counts: ValueCounts, gaps: GapMarkers, *, in_file: bool) -> None:
        self.name = value_counts.name
        self.value_counts = value_counts

        all_cells = list(value_counts.counts)
        # The decimal mark is not known yet, so a comma near the end is taken for it, as in -999,0.
        values = np.array([read_number(cell, "," if "," in str(cell)[-3:] else ".") for cell in all_cells])
        is_gap = gaps.is_gap(all_cells, values)
        self.cells = [cell for cell, gap in zip(all_cells, is_gap, strict=True) if not gap]
        self.counts = {cell: value_counts.counts[cell] for cell in self.cells}
        self.n_gaps = value_counts.counts.total() - sum(self.counts.values())

        stride = 1 + len(self.cells) // MAX_SAMPLED_CELLS
        self.sample = self.cells[::stride]
        self.looks_like_dates = self._has_mostly_dates()
        self.unit = find_common_unit(self.sample) if in_file else ""
        unitless = strip_unit(self.sample, self.unit)
        self.looks_numeric = not self.looks_like_dates and 2 * sum(map(is_number, unitless)) >= len(
            unitless
        )
        self.decimal_evidence = DecimalEvidence.from_cells(unitless if self.looks_numeric else [])

    def _has_mostly_dates(self) -> bool:
        if 2 * sum(map(looks_like_date, self.sample)) <= len(self.sample):
            return False
        is_text = isinstance(self.sample[0], str)
        return not (is_text and is_named_like_version_or_ratio(self.name))

    @cached_property
    def date_formats(self) -> dict[str, np.ndarray]:
        """The `strptime` formats that parse some of `sample`, each with the days that it gives."""
        return find_formats(self.sample)
