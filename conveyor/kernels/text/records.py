"""Cutting text into records and fields, as Python's csv module does, and putting new fields in."""

import numpy as np

from conveyor.kernels.compiling import kernel, step

UNJUDGED, BELIEVED, STRAY = 0, 1, 2
"""What is known of a quote that opens a field."""

_QUOTE, _SPACE, _FEED, _RETURN = b'" \n\r'


@step
def has(text: np.ndarray, at: int, stop: int, part: np.ndarray) -> bool:
    """Whether `part` stands at this place, and ends by `stop`."""
    if at + len(part) > stop:
        return False
    for k in range(len(part)):  # noqa: SIM110 (Numba has no `all` of a generator.)
        if text[at + k] != part[k]:
            return False
    return True


@step
def _is_solid(byte: int) -> bool:
    """Whether a cell with this byte of UTF-8 cannot be blank."""
    return (32 < byte < 128 and byte != 44 and byte != 59) or 0xC3 <= byte <= 0xE0 or byte >= 0xE4


@kernel
def cut(
    text: np.ndarray,
    delimiter: np.ndarray,
    final: bool,
    fewest: int,
    quotes: np.ndarray,
    count: int,
    records: np.ndarray,
    fields: np.ndarray,
    solid: np.ndarray,
    data: np.ndarray,
) -> tuple[int, int]:
    """Go on after `count` records. Gives the count of whole ones, and where a doubtful quote stands, or -1.

    Args:
        final: whether the text ends the file.
        fewest: a quote is doubtful if it is not closed, or encloses a line's end and so many delimiters.
        quotes: what is known of the quote at each place.
        records: (4, ·): each one's start, first field and line, and the end of its text.
        fields: (2, ·): where each one starts in `data`, which gets it without its quotes, and in the text.
    """
    size, at, field, line = len(text), records[0, count], records[1, count], records[2, count]
    written, first = fields[0, field], delimiter[0]
    while at < size:
        more = text[at] != _FEED and text[at] != _RETURN
        while more:
            fields[1, field], is_solid = at, False
            while at < size and text[at] == _SPACE:
                at += 1
            if at < size and text[at] == _QUOTE and quotes[at] != STRAY:
                opening, delimiters, lines, closed = at, 0, 0, False
                at += 1
                while at < size and not closed:
                    byte = text[at]
                    at += 1
                    closed = byte == _QUOTE and (at == size or text[at] != _QUOTE)
                    if not closed:
                        at += byte == _QUOTE
                        data[written], written, is_solid = byte, written + 1, is_solid or _is_solid(byte)
                        delimiters += byte == first
                        lines += byte == _FEED or (byte == _RETURN and (at == size or text[at] != _FEED))
                if quotes[opening] == UNJUDGED and (not closed or (lines > 0 and delimiters >= fewest)):
                    return count, opening
                if not closed:
                    return count, -1
                line += lines
            more = False
            while at < size:
                byte = text[at]
                if byte == _FEED or byte == _RETURN:  # noqa: SIM109
                    break
                if byte == first and has(text, at, size, delimiter):
                    at, more = at + len(delimiter), True
                    break
                data[written], written, at = byte, written + 1, at + 1
                is_solid |= _is_solid(byte)
            solid[field], fields[0, field + 1], field = is_solid, written, field + 1
        if not final and (at == size or (at + 1 == size and text[at] == _RETURN)):
            break
        records[3, count] = at
        at = min(size, at + 1 + (at + 1 < size and text[at] == _RETURN and text[at + 1] == _FEED))
        count, line = count + 1, line + 1
        records[0, count], records[1, count], records[2, count] = at, field, line
    return count, -1


@step
def _copy(source: np.ndarray, start: int, stop: int, out: np.ndarray, written: int) -> int:
    for k in range(start, stop):
        out[written + k - start] = source[k]
    return written + stop - start


@kernel
def splice(
    text: np.ndarray,
    delimiter: np.ndarray,
    spans: np.ndarray,
    starts: np.ndarray,
    which: np.ndarray,
    data: np.ndarray,
    offsets: np.ndarray,
    quote_all: bool,
    out: np.ndarray,
) -> int:
    """Copy the text with some fields replaced, and give the length.

    Args:
        spans: (3, rows): each row's first field, its count of fields, and the end of its text.
        starts: of the fields in the text.
        which: (rows, columns), the new cell for each field, or -1.
    """
    done, written = 0, 0
    for row in range(len(which)):
        first, count, end = spans[0, row], spans[1, row], spans[2, row]
        present = count
        for j in range(which.shape[1]):
            cell = which[row, j]
            if cell < 0:
                continue
            start = starts[first + j] if j < count else end
            stop = starts[first + j + 1] - len(delimiter) if j + 1 < count else end
            written, done = (
                _copy(text, done, start + (start < stop and text[start] == _SPACE), out, written),
                stop,
            )
            while present <= j:
                written, present = (
                    _copy(delimiter, 0, len(delimiter) * (present > 0), out, written),
                    present + 1,
                )
            quoted = quote_all
            for k in range(offsets[cell], offsets[cell + 1]):
                quoted |= data[k] == _QUOTE or data[k] == _FEED or data[k] == _RETURN
                quoted |= data[k] == delimiter[0] and has(data, k, offsets[cell + 1], delimiter)
            out[written], written = _QUOTE, written + quoted
            for k in range(offsets[cell], offsets[cell + 1]):
                out[written], out[written + 1], written = data[k], _QUOTE, written + 1 + (data[k] == _QUOTE)
            out[written], written = _QUOTE, written + quoted
    return _copy(text, done, len(text), out, written)


@kernel
def factorize(
    data: np.ndarray,
    offsets: np.ndarray,
    picks: np.ndarray,
    slots: np.ndarray,
    codes: np.ndarray,
    firsts: np.ndarray,
) -> int:
    """Number the different cells in the order of first sight, and give their count.

    Args:
        slots: -1s, of a power of two that is greater than the number of cells.
        firsts: gets each one's first cell.
    """
    count, mask = 0, np.uint64(len(slots) - 1)
    for row in range(len(picks)):
        start, stop, key = offsets[picks[row]], offsets[picks[row] + 1], np.uint64(0xCBF29CE484222325)
        for k in range(start, stop):
            key = (key ^ np.uint64(data[k])) * np.uint64(0x100000001B3)
        slot = (key ^ (key >> np.uint64(29))) & mask
        while slots[slot] >= 0:
            code = slots[slot]
            other, same = offsets[firsts[code]], 0
            if offsets[firsts[code] + 1] - other == stop - start:
                while start + same < stop and data[start + same] == data[other + same]:
                    same += 1
                if start + same == stop:
                    break
            slot = (slot + np.uint64(1)) & mask
        if slots[slot] < 0:
            slots[slot], firsts[count], count = count, picks[row], count + 1
        codes[row] = slots[slot]
    return count
