"""Detection of a text file's encoding and delimiter."""

import codecs
import re
from collections import Counter
from pathlib import Path
from typing import IO, NamedTuple

from conveyor.exceptions import FileFormatError, OptionError
from conveyor.tables.files.layout import HEAD_ROWS
from conveyor.tables.files.quotes import QuoteClassifier
from conveyor.tables.files.records import Records
from conveyor.tables.schema.formats.numbers import is_number

# UTF-32's little-endian byte-order mark starts with UTF-16's, so it comes first.
_CODEC_BY_BOM = {
    "\ufeff".encode(name): name for name in ("utf-8", "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
}
_CODEC_WITHOUT_BOM = {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}
_LEGACY_CODECS = [
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "koi8_r", "cp866",
    "cp874", "cp932", "cp949", "gb18030", "big5", "euc_jp",
]  # fmt: skip
_SAMPLE_BYTES = 2**16
_BLOCK_BYTES = 2**20

_DELIMITERS = ";\t|,"  # Of two that score the same, the earlier wins.
_ANY_DELIMITER = re.compile(f"[{_DELIMITERS}]")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_SAMPLE_ROWS = 50
_SAMPLE_COLUMNS = 50


class Encoding(NamedTuple):
    """The encoding of a text file.

    Attributes:
        name: a Python codec that writes no byte-order mark by itself.
        bom: the byte-order mark that the file starts with, if any.
        guessed: whether the codec is uncertain enough to tell the user.
    """

    name: str
    bom: bytes = b""
    guessed: bool = False


def find_encoding(path: Path, given: str | None) -> Encoding:
    """Return the encoding that a byte-order mark declares, or else the given one, or else detect it."""
    with path.open("rb") as file:
        first_bytes = file.read(_SAMPLE_BYTES)
        for bom, name in _CODEC_BY_BOM.items():
            if first_bytes.startswith(bom):
                return Encoding(name, bom)
        if given:
            return Encoding(_normalize_codec(given))

        # In UTF-16, one byte of every ASCII character is zero.
        if first_bytes.count(0) > len(first_bytes) / 4:
            is_little_endian = first_bytes[1::2].count(0) > first_bytes[::2].count(0)
            return Encoding("utf-16-le" if is_little_endian else "utf-16-be")

        n_control_bytes = len(re.findall(rb"[\x01-\x08\x0e-\x19]", first_bytes))
        if n_control_bytes > len(first_bytes) / 50:
            raise FileFormatError(
                "The file is not text, nor of another format that is read. Save it as CSV."
            )

        file.seek(0)
        sample = _sample_non_ascii_lines(file)
    if _is_mostly_utf8(sample):
        return Encoding("utf-8")
    return Encoding(_guess_legacy_codec(sample), guessed=True)


def _normalize_codec(name: str) -> str:
    """Return Python's name for an encoding, in the variant that writes no byte-order mark."""
    try:
        "".encode(name)
    except LookupError:
        raise OptionError(f"There is no encoding {name!r}. Try utf-8, cp1252 or gb18030.") from None
    name = codecs.lookup(name).name
    return _CODEC_WITHOUT_BOM.get(name, name)


def _sample_non_ascii_lines(file: IO[bytes]) -> bytes:
    """Collect lines with non-ASCII bytes, until there are enough or the file ends."""
    sample = b""
    while len(sample) < _SAMPLE_BYTES:
        block = file.read(_BLOCK_BYTES) + file.readline(_BLOCK_BYTES)
        if not block:
            break
        if not block.isascii():
            sample += b"".join(line for line in block.splitlines(keepends=True) if not line.isascii())
    return sample


def _is_mostly_utf8(sample: bytes) -> bool:
    """Whether there is at most one invalid byte for every four valid non-ASCII characters."""
    text = sample.decode("utf-8", "surrogateescape")
    n_invalid = len(re.findall("[\udc80-\udcff]", text))
    n_valid = len(re.findall("[^\x00-\x7f\udc80-\udcff]", text))
    return n_invalid <= n_valid / 4


def _guess_legacy_codec(sample: bytes) -> str:
    """Guess the code page of text that is not Unicode."""
    # Isolated high bytes are accents among Latin letters, and too few for any detector to tell apart.
    if not re.search(rb"[\x80-\xff]{3}", sample):
        return "cp1252"
    import charset_normalizer

    words = b" ".join(re.split(rb"[\d,;\t.]+", sample))
    best = charset_normalizer.from_bytes(words, cp_isolation=_LEGACY_CODECS).best()
    return best.encoding if best else "cp1252"


def find_delimiter(head: bytes, given: str | None) -> str:
    """Return the given delimiter, or else the one that splits the first lines most consistently.

    `csv.Sniffer` is not used, since it counts characters and so takes decimal commas for delimiters.

    Args:
        head: the start of the file, in UTF-8.
    """
    if given:
        delimiter = _DELIMITER_NAMES.get(given, given)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise OptionError(f"The delimiter must be one character, tab or space, not {delimiter!r}.")
        return delimiter

    raw_lines = head.splitlines(keepends=True)[:HEAD_ROWS] or [b""]
    first_line, *other_lines = [line.decode("utf-8", "replace") for line in raw_lines]
    excel_declaration = re.fullmatch(r'"?sep=(.)"?\s*', first_line)
    if excel_declaration:
        return excel_declaration[1]
    if "," not in first_line and all(re.fullmatch(r"(-?\d+(,\d+)?|\w*)\s*", line) for line in other_lines):
        return ";"  # One column, perhaps with decimal commas.

    sample = b"".join(raw_lines)
    scores = {delimiter: _score_delimiter(sample, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] > 0:
        return best

    rows = [line.split() for line in other_lines if line.strip()]
    n_with_several_numbers = sum(sum(map(is_number, row)) > 1 for row in rows)
    return " " if n_with_several_numbers > len(rows) / 2 else ","


def _score_delimiter(sample: bytes, delimiter: str) -> float:
    """Score a candidate delimiter, with 0 if it splits too few of the records.

        score = (records of the commonest width) × (share of clean cells + 0.5)

    A cell is clean if it is a number, or contains none of the candidate delimiters.
    """
    quotes = QuoteClassifier(delimiter)
    records = Records.of(sample, delimiter, line=1, final=True, quotes=quotes, errors="replace")
    widths = records.counts
    non_empty = widths.nonzero()[0]
    split_widths = widths[widths > 1].tolist()
    n_excused = 2 if len(non_empty) > 4 else 0  # Such as a title and a footnote.
    if 2 * len(split_widths) <= len(non_empty) - n_excused:
        return 0

    rows = [records.row(k)[:_SAMPLE_COLUMNS] for k in non_empty[:_SAMPLE_ROWS]]
    cells = [cell for row in rows for cell in row if cell.strip(",; ")]
    n_clean = sum(not _ANY_DELIMITER.search(cell) or is_number(cell) for cell in cells)
    clean_share = n_clean / max(1, len(cells))
    n_of_commonest_width = max(Counter(split_widths).values(), default=0)
    return n_of_commonest_width * (clean_share + 0.5)
