"""Finding the exact linear relations among a table's numbers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.soft.solver import SoftSolver
from conveyor.fitting.soft.warping import choose_warp
from conveyor.nn.base.batch import Batch
from conveyor.nn.constraints.relations import Relations
from conveyor.nn.preprocessing.columns import Columns

_MOST_COLUMNS = 300
_MOST_TERMS = 30
_SEARCHED_CELLS = 40_000
_MOST_UNEXPLAINED = 0.1
_MOST_TYPOS = 0.01
_LEAST_TERM = 1e-4


class Relation(NamedTuple):
    """Σ coefficients · x[members] = constant, in the user's units, to within `blur`."""

    members: np.ndarray
    coefficients: np.ndarray
    constant: float
    blur: float

    def text(self, names: Sequence[str] | None) -> str:
        """Such as `total = a + b + c`, or `sand + silt + clay = 100`."""
        coefficients, constant = self.coefficients, self.constant
        if (coefficients > 0).sum() > (coefficients < 0).sum() > 0:
            coefficients, constant = -coefficients, -constant
        sides: tuple[list[str], list[str]] = ([], [])
        for j, coefficient in sorted(zip(self.members.tolist(), coefficients.tolist(), strict=True)):
            factor = "" if abs(coefficient) == 1 else f"{abs(coefficient):.4g} × "
            sides[coefficient < 0].append(factor + (names[j] if names else f"column {j}"))
        right = " + ".join([*sides[1], *[f"{constant:.6g}"] * bool(constant or not sides[1])])
        return f"{' + '.join(sides[0])} = {right.replace('+ -', '- ')}"


def find_relations(sample: Batch, columns: Columns, dtype: torch.dtype) -> list[Relation]:
    """A joint linear neuron points at the columns that the others nearly settle. Whole rows then decide.

    Args:
        sample: rows in the user's units.
        dtype: the table's, whose rounding is excused.
    """
    precision = torch.finfo(dtype).eps
    numbers = (~columns.is_level).nonzero()[:, 0]
    if not 2 <= len(numbers) <= _MOST_COLUMNS or sample.rows < 12:
        return []
    rows = columns.standardise(
        sample.take(slice(None, None, -(-sample.rows * len(numbers) // _SEARCHED_CELLS)))
    )
    rows = Batch(rows.values[:, numbers], rows.known[:, numbers])
    solver = SoftSolver(choose_warp(rows, columns.profile[:, numbers], False), 1e-6, 30, 1, 1, steps=9)
    axes = next(solver(ChunkedData([rows]))).summator.covariance.axes()[0].cpu().numpy()
    covariance, places = axes.T @ axes, columns.active[numbers].cpu().numpy()
    x = sample.values.masked_fill(sample.known == 0, torch.nan).cpu().numpy()
    found, pool = [], list(range(len(places)))
    precisions = np.linalg.inv(covariance)
    for j in np.argsort(-(precisions.diagonal() * covariance.diagonal()).round(3), kind="stable").tolist():
        if precisions[j, j] * covariance[j, j] * _MOST_UNEXPLAINED < 1:
            continue
        others = sorted((k for k in pool if k != j), key=lambda k: -abs(precisions[j, k]))
        if relation := _simplest(x, places[[j, *others[:_MOST_TERMS]]], precision):
            found.append(relation)
            # With this column gone, the next relation cannot be this one again.
            pool.remove(j)
            precisions = precisions - np.outer(precisions[j], precisions[j]) / precisions[j, j]
    return found


def _simplest(x: np.ndarray, candidates: np.ndarray, precision: float) -> Relation | None:
    """The first column by as few as possible of the others, which come in the order of their promise."""
    sizes = range(2, len(candidates) + 1)
    relation = next(
        filter(None, (_exact(x, candidates[:size], precision, strict=False) for size in sizes)), None
    )
    if relation is None:
        return None
    terms = np.abs(relation.coefficients) * np.nanstd(x[:, relation.members], 0)
    for member in relation.members[1:][terms[1:].argsort()]:
        fewer = relation.members[relation.members != member]
        relation = (len(fewer) > 1 and _exact(x, fewer, precision, strict=False)) or relation
    return _exact(x, relation.members, precision, strict=True)


def _exact(x: np.ndarray, members: np.ndarray, precision: float, strict: bool) -> Relation | None:
    """The relation that these columns' whole rows keep, to within their rounding and but for a few typos.

    Args:
        strict: also ask that every term matters, and stands well clear of the rounding.
    """
    x = x[:, members]
    x = x[~np.isnan(x).any(1)]
    if len(x) < 2 * len(members) + 8 or not (deviations := x.std(0)).all():
        return None
    kept, z = np.ones(len(x), bool), (x - x.mean(0)) / deviations
    for _ in range(3):
        centred = z - z[kept].mean(0)
        slopes = np.linalg.lstsq(centred[kept, 1:], centred[kept, 0])[0]
        misses = np.abs(centred[:, 0] - centred[:, 1:] @ slopes)
        if np.median(misses) > 0.1:
            return None
        kept = misses <= np.quantile(misses, 1 - _MOST_TYPOS, method="higher")
    fitted = np.r_[1, -slopes * deviations[0] / deviations[1:]]
    steps = np.array([_step(column, precision) for column in x.T])
    excused = np.abs(fitted) @ (steps + 16 * max(precision, 1e-12) * np.abs(x).max(0)) / deviations[0]
    if np.median(misses) > excused:
        return None
    # People's coefficients are round, though perhaps only with another column on the left side.
    forms = [_roundings(fitted / pivot) for pivot in fitted[:3] if pivot]
    closest = misses[kept].mean() * deviations[0]
    for coefficients in (own for alike in zip(*forms, strict=True) for own in alike if own[0]):
        sums = x @ coefficients
        noise = 8 * max(precision, 1e-12) * np.abs(x) @ np.abs(coefficients)
        rounding = np.abs(coefficients) @ steps / 2
        for constant in _roundings(np.median(sums[kept], keepdims=True)):
            misses = np.abs(sums - constant) - noise
            if (misses > rounding).mean() > _MOST_TYPOS:
                continue
            if misses[kept].mean() > 1.5 * closest * abs(coefficients[0]):
                continue
            if strict and not _is_telling(x[kept] * coefficients, misses[kept], coefficients):
                continue
            return Relation(
                members, coefficients, float(constant[0]) + 0.0, float((misses + noise)[kept].max())
            )
    return None


def _is_telling(terms: np.ndarray, misses: np.ndarray, coefficients: np.ndarray) -> bool:
    """Rounding excuses anything among small whole numbers, and two rare values may coincide by chance."""
    varied = ((terms != np.median(terms, 0)).sum(0) >= 3).all()
    blur = np.sqrt(np.mean(misses.clip(0) ** 2))
    allowed = 0.15 if (np.abs(coefficients) == 1).all() and len(coefficients) > 2 else 0.03
    # A term of no weight only picks out the few rows in which the others happen to agree.
    varied &= terms.std(0).min() > _LEAST_TERM * terms.std(0).max()
    return bool(varied and blur <= allowed * np.sort(terms.std(0))[len(coefficients) // 3])


def _roundings(numbers: np.ndarray) -> Iterator[np.ndarray]:
    """Ever more exact forms of some numbers."""
    yield numbers.round()
    for digits in (2, 3, 4, 6):
        yield np.array([float(f"{number:.{digits}g}") for number in numbers])
    yield numbers


def _step(values: np.ndarray, precision: float) -> float:
    """The power of ten that the values are rounded to, or zero."""
    for places in range(7):
        if (np.abs(values - values.round(places)) <= 2 * precision * np.abs(values)).all():
            return 10.0**-places
    return 0.0


def as_part(relations: Sequence[Relation], errors: Tensor, relative: Tensor) -> Relations | None:
    """
    Args:
        errors: (N,), of the columns' fills.
        relative: (N,), true where a fill's error grows with its size.
    """
    if not relations:
        return None
    members = np.unique(np.concatenate([relation.members for relation in relations]))
    table, blur = np.zeros((len(relations), len(members))), np.zeros(len(members))
    for row, relation in zip(table, relations, strict=True):
        row[own := members.searchsorted(relation.members)] = relation.coefficients
        blur[own] = np.maximum(blur[own], 1.001 * relation.blur / np.abs(relation.coefficients))
    index = torch.from_numpy(members).to(errors.device)
    errors, relative = errors[index].clamp_min(1e-30), relative[index]
    both = torch.stack([torch.where(relative, 1e-3 * errors, errors), 0.5 * relative.to(errors.dtype)])
    constants = errors.new_tensor([relation.constant for relation in relations])
    return Relations(
        index, torch.from_numpy(table).to(errors), constants, both, torch.from_numpy(blur).to(errors)
    )
