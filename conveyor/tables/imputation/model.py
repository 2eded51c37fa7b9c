"""A calculator with a table's encoder: fills, intervals and draws for columns of mixed types."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from conveyor.inference.batches import BatchFiller
from conveyor.model import operations
from conveyor.model.calculator import Calculator
from conveyor.model.schema import SkipPattern, TableSchema, skip_patterns_of
from conveyor.model.steps import calibration_of, is_censored, steps_of
from conveyor.nn.base.batch import RawRows
from conveyor.nn.base.units import Raw
from conveyor.nn.panel.index import SortedPanel
from conveyor.nn.statistics.calibration import Calibration
from conveyor.tables.imputation.conversion import to_raw_rows, to_valid_values
from conveyor.tables.schema.decoding import decode
from conveyor.tables.schema.encoder import Field, TableEncoder
from conveyor.tables.schema.formats.gaps import GapMarkers
from conveyor.tables.schema.formats.numbers import NumberFormat
from conveyor.tables.schema.groups import Result, split_by_groups
from conveyor.tables.schema.values import Values
from conveyor.uncertainty.scores.decisions import DecisionRule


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

    @property
    def is_panel(self) -> bool:
        return self.encoder.keys is not None

    @cached_property
    def skip_patterns(self) -> list[SkipPattern]:
        """The fit's guesses at which blanks are deliberate."""
        return skip_patterns_of(self.calculator)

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
        ratios = {}
        for j, (field, span) in enumerate(zip(self.encoder.fields, self.encoder.spans, strict=True)):
            variance = variances[span].sum()
            if variance > 0 and j not in key_fields:
                ratios[field.column.name] = float((squared_errors[span].sum() / variance).sqrt())
        return ratios

    def coupled_fields(self) -> frozenset[int]:
        """The fields whose fills are not rounded each on its own, but so that they keep a relation."""
        relations = self.calculator.relations
        members = set() if relations is None else set(relations.members.tolist())
        encoder = self.encoder
        return frozenset(
            j
            for j, (field, first) in enumerate(zip(encoder.fields, encoder.first_columns, strict=True))
            if first in members and field.column.is_rounded(encoder.rounded)
        )

    def to_tensor(self, values: np.ndarray) -> Raw[Tensor]:
        """Values (rows, fields) as the calculator takes them, (rows, N)."""
        return to_raw_rows(self.encoder, Values(values, np.isnan(values)), self.calculator.device).x

    def to_values(self, x: Raw[Tensor]) -> np.ndarray:
        """Rows (rows, N) as values (rows, fields). Gaps stay, and estimates become valid values."""
        numbers = x.detach().cpu().double().numpy()
        firsts = numbers[:, self.encoder.first_columns]
        columns = [field.column for field in self.encoder.fields]
        is_whole = np.array([column.kind in ("integer", "ordered") for column in columns]) & (
            firsts % 1 == 0
        )
        is_valid = is_whole | np.array([column.kind == "number" for column in columns])
        unlimited = np.full((2, self.encoder.width), [[-np.inf], [np.inf]])
        errors = self.errors().numpy(force=True)
        decoded = decode(self.encoder, numbers, ~np.isnan(firsts) & ~is_valid, unlimited, errors)
        return np.where(is_valid, firsts, decoded)

    def with_context(self, rows: Values) -> RawRows:
        """Rows as the calculator takes them, with their censoring and their panel features."""
        calculator = self.calculator
        raw_rows = to_raw_rows(self.encoder, rows, calculator.device)
        smoother = calculator.smoother
        if smoother is None or rows.panel_index is None or not self.is_panel:
            return raw_rows
        batch = calculator.columns.to_batch(raw_rows.x)
        transformed = steps_of(calculator).predictor.coding.transform(batch.values) * batch.known
        panel = SortedPanel(rows.panel_index, smoother.step)
        features = smoother.features_of(
            batch._replace(values=transformed), panel, calculator.columns.variable
        )
        return raw_rows._replace(panel_features=features)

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
        (fills,) = self.map_groups(lambda block: [self._fill_block(block)], rows)
        return fills

    def _fill_block(self, rows: Values) -> np.ndarray:
        if rows.censoring is not None or self.is_panel:
            return self._to_valid(self.calculator.fill_rows(self.with_context(rows)), rows, "means")
        incomplete = np.flatnonzero(rows.gaps.any(1))
        # The kernels pass over a complete row quickly, so picking out the others pays only if they are few.
        if 2 * len(incomplete) > len(rows.gaps):
            return self._fill_plain(rows)
        fills = np.full(rows.gaps.shape, np.nan, order="F")
        fills[incomplete] = self._fill_plain(rows.take(incomplete))
        return fills

    def _fill_plain(self, rows: Values) -> np.ndarray:
        return self._to_valid(
            self._filler(torch.from_numpy(self.encoder.encode(rows.values))), rows, "means"
        )

    @cached_property
    def _filler(self) -> Callable[[Tensor], Tensor]:
        """What fills rows that lie on the CPU. There, the calculator shares them among threads itself."""
        if self.calculator.device.type == "cpu" and list(self.devices or ["cpu"]) == ["cpu"]:
            return self.calculator
        return BatchFiller(self.calculator, self.devices)

    def interval(self, rows: Values, level: float) -> list[np.ndarray]:
        """The low and the high ends of prediction intervals. Unordered levels have the fill at both."""

        def ends_of(block: Values) -> list[np.ndarray]:
            ends = operations.interval(self.calculator, self.with_context(block), level)
            return [self._to_valid(end, block, "ends") for end in ends]

        low, high = self.map_groups(ends_of, rows)
        fills = self.fill(rows)
        is_unordered = np.array([field.column.kind == "category" for field in self.encoder.fields])
        return [
            np.where(is_unordered, fills, end) for end in (np.minimum(low, fills), np.maximum(high, fills))
        ]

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
            return [self._to_valid(table, block, "draws") for table in tables]

        return self.map_groups(draw, rows)

    def _to_valid(self, result: Raw[Tensor], rows: Values, kind: Result) -> np.ndarray:
        return to_valid_values(result, rows, kind, self.calculator, self.encoder, self.calibration.rmse)
