"""Reading windows (batch, time, N) for a fit: as rows, and as the groups of a panel."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.core.batch import RawRows
from conveyor.core.inputs import as_table, is_stream
from conveyor.exceptions import DataError
from conveyor.fitting.base.folds import uniform_by_row
from conveyor.fitting.panel.smoother import MIN_SAMPLE_ROWS, SAMPLE_CELLS, PanelSample
from conveyor.model.panel.index import PanelIndex

# Two windows overlap only if their shared rows change this many times, since constant runs match by chance.
_MIN_CHANGES = 3
# Among fewer distinct rows, as of a few flags, such runs recur by chance.
_MIN_DISTINCT_ROWS = 100
# It is odd, and so has an inverse modulo 2**64.
_HASH_BASE = 0x9E3779B97F4A7C15


class _Window(NamedTuple):
    """A window (time, N), with a random key and the number of its first row among all that were read."""

    key: float
    first_row: int
    rows: Tensor


class WindowReader:
    """Passes windows on as rows, and keeps a random sample of whole ones.

    Sliding windows repeat their rows, so a held-out cell would have copies in the other folds, and the fit
    would overrate a row's own fill. So a window is left out if it starts with the rows that an earlier
    one ends with, or the reverse.

    Args:
        x: windows (..., time, N), or an iterable of such batches.
    """

    def __init__(self, x: Any, past_only: bool) -> None:
        self.x = x
        self.past_only = past_only
        self._seen_starts: set[int] = set()
        self._seen_ends: set[int] = set()
        self._distinct_rows: set[int] = set()
        self._n_rows = 0
        self._sample: list[_Window] = []

    def chunks(self) -> Any:
        """The rows, as `read_table` takes them."""
        return self._read(self.x) if is_stream(self.x) else list(self._read([self.x]))

    def _read(self, batches: Any) -> Iterator[RawRows]:
        for batch in batches:
            windows = as_table(batch, torch.float64).detach()
            if windows.ndim < 3 or windows.shape[-2] < 2:
                raise DataError(
                    "With sequences=True, give windows of the shape (batch, time, columns), with at least "
                    f"two times, not {tuple(windows.shape)}. One series is x[None]."
                )
            windows = self._without_overlaps(windows.flatten(0, -3))
            self._update_sample(windows)
            yield RawRows(windows.flatten(0, 1))

    def _without_overlaps(self, windows: Tensor) -> Tensor:
        hashes = _row_hashes(windows)
        if len(self._distinct_rows) < _MIN_DISTINCT_ROWS:
            self._distinct_rows.update(np.unique(hashes)[:_MIN_DISTINCT_ROWS].tolist())
        may_recur = len(self._distinct_rows) < _MIN_DISTINCT_ROWS
        kept = []
        for index, row_hashes in enumerate(hashes):
            starts, ends = _hashes_of_starts_and_ends(row_hashes)
            if may_recur or (self._seen_ends.isdisjoint(starts) and self._seen_starts.isdisjoint(ends)):
                self._seen_starts.update(starts)
                self._seen_ends.update(ends)
                kept.append(index)
        return windows[kept]

    def _update_sample(self, windows: Tensor) -> None:
        """Keep the windows of the least keys. A long one is cut up, so that the sample stays bounded."""
        max_rows = max(MIN_SAMPLE_ROWS, SAMPLE_CELLS // max(1, windows.shape[2]))
        # A reader may reuse its buffer.
        pieces = [piece.clone() for window in windows for piece in window.split(max_rows)]
        bounds = self._n_rows + np.cumsum([0, *map(len, pieces)])
        self._n_rows = int(bounds[-1])
        keys = uniform_by_row(torch.from_numpy(bounds[:-1]), 1, seed=0)[:, 0].tolist()
        candidates = [*self._sample, *map(_Window, keys, bounds[:-1].tolist(), pieces)]
        candidates.sort(key=lambda window: window.key)
        sizes = np.cumsum([len(window.rows) for window in candidates])
        self._sample = candidates[: 1 + sizes.searchsorted(max_rows)]

    def panel_sample(self) -> PanelSample | None:
        """The sample of the windows that were read, if there were any."""
        if not self._sample:
            return None
        _, firsts, windows = zip(*sorted(self._sample, key=lambda window: window.first_row), strict=True)
        lengths = [*map(len, windows)]
        times = np.concatenate([*map(np.arange, lengths)])
        return PanelSample(
            x=torch.cat(windows),
            panel_index=PanelIndex(np.arange(len(lengths)).repeat(lengths), times.astype(float)),
            row_numbers=torch.from_numpy(np.repeat(firsts, lengths) + times),
            key_columns=[],
            optional=False,
            is_past_only=self.past_only,
            has_calendar=False,
        )


def _row_hashes(windows: Tensor) -> np.ndarray:
    """A hash (batch, time) of each row's cells."""
    cells = windows.cpu().float().nan_to_num(1e30).contiguous().numpy()
    return _combined(cells.view(np.uint32).astype(np.uint64))


def _hashes_of_starts_and_ends(row_hashes: np.ndarray) -> tuple[list[int], list[int]]:
    """The polynomial hashes of a window's first k rows and of its last k rows.

    Only the runs with at least `_MIN_CHANGES` changes are given.
    """
    powers = np.full(len(row_hashes), _HASH_BASE, np.uint64).cumprod()
    inverse_powers = np.full(len(row_hashes), pow(_HASH_BASE, -1, 2**64), np.uint64).cumprod()
    terms = row_hashes * powers
    starts = terms.cumsum() * inverse_powers[:1]
    ends = terms[::-1].cumsum()[::-1] * inverse_powers
    n_changes = np.r_[0, (row_hashes[1:] != row_hashes[:-1]).cumsum()]
    return starts[n_changes >= _MIN_CHANGES].tolist(), ends[
        n_changes[-1] - n_changes >= _MIN_CHANGES
    ].tolist()


def _combined(words: np.ndarray) -> np.ndarray:
    """One hash for the unsigned 64-bit words along the last axis."""
    random_words = np.random.default_rng(0).integers(2**63, size=words.shape[-1], dtype=np.uint64)
    odd_factors = random_words | np.uint64(1)
    mixed = words * odd_factors
    return np.asarray((mixed ^ mixed >> np.uint64(29)).sum(-1))
