"""A text file's encoding and delimiter."""

import codecs
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from conveyor.exceptions import FileFormatError, OptionError
from conveyor.tables.files.layout import HEAD_ROWS
from conveyor.tables.files.records import Quotes, Records
from conveyor.tables.schema.formats.numbers import is_number

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    "\ufeff".encode(name): name for name in ("utf-8", "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
}
_DELIMITERS = ";\t|,"
_LEGACY = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "koi8_r", "cp866"]
_LEGACY += ["cp874", "cp932", "cp949", "gb18030", "big5", "euc_jp"]


class Encoding(NamedTuple):
    """A codec, the byte-order mark that the file starts with, and whether the codec is a guess."""

    name: str
    mark: bytes = b""
    guessed: bool = False


def find_encoding(path: Path, given: str | None) -> Encoding:
    with path.open("rb") as file:
        start = file.read(2**16)
        for mark, name in _MARKS.items():
            if start.startswith(mark):
                return Encoding(name, mark)
        if given:
            return Encoding(_plain_codec(given))
        if start.count(0) > len(start) / 4:
            return Encoding("utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be")
        if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50:
            raise FileFormatError(
                "The file is not text, nor of another format that is read. Save it as CSV."
            )
        file.seek(0)
        foreign = b""
        while len(foreign) < 2**16 and (block := file.read(2**20) + file.readline(2**20)):
            if not block.isascii():
                foreign += b"".join(line for line in block.splitlines(True) if not line.isascii())
    text = foreign.decode("utf-8", "surrogateescape")
    broken = len(re.findall("[\udc80-\udcff]", text))
    if broken <= len(re.findall("[^\x00-\x7f\udc80-\udcff]", text)) / 4:
        return Encoding("utf-8")
    # Lone high bytes are accents among Latin letters, and too few for any detector to tell apart.
    if not re.search(rb"[\x80-\xff]{3}", foreign):
        return Encoding("cp1252", guessed=True)
    import charset_normalizer

    best = charset_normalizer.from_bytes(
        b" ".join(re.split(rb"[\d,;\t.]+", foreign)), cp_isolation=_LEGACY
    ).best()
    return Encoding(best.encoding if best else "cp1252", guessed=True)


def _plain_codec(name: str) -> str:
    """The codec that adds no mark of its own."""
    try:
        "".encode(name)
    except LookupError:
        raise OptionError(f"There is no encoding {name!r}. Try utf-8, cp1252 or gb18030.") from None
    name = codecs.lookup(name).name
    return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(name, name)


def find_delimiter(head: bytes, given: str | None) -> str:
    """The delimiter that cuts the most lines into the same number of tidy cells.

    csv.Sniffer counts characters, and so takes decimal commas for delimiters.
    """
    if given:
        given = {"tab": "\t", "\\t": "\t", "space": " "}.get(given, given)
        if len(given) != 1 or given in '"\r\n':
            raise OptionError(f"The delimiter must be one character, tab or space, not {given!r}.")
        return given
    own = head.splitlines(keepends=True)[:HEAD_ROWS] or [b""]
    head, lines = b"".join(own), [line.decode("utf-8", "replace") for line in own]
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        return declared[1]
    if "," not in lines[0] and all(re.fullmatch(r"(-?\d+(,\d+)?|\w*)\s*", line) for line in lines[1:]):
        return ";"  # One column, perhaps with decimal commas.
    scores = {delimiter: _tidiness(head, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] > 0:
        return best
    rows = [line.split() for line in lines[1:] if line.strip()]
    return " " if sum(sum(map(is_number, row)) > 1 for row in rows) > len(rows) / 2 else ","


def _tidiness(head: bytes, delimiter: str) -> float:
    records = Records.of(head, delimiter, 1, True, Quotes(delimiter), "replace")
    counts, written = records.counts, records.counts.nonzero()[0]
    if 2 * (counts > 1).sum() <= len(written) - 2 * (len(written) > 4):
        return 0
    widths = Counter(counts[counts > 1].tolist())
    others = re.compile(f"[{_DELIMITERS}]")
    cells = [cell for k in written[:50] for cell in records.row(k)[:50] if cell.strip(",; ")]
    tidy = sum(not others.search(cell) or is_number(cell) for cell in cells) / max(1, len(cells))
    return max(widths.values(), default=0) * (tidy + 0.5)
