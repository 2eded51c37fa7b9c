"""The imputers that Conveyor is compared with on data frames."""

import io
import subprocess
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
import pandas as pd
from frame_cases import Case, is_category
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

DRAWS = 5
_FOREST_ROUNDS = 4
_SOFTIMPUTE_STEPS = 25


def _encoded(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame as floats, with ordinal codes for the levels and ticks for the times."""
    encoded = frame.apply(lambda column: column.cat.codes if is_category(column) else pd.to_numeric(column))
    return encoded.astype(float).mask(frame.isna())


def _decoded(encoded: pd.DataFrame, like: pd.DataFrame) -> pd.DataFrame:
    levels = [name for name, column in like.items() if is_category(column)]
    return encoded.assign(**{name: like[name].cat.categories[encoded[name].astype(int)] for name in levels})


def _gappy_columns(frame: pd.DataFrame) -> list[str]:
    counts = frame.isna().sum()
    return list(counts[counts > 0].sort_values(kind="stable").index)


def missforest(case: Case) -> pd.DataFrame:
    """Fill by MissForest, with forests of 100 trees, from a start at the means and the modes."""
    frame = case.gappy
    x = _encoded(frame)
    initial = {name: x[name].mode()[0] if is_category(frame[name]) else x[name].mean() for name in x}
    x = x.fillna(initial)
    for name in _gappy_columns(frame) * _FOREST_ROUNDS:
        forest_class = RandomForestClassifier if is_category(frame[name]) else RandomForestRegressor
        gaps = frame[name].isna()
        others = x.drop(columns=name)
        forest = forest_class(100, max_features="sqrt", random_state=0).fit(others[~gaps], x[name][~gaps])
        x.loc[gaps, name] = forest.predict(others[gaps])
    return _decoded(x, frame)


class LightGBM:
    """One LightGBM model for each column, stopped early on a tenth of the rows.

    LightGBM takes the gaps and the categories of the other columns as they are.
    """

    def fit(self, frame: pd.DataFrame, positions: Iterable[int] | None = None) -> Self:
        """Fit a model for the columns at these positions, or for all."""
        x = self._to_matrix(frame)
        is_categorical = np.array([is_category(column) for _, column in frame.items()])
        positions = range(x.shape[1]) if positions is None else positions
        self.models = {j: self._fit_column(x, j, is_categorical) for j in positions}
        return self

    def transform(self, frame: pd.DataFrame) -> pd.DataFrame:
        x = self._to_matrix(frame)
        filled = x.copy()
        for j, (model, levels) in self.models.items():
            gaps = np.isnan(x[:, j])
            if gaps.any():
                predictions = model.predict(np.delete(x[gaps], j, 1), num_threads=1)
                filled[gaps, j] = predictions if levels is None else levels[_likeliest(predictions)]
        columns = {
            name: pd.Categorical.from_codes(values.astype(int), dtype=dtype)
            if dtype == "category"
            else values
            for (name, dtype), values in zip(frame.dtypes.items(), filled.T, strict=True)
        }
        return pd.DataFrame(columns, frame.index)

    @staticmethod
    def _to_matrix(frame: pd.DataFrame) -> np.ndarray:
        def numbers(column: pd.Series) -> np.ndarray:
            if not is_category(column):
                return np.asarray(column.array, float) if column.dtype.kind != "M" else column.astype(int)
            codes = column.array.codes
            return np.where(codes < 0, np.nan, codes)

        return np.column_stack([numbers(column) for _, column in frame.items()])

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
    frame = case.gappy
    return LightGBM().fit(frame, np.flatnonzero(frame.isna().any())).transform(frame)


def softimpute(case: Case) -> pd.DataFrame:
    """Fill by SoftImpute (Mazumder, Hastie and Tibshirani, 2010), on standardised numbers.

    Its threshold is halved nine times with warm starts, and a tenth of the known cells choose among those.
    """
    frame = case.gappy
    z = ((frame - frame.mean()) / frame.std().replace(0, 1)).to_numpy()
    is_known = ~np.isnan(z)
    held_out = is_known & (np.random.default_rng(0).random(z.shape) < 0.1)

    def iterate(estimate: np.ndarray, cells: np.ndarray, threshold: float) -> np.ndarray:
        for _ in range(_SOFTIMPUTE_STEPS):
            left, singular_values, right = np.linalg.svd(np.where(cells, z, estimate), full_matrices=False)
            estimate = (left * (singular_values - threshold).clip(0)) @ right
        return estimate

    threshold = float(np.linalg.norm(np.nan_to_num(z), 2))
    estimate = np.zeros_like(z)
    path = {}
    for _ in range(9):
        threshold /= 2
        estimate = path[threshold] = iterate(estimate, is_known & ~held_out, threshold)
    best = min(path, key=lambda threshold: np.square(path[threshold] - z)[held_out].sum())
    fills = pd.DataFrame(iterate(path[best], is_known, best), frame.index, frame.columns)
    return frame.fillna((fills * frame.std() + frame.mean()).clip(frame.min(), frame.max(), axis=1))


def interpolation(case: Case) -> pd.DataFrame:
    """Interpolate numbers linearly within each group, and carry the last level forward."""

    def filled(column: pd.Series) -> pd.Series:
        return column.ffill().bfill() if is_category(column) else column.interpolate(limit_direction="both")

    frame = case.gappy.copy()
    group = case.source.group
    for name in _gappy_columns(frame):
        frame[name] = frame[name].groupby(frame[group] if group else frame.index * 0).transform(filled)
        if is_category(frame[name]):
            frame[name] = frame[name].fillna(frame[name].mode()[0])
    return frame


def same_hour(case: Case) -> pd.DataFrame:
    """Fill numbers with the mean of the same time of day and weekday."""
    times = case.gappy[case.source.time].dt
    numbers = case.gappy.select_dtypes("number")
    means = numbers.groupby([times.weekday, times.time]).transform("mean")
    return case.gappy.fillna(means).fillna(interpolation(case))


def seasonal(case: Case) -> pd.DataFrame:
    """Take a daily and a weekly season out by MSTL, interpolate the rest, and put the seasons back.

    It starts from `same_hour`, and decomposes twice. It needs statsmodels.
    """
    from statsmodels.tsa.seasonal import MSTL

    frame = same_hour(case).set_index(case.source.time)
    step = frame.index.to_series().diff().median()
    day = pd.Timedelta(days=1) // step
    for name in frame.select_dtypes("number"):
        known = case.gappy.set_index(case.source.time)[name].asfreq(step)
        filled = frame[name].asfreq(step).interpolate()
        for _ in range(2):
            season = MSTL(filled, periods=(day, 7 * day)).fit().seasonal.sum(axis=1)
            filled = (known - season).interpolate(limit_direction="both") + season
        frame[name] = filled
    return frame.reset_index()


def mice(case: Case) -> list[pd.DataFrame]:
    """Draw imputations by R's mice with CART. It needs Rscript, with the packages mice and rpart."""
    program = (
        'x <- read.csv(file("stdin"), na.strings = "", stringsAsFactors = TRUE);'
        f'drawn <- mice::mice(x, m = {DRAWS}, method = "cart", seed = 1,'
        " printFlag = FALSE, remove.collinear = FALSE);"
        'write.csv(mice::complete(drawn, "long"), row.names = FALSE)'
    )
    text = subprocess.check_output(
        ["Rscript", "-e", program], input=case.gappy.to_csv(index=False), text=True
    )
    long = pd.read_csv(io.StringIO(text), keep_default_na=False)
    return [draw[case.gappy.columns].reset_index(drop=True) for _, draw in long.groupby(".imp")]


PEERS: dict[str, Callable[[Case], Any]] = {
    peer.__name__: peer
    for peer in (missforest, lightgbm, softimpute, interpolation, same_hour, seasonal, mice)
}
