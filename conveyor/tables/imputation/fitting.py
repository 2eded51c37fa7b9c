"""Fitting a `TableModel` to a table's parsed rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch

from conveyor.fitting.fit import TableInput, fit
from conveyor.fitting.panel.smoother import PanelSample
from conveyor.inference.workers import checked_device
from conveyor.model.schema import PanelKeys, TableSchema
from conveyor.nn.base.batch import RawRows
from conveyor.tables.imputation.conversion import to_raw_rows
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.imputation.options import per_model_column
from conveyor.tables.rules.skip_patterns import MissingnessCounts
from conveyor.tables.schema.encoder import Keys, TableEncoder
from conveyor.tables.schema.groups import GroupSample
from conveyor.tables.schema.values import Values

# The size of the sample of whole groups on which a panel's smoother is fitted.
_PANEL_SAMPLE_CELLS = 400_000
_MIN_PANEL_SAMPLE_ROWS = 2000


def fit_table_model(
    encoder: TableEncoder, chunks: Iterable[Values], first_row: int = 0, **options: Any
) -> TableModel:
    """Fit a calculator, and store the table's schema in it.

    Args:
        chunks: a list is held in memory. Any other iterable is read once, and kept on disk.
        first_row: the number, in the whole table, of the first of these rows.
        options: those of `conveyor.fit`, and `device`. A scale or a bound may be given by column name.
    """
    device = checked_device(options.pop("device", None) or "cpu")
    reader = _Reader(encoder, first_row, device)
    raw_chunks = reader.read(chunks)
    calculator = fit(
        TableInput(list(raw_chunks) if isinstance(chunks, list) else raw_chunks, reader.panel_sample),
        categories=[range(span.start, span.stop) for span in encoder.spans if span.stop > span.start + 1],
        names=[field.column.name for field in encoder.fields for _ in range(field.column.width)],
        **_resolve_column_names(options, encoder),
    )
    if calculator.smoother is None:
        encoder = replace(encoder, keys=None)
    model = TableModel(calculator, encoder)
    skip_patterns = reader.missingness.find_patterns(model.relative_errors())
    TableSchema(encoder.columns, encoder.conventions, _positions(encoder.keys), skip_patterns).store_in(
        calculator
    )
    return model


def _resolve_column_names(options: dict[str, Any], encoder: TableEncoder) -> dict[str, Any]:
    """The options, with the scale and the bounds given for each of the model's columns."""
    options = dict(options)
    if "scale" in options:
        options["scale"] = per_model_column(encoder, "scale", options["scale"])
    bounds = options.get("bounds")
    if isinstance(bounds, Sequence) and len(bounds) == 2:
        options["bounds"] = [per_model_column(encoder, "bounds", side) for side in bounds]
    return options


def _positions(keys: Keys | None) -> PanelKeys | None:
    if keys is None:
        return None
    return PanelKeys(keys.group, None if keys.time is None else keys.time.position)


class _Reader:
    """Converts chunks for the fit. On the way it counts their blanks, and samples a panel's groups."""

    def __init__(self, encoder: TableEncoder, first_row: int, device: torch.device) -> None:
        self.encoder = encoder
        self.device = device
        self.missingness = MissingnessCounts(encoder)
        self._next_row = first_row
        self._groups: GroupSample | None = None

    def read(self, chunks: Iterable[Values]) -> Iterator[RawRows]:
        max_rows = max(_MIN_PANEL_SAMPLE_ROWS, _PANEL_SAMPLE_CELLS // self.encoder.width)
        for rows in chunks:
            if self.encoder.keys is not None:
                self._groups = GroupSample.update(self._groups, rows, self._next_row, max_rows)
            self._next_row += len(rows.values)
            self.missingness.add(rows)
            yield to_raw_rows(self.encoder, rows, self.device)

    def panel_sample(self) -> PanelSample | None:
        """The sample of the chunks that were read, or None if the table is no panel."""
        encoder = self.encoder
        if encoder.keys is None or self._groups is None or len(self._groups.numbers) == 0:
            return None
        rows, row_numbers = self._groups
        assert rows.panel_index is not None
        key_spans = [encoder.spans[j] for j in encoder.key_fields]
        return PanelSample(
            x=to_raw_rows(encoder, rows, self.device).x,
            panel_index=rows.panel_index,
            row_numbers=torch.from_numpy(row_numbers),
            key_columns=[column for span in key_spans for column in range(span.start, span.stop)],
            optional=encoder.keys.optional,
        )
