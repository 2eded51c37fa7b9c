import datetime

import numpy as np
import pytest
from seeds import numpy_generator

from conveyor.tables.cells.counts import ValueCounts
from conveyor.tables.files.formulas import inert
from conveyor.tables.schema.formats.numbers import NumberFormat, read_number
from conveyor.tables.schema.inference import infer_schema
from conveyor.tables.schema.read_options import ReadOptions


def infer_encoder(cells, name="a", **options):
    value_counts = ValueCounts.for_each([name, "other"])
    value_counts[0].add(cells)
    value_counts[1].add(["2", "7", "5"])
    return infer_schema(value_counts, ReadOptions(**options), in_file=True, delimiter=";")


@pytest.mark.parametrize(
    ("text", "mark", "value"),
    [
        (" 1,234.5 ", ".", 1234.5),
        ("1.234,5", ",", 1234.5),
        ("1\xa0234,5", ",", 1234.5),
        ("1'234", ".", 1234),
        ("12,34,567", ".", 1234567),
        ("−2,5e-1", ",", -0.25),
        ("１２,５", ",", 12.5),
        ("-$1,200", ".", -1200),
        ("(30)", ".", -30),
        ("12 %", ".", 12),
        *(
            (text, ".", np.nan)
            for text in ("1,5", "1.2.3", "1_000", "inf", "1e999", "--1", "12o", "$", "-$-1")
        ),
    ],
)
def test_numbers_are_read(text, mark, value):
    np.testing.assert_equal(read_number(text, mark), value)


@pytest.mark.parametrize(
    "cell_format", [NumberFormat(), NumberFormat(",", ".", "€", "", 2), NumberFormat(".", " ", "", "%")]
)
def test_any_number_survives_being_written(cell_format):
    rng = numpy_generator(0)
    values = rng.normal(size=300) * 10.0 ** rng.integers(-25, 25, 300)
    np.testing.assert_array_equal(cell_format.read(cell_format.write(values)), values)


@pytest.mark.parametrize(
    "cells",
    [
        ("2024-03-09", "2024-11-25"),
        ("09/03/2024", "25/11/2024"),
        ("3/9/2024", "11/25/2024"),
        ("09.03.2024", "05.11.2024"),
        ("09.03.24", "25.11.24"),
        ("2024/03/09", "2024/11/05"),
        ("9 Mar 2024", "25 Nov 2024"),
        ("March 9, 2024", "November 25, 2024"),
        ("09-Mar-24", "25-Nov-24"),
        ("2024-03-09 00:00", "2024-11-25 17:30"),
        ("2024-03-09T02:00:00+02:00", "2024-11-25T17:30:00+02:00"),
    ],
)
def test_dates_are_read_and_written_back(cells):
    column, _, cell_format = infer_encoder(cells).fields[0]
    days = cell_format.read(cells)
    assert column.kind == "date"
    assert days[0] == (datetime.date(2024, 3, 9) - datetime.date(1970, 1, 1)).days
    assert cell_format.write(days) == list(cells)


@pytest.mark.parametrize(
    ("cells", "option", "value"),
    [(["1.234", "2.500"], {"decimal": ","}, 1234), (["01/02/1970"], {"date_order": "dmy"}, 31)],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(cells, option, value):
    with pytest.raises(ValueError, match="--" + next(iter(option)).replace("_", "-")):
        infer_encoder(cells)
    assert infer_encoder(cells, **option).fields[0].cell_format.read(cells)[0] == value


@pytest.mark.parametrize(
    ("name", "cells", "kind"),
    [
        ("a", ["1", "2.0", "NA", "7"], "integer"),
        ("a", ["1.5", "2", "3.o", "4.25", "5"], "number"),
        ("a", ["1", "2", "3", "4+"] * 5, "category"),
        ("a", ["Yes", "no ", "YES"], "boolean"),
        ("a", ["F", "M", "F"], "category"),
        ("a", ["high", "low", "medium"] * 3, "ordered"),
        ("a", ["", "?", "@"], "empty"),
        ("a", [f"{i:05}" for i in range(30)], "id"),
        ("a", [str(i) for i in range(1, 30)], "id"),
        ("customerId", ["17", "4", "99", "23"], "id"),
        ("store_id", ["1", "2"] * 20, "category"),
        ("humid", ["17", "4", "99", "23"], "integer"),
        ("a", ["It rained all day.", "Nobody was at home."] * 5, "text"),
    ],
)
def test_kinds(name, cells, kind):
    assert infer_encoder(cells, name).columns[0].kind == kind


@pytest.mark.parametrize(
    ("cells", "number", "fill"),
    [
        (["-1", "1"] * 5, 0.2, "1"),
        (["3.0", "12.0", "7.0"], 4.6, "5.0"),
        (["1,50", "2,25", "10,00"], 3.09876, "3,10"),
        (["$1,200.5", "$900.0", "$14,000.0"], 2345.678, "$2,345.7"),
        (["TRUE", "TRUE"], 0.1, "FALSE"),
        (["2020-01-01", "2020-02-01", "2020-06-01"], 18340, "2020-04-01"),
        (["18.00.00", "07.00.00", "23.00.00"], 0.51, "12.00.00"),
    ],
)
def test_a_fill_is_a_valid_cell_like_the_others(cells, number, fill):
    column, _, cell_format = infer_encoder(cells).fields[0]
    assert cell_format.write(column.type.grid(rounded=True).nearest(np.array([number], float))) == [fill]


def test_too_many_levels_are_refused_or_left_out():
    cells = [f"k{i}" for i in range(1001)] * 3
    assert infer_encoder(cells).columns[0].reason == "more than 1,000 levels"
    with pytest.raises(ValueError, match="limit of 1,000 levels"):
        infer_encoder(cells, types={"a": "category"})


def test_text_never_becomes_a_formula():
    assert [inert(cell) for cell in ("=A1", " +x", "@a", "-1,5", "a=b", "-")] == [
        "'=A1",
        "' +x",
        "'@a",
        "-1,5",
        "a=b",
        "-",
    ]
    assert [inert(cell, level=True) for cell in ("=A1", "-2+3", "@SUM(A1)", "-ve")] == [
        "'=A1",
        "'-2+3",
        "'@SUM(A1)",
        "-ve",
    ]
