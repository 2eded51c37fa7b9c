"""The fitted model: fills, repairs and says how sure it is, for any rows, in the user's units."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from conveyor.model.parts import Stored
from conveyor.nn.base.batch import Batch
from conveyor.nn.base.inputs import RawRows, as_table, refuse_infinity
from conveyor.nn.base.module import check_consistent, module_list
from conveyor.nn.blend import Blend
from conveyor.nn.constraints.bounds import Bounds
from conveyor.nn.constraints.output import Constraints
from conveyor.nn.constraints.relations import Relations
from conveyor.nn.panel.smoother import PanelSmoother
from conveyor.nn.predictors.boosted import Stages
from conveyor.nn.predictors.censored import Forecaster
from conveyor.nn.predictors.prepacked import PackedCalculator, PackedStages
from conveyor.nn.preprocessing.coding import Coding, IdentityCoding
from conveyor.nn.preprocessing.columns import Columns
from conveyor.nn.runtime import dispatch
from conveyor.nn.runtime.chunks import chunk_rows
from conveyor.nn.runtime.precision import full_precision
from conveyor.nn.statistics.calibration import Calibration
from conveyor.nn.trees.boosted import BoostedTrees
from conveyor.uncertainty.sampling import SequentialSampler
from conveyor.uncertainty.scores.scorer import CellScorer

_ROWS_ALONE = (
    "The Calculator on its own sees single rows. Only the imputer and the command use a unit's others."
)

_SCORE_OFF_CONSTANT = 100.0
_DRAWN_CELLS = 100_000


class Repair(NamedTuple):
    """The result of a repair. Each field has the shape of the table.

    Attributes:
        values: the table with its gaps filled and its flagged cells replaced.
        flags: true for the known cells that were replaced.
        scores: how suspect each known cell is, from zero up. Zero in the gaps.
    """

    values: Any
    flags: Any
    scores: Any


class Calculator(Stored):
    """What `conveyor.fit` returns. Every method takes (..., n), with NaN for a gap.

    `Calculator()` is an empty one, which takes its structure from the `state_dict` loaded into it.

    Attributes:
        notes: plain data about the fit: the method, what was chosen, a table's column types.
    """

    blend: Blend
    calibration: Calibration
    coding: Coding | None
    relations: Relations | None
    bounds: Bounds | None
    smoother: PanelSmoother | None

    def __init__(
        self,
        columns: Columns | None = None,
        blend: Blend | None = None,
        calibration: Calibration | None = None,
        notes: dict[str, Any] | None = None,
        coding: Coding | None = None,
        trees: Iterable[BoostedTrees] = (),
        relations: Relations | None = None,
        bounds: Bounds | None = None,
        smoother: PanelSmoother | None = None,
    ) -> None:
        super().__init__()
        self.register_module("columns", columns)
        self.register_module("blend", blend)
        self.register_module("calibration", calibration)
        self.register_module("coding", coding)
        self.register_module("relations", relations)
        self.register_module("bounds", bounds)
        self.register_module("smoother", smoother)
        self.trees = module_list(trees)
        self.notes = notes or {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of an earlier format lacks the later parts.
        super().__setstate__(state | {"_modules": Calculator()._modules | state["_modules"]})

    @property
    def stages(self) -> Stages:
        return Stages(self.coding or IdentityCoding(), self.blend, self.trees, self.smoother)

    @property
    def constraints(self) -> Constraints:
        fences = self.bounds.hard_bounds if self.bounds else self.columns.box
        return Constraints(self.columns, self.stages, self.relations, fences)

    def forecaster(self, with_neighbours: bool) -> Forecaster:
        owner = self.smoother if self.smoother and with_neighbours else self
        return Forecaster(self.stages, owner.calibration)

    @property
    def factors(self) -> int:
        """The number of neurons that have a curve. Tree neurons do not count."""
        return self.blend.factors

    @property
    def expected_error(self) -> Tensor:
        """Each column's root mean square error on hidden cells, in its own units, (n,).

        It is NaN for a column that was empty.
        """
        return self.columns.errors_in_units(self.calibration.rmse)

    @property
    def deviation(self) -> Tensor:
        """Each column's standard deviation, which is the error of filling with its mean, (n,)."""
        return self.columns.scatter_active(self.columns.profile[3]) * self.columns.scale

    @property
    def device(self) -> torch.device:
        return self.columns.centre.device

    @property
    def has_cuts(self) -> bool:
        return bool(self.bounds and self.bounds.is_censored)

    def extra_repr(self) -> str:
        return str(self.notes.get("choice", "empty"))

    def summary(self) -> str:
        """What the fit chose, and each column's expected error beside its standard deviation."""
        pairs = zip(self.expected_error.tolist(), self.deviation.tolist(), strict=True)
        names = self.notes.get("names", range(len(self.deviation)))
        lines = [f"{e:>14.4g}  {sd:>10.4g}  {name}" for (e, sd), name in zip(pairs, names, strict=True)]
        remarks = [*self.notes.get("findings", ()), *[_ROWS_ALONE] * bool(self.smoother)]
        return "\n".join([self.notes["choice"], *remarks, "expected error   deviation  column", *lines])

    def check(self) -> None:
        (n,), levels = self.columns.active.shape, self.coding.levels if self.coding else None
        d, numbers = (self.coding.width, self.coding.numbers) if self.coding else (n, n)
        check_consistent(self.calibration.rmse.shape == (n,) and self.blend.logits.shape[1] == d)
        check_consistent(self.coding is None or len(self.coding.order) == n)
        check_consistent(self.relations is None or self.relations.members.max() < len(self.columns.centre))
        check_consistent(
            self.bounds is None or self.bounds.censoring.shape == self.columns.clip_range.shape
        )
        check_consistent(self.smoother is None or len(self.smoother.column_weights) == n)
        for own in self.trees:
            check_consistent(
                (own.n_features, len(own.mixing_weights), len(own.error_ratio)) == (d, numbers, n)
            )
            check_consistent(own.n_categories == (levels.count if levels else 0))

    def prepack(self) -> PackedCalculator | None:
        if self.columns.box is not None or self.coding or self.relations or self.has_cuts:
            return None
        inside: dispatch.Packed | None = self.blend.prepack()
        for neurons in self.trees:
            inside = inside and PackedStages(inside, neurons.prepack())
        return PackedCalculator(self.columns, inside) if inside else None

    def forward(self, x: Tensor | RawRows) -> Tensor:
        """`x` with its gaps filled. Known cells come back bit for bit."""
        if isinstance(x, RawRows):
            return self._by_rows(self._fill, x)
        x, autocast = self._shaped(x), self.blend.is_dense and not self.has_cuts
        return dispatch.fill(self, x, lambda x: self._by_rows(self._fill, x, autocast))

    def _fill(self, rows: RawRows, batch: Batch) -> Tensor:
        return self.constraints.merge(rows, self.forecaster(rows.has_neighbours).fills(batch))

    def reconstruct(self, x: Tensor, factors: int | None = None) -> Tensor:
        """Every cell from the first `factors` factors (default all): the repairing of §1.3."""
        count = self.factors if factors is None else factors
        if not 1 <= count <= self.factors:
            raise ValueError(f"factors must be from 1 to the model's {self.factors}, not {count}.")

        def run(rows: RawRows, batch: Batch) -> Tensor:
            points = self.stages.reconstruct(batch, count)
            whole = self.columns.restore(points, rows.x.dtype, None)
            return torch.where(rows.x.isnan(), self.constraints.merge(rows, points), whole)

        return self._by_rows(run, x)

    def encode(self, x: Tensor) -> Tensor:
        """The coordinates t along each factor, side by side."""
        return self._by_rows(lambda rows, batch: self.stages.encode(batch).to(rows.x.dtype), x)

    def scores(self, x: Tensor | RawRows) -> Tensor:
        """How suspect each known cell is, from zero up."""
        constant = self.columns.scatter_active(torch.ones_like(self.columns.active)) == 0
        constant &= self.columns.counts > 1

        def score(rows: RawRows, batch: Batch) -> Tensor:
            stages, calibration = self.forecaster(rows.has_neighbours)
            scores = CellScorer(stages, self.columns, calibration.std_scale, calibration.rmse)(batch)
            moved = (rows.x - self.columns.centre).abs() > 1e-6 * self.columns.centre.abs()
            scores = self.columns.scatter_active(scores).to(rows.x.dtype)
            if self.relations and self.columns.tails:
                # Beyond the known range, a total may well have been worked out from a wrong part.
                is_inside = rows.x == rows.x.clamp(*self.columns.seen)
                scores = scores.masked_fill(self.relations.vouched(rows.x) & is_inside, 0)
            return scores.masked_fill(constant & moved, _SCORE_OFF_CONSTANT)

        with torch.no_grad():
            return self._by_rows(score, x)

    def threshold(self, false_alarms: float | None, with_neighbours: bool = False) -> Tensor:
        if false_alarms is not None:
            _check_share("false_alarms", false_alarms)
        return self.forecaster(with_neighbours).calibration.threshold(false_alarms)

    def repair(self, x: Tensor, false_alarms: float | None = None) -> Repair:
        """Fill the gaps, and replace the cells that are very probably wrong in so dirty a table.

        Args:
            false_alarms: instead, replace the most suspect cells, up to this share of the sound ones.
        """
        x, threshold = self.checked(x), self.threshold(false_alarms)
        flags = (scores := self.scores(x)) > threshold
        if not self.has_cuts:
            return Repair(self(x.masked_fill(flags, torch.nan)), flags, scores)
        rows = RawRows(x.reshape(-1, x.shape[-1])).without(flags.reshape(-1, x.shape[-1]))
        return Repair(self(rows).reshape(x.shape), flags, scores)

    def interval(self, x: Tensor | RawRows, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """(low, high), which hold a gap's value with chance `level`. Both equal a known cell."""
        _check_share("level", level)

        def run(rows: RawRows, batch: Batch) -> Tensor:
            return self.constraints.interval(
                rows, *self.forecaster(rows.has_neighbours).interval(batch, level)
            )

        low, high = self._by_rows(run, x).unbind(-2)
        return low, high

    def sample(self, x: Tensor, draws: int, generator: torch.Generator | None = None) -> Tensor:
        """(draws, ..., n): copies of `x` with each row's gaps drawn jointly, by a model that varies too."""
        return self.draw(self.checked(x), draws, generator, generator)

    @torch.no_grad()
    def draw(
        self, x: Tensor | RawRows, draws: int, model: torch.Generator | None, cells: torch.Generator | None
    ) -> Tensor:
        """Like `sample`, with one generator for the model's uncertainty and one for the cells'."""
        if draws < 1:
            raise ValueError(f"draws must be at least 1, not {draws}.")
        table = x if isinstance(x, RawRows) else RawRows(x)
        forecaster, merge = self.forecaster(table.has_neighbours), self.constraints.merge
        donors, size = forecaster.calibration.donors, 1 + _DRAWN_CELLS // (1000 + table.x.numel())

        def together(count: int) -> Tensor:
            worlds = donors.worlds(count, model) if donors else None
            drawer = SequentialSampler(forecaster, self.columns, worlds, cells)

            def run(rows: RawRows, batch: Batch) -> Tensor:
                return torch.stack([merge(rows, own, tidy=True) for own in drawer(batch, count)], 2)

            return self._by_rows(run, x).movedim(-1, 0)

        return torch.cat([together(min(size, draws - done)) for done in range(0, draws, size)])

    def checked(self, x: Any) -> Tensor:
        """`x` as a floating-point tensor, or an error that says why this model cannot take it."""
        x = self._shaped(x)
        # On an accelerator, looking would make the host wait.
        if x.is_cpu and not dispatch.is_traced(x):
            refuse_infinity(x)
        return x

    def _shaped(self, x: Any) -> Tensor:
        if self.columns is None:
            raise RuntimeError("This Calculator is empty: load a state_dict, or use conveyor.fit.")
        centre = self.columns.centre
        x, width = as_table(x, centre.dtype), centre.shape[0]
        if x.ndim == 0 or x.shape[-1] != width:
            raise ValueError(
                f"The model takes rows of {width} columns, but the input has the shape "
                f"{tuple(x.shape)}. Give the columns of the fit, with NaN for the absent ones."
            )
        return x

    def _by_rows(
        self, function: Callable[[RawRows, Batch], Tensor], x: Any, autocast: bool = False
    ) -> Tensor:
        """Apply a function of some rows and their standardised batch to all of (..., n)."""
        shaped = x.x if isinstance(x, RawRows) else self.checked(x)
        table = x if isinstance(x, RawRows) else RawRows(shaped.reshape(-1, shaped.shape[-1]))
        blocks, width = [table], shaped.shape[-1]
        if not dispatch.is_traced(shaped):
            size = chunk_rows(min(8 * width, 128 + width) * (4 if self.has_cuts else 1), shaped.device)
            blocks = [table.take(slice(at, at + size)) for at in range(0, max(1, len(table.x)), size)]
        cuts = self.bounds.censoring if self.bounds and self.has_cuts else None
        with contextlib.nullcontext() if autocast else full_precision(shaped.device):
            results = [function(own, self.prepare(own)) for own in (block.within(cuts) for block in blocks)]
        result = results[0] if len(results) == 1 else torch.cat(results)
        return result.reshape(*shaped.shape[:-1], *result.shape[1:])

    def prepare(self, x: Tensor | RawRows) -> Batch:
        """Checked rows (rows, n) as the neurons take them."""
        rows, columns = x if isinstance(x, RawRows) else RawRows(x), self.columns
        batch = columns.standardise(Batch.of(rows.x))
        cuts = (
            None
            if rows.cuts is None
            else columns.select_active((rows.cuts - columns.centre) / columns.scale)
        )
        return batch._replace(
            panel_features=rows.panel_features, cuts=None if cuts is None else cuts.to(batch.values.dtype)
        )


def _check_share(name: str, share: float) -> None:
    if not 0 < share < 1:
        raise ValueError(f"{name} must lie between 0 and 1, exclusive, not {share}.")
