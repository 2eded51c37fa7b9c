"""Frames of pandas, polars and Arrow are read and edited by whole columns."""

import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from seeds import numpy_generator

from conveyor import ConveyorImputer
from conveyor.exceptions import DataWarning
from conveyor.tables.frames import pandas_arrays

LIBRARIES = {
    "pandas": lambda frame: frame,
    "pandas, nullable": lambda frame: frame.convert_dtypes(),
    "pandas on Arrow": lambda frame: pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_pandas,
    "Arrow": pa.Table.from_pandas,
}


def deliveries(n_rows):
    rng = numpy_generator(0)
    size = rng.normal(size=n_rows)
    noisy = size + rng.normal(0, 0.3, (7, n_rows))
    words = np.array(["van", "lorry", "train"])
    frame = pd.DataFrame(
        {
            "tonnes": noisy[0],
            "boxes": pd.array((50 + 10 * noisy[1]).round(), "Int64"),
            "by": pd.array(words[np.digitize(noisy[2], [-0.5, 0.5])], "string[pyarrow]"),
            "back by": pd.Categorical(words[np.digitize(noisy[3], [-0.5, 0.5])]),
            "late": pd.array(noisy[4] > 0, "boolean"),
            "left": pd.Timestamp("2024-05-01", tz="Europe/Paris")
            + pd.to_timedelta(1e6 * noisy[5] // 1, "s"),
            "took": pd.to_timedelta(9000 + 1000 * noisy[6] // 1, "s"),
        }
    )
    return frame.mask(rng.random(frame.shape) < 0.2)


@pytest.fixture(scope="module")
def imputer():
    return ConveyorImputer("linear", factors=1, shrinkage=0.1).fit(deliveries(200))


def peak_of_objects(job):
    """How many more of Python's small objects were alive at some call of a function than at the start."""
    start = peak = sys.getallocatedblocks()

    def note(*_):
        nonlocal peak
        peak = max(peak, sys.getallocatedblocks())

    sys.setprofile(note)
    try:
        job()
    finally:
        sys.setprofile(None)
    return peak - start


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.slow
def test_no_object_is_made_for_each_cell_or_fill(imputer, library):
    table = LIBRARIES[library](deliveries(50_000))
    imputer.transform(table[:10])
    assert peak_of_objects(lambda: imputer.transform(table)) < 3000


@pytest.mark.slow
def test_the_count_of_objects_would_notice():
    assert peak_of_objects(lambda: len(deliveries(50_000).tonnes.tolist())) > 30_000


@pytest.mark.parametrize("n_rows", [1, 300])
@pytest.mark.parametrize("library", LIBRARIES)
def test_every_library_gets_the_same_fills_in_its_own_types(imputer, library, n_rows):
    frame = deliveries(300)[:n_rows]
    table = LIBRARIES[library](frame)
    filled = imputer.transform(table)
    if isinstance(table, pd.DataFrame):
        assert filled.dtypes.equals(table.dtypes)
    else:
        assert filled.schema == table.schema
        filled = filled.to_pandas()
    expected = imputer.transform(frame)
    assert expected.notna().all(axis=None)
    assert expected.mask(frame.isna()).equals(frame)
    for name in frame:
        assert filled[name].tolist() == expected[name].tolist(), name


class Measurements(pd.DataFrame):
    @property
    def _constructor(self):
        return Measurements


@pytest.mark.parametrize("columns", [["tonnes", "square"], ["tonnes", "square", "by"]], ids=str)
def test_the_result_is_a_copy_with_the_frames_class_labels_and_attributes(columns):
    frame = Measurements(deliveries(60).assign(square=lambda frame: frame.tonnes**2)[columns])
    frame = frame.set_axis([7] * 60).rename_axis(index="lot", columns="measure")
    frame.attrs["source"] = "depot"
    before = frame.copy()
    filled = ConveyorImputer("linear", factors=1, shrinkage=0.1).fit_transform(frame)
    assert type(filled) is Measurements
    assert filled.attrs == {"source": "depot"}
    pd.testing.assert_frame_equal(filled.mask(frame.isna()), frame)
    filled.iloc[:, 0] = 0.0
    filled.index.name = filled.columns.name = None
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_table_without_rows_comes_back_as_it_is(imputer, library):
    assert imputer.transform(LIBRARIES[library](deliveries(20))[:0]).shape == (0, 7)


@pytest.mark.parametrize("blank_type", [pa.null(), pa.float64()], ids=str)
@pytest.mark.parametrize("convert", [pa.table, pl.from_arrow, pa.Table.to_pandas])
def test_times_keep_their_zone_and_unit_in_a_column_of_untyped_gaps(imputer, convert, blank_type):
    frame = deliveries(20)[:2]
    table = pa.Table.from_pandas(frame).replace_schema_metadata()
    for name in ("left", "took"):
        table = table.set_column(table.column_names.index(name), name, pa.nulls(2, blank_type))
    filled = imputer.transform(convert(table))
    filled = filled if isinstance(filled, pd.DataFrame) else filled.to_pandas()
    assert (str(filled.left.dt.tz), filled.took.dt.unit) in [("Europe/Paris", "us"), ("Europe/Paris", "ns")]


def test_a_column_of_objects_stays_one_whether_it_is_filled_or_not(imputer):
    frame = deliveries(50).dropna(subset="took").astype({"left": object, "took": object})
    filled = imputer.transform(frame)
    assert filled.left.dtype == object
    assert filled.took.dtype == object


@pytest.mark.parametrize("library", ["pandas", "pandas, nullable", "pandas on Arrow"])
@pytest.mark.parametrize("n_rows", [1, 30])
def test_pandas_quick_access_gives_what_its_public_ways_give(imputer, library, n_rows, monkeypatch):
    # The last row has a word in "by", since objects that are all gaps take the dtype of their fills.
    frame = deliveries(30).sort_values("by", na_position="first")
    table = LIBRARIES[library](frame)[-n_rows:].astype({"by": object})
    quick = imputer.transform(table)
    monkeypatch.setattr(pandas_arrays, "HAS_QUICK_ACCESS", False)
    pd.testing.assert_frame_equal(quick, imputer.transform(table))
    assert quick.dtypes.equals(table.dtypes)


def test_a_filled_frame_shares_no_memory_with_the_given_one(imputer):
    complete = imputer.transform(deliveries(30))
    original = complete.copy()
    filled = imputer.transform(complete)
    for position in range(filled.shape[1]):
        filled.iloc[:, position] = filled.iloc[::-1, position].array
    pd.testing.assert_frame_equal(complete, original)
    assert not filled.equals(original)


def test_single_rows_get_the_fills_of_their_batch(imputer):
    table = deliveries(20)
    singles = pd.concat([imputer.transform(table[row : row + 1]) for row in range(len(table))])
    pd.testing.assert_frame_equal(singles, imputer.transform(table))


@pytest.mark.parametrize(
    ("dtype", "cells"), [(pl.Object, ["low", "high"]), (pl.Int128, [3, 8])], ids=["objects", "128 bits"]
)
def test_polars_types_that_numpy_lacks_are_filled(dtype, cells):
    size = np.linspace(-1, 1, 60)
    truth = [cells[int(value > 0)] for value in size]
    table = pl.DataFrame({"size": size, "kind": pl.Series([None, *truth[1:-1], None], dtype=dtype)})
    filled = ConveyorImputer("linear", factors=1, shrinkage=0.1).fit_transform(table)
    assert filled["kind"].to_list() == truth
    assert filled["kind"].dtype == dtype


def test_an_empty_arrow_dictionary_is_filled_like_any_empty_column():
    empty = pa.array([None] * 30, pa.dictionary(pa.int8(), pa.string()))
    table = deliveries(30).assign(note=pd.arrays.ArrowExtensionArray(empty))
    with pytest.warns(DataWarning, match="empty"):
        filled = ConveyorImputer("linear", factors=1, shrinkage=0.1).fit_transform(table)
    assert filled.note.tolist() == [0] * 30
