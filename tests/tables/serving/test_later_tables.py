"""A service's tables differ from the fit's: in their columns' order, their containers and their dates."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import measurements

import conveyor
from conveyor import ConveyorImputer
from conveyor.exceptions import DataError

QUICK = {"method": "linear", "factors": 1, "shrinkage": 0.05}
FRAME = measurements()


def reloaded(imputer, way, folder):
    if way == "imputer":
        imputer.save(folder / "model")
    else:
        conveyor.save(imputer.model_, folder / "model")
    return ConveyorImputer.load(folder / "model")


ways = pytest.mark.parametrize("way", ["imputer", "model"])


@ways
@pytest.mark.parametrize("output", [None, "pandas", "polars"])
@pytest.mark.parametrize("further", [{}, {"request": np.inf}, {"note": "text"}])
def test_a_loaded_model_finds_its_columns_by_name(tmp_path, way, output, further):
    imputer = ConveyorImputer(**QUICK).fit(FRAME)
    expected = imputer.transform(FRAME).assign(**further)
    order = [*further, "b", "c", "a"]
    loaded = reloaded(imputer, way, tmp_path).set_output(transform=output)
    filled = loaded.transform(FRAME.assign(**further)[order])
    pd.testing.assert_frame_equal(filled.to_pandas() if output == "polars" else filled, expected[order])


@ways
def test_so_do_its_other_operations_and_an_absent_column_is_named(tmp_path, way):
    imputer = ConveyorImputer(**QUICK).fit(FRAME)
    loaded = reloaded(imputer, way, tmp_path)
    later = FRAME.assign(request=1)[["request", "b", "c", "a"]]
    pd.testing.assert_frame_equal(loaded.interval(later)[1][[*"abc"]], imputer.interval(FRAME)[1])
    pd.testing.assert_frame_equal(loaded.repair(later).values[[*"abc"]], imputer.repair(FRAME).values)
    pd.testing.assert_frame_equal(loaded.transform(later[3:4])[[*"abc"]], imputer.transform(FRAME[3:4]))
    with pytest.raises(DataError, match=r"needs the columns? 'c'"):
        loaded.transform(later.drop(columns="c"))


def test_set_output_names_the_columns_of_a_table_without_its_ignored_target():
    imputer = (
        ConveyorImputer(ignore=["a"], add_indicator=True, **QUICK).set_output(transform="pandas").fit(FRAME)
    )
    expected = imputer.transform(FRAME).drop(columns="a")
    pd.testing.assert_frame_equal(imputer.transform(FRAME.drop(columns="a")), expected)


@pytest.mark.parametrize("container", [pa.Table, pa.RecordBatch])
def test_arrow_data_keeps_its_container_and_its_metadata(container):
    schema = pa.schema(
        [pa.field(name, pa.float64(), metadata={"unit": name}) for name in FRAME], {"by": "us"}
    )
    table = container.from_pydict({name: pa.array(FRAME[name]) for name in FRAME}, schema=schema)
    imputer = ConveyorImputer(**QUICK).fit(table)
    for result in (imputer.transform(table), imputer.interval(table)[0], imputer.repair(table).values):
        assert type(result) is container
        assert result.schema.equals(schema, check_metadata=True)
        assert result["b"].null_count == 0


def test_a_lazy_frame_is_told_to_collect():
    with pytest.raises(DataError, match=r"collect\(\)"):
        ConveyorImputer(**QUICK).fit(FRAME).transform(pl.from_pandas(FRAME).lazy())


def with_times(zone):
    times = pd.Timestamp("2024-03-01", tz=zone) + pd.to_timedelta(FRAME.a, "h").dt.round("s")
    return FRAME.assign(when=times.mask(FRAME.index % 9 == 0))


@ways
@pytest.mark.parametrize(("fitted_zone", "later_zone"), [("Asia/Tokyo", None), (None, "Asia/Tokyo")])
def test_times_with_and_without_a_zone_are_not_mixed(tmp_path, way, fitted_zone, later_zone):
    imputer = reloaded(ConveyorImputer(**QUICK).fit(with_times(fitted_zone)), way, tmp_path)
    later = with_times(later_zone)
    for table in (later, pa.Table.from_pandas(later), pl.from_pandas(later)):
        with pytest.raises(DataError, match=r"times in 'when' have (no|a) zone"):
            imputer.transform(table)
    with pytest.raises(DataError, match="zone"):
        imputer.fill_record(later.iloc[1].to_dict())


def test_another_zone_means_the_same_moments():
    frame = with_times("Asia/Tokyo")
    imputer = ConveyorImputer(**QUICK).fit(frame)
    filled = imputer.transform(frame.assign(when=frame.when.dt.tz_convert("UTC")))
    assert str(filled.when.dt.tz) == "UTC"
    assert (filled.when == imputer.transform(frame).when).all()


def with_days():
    days = [datetime.date(2020, 1, 1) + datetime.timedelta(round(30 * a)) for a in FRAME.a]
    return FRAME.assign(day=pd.Series(days).mask(FRAME.index % 9 == 0, None))


@pytest.mark.parametrize("rows", [slice(None), slice(1)], ids=["some known", "all gaps"])
def test_dates_that_have_become_text_come_back_as_text(rows):
    frame = with_days()
    imputer = ConveyorImputer(**QUICK).fit(frame)
    filled = imputer.transform(frame.astype({"day": "string"})[rows])
    pd.testing.assert_frame_equal(filled, imputer.transform(frame[rows]).astype({"day": "string"}))


def test_text_that_has_become_dates_comes_back_as_dates():
    as_text = with_days().astype({"day": "string"})
    imputer = ConveyorImputer(**QUICK).fit(as_text)
    filled = imputer.transform(as_text.assign(day=pd.to_datetime(as_text.day)))
    assert filled.day.dtype.kind == "M"
    np.testing.assert_array_equal(filled.day.dt.strftime("%Y-%m-%d"), imputer.transform(as_text).day)


@pytest.mark.parametrize(("fitted_zone", "suffix"), [("UTC", ""), (None, "+09:00"), (None, "Z")])
def test_text_with_a_zone_and_times_without_one_are_not_mixed(fitted_zone, suffix):
    times = pd.date_range("2024-03-01", periods=len(FRAME), freq="5h", tz=fitted_zone)
    imputer = ConveyorImputer(**QUICK).fit(FRAME.assign(time=times))
    with pytest.raises(DataError, match="could be off by hours"):
        imputer.transform(FRAME.assign(time=times.strftime("%Y-%m-%d %H:%M:%S") + suffix))
