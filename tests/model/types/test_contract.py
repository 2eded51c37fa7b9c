"""Every type of column gives the same on every path of its own: arrays, single cells and tensors.

`tests/tables/serving` and `tests/exporting` compare the batch, the record and the ONNX graph.
"""

import pickle
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
import torch
from seeds import numpy_generator

from conveyor.model import types
from conveyor.model.column import Column
from conveyor.model.types import calendar
from conveyor.model.types.quantities import MONTH

ALL_CYCLES = ("hour", "weekday", "month")
DAYS = (-3000, 30_000)

# Each column, with the range of the numbers that a model might give for it.
COLUMNS = {
    "number": (Column("x", "number", places=2), (-50, 50)),
    "few numbers": (Column("x", "number", [0.5, 1.5, 4.0], places=1), (0, 5)),
    "small beside large": (Column("x", "number", places=0, most_places=3), (-2000, 20_000)),
    "integer": (Column("x", "integer", places=0), (-50, 50)),
    "grade": (Column("x", "integer", [1, 2, 5], places=0, counts=[30, 2, 40], median=True), (0, 6)),
    "boolean": (Column("x", "boolean", [False, True]), (-0.5, 1.5)),
    "ordered": (Column("x", "ordered", [*"sml"], counts=[9, 1, 9], median=True), (-1, 3)),
    "two levels": (Column("x", "category", [*"ab"]), (-0.5, 1.5)),
    "category": (Column("x", "category", [*"abcd"]), (0, 1)),
    "angle": (Column("x", "angle", places=0, origin=1.0), (-1, 1)),
    "signed angle": (Column("x", "angle", places=1, origin=-180.0), (-1, 1)),
    "date": (Column("x", "date"), DAYS),
    "month": (Column("x", "date", step=MONTH), DAYS),
    "hour with cycles": (Column("x", "date", step=1 / 24, cycles=ALL_CYCLES), DAYS),
    "local midnight": (Column("x", "date", zone="America/New_York", cycles=("weekday",)), DAYS),
    "local month": (Column("x", "date", step=MONTH, zone="UTC+05:30"), DAYS),
}

every_type = pytest.mark.parametrize("name", COLUMNS)


def estimates(name):
    column, (low, high) = COLUMNS[name]
    return column.type, numpy_generator(0).uniform(low, high, (300, column.width))


def test_no_type_is_left_out():
    concrete = {getattr(types, name) for name in types.__all__} - {
        types.ColumnType,
        types.Quantity,
        types.Levels,
    }
    modelled = {each for each in concrete if not issubclass(each, types.Unmodelled)}
    assert {type(column.type) for column, _ in COLUMNS.values()} == modelled


@every_type
@pytest.mark.parametrize(
    "options", [{"rounded": False}, {"rounded": True, "error": 0.7, "limits": (0.507, 3.3)}]
)
def test_the_three_forms_decode_alike(name, options):
    column_type, numbers = estimates(name)
    grid = column_type.grid(**options)
    values = column_type.decode(numbers, grid)
    by_cell = [column_type.decode_number(row, grid) for row in numbers.tolist()]
    by_tensor = column_type.decode_tensor(torch.from_numpy(numbers), grid)[:, 0]
    np.testing.assert_array_equal(by_cell, values)
    # The tensor's arc tangent is taken in float32.
    np.testing.assert_allclose(
        by_tensor, values, rtol=0, atol=1e-4 if isinstance(column_type, types.Angle) else 1e-9
    )


@every_type
def test_the_three_forms_encode_alike_and_a_gap_fills_all_its_columns(name):
    column_type, numbers = estimates(name)
    values = np.r_[column_type.decode(numbers, column_type.grid(rounded=True)), np.nan]
    encoded = column_type.encode(values)
    assert encoded.shape == (len(values), column_type.width) == (301, len(column_type.column_names("x")))
    assert np.isnan(encoded[-1]).all()
    np.testing.assert_array_equal(list(map(column_type.encode_number, values.tolist())), encoded)
    np.testing.assert_allclose(
        column_type.encode_tensor(torch.from_numpy(values[:, None])), encoded, atol=1e-8
    )


@every_type
def test_a_valid_value_comes_back_and_has_no_error(name):
    column_type, numbers = estimates(name)
    grid = column_type.grid(rounded=True)
    values = column_type.decode(numbers, grid)
    np.testing.assert_allclose(
        column_type.decode(column_type.encode(values), grid), values, rtol=0, atol=1e-9
    )
    np.testing.assert_allclose(column_type.lattice(rounded=True).nearest(values), values, rtol=0, atol=1e-9)
    assert not column_type.error(values, values).any()
    assert column_type.error(values, np.roll(values, 1)).any()
    assert column_type.covers(values, values, values).all()


@every_type
@pytest.mark.parametrize("direction", [1, -1])
def test_inwards_gives_the_first_valid_value_from_a_limit_on(name, direction):
    column_type, numbers = estimates(name)
    lattice = column_type.lattice(rounded=True)
    limits = numbers[:, 0]
    values = lattice.inwards(limits, direction, tolerance=0)
    np.testing.assert_allclose(lattice.nearest(values), values, rtol=0, atol=1e-9)
    assert (direction * (values - limits) >= 0).all()
    halfway = lattice.nearest((limits + values) / 2)
    assert (np.isclose(halfway, values, rtol=0, atol=1e-9) | (direction * (halfway - limits) < 0)).all()


@every_type
def test_a_column_is_stored_without_its_type(name):
    column, _ = COLUMNS[name]
    assert column.width > 0
    assert b"model.types" not in pickle.dumps(column)
    assert Column(**column.to_json()).type == column.type


def test_an_angle_is_off_by_the_shorter_way_round():
    angle = COLUMNS["angle"][0].type
    assert angle.error(np.array([5.0, 350]), np.array([355.0, 10])).tolist() == [10, -20]
    assert angle.covers(np.array([350.0]), np.array([20.0]), np.array([5.0, 180])).tolist() == [True, False]


# Given a name, pandas 2 takes pytz, whose summer times end in 2037.
ZONES = {name: ZoneInfo(name) for name in ("Europe/Oslo", "Australia/Lord_Howe", "America/New_York")}
ZONES |= {"": "UTC", "UTC-03:30": "UTC-03:30"}


@pytest.mark.parametrize("zone", ZONES)
def test_the_parts_of_a_date_are_those_of_pandas(zone):
    hours = numpy_generator(0).integers(-200_000, 560_000, 3000)
    local = pd.to_datetime(hours, unit="h", utc=True).tz_convert(ZONES[zone])
    for part in calendar.PARTS:
        np.testing.assert_array_equal(
            types.Date(zone=zone).part(part, hours / 24), getattr(local, part), part
        )


def test_a_day_in_a_zone_is_rounded_to_its_midnight():
    column_type, numbers = estimates("local midnight")
    days = column_type.decode(numbers, column_type.grid(rounded=False))
    local = pd.to_datetime((24 * days).round(), unit="h", utc=True).tz_convert(ZONES["America/New_York"])
    assert (local.hour == 0).all()
    assert np.abs(days - numbers[:, 0]).max() <= 0.5 + 1 / 24
