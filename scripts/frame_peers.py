"""The peers for data frames."""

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


def _coded(frame: pd.DataFrame) -> pd.DataFrame:
    """All as floats: a level by its number, a time by its ticks."""
    coded = frame.apply(lambda own: own.cat.codes if is_category(own) else pd.to_numeric(own))
    return coded.astype(float).mask(frame.isna())


def _decoded(coded: pd.DataFrame, like: pd.DataFrame) -> pd.DataFrame:
    levels = [name for name, own in like.items() if is_category(own)]
    return coded.assign(**{name: like[name].cat.categories[coded[name].astype(int)] for name in levels})


def _gappy_columns(frame: pd.DataFrame) -> list[str]:
    counts = frame.isna().sum()
    return list(counts[counts > 0].sort_values(kind="stable").index)


def missforest(case: Case) -> pd.DataFrame:
    """Forests of 100 trees, from a start at the means and the commonest levels."""
    frame, x = case.gappy, _coded(case.gappy)
    x = x.fillna(
        {name: own.mode()[0] if is_category(frame[name]) else own.mean() for name, own in x.items()}
    )
    for name in _gappy_columns(frame) * _FOREST_ROUNDS:
        kind = RandomForestClassifier if is_category(frame[name]) else RandomForestRegressor
        gaps, others = frame[name].isna(), x.drop(columns=name)
        forest = kind(100, max_features="sqrt", random_state=0).fit(others[~gaps], x[name][~gaps])
        x.loc[gaps, name] = forest.predict(others[gaps])
    return _decoded(x, frame)


def lightgbm(case: Case) -> pd.DataFrame:
    """One model a column, which takes gaps and levels as they are, and stops by a tenth of the rows."""
    import lightgbm as library

    frame, x = case.gappy, _coded(case.gappy)
    filled = x.copy()
    for name in _gappy_columns(frame):
        gaps, others, y = frame[name].isna().to_numpy(), x.drop(columns=name), x[name].dropna().to_numpy()
        options: dict[str, Any] = {"num_leaves": 63 if len(y) > 10_000 else 15, "num_threads": 1}
        if is_category(frame[name]):
            levels, y = np.unique(y, return_inverse=True)
            options |= {"objective": "multiclass", "num_class": max(2, len(levels)), "lambda_l2": 1}
        known, aside = others.to_numpy()[~gaps], np.random.default_rng(0).random(len(y)) < 0.1
        levelled = [j for j, other in enumerate(others) if is_category(frame[other])]
        rows = library.Dataset(known[~aside], y[~aside], categorical_feature=levelled)
        model = library.train(
            options | {"verbose": -1}, rows, 400, [rows.create_valid(known[aside], y[aside])],
            callbacks=[library.early_stopping(10, verbose=False)],
        )  # fmt: skip
        guesses = np.asarray(model.predict(others.to_numpy()[gaps]))
        filled.loc[gaps, name] = levels[guesses.argmax(1)] if is_category(frame[name]) else guesses
    return _decoded(filled, frame)


def interpolation(case: Case) -> pd.DataFrame:
    """Within each unit, straight lines between numbers, and the last level carried forward."""

    def filled(column: pd.Series) -> pd.Series:
        return column.ffill().bfill() if is_category(column) else column.interpolate(limit_direction="both")

    frame, group = case.gappy.copy(), case.source.group
    for name in _gappy_columns(frame):
        frame[name] = frame[name].groupby(frame[group] if group else frame.index * 0).transform(filled)
        frame[name] = frame[name].fillna(frame[name].mode()[0]) if is_category(frame[name]) else frame[name]
    return frame


def mice(case: Case) -> list[pd.DataFrame]:
    """Draws by R's mice with trees. It needs Rscript, with the packages mice and rpart."""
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
    return [own[case.gappy.columns].reset_index(drop=True) for _, own in long.groupby(".imp")]


PEERS: dict[str, Callable[[Case], Any]] = {
    own.__name__: own for own in (missforest, lightgbm, interpolation, mice)
}
