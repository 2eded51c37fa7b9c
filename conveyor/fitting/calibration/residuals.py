"""A model's out-of-fold predictions of held-out cells."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.core.batch import NO_CONTEXT, Batch, Context
from conveyor.core.units import Standardised, Transformed
from conveyor.fitting.base.holdout import Holdout
from conveyor.model.predictors.base import Predictor


class FoldModel(NamedTuple):
    """A predictor, with rows that it was not fitted on.

    Attributes:
        holdout: copies of those rows with cells held out, for the errors of its fills.
        rows, context: the rows as they are, for its repair scores.
    """

    predictor: Predictor
    holdout: Holdout
    rows: Standardised[Batch]
    context: Context = NO_CONTEXT


class HeldOutPredictions(NamedTuple):
    """The held-out cells of all folds. Each field but the last is (cells,).

    Attributes:
        errors: fill minus truth.
        std: the model's own standard deviation.
        absolute_errors, transformed_std: on the log scale in the columns that have one.
        rows, columns: where each cell lies in `filled_rows`.
        filled_rows: (rows, n), all the holdouts' rows with their gaps filled.
    """

    targets: Standardised[Tensor]
    errors: Standardised[Tensor]
    std: Standardised[Tensor]
    absolute_errors: Transformed[Tensor]
    transformed_std: Transformed[Tensor]
    rows: Tensor
    columns: Tensor
    filled_rows: Standardised[Tensor]

    def with_errors_times(self, factors: Tensor) -> "HeldOutPredictions":
        """These cells, with each fill further from its truth by its column's factor (n,)."""
        factor = factors[self.columns]
        shifts = (factor - 1) * self.errors
        return self._replace(
            errors=factor * self.errors,
            absolute_errors=factor * self.absolute_errors,
            filled_rows=self.filled_rows.index_put((self.rows, self.columns), shifts, accumulate=True),
        )

    def sum_by_column(self, terms: Tensor) -> Tensor:
        """The sums (n,) of a term for each cell."""
        return torch.zeros_like(self.filled_rows[0]).index_add(0, self.columns, terms)


def predict_held_out(fold_models: Sequence[FoldModel]) -> HeldOutPredictions:
    """Each fold's predictions of its own holdout, joined."""
    folds = []
    first_row = 0
    for predictor, holdout, *_ in fold_models:
        prediction = predictor.predict(holdout.inputs, holdout.context)
        coding = predictor.coding
        fills = prediction.mean
        transformed_errors = coding.transform(fills) - coding.transform(holdout.with_targets(fills))
        rows, columns = holdout.mask.nonzero().unbind(1)
        folds.append(
            HeldOutPredictions(
                targets=holdout.targets,
                errors=holdout.errors(fills),
                std=prediction.std[holdout.mask],
                absolute_errors=transformed_errors.abs()[holdout.mask],
                transformed_std=(prediction.std / coding.derivative(fills))[holdout.mask],
                rows=first_row + rows,
                columns=columns,
                filled_rows=holdout.inputs.fill(fills),
            )
        )
        first_row += holdout.inputs.rows
    return HeldOutPredictions._make(torch.cat(field) for field in zip(*folds, strict=True))
