"""Options for studies, angles, and pooling."""

import numpy as np
import pandas as pd
import pytest
from ruled_tables import cars, fast, hide, quick, with_outages, workers
from scipy import stats
from seeds import numpy_generator
from support import QUICKLY

import conveyor
from conveyor.exceptions import DataError, OptionError

PANEL = {"group": "car", "time": "date"}


def test_an_ignored_column_neither_predicts_nor_changes_nor_has_to_be_there(command):
    frame = hide(workers().drop(columns="commute"), ["hours", "employed"])
    imputer = quick(ignore=["employed"]).fit(frame)
    filled = imputer.transform(frame)
    without = frame.drop(columns="employed")
    assert filled.employed.equals(frame.employed)
    assert filled.drop(columns="employed").equals(quick().fit_transform(without))
    assert imputer.transform(without).equals(filled.drop(columns="employed"))
    assert imputer.repair(frame).values.employed.equals(frame.employed)

    frame.to_csv("in.csv", index=False)
    command("fill", "in.csv", "--ignore", "employed", "--independent", "-o", "out.csv", *QUICKLY)
    assert pd.read_csv("out.csv").hours.equals(filled.hours)
    command("fit", "in.csv", "-o", "model", *QUICKLY)
    assert (
        "has learnt from"
        in command("fill", "in.csv", "--model", "model", "--ignore", "employed", status=1).err
    )
    with pytest.raises(OptionError, match="Did you mean 'employed'"):
        quick(ignore="employd").fit(frame)


def test_past_only_uses_no_later_row():
    frame = with_outages(cars().assign(colour=lambda it: it.car.map(ord) % 3), "odometer")
    frame = hide(frame, ["fuel", "colour"], 0.4)
    imputer = quick(past_only=True, **PANEL).fit(frame)
    whole = [imputer.transform(frame), *imputer.interval(frame)]
    for day in frame.date[[0, 9, 10, 37]]:
        so_far = frame[frame.date <= day]
        for part, expected in zip(
            (imputer.transform(so_far), *imputer.interval(so_far)), whole, strict=True
        ):
            pd.testing.assert_frame_equal(part, expected.loc[so_far.index])
    assert (whole[0].odometer - cars().odometer).abs().quantile(0.95) < 200
    with pytest.raises(OptionError, match="which rows are later"):
        quick(past_only=True, group="car").fit(frame)


@pytest.mark.parametrize(("past_only", "blank"), [(False, [20, 21, 22, 23]), (True, [23])])
def test_max_gap_leaves_longer_outages_blank(past_only, blank):
    frame = cars()
    frame.loc[[5, 6, 7, 20, 21, 22, 23, 78, 79, 80, 81], "fuel"] = np.nan
    shuffled = frame.sample(frac=1, random_state=0)
    imputer = quick(max_gap=3, past_only=past_only, **PANEL).fit(shuffled)
    for table in (imputer.transform(shuffled), *imputer.interval(shuffled), *imputer.sample(shuffled, 1)):
        assert sorted(table.index[table.fuel.isna()]) == blank


def test_the_command_notes_long_outages_absent_periods_and_zeros(command):
    frame = cars().assign(toll=lambda it: (it.fuel > 40) * it.fuel.round())
    frame = hide(frame, ["toll"], 0.05).drop(index=[10, 11, 200])
    frame.loc[30:35, "fuel"] = np.nan
    frame.to_csv("in.csv", index=False)
    words = ("fill", "in.csv", "-o", "out.csv", "--group", "car", "--time", "date", *QUICKLY)
    said = command(*words, "--max-gap", 5).err
    assert pd.read_csv("out.csv").fuel.isna().sum() == 6
    assert "Left 6 gaps in 'fuel' blank" in said
    assert "3 periods of 'date' are absent" in said
    assert "Most cells of 'toll' are zero" in said
    assert "are zero" not in command(*words, "--draws", 1).err


def winds(rows=900):
    """A wind that wanders round the whole compass."""
    rng = numpy_generator(0)
    direction = rng.normal(2, 9, rows).cumsum().round() % 360
    frame = pd.DataFrame(
        {"time": pd.date_range("2022-01-01", periods=rows, freq="h"), "wind_dir": direction}
    )
    return frame.assign(speed=rng.gamma(4, 1, rows).round(1))


def arc(first, second):
    return (second - first) % 360


def test_an_angle_is_filled_the_short_way_round():
    truth = winds()
    gappy = with_outages(truth, "wind_dir", length=3)
    gaps = gappy.wind_dir.isna()
    imputer = fast(time="time").fit(gappy)
    assert imputer.types_["wind_dir"] == "angle"
    for table, limit in ((imputer.transform(gappy), 9), (imputer.sample(gappy, 1, seed=0)[0], 16)):
        assert table.wind_dir.isin(range(360)).all()
        assert (arc(truth.wind_dir - 180, table.wind_dir) - 180).abs()[gaps].mean() < limit
    low, high = (end.wind_dir for end in imputer.interval(gappy))
    assert (arc(low, truth.wind_dir) <= arc(low, high))[gaps].mean() == pytest.approx(0.9, abs=0.08)


def test_an_angle_is_told_by_its_row_and_keeps_its_convention():
    rng = numpy_generator(0)
    radians = rng.uniform(-np.pi, np.pi, 500)
    frame = pd.DataFrame({"east": np.sin(radians), "north": np.cos(radians)}) + rng.normal(0, 0.1, (500, 2))
    frame["x"] = np.degrees(radians).round(1)
    gappy = hide(frame, ["x"])
    imputer = fast(types={"x": "angle"}).fit(gappy)
    filled = imputer.transform(gappy).x
    assert filled.between(-180, 180).all()
    assert (arc(frame.x - 180, filled) - 180).abs().max() < 30
    assert imputer.to_frame(imputer.to_tensor(frame)).x.tolist() == pytest.approx(frame.x.tolist())
    low, high = (end.x for end in imputer.interval(gappy))
    assert (arc(low, frame.x) <= arc(low, high))[gappy.x.isna()].mean() == pytest.approx(0.9, abs=0.1)


@pytest.mark.parametrize(("name", "high"), [("angle", 90), ("heading", 3000), ("price", 360)])
def test_other_numbers_are_no_angles(name, high):
    frame = pd.DataFrame({name: np.linspace(0.5, high, 40), "x": np.arange(40) % 7})
    assert quick().fit(frame).types_[name] == "number"


ESTIMATES = [1.12, 0.87, 1.31, 0.95, 1.04]
VARIANCES = [0.041, 0.038, 0.052, 0.044, 0.047]


@pytest.mark.parametrize(
    ("df", "expected_df", "high"),
    [(20, 6.90394077856061, 1.7236753819807), (None, 20.9864334283207, 1.64181322151143)],
)
def test_pool_agrees_with_mice(df, expected_df, high):
    """The expected values are those of `pool.scalar` in R's mice 3.19.0."""
    pooled = conveyor.pool(ESTIMATES, VARIANCES, df)
    results = (pooled.estimate, pooled.std_error, pooled.df, pooled.interval(0.95)[1])
    assert results == pytest.approx((1.058, 0.28072050156695, expected_df, high), rel=1e-10)
    assert conveyor.pool([1] * 5, VARIANCES, 20).df == pytest.approx(18.260869565217)


def test_pool_keeps_labels_and_refuses_what_it_cannot_use():
    estimates = [pd.Series({"a": estimate, "b": 2.0}) for estimate in ESTIMATES]
    variances = [pd.Series({"b": 0.25, "a": variance}) for variance in VARIANCES]
    pooled = conveyor.pool(estimates, variances)
    assert pooled.std_error.to_dict() == pytest.approx(
        {"a": conveyor.pool(ESTIMATES, VARIANCES).std_error, "b": 0.5}
    )
    assert pooled.interval(0.9)[1]["b"] == pytest.approx(2 + 0.5 * stats.norm.ppf(0.95))
    for bad in (([1], [1]), ([1, 2], [1, 1, 1]), ([1, 2], [1, -1]), ([1, np.nan], [1, 1])):
        with pytest.raises(DataError):
            conveyor.pool(*bad)
    with pytest.raises(OptionError, match="df"):
        conveyor.pool(ESTIMATES, VARIANCES, df=0)
