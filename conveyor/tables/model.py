"""A calculator behind a codec: the model's jobs, for tables of mixed types."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.fitting.fit import fit
from conveyor.inference import checked_device, fill_batches
from conveyor.nn.calculator import Calculator
from conveyor.tables.balancing import balanced
from conveyor.tables.cells import fold, listed, quoted
from conveyor.tables.codec import Codec, Field, Values
from conveyor.tables.column import Column
from conveyor.tables.files import TableFile
from conveyor.tables.reading import Reading
from conveyor.tables.recognise import find_column, recognise
from conveyor.tables.spellings.gaps import Gaps
from conveyor.tables.spellings.numbers import NumberSpelling

ByName = float | list[float | None] | dict[str, float] | None
"""A scale, or a side of the bounds, for a table's columns."""

_SCORE_OF_TYPO = 100.0


class Repaired(NamedTuple):
    """All (rows, fields): the new values, with NaN where nothing changes, the flags and the scores."""

    values: np.ndarray
    flags: np.ndarray
    scores: np.ndarray


@dataclass(frozen=True)
class TableModel:
    """Each job takes rows as the codec read them, and gives new values with NaN for no change."""

    calculator: Calculator
    codec: Codec
    devices: Sequence[str] | None = None
    """Among which the rows to fill are shared. None is the calculator's own."""

    @classmethod
    def fit(cls, codec: Codec, chunks: Iterable[Values], **options: Any) -> "TableModel":
        """
        Args:
            options: those of `conveyor.fit`, and `device`. A scale or a bound may be given by
                column name.
        """
        device = checked_device(options.pop("device", None) or "cpu")
        dtype = _widest(device)
        if "scale" in options:
            options["scale"] = _by_field(codec, "scale", options["scale"])
        if isinstance(bounds := options.get("bounds"), Sequence) and len(bounds) == 2:
            options["bounds"] = [_by_field(codec, "each side of bounds", side) for side in bounds]
        numbers = (torch.from_numpy(codec.encode(chunk.values)).to(dtype).to(device) for chunk in chunks)
        calculator = fit(
            list(numbers) if isinstance(chunks, list) else numbers,
            categories=[range(span.start, span.stop) for span in codec.spans if span.stop > span.start + 1],
            names=[field.column.name for field in codec.fields for _ in range(field.column.width)],
            **options,
        )
        calculator.notes["table"] = {"columns": [c.plain() for c in codec.columns], "habits": codec.habits}
        return cls(calculator, codec)

    @classmethod
    def of_numbers(cls, calculator: Calculator) -> "TableModel":
        """A calculator for rows that are its numbers already."""
        columns = _number_columns(calculator)
        fields = [Field(column, j, NumberSpelling(native=float)) for j, column in enumerate(columns)]
        return cls(calculator, Codec(columns, fields, Gaps([], exact=True), False, [], {}))

    def tensor(self, values: np.ndarray) -> Tensor:
        """Values (rows, fields) as the calculator takes them."""
        device = self.calculator.device
        return torch.from_numpy(self.codec.encode(values)).to(_widest(device)).to(device)

    def decode(self, numbers: Tensor, wanted: np.ndarray) -> np.ndarray:
        limits = self.calculator.columns.limits.cpu().double().numpy()
        return self.codec.decode(numbers.detach().cpu().numpy(), wanted, limits)

    def balanced(self, values: np.ndarray, numbers: Tensor, wanted: np.ndarray) -> np.ndarray:
        return balanced(values, numbers.detach().cpu().numpy(), wanted, self.codec, self.calculator)

    def decide(self, means: Tensor, wanted: np.ndarray) -> np.ndarray:
        """Like `decode`, for expected values: a column of grades gets a likely one, and relations hold."""
        numbers, errors = means.detach().cpu().numpy().copy(), self.calculator.expected_error.tolist()
        for field, span in zip(self.codec.fields, self.codec.spans, strict=True):
            if field.column.counts:
                numbers[:, span] = field.column.grade(numbers[:, span], errors[span.start])
        return self.balanced(self.decode(torch.from_numpy(numbers), wanted), means, wanted)

    def fill(self, rows: Values) -> np.ndarray:
        gappy = rows.gaps.any(1)
        numbers = torch.from_numpy(self.codec.encode(rows.values[gappy]))
        fills = np.full(rows.gaps.shape, np.nan)
        fills[gappy] = self.decide(
            fill_batches(self.calculator, numbers, devices=self.devices), rows.gaps[gappy]
        )
        return fills

    @torch.no_grad()
    def repair(self, rows: Values, false_alarms: float, typos: np.ndarray) -> Repaired:
        """`typos` marks the unread cells to replace too."""
        result = self.calculator.repair(self.tensor(rows.values), false_alarms)
        firsts = [span.start for span in self.codec.spans]
        flags, scores = (own[:, firsts].cpu().numpy() for own in (result.flags, result.scores))
        values = self.decide(result.values, rows.gaps | flags | typos)
        same = values == rows.values
        return Repaired(
            np.where(same, np.nan, values), (flags | typos) & ~same, np.where(typos, _SCORE_OF_TYPO, scores)
        )

    @torch.no_grad()
    def interval(self, rows: Values, level: float) -> list[np.ndarray]:
        """The low and the high ends. Levels that have no order have the fill at both."""
        ends = self.calculator.interval(self.tensor(rows.values), level)
        (low, high), fills = (self.decode(end, rows.gaps) for end in ends), self.fill(rows)
        unordered = np.array([field.column.kind == "category" for field in self.codec.fields])
        return [
            np.where(unordered, fills, end) for end in (np.minimum(low, fills), np.maximum(high, fills))
        ]

    @torch.no_grad()
    def sample(self, rows: Values, draws: int, seed: int | None) -> list[np.ndarray]:
        generator = torch.Generator()
        generator.seed() if seed is None else generator.manual_seed(seed)
        drawn = self.calculator.sample(self.tensor(rows.values), draws, generator)
        return [self.balanced(self.decode(draw, rows.gaps), draw, rows.gaps) for draw in drawn]

    def relative_errors(self) -> dict[str, float]:
        """Each column's expected error as a share of its deviation, which is the error of its mean."""
        errors = self.calculator.expected_error.cpu().square()
        variances = self.calculator.deviation.cpu().square()
        return {
            field.column.name: float((errors[span].sum() / variances[span].sum()).sqrt())
            for field, span in zip(self.codec.fields, self.codec.spans, strict=True)
            if variances[span].sum() > 0
        }


def _number_columns(calculator: Calculator) -> list[Column]:
    names = calculator.notes.get("names", [f"column {j + 1}" for j in range(len(calculator.deviation))])
    return [Column(name, "number") for name in names]


def _widest(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def _by_field(codec: Codec, option: str, value: Any) -> Any:
    """An option for the table's columns as one for the model's. Only numbers take a value."""
    names = [column.name for column in codec.columns]
    if value is None:
        return None
    if isinstance(value, Mapping):
        given = {find_column(name, names): own for name, own in value.items()}
    elif np.ndim(value) == 0:
        given = dict.fromkeys(range(len(names)), value)
    elif len(value) == len(names):
        given = dict(enumerate(value))
    else:
        raise ValueError(
            f"{option} must be one number, one for each of the {len(names)} columns, or a dict by name."
        )
    return [
        given.get(position) if column.kind in ("number", "integer") else None
        for column, position, _ in codec.fields
        for _ in range(column.width)
    ]


def read_codec(file: TableFile, reading: Reading, calculator: Calculator | None = None) -> Codec:
    """A file's codec: for a model yet to be fitted, or with its columns matched to a calculator's."""
    tallies = file.tally()
    if calculator is None:
        return recognise(tallies, reading, in_file=True, delimiter=file.delimiter)
    if reading.types:
        warnings.warn("A fitted model has its columns' types already, so --type is ignored.", stacklevel=2)
    table = calculator.notes.get("table")
    columns = [Column(**plain) for plain in table["columns"]] if table else _number_columns(calculator)
    positions, habits = _match(columns, file), table["habits"] if table else {}
    return recognise(
        tallies, reading, in_file=True, delimiter=file.delimiter, model=(columns, positions, habits)
    )


def _match(columns: list[Column], file: TableFile) -> list[int | None]:
    nameless = all(column.name in (f"column {j + 1}", f"x{j}") for j, column in enumerate(columns))
    exact = {name: j for j, name in enumerate(file.names)}
    loose = {fold(name).replace("_", " "): j for j, name in enumerate(file.names)}
    positions = [exact.get(c.name, loose.get(fold(c.name).replace("_", " "))) for c in columns]
    absent = [
        c.name for c, position in zip(columns, positions, strict=True) if c.width and position is None
    ]
    if absent and (nameless or not file.named) and len(columns) == len(file.names):
        file.remarks.append("The columns are matched to the model's by position, for want of names.")
        return list(range(len(columns)))
    if absent:
        raise ValueError(
            f"The model needs the columns {listed(map(quoted, absent))}, but the table has "
            f"{listed(map(quoted, file.names))}. Rename them, or add them, even if empty."
        )
    if extra := [name for j, name in enumerate(file.names) if j not in positions]:
        file.remarks.append(f"Unknown to the model, and left as they are: {listed(map(quoted, extra))}.")
    return positions
