"""MissForest, and one LightGBM model for each column."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from benchmarks.harness.cases import Case, is_category

_FOREST_ROUNDS = 4


def _to_matrix(frame: pd.DataFrame) -> np.ndarray:
    """A frame as floats, with the codes of its levels and the ticks of its times."""

    def numbers(column: pd.Series) -> np.ndarray:
        if is_category(column):
            return np.where(column.array.codes < 0, np.nan, column.array.codes)
        return column.astype(int) if column.dtype.kind == "M" else np.asarray(column.array, float)

    return np.column_stack([numbers(column) for _, column in frame.items()])


def _to_frame(x: np.ndarray, like: pd.DataFrame) -> pd.DataFrame:
    columns = {
        name: pd.Categorical.from_codes(values.astype(int), dtype=dtype) if dtype == "category" else values
        for (name, dtype), values in zip(like.dtypes.items(), x.T, strict=True)
    }
    return pd.DataFrame(columns, like.index)


def missforest(case: Case) -> pd.DataFrame:
    """Fill by MissForest (Stekhoven and Bühlmann, 2012), with forests of 100 trees.

    It starts from the means and the modes. New rows are filled by the same forests, and teach them nothing.
    """
    x = _to_matrix(case.gappy)
    gaps = np.isnan(x)
    teaches = ~gaps & (np.arange(len(x)) < case.n_fitted)[:, None]
    is_categorical = [is_category(column) for _, column in case.gappy.items()]
    columns = [j for j in gaps.sum(0).argsort(kind="stable") if gaps[:, j].any()]
    for j in columns:
        known = pd.Series(x[teaches[:, j], j])
        x[gaps[:, j], j] = known.mode()[0] if is_categorical[j] else known.mean()
    for j in columns * _FOREST_ROUNDS:
        forest_class = RandomForestClassifier if is_categorical[j] else RandomForestRegressor
        forest = forest_class(100, max_features="sqrt", random_state=0)
        others = np.delete(x, j, 1)
        forest.fit(others[teaches[:, j]], x[teaches[:, j], j])
        x[gaps[:, j], j] = forest.predict(others[gaps[:, j]])
    return _to_frame(x, case.gappy)


class LightGBM:
    """One LightGBM model for each column, stopped early on a tenth of the rows.

    LightGBM takes the gaps and the categories of the other columns as they are.
    """

    def fit(self, frame: pd.DataFrame, positions: Iterable[int] | None = None) -> Self:
        """Fit a model for the columns at these positions, or for all."""
        x = _to_matrix(frame)
        is_categorical = np.array([is_category(column) for _, column in frame.items()])
        positions = range(x.shape[1]) if positions is None else positions
        self.models = {j: self._fit_column(x, j, is_categorical) for j in positions}
        return self

    def transform(self, frame: pd.DataFrame) -> pd.DataFrame:
        x = _to_matrix(frame)
        filled = x.copy()
        for j, (model, levels) in self.models.items():
            gaps = np.isnan(x[:, j])
            if gaps.any():
                predictions = model.predict(np.delete(x[gaps], j, 1), num_threads=1)
                filled[gaps, j] = predictions if levels is None else levels[_likeliest(predictions)]
        return _to_frame(filled, frame)

    @staticmethod
    def _fit_column(x: np.ndarray, j: int, is_categorical: np.ndarray) -> tuple[Any, np.ndarray | None]:
        """Column j's model and, if it is a category, the codes of the levels that it tells apart."""
        import lightgbm as library

        rows = x[~np.isnan(x[:, j])]
        others = np.delete(rows, j, 1)
        y = rows[:, j]
        levels = None
        options: dict[str, Any] = {"num_leaves": 63 if len(y) > 10_000 else 15, "num_threads": 1}
        if is_categorical[j]:
            levels, y = np.unique(y, return_inverse=True)
            multiclass = {"objective": "multiclass", "num_class": len(levels)}
            options |= {"lambda_l2": 1} | (multiclass if len(levels) > 2 else {"objective": "binary"})
        held_out = np.random.default_rng(0).random(len(y)) < 0.1
        categorical = np.flatnonzero(np.delete(is_categorical, j)).tolist()
        train = library.Dataset(others[~held_out], y[~held_out], categorical_feature=categorical)
        validation = train.create_valid(others[held_out], y[held_out])
        stopping = library.early_stopping(10, verbose=False)
        model = library.train(options | {"verbose": -1}, train, 400, [validation], callbacks=[stopping])
        return model, levels


def _likeliest(probabilities: np.ndarray) -> np.ndarray:
    """The likeliest level of each row. Of two levels, LightGBM gives only the second's probability."""
    return probabilities.argmax(1) if probabilities.ndim == 2 else (probabilities > 0.5).astype(int)


def lightgbm(case: Case) -> pd.DataFrame:
    return LightGBM().fit(case.fitted_rows, np.flatnonzero(case.gappy.isna().any())).transform(case.gappy)
