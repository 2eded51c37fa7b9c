"""A table's rows after parsing, as arrays of floats."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from conveyor.model.panel.index import PanelIndex


class Values(NamedTuple):
    """The parsed cells of some rows, in the modelled columns.

    Attributes:
        values: (rows, fields), each a number, a count of days or a level's index. NaN marks a gap, or an
            unreadable cell such as a typo or an unseen level.
        gaps: (rows, fields), the mask of the gaps.
        typos: (rows, fields), the mask of the unreadable cells that repair may replace.
        censoring: (rows, 2, fields), the censoring interval of each gap with a marker such as <0.5, as its
            lower and upper bound. It is NaN for other cells.
        panel_index: each row's group and time, or None if the rows are independent.
        labels: the ids and texts that may be a lookup's key, by name, as hashes (rows,) with NaN for a gap.
        is_past_only: whether a row's new values must not depend on later rows.
    """

    values: np.ndarray
    gaps: np.ndarray
    typos: np.ndarray | None = None
    censoring: np.ndarray | None = None
    panel_index: PanelIndex | None = None
    labels: dict[str, np.ndarray] | None = None
    is_past_only: bool = False

    @property
    def unreadable(self) -> np.ndarray:
        """The mask (rows, fields) of the cells that are not gaps, but could not be parsed."""
        return np.isnan(self.values) & ~self.gaps

    def take(self, rows: np.ndarray | slice) -> "Values":
        return Values(
            values=self.values[rows],
            gaps=self.gaps[rows],
            typos=None if self.typos is None else self.typos[rows],
            censoring=None if self.censoring is None else self.censoring[rows],
            panel_index=None if self.panel_index is None else self.panel_index.take(rows),
            labels=self.labels and {name: hashes[rows] for name, hashes in self.labels.items()},
            is_past_only=self.is_past_only,
        )

    def hide(self, cells: np.ndarray, *, is_censored: bool) -> "Values":
        """Hide some cells from the model, as values that are unknown but not censored.

        Args:
            cells: (rows, fields), the mask of the cells to hide.
            is_censored: whether the model censors gaps by default. The hidden cells get the interval (-∞,
                ∞), which overrides that.
        """
        censoring = self.censoring
        if is_censored or censoring is not None:
            unbounded = [[-np.inf], [np.inf]]
            elsewhere = np.nan if censoring is None else censoring
            censoring = np.where(cells[:, None], unbounded, elsewhere)
        return self._replace(values=np.where(cells, np.nan, self.values), censoring=censoring)

    @classmethod
    def concatenate(cls, pieces: Sequence["Values"]) -> "Values":
        """Concatenate rows. Each optional attribute must be present in all pieces or in none."""
        values, gaps, typos, censoring, panel_indices, labels, is_past_only = zip(*pieces, strict=True)
        panel_index = None
        if panel_indices[0] is not None:
            groups, times = zip(*panel_indices, strict=True)
            panel_index = PanelIndex(np.concatenate(groups), np.concatenate(times))
        return cls(
            values=np.concatenate(values),
            gaps=np.concatenate(gaps),
            typos=None if typos[0] is None else np.concatenate(typos),
            censoring=None if censoring[0] is None else np.concatenate(censoring),
            panel_index=panel_index,
            labels=labels[0]
            and {name: np.concatenate([own[name] for own in labels]) for name in labels[0]},
            is_past_only=is_past_only[0],
        )
