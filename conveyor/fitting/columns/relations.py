"""The search for exact linear relations among a table's numbers, such as parts and their total."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.units import Raw
from conveyor.fitting.columns.covariance import Covariance
from conveyor.fitting.columns.exact_relation import Relation, exact_relation
from conveyor.model.constraints.relations import Relations
from conveyor.model.preprocessing.columns import Columns

_MAX_TERMS = 30
# The best determined columns come first, so a run of columns without a relation ends the search.
_MAX_FAILURES = 10
# Only a column whose variance inflation factor is this high can be determined by the others.
_MIN_VARIANCE_INFLATION = 10
# A found relation may be a given one with slightly other coefficients.
_MIN_INDEPENDENCE = 1e-3


def find_relations(
    sample: Raw[Batch], columns: Columns, estimate: Covariance, dtype: torch.dtype, excluded: Sequence[int]
) -> list[Relation]:
    """The relations in a sample. The precision matrix suggests them, and the complete rows then decide.

    Args:
        dtype: the table's, whose rounding is excused.
        excluded: the table's columns that no relation may hold, such as the sine of a date's hour.
    """
    table_columns = columns.active[estimate.members].cpu().numpy()
    is_kept = ~np.isin(table_columns, excluded)
    table_columns = table_columns[is_kept]
    covariance = estimate.matrix[np.ix_(is_kept, is_kept)]
    precision = np.linalg.inv(covariance)
    x = sample.with_nan().cpu().numpy()

    relations = []
    n_failures = 0
    remaining = list(range(len(table_columns)))
    inflation = (precision.diagonal() * covariance.diagonal()).round(3)
    for j in np.argsort(-inflation, kind="stable").tolist():
        if precision[j, j] * covariance[j, j] < _MIN_VARIANCE_INFLATION:
            continue
        others = sorted((k for k in remaining if k != j), key=lambda k: -abs(precision[j, k]))
        relation = _simplest_relation(x, table_columns[[j, *others[:_MAX_TERMS]]], torch.finfo(dtype).eps)
        n_failures = n_failures + 1 if relation is None else 0
        if n_failures == _MAX_FAILURES:
            break
        if relation is not None:
            relations.append(relation)
            # With this column marginalised out, the next relation cannot be this one again.
            remaining.remove(j)
            precision = precision - np.outer(precision[j], precision[j]) / precision[j, j]
    return relations


def _simplest_relation(x: np.ndarray, candidates: np.ndarray, eps: float) -> Relation | None:
    """The first column in terms of few others, by forward selection and backward elimination."""
    for size in range(2, len(candidates) + 1):
        relation = exact_relation(x, candidates[:size], eps, strict=False)
        if relation is not None:
            break
    else:
        return None
    term_stds = np.abs(relation.coefficients) * np.nanstd(x[:, relation.members], 0)
    for member in relation.members[1:][term_stds[1:].argsort()]:
        fewer = relation.members[relation.members != member]
        if len(fewer) > 1:
            relation = exact_relation(x, fewer, eps, strict=False) or relation
    return exact_relation(x, relation.members, eps, strict=True)


def with_given(found: Sequence[Relation], given: Sequence[Relation], width: int) -> list[Relation]:
    """The given relations in a fixed order, and then the found ones. None follows from those before it."""
    if not given:
        return list(found)
    relations = []
    matrix = np.zeros((0, width))
    in_order = sorted(
        given, key=lambda relation: (relation.members.tolist(), relation.coefficients.tolist())
    )
    for relation in (*in_order, *found):
        row = np.zeros((1, width))
        row[0, relation.members] = relation.coefficients / np.abs(relation.coefficients).max()
        if np.linalg.matrix_rank(np.r_[matrix, row], _MIN_INDEPENDENCE) > len(matrix):
            relations.append(relation)
            matrix = np.r_[matrix, row]
    return relations


def relations_module(
    relations: Sequence[Relation], errors: Raw[Tensor], logarithmic: Tensor
) -> Relations | None:
    """The module that keeps these relations, or None if there are none.

    Args:
        errors: (N,), of the columns' fills.
        logarithmic: (N,), true where a fill's error grows with its size.
    """
    if not relations:
        return None
    members = np.unique(np.concatenate([relation.members for relation in relations]))
    coefficients = np.zeros((len(relations), len(members)))
    tolerance = np.zeros(len(members))
    for row, relation in zip(coefficients, relations, strict=True):
        positions = members.searchsorted(relation.members)
        row[positions] = relation.coefficients
        tolerance[positions] = np.maximum(
            tolerance[positions], 1.001 * relation.tolerance / np.abs(relation.coefficients)
        )

    member_index = torch.from_numpy(members).to(errors.device)
    errors = errors[member_index].clamp_min(1e-30)
    logarithmic = logarithmic[member_index]
    absolute_errors = torch.where(logarithmic, 1e-3 * errors, errors)
    relative_errors = 0.5 * logarithmic.to(errors.dtype)
    return Relations(
        members=member_index,
        coefficients=torch.from_numpy(coefficients).to(errors),
        constants=errors.new_tensor([relation.constant for relation in relations]),
        errors=torch.stack([absolute_errors, relative_errors]),
        tolerance=torch.from_numpy(tolerance).to(errors),
    )
