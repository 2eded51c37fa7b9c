"""Detection of a panel's group and time columns, by trying how well likely pairs predict the others."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np

from conveyor.model.panel.index import PanelIndex, SortedPanel
from conveyor.model.panel.interpolation import GROUP_MEAN, LINEAR, Interpolator
from conveyor.model.types import Angle, Category, Date, Integer, Label, OneHot
from conveyor.tables.cells.base import Cells, normalise_name
from conveyor.tables.schema.encoder import Field, Keys, TableEncoder
from conveyor.tables.schema.groups import group_ids

_GROUP_NAME = re.compile(
    r"(.* )?(id|subject|patient|participant|person|animal|unit|site|station|sensor|device"
    r"|firm|store|country)s?( .*)?"
)
_TIME_NAME = re.compile(
    r"(.* )?(t|time|timestamp|date|second|minute|hour|day|week|month|quarter|year|visit|wave|period|round"
    r"|session|step|cycle|occasion|age)s?( ?\d*| .*)"
)
_DURATION_NAME = re.compile(r"\b(since|ago|until|duration|length|spent|per)\b")
_MAX_SHARE_OUT_OF_ORDER = 0.2
_MIN_DISTINCT_VISITS = 0.95
_MAX_CANDIDATES = 5  # For the group, and for the time.
_MAX_SCORED_COLUMNS = 40
_MIN_ROWS = 30
_MIN_GROUPS = 8  # For a column that is not named like a group.
_MAX_GROUPS_PER_ROW = 0.75
# Keys are worth trying in a fit only if they leave less than this share of some column's variance.
_MAX_UNEXPLAINED_SHARE = 0.6
# A pair of keys must beat the best earlier pair's score by this much.
_MIN_IMPROVEMENT = 0.05
# This keeps the score of a perfectly predicted column finite.
_LOG_OFFSET = 1e-4


def is_named_like_a_time(name: str) -> bool:
    return _TIME_NAME.fullmatch(normalise_name(name)) is not None


def find_likely_keys(encoder: TableEncoder, times: Sequence[Field], table: Sequence[Cells]) -> Keys | None:
    """Find the group and time by which a group's other rows best predict each cell, if any pair does well.

    A pair scores -Σ_j min(0, log u_j), where u_j is the share of column j's variance that it leaves
    unexplained. Either key may be absent.

    Args:
        times: the columns that may be the time, the likeliest first.
        table: some rows, by column.
    """
    values = encoder.read(table).values
    n_rows = len(table[0])
    if n_rows < _MIN_ROWS:
        return None

    group_candidates = _find_group_candidates(encoder, table)
    group_candidates[None] = np.zeros(n_rows, np.int64)
    times = times[:_MAX_CANDIDATES]
    time_candidates: list[tuple[Field | None, np.ndarray]] = [(None, np.zeros(n_rows))]
    for field in times:
        time_values, _ = encoder.read_field(table, field)
        time_candidates.append((field, time_values))
    time_positions = [field.position for field in times]

    best_score = 0.0
    best_keys = None
    for (group, ids), (time, time_values) in product(group_candidates.items(), time_candidates):
        if group is None and time is None:
            continue
        panel = SortedPanel(PanelIndex(ids, time_values), None)
        if time is not None and not _orders_the_rows(panel, time_values, time):
            continue
        excluded = [group, *time_positions]
        is_scored = [
            field.position not in excluded and not isinstance(field.column.type, OneHot | Angle)
            for field in encoder.fields
        ]
        scored_columns = values.T[is_scored][:_MAX_SCORED_COLUMNS]
        unexplained = np.array([_unexplained_share(panel, column) for column in scored_columns])
        score = -np.log(unexplained + _LOG_OFFSET).clip(max=0).sum()
        if unexplained.min(initial=1) < _MAX_UNEXPLAINED_SHARE and score > best_score + _MIN_IMPROVEMENT:
            best_score = score
            best_keys = Keys(group, time, optional=True)
    return best_keys


def _orders_the_rows(panel: SortedPanel, times: np.ndarray, field: Field) -> bool:
    """Whether a column is a time that orders the rows, and not a duration such as the weeks of a pregnancy.

    A date always is. Another column must be listed in order within each group, or else tell a group's rows
    apart and not be named like a duration.
    """
    if isinstance(field.column.type, Date):
        return True
    order = panel.group.argsort(kind="stable")
    steps = np.diff(times[order])[np.diff(panel.group[order]) == 0]
    n_rises, n_falls = (steps > 0).sum(), (steps < 0).sum()
    is_in_order = min(n_rises, n_falls) <= _MAX_SHARE_OUT_OF_ORDER * max(n_rises, n_falls)
    has_groups = panel.group.max() > 0
    tells_rows_apart = len(panel.visit_group) >= _MIN_DISTINCT_VISITS * len(times)
    return bool(
        is_in_order
        or (
            has_groups and tells_rows_apart and not _DURATION_NAME.search(normalise_name(field.column.name))
        )
    )


def _find_group_candidates(encoder: TableEncoder, table: Sequence[Cells]) -> dict[int | None, np.ndarray]:
    """Find the columns that may name groups, ids first, as a map from position to group ids (rows,)."""
    max_groups = _MAX_GROUPS_PER_ROW * len(table[0])
    candidates: dict[int | None, np.ndarray] = {}
    ids_first = sorted(enumerate(encoder.columns), key=lambda pair: not pair[1].is_id)
    for position, column in ids_first:
        if len(candidates) == _MAX_CANDIDATES:
            break
        looks_like_group = column.is_id or _GROUP_NAME.fullmatch(normalise_name(column.name))
        if isinstance(column.type, Category) or (
            looks_like_group and isinstance(column.type, Label | Integer)
        ):
            ids = group_ids(table[position], encoder.gaps)
            min_groups = 2 if looks_like_group else _MIN_GROUPS
            if min_groups <= len(np.unique(ids)) <= max_groups:
                candidates[position] = ids
    return candidates


def _unexplained_share(panel: SortedPanel, column: np.ndarray) -> float:
    """The leave-one-out MSE of linear interpolation or of the group's mean, if lower, over the variance."""
    known = ~np.isnan(column)
    if known.sum() < _MIN_ROWS:
        return 1
    variance = column[known].var()
    if variance == 0:
        return 1
    centred = np.where(known, column - column[known].mean(), 0)
    predictions = Interpolator(panel, known).estimates(centred[:, None])[[LINEAR, GROUP_MEAN], :, 0]
    mean_squared_errors = np.square(predictions - centred)[:, known].mean(1)
    return float(mean_squared_errors.min() / variance)
