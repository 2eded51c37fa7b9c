"""The peers on panels and series."""

import pandas as pd

from benchmarks.harness.cases import Case, is_category


def interpolation(case: Case) -> pd.DataFrame:
    """Interpolate numbers linearly within each group, and carry the last level forward."""

    def filled(column: pd.Series) -> pd.Series:
        return column.ffill().bfill() if is_category(column) else column.interpolate(limit_direction="both")

    frame = case.gappy.copy()
    group = case.source.group
    for name in frame.columns[frame.isna().any()]:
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
