import datetime
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from seeds import numpy_generator
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks
from support import ORCHARD, curve, measurements, punch

from conveyor import ConveyorImputer


def quick(**options):
    return ConveyorImputer("soft", **{"effort": "fast", "options": {"nodes": 4}} | options)


@pytest.fixture(scope="module")
def truth():
    t = numpy_generator(0).random(150)
    third = (3 * t).astype(int)
    start = pd.Timestamp("2020-01-01")
    return pd.DataFrame(
        {
            "id": [f"r{i}" for i in range(150)],
            "number": t.astype("float32"),
            "rain": np.maximum(0, 30 * t - 12),
            "integer": pd.array((100 * t).round(), "Int64"),
            "boolean": pd.array(t > 0.5, "boolean"),
            "word": np.array(["oak", "elm", "ash"])[third],
            "category": pd.Categorical(np.array([30, 10, 20])[third]),
            "ordered": pd.Categorical.from_codes(third, ["cold", "mild", "hot"], ordered=True),
            "date": start + pd.to_timedelta((400 * t).round(), "D"),
            "zoned": (start + pd.to_timedelta((90 * t).round(), "h")).tz_localize("Asia/Tokyo"),
            "wait": pd.to_timedelta((500 * t).round(), "min"),
            "spelt": (start + pd.to_timedelta((400 * t).round(), "D")).strftime("%d.%m.%Y"),
            "notes": [f"Seen on visit {i % 7} by the gate." for i in range(150)],
        }
    ).set_axis([(i % 9, "k") for i in range(150)])


@pytest.fixture(scope="module")
def frame(truth):
    return truth.mask(numpy_generator(1).random(truth.shape) < 0.15)


@pytest.fixture(scope="module")
def imputer(frame):
    return quick().fit(frame)


def modelled(table):
    return table.drop(columns=["id", "notes"])


@estimator_checks.parametrize_with_checks(
    [
        ConveyorImputer(effort="fast"),
        ConveyorImputer("soft", effort="fast", options={"nodes": 1, "warp": False}),
    ]
)
@pytest.mark.slow
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X .*feature names")
@pytest.mark.parametrize(
    "name",
    [
        "set_output_transform",
        "set_output_transform_pandas",
        "global_output_transform_pandas",
        "set_output_transform_polars",
        "transformer_get_feature_names_out",
        "transformer_get_feature_names_out_pandas",
        "dataframe_column_names_consistency",
    ],
)
def test_scikit_learns_checks_of_names_and_output(name):
    getattr(estimator_checks, f"check_{name}")(
        "ConveyorImputer", ConveyorImputer("linear", factors=1, shrinkage=0.1)
    )


def test_types_are_recognised(imputer):
    kinds = "id number number integer boolean category category ordered date date date date text"
    assert list(imputer.types_.values()) == kinds.split()
    assert "notes: text, left as it is" in imputer.summary()


def test_a_frame_keeps_its_index_dtypes_and_known_values(imputer, frame, truth):
    filled = imputer.transform(frame)
    pd.testing.assert_frame_equal(filled.mask(frame.isna()), frame)
    pd.testing.assert_frame_equal(filled[["id", "notes"]], frame[["id", "notes"]])
    assert not modelled(filled).isna().any(axis=None)
    for name in ("boolean", "word", "category", "ordered"):
        assert (filled[name] == truth[name])[frame[name].isna().to_numpy()].mean() > 0.85
    assert (filled["date"] - truth["date"]).abs().max() < pd.Timedelta(days=20)
    assert (filled["zoned"] - truth["zoned"]).abs().max() < pd.Timedelta(hours=5)
    assert (filled["date"] == filled["date"].dt.normalize()).all()
    assert filled["spelt"].str.fullmatch(r"\d\d\.\d\d\.202[01]").all()
    assert filled["rain"].min() >= 0


def test_fit_transform_a_pickle_and_single_rows_all_agree(imputer, frame):
    filled = imputer.transform(frame)
    pd.testing.assert_frame_equal(quick().fit_transform(frame), filled)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(imputer)).transform(frame), filled)
    pd.testing.assert_frame_equal(
        pd.concat(imputer.transform(frame[i : i + 1]) for i in range(6)), filled[:6]
    )


@pytest.mark.parametrize("gap", [None, np.nan])
def test_a_row_of_untyped_gaps(imputer, frame, gap):
    row = pd.DataFrame([dict.fromkeys(frame, gap) | {"number": 0.1}])
    assert imputer.transform(row).loc[0, ["word", "ordered", "boolean"]].tolist() == ["oak", "cold", False]


def test_unseen_levels_and_typos_are_kept_and_reported(imputer, frame):
    odd = frame.astype({"rain": object})
    odd.iloc[2, 2] = "1..5"
    odd.iloc[3, 5] = "yew"
    with pytest.warns(UserWarning, match=r"2 cells.*row 2.*'rain': '1\.\.5' is not a number"):
        filled = imputer.transform(odd)
    assert filled.iloc[2, 2] == "1..5"
    assert filled.iloc[3, 5] == "yew"


@pytest.mark.parametrize("names", ["abcde", range(5)])
def test_columns_in_another_order_are_refused(names):
    table = pd.DataFrame(curve(20).numpy(), columns=list(names))
    with pytest.raises(ValueError, match="order"):
        quick().fit(table).transform(table.iloc[:, ::-1])


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas], ids=["polars", "arrow"])
def test_polars_and_arrow_keep_their_schema_and_give_the_same_fills(frame, convert):
    plain = frame.drop(columns=["category", "ordered"]).reset_index(drop=True)  # polars loses the order
    table = convert(plain)
    expected = quick().fit_transform(plain)
    filled = quick().fit_transform(table)
    assert filled.schema == table.schema
    assert not modelled(filled.to_pandas()).isna().any(axis=None)
    np.testing.assert_allclose(filled["rain"].to_numpy(), expected["rain"], atol=1e-6)


def test_nan_is_a_gap_in_polars_too_and_exact_types_stay():
    day = datetime.date(2020, 1, 1)
    t = list(range(2, 40))
    table = pl.DataFrame(
        {
            "x": [np.nan, None, *map(float, t)],
            "price": [Decimal("0.25"), None, *(Decimal(i) + Decimal("0.25") for i in t)],
            "day": [None, day + datetime.timedelta(1), *(day + datetime.timedelta(i) for i in t)],
            "size": pl.Series([None, "a", *("ab"[i > 20] for i in t)], dtype=pl.Enum(["b", "a"])),
        }
    )
    filled = quick().fit_transform(table)
    assert filled.schema == table.schema
    assert filled[2:].equals(table[2:])
    assert filled["x"][:2].max() < 5
    assert filled["size"][0] == "a"


def test_missing_values_and_indicators():
    x = curve(60).numpy()
    x[:4, 1] = -1
    imputer = quick(missing_values=-1, add_indicator=True).fit(x)
    filled = imputer.transform(x)
    assert filled[:4, 1].min() > 900
    assert filled[:, 5].tolist() == [1] * 4 + [0] * 56
    assert imputer.get_feature_names_out()[5:].tolist() == ["missingindicator_x1"]


def test_types_and_bounds_can_be_given_by_name(frame):
    imputer = quick(types={"integer": "number", "word": ["oak", "elm", "ash"]}, bounds=(None, {"rain": 3}))
    filled = imputer.fit_transform(frame.astype({"integer": float}))
    assert imputer.types_["word"] == "ordered"
    assert (filled["integer"] % 1).any()
    fills = filled["rain"][frame["rain"].isna().to_numpy()]
    assert fills.min() >= 0
    assert 2 < fills.max() < 3


def test_repair_covers_categories(imputer, truth):
    dirty = truth.copy()
    row = int(truth["number"].to_numpy().argmin())
    dirty.iloc[row, 5] = "ash"
    assert imputer.repair(dirty).reasons.iloc[row, 5] == "Rows like this one have 'oak'."
    values, flags, scores = imputer.repair(dirty, false_alarms=0.001)
    assert flags.iloc[row].tolist() == [name == "word" for name in truth]
    assert values.iloc[row, 5] == "oak"
    assert scores.index.equals(truth.index)


def test_intervals_and_draws_are_frames_of_valid_values():
    table = pd.read_csv(ORCHARD)
    imputer = quick().fit(table)
    (low, high) = imputer.interval(table)
    (first, second) = imputer.sample(table, 2, seed=0)
    gaps = table["crop_kg"].isna()
    assert ((low["crop_kg"] < high["crop_kg"]) == gaps).all()
    differs = first["crop_kg"] != second["crop_kg"]  # Draws lie on the column's grid, so a few coincide.
    assert differs[gaps].mean() > 0.8
    assert not differs[~gaps].any()
    assert set(first["variety"]) == {"Cox", "Bramley", "Russet"}
    assert (first["girth_cm"] % 1 == 0).all()


def test_in_a_grid_search_over_a_pipeline():
    table = pd.DataFrame(punch(curve(90)).numpy()).add_prefix("c")
    columns = ColumnTransformer([("fill", ConveyorImputer("linear", shrinkage=0.05), ["c0", "c2", "c4"])])
    search = GridSearchCV(
        make_pipeline(columns, Ridge()), {"columntransformer__fill__factors": [1, 2]}, cv=2
    )
    assert search.fit(table, curve(90)[:, 0].numpy()).best_score_ > 0.9


def test_a_few_whole_numbers_get_the_likeliest_and_not_a_rare_one_between():
    rng = numpy_generator(0)
    doors = rng.choice([2, 3, 4], 600, p=[0.35, 0.03, 0.62]).astype(float)
    frame = pd.DataFrame({"doors": doors, "length": doors + 2 * rng.normal(size=600)})
    frame.loc[:199, "doors"] = np.nan
    imputer = quick().fit(frame)
    filled = imputer.transform(frame)["doors"]
    (low, high) = imputer.interval(frame, 0.05)
    assert set(filled[:200]) == {2, 4}
    assert (filled == doors)[:200].mean() > 0.62
    assert ((low["doors"] <= filled) & (filled <= high["doors"])).all()


def test_markers_and_masks_are_gaps_in_any_dtype():
    x = curve(40).numpy().astype("float32")
    frame = pd.DataFrame({"a": x[:, 0], "b": x[:, 1].round().astype("int64"), "day": range(40)})
    frame.loc[0, "a"] = np.float32(-999.9)
    frame.loc[1, "b"] = -1
    imputer = quick(missing_values=[-999.9, -1]).fit(frame)
    filled = imputer.transform(frame)
    assert (filled.dtypes == frame.dtypes).all()
    assert filled["a"].min() > -2
    assert filled["b"].min() > 900
    assert imputer.transform(frame.assign(day=np.nan))["day"].notna().all()
    x[0, 0] = -999
    assert quick().fit_transform(np.ma.masked_equal(x, -999))[0, 0] > -2


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_lists_and_long_ids_pass_through(make):
    x = punch(curve(30)).numpy()
    tags = [["x"], ["x", "y"], None] * 10
    ids = [2**60 + i for i in range(30)]
    filled = (
        quick().set_output(transform="pandas").fit_transform(make({"id": ids, "tags": tags, "a": x[:, 0]}))
    )
    assert filled["id"].tolist() == ids
    assert [None if cell is None else list(cell) for cell in filled["tags"]] == tags
    assert filled["a"].notna().all()


def test_midnights_stay_midnights_in_their_zone():
    days = pd.date_range("2024-03-01", periods=60, tz="Europe/Berlin")
    frame = pd.DataFrame({"day": days.where(np.arange(60) % 5 > 0), "x": np.arange(60) ** 0.5})
    assert (quick().fit_transform(frame)["day"].dt.hour == 0).all()


def test_periods_sparse_and_arrow_columns_and_repeated_names_are_kept():
    frame = measurements()
    gaps = np.arange(60) % 9 == 4
    months = pd.Series(pd.PeriodIndex.from_ordinals((frame.a * 4).round().astype(int), freq="Q"))
    kinds = pd.Series(np.where(frame.a > 10, "big", "small"))
    truth = [
        months,
        frame.c.astype("Sparse[float64]"),
        (frame.a * 9).round().astype("int16[pyarrow]"),
        kinds.astype(pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
        kinds.astype("string[pyarrow]"),
    ]
    gappy = [column.iloc[~gaps].reindex(frame.index) for column in truth]
    table = pd.concat([frame, *gappy], axis=1).set_axis([*"abcaaxyz"], axis=1)
    imputer = ConveyorImputer(effort="fast")
    filled = imputer.fit_transform(table)
    assert list(filled.dtypes) == list(table.dtypes)
    assert list(filled) == list(imputer.get_feature_names_out()) == list(table)
    assert not filled.isna().to_numpy().any()
    assert np.abs(filled.iloc[:, 3].array.asi8 - months.array.asi8).max() <= 2
    assert np.abs(np.array(filled.iloc[:, 4]) - frame.c).max() < 1
