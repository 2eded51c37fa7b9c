"""The keeper alone, on limits that are made by hand and with estimates that ignore the rules."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from ruled_tables import quick
from seeds import numpy_generator

from conveyor.tables.rules import keeping
from conveyor.tables.rules.limits import Domain, Limits
from conveyor.tables.rules.notation.parser import parse_rules
from conveyor.tables.rules.solving import solve_broken_rows
from conveyor.tables.schema.values import Values

NAN = np.nan
RANGE = (0, 20)


@functools.cache
def encoder():
    """That of three columns of whole numbers: a, b and c."""
    frame = pd.DataFrame(numpy_generator(0).integers(0, 21, (200, 3)), columns=[*"abc"])
    return quick(find_rules=False).fit(frame)._table_model().encoder


def rules_of(*texts):
    return keeping.in_order_of_keeping(parse_rules(texts, encoder()))


def limits_of(rows):
    def domain_of(j):
        return Domain(encoder().fields[j].column, encoder().lattice(j), RANGE, RANGE, RANGE)

    values = np.array(rows, float)
    return Limits(Values(values, np.isnan(values)), domain_of)


class ConstantEstimator:
    """Estimates every gap as 10, or as the nearest value within the limits that it is told of."""

    rng = None

    def values(self, limits, *, within=None, trees=True):
        estimates = np.nan_to_num(limits.remaining().values, nan=10)
        if within is not None:
            estimates[:, within] = estimates[:, within].clip(*limits.ends(within))
        return estimates


def kept(texts, rows):
    limits = limits_of(rows)
    estimator = ConstantEstimator()
    fills = keeping.keep_in_estimates(rules_of(*texts), limits, estimator.values(limits), estimator)
    return np.where(np.isnan(rows), fills, rows)


def test_a_limit_moves_inwards_to_a_valid_value_and_never_past_the_other():
    limits = limits_of([[NAN, 4, 0], [NAN, 4, 0]])
    limits.restrict(0, low=np.array([2.5, 30]), high=np.array([7.5, NAN]))
    limits.restrict(1, low=np.array([9.0, 9.0]))
    np.testing.assert_array_equal(limits.ends(0), [[3, 20], [7, 20]])
    assert limits.is_open(0).tolist() == [True, False]
    assert limits.value(1).tolist() == [4, 4]


@pytest.mark.parametrize("texts", itertools.permutations(["a < b", "b < c"]))
def test_propagation_follows_a_chain_of_inequalities(texts):
    limits = keeping.narrowed(rules_of(*texts), limits_of([[NAN, NAN, 5], [3, NAN, 5]]))
    np.testing.assert_array_equal(limits.ends(0), [[0, 3], [3, 3]])
    np.testing.assert_array_equal(limits.ends(1), [[1, 4], [4, 4]])


def test_estimates_that_keep_the_rules_stay_and_the_others_move_least():
    rows = [[2, NAN, 15], [12, NAN, 15], [2, NAN, 6]]
    assert kept(["a < b", "b < c"], rows)[:, 1].tolist() == [10, 13, 5]


def test_the_solver_finds_the_only_values_that_propagation_cannot():
    rules = rules_of("a + b = c", "a - b = 4")
    (fills,) = solve_broken_rows(rules, limits_of([[NAN, NAN, 14]]), np.array([[10.0, 10, 14]]))
    assert fills[:2].tolist() == [9, 5]


def test_breaches_are_the_rows_whose_known_cells_break_a_rule():
    breaches = keeping.find_breaches(rules_of("a <= b"), limits_of([[1, 2, 0], [3, 2, 0], [3, NAN, 0]]))
    ((_, is_broken),) = breaches.by_rule
    assert is_broken.tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("texts", "holds"),
    [
        (["a + b = c", "a > b"], lambda a, b, c: (a + b == c) & (a > b)),
        (["2 * a + 3 * b = c"], lambda a, b, c: 2 * a + 3 * b == c),
        (["a > 5 => b = 0", "b + c >= 18"], lambda a, b, c: ((a <= 5) | (b == 0)) & (b + c >= 18)),
    ],
)
def test_it_keeps_the_rules_wherever_a_search_of_all_values_can(texts, holds):
    rng = numpy_generator(1)
    all_rows = np.array(list(itertools.product(range(21), repeat=3)), float)
    rows = rng.choice(all_rows[holds(*all_rows.T)], 40)
    rows[rng.random(rows.shape) < 0.6] = NAN
    filled = kept(texts, rows)
    assert holds(*filled.T).all()
    assert np.isin(filled, range(21)).all()
