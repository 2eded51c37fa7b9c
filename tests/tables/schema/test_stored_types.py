"""What a typed file means by its cells survives a fill, also into another format."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from support import QUICKLY, as_text, measurements


@pytest.fixture
def run(command):
    return lambda source, target, job="fill", **options: (
        command(job, source, "-o", target, *QUICKLY, **options).err
    )


def edit_workbook(address, value):
    book = openpyxl.load_workbook("in.xlsx")
    book.active[address] = value
    book.save("in.xlsx")


def test_a_number_in_a_column_of_dates_is_a_typo_and_no_gap(run):
    days = [datetime.datetime(2024, 1, 1 + k % 28) for k in range(60)]
    measurements().assign(day=days).to_excel("in.xlsx", index=False)
    edit_workbook("D5", 20240115)
    assert "'20240115' is not a date" in run("in.xlsx", "out.xlsx")
    assert b"20240115" in zipfile.ZipFile("out.xlsx").read("xl/worksheets/sheet1.xml")
    run("in.xlsx", "out.xlsx", "repair")
    assert pd.read_excel("out.xlsx").day[3] == pd.Timestamp("2024-01-15")


def test_a_formula_without_a_result_stays_blank_in_another_format(run):
    measurements().to_excel("in.xlsx", index=False)
    edit_workbook("C10", "=A10*0")
    assert "no stored result" in run("in.xlsx", "out.csv")
    assert as_text("out.csv").c[8] == ""


def test_a_strict_workbook_gets_advice_and_a_hidden_sheet_is_passed_over(run):
    with pd.ExcelWriter("in.xlsx") as writer:
        measurements(30).to_excel(writer, sheet_name="shown", index=False)
        measurements(90).to_excel(writer, sheet_name="secret", index=False)
        writer.book["secret"].sheet_state = "veryHidden"
    assert "in 30 rows" in run("in.xlsx", "out.csv")
    with zipfile.ZipFile("in.xlsx") as usual, zipfile.ZipFile("strict.xlsx", "w") as strict:
        for name in usual.namelist():
            part = usual.read(name).replace(
                b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml"
            )
            strict.writestr(
                name,
                part.replace(
                    b"schemas.openxmlformats.org/officeDocument/2006/rel",
                    b"purl.oclc.org/ooxml/officeDocument/rel",
                ),
            )
    assert "Save As" in run("strict.xlsx", "out.csv", status=1)


def test_the_levels_of_all_row_groups_make_one_order(run):
    def part(levels):
        codes = pa.array([None if k == 2 else k % len(levels) for k in range(60)], pa.int8())
        return pa.Table.from_pandas(measurements()).append_column(
            "risk", pa.DictionaryArray.from_arrays(codes, levels, ordered=True)
        )

    first = part(["low", "high"])
    with pq.ParquetWriter("in.parquet", first.schema) as writer:
        writer.write_table(first)
        writer.write_table(part(["low", "mid", "high"]))
        writer.add_key_value_metadata({"licence": "CC-BY"})
    assert "not seen" not in run("in.parquet", "out.parquet")
    assert pq.read_metadata("out.parquet").metadata[b"licence"] == b"CC-BY"
    assert pd.read_parquet("out.parquet").risk.notna().all()


@pytest.mark.parametrize(
    ("source", "unit"), [("in.dta", "tm"), ("in.dta", "tq"), ("in.sav", None), ("in.parquet", "Q")]
)
def test_periods_and_float32_keep_their_meaning(run, source, unit):
    starts = pd.date_range("2020-01-01", periods=60, freq="QS")
    frame = measurements().astype("float32")
    if source == "in.dta":
        frame.assign(period=starts).to_stata(source, convert_dates={"period": unit}, write_index=False)
    elif source == "in.sav":
        seconds = (starts.to_numpy("M8[s]") - np.datetime64("1582-10-14")).astype(float)
        pyreadstat.write_sav(
            measurements().assign(period=seconds), source, variable_format={"period": "MOYR8"}
        )
    else:
        frame.assign(period=starts.to_period(unit)).to_parquet(source)
    run(source, "out.csv")
    assert as_text("out.csv").period.tolist() == starts.strftime("%Y-%m-%d").tolist()
    assert pd.read_csv("out.csv").a.equals(measurements().a)
    if source == "in.dta":
        run(source, "out.sav")
        assert pyreadstat.read_sav("out.sav")[0].period[1] == datetime.date(2020, 4, 1)


def test_the_index_of_a_frame_is_not_repaired(run):
    frame = measurements(120).set_axis(pd.Index([*np.arange(119) % 40 * 1.5, 9e6], name="depth"))
    frame.to_parquet("in.parquet")
    run("in.parquet", "out.parquet", "repair")
    assert pd.read_parquet("out.parquet").index.equals(frame.index)
