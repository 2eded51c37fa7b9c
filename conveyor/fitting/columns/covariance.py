"""The covariance of a table's numbers, which suggests its exact relations and gives its linear trend."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.units import Raw
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.mixture.solver import MixtureSolver
from conveyor.fitting.mixture.warping import choose_warp
from conveyor.model.preprocessing.columns import Columns
from conveyor.model.statistics.trend import Trend

_MIN_ROWS = 12
_MAX_COLUMNS = 300
_SCREENED_CELLS = 40_000
# Beyond this variance inflation factor, float32's rounding may hide the smaller terms of a relation.
_MAX_INFLATION_IN_FLOAT32 = 300
# The trend's ridge: a little against exact relations, and more where the rows are few beside the columns.
_MIN_RIDGE = 1e-4


class Covariance(NamedTuple):
    """The covariance (m, m) of some modelled columns (m,), each divided by its deviation."""

    members: Tensor
    matrix: np.ndarray

    @classmethod
    def estimate(
        cls, sample: Raw[Batch], columns: Columns, mixture_dtype: torch.dtype
    ) -> "Covariance | None":
        """That of the columns that hold numbers, or None if they or the rows are too few or too many.

        Args:
            mixture_dtype: that of the fit's mixtures, whose kernels are compiled anyway.
        """
        numbers = (~columns.is_level).nonzero()[:, 0]
        if not 2 <= len(numbers) <= _MAX_COLUMNS or sample.rows < _MIN_ROWS:
            return None
        matrix = _by_em(sample, columns, numbers, mixture_dtype)
        inflation = (np.linalg.inv(matrix) * matrix).diagonal()
        if mixture_dtype != torch.float64 and inflation.max() > _MAX_INFLATION_IN_FLOAT32:
            matrix = _by_em(sample, columns, numbers, torch.float64)
        return cls(numbers, matrix)

    def trend(self, columns: Columns, n_rows: int, *, moves_fills: bool) -> Trend:
        std = columns.stats.std[self.members]
        ridge = _MIN_RIDGE + (len(std) / n_rows) ** 2
        precision = torch.from_numpy(np.linalg.inv(self.matrix + ridge * np.eye(len(std)))).to(std)
        return Trend(self.members, precision / std / std[:, None], moves_fills)


def _by_em(sample: Raw[Batch], columns: Columns, numbers: Tensor, dtype: torch.dtype) -> np.ndarray:
    """By EM for one Student-t distribution, on a part of the sample."""
    stride = math.ceil(sample.rows * len(numbers) / _SCREENED_CELLS)
    rows = columns.standardise(sample.take(slice(None, None, stride)))
    rows = Batch(rows.values[:, numbers], rows.known[:, numbers])
    warp = choose_warp(rows, columns.stats.take(numbers), curved=False).to(dtype)
    solver = MixtureSolver(warp, shrinkage=1e-6, df=30, max_components=1, max_groups=1, steps=9)
    axes = next(solver(ChunkedData([rows]))).summator.covariance.double().axes()[0].cpu().numpy()
    return np.asarray(axes.T @ axes)
