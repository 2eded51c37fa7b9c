"""The search for a row's wrong cells, which scores each cell by those of its row that seem sound."""

import math

import torch
from torch import Tensor

from conveyor.core.batch import NO_CONTEXT, Batch, Context
from conveyor.core.units import Standardised
from conveyor.model.predictors.base import Predictor
from conveyor.model.preprocessing.columns import Columns
from conveyor.model.uncertainty.scores.likelihood_ratio import CellScores, LikelihoodRatio
from conveyor.model.uncertainty.scores.parameters import RepairParameters
from conveyor.model.uncertainty.scores.refinement import Refinement


class CellScorer:
    """Cellwise outlier scores log(1 + Λ), by a greedy search in each row.

    A wrong cell makes the others of its row look wrong too. So a row's worst cell is hidden, and the row is
    scored again until no cell is suspect. Then each hidden cell is scored by those that are left, and let
    back in if it passes. `LikelihoodRatio` gives the scores of the search, and `Refinement` the final ones.

    Args:
        predictor: one without censoring, since a detection limit says nothing of a measured value.
        std_scale, rmse: (n,), as in a `Calibration`.
    """

    def __init__(
        self,
        predictor: Predictor,
        columns: Columns,
        std_scale: Tensor,
        rmse: Tensor,
        parameters: RepairParameters,
    ) -> None:
        self.columns = columns
        self.rmse = rmse
        self.parameters = parameters
        self.likelihood_ratio = LikelihoodRatio(predictor, columns, std_scale, rmse, parameters)

    def __call__(self, batch: Standardised[Batch], context: Context = NO_CONTEXT) -> Tensor:
        """The scores (rows, n), which are zero in the gaps."""
        # The stacked `CellScores`, and the mask of the hidden cells. The two steps change both in place.
        results = self.likelihood_ratio(batch, context)
        hidden = torch.zeros_like(batch.values, dtype=torch.bool)
        self._hide_suspects(batch, context, results, hidden)
        self._readmit(batch, context, results, hidden)

        basic = CellScores(*results.unbind(1))
        if self.columns.tails is None:
            return basic.scores
        return (
            Refinement(self.columns, self.columns.tails, self.rmse, self.parameters)(batch, basic)
            * batch.known
        )

    def _hide_suspects(self, batch: Batch, context: Context, results: Tensor, hidden: Tensor) -> None:
        """Hide each row's worst variable and score the row again, until none is suspect."""
        scores = results[:, 0]
        priority = self.parameters.level_priority * (self.columns.zero_inflation.share > 0)
        for _ in range(self.parameters.max_suspects):
            worst, column = torch.where(scores > self.parameters.suspect_score, scores + priority, 0).max(1)
            rows = worst.nonzero()[:, 0]
            if len(rows) == 0:
                break
            hidden[rows] |= self._variable_masks(column[rows])
            results[rows] = self.likelihood_ratio(batch.take(rows).hide(hidden[rows]), context.take(rows))

    def _readmit(self, batch: Batch, context: Context, results: Tensor, hidden: Tensor) -> None:
        """Score the hidden variables, and let each row's mildest one back in if it passes."""
        scores = results[:, 0]
        rows = hidden.any(1).nonzero()[:, 0]
        for rounds_left in reversed(range(self.parameters.readmission_rounds + 1)):
            results[rows] = self._score_hidden(
                batch.take(rows), context.take(rows), hidden[rows], results[rows]
            )
            mildest, column = torch.where(hidden[rows], scores[rows], math.inf).min(1)
            passes = mildest < self.parameters.suspect_score
            rows = rows[passes]
            if len(rows) == 0 or rounds_left == 0:
                break
            hidden[rows] &= ~self._variable_masks(column[passes])
            results[rows] = self.likelihood_ratio(batch.take(rows).hide(hidden[rows]), context.take(rows))

    def _score_hidden(self, batch: Batch, context: Context, hidden: Tensor, results: Tensor) -> Tensor:
        """`results`, with each hidden variable scored by the cells that are not hidden."""
        first_columns = self.columns.variable.unique()
        rows, variable_index = hidden[:, first_columns].nonzero().unbind(1)
        tested = self._variable_masks(first_columns[variable_index])
        copies = batch.take(rows).hide(hidden[rows] & ~tested)
        rescored = self.likelihood_ratio(copies, context.take(rows), tested)
        return results.masked_fill(hidden[:, None], 0).index_add(0, rows, rescored)

    def _variable_masks(self, columns: Tensor) -> Tensor:
        """Masks (len(columns), n) of the variables that these columns belong to."""
        return self.columns.variable[columns, None] == self.columns.variable
