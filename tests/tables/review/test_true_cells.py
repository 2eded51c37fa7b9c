"""Odd cells that are true stay, and mistyped numbers keep their digits."""

import re

import numpy as np
import pandas as pd
import pytest
from ruled_tables import fast, hide
from seeds import numpy_generator
from support import QUICKLY, as_text, measurements

from conveyor.tables.review.support import find_recurring


def repaired(command, frame, *flags):
    frame.to_csv("in.csv", index=False)
    command("repair", "in.csv", "-o", "out.csv", "--suspects", "suspects.csv", "--effort", "fast", *flags)
    return as_text("out.csv")


def test_a_mistyped_number_keeps_its_digits(command):
    frame = measurements(200, gaps=False).astype(str)
    frame["score"] = [f"{k}%" for k in numpy_generator(0).integers(40, 100, 200)]
    frame.loc[[10, 20, 30], "score"] = ["93x", "4x%", "7O%"]
    frame.loc[40, "b"] = frame.b[40].replace(".", "..")
    frame.loc[50, "b"] = "broken"
    after = repaired(command, frame)
    assert after.score[[10, 20, 30]].tolist() == ["93%", "4x%", "70%"]
    assert after.b[40] == frame.b[40].replace("..", ".")
    assert float(after.b[50]) == pytest.approx(2 * float(frame.a[50]), abs=1)
    assert "A digit in it is lost" in pd.read_csv("suspects.csv").query("row == 21").reason.item()


def test_flat_numbers_stay(command):
    rng = numpy_generator(0)
    flats = [f"{k}{rng.choice([*'ABC']) if rng.random() < 0.2 else ''}" for k in rng.integers(1, 90, 200)]
    assert repaired(command, measurements(200, gaps=False).assign(flat=flats)).flat.tolist() == flats


def test_a_code_is_no_quantity_and_a_small_group_bears_its_values_out(command):
    rng = numpy_generator(0)
    frame = measurements(400, gaps=False).assign(
        branch_number=rng.integers(100, 140, 400), issue=rng.integers(1, 13, 400)
    )
    frame["journal"] = [f"journal {k}" for k in rng.integers(0, 900, 400)]
    frame.loc[7, "branch_number"] = 20_017
    frame.loc[::70, ["journal", "issue"]] = [["The Weekly", k] for k in range(4000, 7000, 500)]
    frame.loc[33, "issue"] = 5000
    after = repaired(command, frame).astype({"branch_number": int, "issue": int})
    assert after.branch_number.equals(frame.branch_number)
    assert frame.index[after.issue != frame.issue].tolist() == [33]


def test_a_surprise_in_a_loosely_told_column_is_only_a_suspect():
    rng = numpy_generator(0)
    style = rng.integers(0, 12, 600)
    frame = pd.DataFrame({"style": [f"style {k}" for k in style]})
    frame["strength"] = (
        (np.linspace(4.5, 8, 12)[style] + 0.4 * rng.standard_t(3, 600)).clip(2.5, 11).round(3)
    )
    frame["income"] = rng.lognormal(10, 1.2, 600).round()
    frame.loc[5, "strength"] *= 10
    repair = fast(robust=True).fit(frame).repair(frame)
    assert np.argwhere(repair.flags).tolist() == [[5, 1]]
    assert "10 times too large" in repair.reasons.strength[5]
    assert (repair.reasons.strength != "").sum() > 1


def test_postcodes_do_not_flood_the_list(command):
    rng = numpy_generator(0)
    which = rng.integers(0, 150, 700)
    frame = pd.DataFrame(
        {"postcode": [f"0{1000 + 37 * k}" for k in which], "state": np.array([*"abcdef"])[which % 6]}
    )
    frame["spend"] = rng.gamma(3, 20, 700).round(2)
    frame.loc[::90, "state"] = np.array([*"bcdefa"])[which[::90] % 6]
    repaired(command, frame)
    assert 5 <= len(pd.read_csv("suspects.csv")) < 50


def fill(command, frame):
    frame.to_csv("in.csv", index=False)
    return command("fill", "in.csv", "-o", "out.csv", *QUICKLY).err


def test_clock_times_are_no_ambiguous_dates_and_a_duration_is_no_time(command):
    rng = numpy_generator(0)
    weeks = rng.integers(30, 43, 200)
    frame = pd.DataFrame(
        {"weeks": weeks, "premature": weeks < 37, "pounds": (weeks / 5 + rng.normal(size=200)).round(1)}
    )
    frame["born"] = [f"{rng.integers(1, 13)}:{rng.integers(10, 60)} a.m." for _ in range(200)]
    frame.loc[[20, 90], "born"] = "12/02/2011 6:55 a.m."
    assert "before and after" not in fill(command, hide(frame, ["pounds"]))


def test_blanks_that_depend_on_another_column_get_a_note(command):
    rng = numpy_generator(0)
    months = pd.Series(rng.integers(1, 80, 300)).mask(rng.random(300) < 0.55)
    frame = measurements(300).assign(late=(months < 24).astype(int), months_since_late=months)
    assert "in 'months_since_late' on 'late'" in fill(command, frame)
    assert "depends on" not in fill(command, hide(measurements(300), "abc", 0.4))


def test_the_summary_speaks_of_columns_with_gaps_names_rows_and_says_a_note_once(command):
    frame = measurements(200).assign(name=[f"Plot {k}" for k in range(200)], smokes=["yes", "no"] * 100)
    frame["cigarettes"] = frame.a.round().where(frame.smokes == "yes")
    frame["years"] = frame.c.round().where(frame.smokes == "yes")
    frame = frame.astype({"a": object})
    frame.loc[8, "a"] = "oops"
    said = fill(command, frame)
    assert re.search(r"Expected error: \d\d% smaller .* A fill of 'b' is typically off by 0\.\d+\.\n", said)
    assert "Row 9 (line 10, 'Plot 8')" in said
    assert "Left 200 blanks in 'cigarettes' and 'years' alone: they seem not to apply" in said


def test_one_wild_fill_on_a_log_scale_does_not_ruin_the_expected_error():
    rng = numpy_generator(3)
    site = np.arange(1000) // 25
    frame = pd.DataFrame(
        {"branch": np.where(site == 17, 20_017, 10_001 + site), "x": rng.normal(size=1000)}
    )
    frame["count"] = (rng.lognormal(3, 1.5, 40)[site] * rng.lognormal(0, 1, 1000)).round()
    model = fast(robust=True).fit(frame).model_
    assert (model.expected_error < 5 * model.deviation).all()


def test_a_doubtful_value_that_recurs_is_not_listed():
    values = np.r_[np.full(12, 250.0), 1, 2, 3, 250][:, None]
    is_doubtful = np.arange(16)[:, None] < 15
    assert np.flatnonzero(find_recurring(values, is_doubtful)).tolist() == list(range(12))
    assert not find_recurring(values[3:], is_doubtful[3:]).any()
