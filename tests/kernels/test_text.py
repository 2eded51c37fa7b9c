"""The kernels for text, compared with Python's own csv, float and repr."""

import csv
import io
import math
import random

import numpy as np
import pytest
from seeds import numpy_generator

from conveyor.kernels import compiling
from conveyor.model.types.grids import Decimals
from conveyor.tables.cells.base import factorized
from conveyor.tables.cells.strings import StringColumn
from conveyor.tables.files.records import Records, composed
from conveyor.tables.schema.formats.numbers import NumberFormat

FORMATS = [
    NumberFormat(),
    NumberFormat(",", "."),
    NumberFormat(".", ",", "$", places=2),
    NumberFormat(",", " ", suffix=" €", places=1),
    NumberFormat(suffix=" kg", unit=" kg"),
]


@pytest.fixture(autouse=True, params=[0, math.inf], ids=["compiled", "interpreted"])
def max_interpreted_bytes(request, monkeypatch):
    monkeypatch.setattr(compiling, "MAX_INTERPRETED_BYTES", request.param)


class NoStrayQuotes:
    width = 1

    def is_stray(self, *_):
        return False


@pytest.mark.parametrize("delimiter", [",", " ", "¦"])
def test_records_are_those_of_the_csv_module_and_take_edits(delimiter):
    rng = random.Random(0)
    for _ in range(400):
        text = "".join(
            rng.choices(["a", "é", " ", '"', '""', delimiter, delimiter, "\n", "\r\n", "\r"], k=25)
        )
        records = Records.of(text.encode(), delimiter, 1, True, NoStrayQuotes(), "strict")
        count = len(records.counts)
        whole = text.encode()[: records.starts[count]].decode()
        rows = list(csv.reader(io.StringIO(whole, newline=""), delimiter=delimiter, skipinitialspace=True))
        assert [records.row(k) for k in range(count)] == rows
        assert whole == text or '"' in text[len(whole) :]
        kept = [k for k, row in enumerate(rows) if len(row) > 1 or (row and delimiter != " ")]
        if kept:
            new = rng.choice(["x", f'"{delimiter}\n'])
            k = rng.randrange(len(kept))
            edited = records.spliced(
                count, np.array(kept), {1: (np.array([k]), StringColumn.of([new]))}, False
            )
            rows[kept[k]][1:2] = [new]
            assert (
                list(
                    csv.reader(
                        io.StringIO(edited.decode(), newline=""), delimiter=delimiter, skipinitialspace=True
                    )
                )
                == rows
            )


def test_new_lines_are_those_of_the_csv_module():
    rows = [["a,b", "", 'say "x"'], ["", "é\n", "3"]]
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    assert composed(list(map(StringColumn.of, zip(*rows, strict=True))), ",").decode() == text.getvalue()


def test_floats_are_read_to_the_last_bit():
    rng = numpy_generator(0)
    values = rng.normal(size=30_000) * 10.0 ** rng.integers(-30, 30, 30_000)
    texts = [*map(repr, values.tolist()), *(f"{value:.{k % 18}e}" for k, value in enumerate(values))]
    read = NumberFormat().read_plain(StringColumn.of(texts))
    assert np.isnan(read).mean() < 0.02
    assert (read == list(map(float, texts)))[~np.isnan(read)].all()


@pytest.mark.parametrize("cell_format", FORMATS)
def test_the_kernel_reads_cells_as_the_python_parser_does(cell_format):
    rng = random.Random(1)
    signs = [*"0012345678.,-+e $%", " €", " kg", "000"]
    texts = ["".join(rng.choices(signs, k=rng.randrange(7))) for _ in range(20_000)]
    read = cell_format.read_plain(StringColumn.of(texts))
    plain = ~np.isnan(read)
    assert plain.sum() > 3000
    np.testing.assert_array_equal(read[plain], cell_format.read(texts)[plain])


@pytest.mark.parametrize("cell_format", FORMATS)
def test_the_kernel_writes_numbers_as_the_python_formatter_does(cell_format):
    rng = numpy_generator(2)
    values = rng.normal(size=3000) * 10.0 ** rng.integers(-12, 20, 3000)
    values = np.array([0, *(round(value, k % 12) for k, value in enumerate(values.tolist())), *values])
    assert list(cell_format.write(values)) == list(map(cell_format._text, values.tolist()))
    np.testing.assert_array_equal(cell_format.read(list(cell_format.write(values))), values)


def test_fills_are_rounded_as_by_python():
    values = np.r_[np.arange(2000) / 1000 + 0.005, numpy_generator(0).normal(size=2000) * 1e14]
    rounded = Decimals(2).nearest(values)
    assert rounded.tolist() == [round(value, 2) for value in values.tolist()]


def test_cells_are_numbered_as_a_dict_would():
    texts = [str(k) * (k % 3) for k in numpy_generator(0).integers(500, size=3000).tolist()]
    (distinct, which) = factorized(StringColumn.of(texts))
    expected = factorized(texts)
    assert list(distinct) == expected[0]
    assert list(which) == list(expected[1])
