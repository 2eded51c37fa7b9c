"""True values and deliberate blanks stay as they are, and the user is told what changed."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from seeds import numpy_generator
from sklearn import datasets
from support import QUICKLY, as_text, measurements

from conveyor import ConveyorImputer

FAST = ("--effort", "fast")


def run(command, job, frame, *flags):
    """The result as text, and what was said."""
    frame.to_csv("in.csv", index=False)
    printed = command(job, "in.csv", "-o", "out.csv", *flags).err
    return as_text("out.csv"), printed


def changed(after):
    before = as_text("in.csv")
    return {
        (row, after.columns[j])
        for row, j in np.argwhere((before != after) & ~before.isin(["", "NuLL"])).tolist()
    }


def survey():
    frame = measurements(200)
    rng = numpy_generator(1)
    smokes = rng.random(200) < 0.3
    cigarettes = np.where(smokes & (rng.random(200) < 0.85), rng.integers(1, 30, 200), np.nan)
    return frame.assign(smokes=np.where(smokes, "yes", "no"), cigarettes=cigarettes)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("remarks", ["mouldy"]),
        ("recalled", ["x"] * 9),
        ("seen", [1] * 20),
        ("pool", ["Ex", "Gd", "Gd"]),
        ("rate", [0.2]),
        ("flag", [*"xX✓"] * 4),
    ],
)
def test_a_mostly_blank_column_of_remarks_or_ticks_stays(command, name, cells):
    frame = measurements().assign(**{name: pd.Series(cells, range(0, 3 * len(cells), 3))})
    after, printed = run(command, "fill", frame, *QUICKLY)
    assert after[name].equals(as_text("in.csv")[name])
    assert (after.b != "").all()
    assert f"Left {60 - len(cells)} blanks in '{name}' alone" in printed
    for flags in (["--every-gap"], ["--only", name]):
        assert (run(command, "fill", frame, *flags, *QUICKLY)[0][name] != "").all()


def test_a_question_that_does_not_apply_stays_blank_also_for_a_saved_model(command):
    frame = survey()
    frame.loc[frame.cigarettes.dropna().index[:5], "smokes"] = None
    frame.loc[frame.index[frame.smokes == "no"][:3], "cigarettes"] = [0, 0, 5]
    after, printed = run(command, "fill", frame, *QUICKLY)
    assert ((after.cigarettes == "") == ((after.smokes == "no") & frame.cigarettes.isna())).all()
    assert "where 'smokes' is 'no'" in printed
    command("fit", "in.csv", "-o", "model", *QUICKLY)
    two = frame[:2].assign(smokes=["no", "yes"], cigarettes=np.nan)
    assert list(run(command, "fill", two, "--model", "model")[0].cigarettes == "") == [True, False]


def test_blanks_that_only_lean_on_an_answer_or_go_with_a_site_are_gaps(command):
    frame = survey()
    leaning = frame.assign(cigarettes=frame.cigarettes.mask(frame.index % 20 == 0, 3))
    for table in (
        leaning,
        frame.replace({"yes": "Leeds", "no": "York"}).rename(columns={"smokes": "study site"}),
    ):
        assert (run(command, "fill", table, *QUICKLY)[0] != "").all(axis=None)


def test_a_rare_measurement_is_no_question_that_never_applies(command):
    frame = survey().drop(columns="cigarettes").assign(enzyme=pd.Series({3: 1.2, 90: 1.8, 150: 3.6}))
    assert (run(command, "fill", frame, *QUICKLY)[0] != "").all(axis=None)


def test_the_imputer_fills_them_with_a_warning():
    with pytest.warns(UserWarning, match="'cigarettes' were filled, but may be deliberate"):
        assert ConveyorImputer("linear", factors=1).fit_transform(survey()).notna().all(axis=None)


@pytest.mark.parametrize(
    ("place", "lines"),
    [
        (1, ["-,$,"]),
        (1, [",kg,"]),
        (30, ["Second clinic,,"]),
        (61, [",,", "x,,"]),
        (61, ["", ",12.5,"]),
        (61, [",,,,see above"]),
    ],
)
def test_units_and_stray_cells_pass_through(command, place, lines):
    table = measurements(gaps=False).to_csv(index=False).splitlines()
    text = "\n".join([*table[:place], *lines, *table[place:]])
    Path("in.csv").write_text(text)
    printed = command("fill", "in.csv", *QUICKLY)
    assert printed.out == text
    assert "is not data" in printed.err

    has_a_note = "see above" in text
    printed = command("fill", "in.csv", "--every-gap", *QUICKLY, status=1 if has_a_note else 0)
    assert "Filled 0" not in printed.err


@pytest.mark.parametrize(
    ("lines", "are_notes"),
    [
        (["Checked by,R. Oak,,"], True),
        (["Updated:,2024,,"], True),
        (["Some,,,", ",,like to,write", ",,,too"], True),
        (["T60,,,"], False),
        (["T60,4.5,,"], False),
        (["T60,4.5x,,"], False),
    ],
)
def test_notes_right_below_the_table_stay_and_a_last_row_with_little_in_it_is_filled(
    command, lines, are_notes
):
    table = measurements(gaps=False).rename("T{}".format).to_csv(index_label="tree")
    text = table + "\n".join(lines)
    Path("in.csv").write_text(text)
    printed = command("fill", "in.csv", *QUICKLY)
    assert (printed.out == text) == are_notes == ("not data" in printed.err)


def test_only_and_skip_choose_what_changes_and_the_list_has_each_fill(command):
    frame = measurements().drop(columns="c")
    frame.loc[[0, 1], "a"] = np.nan
    for flags in (["--only", "B"], ["--skip", "a"]):
        after, _ = run(command, "fill", frame, *flags, "--changes", "changes.csv", *QUICKLY)
        assert list(after.a[:2]) == ["", ""]
        expected = (2 * frame.a[2:]).clip(frame.b.min(), frame.b.max())
        np.testing.assert_allclose(after.b.astype(float)[2:], expected, atol=1)
        changes = as_text("changes.csv")
        assert list(changes) == ["row", "line", "column", "old", "new", "score"]
        assert list(changes.new) == list(after.b[frame.b.isna()])


def test_doubtful_fills_are_warned_of(command):
    frame = measurements().assign(id=range(60), noise=numpy_generator(5).normal(size=60).round(2))
    frame["rare"] = frame.a[:4]
    frame.loc[9, ["a", "b", "c", "noise"]] = np.nan
    _, printed = run(command, "fill", frame, *FAST)
    assert "Nothing was known in 1 row (line 11 with the id '9')" in printed
    assert "Too few cells are known in 'rare'" in printed
    assert "The fills of 'noise' are no better" in printed
    assert not re.search("warp|node|neuron|factor", printed)


@pytest.mark.parametrize(
    ("marker", "scale"), [(-9.99, 10), (9999, 600), (9999, 1000), (-1, 1), (-999.9, 1)]
)
def test_a_likely_marker_is_pointed_out(command, marker, scale):
    frame = (measurements() * scale + scale * np.linspace(0, 0.01, 60)[:, None]).round(1)
    frame.loc[::10, "a"] = marker
    assert f"--missing={marker}" in run(command, "fill", frame, *QUICKLY)[1]


def test_repair_replaces_unit_errors_and_sentinels_keeps_true_extremes_and_says_why(command):
    frame = measurements(300, gaps=False)
    rng = numpy_generator(2)
    frame = frame.assign(won=rng.choice(["yes", "no"], 300), kind=["rare"] * 3 + ["usual"] * 297)
    frame["wealth"] = np.exp(2.5 * rng.normal(size=300)).round(3)
    frame.loc[7, ["a", "b", "c"]] = [19.5, 39.1, 0.4]
    wrong_cells = {(10, "a"): frame.a[10] * 10, (20, "c"): -999, (30, "b"): frame.b[30] * 2.2046}
    for cell, value in wrong_cells.items():
        frame.loc[cell] = round(value, 2)
    after, _ = run(command, "repair", frame, "--suspects", "suspects.csv", *FAST)
    assert changed(after) == {*wrong_cells}
    listed = pd.read_csv("suspects.csv").query("action == 'replaced'")
    assert list(listed.row) == [11, 21, 31]
    assert (listed.probability > 0.9).all()
    assert ((listed.low <= listed.expected) & (listed.expected <= listed.high)).all()
    reasons = listed.set_index("column").reason
    assert "10 times too large" in reasons["a"]
    assert "a code" in reasons["c"]
    assert "another unit" in reasons["b"]
    after, _ = run(command, "repair", frame, "--skip", "c", "--suspects", "suspects.csv", *FAST)
    assert after.c[20] == "-999.0"
    assert list(pd.read_csv("suspects.csv").query("row == 21").action) == ["kept"]
    assert len(changed(run(command, "repair", frame, "--false-alarms", "0.05", *FAST)[0])) > 30


def test_a_model_of_a_clean_table_still_finds_errors():
    imputer = ConveyorImputer(robust=True, effort="fast").fit(measurements(300))
    new = measurements(50, 1)
    new.loc[[0, 1], "a"] = [new.a[0] / 10, new.a[1] + 4]
    assert np.argwhere(imputer.repair(new).flags).tolist() == [[0, 0], [1, 0]]


@pytest.mark.parametrize("odd", ["CB 39{}", "{}-70"])
@pytest.mark.parametrize("every", [4, 30])
def test_codes_and_ranges_are_no_typos(command, odd, every):
    cells = [odd.format(k) if k % every == 0 else str(10 + k * 7 % 50) for k in range(60)]
    assert list(run(command, "repair", measurements().assign(x=cells), *QUICKLY)[0].x) == cells


@pytest.mark.parametrize(
    ("odd", "times", "stays"),
    [("1OT", 4, True), ("trace", 5, True), ("00:34.9", 1, True), ("1O", 1, False), ("error", 5, False)],
)
def test_an_unreadable_cell_that_recurs_is_no_typo(command, odd, times, stays):
    cells = [odd] * times + [str(10 + k * 7 % 50) for k in range(60 - times)]
    after, printed = run(command, "repair", measurements().assign(x=cells), *QUICKLY)
    assert (after.x == odd).sum() == times * stays
    assert printed.count(f"'{odd}' is not a number") == 1


@pytest.mark.parametrize(("common", "rare"), [("207a", "79b"), ("C", "U")])
def test_a_cell_shaped_like_a_recurring_one_is_no_typo_either(command, common, rare):
    cells = [common] * 4 + [rare, "l4"] + [str(10 + k * 7 % 50) for k in range(94)]
    after, _ = run(command, "repair", measurements(100).assign(x=cells), *QUICKLY)
    assert list(after.x[:5]) == cells[:5]
    assert after.x[5] == "14"


def test_a_typo_is_named_after_many_like_cells(command):
    frame = measurements(600).assign(x=["<0.5"] * 220 + ["1o4.2", *range(379)])
    assert "'1o4.2' is not a number" in run(command, "fill", frame, *QUICKLY)[1]


def test_a_cell_that_says_more_than_a_value_is_no_typo(command):
    days = list(pd.date_range("2012-01-01", periods=57, freq="3D").strftime("%m/%d/%Y"))
    frame = measurements().assign(
        x=["12*", "3 or 4", "20 (est.)", *range(57)],
        day=["11/01/2012-01/19/2013", "01/01/2012 - 09/12/2012", "02/30/2012", "02/??/2012", *days[1:]],
    )
    assert changed(run(command, "repair", frame, *QUICKLY)[0]) == {(2, "day")}


@pytest.mark.parametrize("year", [1950, 2020])
def test_a_saved_model_keeps_the_dates_of_later_records(year):
    days = pd.date_range(f"{year}-01-01", periods=300, freq="h")
    imputer = ConveyorImputer(robust=True, effort="fast").fit(measurements(300).assign(day=days))
    new = measurements(2, 1).assign(day=pd.to_datetime([f"{year + 1}-03-01", "2202-01-05"]))
    assert imputer.repair(new).flags.day.tolist() == [False, True]


def test_a_sentinel_is_found_in_a_column_that_spans_orders_of_magnitude():
    frame = measurements(300).assign(people=np.geomspace(1e3, 1e10, 300).round())
    frame.loc[5, "people"] = -999
    assert ConveyorImputer(robust=True, effort="fast").fit(frame).repair(frame).flags.people[5]


@pytest.mark.parametrize(
    ("load", "untouched"),
    [
        (datasets.load_wine, {"target", "proline"}),
        (partial(datasets.load_diabetes, scaled=False), {"target", "sex", "age"}),
        (datasets.load_breast_cancer, {"target", "mean area", "worst area"}),
    ],
    ids=["wine", "diabetes", "breast_cancer"],
)
@pytest.mark.slow
def test_real_tables_are_hardly_touched(command, load, untouched):
    """Labels and the long tails of sizes are true, however badly the other columns predict them."""
    after, _ = run(command, "repair", load(as_frame=True).frame)
    assert len(changed(after)) <= 0.003 * after.size
    assert not untouched & {column for _, column in changed(after)}
