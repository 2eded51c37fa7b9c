"""Rules as text."""

import pandas as pd
import pytest
from ruled_tables import hide, quick
from seeds import numpy_generator
from support import QUICKLY

from conveyor.exceptions import ArgumentTypeError, OptionError
from conveyor.tables.rules.notation.parser import parse_rules

RNG = numpy_generator(0)
FRAME = pd.DataFrame(
    {
        "a": RNG.uniform(1, 9, 60),
        "b.1": RNG.uniform(1, 9, 60),
        "class": RNG.choice(["x", 'say "y"', "z => w"], 60),
        "unit `price`": RNG.uniform(1, 9, 60),
        "size": RNG.choice(["small", "medium", "large"], 60),
        "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(RNG.integers(0, 99, 60), "D"),
        "name": [f"person {k}" for k in range(60)],
    }
)


@pytest.mark.parametrize(
    ("rule", "row", "column", "expected"),
    [
        ("a = 2 * (b.1 - 1) / 4", {"b.1": 7}, "a", 3),
        ("a - 1 == -b.1 + 10", {"b.1": 7}, "a", 4),
        ("a = 12 / b.1 ^ 2", {"a": 3}, "b.1", 2),
        ("a = b.1 ** 0.5 * `unit ``price```", {"a": 6, "b.1": 4}, "unit `price`", 3),
        ("3 <= a <= b.1", {"b.1": 3}, "a", 3),
        ('class == "z => w" => a = 7', {"class": "z => w"}, "a", 7),
        (r"""class in ("x", "say \"y\"") and b.1 > 2 => a = 7""", {"class": 'say "y"', "b.1": 3}, "a", 7),
        ("size >= 'medium' => a = 1 and b.1 = 2", {"size": "large"}, "b.1", 2),
        ("class not in ['x', 'say \"y\"']", {}, "class", "z => w"),
        ('day < "2020-01-09" => SIZE = "Large"', {"day": pd.Timestamp("2020-01-08")}, "size", "large"),
        ("weekday(day) in (5, 6) => a = 2", {"day": pd.Timestamp("2020-01-11")}, "a", 2),
        ("b.1 is known => a = 2", {"b.1": 4}, "a", 2),
        ("name -> a", {"name": "person 3"}, "a", FRAME.a[3]),
    ],
)
def test_what_a_rule_means(rule, row, column, expected):
    imputer = quick(rules=[rule]).fit(FRAME)
    assert imputer.rules_ == [rule]
    assert imputer.fill_record(row)[column] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("rule", "culprit", "advice"),
    [
        ("a <= sise", "sise", "Did you mean 'size'"),
        ("a <= unit price", "unit price", "backticks"),
        ("a <== b.1", "=", "out of place"),
        ('class == "v" => a = 0', '"v"', "no such level"),
        ("class == x => a = 0", "x", "needs quotes"),
        ('class == "x => a = 0', '"', "not closed"),
        ("a + class = 3", "class", "no order or sum"),
        ("a = name", "name", "not modelled"),
        ("a + b.1", "a + b.1", "no comparison"),
        ("a = b.1 * b.1 + 3", "a = b.1 * b.1 + 3", "one product"),
        ("a = b.1 / 0", "b.1 / 0", "neither a sum"),
        ("a = 9 ** 9 ** 9 * b.1", "9 ** 9 ** 9", "neither a sum"),
        ("a < 1 or a > 2", "a < 1 or a > 2", "separate rules"),
        ("a never falls", "never falls", "needs the rows' time"),
        ("a never fals", "never fals", "never rises"),
        ("day steps by 2 fortnights", "fortnights", "unit must be"),
        ('day < "soon"', '"soon"', "no date"),
        ("a = b.1 ** 11", "a = b.1 ** 11", "at most 10"),
        ("a < 2 => b.1 is known", "b.1 is known", "only be a premise"),
        ("a = __import__('os')", "__import__('os')", "Only columns and numbers"),
    ],
)
def test_an_error_points_at_the_fault(rule, culprit, advice):
    with pytest.raises(OptionError, match=advice) as error:
        quick(rules=[rule]).fit(FRAME)
    *_, shown, marks = str(error.value).splitlines()
    assert shown.strip() == rule
    assert shown[marks.index("^") : len(marks)] == culprit


@pytest.mark.parametrize(
    ("rule", "advice"),
    [
        ("day <= 2020-03-01", "quotes"),
        ("day <= 20200301", "quotes"),
        ("a = " + "b.1 + " * 5000 + "1", "1,000"),
    ],
    ids=["a bare date", "a date of digits", "a long rule"],
)
def test_a_rule_past_the_limits_is_refused_briefly(rule, advice):
    with pytest.raises(OptionError, match=advice) as error:
        quick(rules=[rule]).fit(FRAME)
    assert len(str(error.value)) < 500


def test_any_text_is_a_rule_or_an_option_error():
    words = [
        "a",
        "b.1",
        "class",
        "day",
        '"x"',
        "0",
        "2",
        "=",
        "<=",
        "!=",
        "=>",
        "->",
        "+",
        "-",
        "*",
        "/",
        "**",
    ]
    words += [
        "(",
        ")",
        "[",
        "]",
        ",",
        "in",
        "not",
        "and",
        "is",
        "blank",
        "never",
        "falls",
        "steps",
        "by",
        "True",
    ]
    imputer = quick().fit(FRAME)
    encoder = imputer._table_model().encoder
    rng = numpy_generator(0)
    texts = [" ".join(rng.choice(words, rng.integers(0, 7))) for _ in range(6000)]
    n_parsed = 0
    for text in [*texts, "(" * 400 + "a" + ")" * 400 + " = 1", "-" * 900 + "a = 1", "a" + " + a" * 900]:
        try:
            n_parsed += len(parse_rules([text], encoder))
        except OptionError:
            continue
    assert n_parsed > 0


def test_rules_are_strings_and_the_command_refuses_one_before_the_fit(command):
    with pytest.raises(ArgumentTypeError, match="list of strings"):
        quick(rules=[lambda row: True]).fit(FRAME)
    hide(FRAME, ["a"]).to_csv("in.csv", index=False)
    said = command("fill", "in.csv", "--rule", "a <= c", *QUICKLY, status=1).err
    assert "no column 'c'" in said
    assert "Fitting" not in said
