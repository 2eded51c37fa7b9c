"""What a date tells: its cycles, its parts, the steps of its calendar, and the keys of a series."""

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from seeds import numpy_generator
from support import QUICKLY

import conveyor
from conveyor import ConveyorImputer
from conveyor.model.panel.index import PanelIndex, SortedPanel
from conveyor.model.panel.interpolation import Interpolator
from conveyor.model.panel.seasons import Season

QUICK = {"method": "linear", "factors": 2, "shrinkage": 0.05}


def hidden(frame, name, share=0.15):
    return frame.assign(**{name: frame[name].mask(numpy_generator(9).random(len(frame)) < share)})


def fill(frame, **options):
    return ConveyorImputer(effort="fast", **options).fit_transform(frame)


def trips(zone=None):
    """Trips at random times, which take longer in the rush hours of working days."""
    rng = numpy_generator(0)
    start = pd.Timestamp("2024-01-01", tz=zone) + pd.to_timedelta(rng.integers(0, 300 * 1440, 2000), "min")
    is_rush = start.hour.isin([7, 8, 9]) & (start.weekday < 5)
    km = rng.uniform(2, 10, 2000)
    return pd.DataFrame(
        {"start": start, "km": km, "minutes": 2 * km + 15 * is_rush + rng.normal(0, 1, 2000)}
    )


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_independent_rows_learn_from_the_hour_and_the_weekday(zone, tmp_path):
    truth = trips(zone)
    gappy = hidden(hidden(truth, "minutes")[::-1], "start", 0.02)[::-1]
    imputer = ConveyorImputer(effort="fast").fit(gappy)
    filled = imputer.transform(gappy)
    cells = gappy.minutes.isna() & gappy.start.notna()
    names = imputer.to_module().feature_names
    assert "cos hour(start)" in names
    assert "cos month(start)" not in names
    # Without the calendar, the error is 4.4.
    assert (filled.minutes - truth.minutes)[cells].std() < 2.6
    record = gappy[cells].iloc[0].to_dict()
    assert imputer.fill_record(record)["minutes"] == pytest.approx(filled.minutes[cells].iloc[0], abs=1e-3)


@pytest.mark.slow
def test_an_exported_graph_computes_the_cycles_itself(tmp_path):
    gappy = hidden(trips("Europe/Oslo"), "minutes")
    imputer = ConveyorImputer(**QUICK).fit(gappy)
    conveyor.export(imputer, tmp_path / "model.onnx")
    days = (gappy.start - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    inputs = {name: column.to_numpy(float) for name, column in gappy.assign(start=days).items()}
    (minutes,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(["minutes_filled"], inputs)
    assert imputer.to_tensor(gappy).shape[1] > 3
    np.testing.assert_allclose(minutes, imputer.transform(gappy).minutes, atol=1e-4)


def test_a_date_that_tells_nothing_stays_one_column():
    frame = trips().assign(minutes=lambda frame: 2 * frame.km + np.sin(9 * frame.km))
    assert ConveyorImputer(**QUICK).fit(frame).to_tensor(frame).shape[1] == 3


@pytest.mark.parametrize(
    ("part", "cells"),
    [
        ("weekday", lambda times: times.day_name()),
        ("weekday", lambda times: np.where(times.weekday > 4, "yes", "no")),
        ("month", lambda times: times.month_name()),
        ("hour", lambda times: times.hour.astype(float)),
    ],
)
def test_a_part_of_a_date_agrees_with_it_whichever_was_lost(part, cells):
    truth = trips("Asia/Tokyo")[:500]
    truth = truth.assign(named=cells(pd.DatetimeIndex(truth.start)))
    gappy = hidden(hidden(truth, "named")[::-1], "start")[::-1]
    imputer = ConveyorImputer(**QUICK).fit(gappy)
    filled = imputer.transform(gappy)
    assert f"{part}(start) -> named" in imputer.rules_
    assert filled.named.tolist() == list(cells(pd.DatetimeIndex(filled.start)))
    again = ConveyorImputer(**QUICK, rules=imputer.rules_, find_rules=False).fit_transform(gappy)
    pd.testing.assert_frame_equal(again, filled)


def test_an_outage_follows_each_groups_own_day():
    rng = numpy_generator(0)
    frame = pd.MultiIndex.from_product(
        [range(4), pd.date_range("2024-01-01", periods=24 * 30, freq="h")], names=["shop", "time"]
    ).to_frame(index=False)
    is_open = (frame.time.dt.hour - 3 * frame.shop).between(4, 12)
    truth = pd.Series(np.where(is_open, rng.poisson(60, len(frame)), 0))
    gaps = frame.index % 200 >= 170
    filled = fill(frame.assign(visitors=truth.mask(gaps)), group="shop", time="time").visitors
    by_hour = truth.mask(gaps).groupby([frame.shop, frame.time.dt.hour]).transform("mean")
    assert (filled - truth)[gaps].abs().mean() < 1.3 * (by_hour - truth)[gaps].abs().mean()


def test_with_only_the_past_no_seasonal_estimate_depends_on_a_later_row():
    rng = numpy_generator(0)
    known = rng.random(200) > 0.2
    cells = rng.normal(size=(200, 1)) * known[:, None]
    panel = SortedPanel(PanelIndex(np.zeros(200, int), np.arange(200.0)), None, is_past_only=True)
    season = Season.of(panel, 12, "")
    changed = np.r_[cells[:120], 2 * cells[120:]]
    before, after = (season.estimates(Interpolator(panel, known), each) for each in (cells, changed))
    np.testing.assert_allclose(after[:, :121], before[:, :121], atol=1e-9)
    assert np.abs(after - before)[:, 121:].max() > 0.1


def test_a_price_holds_between_equal_neighbours():
    rng = numpy_generator(0)
    changes = rng.choice([-0.5, 0.5, 1], (8, 100)) * (rng.random((8, 100)) < 0.05)
    frame = pd.DataFrame({"product": np.repeat([*"ABCDEFGH"], 100), "week": np.tile(np.arange(100), 8)})
    frame["price"] = (9.99 + changes.cumsum(1)).ravel().round(2)
    gappy = hidden(frame.assign(units=rng.poisson(400 / frame.price)), "price")
    by_product = gappy.groupby("product").price
    is_steady = gappy.price.isna() & (by_product.ffill() == by_product.bfill())
    filled = fill(gappy, group="product", time="week")
    assert filled.price[is_steady].tolist() == by_product.ffill()[is_steady].tolist()


CALENDARS = {
    "weekdays": pd.bdate_range("2021-01-04", periods=300),
    "latest first": pd.bdate_range("2021-01-04", periods=300)[::-1],
    "Sunday to Thursday": pd.bdate_range(
        "2021-01-03", periods=300, freq="C", weekmask="Sun Mon Tue Wed Thu"
    ),
    "in a zone": pd.bdate_range("2021-01-04", periods=300, tz="Asia/Jerusalem"),
    "office hours": pd.date_range("2021-01-04", periods=300, freq="bh"),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_a_lost_date_gets_its_place_in_the_calendar(name):
    truth = pd.DataFrame({"date": CALENDARS[name], "close": numpy_generator(0).normal(size=300)})
    filled = ConveyorImputer(**QUICK).fit_transform(hidden(truth, "date"))
    pd.testing.assert_series_equal(filled.date, truth.date)


def test_beside_holidays_a_lost_date_is_a_weekday_between_its_neighbours():
    dates = CALENDARS["weekdays"].delete(np.arange(10, 300, 17))
    frame = pd.DataFrame({"date": dates, "close": numpy_generator(0).normal(size=len(dates))})
    filled = ConveyorImputer(**QUICK).fit_transform(hidden(frame, "date", 0.25)).date
    assert (filled.diff().dropna() > pd.Timedelta(0)).all()
    assert filled.dt.weekday.max() == 4


def stocks():
    rng = numpy_generator(0)
    keys = pd.MultiIndex.from_product(
        [[*"ABCD"], ["milk", "tea", "rice"], range(30)], names=["store", "item", "week"]
    )
    stock = rng.uniform(150, 500, (12, 1)) + rng.normal(0, 8, (12, 30)).cumsum(1)
    return pd.DataFrame({"stock": stock.ravel().round(), "noise": rng.normal(size=360).round(2)}, keys)


def test_a_group_may_be_several_columns(command):
    truth = stocks().reset_index()
    gappy = hidden(truth, "stock")
    imputer = ConveyorImputer(**QUICK, group=["store", "item"], time="week").fit(gappy)
    filled = imputer.transform(gappy)
    assert (filled.stock - truth.stock).abs().max() < 40
    assert "of the same 'store' and 'item'" in imputer.summary()

    imputer.save("model")
    gappy[gappy.columns[::-1]].to_csv("in.csv", index=False)
    command("fill", "in.csv", "-o", "stored.csv", "--model", "model")
    command(
        "fill",
        "in.csv",
        "-o",
        "flags.csv",
        "--group",
        "store",
        "--group",
        "item",
        "--time",
        "week",
        *QUICKLY,
    )
    assert pd.read_csv("stored.csv").stock.tolist() == filled.stock.tolist()
    assert (pd.read_csv("flags.csv").stock - truth.stock).abs().max() < 40


def test_the_group_and_the_time_may_be_a_frames_index(tmp_path):
    gappy = hidden(stocks(), "stock")
    keys = {"group": ["store", "item"], "time": "week"}
    as_columns = gappy.reset_index()[["stock", "noise", "store", "item", "week"]]
    expected = ConveyorImputer(**QUICK, **keys).fit_transform(as_columns).set_index(gappy.index.names)
    imputer = ConveyorImputer(**QUICK, **keys).fit(gappy)
    imputer.save(tmp_path / "model")
    loaded = ConveyorImputer.load(tmp_path / "model")

    pd.testing.assert_frame_equal(imputer.transform(gappy), expected)
    pd.testing.assert_frame_equal(loaded.transform(gappy), expected)
    assert loaded.transform(as_columns).stock.tolist() == expected.stock.tolist()
    assert imputer.get_feature_names_out().tolist() == ["stock", "noise"]
    repair = imputer.repair(gappy)
    for result in (
        repair.values,
        repair.flags,
        repair.reasons,
        *imputer.interval(gappy),
        *imputer.sample(gappy, 1),
    ):
        assert result.index.equals(gappy.index)
        assert result.columns.equals(gappy.columns)
    with pytest.raises(conveyor.exceptions.DataError, match="needs the column"):
        imputer.transform(gappy.reset_index(drop=True))


def test_an_index_of_dates_without_a_name_is_called_index():
    truth = pd.DataFrame({"level": np.sin(np.arange(200) / 9)}, pd.date_range("2024-01-01", periods=200))
    filled = ConveyorImputer(**QUICK, time="index").fit_transform(hidden(truth, "level"))
    assert (filled - truth).abs().mean().item() < 0.005


@pytest.mark.parametrize(
    "flags",
    [
        ["--time", "noise", "--time", "week"],
        ["--robust", "--no-robust"],
        ["--type", "week=number", "--type", "week=integer"],
        ["--bounds", "stock=0:", "--bounds", "stock=1:"],
    ],
)
def test_a_flag_that_is_given_twice_is_not_dropped_silently(flags, command):
    stocks().to_csv("in.csv")
    assert "is given twice" in command("fill", "in.csv", *flags, *QUICKLY).err
    assert "is given twice" not in command("fill", "in.csv", *flags[: len(flags) // 2], *QUICKLY).err
