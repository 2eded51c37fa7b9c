"""Tables whose variables and codes have labels."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from conveyor.exceptions import FileFormatError
from conveyor.extras import require
from conveyor.tables.cells.base import GAP_MARKERS, Cells, Edits, ValueCounts, as_list, fold
from conveyor.tables.files.base import Chunk, Heading, TableFile
from conveyor.tables.files.compression import check_growth
from conveyor.tables.files.statistical.epochs import clock_of
from conveyor.tables.files.statistical.saving import save, storable, uniform
from conveyor.tables.schema.read_options import ReadOptions

_NOT_APPLICABLE = re.compile(
    r"\b(not|non|does ?n[o']t)[ -]?appl(icable|y)|inappl|^(n/a|n\.a\.|nap|iap|inap|niu)\b|"
    r"not (in universe|asked)"
    r"|(legitimate|valid|logical) skip|trifft nicht zu|no (aplica|procede)|sans objet|n\.v\.t"
)


class _Labelled(TableFile):
    """A column whose every code has a label is a category of the labels."""

    needs = ("pyreadstat",)

    def __init__(self, path: Path, read_options: ReadOptions) -> None:
        super().__init__(path, read_options)
        with path.open("rb") as file:
            self.start = file.read(64)
        library = require("pyreadstat", "files")
        read, options = (
            getattr(library, f"read_{self.family}"),
            dict[str, Any](encoding=read_options.encoding),
        )
        try:
            size = read(path, metadataonly=True, **options)[1]
            check_growth(
                path.stat().st_size, 8 * (size.number_rows or 0) * size.number_columns, "Save it unpacked."
            )
            options |= {} if self.family == "xport" else {"user_missing": True}
            self.frame, self.meta = read(path, **options, disable_datetime_conversion=bool(self.suffixes))
        except (library.ReadstatError, library.PyreadstatError, UnicodeError) as error:
            raise FileFormatError(
                f"The file cannot be read ({error}). Save it again, or see --encoding."
            ) from None
        self.names, self.codes = [*self.frame.columns], dict[int, dict[str, Any]]()
        self.labels, forms = self.meta.column_names_to_labels, self.meta.original_variable_types
        self.clocks = [clock_of(forms.get(name)) if self.suffixes else None for name in self.names]
        locked = np.zeros(self.frame.shape, bool)
        cells = [self._cells(j, name, locked[:, j]) for j, name in enumerate(self.names)]
        self.chunk = Chunk(cells, 0, range(1, len(self.frame) + 1), locked=locked if locked.any() else None)

    @property
    def family(self) -> str:
        """As in the names of pyreadstat's functions."""
        raise NotImplementedError

    def _is_missing(self, name: str, code: Any) -> bool:
        """Whether it is one of the file's own codes for a missing value."""
        return code in self.meta.missing_user_values.get(name, ()) or any(
            isinstance(code, str) == isinstance(own["lo"], str) and own["lo"] <= code <= own["hi"]
            for own in self.meta.missing_ranges.get(name, ())
            if isinstance(code, str | int | float)
        )

    def _cells(self, j: int, name: str, locked: np.ndarray) -> Cells:
        """Also marks the cells that do not apply as `locked`."""
        labels, (which, distinct) = (
            self.meta.variable_value_labels.get(name, {}),
            self.frame[name].factorize(),
        )
        codes = distinct.tolist()
        skipped = [bool(_NOT_APPLICABLE.search(fold(labels.get(code, "")))) for code in codes]
        absent = [self._is_missing(name, code) or code == "" for code in codes]
        present = [code for code, gap in zip(codes, absent, strict=True) if not gap]
        is_category = len(present) > 0 and all(code in labels for code in present)
        # Among labels, "not applicable" is an answer like any other, unless the file calls it missing.
        skipped = [own and (gap or not is_category) for own, gap in zip(skipped, absent, strict=True)]
        locked[:] = np.array([*skipped, False])[which]
        cells = [
            None if gap or own else code for code, gap, own in zip(codes, absent, skipped, strict=True)
        ]
        if clock := self.clocks[j]:
            cells = [*map(clock.read, cells)]
        elif is_category:
            usable = sorted(
                code
                for code in labels
                if not self._is_missing(name, code) and isinstance(code, str) == isinstance(present[0], str)
            )
            folded = [fold(labels[code]) for code in usable]
            texts = {
                code: labels[code] + f" ({code})" * (folded.count(own) > 1 or own in GAP_MARKERS)
                for code, own in zip(usable, folded, strict=True)
            }
            self.codes[j], cells = (
                {text: code for code, text in texts.items()},
                [texts.get(code) for code in cells],
            )
        elif all(isinstance(code, int | float | None) for code in cells):
            return np.array([*cells, None], float)[which]
        return [*map([*cells, None].__getitem__, which.tolist())]

    def blank_tallies(self) -> list[ValueCounts]:
        value_counts = super().blank_tallies()
        for j, codes in self.codes.items():
            is_ordered = self.meta.variable_measure.get(self.names[j]) == "ordinal"
            value_counts[j].declared = ("ordered" if is_ordered else "category", [*codes])
        return value_counts

    def chunks(self) -> Iterator[Chunk]:
        remark = "The cells labelled as not applicable are blank in this format."
        if self.chunk.locked is not None and not self.in_kind and remark not in self.remarks:
            self.remarks.append(remark)
        yield self.chunk


class SasFile(_Labelled):
    signature = rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB"

    @property
    def family(self) -> str:
        return "xport" if self.start.startswith(b"HEADER") else "sas7bdat"


class StataOrSpssFile(_Labelled):
    signature = rb"<stata_dta>|[\x68\x69\x6c\x6e-\x73][\x01\x02]\x01|\$FL[23]"
    stacks = True
    suffixes = (".dta", ".sav", ".zsav")

    @property
    def family(self) -> str:
        return "sav" if self.start.startswith(b"$FL") else "dta"

    def _edited(self, edits: Edits) -> Any:
        frame = self.frame.copy()
        for j, (rows, cells) in edits.items():
            column, codes = frame.iloc[:, j].to_numpy(object, copy=True), self.codes.get(j, {})
            cells = [*map(clock.write, cells)] if (clock := self.clocks[j]) else cells
            # A draw's original keeps its own codes for the gaps.
            for row, cell in zip(rows.tolist(), cells, strict=True):
                column[row] = column[row] if cell is None else codes.get(cell, cell)
            frame[self.names[j]] = column
        return frame

    def rewrite(self, edited: Iterable[tuple[Chunk, Edits]], out: IO[bytes], suffix: str) -> None:
        ((_, edits),) = edited
        self._save(self._edited(edits), out, suffix)

    def rewrite_draws(
        self, numbered: Iterable[tuple[int, Chunk, Edits]], out: IO[bytes], suffix: str
    ) -> None:
        """Neither program takes a name that starts with a point."""
        name = "imp" + "_" * max(
            (len(own) for own in self.names if re.fullmatch("imp_*", own, re.I)), default=0
        )
        frames = [self._edited(edits).assign(**{name: k})[[name, *self.names]] for k, _, edits in numbered]
        self._save(require("pandas", "files").concat(frames, ignore_index=True), out, suffix)

    def _for_the_other(self, name: str, column: Any, labels: dict[Any, str]) -> tuple[Any, dict[int, str]]:
        """A column and its labels. The other program has other dates and missing codes."""
        least = int(min([0, *(own for own in (*column.dropna(), *labels) if not isinstance(own, str))]))
        skipped = (code for code, text in labels.items() if _NOT_APPLICABLE.search(fold(text)))
        kept = {
            code: least - k if self.family == "dta" and isinstance(code, str) else code
            for k, code in enumerate(skipped, 1)
        }
        cells = [
            kept.get(code, None if code != code or self._is_missing(name, code) else code)
            for code in column
        ]
        if clock := self.clocks[self.names.index(name)]:
            cells, labels = storable([*map(clock.read, cells)]), {}
        whole = {kept.get(code, code): text for code, text in labels.items()}
        whole = {
            int(code): text
            for code, text in whole.items()
            if not isinstance(code, str) and code == int(code)
        }
        return type(column)(cells, column.index, object), whole

    def _save(self, frame: Any, out: IO[bytes], suffix: str) -> None:
        meta, suffix = self.meta, suffix if suffix in self.suffixes else f".{self.family}"
        labels, is_same = dict(meta.variable_value_labels), (suffix == ".dta") == (self.family == "dta")
        for name in self.names if not is_same else ():
            frame[name], labels[name] = self._for_the_other(name, frame[name], labels.get(name, {}))
        labels = {name: own for name, own in labels.items() if own}
        options = {"file_label": meta.file_label or "", "column_labels": dict(meta.column_names_to_labels)}
        options["variable_value_labels"] = labels
        if is_same:
            options["variable_format"] = {
                name: own for name, own in meta.original_variable_types.items() if own
            }
        if is_same and suffix == ".dta":
            # Earlier versions are not in Unicode.
            options |= {"missing_user_values": meta.missing_user_values, "version": 14}
        elif is_same:
            options |= {"missing_ranges": meta.missing_ranges, "note": meta.notes or None}
            options |= {
                "variable_measure": meta.variable_measure,
                "variable_display_width": meta.variable_display_width,
            }
        kinds = meta.readstat_variable_types
        for name in self.names:
            frame[name] = uniform(
                frame[name], suffix == ".dta" and (kinds[name].startswith("int") or name in labels)
            )
        self.remarks += save(frame, out, suffix, options)

    @classmethod
    def create(
        cls,
        headings: list[Heading],
        blocks: Iterable[list[Cells]],
        out: IO[bytes],
        suffix: str,
        delimiter: str,
    ) -> list[str]:
        pandas, columns = require("pandas", "files"), [list[Any]() for _ in headings]
        for block in blocks:
            for column, cells in zip(columns, block, strict=True):
                column += as_list(cells)
        frame = pandas.DataFrame(
            {
                own.name: uniform(pandas.Series(storable(cells), dtype=object), own.kind == "integer")
                for own, cells in zip(headings, columns, strict=True)
            }
        )
        return save(
            frame,
            out,
            suffix,
            {"column_labels": {own.name: own.label for own in headings}}
            | ({"version": 14} if suffix == ".dta" else {}),
        )
