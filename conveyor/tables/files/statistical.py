"""Stata, SPSS and SAS files, through pyreadstat. They are held in memory."""

import datetime
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import IO, Any

import numpy as np

from conveyor.extras import require
from conveyor.tables.cells import GAP_MARKERS, Cells, Edits, Tally, as_list, fold, listed, quoted
from conveyor.tables.files.base import Chunk, Heading, TableFile
from conveyor.tables.files.packing import check_growth
from conveyor.tables.reading import Reading

_NOT_APPLICABLE = re.compile(
    r"\b(not|non|does ?n[o']t)[ -]?appl(icable|y)|inappl|^(n/a|n\.a\.|nap|iap|inap|niu)\b|"
    r"not (in universe|asked)"
    r"|(legitimate|valid|logical) skip|trifft nicht zu|no (aplica|procede)|sans objet|n\.v\.t"
)
_RESERVED = (
    "_all _b _n _pi _rc _se all and by byte double eq float ge gt if in int le long lt ne not or strl to "
    "using with"
)
_STATA_VERSIONS = {b"117": 13, b"118": 14, b"119": 15}


class _Labelled(TableFile):
    """A column whose every code has a label is a category of the labels."""

    needs = ("pyreadstat",)

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading)
        with path.open("rb") as file:
            self.start = file.read(64)
        library = require("pyreadstat", "files")
        read, options = getattr(library, f"read_{self.family}"), {"encoding": reading.encoding}
        try:
            size = read(path, metadataonly=True, **options)[1]
            check_growth(
                path.stat().st_size, 8 * (size.number_rows or 0) * size.number_columns, "Save it unpacked."
            )
            self.frame, self.meta = read(
                path, **options | ({} if self.family == "xport" else {"user_missing": True})
            )
        except (library.ReadstatError, library.PyreadstatError, UnicodeError) as error:
            raise ValueError(
                f"The file cannot be read ({error}). Save it again, or see --encoding."
            ) from None
        self.names, self.codes = [*self.frame.columns], dict[int, dict[str, Any]]()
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
        if is_category:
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

    def blank_tallies(self) -> list[Tally]:
        tallies = super().blank_tallies()
        for j, codes in self.codes.items():
            is_ordered = self.meta.variable_measure.get(self.names[j]) == "ordinal"
            tallies[j].declared = ("ordered" if is_ordered else "category", [*codes])
        return tallies

    def chunks(self) -> Iterator[Chunk]:
        yield self.chunk


class SasFile(_Labelled):
    signature = rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB"

    @property
    def family(self) -> str:
        return "xport" if self.start.startswith(b"HEADER") else "sas7bdat"


class StataOrSpssFile(_Labelled):
    signature = rb"<stata_dta>|[\x68\x69\x6c\x6e-\x73][\x01\x02]\x01|\$FL[23]"
    suffixes = (".dta", ".sav", ".zsav")

    @property
    def family(self) -> str:
        return "sav" if self.start.startswith(b"$FL") else "dta"

    def _edited(self, edits: Edits) -> Any:
        frame = self.frame.copy()
        for j, (rows, cells) in edits.items():
            column, codes = frame.iloc[:, j].to_numpy(object, copy=True), self.codes.get(j, {})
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

    def _save(self, frame: Any, out: IO[bytes], suffix: str) -> None:
        meta, suffix = self.meta, suffix if suffix in self.suffixes else f".{self.family}"
        labels, is_same = dict(meta.variable_value_labels), (suffix == ".dta") == (self.family == "dta")
        for name in self.names if not is_same else ():
            # The other program has other codes for what is missing, and Stata labels only whole numbers.
            frame[name] = frame[name].mask(
                frame[name].map(lambda code, name=name: self._is_missing(name, code))
            )
            own = labels.pop(name, {})
            own = {
                int(code): text
                for code, text in own.items()
                if not isinstance(code, str) and code == int(code)
            }
            labels |= {name: own} if own else {}
        options = {"file_label": meta.file_label or "", "column_labels": dict(meta.column_names_to_labels)}
        options["variable_value_labels"] = labels
        if is_same:
            options["variable_format"] = {
                name: own for name, own in meta.original_variable_types.items() if own
            }
        if is_same and suffix == ".dta":
            options |= {
                "missing_user_values": meta.missing_user_values,
                "version": _STATA_VERSIONS.get(self.start[28:31], 14),
            }
        elif is_same:
            options |= {"missing_ranges": meta.missing_ranges, "note": meta.notes or None}
            options |= {
                "variable_measure": meta.variable_measure,
                "variable_display_width": meta.variable_display_width,
            }
        kinds = meta.readstat_variable_types
        for name in self.names:
            frame[name] = _uniform(
                frame[name], suffix == ".dta" and (kinds[name].startswith("int") or name in labels)
            )
        self.remarks += _write(frame, out, suffix, options)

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
                own.name: _uniform(pandas.Series(_storable(cells), dtype=object), own.kind == "integer")
                for own, cells in zip(headings, columns, strict=True)
            }
        )
        return _write(frame, out, suffix, {"version": 14} if suffix == ".dta" else {})


def _storable(cells: list[Any]) -> list[Any]:
    """The cells if they are all numbers that a float holds, or times of one type, and else their text."""
    kinds = {type(cell) for cell in cells} - {type(None)}
    if kinds <= {bool, int, float, Decimal} and not any(
        isinstance(cell, int) and abs(cell) > 2**53 for cell in cells
    ):
        return [None if cell is None else float(cell) for cell in cells]
    if len(kinds) == 1 and issubclass(kinds.pop(), datetime.date | datetime.time):
        return cells
    return ["" if cell is None else str(cell).encode("utf-8", "replace").decode() for cell in cells]


def _uniform(column: Any, whole: bool) -> Any:
    """With one Python type for all its numbers, as pyreadstat asks. `whole` ones stay so if they can."""
    numbers = [cell for cell in column if isinstance(cell, int | float) and cell == cell]
    if not numbers:
        return column.infer_objects()
    kind = (
        int
        if whole
        and all(cell == int(cell) and abs(cell) < 2**31 - 27 for cell in numbers if abs(cell) < np.inf)
        else float
    )
    cells = [
        cell if isinstance(cell, str) else None if cell is None or cell != cell else kind(cell)
        for cell in column
    ]
    is_plain = kind is float and not any(isinstance(cell, str) for cell in cells)
    return type(column)(cells, column.index, float if is_plain else object)


def _write(frame: Any, out: IO[bytes], suffix: str, options: dict[str, Any]) -> list[str]:
    """Gives a remark on the columns that had to be renamed. Each has its former name as its label."""
    library, names = require("pyreadstat", "files"), dict[str, str]()
    for name in frame.columns:
        new = re.sub(r"\W" if suffix == ".dta" else r"[^\w.@#$]", "_", name.lstrip("."))[
            : 28 if suffix == ".dta" else 60
        ]
        is_valid = (
            re.match(r"[^\W\d]" if suffix == ".dta" else r"[^\W\d_]|@", new)
            and new.lower() not in _RESERVED.split()
        )
        new = name if "variable_format" in options else new if is_valid else f"v_{new}"
        names[name] = new + f"_{len(names) + 1}" * (
            new.lower() in map(str.lower, names.values()) and new != name
        )
    renamed = {name: new for name, new in names.items() if new != name}
    labels = {
        name: options.get("column_labels", {}).get(name) or (name[:80] if name in renamed else None)
        for name in names
    }
    options = (
        options | {"column_labels": [*labels.values()]} | ({"compress": True} if suffix == ".zsav" else {})
    )
    options["variable_value_labels"] = {
        names[name]: own for name, own in options.get("variable_value_labels", {}).items()
    }
    with tempfile.TemporaryDirectory() as folder:
        try:
            write = library.write_dta if suffix == ".dta" else library.write_sav
            write(frame.rename(columns=names), path := Path(folder) / "table", **options)
        except (library.ReadstatError, library.PyreadstatError) as error:
            raise ValueError(
                f"A {suffix} file cannot hold the table ({error}). Write CSV or Parquet."
            ) from None
        with path.open("rb") as file:
            shutil.copyfileobj(file, out)
    pairs = listed(f"{quoted(name)} is {new}" for name, new in renamed.items())
    return [f"In a {suffix} file, {pairs}."] * bool(renamed)
