"""A summary of one column's cells, on which the inference of its type and format is based."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from conveyor.tables.cells.counts import NumberCounts, ValueCounts, frequencies_of
from conveyor.tables.schema.formats.dates import find_formats, looks_like_date
from conveyor.tables.schema.formats.gaps import GapMarkers
from conveyor.tables.schema.formats.numbers import (
    DecimalEvidence,
    are_lists,
    find_common_unit,
    is_number,
    read_number,
    strip_unit,
)
from conveyor.tables.schema.kinds import is_named_like_version_or_ratio

MAX_SAMPLED_CELLS = 400

_MIN_READ_SHARE = 0.25


class ColumnProfile:
    """A column's known cells, and the evidence that they give of its type and format.

    Attributes:
        value_counts: the counts of all cells, including gap markers.
        counts: the frequency of each distinct cell that is not a gap.
        cells: the keys of `counts`, in order of first appearance. Floats stay an array.
        sample: evenly spaced ones of `cells`, at most `MAX_SAMPLED_CELLS`.
        unit: what follows most numbers, such as " kg", or "".
    """

    def __init__(self, value_counts: ValueCounts, gaps: GapMarkers) -> None:
        self.name = value_counts.name
        self.value_counts = value_counts
        gaps = gaps.of(self.name)

        self.cells: Any
        self.counts: Mapping[Any, int]
        all_counts = value_counts.counts
        if isinstance(all_counts, NumberCounts):
            is_known = ~(np.isnan(all_counts.numbers) | np.isin(all_counts.numbers, gaps.sentinels))
            self.cells = all_counts.numbers[is_known]
            self.counts = NumberCounts(self.cells, all_counts.frequencies[is_known])
            # One float tells as much of the format as any number of them.
            self.sample = self.cells[np.isfinite(self.cells)][:1].tolist()
        else:
            self.cells = _without_gaps([*all_counts], gaps)
            self.counts = {cell: all_counts[cell] for cell in self.cells}
            self.sample = self.cells[:: 1 + len(self.cells) // MAX_SAMPLED_CELLS]
        self.n_gaps = int(frequencies_of(all_counts).sum() - frequencies_of(self.counts).sum())

        self.looks_like_dates = self._has_mostly_dates()
        self.unit = find_common_unit(self.sample)
        unitless = strip_unit(self.sample, self.unit)
        self.looks_numeric = not self.looks_like_dates and 2 * sum(map(is_number, unitless)) >= len(
            unitless
        )
        if self.looks_numeric and any(isinstance(cell, str) and "," in cell for cell in self.sample):
            self.looks_numeric = not are_lists(self.counts)
        self.decimal_evidence = DecimalEvidence.from_cells(unitless if self.looks_numeric else [])

    def _has_mostly_dates(self) -> bool:
        if 2 * sum(map(looks_like_date, self.sample)) <= len(self.sample):
            return False
        is_text = isinstance(self.sample[0], str)
        if not is_text:
            return True
        if is_named_like_version_or_ratio(self.name):
            return False
        # Cells that no format reads, such as 9:40 a.m., are no dates, and their order needs no settling.
        is_read = np.isfinite([*self.date_formats.values()]).any(0)
        return bool(is_read.sum() > _MIN_READ_SHARE * sum(isinstance(cell, str) for cell in self.sample))

    @cached_property
    def date_formats(self) -> dict[str, np.ndarray]:
        """The `strptime` formats that parse some of `sample`, each with the days that it gives."""
        return find_formats(self.sample)


def _without_gaps(cells: list[Any], gaps: GapMarkers) -> list[Any]:
    # The decimal mark is not known yet, so a comma near the end is taken for it, as in -999,0.
    values = np.array([read_number(cell, "," if "," in str(cell)[-3:] else ".") for cell in cells])
    return [cell for cell, is_gap in zip(cells, gaps.is_gap(cells, values), strict=True) if not is_gap]
