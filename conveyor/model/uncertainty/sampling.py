"""Multiple imputation: a row's gaps are drawn one variable after another, each given those before it."""

from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.core.batch import Batch, Context
from conveyor.core.units import Standardised
from conveyor.model.predictors.base import Prediction, Predictor
from conveyor.model.preprocessing.columns import Columns
from conveyor.model.statistics.calibration import Calibration
from conveyor.model.uncertainty.matching import draw_from_donors, perturbation, with_rare_values_drawn


class SequentialSampler(NamedTuple):
    """Draws from the joint distribution of a row's gaps, by the chain rule, in a random order.

    A number is its fill plus the residual of a similar held-out cell. A level is drawn by its probability.

    Attributes:
        parameter_noise: `draw_parameters` for each imputation, or None to draw from the model as it is.
        rounds: the most predictions for a row. A row with more gaps has several drawn at a time.
    """

    predictor: Predictor
    calibration: Calibration
    columns: Columns
    parameter_noise: Tensor | None
    generator: torch.Generator | None
    rounds: int = 16

    def __call__(self, batch: Standardised[Batch], context: Context, n_draws: int) -> Standardised[Tensor]:
        """Copies (n_draws, rows, n) of the rows with their gaps drawn."""
        n_rows, n = batch.values.shape
        copies = torch.arange(n_rows, device=batch.values.device).repeat(n_draws)
        batch = batch.take(copies)
        context = context.take(copies)
        round_of_gap = self._schedule(batch, context)
        for round_ in range(self.rounds):
            rows = (round_of_gap == round_).any(1).nonzero()[:, 0]
            if len(rows) == 0:
                break
            cells = round_of_gap[rows] == round_
            batch.values[rows] += cells * self._draw(
                batch.take(rows), context.take(rows), cells, rows // n_rows
            )
            batch.known[rows] += cells
        return batch.values.view(n_draws, n_rows, n)

    def _schedule(self, batch: Batch, context: Context) -> Tensor:
        """The round (rows, n) in which each gap is drawn, or -1 for a known cell."""
        variable = self.columns.variable
        gaps = batch.known == 0
        has_gap = torch.zeros_like(batch.values).index_add(1, variable, gaps.to(batch.values.dtype)) > 0
        # Censored gaps come first: what an interval tells reaches the others only once its gap is drawn.
        priority = self._uniform(batch.values) - 1.0 * context.censored_gaps(batch)
        priority = torch.where(has_gap & self.columns.is_first, priority, 2)
        ranks = priority.argsort(1).argsort(1)
        return (ranks % self.rounds)[:, variable].masked_fill(~gaps, -1)

    def _uniform(self, like: Tensor) -> Tensor:
        device = like.device if self.generator is None else self.generator.device
        return torch.rand(like.shape, generator=self.generator, dtype=like.dtype, device=device).to(
            like.device
        )

    def _draw(
        self, batch: Batch, context: Context, cells: Tensor, imputation: Tensor
    ) -> Standardised[Tensor]:
        """Values (rows, n) of which the masked `cells` count. `imputation` (rows,) is in rising order."""
        uniform = self._uniform(batch.values)
        prediction = self.predictor.predict(batch, context)
        location, residual_scale = self._perturb(batch, prediction, imputation)
        drawn = location + prediction.std * residual_scale * self.calibration.residual_quantile(uniform)

        donors = self.calibration.donors
        if donors is not None:
            rows, pool_index = cells[:, donors.columns].nonzero().unbind(1)
            at = (rows, donors.columns[pool_index])
            drawn[at] = draw_from_donors(
                donors, pool_index, location[at], prediction.std[at], residual_scale[at], uniform[at]
            )
            # Rare values inflate a column's deviation, and with it the shift of the perturbed location.
            drawn[at] = with_rare_values_drawn(
                drawn[at], donors, pool_index, prediction.location[at], uniform[at]
            )
        drawn = _with_levels_drawn(drawn, location, uniform, self.columns)
        # A group may lie outside the range that the fit saw.
        if context.panel_features is None:
            drawn = drawn.clamp(*self.columns.standardise_values(self.columns.clip_range))
        return prediction.where_censored(location, uniform, otherwise=drawn)

    def _perturb(self, batch: Batch, prediction: Prediction, imputation: Tensor) -> tuple[Tensor, Tensor]:
        """The locations, and the factors on the residuals, under each row's imputation's parameters."""
        donors = self.calibration.donors
        if donors is None or self.parameter_noise is None:
            return prediction.location, torch.ones_like(prediction.location)
        coding = self.predictor.coding
        by_imputation = coding.transform(batch.fill(prediction.location)).split(
            imputation.bincount().tolist()
        )
        effects = [
            perturbation(donors, rows, noise)
            for rows, noise in zip(by_imputation, self.parameter_noise, strict=False)
        ]
        shifts, residual_scale = (torch.cat(parts) for parts in zip(*effects, strict=True))
        std = prediction.transformed_std(coding, self.calibration.std_scale)
        return coding.inverse_transform(
            coding.transform(prediction.location) + std * shifts
        ), residual_scale


def _with_levels_drawn(drawn: Tensor, means: Tensor, uniform: Tensor, columns: Columns) -> Tensor:
    """`drawn`, with the binary columns that got no donor drawn by the probabilities in `means`."""
    low = columns.stats.minimum
    high = columns.stats.maximum
    variable = columns.variable
    probabilities = ((means - low) / (high - low).clamp_min(1e-30)).clamp(0, 1)
    # The exponential race: of independent exponential times, each is the least in proportion to its rate.
    times = -uniform.clamp_min(1e-30).log() / probabilities.clamp_min(1e-12)
    least = torch.full_like(times, torch.inf).scatter_reduce(1, variable.expand_as(times), times, "amin")
    is_one = torch.where(columns.is_level, times == least[:, variable], uniform < probabilities)
    has_donor_value = ~columns.is_level & ((drawn == low) | (drawn == high))
    return torch.where(~columns.is_binary | has_donor_value, drawn, torch.where(is_one, high, low))
