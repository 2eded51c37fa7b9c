"""Reading Stata, SPSS and SAS files, with their value labels, user-defined missing values and dates."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from conveyor.exceptions import FileFormatError
from conveyor.extras import require
from conveyor.tables.cells.base import GAP_MARKERS, Cells, fold
from conveyor.tables.cells.counts import ValueCounts
from conveyor.tables.files.base import Chunk, TableFile
from conveyor.tables.files.compression import check_growth
from conveyor.tables.files.statistical.epochs import find_epoch, find_periods
from conveyor.tables.files.stored_types import FLOAT32, StoredType, periods
from conveyor.tables.schema.read_options import ReadOptions

_BYTES_PER_CELL = 8
_NOT_APPLICABLE = re.compile(
    r"\b(not|non|does ?n[o']t)[ -]?appl(icable|y)|inappl|^(n/a|n\.a\.|nap|iap|inap|niu)\b|"
    r"not (in universe|asked)"
    r"|(legitimate|valid|logical) skip|trifft nicht zu|no (aplica|procede)|sans objet|n\.v\.t"
)


def means_not_applicable(label: str) -> bool:
    """Whether a value label says that a survey's question does not apply, or was skipped by design."""
    return bool(_NOT_APPLICABLE.search(fold(label)))


class LabelledFile(TableFile):
    """The base class of the formats that pyreadstat reads. The whole table is one chunk.

    A "code" is a value as the file stores it, and a value label is a text for a code, such as "Yes" for 1.
    A column whose every code has a label is read as a category whose levels are the labels. A code that
    the file declares as missing is a gap.

    Attributes:
        frame: the codes, as a pandas data frame.
        metadata: pyreadstat's metadata of the file.
        epochs: for each column, how its numbers encode times, or None if they do not.
        level_codes: by the position of each categorical column, the code of each of its levels.
    """

    needs = ("pyreadstat",)

    def __init__(self, path: Path, read_options: ReadOptions) -> None:
        super().__init__(path, read_options)
        with path.open("rb") as file:
            self.first_bytes = file.read(64)
        # pyreadstat may convert the dates of a format that is never written back.
        keep_raw_dates = bool(self.suffixes)
        self.frame, self.metadata = self._read(read_options.encoding, keep_raw_dates=keep_raw_dates)
        self.names = list(self.frame.columns)
        self.labels = self.metadata.column_names_to_labels
        formats = self.metadata.original_variable_types
        self.epochs = [find_epoch(formats.get(name)) if keep_raw_dates else None for name in self.names]
        self.level_codes: dict[int, dict[str, Any]] = {}

        columns = []
        locked = np.zeros(self.frame.shape, bool)
        for j in range(len(self.names)):
            cells, not_applicable = self._decode_column(j)
            columns.append(cells)
            locked[:, j] = not_applicable
        row_numbers = range(1, len(self.frame) + 1)
        self.chunk = Chunk(columns, 0, row_numbers, locked=locked if locked.any() else None)

    @property
    def format_name(self) -> str:
        """The format as pyreadstat's functions name it: "dta" for `read_dta`, and so on."""
        raise NotImplementedError

    def _read(self, encoding: str | None, *, keep_raw_dates: bool) -> tuple[Any, Any]:
        """Return the file's data frame and metadata, after checking the size that it declares."""
        pyreadstat = require("pyreadstat", "files")
        read = getattr(pyreadstat, f"read_{self.format_name}")
        options: dict[str, Any] = {"encoding": encoding}
        try:
            _, metadata = read(self.path, metadataonly=True, **options)
            n_cells = (metadata.number_rows or 0) * metadata.number_columns
            check_growth(self.path.stat().st_size, _BYTES_PER_CELL * n_cells, "Save it unpacked.")
            if self.format_name != "xport":
                options["user_missing"] = True
            return read(self.path, disable_datetime_conversion=keep_raw_dates, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            raise FileFormatError(
                f"The file cannot be read ({error}). Save it again, or see --encoding."
            ) from None

    def _is_user_missing(self, name: str, code: Any) -> bool:
        """Whether the file declares a code of this column as missing, by itself or within a range."""
        if code in self.metadata.missing_user_values.get(name, ()):
            return True
        for bounds in self.metadata.missing_ranges.get(name, ()):
            same_type = isinstance(code, str) == isinstance(bounds["lo"], str)
            if same_type and isinstance(code, str | int | float) and bounds["lo"] <= code <= bounds["hi"]:
                return True
        return False

    def _decode_column(self, position: int) -> tuple[Cells, np.ndarray]:
        """Convert a column's codes to times, levels or numbers, and note a category in `level_codes`.

        Returns:
            The cells, and a mask (rows,) of the gaps whose label means "not applicable".
        """
        name = self.names[position]
        labels = self.metadata.variable_value_labels.get(name, {})
        # Each distinct code is decoded once. NaN has the index -1, and takes an entry added at the end.
        code_index, distinct_codes = self.frame[name].factorize()
        codes = distinct_codes.tolist()

        is_gap = [self._is_user_missing(name, code) or code == "" for code in codes]
        valid_codes = [code for code, gap in zip(codes, is_gap, strict=True) if not gap]
        is_category = len(valid_codes) > 0 and all(code in labels for code in valid_codes)
        # In a category, "not applicable" is a level like any other, unless the file declares it missing.
        is_skipped = [
            means_not_applicable(labels.get(code, "")) and (gap or not is_category)
            for code, gap in zip(codes, is_gap, strict=True)
        ]
        not_applicable = np.array([*is_skipped, False])[code_index]
        values = [
            None if gap or skipped else code
            for code, gap, skipped in zip(codes, is_gap, is_skipped, strict=True)
        ]

        epoch = self.epochs[position]
        if epoch is not None:
            values = [epoch.decode(value) for value in values]
        elif is_category:
            levels = self._name_levels(name, labels, has_string_codes=isinstance(valid_codes[0], str))
            self.level_codes[position] = {level: code for code, level in levels.items()}
            values = [levels.get(value) for value in values]
        elif all(isinstance(value, int | float | None) for value in values):
            return np.array([*values, None], float)[code_index], not_applicable
        values.append(None)
        return [values[k] for k in code_index.tolist()], not_applicable

    def _name_levels(self, name: str, labels: dict[Any, str], *, has_string_codes: bool) -> dict[Any, str]:
        """Map each labelled code that is not missing to the name of its level, in the order of the codes.

        The name is the label. The code is added to a label that is not unique, or would be read as a gap.
        """
        codes = sorted(
            code
            for code in labels
            if not self._is_user_missing(name, code) and isinstance(code, str) == has_string_codes
        )
        normalized_labels = [fold(labels[code]) for code in codes]
        levels = {}
        for code, normalized in zip(codes, normalized_labels, strict=True):
            is_ambiguous = normalized_labels.count(normalized) > 1 or normalized in GAP_MARKERS
            levels[code] = f"{labels[code]} ({code})" if is_ambiguous else labels[code]
        return levels

    def stored_types(self) -> dict[int, StoredType]:
        stored_types = {}
        for j, name in enumerate(self.names):
            first_day = find_periods(self.metadata.original_variable_types.get(name))
            if first_day is not None:
                stored_types[j] = periods(first_day)
            elif self.metadata.readstat_variable_types[name] == "float":
                stored_types[j] = FLOAT32
        return stored_types

    def blank_tallies(self) -> list[ValueCounts]:
        """Empty value counts that record the levels of the categorical columns."""
        value_counts = super().blank_tallies()
        for j, code_by_level in self.level_codes.items():
            is_ordered = self.metadata.variable_measure.get(self.names[j]) == "ordinal"
            value_counts[j].declared = ("ordered" if is_ordered else "category", list(code_by_level))
        return value_counts

    def chunks(self) -> Iterator[Chunk]:
        remark = "The cells labelled as not applicable are blank in this format."
        if self.chunk.locked is not None and not self.in_kind and remark not in self.remarks:
            self.remarks.append(remark)
        yield self.chunk
