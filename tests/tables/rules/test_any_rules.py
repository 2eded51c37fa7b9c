"""Random rules on random tables, beside a search through all the values that their gaps could take."""

import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from ruled_tables import hide, quick
from seeds import SEED
from support import QUICKLY

from conveyor.exceptions import BrokenRuleWarning

NAMES = ["a", "b", "c", "d"]
VALUES = range(16)
KINDS = ["x", "y", "z"]


def examples(count):
    """Each example takes a fit, so a failing one is shown as it is, and not shrunk."""
    options = settings(
        max_examples=count,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=HealthCheck,
    )
    return lambda test: seed(SEED)(options(test))


class Rule(NamedTuple):
    text: str
    holds: Callable

    def __repr__(self):
        return self.text


@st.composite
def rules(draw):
    p, q, r, _ = draw(st.permutations(NAMES))
    k = draw(st.integers(1, 12))
    kind = draw(st.sampled_from(KINDS))
    listed = (k - 1, k + 3)
    return draw(
        st.sampled_from(
            [
                Rule(f"{p} <= {q}", lambda t: t[p] <= t[q]),
                Rule(f"{p} < {q}", lambda t: t[p] < t[q]),
                Rule(f"{p} >= {k}", lambda t: t[p] >= k),
                Rule(f"{p} + {q} <= {k + 6}", lambda t: t[p] + t[q] <= k + 6),
                Rule(f"{p} = {q} + {r}", lambda t: t[p] == t[q] + t[r]),
                Rule(f"{p} = 2 * {q} + 1", lambda t: t[p] == 2 * t[q] + 1),
                Rule(f"{p} = {q} * {r}", lambda t: t[p] == t[q] * t[r]),
                Rule(f"{p} in {listed}", lambda t: t[p].isin(listed)),
                Rule(f"{p} > {k} => {q} = 0", lambda t: (t[p] <= k) | (t[q] == 0)),
                Rule(f'kind == "{kind}" => {p} >= {k}', lambda t: (t.kind != kind) | (t[p] >= k)),
                Rule(f'{p} < {k} => kind == "{kind}"', lambda t: (t[p] >= k) | (t.kind == kind)),
            ]
        )
    )


rule_sets = st.lists(rules(), min_size=1, max_size=4, unique_by=lambda rule: rule.text)
table_seeds = st.integers(0, 1000)


def table(table_seed, n_rows):
    """Whole numbers that go together loosely, and keep no rule."""
    rng = np.random.default_rng(table_seed)
    values = (rng.integers(-2, 12, (n_rows, 4)) + rng.integers(0, 7, (n_rows, 1))).clip(0, VALUES[-1])
    return pd.DataFrame(values, columns=NAMES, dtype=float).assign(kind=rng.choice(KINDS, n_rows))


def gappy_rows(table_seed):
    rows = hide(table(table_seed + 1, 16), [*NAMES, "kind"], 0.45, table_seed)
    return rows[rows.isna().any(axis=1) & rows[NAMES].notna().any(axis=1)].reset_index(drop=True)


def keeps(rule_set, frame):
    return np.all([rule.holds(frame) for rule in rule_set], 0)


def can_keep(rule_set, row):
    options = [
        [cell] if pd.notna(cell) else KINDS if name == "kind" else VALUES for name, cell in row.items()
    ]
    return keeps(rule_set, pd.DataFrame(itertools.product(*options), columns=row.index)).any()


def fitted(rule_set, table_seed):
    imputer = quick(rules=[rule.text for rule in rule_set], find_rules=False)
    with warnings.catch_warnings(action="ignore"):
        return imputer.fit(table(table_seed, 200))


def with_warning(fill, rows):
    """The fills, and whether they came with a warning of a broken rule."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return fill(rows), any(issubclass(each.category, BrokenRuleWarning) for each in caught)


@examples(40)
@given(rule_sets, table_seeds)
@pytest.mark.slow
def test_fills_keep_the_rules_if_any_values_do_and_warn_if_not(rule_set, table_seed):
    imputer = fitted(rule_set, table_seed)
    rows = gappy_rows(table_seed)
    together, _ = with_warning(imputer.transform, rows)
    assert together.notna().all(axis=None)

    for k, row in rows.iterrows():
        alone, has_warned = with_warning(imputer.transform, rows.loc[[k]])
        record, _ = with_warning(imputer.fill_record, row.dropna().to_dict())
        if keeps(rule_set, alone).item():
            assert alone.loc[k].to_dict() == together.loc[k].to_dict() == record
        else:
            assert not can_keep(rule_set, row), (row.to_dict(), record)
            assert has_warned, (row.to_dict(), record)


@examples(15)
@given(rule_sets, table_seeds)
def test_the_order_of_the_rules_changes_no_fill(rule_set, table_seed):
    rows = gappy_rows(table_seed)
    forwards, _ = with_warning(fitted(rule_set, table_seed).transform, rows)
    backwards, _ = with_warning(fitted(rule_set[::-1], table_seed).transform, rows)
    pd.testing.assert_frame_equal(forwards, backwards)


@examples(8)
@given(rule_sets, table_seeds)
def test_the_command_fills_as_the_imputer_does(command, rule_set, table_seed):
    frame = pd.concat([table(table_seed, 200), gappy_rows(table_seed)], ignore_index=True)
    frame.astype(dict.fromkeys(NAMES, "Int64")).to_csv("in.csv", index=False)
    flags = [word for rule in rule_set for word in ("--rule", rule.text)]
    command("fill", "in.csv", "-o", "out.csv", "--no-find-rules", *QUICKLY, *flags)

    imputer = quick(rules=[rule.text for rule in rule_set], find_rules=False)
    expected, _ = with_warning(imputer.fit_transform, frame)
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), expected, check_dtype=False)


SHAPES_OF_COLUMNS = [
    lambda rng, n: np.zeros(n),
    lambda rng, n: np.arange(n, dtype=float),
    lambda rng, n: rng.integers(0, 2, n).astype(float),
    lambda rng, n: rng.poisson(0.3, n).astype(float),
    lambda rng, n: rng.normal(size=n) * 1e-9,
    lambda rng, n: -rng.lognormal(20, 5, n),
    lambda rng, n: np.full(n, "no"),
    lambda rng, n: rng.choice(["yes", "no"], n),
    lambda rng, n: rng.choice(KINDS, n),
    lambda rng, n: pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(n), "h"),
]


@examples(25)
@given(
    st.lists(st.tuples(st.sampled_from(SHAPES_OF_COLUMNS), st.sampled_from([0, 0.1, 0.7])), max_size=5),
    st.integers(12, 150),
    table_seeds,
)
@pytest.mark.slow
def test_every_search_ends_and_its_rules_can_be_given(columns, n_rows, table_seed):
    rng = np.random.default_rng(table_seed)
    frame = pd.DataFrame({"size": rng.normal(size=n_rows), "weight": rng.lognormal(size=n_rows)})
    for k, (shape, gap_share) in enumerate(columns):
        frame[f"c{k}"] = pd.Series(shape(rng, n_rows)).mask(
            (rng.random(n_rows) < gap_share) & (frame.index > 2)
        )
    with warnings.catch_warnings(action="ignore"):
        found = quick().fit(frame).rules_
        assert quick(rules=found, find_rules=False).fit(frame).rules_ == found
