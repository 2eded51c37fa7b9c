"""A real table with some cells hidden, and the errors of its fills."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from benchmarks.harness.gaps import at_random, in_runs
from benchmarks.harness.sources import Source

_FITTED_SHARE = 0.7
_FEW_VALUES = 10
# It keeps the ratio of two tiny shares of wrong levels near one.
_SLACK = 0.01


def is_category(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def prepared(source: Source, frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The part of a table that is used, as floats, categories and a time. Only a panel keeps its order."""
    if source.start:
        frame[source.time] = pd.date_range(source.start, periods=len(frame), freq="30min").astype(str)
    frame = frame.drop(columns=source.without.split(), errors="ignore")
    if source.group:
        frame = frame.sort_values([source.group, source.time], kind="stable")
    elif not source.time:
        frame = frame.take(rng.permutation(len(frame)))
    frame = frame[: source.rows].reset_index(drop=True)
    frame = frame.loc[:, frame.nunique() > 1]

    is_number = {
        name: dtype.kind in "biuf" and name != source.group for name, dtype in frame.dtypes.items()
    }
    truth = frame.astype({name: float if is_number[name] else "category" for name in frame})
    if source.time and is_category(truth[source.time]):
        truth[source.time] = pd.to_datetime(frame[source.time], utc=True).dt.tz_localize(None)
    return truth


class Case(NamedTuple):
    """A table, and a copy of it with gaps.

    Attributes:
        n_fitted: an imputer is fitted on this many of the first rows. If there are more, it is scored on
            those alone, which are new to it.
    """

    source: Source
    truth: pd.DataFrame
    gappy: pd.DataFrame
    n_fitted: int

    @classmethod
    def of(
        cls, source: Source, frame: pd.DataFrame, gaps: str = "mcar20", *, split: bool = False
    ) -> "Case":
        """Hide cells at random, or in a panel in runs. With `split`, 30% of the rows are new."""
        rng = np.random.default_rng(0)
        truth = prepared(source, frame, rng)
        if source.time:
            is_key = truth.columns.isin([source.group, source.time])
            hidden = in_runs(truth.shape, 7 if source.start else 4, rng) & ~is_key
        else:
            hidden = at_random(truth, gaps, rng)
        return cls(source, truth, truth.mask(hidden), int(len(truth) * (_FITTED_SHARE if split else 1)))

    @property
    def label(self) -> str:
        return f"{self.source.name}, {len(self.truth):,} × {self.truth.shape[1]:,}"

    @property
    def fitted_rows(self) -> pd.DataFrame:
        return self.gappy[: self.n_fitted]

    @property
    def new_rows(self) -> pd.DataFrame:
        return self.gappy[self.n_fitted :]

    @property
    def scored(self) -> pd.DataFrame:
        """A mask of the hidden cells that count."""
        hidden = self.gappy.isna() & self.truth.notna()
        hidden[: self.n_fitted % len(hidden)] = False
        return hidden

    def errors(self, filled: pd.DataFrame | list[pd.DataFrame]) -> tuple[float, float]:
        """The numbers' RMSE in deviations, and the share of wrong levels plus a percentage point.

        Where a column has only a few numbers, every imputer's fills are rounded to those. A column of
        two counts as levels. A gap that stays counts as the mean, or as wrong. Draws get `_energies`.
        """
        if isinstance(filled, list):
            return self._energies(filled)
        residuals = [np.empty(0)]
        is_wrong = [np.empty(0)]
        for name, hidden in self.scored.loc[:, self.scored.any()].items():
            column = self.truth[name]
            fills = filled[name][hidden]
            if is_category(column):
                is_wrong.append(fills.to_numpy(object) != column[hidden].to_numpy(object))
                continue
            fills = fills.astype(float).fillna(column.mean()).to_numpy()
            grid = np.unique(column.dropna())
            if len(grid) <= _FEW_VALUES:
                fills = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, fills)]
            if len(grid) == 2:
                is_wrong.append(fills != column[hidden])
            else:
                residuals.append((fills - column[hidden]) / column.std())
        rmse = pd.Series(np.concatenate(residuals)).pow(2).mean() ** 0.5
        return float(rmse), float(pd.Series(np.concatenate(is_wrong)).mean() + _SLACK)

    def coverage(self, low: pd.DataFrame, high: pd.DataFrame) -> float:
        """The share of the hidden numbers that lie within their intervals."""
        numbers = self.truth.select_dtypes("number")
        is_within = (low[numbers.columns] <= numbers) & (numbers <= high[numbers.columns])
        return float(is_within.to_numpy()[self.scored[numbers.columns]].mean())

    def _energies(self, draws: list[pd.DataFrame]) -> tuple[float, float]:
        """The energy distance of a drawn table from the true one, and its rows' energy score."""
        numbers = self.truth.select_dtypes("number")
        is_complete = self.truth.notna().all(axis=1)

        def points(frame: pd.DataFrame) -> np.ndarray:
            frame = frame.astype(self.truth.dtypes)[is_complete]
            levels = pd.get_dummies(frame).drop(columns=numbers.columns) / 2**0.5
            return np.c_[(frame[numbers.columns] - numbers.mean()) / numbers.std(), levels].astype(float)

        truth = points(self.truth)
        drawn = [points(draw) for draw in draws]
        distance = np.mean([2 * cdist(truth, draw).mean() - cdist(draw, draw).mean() for draw in drawn])
        to_truth = np.linalg.norm(np.array(drawn) - truth, axis=2).mean()
        between_draws = np.mean([np.linalg.norm(a - b, axis=1).mean() for a, b in combinations(drawn, 2)])
        return float(distance - cdist(truth, truth).mean()), float(to_truth - between_draws / 2)
