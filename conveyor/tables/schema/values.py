"""A table's rows as numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from conveyor.nn.panel.interpolation import PanelIndex


class Values(NamedTuple):
    """Rows of the modelled columns, (rows, fields). A NaN that is no gap is a typo or an unseen level.

    Attributes:
        typos: the unread cells that repair may replace.
        cuts: (rows, 2, fields), what a marker such as <0.5 says of its gap, and NaN elsewhere.
        places: the rows' units and times, if they are not independent.
    """

    values: np.ndarray
    gaps: np.ndarray
    typos: np.ndarray | None = None
    cuts: np.ndarray | None = None
    places: PanelIndex | None = None

    @property
    def unread(self) -> np.ndarray:
        return np.isnan(self.values) & ~self.gaps

    def take(self, rows: np.ndarray | slice) -> "Values":
        typos, cuts = (None if own is None else own[rows] for own in (self.typos, self.cuts))
        return Values(
            self.values[rows], self.gaps[rows], typos, cuts, self.places and self.places.take(rows)
        )

    def without(self, cells: np.ndarray, bounded: bool) -> "Values":
        """With these cells unknown. `bounded` tells that the model has bounds, which do not hold them."""
        cuts = self.cuts
        if bounded or cuts is not None:
            cuts = np.where(cells[:, None], [[-np.inf], [np.inf]], np.nan if cuts is None else cuts)
        return self._replace(values=np.where(cells, np.nan, self.values), cuts=cuts)

    @classmethod
    def joined(cls, pieces: Sequence["Values"]) -> "Values":
        values, gaps, typos, cuts, places = zip(*pieces, strict=True)
        return cls(
            np.concatenate(values),
            np.concatenate(gaps),
            None if typos[0] is None else np.concatenate(typos),
            None if cuts[0] is None else np.concatenate(cuts),
            places[0] and PanelIndex._make(map(np.concatenate, zip(*places, strict=True))),
        )
