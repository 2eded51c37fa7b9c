"""The outcome of model selection, and how it is refitted on other rows."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.units import Encoded
from conveyor.fitting.base.config import Progress
from conveyor.fitting.base.greedy import Solver
from conveyor.fitting.base.rows import ChunkedData
from conveyor.model.blend import Blend
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.mixture.neuron import MixtureNeuron


class Selected(NamedTuple):
    """A kind of conveyor that was selected.

    Attributes:
        fold_fits: its fit without each of the validation folds.
        n_fits: how many of those go on into the final blend, which is a form of bagging.
    """

    solver: Solver[Any]
    fold_fits: Sequence[Conveyor[Any]]
    n_fits: int = 1

    def refit(self, k: int, rows: ChunkedData, *, fewer_steps: bool) -> Conveyor[Any]:
        """Fold k's conveyor, fitted on these rows."""
        # Candidates share modules such as the warp, and a saved model's tensors must be its own.
        template = copy.deepcopy(self.fold_fits[k % len(self.fold_fits)]).to(rows.device)
        solver = self.solver.with_fewer_steps() if fewer_steps else self.solver
        return solver.refit(template, rows)


@dataclass(frozen=True)
class Selection:
    """The members of a blend, as cross-validation on a sample chose them.

    Attributes:
        logits: (members, d), as for `Blend`.
        variance_model: as for `Blend`.
        n_rows: the size of that sample.
        notes: for the model's `notes`.
    """

    members: list[Selected]
    logits: Tensor
    variance_model: Selected | None
    n_rows: int
    notes: dict[str, Any]

    def refit(self, rows: Encoded[ChunkedData], n_rows: int, progress: Progress) -> Blend:
        """The final blend, fitted on all `n_rows` rows of the table."""
        # One pass over many rows moves a mixture as far as several passes over a few.
        fewer_steps = n_rows > 4 * self.n_rows
        conveyors = []
        logits = []
        for member, member_logits in zip(self.members, self.logits.to(rows.device), strict=True):
            for k in range(member.n_fits):
                conveyors.append(member.refit(k, rows, fewer_steps=fewer_steps))
                logits.append(member_logits - math.log(member.n_fits))
            progress()
        variance_model = None
        if self.variance_model is not None:
            variance_model = self.variance_model.refit(0, rows, fewer_steps=fewer_steps).neurons[0]
        return _blend(conveyors, torch.stack(logits), variance_model)

    def without_fold(self, k: int, train: Encoded[Batch]) -> Blend:
        """A blend with one conveyor of each kind, fitted on `train`, a sample without its fold k."""

        def fitted(member: Selected) -> Conveyor[Any]:
            if k < len(member.fold_fits) and train.rows <= self.n_rows:
                return copy.deepcopy(member.fold_fits[k])
            return member.refit(k, ChunkedData([train]), fewer_steps=train.rows > 2 * self.n_rows)

        conveyors = [fitted(member) for member in self.members]
        variance_model = None if self.variance_model is None else fitted(self.variance_model).neurons[0]
        return _blend(conveyors, self.logits, variance_model)


def _blend(conveyors: list[Conveyor[Any]], logits: Tensor, variance_model: MixtureNeuron | None) -> Blend:
    """The blend in its conveyors' dtype."""
    return Blend(conveyors, logits.to(next(conveyors[0].parameters()).dtype), variance_model)
