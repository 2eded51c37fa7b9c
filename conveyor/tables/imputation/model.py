"""A calculator behind a codec: the model's jobs, for tables of mixed types."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from conveyor.inference import Filler, checked_device
from conveyor.model.calculator import Calculator
from conveyor.nn.base.inputs import RawRows
from conveyor.nn.panel.interpolation import SortedPanel
from conveyor.nn.statistics.calibration import Calibration
from conveyor.tables.cells.base import quoted
from conveyor.tables.imputation.options import by_field, number_columns
from conveyor.tables.rules.rounding import round_to_relations
from conveyor.tables.rules.skip_patterns import MissingnessCounts, SkipPattern
from conveyor.tables.schema.encoder import Field, TableEncoder
from conveyor.tables.schema.formats.gaps import GapMarkers
from conveyor.tables.schema.formats.numbers import NumberFormat
from conveyor.tables.schema.groups import GroupSample, Result, fill_group_constants, split_by_groups
from conveyor.tables.schema.values import Values

_PANEL_CELLS = 400_000


@dataclass(frozen=True)
class TableModel:
    """Each job takes rows as the codec read them, and gives new values with NaN for no change.

    If the codec has keys, the rows' neighbours are those among the same rows.
    """

    calculator: Calculator
    encoder: TableEncoder
    devices: Sequence[str] | None = None
    """Among which the rows to fill are shared. None is the calculator's own."""

    @classmethod
    def fit(
        cls, encoder: TableEncoder, chunks: Iterable[Values], first: int = 0, **options: Any
    ) -> "TableModel":
        """
        Args:
            first: the number of the first of these rows in the table.
            options: those of `conveyor.fit`, and `device`. A scale or a bound may be given by
                column name.
        """
        # A saved model's fills need none of this, nor the SciPy that it loads.
        from conveyor.fitting.fit import fit
        from conveyor.fitting.panel.smoother import PanelInput, PanelSample

        device, keys = checked_device(options.pop("device", None) or "cpu"), encoder.keys
        if "scale" in options:
            options["scale"] = by_field(encoder, "scale", options["scale"])
        if isinstance(bounds := options.get("bounds"), Sequence) and len(bounds) == 2:
            options["bounds"] = [by_field(encoder, "bounds", side) for side in bounds]
        picked: GroupSample | None = None
        missingness = MissingnessCounts(encoder)
        most, spans = max(2000, _PANEL_CELLS // encoder.spans[-1].stop), encoder.spans

        def situated() -> Iterator[RawRows]:
            nonlocal picked, first
            for rows in chunks:
                if keys:
                    picked = GroupSample.of_units(picked, rows, first, most)
                first += len(rows.values)
                missingness.add(rows)
                yield _situated(encoder, rows, device)

        def panel() -> PanelSample | None:
            if keys is None or picked is None or picked.rows.places is None or len(picked.numbers) == 0:
                return None
            places = [at for j in encoder.key_fields for at in range(spans[j].start, spans[j].stop)]
            x, numbers = _situated(encoder, picked.rows, device).x, torch.from_numpy(picked.numbers)
            return PanelSample(x, picked.rows.places, numbers, places, keys.optional)

        calculator = fit(
            PanelInput([*situated()] if isinstance(chunks, list) else situated(), panel),
            categories=[
                range(span.start, span.stop) for span in encoder.spans if span.stop > span.start + 1
            ],
            names=[field.column.name for field in encoder.fields for _ in range(field.column.width)],
            **options,
        )
        calculator.notes["table"] = {
            "columns": [c.plain() for c in encoder.columns],
            "habits": encoder.conventions,
        }
        if keys and calculator.smoother:
            calculator.notes["table"]["keys"] = {
                "group": keys.group,
                "time": keys.time and keys.time.position,
            }
        model = cls(calculator, encoder if calculator.smoother else replace(encoder, keys=None))
        calculator.notes["table"]["blanks"] = [
            b._asdict() for b in missingness.guesses(model.relative_errors())
        ]
        return model

    @property
    def blanks(self) -> list[SkipPattern]:
        """The fit's guesses at which blanks are meant."""
        return [SkipPattern(**own) for own in self.calculator.notes.get("table", {}).get("blanks", ())]

    def distilled(self, rows: Values, **options: Any) -> "TableModel":
        """With the calculator's student in its place. `options` are those of `conveyor.distil`."""
        from conveyor.tuning import distil

        student = distil(self.calculator, self.tensor(rows.values), **options)
        student.notes["table"] = {
            name: own for name, own in student.notes["table"].items() if name != "keys"
        }
        return replace(self, calculator=student, encoder=replace(self.encoder, keys=None))

    @classmethod
    def of_numbers(cls, calculator: Calculator) -> "TableModel":
        """A calculator for rows that are its numbers already."""
        columns = number_columns(calculator)
        fields = [Field(column, j, NumberFormat(native=float)) for j, column in enumerate(columns)]
        return cls(calculator, TableEncoder(columns, fields, GapMarkers([], exact=True), False, [], {}))

    def tensor(self, values: np.ndarray) -> Tensor:
        """Values (rows, fields) as the calculator takes them."""
        return _situated(self.encoder, Values(values, values), self.calculator.device).x

    def situate(self, rows: Values) -> RawRows:
        """Rows as the calculator takes them, with what their markers and their neighbours say."""
        calculator, situated = self.calculator, _situated(self.encoder, rows, self.calculator.device)
        if calculator.smoother is None or rows.places is None or self.encoder.keys is None:
            return situated
        batch, timeline = (
            calculator.prepare(situated.x),
            SortedPanel(rows.places, calculator.smoother.step),
        )
        batch = batch._replace(values=calculator.stages.coding.transform(batch.values) * batch.known)
        return situated._replace(
            panel_features=calculator.smoother.features_of(batch, timeline, calculator.columns.variable)
        )

    def by_groups(self, work: Callable[[Values], Sequence[np.ndarray]], rows: Values) -> list[np.ndarray]:
        """`work` on blocks of whole units, which bounds the memory."""
        blocks = split_by_groups(rows.places, self.encoder.spans[-1].stop) if rows.places else []
        with torch.no_grad():
            if len(blocks) < 2:
                return [*work(rows)]
            back = np.concatenate(blocks).argsort()
            return [
                np.concatenate(own)[back] for own in zip(*(work(rows.take(b)) for b in blocks), strict=True)
            ]

    @property
    def calibration(self) -> Calibration:
        return self.calculator.forecaster(self.encoder.keys is not None).calibration

    def seen(self) -> np.ndarray:
        """`Columns.seen` for the fields."""
        return self.calculator.columns.seen.cpu().numpy()[:, [span.start for span in self.encoder.spans]]

    def errors(self) -> Tensor:
        """The expected error of each of the calculator's columns, in its units."""
        return self.calculator.columns.errors_in_units(self.calibration.rmse).cpu()

    def _valid(self, result: Tensor, rows: Values, kind: Result) -> np.ndarray:
        """The calculator's numbers as values that their columns could hold."""
        calculator, encoder, numbers = self.calculator, self.encoder, result.detach().cpu().numpy()
        graded, errors, wanted = numbers.copy(), self.errors().tolist(), rows.gaps
        for field, span in zip(encoder.fields, encoder.spans, strict=True):
            if field.column.counts and kind == "means":
                graded[:, span] = field.column.grade(numbers[:, span], errors[span.start])
        encoder = replace(encoder, rounded=True) if kind == "draws" else encoder
        values = encoder.decode(graded, wanted, calculator.columns.clip_range.cpu().double().numpy())
        limits = calculator.columns.clip_range.cpu().double().expand(len(values), -1, -1)
        if rows.cuts is not None or calculator.has_cuts:
            usual = calculator.bounds.censoring.cpu().double() if calculator.bounds else None
            cuts = _situated(encoder, rows, torch.device("cpu")).within(usual).cuts
            assert cuts is not None
            values = encoder.confine(values, numbers, cuts.numpy())
            limits = cuts.where(cuts.isfinite(), limits)
        if kind != "ends" and calculator.relations:
            values = round_to_relations(
                values, numbers, wanted, encoder, calculator.relations, limits.numpy()
            )
        if calculator.smoother is None or encoder.keys is None:
            return values
        is_steady = calculator.columns.scatter_active(calculator.smoother.steady).tolist()
        steady = [j for j, span in enumerate(encoder.spans) if is_steady[span.start]]
        return fill_group_constants(values, rows, steady, kind)

    @cached_property
    def _filler(self) -> Filler:
        return Filler(self.calculator, self.devices, None, False)

    def _fill(self, rows: Values) -> np.ndarray:
        if rows.cuts is not None or self.encoder.keys:
            return self._valid(self.calculator(self.situate(rows)), rows, "means")
        fills, some = np.full(rows.gaps.shape, np.nan), rows.take(gappy := np.flatnonzero(rows.gaps.any(1)))
        filled = self._filler(torch.from_numpy(self.encoder.encode(some.values)))
        fills[gappy] = self._valid(filled, some, "means")
        return fills

    def fill(self, rows: Values) -> np.ndarray:
        return self.by_groups(lambda own: [self._fill(own)], rows)[0]

    def interval(self, rows: Values, level: float) -> list[np.ndarray]:
        """The low and the high ends. Levels that have no order have the fill at both."""

        def ends(own: Values) -> list[np.ndarray]:
            return [
                self._valid(end, own, "ends") for end in self.calculator.interval(self.situate(own), level)
            ]

        (low, high), fills = self.by_groups(ends, rows), self.fill(rows)
        unordered = np.array([field.column.kind == "category" for field in self.encoder.fields])
        return [
            np.where(unordered, fills, end) for end in (np.minimum(low, fills), np.maximum(high, fills))
        ]

    def sample(self, rows: Values, draws: int, seed: int, cells: torch.Generator) -> list[np.ndarray]:
        """Pieces of one table need the same `seed`, which is for the model's uncertainty."""

        def drawn(own: Values) -> list[np.ndarray]:
            tables = self.calculator.draw(
                self.situate(own), draws, torch.Generator().manual_seed(seed), cells
            )
            return [self._valid(table, own, "draws") for table in tables]

        return self.by_groups(drawn, rows)

    def relative_errors(self) -> dict[str, float]:
        """Each column's expected error as a share of its deviation, which is the error of its mean."""
        keys = [self.encoder.fields[j] for j in self.encoder.key_fields]
        errors, variances = self.errors().square(), self.calculator.deviation.cpu().square()
        return {
            field.column.name: float((errors[span].sum() / variances[span].sum()).sqrt())
            for field, span in zip(self.encoder.fields, self.encoder.spans, strict=True)
            if variances[span].sum() > 0 and field not in keys
        }

    def expectation(self) -> str:
        """The expected error, in a sentence, if any column has one."""
        spared = {self.encoder.fields[own.field].column.name for own in self.blanks if own.question is None}
        if not (
            errors := {name: own for name, own in self.relative_errors().items() if name not in spared}
        ):
            return ""
        ranked = [
            f"{errors[name]:.0%} for {quoted(name)}" for name in sorted(errors, key=errors.__getitem__)
        ]
        spread = f", from {ranked[0]} to {ranked[-1]}" * (len(ranked) > 1)
        share = sum(errors.values()) / len(errors)
        return f"Expected error: {share:.0%} of that of filling with each column's mean{spread}."

    def grouping(self, names: Sequence[str]) -> str:
        """How the rows of a table with these columns inform each other, in a sentence, if they do."""
        if self.encoder.keys is None:
            return ""
        group, time, _ = self.encoder.keys
        rows = "the other rows" + (f" of the same {quoted(names[group])}" if group is not None else "")
        return f"Fills also use {rows}" + (
            f", before and after in {quoted(time.column.name)}." if time else "."
        )


def _situated(encoder: TableEncoder, rows: Values, device: torch.device) -> RawRows:
    dtype = torch.float32 if device.type == "mps" else torch.float64
    x, widths = (
        torch.from_numpy(encoder.encode(rows.values)),
        [field.column.width for field in encoder.fields],
    )
    cuts = None if rows.cuts is None else torch.from_numpy(rows.cuts.repeat(widths, 2)).to(dtype).to(device)
    return RawRows(x.to(dtype).to(device), cuts)
