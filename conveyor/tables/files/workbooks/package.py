"""A workbook's zip: which part is which, and a copy with some sheets replaced."""

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import IO
from xml.etree import ElementTree

from conveyor.exceptions import FileFormatError
from conveyor.tables.files.compression import check_growth
from conveyor.tables.files.workbooks.sheets import Area, Sheet

_TYPES = {
    ".xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet.main+xml",
    ".xlsm": "application/vnd.ms-excel.sheet.macroEnabled.main+xml",
}
_MAIN_TYPE = (
    r"application/vnd\.(openxmlformats-officedocument\.spreadsheetml|ms-excel)\.(sheet|"
    r"template)(\.macroEnabled)?\.main\+xml"
)
_AFTER_CALCULATION = (
    "oleSize|customWorkbookViews|pivotCaches|smartTagPr|smartTagTypes|webPublishing|fileRecoveryPr"
    "|webPublishObjects|extLst"
)


class Package:
    def __init__(self, content: bytes) -> None:
        self.content, self._sheets = content, dict[str, Sheet]()
        try:
            self.zip = zipfile.ZipFile(io.BytesIO(content))
            # A part is never read beyond the size that it declares.
            check_growth(
                len(content), sum(own.file_size for own in self.zip.infolist()), "Save the sheet as CSV."
            )
            self.main = next(part for kind, part in self._related("").values() if kind == "officeDocument")
            self.book, self.related = self._xml(self.main), self._related(self.main)
            self.parts = {
                own.attrib["name"]: self.related[
                    next(value for key, value in own.items() if key.endswith("}id"))
                ][1]
                for own in self.book.iterfind("{*}sheets/{*}sheet")
            }
        except (
            zipfile.BadZipFile,
            zlib.error,
            ElementTree.ParseError,
            KeyError,
            RuntimeError,
            StopIteration,
        ) as error:
            raise FileFormatError(
                f"The file is a zip, but not a sound .xlsx workbook ({str(error) or 'no workbook part'}). "
                "Unpack it, or save it again."
            ) from None

    def _xml(self, part: str) -> ElementTree.Element:
        return ElementTree.fromstring(self.zip.read(part))

    def _related(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and the name of each part that this one refers to, by the reference's id."""
        folder, name = posixpath.split(part)
        if (listing := posixpath.join(folder, "_rels", f"{name}.rels")) not in self.zip.namelist():
            return {}
        return {
            own.attrib["Id"]: (
                posixpath.basename(own.attrib["Type"]),
                posixpath.normpath(posixpath.join(folder, own.attrib["Target"])).lstrip("/"),
            )
            for own in self._xml(listing)
        }

    def _text(self, part: str) -> str:
        content = self.zip.read(part)
        if not content.startswith((b"\xff\xfe", b"\xfe\xff")):
            return content.decode("utf-8", "surrogateescape")
        return re.sub(r"^<\?xml.*?\?>", "", content.decode("utf-16"))

    def sheet(self, name: str) -> Sheet:
        if name not in self._sheets:
            self._sheets[name] = Sheet(self._text(self.parts[name]))
        return self._sheets[name]

    @property
    def has_macros(self) -> bool:
        return any("vbaproject" in own.lower() or "macrosheets/" in own for own in self.zip.namelist())

    @property
    def has_pivots(self) -> bool:
        return any(kind == "pivotCacheDefinition" for kind, _ in self.related.values())

    @cached_property
    def formatted_styles(self) -> set[int]:
        """Those that have a number format."""
        parts = [part for kind, part in self.related.values() if kind == "styles"]
        styles = self._xml(parts[0]).iterfind("{*}cellXfs/{*}xf") if parts else ()
        return {k for k, own in enumerate(styles) if own.get("numFmtId", "0") != "0"}

    @cached_property
    def names(self) -> dict[str, list[str]]:
        """What each defined name stands for, on any sheet. The names are in lower case."""
        names: dict[str, list[str]] = {}
        for own in self.book.iterfind("{*}definedNames/{*}definedName"):
            names.setdefault(own.attrib["name"].lower(), []).append(own.text or "")
        return names

    @cached_property
    def tables(self) -> dict[str, tuple[str, Area, list[str]]]:
        """Each named table's sheet, area and columns. The names are in lower case."""
        return {
            table.get("displayName", "").lower(): (
                sheet,
                Area.of(table.attrib["ref"]),
                [own.attrib["name"].lower() for own in table.iterfind("{*}tableColumns/{*}tableColumn")],
            )
            for sheet, part in self.parts.items()
            for table in (self._xml(own) for kind, own in self._related(part).values() if kind == "table")
        }

    def write(
        self, out: IO[bytes], sheets: Mapping[str, Iterable[str]], suffix: str, recalculate: bool
    ) -> None:
        """A copy with these sheets' text, and the content type of the suffix, if that is a workbook's."""
        parts = {self.parts[name]: text for name, text in sheets.items()}
        if suffix in _TYPES and _TYPES[suffix] not in (types := self._text("[Content_Types].xml")):
            parts["[Content_Types].xml"] = [re.sub(_MAIN_TYPE, _TYPES[suffix], types)]
        if recalculate:
            parts[self.main] = [_recalculating(self._text(self.main))]
        # A compressor cannot go back, as a zip's writer does.
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as copy:
            for old in self.zip.infolist():
                new = zipfile.ZipInfo(old.filename, old.date_time)
                new.compress_type, new.external_attr = zipfile.ZIP_DEFLATED, old.external_attr
                with copy.open(new, "w") as part:
                    pieces = (own.encode("utf-8", "surrogateescape") for own in parts.get(old.filename, ()))
                    part.writelines(pieces if old.filename in parts else [self.zip.read(old)])
        out.write(buffer.getbuffer())


def _recalculating(book: str) -> str:
    book = re.sub(r"""\sfullCalcOnLoad=("\w*"|'\w*')""", "", book)
    if own := re.search(r"<(\w+:)?calcPr\b", book):
        return f'{book[: own.end()]} fullCalcOnLoad="1"{book[own.end() :]}'
    sheets = re.search(r"</(\w+:|)sheets>", book)
    assert sheets is not None
    later = re.compile(rf"<{sheets[1]}({_AFTER_CALCULATION})\b|</{sheets[1]}workbook>").search(
        book, sheets.end()
    )
    assert later is not None
    return f'{book[: later.start()]}<{sheets[1]}calcPr fullCalcOnLoad="1"/>{book[later.start() :]}'
