"""A column of text in one byte buffer, which is decoded to Python strings only on demand."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from conveyor.kernels.text import records
from conveyor.tables.cells.base import CellFormat, ColumnBuffer


def as_bytes(text: str | bytes) -> np.ndarray:
    """Copy text into an array of UTF-8 bytes.

    The array is writable, since Numba would compile a kernel a second time for a read-only one.
    """
    encoded = text.encode() if isinstance(text, str) else text
    return np.frombuffer(bytearray(encoded), np.uint8)


@dataclass(frozen=True, eq=False)
class StringColumn(ColumnBuffer):
    """A selection of strings from a shared buffer, which is laid out like an Arrow string array.

    Args:
        data: (bytes,), the strings in UTF-8, one after another.
        offsets: string k is `data[offsets[k] : offsets[k + 1]]`.
        picks: (cells,), the k of each cell. Selecting rows changes only this, and copies no text.
        errors: the error handler for decoding bytes that are not UTF-8.
    """

    data: np.ndarray
    offsets: np.ndarray
    picks: np.ndarray
    errors: str = "surrogateescape"

    @classmethod
    def of(cls, texts: Iterable[str], errors: str = "surrogateescape") -> "StringColumn":
        """Build a column from Python strings."""
        encoded = [text.encode("utf-8", errors) for text in texts]
        offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
        return cls(as_bytes(b"".join(encoded)), offsets, np.arange(len(encoded)), errors)

    @classmethod
    def joined(cls, pieces: Sequence["StringColumn"]) -> "StringColumn":
        """Concatenate columns. The result has the error handler of the first."""
        offsets = []
        picks = []
        bytes_before = 0
        offsets_before = 0
        for piece in pieces:
            offsets.append(piece.offsets + np.int64(bytes_before))
            picks.append(piece.picks + np.int64(offsets_before))
            bytes_before += len(piece.data)
            offsets_before += len(piece.offsets)
        data = np.concatenate([piece.data for piece in pieces])
        return cls(data, np.concatenate(offsets), np.concatenate(picks), pieces[0].errors)

    @property
    def lengths(self) -> np.ndarray:
        """Each cell's length in bytes."""
        return self.offsets[self.picks + 1] - self.offsets[self.picks]

    def __len__(self) -> int:
        return len(self.picks)

    def take(self, rows: np.ndarray | slice) -> "StringColumn":
        return replace(self, picks=np.ascontiguousarray(self.picks[rows]))

    def tolist(self) -> list[Any]:
        buffer = self.data.data
        errors = self.errors
        starts = self.offsets[self.picks].tolist()
        stops = self.offsets[self.picks + 1].tolist()
        return [str(buffer[start:stop], "utf-8", errors) for start, stop in zip(starts, stops, strict=True)]

    def factorize(self) -> tuple["StringColumn", np.ndarray]:
        # The hash table's size is a power of two, and it stays less than half full.
        hash_table = np.full(2 << len(self).bit_length(), -1, np.int32)
        codes, first_picks = np.empty((2, len(self)), np.int64)
        n_distinct = records.factorize(self.data, self.offsets, self.picks, hash_table, codes, first_picks)
        return replace(self, picks=first_picks[:n_distinct]), codes

    def plain_values(self, cell_format: CellFormat) -> np.ndarray | None:
        return cell_format.read_plain(self)
