"""Splitting text into records and fields as Python's csv module does, replacing fields, and factorizing."""

import numpy as np

from conveyor.kernels.compiling import step, text_kernel

# What the caller has decided about a quote at the start of a field.
UNDECIDED = 0
BELIEVED = 1  # It opens a quoted field.
STRAY = 2  # It is an ordinary character, such as an inch mark.

# The rows of the array `records`.
_RECORD_START = 0
_FIRST_FIELD = 1
_LINE_NUMBER = 2
_RECORD_END = 3

# The rows of the array `fields`.
_START_IN_DATA = 0
_START_IN_TEXT = 1

_QUOTE = ord('"')
_SPACE = ord(" ")
_COMMA = ord(",")
_SEMICOLON = ord(";")
_LF = ord("\n")
_CR = ord("\r")

# The constants of the 64-bit FNV-1a hash.
_FNV_OFFSET_BASIS = np.uint64(0xCBF29CE484222325)
_FNV_PRIME = np.uint64(0x100000001B3)


@step
def starts_with(text: np.ndarray, start: int, stop: int, prefix: np.ndarray) -> bool:
    """Return whether `text[start:stop]` starts with `prefix`."""
    if start + len(prefix) > stop:
        return False
    for k in range(len(prefix)):  # noqa: SIM110 (Numba has no `all` of a generator.)
        if text[start + k] != prefix[k]:
            return False
    return True


@step
def _proves_nonblank(byte: int) -> bool:
    """Return whether a cell that has this byte of UTF-8 is certainly not blank.

    That holds for ASCII after the space, other than a comma or a semicolon, and for the lead bytes that
    begin no Unicode space. Such spaces begin with 0xC2, 0xE1, 0xE2 or 0xE3.
    """
    if byte < 128:
        return byte > _SPACE and byte != _COMMA and byte != _SEMICOLON
    return 0xC3 <= byte <= 0xE0 or byte >= 0xE4


@step
def _copy_quoted(
    text: np.ndarray, position: int, delimiter: np.ndarray, data: np.ndarray, written: int
) -> tuple[int, int, bool, bool, int, int]:
    """Copy a quoted field to `data[written:]`, from just after its opening quote. Two quotes become one.

    Returns:
        The new `position` and `written`, whether the quote was closed, whether the field is certainly not
        blank, and the numbers of delimiters and of line breaks in it. Delimiters count by their first byte.
    """
    size = len(text)
    delimiter_byte = delimiter[0]
    closed = False
    nonblank = False
    n_delimiters = 0
    n_breaks = 0
    while position < size and not closed:
        byte = text[position]
        position += 1
        closed = byte == _QUOTE and (position == size or text[position] != _QUOTE)
        if not closed:
            position += byte == _QUOTE
            data[written] = byte
            written += 1
            nonblank = nonblank or _proves_nonblank(byte)
            n_delimiters += byte == delimiter_byte
            n_breaks += byte == _LF or (byte == _CR and (position == size or text[position] != _LF))
    return position, written, closed, nonblank, n_delimiters, n_breaks


@text_kernel
def cut(
    text: np.ndarray,
    delimiter: np.ndarray,
    is_final: bool,
    min_delimiters: int,
    quote_decisions: np.ndarray,
    n_records: int,
    records: np.ndarray,
    fields: np.ndarray,
    nonblank: np.ndarray,
    data: np.ndarray,
) -> tuple[int, int]:
    """Split `text` into records and fields, resuming after the first `n_records` records.

    It stops at a suspicious quote: one that is never closed, or that encloses a line break and at least
    `min_delimiters` delimiters. The caller then enters its decision in `quote_decisions`, and calls again.

    Args:
        is_final: whether the text ends the file. If not, a last record that may continue is left out.
        quote_decisions: UNDECIDED, BELIEVED or STRAY for each byte of the text.
        records: (4, any), receives each record's start in the text, its first field, its line number, and
            its end before the line break. The first three must be set for the record `n_records`.
        fields: (2, any), receives each field's start in `data`, and its start in the text.
        nonblank: receives whether each field is certainly not blank.
        data: receives the fields' contents, without their quotes and leading spaces.

    Returns:
        The number of complete records, and the position of the suspicious quote, or -1 if there is none.
    """
    size = len(text)
    position = records[_RECORD_START, n_records]
    field = records[_FIRST_FIELD, n_records]
    line = records[_LINE_NUMBER, n_records]
    written = fields[_START_IN_DATA, field]
    delimiter_byte = delimiter[0]
    while position < size:
        field_follows = text[position] != _LF and text[position] != _CR
        while field_follows:
            fields[_START_IN_TEXT, field] = position
            is_nonblank = False
            while position < size and text[position] == _SPACE:
                position += 1

            if position < size and text[position] == _QUOTE and quote_decisions[position] != STRAY:
                opening = position
                quoted = _copy_quoted(text, opening + 1, delimiter, data, written)
                position, written, closed, is_nonblank, n_delimiters, n_breaks = quoted
                is_suspicious = not closed or (n_breaks > 0 and n_delimiters >= min_delimiters)
                if is_suspicious and quote_decisions[opening] == UNDECIDED:
                    return n_records, opening
                if not closed:
                    return n_records, -1
                line += n_breaks

            # Copy an unquoted field, or whatever follows the closing quote.
            field_follows = False
            while position < size:
                byte = text[position]
                if byte == _LF or byte == _CR:  # noqa: SIM109
                    break
                if byte == delimiter_byte and starts_with(text, position, size, delimiter):
                    position += len(delimiter)
                    field_follows = True
                    break
                data[written] = byte
                written += 1
                position += 1
                is_nonblank |= _proves_nonblank(byte)
            nonblank[field] = is_nonblank
            field += 1
            fields[_START_IN_DATA, field] = written

        # The next piece of text may continue this record, or bring the LF of its CRLF.
        if not is_final and (position == size or (position + 1 == size and text[position] == _CR)):
            break
        records[_RECORD_END, n_records] = position
        is_crlf = position + 1 < size and text[position] == _CR and text[position + 1] == _LF
        position = min(size, position + 1 + is_crlf)
        n_records += 1
        line += 1
        records[_RECORD_START, n_records] = position
        records[_FIRST_FIELD, n_records] = field
        records[_LINE_NUMBER, n_records] = line
    return n_records, -1


@step
def _append(source: np.ndarray, start: int, stop: int, out: np.ndarray, written: int) -> int:
    """Copy `source[start:stop]` to `out[written:]`, and return the new number of bytes written."""
    for k in range(start, stop):
        out[written + k - start] = source[k]
    return written + stop - start


@step
def _needs_quotes(data: np.ndarray, start: int, stop: int, delimiter: np.ndarray) -> bool:
    """Return whether `data[start:stop]` contains a quote, a line break or the delimiter."""
    found = False
    for k in range(start, stop):
        found |= data[k] == _QUOTE or data[k] == _LF or data[k] == _CR
        found |= data[k] == delimiter[0] and starts_with(data, k, stop, delimiter)
    return found


@step
def _append_field(
    data: np.ndarray, start: int, stop: int, quoted: bool, out: np.ndarray, written: int
) -> int:
    """Append like `_append`, but double each quote, and enclose the field in quotes if `quoted`."""
    # To avoid branches, a quote is written wherever one may be needed, and is overwritten if it is not.
    out[written] = _QUOTE
    written += quoted
    for k in range(start, stop):
        byte = data[k]
        out[written] = byte
        out[written + 1] = _QUOTE
        written += 1 + (byte == _QUOTE)
    out[written] = _QUOTE
    return written + quoted


@text_kernel
def splice(
    text: np.ndarray,
    delimiter: np.ndarray,
    spans: np.ndarray,
    field_starts: np.ndarray,
    replacements: np.ndarray,
    data: np.ndarray,
    offsets: np.ndarray,
    quote_all: bool,
    out: np.ndarray,
) -> int:
    """Copy `text` to `out` with some fields replaced, and return the number of bytes written.

    A replaced field keeps one leading space, if it had any. A record with too few fields is extended.

    Args:
        spans: (3, rows), each row's first field, its number of fields, and its end in the text.
        field_starts: where each field starts in the text.
        replacements: (rows, columns), the index of each field's new cell, or -1 to keep the field.
        data, offsets: the new cells.
        quote_all: whether to quote even the new cells that do not need it.
    """
    consumed = 0
    written = 0
    for row in range(len(replacements)):
        first_field = spans[0, row]
        n_fields = spans[1, row]
        row_end = spans[2, row]
        n_fields_out = n_fields
        for j in range(replacements.shape[1]):
            cell = replacements[row, j]
            if cell < 0:
                continue
            start = field_starts[first_field + j] if j < n_fields else row_end
            stop = field_starts[first_field + j + 1] - len(delimiter) if j + 1 < n_fields else row_end
            has_leading_space = start < stop and text[start] == _SPACE
            written = _append(text, consumed, start + has_leading_space, out, written)
            consumed = stop

            while n_fields_out <= j:
                if n_fields_out > 0:
                    written = _append(delimiter, 0, len(delimiter), out, written)
                n_fields_out += 1

            cell_start = offsets[cell]
            cell_stop = offsets[cell + 1]
            quoted = quote_all or _needs_quotes(data, cell_start, cell_stop, delimiter)
            written = _append_field(data, cell_start, cell_stop, quoted, out, written)
    return _append(text, consumed, len(text), out, written)


@step
def _hash_bytes(data: np.ndarray, start: int, stop: int) -> np.uint64:
    """Return the FNV-1a hash of `data[start:stop]`, with its high bits mixed into the low ones."""
    key = _FNV_OFFSET_BASIS
    for k in range(start, stop):
        key = (key ^ np.uint64(data[k])) * _FNV_PRIME
    return key ^ (key >> np.uint64(29))


@step
def _equals_cell(data: np.ndarray, offsets: np.ndarray, start: int, stop: int, cell: int) -> bool:
    """Return whether `data[start:stop]` has the same bytes as the cell with this index."""
    cell_start = offsets[cell]
    if offsets[cell + 1] - cell_start != stop - start:
        return False
    n_equal = 0
    while start + n_equal < stop and data[start + n_equal] == data[cell_start + n_equal]:
        n_equal += 1
    return start + n_equal == stop


@text_kernel
def factorize(
    data: np.ndarray,
    offsets: np.ndarray,
    picks: np.ndarray,
    hash_table: np.ndarray,
    codes: np.ndarray,
    first_cells: np.ndarray,
) -> int:
    """Number a column's distinct strings in order of appearance, and return how many there are.

    Args:
        hash_table: scratch memory for linear probing, filled with -1. Its length is a power of two that is
            greater than the number of rows.
        codes: (rows,), receives the number of each row's string.
        first_cells: receives, for each distinct string, the index of the first cell that has it.
    """
    n_distinct = 0
    mask = np.uint64(len(hash_table) - 1)
    for row in range(len(picks)):
        start = offsets[picks[row]]
        stop = offsets[picks[row] + 1]
        slot = _hash_bytes(data, start, stop) & mask
        while hash_table[slot] >= 0:
            if _equals_cell(data, offsets, start, stop, first_cells[hash_table[slot]]):
                break
            slot = (slot + np.uint64(1)) & mask
        if hash_table[slot] < 0:
            hash_table[slot] = n_distinct
            first_cells[n_distinct] = picks[row]
            n_distinct += 1
        codes[row] = hash_table[slot]
    return n_distinct
