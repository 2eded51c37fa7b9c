"""The zip archive of an .xlsx workbook: finding its parts, and copying it with some sheets replaced."""

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import IO, NamedTuple
from xml.etree import ElementTree

from conveyor.exceptions import FileFormatError
from conveyor.tables.files.compression import check_growth
from conveyor.tables.files.workbooks.sheets import Area, Sheet

_CONTENT_TYPES_PART = "[Content_Types].xml"
_CONTENT_TYPE_BY_SUFFIX = {
    ".xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet.main+xml",
    ".xlsm": "application/vnd.ms-excel.sheet.macroEnabled.main+xml",
}
_ANY_WORKBOOK_CONTENT_TYPE = (
    r"application/vnd\.(openxmlformats-officedocument\.spreadsheetml|ms-excel)\.(sheet|"
    r"template)(\.macroEnabled)?\.main\+xml"
)
# The schema fixes the order of a workbook's elements.
_ELEMENTS_AFTER_CALC_PR = (
    "oleSize|customWorkbookViews|pivotCaches|smartTagPr|smartTagTypes|webPublishing|fileRecoveryPr"
    "|webPublishObjects|extLst"
)
_UTF16_BYTE_ORDER_MARKS = (b"\xff\xfe", b"\xfe\xff")


class Relationship(NamedTuple):
    """A reference to a part. `kind` is the last word of its type's URI, such as "styles"."""

    kind: str
    part: str


class NamedTable(NamedTuple):
    """An Excel table, which formulas can refer to as Sales[Price]. `columns` are in lower case."""

    sheet: str
    area: Area
    columns: list[str]


class Package:
    """An Office Open XML package: a zip archive whose files, the "parts", refer to each other.

    Attributes:
        content: the bytes of the archive.
        workbook_part: the name of the main part, usually xl/workbook.xml.
        workbook: the root element of that part.
        relationships: the parts that it refers to, by the relationship's id.
        sheet_parts: the name of each sheet's part, by the sheet's name.
    """

    def __init__(self, content: bytes) -> None:
        self.content = content
        self._sheets: dict[str, Sheet] = {}
        try:
            self.archive = zipfile.ZipFile(io.BytesIO(content))
            # The declared sizes can be relied on, since zipfile never reads beyond them.
            unpacked_size = sum(entry.file_size for entry in self.archive.infolist())
            check_growth(len(content), unpacked_size, "Save the sheet as CSV.")
            root_relationships = self._read_relationships("").values()
            self.workbook_part = next(part for kind, part in root_relationships if kind == "officeDocument")
            self.workbook = self._read_xml(self.workbook_part)
            self.relationships = self._read_relationships(self.workbook_part)
            self.sheet_parts = self._find_sheet_parts()
        except (
            zipfile.BadZipFile,
            zlib.error,
            ElementTree.ParseError,
            KeyError,
            RuntimeError,
            StopIteration,
        ) as error:
            cause = str(error) or "no workbook part"
            raise FileFormatError(
                f"The file is a zip, but not a sound .xlsx workbook ({cause}). Unpack it, or save it again."
            ) from None

    def _read_xml(self, part: str) -> ElementTree.Element:
        return ElementTree.fromstring(self.archive.read(part))

    def _read_text(self, part: str) -> str:
        """Decode a part. One in UTF-16 loses its XML declaration, since it will be written in UTF-8."""
        content = self.archive.read(part)
        if content.startswith(_UTF16_BYTE_ORDER_MARKS):
            return re.sub(r"^<\?xml.*?\?>", "", content.decode("utf-16"))
        return content.decode("utf-8", "surrogateescape")

    def _read_relationships(self, part: str) -> dict[str, Relationship]:
        """The parts that one refers to, by the relationship's id. The name "" is the package itself."""
        folder, name = posixpath.split(part)
        relationships_part = posixpath.join(folder, "_rels", f"{name}.rels")
        if relationships_part not in self.archive.namelist():
            return {}
        relationships = {}
        for element in self._read_xml(relationships_part):
            relationship_id = element.attrib["Id"]
            kind = posixpath.basename(element.attrib["Type"])
            target = posixpath.normpath(posixpath.join(folder, element.attrib["Target"]))
            relationships[relationship_id] = Relationship(kind, target.lstrip("/"))
        return relationships

    def _find_sheet_parts(self) -> dict[str, str]:
        sheet_parts = {}
        for element in self.workbook.iterfind("{*}sheets/{*}sheet"):
            name = element.attrib["name"]
            # This is the attribute r:id, in whichever namespace.
            relationship_id = next(value for key, value in element.items() if key.endswith("}id"))
            sheet_parts[name] = self.relationships[relationship_id].part
        return sheet_parts

    def sheet(self, name: str) -> Sheet:
        """The sheet of this name, which is read on first use."""
        if name not in self._sheets:
            self._sheets[name] = Sheet(self._read_text(self.sheet_parts[name]))
        return self._sheets[name]

    @property
    def has_macros(self) -> bool:
        return any(
            "vbaproject" in part.lower() or "macrosheets/" in part for part in self.archive.namelist()
        )

    @property
    def has_pivot_tables(self) -> bool:
        return any(kind == "pivotCacheDefinition" for kind, _ in self.relationships.values())

    @cached_property
    def styles_with_number_format(self) -> set[int]:
        """The indices of the cell styles whose number format is not General."""
        style_parts = [part for kind, part in self.relationships.values() if kind == "styles"]
        if not style_parts:
            return set()
        styles = self._read_xml(style_parts[0]).iterfind("{*}cellXfs/{*}xf")
        return {index for index, style in enumerate(styles) if style.get("numFmtId", "0") != "0"}

    @cached_property
    def defined_names(self) -> dict[str, list[str]]:
        """The formulas of each defined name, in lower case. Each sheet may define the name differently."""
        formulas: dict[str, list[str]] = {}
        for element in self.workbook.iterfind("{*}definedNames/{*}definedName"):
            formulas.setdefault(element.attrib["name"].lower(), []).append(element.text or "")
        return formulas

    @cached_property
    def tables(self) -> dict[str, NamedTable]:
        """The Excel tables of all sheets, by their names in lower case."""
        tables = {}
        for sheet, sheet_part in self.sheet_parts.items():
            for kind, part in self._read_relationships(sheet_part).values():
                if kind != "table":
                    continue
                table = self._read_xml(part)
                area = Area.parse(table.attrib["ref"])
                columns = table.iterfind("{*}tableColumns/{*}tableColumn")
                column_names = [column.attrib["name"].lower() for column in columns]
                tables[table.get("displayName", "").lower()] = NamedTable(sheet, area, column_names)
        return tables

    def write(
        self, out: IO[bytes], sheets: Mapping[str, Iterable[str]], suffix: str, *, recalculate: bool
    ) -> None:
        """Write a copy of the package with some sheets replaced.

        Args:
            sheets: the new XML of each of those sheets, in pieces, by the sheet's name.
            suffix: that of the output. If it is .xlsx or .xlsm, the content type is made to match.
            recalculate: whether a spreadsheet program is to calculate all formulas when it opens the file.
        """
        new_parts = {self.sheet_parts[name]: pieces for name, pieces in sheets.items()}
        if suffix in _CONTENT_TYPE_BY_SUFFIX:
            content_type = _CONTENT_TYPE_BY_SUFFIX[suffix]
            types_xml = self._read_text(_CONTENT_TYPES_PART)
            if content_type not in types_xml:
                types_xml = re.sub(_ANY_WORKBOOK_CONTENT_TYPE, content_type, types_xml)
                new_parts[_CONTENT_TYPES_PART] = [types_xml]
        if recalculate:
            new_parts[self.workbook_part] = [_request_recalculation(self._read_text(self.workbook_part))]

        # zipfile seeks backwards as it writes, which `out` cannot do if it is a compressed stream.
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as copy:
            for entry in self.archive.infolist():
                new_entry = zipfile.ZipInfo(entry.filename, entry.date_time)
                new_entry.compress_type = zipfile.ZIP_DEFLATED
                new_entry.external_attr = entry.external_attr
                with copy.open(new_entry, "w") as file:
                    if entry.filename in new_parts:
                        pieces = new_parts[entry.filename]
                        file.writelines(piece.encode("utf-8", "surrogateescape") for piece in pieces)
                    else:
                        file.write(self.archive.read(entry))
        out.write(buffer.getbuffer())


def _request_recalculation(workbook_xml: str) -> str:
    """Set fullCalcOnLoad="1" on the workbook's <calcPr> element, which is added if there is none."""
    xml = re.sub(r"""\sfullCalcOnLoad=("\w*"|'\w*')""", "", workbook_xml)
    start_tag = re.search(r"<(\w+:)?calcPr\b", xml)
    if start_tag:
        position = start_tag.end()
        return f'{xml[:position]} fullCalcOnLoad="1"{xml[position:]}'

    end_of_sheets = re.search(r"</(\w+:|)sheets>", xml)
    assert end_of_sheets is not None
    prefix = end_of_sheets[1]
    next_tag_pattern = re.compile(rf"<{prefix}({_ELEMENTS_AFTER_CALC_PR})\b|</{prefix}workbook>")
    next_tag = next_tag_pattern.search(xml, end_of_sheets.end())
    assert next_tag is not None
    position = next_tag.start()
    return f'{xml[:position]}<{prefix}calcPr fullCalcOnLoad="1"/>{xml[position:]}'
