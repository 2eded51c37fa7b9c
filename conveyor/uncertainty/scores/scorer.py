"""Scores for known cells, each judged without that cell, and the search for a row's wrong ones."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.predictors.boosted import Stages
from conveyor.nn.preprocessing.columns import Columns
from conveyor.nn.preprocessing.levels import LEAST_CHANCE
from conveyor.nn.soft.neuron import log_student
from conveyor.uncertainty.scores.likelihood_ratio import CellScores, log_near, weigh

SUSPECT = 2.5
"""A cell with this score is set aside while the rest of its row is judged."""

_MOST_SUSPECTS = 12
_RESTORING_ROUNDS = 3
_WILD_SPANS = 5
# Trees that leave more of a column's error than this are not worth asking about each of its cells.
_TELLING_TREES = 0.85


class CellScorer:
    """Scores a cell by log(1 + odds), with the odds

        p(value | the cell is wrong) / p(value | the row's other cells).

    A wrong value is as likely another row's as one from a broad distribution about the column's mean.
    Where the columns have their `tails`, `weigh` then allows for true extremes and the signs of a slip.

    Args:
        widening, errors: (n,), those of the `Calibration`.
    """

    def __init__(self, stages: Stages, columns: Columns, widening: Tensor, errors: Tensor) -> None:
        self.stages, self.columns = stages, columns
        self.std_scale, self.errors = widening, errors
        self.variables, self.sizes = columns.variable.unique(return_counts=True)
        self.error_left = stages.error_left_by_trees(errors)

    def to(self, device: torch.device) -> "CellScorer":
        """A judge whose parts are moved, in place, to another device."""
        return CellScorer(
            self.stages.to(device),
            self.columns.to(device),
            self.std_scale.to(device),
            self.errors.to(device),
        )

    def __call__(self, batch: Batch) -> Tensor:
        """The scores, (rows, n), zero in the gaps."""
        said, tails = CellScores(*self._search(batch).unbind(1)), self.columns.tails
        if tails is None:
            return said.scores
        return weigh(batch, said, self.columns, tails, self.errors) * batch.known

    def _search(self, batch: Batch) -> Tensor:
        """`hear`, with each cell judged by those of its row that seem sound.

        A wrong cell makes its neighbours look wrong too. So a row's worst cell is set aside and the
        row judged anew until none is suspect. Then each is tried again, and let back in if it passes.
        """
        said = self.hear(batch)
        scores, aside = said[:, 0], torch.zeros_like(batch.values, dtype=torch.bool)
        # A category's score is bounded, so it would never be the worst beside a number that it upsets.
        priority = 1000 * (self.columns.zero_inflation.share > 0)
        for _ in range(_MOST_SUSPECTS):
            worst, column = torch.where(scores > SUSPECT, scores + priority, 0).max(1)
            rows = worst.nonzero()[:, 0]
            if len(rows) == 0:
                break
            aside[rows] |= self._whole(column[rows])
            said[rows] = self.hear(batch.take(rows).hide(aside[rows]))
        rows = aside.any(1).nonzero()[:, 0]
        for left in reversed(range(_RESTORING_ROUNDS + 1)):
            said[rows] = self._retry(batch.take(rows), aside[rows], said[rows])
            mildest, column = torch.where(aside[rows], scores[rows], math.inf).min(1)
            rows, column = rows[mildest < SUSPECT], column[mildest < SUSPECT]
            if len(rows) == 0 or not left:
                break
            aside[rows] &= ~self._whole(column)
            said[rows] = self.hear(batch.take(rows).hide(aside[rows]))
        return said

    def _whole(self, columns: Tensor) -> Tensor:
        """Masks (len(columns), n) of the variables that these columns belong to."""
        return self.columns.variable[columns, None] == self.columns.variable

    def _retry(self, batch: Batch, aside: Tensor, said: Tensor) -> Tensor:
        """`said`, with each cell set aside judged by the cells that are not."""
        row, which = aside[:, self.variables].nonzero().unbind(1)
        tried = self._whole(self.variables[which])
        retried = self.hear(batch.take(row).hide(aside[row] & ~tried), tried)
        return said.masked_fill(aside[:, None], 0).index_add(0, row, retried)

    def hear(self, batch: Batch, wanted: Tensor | bool = True) -> Tensor:
        """`CellScores` (rows, 4, n) on each known cell, or each `wanted` one, given all the others."""
        if batch.rows == 0:
            return torch.stack([batch.values] * len(CellScores._fields), 1)
        wanted = (batch.known > 0) & wanted
        means, deviations, log_density, log_marginal = self.stages.leave_one_out(batch, wanted).unbind(1)
        deviations = deviations * self.std_scale + 1e-6
        if batch.panel_features is not None:
            # Where a unit lies may well be unusual. Only a cell's departure from it counts.
            means, deviations = self._beside_neighbours(batch, wanted)
            log_density = log_near(batch.values, means, deviations := deviations * self.std_scale + 1e-6)
        elif self.stages.blend.variance_model is None:
            # A category's other levels give each one away, and trees have no closed form.
            by_trees = self.error_left < _TELLING_TREES
            hidden = self.variables[(self.sizes > 1) | by_trees[self.variables]]
            curves, means = means, self._filled(batch, hidden, wanted, means)
            narrowed = log_near(
                batch.values, means, deviations / self.std_scale * self.error_left.clamp_min(0.1)
            )
            log_density = log_density + by_trees * (
                narrowed - log_near(batch.values, curves, deviations / self.std_scale)
            )
        else:
            means = self._filled(batch, self.variables, wanted, means)
            log_density = log_near(batch.values, means, deviations)

        least, most, mean, deviation = self.columns.profile
        reach = 3 * deviation
        log_broad = log_student(((batch.values - mean) / reach).square(), 4) - reach.log()
        log_wrong = torch.logaddexp(log_marginal, log_broad) - math.log(2)
        log_odds = log_wrong - log_density

        sparse = self.columns.zero_inflation
        usual, raised = sparse(batch.values)
        log_odds = torch.where(
            usual, self._level_odds(raised, sparse.chance(means), sparse.share), log_odds
        )
        # Two wild cells would vouch for each other, and heavy tails would excuse both.
        outside = (batch.values - batch.values.maximum(least).minimum(most)).abs()
        outside = outside if batch.panel_features is None else outside.minimum((batch.values - means).abs())
        spans = outside / (most - least).maximum(deviation)
        log_odds = torch.where(spans > _WILD_SPANS, log_odds.maximum(50 + spans.log1p()), log_odds)
        said = CellScores(torch.nn.functional.softplus(log_odds), means, deviations, log_wrong)
        return torch.stack(said, 1).masked_fill(~wanted[:, None], 0)

    def _level_odds(self, level: Tensor, expected: Tensor, share: Tensor) -> Tensor:
        """Log odds for columns of zeros and ones, whose expected value is a probability."""
        variable = self.columns.variable
        alone = ~self.columns.is_level

        def total(cells: Tensor) -> Tensor:
            return torch.zeros_like(cells).index_add(-1, variable, cells)[..., variable]

        def chance(of_one: Tensor) -> Tensor:
            return total(level * of_one + alone * (1 - level) * (1 - of_one)).clamp(0, 1)

        # Where the fills are hardly better than the mean, their certainty is noise.
        unexplained = total(self.errors.square()) / total(self.columns.profile[3].square())
        # Format 1 was never as sure of a level as it now takes to replace one.
        least, rarest = (5e-4, 1e-4) if self.columns.tails else (5e-3, 5e-4)
        overall, distrust = chance(share), unexplained.clamp_max(1) ** 4 + least
        told = chance(expected) - bool(self.columns.tails) * ~alone * LEAST_CHANCE * overall.sqrt()
        given_row = told.clamp_min(0).lerp(overall, distrust.clamp_max(1))
        return ((overall + 0.02) / (given_row + rarest)).log()

    def _beside_neighbours(self, batch: Batch, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Each wanted cell's fill and deviation when it is hidden. Its neighbours stay the same."""
        stages, variable = self.stages, self.columns.variable
        alone = stages.mask_keys(batch)._replace(panel_features=None)
        own = self._by_hiding(
            alone, self.variables, wanted, lambda rows: torch.stack(stages.fills_and_deviations(rows), 1)
        )
        if stages.smoother is None:
            return own[:, 0], own[:, 1]
        voices = torch.zeros_like(own[0, 0]).index_add(0, variable, stages.smoother.column_weights)
        return stages.with_neighbours(batch, own[:, 0], own[:, 1], voices[variable])

    def _filled(self, batch: Batch, variables: Tensor, wanted: Tensor, means: Tensor) -> Tensor:
        """`means`, with these variables' wanted entries replaced by their fills when each is hidden."""
        fills = self._by_hiding(batch, variables, wanted, lambda rows: self.stages.fills(rows)[:, None])[
            :, 0
        ]
        return torch.where(wanted & torch.isin(self.columns.variable, variables), fills, means)

    def _by_hiding(
        self, batch: Batch, variables: Tensor, wanted: Tensor, say: Callable[[Batch], Tensor]
    ) -> Tensor:
        """What `say` gives (rows, k, n) for these variables' wanted cells when each is hidden, or ones."""
        pairs, said = wanted[:, variables].nonzero(), batch.values.new_ones(batch.rows, 2, wanted.shape[1])
        for some in pairs.split(max(1, 2**19 // wanted.shape[1])) if len(pairs) else ():
            rows, masks = some[:, 0], self._whole(variables[some[:, 1]])
            copy, column = masks.nonzero().unbind(1)
            said[rows[copy], :, column] = say(batch.take(rows).hide(masks))[copy, :, column]
        return said
