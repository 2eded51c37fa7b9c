"""Testing whether some columns keep a linear relation, up to rounding and a few typos."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

_MAX_TYPO_SHARE = 0.01
# As a share of the widest term's range. The values of a cycle span about one period at most.
_MIN_PERIOD = 0.9
_TRIMMING_ROUNDS = 3
# The largest median residual of a possible relation, in standard deviations of the first column.
_MAX_MEDIAN_RESIDUAL = 0.1
# Rounded coefficients may raise the mean residual by this factor over that of least squares.
_MAX_RESIDUAL_RATIO = 1.5
# The least standard deviation of a term, as a share of the largest term's.
_MIN_RELATIVE_TERM = 1e-4
# The most residual error, as a share of a small term's standard deviation: in a plain sum, and otherwise.
_MAX_ERROR_IN_SUM = 0.15
_MAX_ERROR = 0.03
# Enough neighbours on any smooth curve, such as a spectrum, fit a relation. So a long one must have round
# coefficients: whole, or of two or three digits.
_MAX_UNROUND_TERMS = 4
_N_ROUND_FORMS = 3


class Relation(NamedTuple):
    """Σ coefficients · x[members] = constant, in the user's units, to within `tolerance`."""

    members: np.ndarray
    coefficients: np.ndarray
    constant: float
    tolerance: float

    def text(self, names: Sequence[str] | None) -> str:
        """The relation as an equation, such as `total = a + b + c` or `sand + silt + clay = 100`."""
        n_positive = (self.coefficients > 0).sum()
        n_negative = (self.coefficients < 0).sum()
        # The side with fewer terms comes first.
        sign = -1 if n_positive > n_negative > 0 else 1
        left: list[str] = []
        right: list[str] = []
        for j, coefficient in sorted(
            zip(self.members.tolist(), (sign * self.coefficients).tolist(), strict=True)
        ):
            name = names[j] if names else f"column {j}"
            term = name if abs(coefficient) == 1 else f"{abs(coefficient):.4g} × {name}"
            (right if coefficient < 0 else left).append(term)
        if self.constant or not right:
            right.append(f"{sign * self.constant:.6g}")
        return f"{' + '.join(left)} = {' + '.join(right).replace('+ -', '- ')}"


class _TrimmedFit(NamedTuple):
    """Least trimmed squares of the first column on the others, in the user's units.

    Attributes:
        coefficients: (k,), of which the first is one.
        residuals: (rows,), absolute.
        inliers: (rows,), a mask of the rows that were not trimmed.
    """

    coefficients: np.ndarray
    residuals: np.ndarray
    inliers: np.ndarray


def exact_relation(x: np.ndarray, members: np.ndarray, eps: float, *, strict: bool) -> Relation | None:
    """The relation among these columns of rows (rows, N), with the roundest coefficients that fit, or None.

    Args:
        eps: the relative precision of the table's dtype.
        strict: also demand that every term matters, and stands well clear of the rounding.
    """
    x = x[:, members]
    x = x[~np.isnan(x).any(1)]
    if len(x) < 2 * len(members) + 8 or not x.std(0).all():
        return None
    fit = _fit_trimmed(x)
    if fit is None:
        return None
    steps = np.array([_rounding_step(column, eps) for column in x.T])
    eps = max(eps, 1e-12)
    if np.median(fit.residuals) > np.abs(fit.coefficients) @ (steps + 16 * eps * np.abs(x).max(0)):
        return None

    inliers = fit.inliers
    max_mean_residual = _MAX_RESIDUAL_RATIO * fit.residuals[inliers].mean()
    for coefficients in _round_coefficients(fit.coefficients):
        sums = x @ coefficients
        terms = x[inliers] * coefficients
        float_error = 8 * eps * np.abs(x) @ np.abs(coefficients)
        rounding_error = np.abs(coefficients) @ steps / 2
        for (constant,) in _roundings(np.median(sums[inliers], keepdims=True)):
            residuals = np.abs(sums - constant) - float_error
            holds = (residuals > rounding_error).mean() <= _MAX_TYPO_SHARE
            holds = holds and residuals[inliers].mean() <= max_mean_residual * abs(coefficients[0])
            holds = holds and not _wraps_around(residuals, terms, rounding_error)
            if holds and (not strict or _is_significant(terms, residuals[inliers], coefficients)):
                tolerance = float((residuals + float_error)[inliers].max())
                # Adding zero turns -0.0 into 0.0.
                return Relation(members, coefficients, float(constant) + 0.0, tolerance)
    return None


def _wraps_around(residuals: np.ndarray, terms: np.ndarray, rounding_error: float) -> bool:
    """Whether some rows miss a relation by one and the same period, as clock times do across midnight.

    Those are no typos. New rows would have them too, and their fills would be off by that whole period.
    """
    misses = np.sort(residuals[residuals > _MIN_PERIOD * np.ptp(terms, axis=0).max()])
    return bool((np.diff(misses) <= 2 * rounding_error + 1e-6 * misses[1:]).any())


def _fit_trimmed(x: np.ndarray) -> _TrimmedFit | None:
    """The fit for complete rows (rows, k), or None if it is far from exact."""
    stds = x.std(0)
    z = (x - x.mean(0)) / stds
    inliers = np.ones(len(x), bool)
    for _ in range(_TRIMMING_ROUNDS):
        centred = z - z[inliers].mean(0)
        slopes = np.linalg.lstsq(centred[inliers, 1:], centred[inliers, 0])[0]
        residuals = np.abs(centred[:, 0] - centred[:, 1:] @ slopes)
        if np.median(residuals) > _MAX_MEDIAN_RESIDUAL:
            return None
        inliers = residuals <= np.quantile(residuals, 1 - _MAX_TYPO_SHARE, method="higher")
    return _TrimmedFit(np.r_[1, -slopes * stds[0] / stds[1:]], residuals * stds[0], inliers)


def _round_coefficients(coefficients: np.ndarray) -> Iterator[np.ndarray]:
    """Ever more exact forms of a relation.

    A defined relation has round coefficients, though perhaps only when it is solved for another column.
    """
    by_left_side = [_roundings(coefficients / pivot) for pivot in coefficients[:3] if pivot]
    n_forms = _N_ROUND_FORMS if len(coefficients) > _MAX_UNROUND_TERMS else None
    for equally_exact in islice(zip(*by_left_side, strict=True), n_forms):
        yield from (rounded for rounded in equally_exact if rounded[0])


def _roundings(numbers: np.ndarray) -> Iterator[np.ndarray]:
    """Some numbers as whole ones, then with ever more significant digits, and at last as they are."""
    yield numbers.round()
    for digits in (2, 3, 4, 6):
        yield np.array([float(f"{number:.{digits}g}") for number in numbers])
    yield numbers


def _is_significant(terms: np.ndarray, residuals: np.ndarray, coefficients: np.ndarray) -> bool:
    """Whether a relation is more than an effect of rounding, which excuses any among small integers."""
    stds = terms.std(0)
    # Two rare values may coincide by chance.
    all_vary = ((terms != np.median(terms, 0)).sum(0) >= 3).all()
    # A term of no weight only picks out the few rows in which the others happen to agree.
    all_matter = stds.min() > _MIN_RELATIVE_TERM * stds.max()
    is_plain_sum = (np.abs(coefficients) == 1).all() and len(coefficients) > 2
    max_error = (_MAX_ERROR_IN_SUM if is_plain_sum else _MAX_ERROR) * np.sort(stds)[len(coefficients) // 3]
    if not is_plain_sum:
        # A term that varies less than the error is fitted to that error, and cannot be solved for.
        max_error = min(max_error, stds.min())
    return bool(all_vary and all_matter and np.sqrt(np.mean(residuals.clip(0) ** 2)) <= max_error)


def _rounding_step(values: np.ndarray, eps: float) -> float:
    """The power of ten that the values are rounded to, or zero."""
    for places in range(7):
        if (np.abs(values - values.round(places)) <= 2 * eps * np.abs(values)).all():
            return 10.0**-places
    return 0.0
