"""One table, saved in many ways, must be read the same and come back as it was."""

import datetime
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from conveyor.atomic import Outputs
from conveyor.tables.files import open_table
from conveyor.tables.files.writing import Destination
from conveyor.tables.imputation.matching import infer_encoder
from conveyor.tables.schema.read_options import ReadOptions

CLEAN = """town,day,rain,visits
Zürich,2024-01-15,1.5,1200
Genève,2024-02-20,,3400
Zürich,2024-03-25,0.25,
,2024-04-30,12.75,980
Genève,,3.5,15000
Zürich,2024-06-13,7.25,2100
"""
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
TEXTS = {
    "semicolons and decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200").replace("15000", "15.000"),
    "thousands commas": CLEAN.replace("1200", '"1,200"').replace("15000", '"15,000"'),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "sep line": "sep=;\n" + EUROPEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "title": "Rain and visits\nYear,2024\n\n" + CLEAN,
    "padded title": "Rain and visits,,,\n,,,\n" + CLEAN,
    "units": CLEAN.replace("visits\n", "visits\n,,mm,people\n"),
    "units in cells": re.sub(r"(\.\d+)", r"\1 mm", CLEAN),
    "no header": CLEAN.partition("\n")[2],
    "empty rows": CLEAN.replace("3400\n", "3400\n\n,,,\n  \n") + ",,,\n",
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "short rows": CLEAN.replace(",\n", "\n"),
    "total and footnote": CLEAN + "Total,,25.25,22680\nSource: the weather office\n",
    "statistics": CLEAN + "Total rain,,25.25,22680\nMean,,5,4536\nSD,,4.9,5000\n",
    "subtotal": CLEAN.replace("3400\n", "3400\nSubtotal,,1.5,4600\n"),
    "notes": CLEAN + ",,,\nSource: the office,,,\nFigures are provisional,,,\n* Estimated,,,\n",
    "currency code": re.sub(r",(\d+)\n", r",CHF \1\n", CLEAN),
    "compact dates": re.sub(r"(\d{4})-(\d\d)-", r"\1\2", CLEAN),
    "repeated header": CLEAN.replace("3400\n", "3400\ntown,day,rain,visits\n"),
    "spaces": CLEAN.replace(",", " , "),
    "case": CLEAN.replace("Genève,,", "GENÈVE,,"),
    "quotes": re.sub(r"(?m)^(.+)$", lambda line: '"' + line[0].replace(",", '","') + '"', CLEAN),
    "markers": CLEAN.replace("20,,", "20,n/a,")
    .replace(",\n", ",@\n")
    .replace("\n,", "\nNULL,")
    .replace(",,", ",?,"),
    "day first": re.sub(r"(\d{4})-(\d\d)-(\d\d)", r"\3/\2/\1", CLEAN),
}
VARIANTS = {name: text.encode() for name, text in TEXTS.items()}
VARIANTS |= {name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")}
VARIANTS["one stray byte"] = CLEAN.encode().replace("ü".encode(), b"\xfc", 1)


def opened(path, content=None, **options):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    file = open_table(path, ReadOptions(**options))
    return file, infer_encoder(file, ReadOptions(**options))


def write_table(file, encoder, edited, path):
    with Outputs() as outputs:
        Destination.of(file, path).write(encoder, edited, outputs)


def values_of(file, encoder):
    return np.vstack([encoder.read(chunk.cells).values for chunk in file.chunks()])


def fill_from_first_row(file, encoder, path):
    values = values_of(file, encoder)
    (chunk,) = file.chunks()
    gaps = np.isnan(values)
    if chunk.locked is not None:
        gaps &= ~chunk.locked[:, [field.position for field in encoder.fields]]
    write_table(file, encoder, [(chunk, encoder.edits(np.where(gaps, values[0], np.nan)))], path)
    return np.where(np.isnan(values), values[0], values)


@pytest.mark.parametrize("name", VARIANTS)
def test_every_way_of_saving_reads_the_same_and_is_kept(name, tmp_path):
    file, encoder = opened(tmp_path / "in.csv", VARIANTS[name])
    np.testing.assert_array_equal(
        values_of(file, encoder), values_of(*opened(tmp_path / "clean.csv", CLEAN))
    )
    out = tmp_path / "out.csv"
    write_table(file, encoder, ((chunk, {}) for chunk in file.chunks()), out)
    assert out.read_bytes() == VARIANTS[name]
    expected = fill_from_first_row(file, encoder, out)
    np.testing.assert_array_equal(values_of(*opened(out)), expected)


@pytest.mark.parametrize("names", ["2020-01-01,2020-02-01,2020-03-01", "0.1,1,10", "2000,2005,2012"])
def test_a_header_may_consist_of_values(tmp_path, names):
    text = f"site,{names}\n" + "".join(f"s{i},{40 + i % 3},{50 - i % 4},{30 + i % 5}\n" for i in range(20))
    assert opened(tmp_path / "in.csv", text)[0].names == ["site", *names.split(",")]


def test_a_last_row_named_like_a_statistic_and_a_first_without_numbers_are_data(tmp_path):
    text = "name,a,b\nAda,low,low\n" + "".join(f"n{i},{i}.5,{i % 4}\n" for i in range(30)) + "Max,2.5,1\n"
    assert opened(tmp_path / "in.csv", text, header=1)[0].rows == 32


@pytest.mark.parametrize(
    ("name", "cell", "kind"),
    [
        ("mobile", "+1555123{:04}", "id"),
        ("customerid", "{}7", "id"),
        ("lipid", "{}7", "integer"),
        ("version", "1.2.1{}", "id"),
        ("month", "20{:02}07", "date"),
        ("dose", "{}.5 mg/100g", "number"),
    ],
)
def test_a_columns_name_and_cells_tell_its_type(tmp_path, name, cell, kind):
    text = f"{name},x\n" + "".join(f"{cell.format(i)},{i % 3}.5\n" for i in range(12))
    assert opened(tmp_path / "in.csv", text)[1].columns[0].kind == kind


def test_years_of_two_digits_do_not_wrap_in_the_sixties(tmp_path):
    days = values_of(
        *opened(tmp_path / "in.csv", "born,x\n15/06/50,1\n15/06/68,2\n15/06/70,3\n15/06/05,4\n")
    )
    assert days[:, 0].astype("M8[D]").astype("M8[Y]").astype(str).tolist() == [
        "1950",
        "1968",
        "1970",
        "2005",
    ]


def test_a_level_that_is_taken_for_a_gap_is_pointed_out(tmp_path):
    text = "ion,x\n" + "".join(f"{ion},{i}.5\n" for i, ion in enumerate(["Na", "K", "Ca"] * 4))
    assert "--not-missing Na" in opened(tmp_path / "in.csv", text)[1].remarks[0]


def test_only_the_edited_fields_change(tmp_path):
    text = 'a;note;b\r\n1,50;"x;""y""\nz";+2\r\n;  "kept" ;007,0\r\n3,25;\0;\r\n'
    fill_from_first_row(
        *opened(tmp_path / "in.csv", text, types={"note": "text", "b": "integer"}), tmp_path / "out.csv"
    )
    assert (tmp_path / "out.csv").read_bytes().decode() == text.replace("\n;  ", "\n1,50;  ").replace(
        "\0;", "\0;2"
    )


@pytest.mark.parametrize(
    ("encoding", "words"), [("cp1251", ["Москва", "Новосибирск"]), ("gb18030", ["北京市", "上海市"])]
)
def test_legacy_code_pages(tmp_path, encoding, words):
    text = "city,x\n" + "".join(f"{words[i % 2]},{i}.5\n" for i in range(20))
    assert set(opened(tmp_path / "in.csv", text.encode(encoding))[1].columns[0].levels) == set(words)


def test_chunks_cover_a_long_file_once(tmp_path, monkeypatch):
    monkeypatch.setattr("conveyor.tables.files.delimited.CHUNK_CELLS", 1)
    text = "a,b\n" + "".join(f"{i}.5,{i % 7}\n" for i in range(610)) + "Total,9\n"
    file, encoder = opened(tmp_path / "in.csv", text)
    firsts, sizes = zip(*((chunk.first, len(chunk.lines)) for chunk in file.chunks()), strict=True)
    assert [*firsts, 610] == [0, *np.cumsum(sizes)]
    assert max(sizes) < 300
    assert values_of(file, encoder)[:, 0].tolist() == [i + 0.5 for i in range(610)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows of data"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 cells"),
        ('a,b\n1,2\n3,"4\nand so on\n', "line 3, a quote is never closed"),
        (",".join(f"c{j}" for j in range(50001)) + "\n" + "1," * 50000 + "1\n", "limit is 50,000"),
        ("a,b\n1," + "x" * 10_000_001 + "\n", "limit of 10,000,000 characters"),
        ("name\nAda\nBo\nCy\n", "No column has numbers"),
        (bytes(range(256)) * 9, "not text"),
        (b"PK\x03\x04 broken", "not a sound .xlsx"),
        (b"PAR1 broken", "damaged"),
    ],
    ids=lambda value: str(value[:12]),
)
def test_refusals_name_their_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        opened(tmp_path / "in.csv", content)


@pytest.mark.parametrize("suffix", [".tsv", ".xlsx", ".parquet"])
def test_formats_convert_and_are_edited_in_their_format(tmp_path, suffix):
    file, encoder = opened(tmp_path / "in.csv", EUROPEAN)
    gappy = tmp_path / f"gappy{suffix}"
    write_table(file, encoder, ((chunk, {}) for chunk in file.chunks()), gappy)
    np.testing.assert_array_equal(values_of(*opened(gappy)), values_of(file, encoder))
    for name in (f"filled{suffix}", "back.csv"):
        expected = fill_from_first_row(*opened(gappy), tmp_path / name)
        np.testing.assert_array_equal(values_of(*opened(tmp_path / name)), expected)
    if suffix == ".parquet":
        assert pd.read_parquet(tmp_path / "filled.parquet")["visits"].dtype == "int64"


def test_a_workbook_keeps_its_other_sheets_and_its_text_stays_text(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = "=1+1"
    sheet = book.create_sheet("data")
    day = datetime.datetime(2024, 1, 15)
    for row in (
        ["Title"],
        [],
        ["kind", "day", "x"],
        ["=cmd()", day, 1.5],
        [None, None, 2.5],
        ["=cmd()", day, "=C4"],
    ):
        sheet.append([None, *row])
    sheet["B4"].data_type = sheet["B6"].data_type = "s"
    book.save(tmp_path / "in.xlsx")
    fill_from_first_row(*opened(tmp_path / "in.xlsx"), tmp_path / "out.xlsx")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    cells = [book.active["A1"], *(book["data"][place] for place in ("B5", "C5", "D6"))]
    assert [(c.value, c.data_type) for c in cells] == [
        ("=1+1", "f"),
        ("=cmd()", "s"),
        (day, "d"),
        ("=C4", "f"),
    ]


@pytest.mark.parametrize("closing", ['20" long', '20"', "20", '"20'])
@pytest.mark.parametrize("delimiter", ",\t")
def test_a_stray_quote_swallows_no_row(tmp_path, closing, delimiter):
    parts = [{10: '"bolt', 20: closing}.get(i, f"bolt {i}") for i in range(40)]
    text = "a,b,part\n" + "".join(f"{i}.5,{i % 7},{part}\n" for i, part in enumerate(parts))
    file, _ = opened(tmp_path / "in.csv", text.replace(",", delimiter))
    assert list(next(file.chunks()).cells[2]) == parts
    assert "stray quote" in file.remarks[0]


def test_a_cell_of_several_lines_is_one_cell_even_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr("conveyor.tables.files.delimited.CHUNK_CELLS", 1)
    notes = [f"Dear é{i},\r\nred, green, blue\n" * (i % 4) + "end" for i in range(900)]
    frame = pd.DataFrame({"a": np.arange(900) / 2, "note": notes, "b": np.arange(900) % 7})
    content = frame.to_csv(index=False).encode("utf-16")
    file, encoder = opened(tmp_path / "in.csv", content)
    assert [cell for chunk in file.chunks() for cell in chunk.cells[1]] == notes
    assert not any("stray" in remark for remark in file.remarks)
    out = tmp_path / "out.csv"
    write_table(file, encoder, ((chunk, {}) for chunk in file.chunks()), out)
    assert out.read_bytes() == content


@pytest.mark.parametrize(
    ("lines", "rows", "remark"),
    [
        ('"big,1,2\nshort,1\nx,1,2\npipe 5",1,2', 24, "stray quote"),
        ('"big,1,2\npipe 5",oops,2', 21, "runs over further lines"),
        ('"two\nlines",1,2', 21, ""),
    ],
)
def test_rows_are_never_joined_in_silence(tmp_path, lines, rows, remark):
    file, _ = opened(
        tmp_path / "in.csv", "name,x,y\n" + "".join(f"n{i},{i},3.5\n" for i in range(20)) + lines
    )
    assert file.rows == rows
    assert bool(file.remarks) == bool(remark)
    assert remark in "".join(file.remarks)
