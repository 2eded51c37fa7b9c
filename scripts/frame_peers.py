"""The imputers that Conveyor is compared with on data frames."""

import io
import subprocess
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from frame_cases import Case, is_category
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

DRAWS = 5
_FOREST_ROUNDS = 4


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


def lightgbm(case: Case) -> pd.DataFrame:
    """Fill by one LightGBM model for each column, stopped early on a tenth of the rows.

    LightGBM takes the gaps and the categories of the other columns as they are.
    """
    import lightgbm as library

    frame = case.gappy
    x = _encoded(frame)
    filled = x.copy()
    for name in _gappy_columns(frame):
        gaps = frame[name].isna().to_numpy()
        others = x.drop(columns=name)
        y = x[name].dropna().to_numpy()
        options: dict[str, Any] = {"num_leaves": 63 if len(y) > 10_000 else 15, "num_threads": 1}
        if is_category(frame[name]):
            levels, y = np.unique(y, return_inverse=True)
            options |= {"objective": "multiclass", "num_class": max(2, len(levels)), "lambda_l2": 1}
        known = others.to_numpy()[~gaps]
        held_out = np.random.default_rng(0).random(len(y)) < 0.1
        categorical = [j for j, other in enumerate(others) if is_category(frame[other])]
        rows = library.Dataset(known[~held_out], y[~held_out], categorical_feature=categorical)
        validation = rows.create_valid(known[held_out], y[held_out])
        stopping = library.early_stopping(10, verbose=False)
        model = library.train(options | {"verbose": -1}, rows, 400, [validation], callbacks=[stopping])
        predictions = np.asarray(model.predict(others.to_numpy()[gaps]))
        filled.loc[gaps, name] = levels[predictions.argmax(1)] if is_category(frame[name]) else predictions
    return _decoded(filled, frame)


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
    peer.__name__: peer for peer in (missforest, lightgbm, interpolation, mice)
}
