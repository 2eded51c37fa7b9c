"""A wrong number's reason and its new value come from one explanation, and true oddities stay."""

import warnings

import numpy as np
import pandas as pd
import pytest
from ruled_tables import fast
from seeds import numpy_generator

from conveyor.exceptions import DataWarning
from conveyor.tables.review.channels import CHANNELS, WILD
from conveyor.tables.review.posterior import Likelihoods, posterior
from conveyor.tables.review.support import find_code, find_totals


def patients(n_rows=500):
    rng = numpy_generator(0)
    height = rng.normal(170, 9, n_rows).round()
    frame = pd.DataFrame({"age": rng.integers(20, 80, n_rows), "height": height})
    frame["weight"] = (height - 98 + rng.normal(0, 8, n_rows)).round(1)
    return frame.assign(temperature=rng.normal(37, 0.4, n_rows).round(1)).astype(float)


def repair_of(frame):
    with warnings.catch_warnings(action="ignore"):
        return fast(robust=True).fit(frame).repair(frame)


def test_each_kind_of_mistake_is_undone_by_its_own_explanation():
    truth = patients()
    truth.loc[[10, 20, 30, 40], ["height", "weight"]] = [171, 73.4]
    frame = truth.copy()
    frame.loc[10, "weight"] = 7340
    frame.loc[20, "height"] = 1.71
    frame.loc[30, "temperature"] = 98.6
    frame.loc[40, "weight"] = -999
    repair = repair_of(frame)

    assert repair.flags.equals(frame != truth)
    assert repair.values.weight[10] == 73.4
    assert "100 times too large" in repair.reasons.weight[10]
    assert repair.values.height[20] == 171
    assert "100 times too small" in repair.reasons.height[20]
    assert repair.values.temperature[30] == 37
    assert "Fahrenheit among Celsius" in repair.reasons.temperature[30]
    assert repair.values.weight[40] == pytest.approx(73, abs=5)
    assert "a code" in repair.reasons.weight[40]


def test_subtotals_stay():
    rng = numpy_generator(0)
    blocks = []
    for site in "ABCDEF":
        hours = pd.DataFrame({"site": site, "planned": rng.integers(20, 200, 30)})
        hours["worked"] = hours.planned + rng.integers(-15, 15, 30)
        blocks += [hours, hours.sum().to_frame().T.assign(site=site)]
    frame = pd.concat(blocks, ignore_index=True).infer_objects()
    assert not repair_of(frame).flags[30::31].any(axis=None)


def test_a_total_is_told_from_a_value_of_the_same_size():
    values = np.array([[3.0], [4], [5], [12], [1], [2], [3], [7]])
    is_suspect = np.isin(values, [12, 7])
    assert np.flatnonzero(find_totals(values, is_suspect)).tolist() == [3]


@pytest.mark.parametrize(
    ("usual", "odd", "code"),
    [
        ([1, 2, 3, 4, 5], 9, 9),
        ([1, 2, 3, 4, 5], 99, 99),
        (range(50, 110), 0, 0),
        (range(1, 40), 0, None),
        ([1, 2, 3, 4, 5, 6], 7, None),
        (range(50, 110), 163, None),
    ],
)
def test_a_code_lies_apart_and_looks_like_one(usual, odd, code):
    assert find_code(np.r_[np.repeat(usual, 10), [odd] * 8].astype(float)) == code


def test_a_code_is_pointed_out_once_and_its_cells_stay():
    frame = patients()
    frame["pain"] = np.where(frame.index % 20 == 0, 9, numpy_generator(1).integers(1, 6, len(frame)))
    imputer = fast(robust=True).fit(frame)
    with pytest.warns(DataWarning, match="--missing pain=9") as caught:
        repair = imputer.repair(frame)
    assert len(caught) == 1
    assert repair.values.pain.equals(frame.pain)
    assert (repair.reasons.pain == "").all()


def chance_of_being_wrong(fields):
    """That of equally odd cells in rows of their own, in a table of 1,000 rows and 10 columns."""
    n = len(fields)
    channels = np.zeros((n, len(CHANNELS)))
    channels[:, WILD] = 1e-2
    cells = Likelihoods(np.arange(n), fields, np.full(n, 1e-9), np.full(n, 1e-2), channels, np.full(n, 1e9))
    return posterior(cells, np.full(10, 1000), np.full(10, 0.3), 0.01).wrong


def test_oddities_in_all_columns_are_mistakes_and_those_of_one_column_are_its_nature():
    assert chance_of_being_wrong(np.arange(200) % 10).min() > 0.9
    assert chance_of_being_wrong(np.zeros(200, int)).max() < 0.05
    assert chance_of_being_wrong(np.zeros(1, int)).item() < 0.5


def test_a_zero_that_its_row_calls_for_is_no_code():
    frame = patients()
    frame["wage"] = np.where(frame.age > 65, 0, 2000 + 20 * frame.age + frame.height)
    imputer = fast(robust=True).fit(frame)
    with warnings.catch_warnings(action="error"):
        imputer.repair(frame)


def test_a_surprise_is_listed_without_a_probability_and_a_slip_with_one(command):
    frame = patients()
    frame.loc[[10, 20], ["height", "weight"]] = [[171, 7340], [150, 98]]
    frame.to_csv("in.csv", index=False)
    command("repair", "in.csv", "-o", "out.csv", "--suspects", "suspects.csv", "--effort", "fast")
    suspects = pd.read_csv("suspects.csv")
    assert suspects.query("row == 11").probability.item() > 0.99
    assert suspects.query("row == 21").action.tolist() == ["kept"]
    assert suspects.query("row == 21").probability.isna().all()
