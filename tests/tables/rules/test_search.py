"""Which rules are found, and which are not."""

import numpy as np
import pandas as pd
import pytest
from ruled_tables import beers, bodies, cars, hide, quick, regions, sales, stays, workers
from seeds import numpy_generator

pytestmark = pytest.mark.filterwarnings("ignore::conveyor.exceptions.DataWarning")

PANEL = {"group": "car", "time": "date"}
PLANTED = [
    (stays, {}, {"admitted <= discharged"}),
    (sales, {}, {"amount = quantity * `unit price`", "total = amount + shipping"}),
    (bodies, {}, {"bmi = 10000 * weight / height ** 2"}),
    (regions, {}, {"region_0 + region_1 + region_2 + region_3 = 1"}),
    (beers, {}, {"brewery_id -> state"}),
    (cars, PANEL, {"odometer never falls", "date steps by 1 day"}),
]


def gappy(frame):
    return hide(frame, frame.columns.difference(["car", "date", "brewery_id"]), 0.1)


@pytest.mark.parametrize(("table", "options", "rules"), PLANTED)
def test_planted_rules_are_found_and_no_others(table, options, rules):
    assert set(quick(**options).fit(gappy(table())).rules_) == rules


@pytest.mark.parametrize(
    ("table", "options"), [*((table, options) for table, options, _ in PLANTED), (workers, {})]
)
def test_the_rules_that_were_found_can_be_given(table, options):
    frame = gappy(table())
    found = quick(**options).fit(frame)
    given = quick(rules=found.rules_, find_rules=False, **options).fit(frame)
    assert given.rules_ == found.rules_
    assert all(rule in found.summary() for rule in found.rules_)
    assert quick(find_rules=False, **options).fit(frame).rules_ == []


def test_conditions_on_answers_and_on_thresholds():
    rules = quick().fit(gappy(workers())).rules_
    assert {'employed == "no" => hours = 0', "age < 16 => wage = 0"} <= set(rules)
    assert 'employed == "no" => commute is blank' in rules


def test_blanks_past_a_threshold():
    rng = numpy_generator(0)
    frame = pd.DataFrame({"survived": rng.uniform(0, 6, 400).round(1), "age": rng.integers(50, 90, 400)})
    frame["pressure_at_2"] = pd.Series(rng.normal(130, 15, 400)).round().mask(frame.survived < 2)
    assert quick().fit(hide(frame, ["pressure_at_2"], 0.08)).rules_ == [
        "survived < 2 => pressure_at_2 is blank"
    ]


def test_dummies_without_their_first_level():
    frame = regions().drop(columns="region_0")
    assert quick().fit(gappy(frame)).rules_ == ["region_1 + region_2 + region_3 <= 1"]


@pytest.mark.parametrize("answer", ["no", "yes"])
@pytest.mark.parametrize("position", [0, 2, 4])
def test_a_question_with_one_answer_joins_no_set_of_dummies(answer, position):
    frame = regions().filter(like="region")
    frame.insert(position, "pregnant", answer)
    frame["smoker"] = np.where(np.arange(len(frame)) % 3, "no", "yes")
    frame["is_blind"] = 0
    assert quick().fit(frame).rules_ == ["region_0 + region_1 + region_2 + region_3 = 1"]


def test_a_few_typos_hide_no_rule():
    frame = sales(600)
    frame.loc[[3, 200, 411], "quantity"] += 5
    assert "amount = quantity * `unit price`" in quick().fit(frame).rules_


@pytest.mark.parametrize("seed", range(6))
def test_independent_columns_give_no_rule(seed):
    rng = numpy_generator(seed)
    rows = [40, 150, 1200][seed % 3]
    makers = [
        lambda: rng.normal(rng.uniform(-5, 50), rng.uniform(0.1, 10), rows).round(1),
        lambda: rng.lognormal(rng.uniform(0, 4), 1, rows).round(2),
        lambda: rng.poisson(rng.uniform(0.1, 9), rows),
        lambda: (rng.random(rows) < rng.uniform(0.02, 0.6)).astype(float),
        lambda: rng.exponential(9, rows).round() * (rng.random(rows) < rng.uniform(0.1, 0.8)),
        lambda: rng.choice([*"abcdefgh"], rows, p=rng.dirichlet(np.ones(8))),
        lambda: (
            pd.Timestamp("2020-01-01")
            + pd.to_timedelta(rng.integers(0, 400, rows) + rng.integers(400), "D")
        ),
    ]
    frame = pd.DataFrame({f"c{j}": makers[j % len(makers)]() for j in range(42)})
    frame["shop_id"] = rng.integers(0, rows // 4, rows)
    gappy = hide(frame, frame.columns[:-1], 0.1 * (seed % 2), seed=100 + seed)
    assert quick().fit(gappy).rules_ == []


def test_trends_are_no_rules():
    rng = numpy_generator(0)
    size = rng.normal(50, 10, 1500)
    frame = pd.DataFrame({"size": size, "larger": size + rng.normal(12, 3, 1500)})
    frame["nearly_a_product"] = frame["size"] * frame.larger * rng.lognormal(0, 0.02, 1500)
    frame["is_large"] = size + rng.normal(0, 4, 1500) > 55
    frame["claims"] = np.where(size + rng.normal(0, 8, 1500) > 50, rng.gamma(2, 100, 1500), 0)
    assert quick().fit(frame.round(2)).rules_ == []


def test_rows_that_repeat_a_unit_count_once():
    rng = numpy_generator(0)
    units = pd.DataFrame(
        {"clinic_id": range(12), "owner": [*"aabbbcccccdd"], "beds": [0, 0, *rng.integers(5, 90, 10)]}
    )
    frame = units.loc[units.index.repeat(50)].assign(score=rng.normal(size=600)).reset_index(drop=True)
    assert quick().fit(frame).rules_ == ["clinic_id -> owner, beds"]
