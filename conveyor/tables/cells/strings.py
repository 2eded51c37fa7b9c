"""A column of text as bytes, which become Python's strings only where they must."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from conveyor.kernels.text import records
from conveyor.tables.cells.base import CellFormat, ColumnBuffer


def as_bytes(text: str | bytes) -> np.ndarray:
    """Writable, since Numba would compile a kernel again for an array that is not."""
    return np.frombuffer(bytearray(text.encode() if isinstance(text, str) else text), np.uint8)


@dataclass(frozen=True, eq=False)
class StringColumn(ColumnBuffer):
    """The cells `data[offsets[k] : offsets[k + 1]]`, for k in `picks`.

    Args:
        errors: how bytes that are not UTF-8 are decoded.
    """

    data: np.ndarray
    offsets: np.ndarray
    picks: np.ndarray
    errors: str = "surrogateescape"

    @classmethod
    def of(cls, texts: Iterable[str], errors: str = "surrogateescape") -> "StringColumn":
        encoded = [text.encode("utf-8", errors) for text in texts]
        offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
        return cls(as_bytes(b"".join(encoded)), offsets, np.arange(len(encoded)), errors)

    @classmethod
    def joined(cls, pieces: Sequence["StringColumn"]) -> "StringColumn":
        """One after another."""
        sizes = np.cumsum([(0, 0), *((len(own.data), len(own.offsets)) for own in pieces)], 0)
        return cls(
            np.concatenate([own.data for own in pieces]),
            np.concatenate([own.offsets + size for own, size in zip(pieces, sizes[:, 0], strict=False)]),
            np.concatenate([own.picks + size for own, size in zip(pieces, sizes[:, 1], strict=False)]),
            pieces[0].errors,
        )

    @property
    def lengths(self) -> np.ndarray:
        return self.offsets[self.picks + 1] - self.offsets[self.picks]

    def __len__(self) -> int:
        return len(self.picks)

    def take(self, rows: np.ndarray | slice) -> "StringColumn":
        return replace(self, picks=np.ascontiguousarray(self.picks[rows]))

    def tolist(self) -> list[Any]:
        view, errors = self.data.data, self.errors
        spans = zip(self.offsets[self.picks].tolist(), self.offsets[self.picks + 1].tolist(), strict=True)
        return [str(view[start:stop], "utf-8", errors) for start, stop in spans]

    def factorize(self) -> tuple["StringColumn", np.ndarray]:
        slots, (codes, firsts) = (
            np.full(2 << len(self).bit_length(), -1, np.int32),
            np.empty((2, len(self)), np.int64),
        )
        count = records.factorize(self.data, self.offsets, self.picks, slots, codes, firsts)
        return replace(self, picks=firsts[:count]), codes

    def plain_values(self, cell_format: CellFormat) -> np.ndarray | None:
        return cell_format.read_plain(self)
