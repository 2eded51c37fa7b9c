"""A workbook changes only in the cells that were filled."""

import datetime
import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from openpyxl.chart import LineChart, Reference
from openpyxl.comments import Comment
from openpyxl.workbook.defined_name import DefinedName
from openpyxl.worksheet.table import Table
from support import QUICKLY, measurements

FRAME = measurements()
SHEET = "xl/worksheets/sheet1.xml"
SUMS = "xl/worksheets/sheet2.xml"
STALE = [
    "=SUM('my data'!B:B)",
    "=A1*2",
    "=SUM(weights)",
    "=SUM(Rows[b])",
    '=INDIRECT("A2")',
    "='my data'!D5",
]
STALE += ["=SUMIF('my data'!A2:A9,1,'my data'!B2)"]
FRESH = ["=SUM('my data'!A2:A61)", "=B1*2", "=SUM(Rows[c])", "='my data'!B2", '="B5"&1', "='my data'!D6"]
FRESH += ["=SUMIF('my data'!A2:A9,1,'my data'!C2)"]


def parts(path):
    with zipfile.ZipFile(path) as book:
        return {name: book.read(name) for name in book.namelist()}


def zipped(path, content):
    with zipfile.ZipFile(path, "w") as book:
        for name, data in content.items():
            book.writestr(name, data)


@pytest.fixture
def workbook(command):
    """With a chart, a comment, a table, shared formulas whose values are cached, and 17 digits."""
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "my data"
    sheet.append([*FRAME, "twice", "day"])
    for k, row in enumerate(FRAME.astype(object).where(FRAME.notna(), None).to_numpy(), 2):
        day = datetime.date(2024, 1, 1) + datetime.timedelta(round(9 * row[0]))
        sheet.append([*row, f"=B{k}*2", {2: "NA", 8: None}.get(k, day)])
    sheet["A2"].comment = Comment("Checked", "lab")
    sheet.add_table(Table(displayName="Rows", ref="A1:E61"))
    chart = LineChart()
    chart.add_data(Reference(sheet, 1, 2, 1, 61))
    sheet.add_chart(chart, "H2")
    book.defined_names["weights"] = DefinedName("weights", attr_text="'my data'!$B$2:$B$61")
    sums = book.create_sheet("sums")
    for row in zip(STALE, FRESH, strict=True):
        sums.append(row)
    book.save("in.xlsx")
    content = parts("in.xlsx")
    text = re.sub(rb"<f>B([3-9]|\d\d)\*2</f>", b'<f t="shared" si="0"/>', content[SHEET])
    text = text.replace(b"<f>B2*2", b'<f t="shared" si="0" ref="D2:D61">B2*2')
    text = text.replace(f"<v>{FRAME.c[0]}</v>".encode(), b"<v>9.7000000000000011</v>", 1)
    for name, xml in ((SHEET, text), (SUMS, content[SUMS])):
        content[name] = re.sub(rb"<v ?/>|<v></v>", b"<v>7</v>", xml)
    zipped("in.xlsx", content)
    return content


def test_only_the_gaps_and_the_stale_values_change(command, workbook):
    printed = command("fill", "in.xlsx", "-o", "out.xlsx", *QUICKLY).err
    assert "Filled 11 gaps" in printed
    assert f"reach {9 + len(STALE)} formulas" in printed
    after = parts("out.xlsx")
    assert {name for name in workbook if after[name] != workbook[name]} <= {SHEET, SUMS, "xl/workbook.xml"}
    assert b'fullCalcOnLoad="1"' in after["xl/workbook.xml"]
    old, new = (content[SHEET].split(b"<row ") for content in (workbook, after))
    assert [k for k in range(len(old)) if old[k] != new[k]] == sorted([2, 8, *range(5, 62, 7)])
    book = openpyxl.load_workbook("out.xlsx", data_only=True)
    assert list(book["sums"].values) == [(None, 7)] * len(STALE)
    assert [cell.value for cell in book["my data"]["D"][1:]] == [
        None if gap else 7 for gap in FRAME.b.isna()
    ]
    assert book["my data"]["E8"].value.year == 2024


@pytest.mark.skipif(not shutil.which("soffice"), reason="no LibreOffice")
def test_libreoffice_opens_it_and_calculates_what_was_stale(command, workbook, tmp_path):
    command("fill", "in.xlsx", "-o", "out.xlsx", *QUICKLY)
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    subprocess.run(
        ["soffice", profile, "--headless", "--convert-to", "csv", "out.xlsx"], check=True, timeout=120
    )
    after = pd.read_csv("out.csv")[FRAME.b.isna()]
    assert (after.twice == 2 * after.b).all()


def test_a_formula_is_never_edited_even_if_it_gives_an_error(command, workbook):
    text = re.sub(
        rb'<c r="D3">(.*?)<v>7</v>', rb'<c r="D3" t="e">\1<v>#DIV/0!</v>', workbook[SHEET], count=1
    )
    zipped("in.xlsx", workbook | {SHEET: text})
    assert "Left 1 cell of 'twice' alone" in command("fill", "in.xlsx", "-o", "out.xlsx", *QUICKLY).err
    assert b"#DIV/0!" in parts("out.xlsx")[SHEET]


def test_the_content_matches_the_suffix_or_the_job_is_refused(command, workbook):
    command("fill", "in.xlsx", "-o", "out.xlsm", *QUICKLY)
    content = parts("out.xlsm")
    assert b"macroEnabled" in content["[Content_Types].xml"]
    command("fill", "out.xlsm", "-o", "back.xlsx", *QUICKLY)
    assert b"macroEnabled" not in parts("back.xlsx")["[Content_Types].xml"]
    zipped("macros.xlsm", content | {"xl/vbaProject.bin": b"code"})
    assert "has macros" in command("fill", "macros.xlsm", "-o", "x.xlsx", status=1).err
    command("fill", "macros.xlsm", "--in-place", *QUICKLY)
    assert parts("macros.xlsm")["xl/vbaProject.bin"] == b"code"
    assert not Path("x.xlsx").exists()


def test_notes_and_stray_cells_stay_alone(command):
    FRAME.to_excel("in.xlsx", index=False)
    strays = {"F3": "check the scale", "F70": 12.5, "A1000000": "x", "XFD9": "y"}
    book = openpyxl.load_workbook("in.xlsx")
    sheet = book.active
    for place, cell in strays.items():
        sheet[place] = cell
    book.save("in.xlsx")
    assert "Filled 9 gaps in 60 rows" in command("fill", "in.xlsx", "-o", "out.xlsx", *QUICKLY).err
    assert parts("out.xlsx")[SHEET].count(b"</c>") == 3 * 61 + len(strays)
