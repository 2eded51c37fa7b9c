"""The fitted model, which fills, repairs and says how sure it is, for any rows in the user's units."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from conveyor.core.batch import RawRows
from conveyor.exceptions import OptionError, StateError
from conveyor.model import inspection, operations
from conveyor.model.parts import ModelParts
from conveyor.model.steps import calibration_of, is_censored
from conveyor.nn.neuron import Neuron
from conveyor.runtime import dispatch
from conveyor.runtime.forking import fork_safe
from conveyor.validation import check_probability

if TYPE_CHECKING:
    import pandas as pd


class Repair(NamedTuple):
    """The result of a repair. Each field has the shape of the table.

    Attributes:
        values: the table with its gaps filled and its flagged cells replaced.
        flags: true for the known cells that were replaced.
        scores: how suspect each known cell is, from zero up. They are zero in the gaps.

    Example:
        >>> values, flags, scores = model.repair(torch.tensor([0.5, -999, 0.84]))
        >>> flags
        tensor([False,  True, False])
    """

    values: Any
    flags: Any
    scores: Any


class Calculator(ModelParts):
    """A fitted model, as `conveyor.fit` returns it: the paper's calculator.

    Every method takes a tensor or an array (..., N) in the user's units, with NaN for a gap. A mask `known`
    marks further gaps by being false, and what `x` holds there never matters. A row's result does not
    depend on the other rows, unless the model was fitted with `sequences=True`. It then takes windows
    (..., time, N), whose rows fill each other.

    Fills, intervals, `reconstruct` and `encode` carry gradients, and work under `torch.vmap`.

    `Calculator()` is an empty one, which takes its structure from the `state_dict` loaded into it.

    Attributes:
        notes: plain data about the fit: the method, what was chosen, a table's column types.

    Example:
        >>> row = torch.tensor([0.8, torch.nan, 1.0])
        >>> low, high = model.interval(row, level=0.99)
        >>> bool(low[1] < 0.8**2 < high[1])
        True
        >>> model.sample(row, draws=5).shape
        torch.Size([5, 3])
    """

    @fork_safe
    def forward(self, x: Tensor, known: Tensor | None = None) -> Tensor:
        """`x` with its gaps filled. Known cells come back bit for bit."""
        x = operations.as_input(self, x, known)
        filled = None if self.takes_sequences else dispatch.fill_table(self, RawRows(x))
        return self._apply_to_rows(Calculator.fill_rows, x) if filled is None else filled

    def fill_rows(self, rows: RawRows) -> Tensor:
        """Like `forward`, for finite rows (rows, N) that may have a context. The tables call it."""
        filled = dispatch.fill_table(self, rows)
        return operations.fill(self, rows) if filled is None else filled

    @fork_safe
    def interval(
        self, x: Tensor, level: float = 0.9, *, known: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Prediction intervals (low, high), which hold a gap's value with probability `level`.

        Both ends equal a known cell.
        """
        x = operations.as_finite_input(self, x, known)
        low, high = operations.interval(self, operations.with_context(self, x), level)
        return low.reshape(x.shape), high.reshape(x.shape)

    @fork_safe
    def sample(
        self,
        x: Tensor,
        draws: int,
        generator: torch.Generator | None = None,
        *,
        known: Tensor | None = None,
    ) -> Tensor:
        """Multiple imputations (draws, ..., N): copies of `x` with each row's gaps drawn jointly.

        The model's own parameters are drawn anew for each copy, as Rubin's rules require. Draws carry no
        gradient.
        """
        x = operations.as_finite_input(self, x, known)
        rows = operations.with_context(self, x.detach())
        return operations.sample(self, rows, draws, generator, generator).reshape(draws, *x.shape)

    @fork_safe
    def repair(
        self, x: Tensor, false_alarms: float | None = None, *, known: Tensor | None = None
    ) -> Repair:
        """Fill the gaps, and replace the cells that are very probably wrong.

        The values carry the gradient of a fill. The flags and the scores carry none.

        Args:
            false_alarms: instead, replace the most suspect cells, up to this share of the sound ones.
        """
        x = operations.as_finite_input(self, x, known)
        threshold = self.threshold(false_alarms)
        scores = self.scores(x)
        flags = scores > threshold
        without_suspects = x.masked_fill(flags, torch.nan)
        if not is_censored(self):
            return Repair(self(without_suspects), flags, scores)
        rows = operations.with_context(self, without_suspects).hide_uncensored(
            flags.reshape(-1, x.shape[-1])
        )
        return Repair(self.fill_rows(rows).reshape(x.shape), flags, scores)

    @fork_safe
    def scores(self, x: Tensor, *, known: Tensor | None = None) -> Tensor:
        """How suspect each known cell is: log(1 + p(value | wrong) / p(value | the rest of its row)).

        Scores carry no gradient.
        """
        return self._apply_to_rows(operations.scores, x, known)

    def threshold(self, false_alarms: float | None = None, with_neighbours: bool = False) -> Tensor:
        """The score above which `repair` replaces a cell.

        Args:
            with_neighbours: give the threshold for scores that use a panel's other rows, as the imputer's
                do.
        """
        operations.refuse_empty(self)
        if false_alarms is not None:
            check_probability("false_alarms", false_alarms)
        return operations.decision_rule(self, panel=with_neighbours or self.takes_sequences).threshold(
            false_alarms
        )

    @fork_safe
    def reconstruct(self, x: Tensor, factors: int | None = None, *, known: Tensor | None = None) -> Tensor:
        """Every cell from the first `factors` neurons, or from all: the paper's repairing (§1.3)."""
        count = self.factors if factors is None else factors
        if not 1 <= count <= self.factors:
            raise OptionError(f"factors must be from 1 to the model's {self.factors}, not {count}.")
        return self._apply_to_rows(lambda model, rows: operations.reconstruct(model, rows, count), x, known)

    @fork_safe
    def encode(self, x: Tensor, *, known: Tensor | None = None) -> Tensor:
        """The positions t along all the factors, side by side."""
        return self._apply_to_rows(operations.encode, x, known)

    @property
    def neurons(self) -> Sequence[Neuron]:
        """The model's own `conveyor.nn` neurons, which read standardised and encoded features.

        For one conveyor, this is its `ModuleList`, in which a neuron can be replaced. For a blend of
        several, it is a tuple of all their neurons.
        """
        operations.refuse_empty(self)
        conveyors = self.blend.conveyors
        return conveyors[0].neurons if len(conveyors) == 1 else tuple(self.blend.neurons)

    def __setattr__(self, name: str, value: Any) -> None:
        # torch would register a submodule of that name, which no fill uses.
        if name == "neurons":
            raise StateError(
                "model.neurons cannot be assigned. Replace its items: model.neurons[0] = neuron."
            )
        super().__setattr__(name, value)

    def weights(self, neuron: int = 0) -> "pd.DataFrame":
        """A copy of the weights of one of `neurons`, with the table's column names as its columns."""
        if not -self.factors <= neuron < self.factors:
            raise OptionError(f"neuron must be from 0 to {self.factors - 1}, not {neuron}.")
        return inspection.weights_frame(self.neurons[neuron], inspection.feature_labels(self))

    @property
    def factors(self) -> int:
        """The number of neurons. Trees do not count."""
        return len(self.neurons)

    @property
    def expected_error(self) -> Tensor:
        """Each column's root mean square error on held-out cells, in its own units, (N,).

        It is NaN for a column that was empty.
        """
        return self.columns.errors_in_units(calibration_of(self, panel=self.takes_sequences).rmse)

    @property
    def deviation(self) -> Tensor:
        """Each column's standard deviation, which is the error of filling with its mean, (N,)."""
        return self.columns.scatter_active(self.columns.stats.std) * self.columns.scale

    @property
    def device(self) -> torch.device:
        return self.columns.centre.device

    def summary(self) -> str:
        """What the fit chose, and each column's expected error beside its standard deviation."""
        operations.refuse_empty(self)
        return inspection.summary(self, self.expected_error, self.deviation)

    def extra_repr(self) -> str:
        return str(self.notes.get("choice", "empty"))

    def _apply_to_rows(
        self, operation: Callable[["Calculator", RawRows], Tensor], x: Any, known: Tensor | None = None
    ) -> Tensor:
        """Apply an operation that gives (rows, k) to an input with any leading dimensions."""
        x = operations.as_finite_input(self, x, known)
        result = operation(self, operations.with_context(self, x))
        return result.reshape(*x.shape[:-1], result.shape[1])
