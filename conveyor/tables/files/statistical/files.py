"""The SAS format, which is only read, and the Stata and SPSS formats, which are also written."""

import re
from collections.abc import Iterable
from typing import IO, Any

from conveyor.extras import require
from conveyor.model.types import Date, Integer
from conveyor.tables.cells.base import Cells, Edits, as_list
from conveyor.tables.files.base import Chunk, Heading
from conveyor.tables.files.statistical.reading import LabelledFile, means_not_applicable
from conveyor.tables.files.statistical.saving import save_frame, to_storable_cells, unify_number_type

_STATA_VERSION = 14  # The first whose files are in Unicode.


class SasFile(LabelledFile):
    """A SAS data set (.sas7bdat) or transport file (.xpt)."""

    signature = rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB"

    @property
    def format_name(self) -> str:
        return "xport" if self.first_bytes.startswith(b"HEADER") else "sas7bdat"


class StataOrSpssFile(LabelledFile):
    """A Stata (.dta) or SPSS (.sav, .zsav) file. Either can be rewritten as the other, with its labels."""

    signature = rb"<stata_dta>|[\x68\x69\x6c\x6e-\x73][\x01\x02]\x01|\$FL[23]"
    stacks = True
    suffixes = (".dta", ".sav", ".zsav")

    @property
    def format_name(self) -> str:
        return "sav" if self.first_bytes.startswith(b"$FL") else "dta"

    def rewrite(self, edited: Iterable[tuple[Chunk, Edits]], out: IO[bytes], suffix: str) -> None:
        ((_, edits),) = edited  # The table is one chunk.
        self._save(self._apply_edits(edits), out, suffix)

    def rewrite_draws(
        self, numbered: Iterable[tuple[int, Chunk, Edits]], out: IO[bytes], suffix: str
    ) -> None:
        draw_column = self._draw_column_name()
        frames = []
        for draw, _, edits in numbered:
            frame = self._apply_edits(edits).assign(**{draw_column: draw})
            frames.append(frame[[draw_column, *self.names]])
        stacked = require("pandas", "files").concat(frames, ignore_index=True)
        self._save(stacked, out, suffix)

    def _draw_column_name(self) -> str:
        """The name "imp", with underscores added if it is taken. Neither program allows ".imp"."""
        clashing = [name for name in self.names if re.fullmatch("imp_*", name, re.IGNORECASE)]
        n_underscores = max(map(len, clashing), default=0)
        return "imp" + "_" * n_underscores

    def _apply_edits(self, edits: Edits) -> Any:
        """Return a copy of the data frame with the edits made, as codes."""
        frame = self.frame.copy()
        for j, (rows, cells) in edits.items():
            column = frame.iloc[:, j].to_numpy(object, copy=True)
            code_by_level = self.level_codes.get(j, {})
            epoch = self.epochs[j]
            if epoch is not None:
                cells = [epoch.encode(cell) for cell in cells]
            for row, cell in zip(rows.tolist(), cells, strict=True):
                # The unfilled copy that is written before the draws keeps its codes for missing values.
                if cell is not None:
                    column[row] = code_by_level.get(cell, cell)
            frame[self.names[j]] = column
        return frame

    def _save(self, frame: Any, out: IO[bytes], suffix: str) -> None:
        """Write a data frame of codes with the file's metadata. The frame is modified."""
        if suffix not in self.suffixes:
            suffix = f".{self.format_name}"
        to_stata = suffix == ".dta"
        same_program = to_stata == (self.format_name == "dta")

        value_labels = dict(self.metadata.variable_value_labels)
        if not same_program:
            for name in self.names:
                frame[name], value_labels[name] = self._convert_for_other_program(
                    name, frame[name], value_labels.get(name, {})
                )
        value_labels = {name: labels for name, labels in value_labels.items() if labels}

        for name in self.names:
            # Stata allows value labels only on integers.
            prefer_integers = to_stata and (self._is_stored_as_integer(name) or name in value_labels)
            frame[name] = unify_number_type(frame[name], prefer_integers=prefer_integers)

        options = {
            "file_label": self.metadata.file_label or "",
            "column_labels": dict(self.metadata.column_names_to_labels),
            "variable_value_labels": value_labels,
        }
        if same_program:
            options |= self._program_specific_options()
        self.remarks += save_frame(frame, out, suffix, options, keep_names=same_program)

    def _is_stored_as_integer(self, name: str) -> bool:
        return self.metadata.readstat_variable_types[name].startswith("int")

    def _program_specific_options(self) -> dict[str, Any]:
        """The writer's arguments for the metadata that does not carry over between Stata and SPSS."""
        metadata = self.metadata
        formats = {
            name: display_format
            for name, display_format in metadata.original_variable_types.items()
            if display_format
        }
        if self.format_name == "dta":
            return {
                "variable_format": formats,
                "missing_user_values": metadata.missing_user_values,
                "version": _STATA_VERSION,
            }
        return {
            "variable_format": formats,
            "missing_ranges": metadata.missing_ranges,
            "note": metadata.notes or None,
            "variable_measure": metadata.variable_measure,
            "variable_display_width": metadata.variable_display_width,
        }

    def _convert_for_other_program(
        self, name: str, column: Any, labels: dict[Any, str]
    ) -> tuple[Any, dict[int, str]]:
        """Convert a column and its value labels from Stata's conventions to SPSS's, or the reverse.

        User-defined missing values become plain gaps, except those that mean "not applicable". Times are
        decoded, since the programs have different epochs. Only the labels of whole numbers are kept.
        """
        new_codes = self._recode_not_applicable(column, labels)
        cells = []
        for code in column:
            if code in new_codes:
                cells.append(new_codes[code])
            elif code != code or self._is_user_missing(name, code):  # Only NaN differs from itself.
                cells.append(None)
            else:
                cells.append(code)

        new_labels = {}
        epoch = self.epochs[self.names.index(name)]
        stored_type = self.stored_types().get(self.names.index(name))
        if stored_type is not None:
            cells = list(stored_type.convert(cells))
        if epoch is not None or (stored_type is not None and isinstance(stored_type.type, Date)):
            cells = to_storable_cells(cells if epoch is None else [epoch.decode(cell) for cell in cells])
        else:
            for code, label in labels.items():
                new_code = new_codes.get(code, code)
                if not isinstance(new_code, str) and new_code == int(new_code):
                    new_labels[int(new_code)] = label
        return type(column)(cells, index=column.index, dtype=object), new_labels

    def _recode_not_applicable(self, column: Any, labels: dict[Any, str]) -> dict[Any, Any]:
        """Map each code that means "not applicable" to its code in the other program.

        SPSS has nothing like Stata's .a to .z, so these become negative numbers below all other codes.
        """
        numbers = [code for code in (*column.dropna(), *labels) if not isinstance(code, str)]
        lowest = int(min([0, *numbers]))
        codes = [code for code, label in labels.items() if means_not_applicable(label)]
        return {
            code: lowest - k if self.format_name == "dta" and isinstance(code, str) else code
            for k, code in enumerate(codes, 1)
        }

    @classmethod
    def create(
        cls,
        headings: list[Heading],
        blocks: Iterable[list[Cells]],
        out: IO[bytes],
        suffix: str,
        delimiter: str,
    ) -> list[str]:
        """Write a new file, and return a remark on the columns that had to be renamed."""
        pandas = require("pandas", "files")
        columns: list[list[Any]] = [[] for _ in headings]
        for block in blocks:
            for column, cells in zip(columns, block, strict=True):
                column.extend(as_list(cells))

        series_by_name = {}
        for heading, column in zip(headings, columns, strict=True):
            series = pandas.Series(to_storable_cells(column), dtype=object)
            is_integer = isinstance(heading.type, Integer)
            series_by_name[heading.name] = unify_number_type(series, prefer_integers=is_integer)

        options: dict[str, Any] = {"column_labels": {heading.name: heading.label for heading in headings}}
        if suffix == ".dta":
            options["version"] = _STATA_VERSION
        return save_frame(pandas.DataFrame(series_by_name), out, suffix, options, keep_names=False)
