"""`Predictor`, the one interface through which fills, intervals, draws, repair and training use a model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from conveyor.core.batch import NO_CONTEXT, Batch, Context
from conveyor.core.units import Standardised, Transformed
from conveyor.model.preprocessing.coding import IdentityCoding
from conveyor.model.preprocessing.prepacked import PrepackedIdentityCoding
from conveyor.runtime.dispatch import ArrayContext

MIN_STD = 1e-6

# How many cells of copied rows `predict_each_hidden` holds at once.
_MAX_COPIED_CELLS = 2**19


@dataclass
class Prediction:
    """The conditional distributions of some rows' gaps. The entries of known cells mean nothing.

    Attributes:
        mean: (rows, n), the fills.
        std: (rows, n), the model's own standard deviations, before any calibration.
    """

    mean: Standardised[Tensor]
    std: Standardised[Tensor]

    @property
    def location(self) -> Standardised[Tensor]:
        """The centre of each distribution before any censoring truncates it."""
        return self.mean

    def transformed_std(self, coding: IdentityCoding, std_scale: Tensor) -> Transformed[Tensor]:
        """The calibrated standard deviations, on the log scale in the columns that have one."""
        return (self.std * std_scale / coding.derivative(self.mean)).clamp_min(MIN_STD)

    def where_censored(
        self, location: Tensor, probability: Tensor, otherwise: Tensor
    ) -> Standardised[Tensor]:
        """`otherwise`, with each censored gap at a quantile of its distribution about `location`."""
        return otherwise


class LeaveOneOut(NamedTuple):
    """The distribution of known cells given the rest of their rows. Each field is (rows, n).

    Attributes:
        log_density: at the cell's value.
        log_marginal: the log density of that value in its column, whatever the row.
    """

    mean: Standardised[Tensor]
    std: Standardised[Tensor]
    log_density: Tensor
    log_marginal: Tensor


class PrepackedPredictor(Protocol):
    """A `Predictor` on arrays (rows, n) of one dtype. A part whose context is absent passes the rows on.

    Attributes:
        cost: about how many vector operations a row takes.
    """

    cost: int
    coding: PrepackedIdentityCoding

    def predict_mean(self, values: np.ndarray, known: np.ndarray, context: ArrayContext) -> np.ndarray:
        """The fills, in a new array."""

    def predict(
        self, values: np.ndarray, known: np.ndarray, context: ArrayContext
    ) -> tuple[np.ndarray, np.ndarray]:
        """The fills and their standard deviations."""


class Predictor(ABC):
    """Standardised rows with gaps go in, and the conditional distributions of the gaps come out.

    A predictor is a light view of a model's stored modules, and may wrap another. `build_predictor` states
    the order in which they are nested.

    Attributes:
        coding: tells which of the columns are modelled on a log scale.
    """

    coding: IdentityCoding

    @abstractmethod
    def predict_mean(
        self, batch: Standardised[Batch], context: Context = NO_CONTEXT
    ) -> Standardised[Tensor]:
        """The fills, (rows, n). The known cells' entries mean nothing."""

    @abstractmethod
    def predict(self, batch: Standardised[Batch], context: Context = NO_CONTEXT) -> Prediction:
        """The fills with their standard deviations, which take about as long again."""

    @abstractmethod
    def leave_one_out(self, batch: Standardised[Batch], cells: Tensor) -> LeaveOneOut:
        """The mixtures' closed form for a mask of known cells (rows, n).

        It knows nothing of trees or panels.
        """

    @property
    @abstractmethod
    def fills_by_mixtures(self) -> bool:
        """Whether the mixtures of `leave_one_out` also make the fills, and do not only tell variances."""

    def tree_error_ratio(self, like: Tensor) -> Tensor:
        """For columns `like` (n,), the held-out error with the trees over that without them."""
        return torch.ones_like(like)

    @abstractmethod
    def prepack(self, box: Standardised[Tensor] | None) -> PrepackedPredictor | None:
        """This predictor on arrays, for rows that all have this box (2, n) or none.

        It is None if some part has no kernel. The torch form then still runs the other parts' kernels.
        """

    def predict_each_hidden(
        self,
        batch: Standardised[Batch],
        context: Context,
        cells: Tensor,
        variable: Tensor,
        *,
        with_std: bool,
    ) -> Prediction:
        """Leave-one-out by brute force: predict each cell in a copy of its row without its variable.

        Args:
            cells: (rows, n), a mask of the known cells that are wanted. The other entries are ones.
            variable: (n,), as for `Columns`.
            with_std: False leaves the standard deviations at one, and takes half the time.
        """
        result = Prediction(torch.ones_like(batch.values), torch.ones_like(batch.values))
        first_columns = variable.unique()
        wanted = cells[:, first_columns].nonzero()
        size = max(1, _MAX_COPIED_CELLS // len(variable))
        for start in range(0, len(wanted), size):
            rows, variable_index = wanted[start : start + size].unbind(1)
            hidden = first_columns[variable_index, None] == variable
            copies = batch.take(rows).hide(hidden)
            copy, column = hidden.nonzero().unbind(1)
            if with_std:
                prediction = self.predict(copies, context.take(rows))
                result.mean[rows[copy], column] = prediction.mean[copy, column]
                result.std[rows[copy], column] = prediction.std[copy, column]
            else:
                result.mean[rows[copy], column] = self.predict_mean(copies, context.take(rows))[
                    copy, column
                ]
        return result


class Wrapper(Predictor):
    """A predictor around another, to which it leaves whatever it does not change."""

    def __init__(self, inner: Predictor) -> None:
        self.inner = inner
        self.coding = inner.coding

    def leave_one_out(self, batch: Standardised[Batch], cells: Tensor) -> LeaveOneOut:
        return self.inner.leave_one_out(batch, cells)

    @property
    def fills_by_mixtures(self) -> bool:
        return self.inner.fills_by_mixtures

    def tree_error_ratio(self, like: Tensor) -> Tensor:
        return self.inner.tree_error_ratio(like)
