"""The teacher: a model that varies a table's rows, gives them gaps, and fills those.

A few layers have thousands of coefficients for each column, and would learn a small table by heart. A
teacher gives as many examples as they need, and its fills are free of the noise in a real cell.
"""

from collections.abc import Callable, Sequence
from itertools import cycle
from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.core.batch import NO_CONTEXT, Batch
from conveyor.core.units import Raw, Standardised
from conveyor.fitting.base.holdout import missing_together
from conveyor.fitting.columns.statistics import first_occurrences
from conveyor.fitting.mixture.presets import fit_variance_model
from conveyor.model.blend import Blend
from conveyor.model.parts import ModelParts
from conveyor.model.predictors.base import Predictor
from conveyor.model.predictors.build import RowParts, build_predictor
from conveyor.model.preprocessing.coding import IdentityCoding
from conveyor.model.preprocessing.columns import Columns
from conveyor.model.schema import TableSchema
from conveyor.model.statistics.calibration import Calibration
from conveyor.model.uncertainty.sampling import SequentialSampler
from conveyor.nn.mixture.neuron import MixtureNeuron

# A new row is a real one with its gaps and this share of its other variables drawn anew.
_REDRAWN_SHARE = 0.2
# A row is drawn more often if its farthest cell lies more than this many standard deviations out. Its
# weight grows with each further deviation, up to a cap.
_FAR_OUT = 4
_WEIGHT_PER_DEVIATION = 0.5
_MAX_WEIGHT = 6
# Drawing a row costs several times as much as filling it, so each is used with several patterns of gaps.
_EXAMPLES_PER_ROW = 3
# Each pattern costs a Gram matrix. With too few, the layers would fit those patterns alone.
_PATTERNS_PER_VARIABLE = 32
_MAX_PATTERNS = 1000
_MIN_ROWS_PER_PATTERN = 40
# The shares of the patterns that are a real row's with a few more gaps, and that are mostly gaps.
_REAL_PATTERN_SHARE = 0.4
_MOSTLY_GAPS_SHARE = 0.03
_MAX_GAP_RATE = 0.45
_ROWS_FOR_VARIANCES = 1100
_BLOCK_CELLS = 2**19
# Half as many examples cost about 1% in error, and twice as many gain less than half of that.
_EXAMPLES_OF_USUAL_TABLE = 32_000
_CELLS_OF_USUAL_TABLE = 30_000
_MIN_EXAMPLES = 16_000
_MAX_FEATURE_CELLS = 3_000_000


def example_count(n_rows: int, n_variables: int, n_features: int) -> int:
    """How many examples suit a table. More cells give a finer teacher, which takes more to imitate."""
    wanted = _EXAMPLES_OF_USUAL_TABLE * (n_rows * n_variables / _CELLS_OF_USUAL_TABLE) ** 0.25
    return round(min(max(wanted, _MIN_EXAMPLES), _MAX_FEATURE_CELLS / n_features))


class Examples(NamedTuple):
    """Rows with their gaps filled, in groups that share a pattern of gaps.

    Attributes:
        filled: (patterns, rows, n).
        known: (patterns, 1, n), one in a known cell and zero in a gap.
    """

    filled: Tensor
    known: Tensor

    @property
    def inputs(self) -> Batch:
        """All the rows with their gaps, (patterns · rows, n)."""
        known = self.known.expand_as(self.filled)
        return Batch((self.filled * known).flatten(0, 1), known.flatten(0, 1))

    def to(self, device: torch.device) -> "Examples":
        return Examples(self.filled.to(device), self.known.to(device))

    def encoded(self, coding: IdentityCoding) -> "Examples":
        """These examples as the features of a coding."""
        features = coding.encode(Batch.complete(self.filled.flatten(0, 1))).values
        first_rows = Batch(self.filled[:, 0], self.known[:, 0])
        known = coding.encode(first_rows).known[:, None]
        return Examples(features.unflatten(0, self.filled.shape[:2]), known)


class Teacher(NamedTuple):
    """A model with some rows of its table.

    Attributes:
        predictors: the bags of the model, which take turns. The layers' regressions average their fills, so
            one bag for each example does as well as all.
        rows: at least one.
        variable: (n,), the first column of those that go missing together with each.
    """

    predictors: Sequence[Predictor]
    calibration: Calibration
    columns: Columns
    rows: Standardised[Batch]
    variable: Tensor

    @classmethod
    def of(
        cls, parts: RowParts, calibration: Calibration, columns: Columns, rows: Batch, variable: Tensor
    ) -> "Teacher":
        """The teacher that predicts by these parts."""
        predictors = [build_predictor(parts._replace(blend=bag)) for bag in _bags(parts.blend)]
        return cls(predictors, calibration, columns, rows, variable)

    @classmethod
    def of_model(cls, model: ModelParts, x: Raw[Tensor], together: Tensor | None = None) -> "Teacher":
        """A fitted model as the teacher, with rows (rows, N) of its table.

        Args:
            together: (N,), the same for columns that go missing together. None takes the model's own.
        """
        columns = model.columns
        parts = RowParts(model.blend, model.coding or IdentityCoding(), model.trees)
        if together is None:
            variable = missing_together(columns, TableSchema.of(model).compound_columns())
        else:
            variable = first_occurrences(columns.select_active(together.to(columns.active)))
        rows = columns.to_batch(x.to(columns.centre)).without_box()
        return cls.of(parts, model.calibration, columns, rows, variable)

    @property
    def n_variables(self) -> int:
        return len(self.variable.unique())

    def variance_model(self, coding: IdentityCoding, generator: torch.Generator) -> MixtureNeuron:
        """One for layers that read this coding. Drawn rows have no gaps, which makes its fit quick."""
        rows = coding.encode(Batch.complete(self.new_rows(_ROWS_FOR_VARIANCES, generator)))
        return fit_variance_model(rows.to(torch.device("cpu")), seed=0)

    def examples_in_units(
        self, count: int, generator: torch.Generator, *, grouped: bool = True
    ) -> Raw[Examples]:
        """Examples with all N columns. Those that are constant are gaps now and then too."""
        filled, known = self.examples(count, generator, grouped=grouped)
        is_modelled = self.columns.scatter_active(torch.ones_like(known)) > 0
        at_random = (self._uniform(is_modelled.shape, generator) > _REDRAWN_SHARE).to(known)
        known = torch.where(is_modelled, self.columns.scatter_active(known), at_random)
        return Examples(self.columns.restore(filled, filled.dtype), known)

    def examples(
        self, count: int, generator: torch.Generator, *, grouped: bool = True
    ) -> Standardised[Examples]:
        """Synthetic rows, with new gaps that the teacher has filled. Their number is approximate.

        Args:
            grouped: whether rows share patterns of gaps, which saves the closed form most of its work.
        """
        most_patterns = min(_MAX_PATTERNS, _PATTERNS_PER_VARIABLE * self.n_variables)
        n_patterns = max(1, min(most_patterns, count // _MIN_ROWS_PER_PATTERN)) if grouped else count
        per_pattern = -(-count // n_patterns)
        rows = self.new_rows(-(-count // _EXAMPLES_PER_ROW), generator)
        picks = self._permutation(n_patterns * per_pattern, generator) % len(rows)
        gaps = self._gap_patterns(n_patterns, generator)
        inputs = Batch.complete(rows[picks]).hide(gaps.repeat_interleave(per_pattern, 0))
        filled = self.fill(inputs).unflatten(0, (n_patterns, per_pattern))
        return Examples(filled, (~gaps[:, None]).to(filled.dtype))

    def new_rows(self, count: int, generator: torch.Generator) -> Standardised[Tensor]:
        """Complete rows (count, n) near the real ones.

        Far-out rows are few, and yet cause much of the squared error. So they are used more often, which
        biases nothing, since a target is the teacher's fill whatever the row.
        """
        stats = self.columns.stats
        is_number = self.rows.known * ~self.columns.is_binary
        reach = ((self.rows.values - stats.mean).abs() / stats.std * is_number).amax(1)
        weights = (1 + _WEIGHT_PER_DEVIATION * (reach - _FAR_OUT).relu()).clamp_max(_MAX_WEIGHT)
        picks = self._systematic_sample(weights, count, generator)
        redrawn = self._random_mask(count, _REDRAWN_SHARE, generator)
        return self.draw(self.rows.take(picks).hide(redrawn), generator)

    def fill(self, batch: Standardised[Batch]) -> Standardised[Tensor]:
        """The rows with their gaps filled, within the range that the model keeps its fills to."""
        limits = self.columns.standardise_values(self.columns.clip_range)
        return self._in_turns(
            lambda predictor, rows: rows.fill(predictor.predict_mean(rows).clamp(*limits)), batch
        )

    def draw(self, batch: Standardised[Batch], generator: torch.Generator) -> Standardised[Tensor]:
        """The rows with their gaps drawn, in two rounds, which is enough for examples."""

        def draw_block(predictor: Predictor, rows: Batch) -> Tensor:
            sampler = SequentialSampler(
                predictor, self.calibration, self.columns, None, generator, rounds=2
            )
            return sampler(rows, NO_CONTEXT, 1)[0]

        return self._in_turns(draw_block, batch)

    def _gap_patterns(self, count: int, generator: torch.Generator) -> Tensor:
        """Masks (count, n) of at least one gap: real rows' with a few more, or at random."""
        kind, uniform = self._uniform((2, count, 1), generator)
        is_real = kind < _REAL_PATTERN_SHARE
        picks = self._systematic_sample(torch.ones_like(self.rows.known[:, 0]), count, generator)
        real_gaps = (self.rows.known[picks] == 0) & is_real
        rate = torch.where(kind > 1 - _MOSTLY_GAPS_SHARE, 0.5 + uniform / 2, _MAX_GAP_RATE * uniform)
        rate = torch.where(is_real, 0.1 * uniform, rate)
        # The variables take turns as the sure gap, so that each has examples even if it is never missing.
        variables = self.variable.unique()
        turns = variables[torch.arange(count, device=variables.device) % len(variables)]
        gaps = real_gaps | self._random_mask(count, rate, generator)
        return gaps | (self.variable == turns[:, None])

    def _in_turns(self, function: Callable[[Predictor, Batch], Tensor], batch: Batch) -> Tensor:
        """Apply a function to interleaved blocks of the rows, each with the next predictor."""
        n_rounds = -(-batch.values.numel() // (_BLOCK_CELLS * len(self.predictors)))
        n_blocks = min(batch.rows, n_rounds * len(self.predictors))
        result = torch.empty_like(batch.values)
        for first, predictor in zip(range(n_blocks), cycle(self.predictors)):
            rows = slice(first, None, n_blocks)
            result[rows] = function(predictor, batch.take(rows))
        return result

    def _systematic_sample(self, weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Indices (count,) in random order, each as often as its weight asks for, to within one."""
        ends = weights.cumsum(0)
        steps = self._permutation(count, generator) + self._uniform((1,), generator).to(ends)
        return torch.searchsorted(ends, steps * (ends[-1] / count)).clamp_max(len(ends) - 1)

    def _random_mask(self, count: int, rate: Tensor | float, generator: torch.Generator) -> Tensor:
        """A mask (count, n) in which each variable is set with this probability."""
        return (self._uniform((count, len(self.variable)), generator) < rate)[:, self.variable]

    def _permutation(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.randperm(count, generator=generator, device="cpu").to(self.variable.device)

    def _uniform(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        uniform = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
        return uniform.to(self.variable.device)


def _bags(blend: Blend) -> list[Blend]:
    """Blends with one fit each of every kind of conveyor. The fits of one kind have the same weights."""
    _, counts = blend.logits.unique_consecutive(dim=0, return_counts=True)
    if counts.max() == 1:
        return [blend]
    firsts = counts.cumsum(0) - counts
    logits = blend.logits[firsts] + counts.log()[:, None].to(blend.logits)
    members = [(firsts + k % counts).tolist() for k in range(int(counts.max()))]
    return [Blend([blend.conveyors[index] for index in bag], logits, None) for bag in members]
