"""The verdict on each readable suspect cell: its channels' densities, their posterior, and the decision."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from conveyor.model.types import Quantity
from conveyor.model.uncertainty.scores.decisions import MIN_CONTAMINATION
from conveyor.tables.cells.base import quoted
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.review.channels import CHANNELS, WILD, Expectation, Suspects, outlier_density
from conveyor.tables.review.posterior import Likelihoods, decide, posterior
from conveyor.tables.schema.values import Values

_MAX_SCORE = 60
_MAX_COMPARED_CELLS = 2000


class Verdict(NamedTuple):
    """The probability that a cell is wrong, its likeliest true value, why, and whether to write that."""

    row: int
    field: int
    probability: float
    value: float
    reason: str
    is_replaced: bool


def judge(
    model: TableModel, rows: Values, is_suspect: np.ndarray, expected: Expectation, scores: np.ndarray
) -> Iterator[Verdict]:
    """The verdicts on a mask of cells. All arrays are (rows, fields), and `scores` are the calculator's."""
    fields, suspect_rows = is_suspect.T.nonzero()
    if len(fields) == 0:
        return
    at = (suspect_rows, fields)
    ratios = np.expm1(scores[at].clip(max=_MAX_SCORE))
    # A level has no tails and no digits, so the calculator's ratio is all that speaks against it.
    cells = Likelihoods(
        *at, np.ones(len(fields)), np.zeros(len(fields)), np.zeros((len(fields), len(CHANNELS))), ratios
    )
    cells.channels[:, WILD] = ratios * _may_be_swapped(rows.values, is_suspect)[at]
    proposed = np.tile(expected.value[at][:, None], len(CHANNELS))

    quantities = dict(_quantities(model, rows, is_suspect, expected))
    for j, suspects in quantities.items():
        own = fields == j
        cells.sound[own] = suspects.density(suspects.values)
        cells.outlier[own] = outlier_density(suspects)
        for c, channel in enumerate(CHANNELS):
            proposed[own, c], cells.channels[own, c] = channel.propose(suspects)

    errors = model.relative_errors()
    relative_errors = np.array([errors.get(field.column.name, 0) for field in model.encoder.fields])
    contamination = model.calibration.contamination
    prior = MIN_CONTAMINATION if contamination is None else float(contamination)
    probabilities = posterior(cells, (~np.isnan(rows.values)).sum(0), relative_errors, prior)
    min_probability = model.calculator.repair_parameters.replace_probability
    decision = decide(probabilities, ~np.isin(fields, list(quantities)), min_probability)

    for k, (j, c, wrong) in enumerate(
        zip(fields.tolist(), decision.channels, probabilities.wrong, strict=True)
    ):
        if j in quantities:
            reason = CHANNELS[c].reason(quantities[j], k - int(fields.searchsorted(j)))
        elif proposed[k, c] == rows.values[suspect_rows[k], j]:
            reason = "It is rare among rows like this one."
        else:
            (cell,) = model.encoder.fields[j].cell_format.write(proposed[k, c, None])
            reason = f"Rows like this one have {quoted(cell)}."
        yield Verdict(
            int(suspect_rows[k]), j, float(wrong), proposed[k, c], reason, decision.is_replaced[k]
        )


def _quantities(
    model: TableModel, rows: Values, is_suspect: np.ndarray, expected: Expectation
) -> Iterator[tuple[int, Suspects]]:
    """The suspects of each field that has a size, and more than two values."""
    fitted_range = model.observed_range()
    deviations = model.calculator.deviation.numpy(force=True)[model.encoder.first_columns]
    for j in np.flatnonzero(is_suspect.any(0)).tolist():
        column = model.encoder.fields[j].column
        own = is_suspect[:, j]
        values = rows.values[:, j]
        is_label = len(column.levels) == 2 and np.isin(values[own], column.levels).all()
        if isinstance(column.type, Quantity) and not is_label:
            centre, low, high = (statistic[own, j] for statistic in expected)
            interval = Expectation(centre, np.fmin(low, centre), np.fmax(high, centre))
            others = values[~own & ~np.isnan(values) & (values != 0)][:_MAX_COMPARED_CELLS]
            yield (
                j,
                Suspects(
                    column.type, values[own], interval, others, fitted_range[:, j], float(deviations[j])
                ),
            )


def _may_be_swapped(values: np.ndarray, is_suspect: np.ndarray) -> np.ndarray:
    """A mask of the suspects whose value occurs only once, or also in a cell that is not suspect.

    If several rows have a level and it is suspect in all of them, the model has not learnt it.
    """
    may_be_swapped = is_suspect.copy()
    for j in np.flatnonzero(is_suspect.any(0)).tolist():
        own = values[is_suspect[:, j], j]
        _, indices, counts = np.unique(own, return_inverse=True, return_counts=True)
        may_be_swapped[is_suspect[:, j], j] = (counts[indices] == 1) | np.isin(
            own, values[~is_suspect[:, j], j]
        )
    return may_be_swapped
