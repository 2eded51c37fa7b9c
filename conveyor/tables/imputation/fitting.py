"""Fitting a `TableModel` to a table's parsed rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeGuard

import numpy as np
import torch

from conveyor.core.batch import RawRows
from conveyor.fitting.columns.exact_relation import Relation
from conveyor.fitting.fit import TableInput, fit
from conveyor.fitting.panel.smoother import MIN_SAMPLE_ROWS, SAMPLE_CELLS, PanelSample
from conveyor.inference.workers import checked_device
from conveyor.model.schema import PanelKeys, TableSchema
from conveyor.model.types import OneHot, Quantity
from conveyor.tables.imputation.conversion import to_raw_rows
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.imputation.options import per_model_column
from conveyor.tables.rules import keeping
from conveyor.tables.rules.base import Rule
from conveyor.tables.rules.kinds.linear import Sum
from conveyor.tables.rules.kinds.lookups import Lookup
from conveyor.tables.rules.limits import Limits
from conveyor.tables.rules.notation.parser import parse_rules
from conveyor.tables.rules.search.all_kinds import merged, search_rules
from conveyor.tables.rules.search.evidence import Evidence, RowSampler
from conveyor.tables.rules.storage import sums_of, to_data
from conveyor.tables.schema.encoder import Keys, TableEncoder
from conveyor.tables.schema.groups import GroupSample
from conveyor.tables.schema.values import Values


def fit_table_model(
    encoder: TableEncoder,
    chunks: Iterable[Values],
    first_row: int = 0,
    *,
    rules: Sequence[str] = (),
    find_rules: bool = True,
    **options: Any,
) -> TableModel:
    """Fit a calculator, and store the table's schema in it.

    Args:
        chunks: a list is held in memory. Any other iterable is read once, and kept on disk.
        first_row: the number, in the whole table, of the first of these rows.
        rules, find_rules: as for `ReadOptions`.
        options: those of `conveyor.fit`, and `device`. A scale or a bound may be given by column name.
    """
    device = checked_device(options.pop("device", None) or "cpu")
    given = parse_rules(rules, encoder)
    reader = _Reader(encoder, first_row, device)
    raw_chunks = reader.read(chunks)
    spans = list(zip((field.column for field in encoder.fields), encoder.spans, strict=True))
    calculator = fit(
        TableInput(
            list(raw_chunks) if isinstance(chunks, list) else raw_chunks,
            reader.panel_sample,
            find_rules,
            TableSchema(encoder.columns, encoder.conventions).compound_columns(),
            [_as_relation(rule, encoder) for rule in given if _suits_the_calculator(rule, encoder)],
        ),
        categories=[
            range(span.start, span.stop) for column, span in spans if isinstance(column.type, OneHot)
        ],
        names=[field.column.name for field in encoder.fields for _ in range(field.column.width)],
        **_resolve_column_names(options, encoder),
    )
    if calculator.smoother is None:
        encoder = replace(encoder, keys=None)
    model = TableModel(calculator, encoder)
    evidence = reader.evidence(model)
    given = [
        replace(rule, is_projected=True) if _suits_the_calculator(rule, encoder) else rule for rule in given
    ]
    found = search_rules(evidence, sums_of(calculator, encoder)) if find_rules else []
    return _with_rules(model, given, found, evidence)


def _suits_the_calculator(rule: Rule, encoder: TableEncoder) -> TypeGuard[Sum]:
    """Whether a rule is a sum of quantities, which the calculator can keep on plain tensors too."""
    return type(rule) is Sum and all(
        isinstance(encoder.fields[j].column.type, Quantity) for j in rule.members
    )


def _as_relation(rule: Sum, encoder: TableEncoder) -> Relation:
    steps = [encoder.fields[j].column.resolution for j in rule.members]
    members = np.array([encoder.first_columns[j] for j in rule.members])
    # The order in which a user has written the terms must not matter.
    order = members.argsort()
    tolerance = float(np.abs(rule.coefficients) @ steps / 2)
    return Relation(members[order], np.array(rule.coefficients)[order], rule.constant, tolerance)


def add_rules(model: TableModel, texts: Sequence[str], chunks: Iterable[Values]) -> TableModel:
    """A fitted model with further rules, which learn what they need from these rows.

    Its calculator changes.
    """
    given = parse_rules(texts, model.encoder)
    reader = _Reader(model.encoder, 0, model.calculator.device)
    for _ in reader.read(chunks):
        pass
    return _with_rules(model, given, model.rules, reader.evidence(model))


def _with_rules(model: TableModel, given: list[Rule], others: list[Rule], evidence: Evidence) -> TableModel:
    """The model with the table's schema and these rules stored in its calculator."""
    rules = merged([rule.fitted(evidence) for rule in given], others)
    labels = [rule.key for rule in rules if isinstance(rule, Lookup) and isinstance(rule.key, str)]
    encoder = replace(
        model.encoder,
        conventions=model.encoder.conventions | {"labels": labels},
        label_positions={name: at for name, at in model.encoder.label_positions.items() if name in labels},
    )
    shares = _shares_determined(rules, evidence)
    schema = TableSchema(
        encoder.columns, encoder.conventions, _positions(encoder.keys), to_data(rules), shares
    )
    schema.store_in(model.calculator)
    return replace(model, encoder=encoder)


def _shares_determined(rules: list[Rule], evidence: Evidence) -> dict[str, float]:
    """By column name, the share of the gaps that rules determine, beyond the sums that the neurons know."""
    rules = [rule for rule in rules if rule.is_beyond_the_neurons]
    rows = evidence.consecutive.rows
    limits = keeping.narrowed(rules, Limits(rows, evidence.limits.domain_of))
    shares = {}
    for j in {j for rule in rules for j in rule.fields}:
        n_gaps = np.count_nonzero(rows.gaps[:, j])
        if n_gaps > 0:
            shares[evidence.columns[j].name] = float(1 - np.count_nonzero(limits.is_open(j)) / n_gaps)
    return dict(sorted(shares.items()))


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
    return PanelKeys(keys.groups, None if keys.time is None else keys.time.position)


class _Reader:
    """Converts chunks for the fit. On the way it samples rows and groups."""

    def __init__(self, encoder: TableEncoder, first_row: int, device: torch.device) -> None:
        self.encoder = encoder
        self.device = device
        self.sampler = RowSampler(len(encoder.fields))
        self._next_row = first_row
        self._groups: GroupSample | None = None

    def read(self, chunks: Iterable[Values]) -> Iterator[RawRows]:
        max_rows = max(MIN_SAMPLE_ROWS, SAMPLE_CELLS // self.encoder.width)
        for rows in chunks:
            if self.encoder.keys is not None:
                self._groups = GroupSample.update(self._groups, rows, self._next_row, max_rows)
            self._next_row += len(rows.values)
            self.sampler.add(rows)
            yield to_raw_rows(self.encoder, rows, self.device)

    def evidence(self, model: TableModel) -> Evidence:
        """The samples of the chunks that were read, for a model that was fitted on them."""
        consecutive = self.sampler.first_rows._replace(panel_index=None)
        if model.is_panel and self._groups is not None:
            consecutive = self._groups.rows
        return Evidence(model, self.sampler.rows, consecutive)

    def panel_sample(self) -> PanelSample | None:
        """The sample of the chunks that were read, or None if the table is no panel."""
        encoder = self.encoder
        if encoder.keys is None or self._groups is None or len(self._groups.numbers) == 0:
            return None
        rows, row_numbers = self._groups
        assert rows.panel_index is not None
        key_spans = [encoder.spans[j] for j in encoder.key_fields]
        time = encoder.time_field
        time_columns = range(0) if time is None else range(encoder.width)[encoder.spans[time]]
        raw_rows = to_raw_rows(encoder, rows, self.device)
        return PanelSample(
            x=raw_rows.x,
            censoring=raw_rows.censoring,
            panel_index=rows.panel_index,
            row_numbers=torch.from_numpy(row_numbers),
            key_columns=[column for span in key_spans for column in range(span.start, span.stop)],
            optional=encoder.keys.optional,
            is_past_only=encoder.is_past_only,
            calendar_columns=time_columns[1:],
            zone="" if time is None else encoder.fields[time].column.zone,
        )
