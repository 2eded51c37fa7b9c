"""The model's estimates for the rows in which rules are settling gaps."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.core.batch import RawRows
from conveyor.model import operations
from conveyor.model.calculator import Calculator
from conveyor.model.uncertainty.matching import draw_parameters
from conveyor.tables.imputation.conversion import group_constant_fields, to_raw_rows
from conveyor.tables.rules.limits import Limits

if TYPE_CHECKING:
    from conveyor.tables.imputation.model import TableModel


class Draw(NamedTuple):
    """One of several imputations.

    Attributes:
        number: its index among the imputations whose parameters are drawn from `parameter_seed`.
        generator: for the cells.
    """

    number: int
    parameter_seed: int
    generator: torch.Generator


class RowEstimator:
    """Estimates again some rows of a block of whole groups. It implements the rules' `Estimator`.

    Args:
        block: the limits of the whole block, from which a panel's rows get their neighbours.
        first_estimates: (rows, fields), the block's before any rule.
        draw: None for fills.
    """

    def __init__(
        self, model: "TableModel", block: Limits, first_estimates: np.ndarray, draw: Draw | None = None
    ) -> None:
        self.model = model
        self.block = block
        self.first_estimates = first_estimates
        self.draw = draw
        self.rng = None
        if draw is not None:
            # The generator's state tells one block from the next, and reading it leaves later draws alone.
            state = draw.generator.get_state().numpy().view(np.uint32)
            self.rng = np.random.default_rng([draw.number, draw.parameter_seed, *state.tolist()])

    def values(self, limits: Limits, *, within: int | None = None, trees: bool = True) -> np.ndarray:
        model = self.model
        raw_rows = self._raw_rows(limits)
        if within is not None:
            raw_rows = self._truncated(raw_rows, limits, within)
        calculator = model.calculator if trees else model.calculator_without_trees
        rows = limits.remaining()._replace(panel_index=None)
        if self.draw is None:
            values = model.to_valid(calculator.fill_rows(raw_rows), rows, "means")
        else:
            values = model.to_valid(self._sample(calculator, raw_rows, self.draw), rows, "draws")
        for j in group_constant_fields(model.calculator, model.encoder):
            if j != within:
                values[:, j] = self.first_estimates[limits.row_numbers, j]
        return values

    def means(self, limits: Limits, fields: Sequence[int]) -> np.ndarray:
        numbers = self.model.calculator.fill_rows(self._raw_rows(limits)).numpy(force=True)
        return np.hstack([numbers[:, self.model.encoder.spans[j]] for j in fields])

    @cached_property
    def _panel_features(self) -> Tensor | None:
        rows = self.block.rows
        if rows.panel_index is None:
            return None
        time = self.model.encoder.time_field
        if time is not None:
            # A rule may have told a row's time, which gives it its neighbours back.
            rows = rows._replace(panel_index=rows.panel_index._replace(times=self.block.value(time)))
        return self.model.with_context(rows).panel_features

    def _raw_rows(self, limits: Limits) -> RawRows:
        raw_rows = to_raw_rows(self.model.encoder, limits.remaining(), self.model.calculator.device)
        features = self._panel_features
        if features is None:
            return raw_rows
        return raw_rows._replace(panel_features=features[torch.from_numpy(limits.row_numbers)])

    def _truncated(self, raw_rows: RawRows, limits: Limits, j: int) -> RawRows:
        """The rows with a field censored at its limits."""
        x, censoring, _ = raw_rows
        if censoring is None:
            censoring = x.new_full((len(x), 2, x.shape[1]), torch.nan)
        # What is rounded to a limit lies within it.
        margin = limits.domain_of(j).lattice.spacing / 2
        ends = np.column_stack(limits.ends(j)) + np.array([-margin, margin])
        censoring[:, :, self.model.encoder.first_columns[j]] = torch.from_numpy(ends).to(x)
        return raw_rows._replace(censoring=censoring)

    def _sample(self, calculator: Calculator, raw_rows: RawRows, draw: Draw) -> Tensor:
        """A draw under the same parameters as the rest of its imputation."""
        parameter_generator = torch.Generator().manual_seed(draw.parameter_seed)
        donors = self.model.calibration.donors
        if donors is not None:
            draw_parameters(donors, draw.number, parameter_generator)
        assert self.rng is not None
        cell_generator = torch.Generator().manual_seed(int(self.rng.integers(2**62)))
        return operations.sample(calculator, raw_rows, 1, parameter_generator, cell_generator)[0]
