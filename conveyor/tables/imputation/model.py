"""A calculator with a table's encoder: fills, intervals and draws for columns of mixed types."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from conveyor.core.batch import RawRows
from conveyor.core.units import Raw
from conveyor.inference.batches import BatchFiller
from conveyor.model import operations
from conveyor.model.calculator import Calculator
from conveyor.model.panel.index import SortedPanel
from conveyor.model.schema import TableSchema, stored_rules
from conveyor.model.statistics.calibration import Calibration
from conveyor.model.steps import calibration_of, default_censoring, is_censored, steps_of
from conveyor.model.types import Integer, Number, Ordered
from conveyor.model.types.grids import Grid
from conveyor.model.uncertainty.scores.decisions import DecisionRule
from conveyor.runtime.chunks import chunk_rows
from conveyor.tables.imputation.conversion import domains_of, to_raw_rows, to_valid_values
from conveyor.tables.imputation.estimator import Draw, RowEstimator
from conveyor.tables.imputation.extrapolation import FitRange
from conveyor.tables.rules import keeping
from conveyor.tables.rules.base import Breaches, Rule
from conveyor.tables.rules.kinds.conditions import Blank
from conveyor.tables.rules.kinds.products import Product, solve_products
from conveyor.tables.rules.limits import Domain, Limits
from conveyor.tables.rules.storage import rules_of
from conveyor.tables.schema.decoding import decode
from conveyor.tables.schema.encoder import Field, TableEncoder
from conveyor.tables.schema.formats.gaps import GapMarkers
from conveyor.tables.schema.formats.numbers import NumberFormat
from conveyor.tables.schema.groups import Result, split_by_groups
from conveyor.tables.schema.series import in_long_outage
from conveyor.tables.schema.values import Values

# A row's memory, in rows of float32: one row of float64 goes in, and one comes out.
_COPIES_OF_A_ROW = 4
# Censored gaps and their panel features are computed in turn this many times. Each round moves the fills of
# a wholly censored group further from the limit, by less than the round before.
_ROUNDS_FOR_CENSORED_NEIGHBOURS = 4


@dataclass(frozen=True)
class TableModel:
    """A fitted model for one table's parsed rows.

    Its methods give new values (rows, fields), with NaN where a cell stays as it is. In a panel, a row's
    neighbours are those among the rows of the same call.

    Args:
        devices: among which the rows to fill are shared. None is the calculator's own.
    """

    calculator: Calculator
    encoder: TableEncoder
    devices: Sequence[str] | None = None

    @classmethod
    def of_numbers(cls, calculator: Calculator) -> "TableModel":
        """The model for rows that are the calculator's own numbers."""
        columns = TableSchema.of_numbers(calculator).columns
        fields = [Field(column, j, NumberFormat(native=float)) for j, column in enumerate(columns)]
        encoder = TableEncoder(
            columns, fields, GapMarkers([], exact=True), rounded=False, remarks=[], conventions={}
        )
        return cls(calculator, encoder)

    def with_calculator(self, trained: Calculator) -> "TableModel":
        """This model with a calculator that was trained from its own. A student sees single rows."""
        if trained.smoother is not None or not self.is_panel:
            return replace(self, calculator=trained)
        replace(TableSchema.of(trained), keys=None).store_in(trained)
        return replace(self, calculator=trained, encoder=replace(self.encoder, keys=None))

    def with_encoder(self, encoder: TableEncoder) -> "TableModel":
        """This model for a table that holds its columns otherwise. The two share their devices' workers."""
        model = replace(self, encoder=encoder)
        vars(model)["_filler"] = self._filler
        return model

    def __post_init__(self) -> None:
        operations.refuse_sequences(self.calculator, "For a table, fit one with its group and its time.")
        vars(self)["_sources"] = (self.calculator.notes, self.calculator.columns.clip_range)

    def is_current(self) -> bool:
        """Whether the caches still hold: the calculator has not been moved, cast or loaded anew."""
        notes, clip_range = vars(self)["_sources"]
        return notes is self.calculator.notes and clip_range is self.calculator.columns.clip_range

    @property
    def is_panel(self) -> bool:
        return self.encoder.keys is not None

    @cached_property
    def rules(self) -> list[Rule]:
        return rules_of(self.calculator, self.encoder)

    @property
    def rule_texts(self) -> list[str]:
        """The rules as a user would give them, with those first that a user did give."""
        return list(
            dict.fromkeys(
                rule.text for rule in sorted(self.rules, key=lambda rule: (not rule.is_given, rule.place))
            )
        )

    @property
    def guessed_blanks(self) -> list[Blank]:
        """The fit's guesses at which blanks are deliberate."""
        return [rule for rule in self.rules if isinstance(rule, Blank) and not rule.is_given]

    @cached_property
    def given_blanks(self) -> list[Blank]:
        return [rule for rule in self.rules if isinstance(rule, Blank) and rule.is_given]

    @cached_property
    def products(self) -> list[Product]:
        """The products to solve before the calculator fills the other gaps."""
        return keeping.separate_products(self.rules)

    @cached_property
    def domain_of(self) -> Callable[[int], Domain]:
        return domains_of(self.calculator, self.encoder)

    @cached_property
    def fit_range(self) -> FitRange:
        return FitRange(self.calculator, self.encoder)

    @cached_property
    def calculator_without_trees(self) -> Calculator:
        """A calculator that shares all its other parts with this model's."""
        parts = {name: part for name, part in self.calculator.named_children() if name != "trees"}
        return Calculator(**parts) if len(self.calculator.trees) else self.calculator  # type: ignore[arg-type]

    @property
    def calibration(self) -> Calibration:
        return calibration_of(self.calculator, panel=self.is_panel)

    @property
    def decision_rule(self) -> DecisionRule:
        return operations.decision_rule(self.calculator, panel=self.is_panel)

    def observed_range(self) -> np.ndarray:
        """The least and the greatest value that the fit saw in each field, (2, fields)."""
        return self.calculator.columns.observed_range.cpu().numpy()[:, self.encoder.first_columns]

    def errors(self) -> Raw[Tensor]:
        """The expected error of each of the calculator's columns, (N,)."""
        return self.calculator.columns.errors_in_units(self.calibration.rmse).cpu()

    def relative_errors(self) -> dict[str, float]:
        """Each column's expected error over that of mean imputation, by name.

        Keys and constants have none.
        """
        squared_errors = self.errors().square()
        variances = self.calculator.deviation.cpu().square()
        key_fields = self.encoder.key_fields
        rule_shares = TableSchema.of(self.calculator).rule_shares
        ratios = {}
        for j, (field, span) in enumerate(zip(self.encoder.fields, self.encoder.spans, strict=True)):
            variance = variances[span].sum()
            if variance > 0 and j not in key_fields:
                share_left = 1 - rule_shares.get(field.column.name, 0)
                ratios[field.column.name] = float(
                    (share_left * squared_errors[span].sum() / variance).sqrt()
                )
        return ratios

    def coupled_fields(self) -> frozenset[int]:
        """The fields whose fills are not rounded each on its own, but so that they keep a relation."""
        relations = self.calculator.relations
        members = set() if relations is None else set(relations.members.tolist())
        encoder = self.encoder
        return frozenset(
            j
            for j, first in enumerate(encoder.first_columns)
            if first in members and not encoder.grid(j).is_continuous
        )

    def grids(self) -> list[Grid]:
        """For each field, the values that its fills are rounded to."""
        limits = self.calculator.columns.clip_range.numpy(force=True).astype(float)
        errors = self.errors().numpy(force=True)
        return [self.encoder.grid(j, limits, errors) for j in range(len(self.encoder.fields))]

    def to_tensor(self, values: np.ndarray) -> Raw[Tensor]:
        """Values (rows, fields) as the calculator takes them, (rows, N)."""
        return to_raw_rows(self.encoder, Values(values, np.isnan(values)), self.calculator.device).x

    def to_values(self, x: Raw[Tensor]) -> np.ndarray:
        """Rows (rows, N) as values (rows, fields). Gaps stay, and estimates become valid values."""
        numbers = x.detach().cpu().double().numpy()
        firsts = numbers[:, self.encoder.first_columns]
        is_valid = np.zeros(firsts.shape, bool)
        for j, field in enumerate(self.encoder.fields):
            if isinstance(field.column.type, Integer | Ordered):
                is_valid[:, j] = firsts[:, j] % 1 == 0
            else:
                is_valid[:, j] = isinstance(field.column.type, Number)
        errors = self.errors().numpy(force=True)
        decoded = decode(self.encoder, numbers, ~np.isnan(firsts) & ~is_valid, None, errors)
        return np.where(is_valid, firsts, decoded)

    def with_context(self, rows: Values) -> RawRows:
        """Rows as the calculator takes them, with their censoring and their panel features."""
        calculator = self.calculator
        raw_rows = to_raw_rows(self.encoder, rows, calculator.device)
        smoother = calculator.smoother
        if smoother is None or rows.panel_index is None or not self.is_panel:
            return raw_rows
        panel = SortedPanel(rows.panel_index, smoother.step, rows.is_past_only)
        coding = steps_of(calculator).predictor.coding

        def with_neighbours(x: Raw[Tensor]) -> RawRows:
            batch = calculator.columns.to_batch(x)
            batch = batch._replace(values=coding.transform(batch.values) * batch.known)
            return raw_rows._replace(
                panel_features=smoother.features_of(batch, panel, calculator.columns.variable)
            )

        censoring = raw_rows.with_default_censoring(default_censoring(calculator)).censoring
        if censoring is None:
            return with_neighbours(raw_rows.x)
        # A censored gap is evidence about its group, so its neighbours take it as known at its fill.
        is_censored_gap = raw_rows.x.isnan() & censoring.isfinite().any(1)
        with_context = raw_rows
        for _ in range(_ROUNDS_FOR_CENSORED_NEIGHBOURS):
            filled = calculator.fill_rows(with_context)
            with_context = with_neighbours(torch.where(is_censored_gap, filled, raw_rows.x))
        return with_context

    def hide(self, rows: Values, cells: np.ndarray) -> Values:
        """The rows with a mask of cells made unknown. A row that loses its time loses its place in time."""
        rows = rows.hide(cells, is_censored=is_censored(self.calculator))
        time = self.encoder.time_field
        if rows.panel_index is None or time is None:
            return rows
        times = np.where(cells[:, time], np.nan, rows.panel_index.times)
        return rows._replace(panel_index=rows.panel_index._replace(times=times))

    @torch.no_grad()
    def map_groups(
        self, function: Callable[[Values], Sequence[np.ndarray]], rows: Values
    ) -> list[np.ndarray]:
        """Apply a function that gives arrays (rows, ...) to blocks of whole groups, to bound memory."""
        blocks = [] if rows.panel_index is None else split_by_groups(rows.panel_index, self.encoder.width)
        if len(blocks) < 2:
            return list(function(rows))
        results = [function(rows.take(block)) for block in blocks]
        original_order = np.concatenate(blocks).argsort()
        return [np.concatenate(pieces)[original_order] for pieces in zip(*results, strict=True)]

    def fill(self, rows: Values) -> np.ndarray:
        """The fills of the gaps."""
        (fills,) = self.map_groups(lambda block: [self.keep_rules(block, self.estimate(block))], rows)
        return fills

    @torch.no_grad()
    def estimate(self, rows: Values) -> np.ndarray:
        """The first fills for some whole groups, which may still break a rule."""
        solved = solve_products(self.products, rows, self.domain_of)
        fills = self._calculator_fills(solved)
        return fills if solved is rows else np.where(rows.gaps & ~solved.gaps, solved.values, fills)

    def _calculator_fills(self, rows: Values) -> np.ndarray:
        if rows.censoring is not None or self.is_panel:
            return self.to_valid(self.calculator.fill_rows(self.with_context(rows)), rows, "means")
        incomplete = np.flatnonzero(rows.gaps.any(1))
        # The kernels pass over a complete row quickly, so picking out the others pays only if they are few.
        if 2 * len(incomplete) > len(rows.gaps):
            return self._fill_plain(rows)
        fills = np.full(rows.gaps.shape, np.nan, order="F")
        fills[incomplete] = self._fill_plain(rows.take(incomplete))
        return fills

    def _fill_plain(self, rows: Values) -> np.ndarray:
        """The fills of rows without a context. They go in blocks, since one-hot columns may be many."""
        size = chunk_rows(_COPIES_OF_A_ROW * self.encoder.width, self.calculator.device)
        fills = np.empty(rows.gaps.shape, order="F")
        for start in range(0, len(fills), size):
            block = rows.take(slice(start, start + size))
            filled = self._filler(torch.from_numpy(self.encoder.encode(block.values)))
            fills[start : start + size] = self.to_valid(filled, block, "means")
        return fills

    @cached_property
    def _filler(self) -> Callable[[Tensor], Tensor]:
        """What fills rows that lie on the CPU. There, the calculator shares them among threads itself."""
        if self.calculator.device.type == "cpu" and list(self.devices or ["cpu"]) == ["cpu"]:
            return self.calculator
        return BatchFiller(self.calculator, self.devices)

    def interval(self, rows: Values, level: float) -> list[np.ndarray]:
        """The low and the high ends of prediction intervals.

        Unordered levels have the fill at both. An angle's interval runs clockwise, and may pass through
        zero.
        """
        return self.map_groups(lambda block: self._interval_of_block(block, level), rows)

    def _interval_of_block(self, rows: Values, level: float) -> list[np.ndarray]:
        fills = self.keep_rules(rows, self.estimate(rows))
        # A model of format 1 or 2 keeps the intervals that it had.
        rules = [] if stored_rules(self.calculator) is None else self.rules
        limits = keeping.narrowed(rules, Limits(rows, self.domain_of))
        raw_ends = operations.interval(self.calculator, self.with_context(rows), level)
        low, high = (self.to_valid(end, rows, "ends") for end in raw_ends)
        keeping.keep_in_intervals(rules, limits, (low, high), fills, level)
        of_numbers = torch.stack(raw_ends).numpy(force=True)
        for j, (field, span) in enumerate(zip(self.encoder.fields, self.encoder.spans, strict=True)):
            column_type = field.column.type
            ends = column_type.interval(
                (low[:, j], high[:, j]), of_numbers[..., span], fills[:, j], self.encoder.grid(j)
            )
            low[:, j], high[:, j] = np.where(limits.is_open(j) | column_type.has_order, ends, fills[:, j])
        return [low, high]

    def sample(
        self, rows: Values, draws: int, parameter_seed: int, generator: torch.Generator
    ) -> list[np.ndarray]:
        """The gaps' values in each of several imputations.

        Args:
            parameter_seed: for the model's own uncertainty. All the pieces of one table need the same.
            generator: for the cells' draws.
        """

        def draw(block: Values) -> list[np.ndarray]:
            parameter_generator = torch.Generator().manual_seed(parameter_seed)
            tables = operations.sample(
                self.calculator, self.with_context(block), draws, parameter_generator, generator
            )
            return [
                self.keep_rules(
                    block, self.to_valid(table, block, "draws"), Draw(index, parameter_seed, generator)
                )
                for index, table in enumerate(tables)
            ]

        return self.map_groups(draw, rows)

    @torch.no_grad()
    def keep_rules(self, rows: Values, estimates: np.ndarray, draw: Draw | None = None) -> np.ndarray:
        """Fills or draws that keep the rules, without those of the gaps that are to stay blank."""
        values = self.keep(self.rules, rows, estimates, draw) if self.rules else estimates
        for rule, is_deliberate in list(self.deliberate_blanks(self.given_blanks, rows, values)):
            values[is_deliberate, rule.follow_up] = np.nan
        if self.encoder.max_gap is not None:
            values[in_long_outage(rows, self.encoder.max_gap)] = np.nan
        return values

    @torch.no_grad()
    def keep(
        self, rules: Sequence[Rule], rows: Values, estimates: np.ndarray, draw: Draw | None = None
    ) -> np.ndarray:
        """Fills or draws (rows, fields) that keep these rules."""
        domain_of = self.domain_of
        if draw is not None:
            domain_of = domains_of(self.calculator, replace(self.encoder, rounded=True))
        limits = Limits(rows, domain_of)
        return keeping.keep_in_estimates(
            rules, limits, estimates, RowEstimator(self, limits, estimates, draw)
        )

    def deliberate_blanks(
        self, rules: Sequence[Blank], rows: Values, new: np.ndarray
    ) -> Iterator[tuple[Blank, np.ndarray]]:
        """Each rule, with a mask (rows,) of the gaps that it explains and that have a new value."""
        if rules:
            completed = Limits(
                rows._replace(values=np.where(np.isnan(new), rows.values, new)), self.domain_of
            )
            for rule in rules:
                j = rule.follow_up
                yield rule, rule.applies(completed) & rows.gaps[:, j] & ~np.isnan(new[:, j])

    def breaches(self, rows: Values) -> Breaches:
        """The rows whose known cells break a rule."""
        return keeping.find_breaches(self.rules, Limits(rows, self.domain_of))

    def to_valid(self, result: Raw[Tensor], rows: Values, kind: Result) -> np.ndarray:
        return to_valid_values(result, rows, kind, self.calculator, self.encoder, self.calibration.rmse)
