"""From a table's values to a model's numbers, in which a category or an angle takes several columns."""

from collections.abc import Sequence

import numpy as np

from conveyor.model.column import Column


class Expansion:
    """Expands values (rows, fields) to numbers (rows, N).

    A one-hot encoded field gets a column for each level, and an angle gets its cosine and its sine. A gap
    is NaN in all of its field's columns.
    """

    def __init__(self, columns: Sequence[Column]) -> None:
        widths = np.array([column.width for column in columns])
        self.ends = widths.cumsum()
        self.starts = self.ends - widths
        self.one_hot = np.flatnonzero([column.is_one_hot for column in columns])
        self.angles = [j for j, column in enumerate(columns) if column.kind == "angle"]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        width = self.ends[-1]
        if width == len(self.ends):
            return np.array(values, order="C")
        numbers = np.zeros((len(values), width))
        numbers[:, self.starts] = values

        levels = values.T[self.one_hot]
        is_gap = np.isnan(levels)
        levels[is_gap] = 0
        first_cells = self.starts[self.one_hot, None] + np.arange(0, numbers.size, width)
        cells = numbers.reshape(-1)
        cells[first_cells] = 0
        cells[first_cells + levels.astype(np.intp)] = 1
        for k in np.flatnonzero(is_gap.any(1)).tolist():
            j = self.one_hot[k]
            numbers[is_gap[k], self.starts[j] : self.ends[j]] = np.nan

        for j in self.angles:
            radians = np.radians(values[:, j])
            numbers[:, self.starts[j]] = np.cos(radians)
            numbers[:, self.starts[j] + 1] = np.sin(radians)
        return numbers
