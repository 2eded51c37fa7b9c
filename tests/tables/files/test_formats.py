"""Files come back whole, and types carry over from one format to another."""

import bz2
import datetime
import gzip
import lzma
import sys
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlwt
from support import QUICKLY, as_text, measurements

FRAME = measurements()
GAPS = FRAME.b.isna()
IDS = [1234567890123456789 + k for k in range(60)]
DAYS = [datetime.datetime(2024, 1, 1) + datetime.timedelta(round(30 * a)) for a in FRAME.a]


def gappy(cells):
    return [None if k % 9 == 4 else cell for k, cell in enumerate(cells)]


def assert_filled(b):
    np.testing.assert_array_equal(b[~GAPS], FRAME.b[~GAPS])
    np.testing.assert_allclose(b, 2 * FRAME.a, atol=2.5)


@pytest.fixture
def no_fit(monkeypatch):
    monkeypatch.setattr("conveyor.tables.imputation.fitting.fit", None)


def test_parquet_keeps_its_schema(command):
    sizes = pa.DictionaryArray.from_arrays(
        pa.array(gappy(np.digitize(FRAME.a, [9, 11]).tolist()), pa.int8()),
        ["small", "medium", "large"],
        ordered=True,
    )
    table = pa.table(
        {
            **FRAME,
            "size": sizes,
            "price": pa.array(gappy([Decimal(f"{a:.2f}") for a in FRAME.a]), pa.decimal128(7, 2)),
            "kind": pa.array(gappy(np.where(FRAME.a > 10, "big", "tiny").tolist()), pa.string_view()),
            "count": pa.array(gappy((FRAME.a * 3).astype(int).tolist()), pa.uint8()),
            "day": pa.array(gappy([day.date() for day in DAYS])),
            "until": [datetime.datetime(9999, 12, 31), DAYS[0]] * 30,
            "lasted": pa.array(gappy([day - DAYS[0] for day in DAYS])),
            "tags": [[{"k": k}] for k in range(60)],
            "account_id": IDS,
        }
    )
    schema = table.schema.set(1, table.schema.field("b").with_metadata({"unit": "kg"})).with_metadata(
        {"by": "me"}
    )
    pq.write_table(
        table.cast(schema), "in.parquet", compression="zstd", use_deprecated_int96_timestamps=True
    )
    command("fill", "in.parquet", "-o", "out.parquet", *QUICKLY)
    before, after = (
        pq.read_table(path, coerce_int96_timestamp_unit="us") for path in ("in.parquet", "out.parquet")
    )
    assert after.schema.equals(before.schema, check_metadata=True)
    assert after["size"].chunk(0).dictionary.to_pylist() == ["small", "medium", "large"]
    assert pq.read_metadata("out.parquet").row_group(0).column(0).compression == "ZSTD"
    for old, new in zip(table.to_pylist(), after.to_pylist(), strict=True):
        assert None not in new.values()
        assert all(cell is None or cell != cell or cell == new[name] for name, cell in old.items())
    assert_filled(after["b"].to_numpy())
    command("fill", "in.parquet", "-o", "draws.parquet", "--draws", 2, *QUICKLY)
    assert pq.read_schema("draws.parquet").types[1:] == pq.read_schema("in.parquet").types


def test_a_partitioned_folder_keeps_its_partitions(command):
    FRAME.assign(site=["a b", "c", None] * 20, k=range(60)).to_parquet("in", partition_cols=["site"])
    Path("in/_SUCCESS").touch()
    command("fill", "in", "-o", "out", *QUICKLY)
    assert "not empty" in command("fill", "in", "-o", "out", status=1).err
    assert "inside" in command("fill", "in", "--in-place", "--changes", "in/c.csv", status=1).err
    command("fill", "in", "--in-place", *QUICKLY)
    for folder in map(Path, ("in", "out")):
        assert len([*folder.glob("site=*/*.parquet"), *folder.glob("_SUCCESS")]) == 4
        assert_filled(pq.read_table(folder, partitioning=None).to_pandas().sort_values("k").b.to_numpy())
    assert sorted(path.name for path in Path().iterdir()) == ["in", "out"]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet", ".dta", ".sav"])
@pytest.mark.parametrize("source", [".csv", ".xlsx", ".parquet"])
def test_dates_and_long_ids_carry_over(command, source, suffix):
    frame = FRAME.assign(day=[str(day.date()) for day in DAYS], account_id=IDS)
    if source == ".parquet":
        frame.assign(day=DAYS).to_parquet("in.parquet")
    else:
        frame = frame.astype({"account_id": str})
        (frame.to_csv if source == ".csv" else frame.to_excel)(f"in{source}", index=False)
    name = f"out{suffix}"
    command("fill", f"in{source}", "-o", name, *QUICKLY)
    readers = {
        ".xlsx": lambda path: pd.read_excel(path, dtype=object),
        ".parquet": pd.read_parquet,
        ".csv": as_text,
    }
    after = (readers | {".dta": pd.read_stata, ".sav": pd.read_spss})[suffix](name)
    assert_filled(after.b.astype(float))
    assert list(map(str, after.account_id)) == list(map(str, IDS))
    is_text = suffix == ".csv" or source == suffix == ".xlsx"
    assert list(after.day) == ([str(day.date()) for day in DAYS] if is_text else DAYS)


def test_a_sheets_error_is_a_gap_and_a_typo_stops_nothing(command):
    frame = FRAME.astype(object).fillna("#DIV/0!")
    frame.loc[50, "c"] = "9.1x"
    frame.to_csv("in.csv", index=False)
    assert "Written as text" in command("fill", "in.csv", "-o", "out.parquet", *QUICKLY).err
    after = pd.read_parquet("out.parquet")
    assert_filled(after.b)
    assert list(after.c) == list(map(str, frame.c))


@pytest.mark.parametrize("suffix", [".parquet", ".dta", ".xlsx"])
def test_days_that_have_to_be_text_gain_no_midnight(command, suffix):
    days = ["about 1850", *pd.date_range("1850-01-01", periods=len(FRAME) - 1).strftime("%Y-%m-%d")]
    FRAME.assign(day=days).to_csv("in.csv", index=False)
    command("fill", "in.csv", "-o", f"out{suffix}", *QUICKLY)
    read = {".parquet": pd.read_parquet, ".dta": pd.read_stata, ".xlsx": pd.read_excel}[suffix]
    assert list(read(f"out{suffix}").day) == days


@pytest.mark.parametrize("suffix", [".gz", ".bz2", ".xz", ".zst"])
def test_compressed_text_goes_in_and_out(command, suffix):
    Path(f"in.csv{suffix}").write_bytes(gzip.compress(FRAME.to_csv(index=False, sep=";").encode()))
    out = f"out.csv{suffix}"
    command("fill", f"in.csv{suffix}", "-o", out, *QUICKLY)
    unpack = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open, ".zst": pa.input_stream}[suffix]
    assert_filled(pd.read_csv(unpack(out), sep=";").b)
    assert "Filled 0 gaps in 60 rows" in command("fill", out, *QUICKLY).err
    Path(out).write_bytes(Path(out).read_bytes()[:-20])
    assert "damaged or cut short" in command("fill", out, status=1).err


def test_what_a_file_unpacks_to_is_limited(command, monkeypatch):
    monkeypatch.setattr("conveyor.tables.files.compression._ALWAYS_UNPACKED", 2**20)
    Path("in.gz").write_bytes(gzip.compress(b"1,2\n" * 2**20))
    FRAME.to_excel("in.xlsx")
    with zipfile.ZipFile("in.xlsx", "a", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/media/large", bytes(2**23))
    for name in ("in.gz", "in.xlsx"):
        assert "unpacks to more than the limit" in command("fill", name, status=1).err


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_labels_are_kept_and_missing_codes_are_gaps_unless_they_do_not_apply(command, suffix):
    refused, skipped = ("a", "b") if suffix == ".dta" else (98, 99)
    codes = [{5: refused, 6: skipped}.get(k, 1 + 4 * int(a > 10)) for k, a in enumerate(FRAME.a)]
    frame = FRAME.assign(size=pd.Series(codes, dtype=object), day=gappy([day.date() for day in DAYS]))
    labels = {"size": {1: "small", 5: "big", refused: "Refused", skipped: "Not applicable"}}
    missing = {
        "missing_user_values" if suffix == ".dta" else "missing_ranges": {"size": [refused, skipped]}
    }
    write, read = (getattr(pyreadstat, f"{verb}_{suffix[1:]}") for verb in ("write", "read"))
    write(frame, f"in{suffix}", "A study", {"b": "Weight, kg"}, variable_value_labels=labels, **missing)
    assert "not applicable" in command("fill", f"in{suffix}", "-o", f"out{suffix}", *QUICKLY).err
    after, meta = read(f"out{suffix}", user_missing=True)
    assert_filled(after.b)
    assert list(after["size"]) == [*codes[:5], 1 + 4 * (FRAME.a[5] > 10), *codes[6:]]
    assert all(isinstance(day, datetime.date) and day.year in (2024, 2025) for day in after.day)
    assert meta.variable_value_labels == labels
    assert meta.column_names_to_labels["b"] == "Weight, kg"
    assert meta.file_label == "A study"
    command("fill", f"in{suffix}", "-o", "out.csv", *QUICKLY)
    assert {*as_text("out.csv")["size"]} == {"small", "big", ""}
    other = "x.sav" if suffix == ".dta" else "x.dta"
    command("fill", f"in{suffix}", "-o", other, *QUICKLY)
    crossed = (pd.read_spss if suffix == ".dta" else pd.read_stata)(other)
    assert crossed["size"][6] == "Not applicable"
    assert pd.Timestamp(crossed.day[0]) == DAYS[0]
    command("fill", f"in{suffix}", "-o", f"draws{suffix}", "--draws", 2, *QUICKLY)
    draws, meta = read(f"draws{suffix}")
    assert list(draws.b.isna().groupby(draws.imp).sum()) == [GAPS.sum(), 0, 0]
    assert meta.variable_value_labels["size"][5] == "big"


@pytest.mark.parametrize("name", ["in.xpt", "in.arff", "in.xls"])
def test_formats_that_are_only_read(command, name):
    if name == "in.xpt":
        pyreadstat.write_xport(FRAME, name)
    elif name == "in.arff":
        rows = (
            FRAME.assign(kind=["'x, y'", "1"] * 30)
            .to_csv(index=False, header=False, na_rep="?")
            .replace('"', "")
        )
        attributes = (
            "".join(f"@attribute {column} numeric\n" for column in "abc")
            + "@ATTRIBUTE 'a kind' {'x, y', 1}"
        )
        Path(name).write_text(f"% A comment\n@relation r\n{attributes}\n@data\n{rows}")
    else:
        book = xlwt.Workbook()
        sheet = book.add_sheet("data")
        for (i, j), cell in np.ndenumerate(np.vstack([FRAME.columns, FRAME.astype(object).fillna("")])):
            sheet.write(i, j, cell)
        book.save(name)
    command("fill", name, "-o", "out.txt", *QUICKLY)
    after = pd.read_csv("out.txt")
    assert_filled(after.b)
    assert name != "in.arff" or list(after["a kind"][:2]) == ["x, y", "1"]
    assert command("fill", name, "--in-place", status=1)


def test_what_cannot_be_written_is_refused_before_the_fit(command, no_fit, monkeypatch):
    FRAME.to_csv("in.csv", index=False)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    for name, remedy in {
        "x.html": "conveyor report",
        "x.json.gz": ".csv",
        "x.sav": "[files]",
        "a/x": "Create",
    }.items():
        assert remedy in command("fill", "in.csv", "-o", name, status=1).err
    assert "There is no column 'd'" in command("fill", "in.csv", "--skip", "d", status=1).err


def test_a_new_workbook_has_all_digits_and_no_formula(command):
    FRAME.assign(c=FRAME.c / 7, note=[f"=1+{k} <&> _x0041_" for k in range(60)]).to_parquet("in.parquet")
    command("fill", "in.parquet", "-o", "out.xlsx", *QUICKLY)
    c, note = list(openpyxl.load_workbook("out.xlsx").active.iter_cols(min_row=2))[2:]
    assert [cell.value for cell in c] == list(FRAME.c / 7)
    assert {cell.data_type for cell in note} == {"s"}


def test_times_of_over_a_day_and_letters_come_back_as_they_were(command):
    frame = FRAME.assign(lasted=gappy(FRAME.a * 10_800), town=["Genève", "Zürich"] * 30)
    pyreadstat.write_sav(frame, "in.sav", variable_format={"lasted": "TIME8"})
    frame.to_stata("in.dta", version=117, write_index=False)
    for suffix, read in ((".sav", pyreadstat.read_sav), (".dta", pyreadstat.read_dta)):
        command("fill", f"in{suffix}", "--in-place", *QUICKLY)
        after, _ = read(f"in{suffix}", disable_datetime_conversion=True)
        pd.testing.assert_frame_equal(after.where(frame.notna()), frame)
        np.testing.assert_allclose(after.lasted, FRAME.a * 10_800, rtol=0.1)
