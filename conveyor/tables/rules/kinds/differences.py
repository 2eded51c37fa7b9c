"""A model of the difference between two ordered columns, such as the length of a stay."""

from dataclasses import dataclass

import numpy as np

from conveyor.model.types import Angle, OneHot
from conveyor.tables.rules.base import Interval, Training
from conveyor.tables.rules.limits import Limits

_MIN_ROWS = 20
_MAX_COMPARED_ROWS = 400
# A difference is modelled only if its standard deviation is less than this share of the upper column's.
_MAX_RELATIVE_SPREAD = 0.3
# The difference takes over if its error is at most this share of the model's. A narrow one may do a little
# worse, since the model has seen these rows, and its draws are too coarse for such a difference.
_MAX_ERROR_RATIO = 0.9
_MAX_ERROR_RATIO_IF_NARROW = 1.2
_NARROW_SPREAD = 0.1
_N_QUANTILES = 100
_MAX_TERMS = 8
# A term must have this t statistic. Among a few hundred columns, chance seldom reaches it.
_MIN_T = 3.5


@dataclass(frozen=True)
class Difference:
    """A log-linear regression of upper - lower on the row's other cells, with its residuals' quantiles.

        log(upper - lower - least + offset) = Σ slope · (feature - centre) + residual

    Two dates may lie days apart and spread over years. The neurons then tell each from the other only to
    within weeks, and clipping their fills would pile up stays of no days.

    Attributes:
        least: the least difference that the rule allows.
        offset: keeps the logarithm finite.
        terms: each is a field, a level or -1, a centre and a slope. The feature is the field's value, or
            whether it has that level.
        span: the least and the greatest sum of the terms in the fit.
        residuals: equally likely values, in rising order.
    """

    lower: int
    upper: int
    least: float
    offset: float
    terms: list[list[float]]
    span: list[float]
    residuals: list[float]

    @classmethod
    def fit(cls, lower: int, upper: int, least: float, training: Training) -> "Difference | None":
        """The regression, or None if the model's own fills are about as good."""
        limits = training.limits
        excess = limits.value(upper) - limits.value(lower) - least
        rows = np.flatnonzero(excess > -1e-9)
        if len(rows) < _MIN_ROWS or limits.domain_of(upper).column.levels:
            return None
        excess = excess[rows].clip(0)
        spread = excess.std() / (limits.value(upper)[rows].std() or np.inf)
        if not 0 < spread < _MAX_RELATIVE_SPREAD:
            return None

        offset = float(np.quantile(excess[excess > 0], 0.25))
        logs = np.log(excess + offset)
        terms, explained = _select_terms(logs, rows, (lower, upper), training)
        residuals = np.quantile(logs - explained, (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES)
        span = [float(explained.min()), float(explained.max())]
        difference = cls(lower, upper, least, offset, terms, span, residuals.tolist())

        compared = rows[:_MAX_COMPARED_ROWS]
        truth = limits.value(upper)[compared]
        ours = limits.value(lower)[compared] + difference._quantiles(limits.take(compared)).mean(1)
        our_error, model_error = (
            np.abs(fills - truth).mean() for fills in (ours, training.predicted(upper, compared))
        )
        max_ratio = _MAX_ERROR_RATIO_IF_NARROW if spread < _NARROW_SPREAD else _MAX_ERROR_RATIO
        return difference if our_error < max_ratio * model_error else None

    def settle(self, limits: Limits, rows: np.ndarray, rng: np.random.Generator | None) -> None:
        """Settle each masked row's one open member at its mean, or at a draw."""
        for j in (self.lower, self.upper):
            indices = np.flatnonzero(rows & limits.is_open(j))
            outcomes = self._outcomes(limits.take(indices), j)
            numbers = np.full(len(limits), np.nan)
            if rng is None:
                numbers[indices] = outcomes.mean(1)
            else:
                numbers[indices] = outcomes[
                    range(len(indices)), rng.integers(_N_QUANTILES, size=len(indices))
                ]
            limits.settle(j, numbers)

    def intervals(self, limits: Limits, level: float) -> dict[int, Interval]:
        intervals = {}
        for j in (self.lower, self.upper):
            indices = np.flatnonzero(limits.is_open(j))
            ends = np.full((2, len(limits)), np.nan)
            outcomes = self._outcomes(limits.take(indices), j)
            ends[:, indices] = np.quantile(outcomes, [(1 - level) / 2, (1 + level) / 2], 1, method="hazen")
            intervals[j] = (ends[0], ends[1])
        return intervals

    def _outcomes(self, limits: Limits, j: int) -> np.ndarray:
        """Equally likely values (rows, quantiles) of one member, given the other and within its limits."""
        other, sign = (self.lower, 1) if j == self.upper else (self.upper, -1)
        start = limits.value(other)[:, None]
        room = sign * (limits.ends(j)[sign > 0][:, None] - start)
        differences = self._quantiles(limits)
        # The distribution is truncated at the member's limit, by spreading out the quantiles within it.
        n_allowed = (differences <= room).sum(1, keepdims=True)
        ranks = (np.arange(_N_QUANTILES) * n_allowed) // _N_QUANTILES
        allowed = np.where(n_allowed > 0, np.take_along_axis(differences, ranks, 1), room / 2)
        return start + sign * allowed

    def _quantiles(self, limits: Limits) -> np.ndarray:
        """Those of upper - lower, (rows, quantiles)."""
        explained = np.zeros(len(limits))
        for j, level, centre, slope in self.terms:
            values = limits.value(int(j))
            feature = values if level < 0 else values == level
            explained += np.where(np.isnan(values), 0, slope * (feature - centre))
        logs = explained.clip(self.span[0], self.span[1])[:, None] + self.residuals
        return self.least + (np.exp(logs) - self.offset).clip(0)


def _select_terms(
    targets: np.ndarray, rows: np.ndarray, members: tuple[int, int], training: Training
) -> tuple[list[list[float]], np.ndarray]:
    """Forward selection among the model's columns. It gives the terms, and their sums in these rows."""
    numbers, field_of_column = training.numbers
    types = [training.limits.domain_of(j).column.type for j in field_of_column.tolist()]
    # A term is a field's value, or whether it has a level.
    is_value = (np.diff(field_of_column, prepend=-1) > 0) & [not isinstance(own, Angle) for own in types]
    is_level = np.array([isinstance(own, OneHot) for own in types])
    is_known = ~np.isnan(numbers[rows])
    centres = np.where(is_known, numbers[rows], 0).sum(0) / is_known.sum(0).clip(1)
    features = np.where(is_known, numbers[rows] - centres, 0)
    features[:, np.isin(field_of_column, members) | ~(is_value | is_level)] = 0
    norms = np.linalg.norm(features, axis=0).clip(1e-300)

    centred = targets - targets.mean()
    chosen: list[int] = []
    slopes = np.zeros(0)
    while len(chosen) < _MAX_TERMS:
        residuals = centred - features[:, chosen] @ slopes
        t_statistics = np.abs(residuals @ features) / norms / max(residuals.std(), 1e-12)
        if t_statistics.max() < _MIN_T:
            break
        chosen.append(int(t_statistics.argmax()))
        slopes = np.linalg.lstsq(features[:, chosen] / norms[chosen], centred)[0] / norms[chosen]

    terms = []
    for column, slope in zip(chosen, slopes.tolist(), strict=True):
        first_column = int(field_of_column.searchsorted(field_of_column[column]))
        level = column - first_column if is_level[column] else -1
        terms.append([int(field_of_column[column]), level, float(centres[column]), slope])
    return terms, features[:, chosen] @ slopes
