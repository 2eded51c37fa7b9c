"""Each of repair's parameters has a cell whose score shows what it is for, and is worse without it."""

import copy
import functools
import math
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import genpareto
from seeds import generator, numpy_generator
from support import CATEGORIES, mixed, normal, punch_mixed, quick_fit, same

import conveyor
from conveyor.model.statistics.tails import ParetoTails
from conveyor.model.uncertainty.scores.parameters import RepairParameters
from conveyor.tables.imputation.repair import repair_rows

COLUMNS = [
    "a",
    "b",
    "c",
    "d",
    "weight",
    "noisy",
    "noise",
    "grade",
    "flag",
    "rare",
    "amount",
    "step",
    "u",
    "v",
]
LEVELS = ["low", "middle", "high"]
N_ROWS = 1500


def planted_table():
    """Columns of many kinds, nearly all of which follow from one latent variable t."""
    t, u, v, *noise = normal(N_ROWS, 12).T
    columns = {
        "a": t + 0.05 * noise[0],
        "b": 2 * t + 0.1 * noise[1],
        "c": -t + 0.05 * noise[2],
        "d": t + 0.05 * noise[3],
        "weight": 70 + 12 * t + 0.7 * noise[4],
        "noisy": t + 0.7 * noise[5],
        "noise": noise[6],
        "grade": (t + 0.3 * noise[7]).round().clamp(-1, 2),
        "flag": t > 0,
        "rare": t > 2.3,
        "amount": (t - 0.7).relu().mul(3).ceil(),
        "step": 3.0 * ((u > 0) ^ (v > 0)) + 0.02 * noise[8],
        "u": u,
        "v": v,
    }
    levels = torch.nn.functional.one_hot((t > -0.5).long() + (t > 0.5), 3)
    return torch.cat([torch.stack([column.double() for column in columns.values()], 1), levels], 1)


@functools.cache
def fitted_model():
    first_level = len(COLUMNS)
    return conveyor.fit(
        planted_table(), nodes=4, factors=1, categories=[range(first_level, first_level + 3)]
    )


def sound_rows(t, count):
    """The table's rows whose latent variable is nearest to t, among those that lie well inside a step."""
    x = planted_table()
    is_near_edge = x[:, [COLUMNS.index("u"), COLUMNS.index("v")]].abs().amin(1) < 0.4
    return x[((x[:, 0] - t).abs() + 0.1 * is_near_edge).argsort()[:count]]


def sound_row(t):
    return sound_rows(t, 1)[0]


class Case(NamedTuple):
    """Rows near t with some cells changed, of which the first is scored.

    Attributes:
        without: the parameter's value that switches its term off.
        effect: +1 if the term should raise the score, as of a wrong cell, and -1 if it should lower it.
        changes: a new value, or a function of the old one, by column.
    """

    without: object
    effect: int
    changes: dict
    t: float = 0.0


def unchanged(value):
    return value


def plus(offset):
    return lambda value: value + offset


WRONG_LEVEL = {"low": 1, "high": 0}
CASES = {
    # A sound cell is not blamed for a wrong one beside it.
    "suspect_score": Case(math.inf, -1, {"a": unchanged, "b": plus(6)}),
    "max_suspects": Case(1, -1, {"a": unchanged, "b": plus(6), "c": plus(-3)}),
    "error_width": Case(0.3, +1, {"a": 4.0}),
    "max_tree_error_ratio": Case(0.0, +1, {"step": lambda value: 3 - value}),
    "min_tree_error_ratio": Case(1.0, -1, {"step": unchanged}),
    "extreme_spans": Case(math.inf, +1, {"a": 50.0, "b": 100.0, "c": -50.0, "d": 50.0}),
    "extreme_log_ratio": Case(0.0, +1, {"a": 50.0, "b": 100.0, "c": -50.0, "d": 50.0}),
    # No level is ever certain.
    "min_level_distrust": Case(0.0, -1, {"flag": 0.0}, t=2),
    "min_level_probability": Case(0.0, -1, WRONG_LEVEL, t=2),
    "min_wrong_level_probability": Case(0.0, +1, {"rare": 1.0}, t=-1),
    "level_floor": Case(0.0, +1, WRONG_LEVEL, t=2),
    # A value that its row does not explain may be a true outlier.
    "min_outlier_rate": Case(0.0, -1, {"a": 1.5}, t=-1.5),
    "outlier_rate_per_unseen_cell": Case(0.0, -1, {"a": 1.5}, t=-1.5),
    "outlier_rate_if_noisy": Case(0.0, -1, {"noisy": plus(4)}, t=-1.5),
    "outlier_rate_if_discrete": Case(0.0, -1, {"grade": 2.0}, t=-1),
    "outlier_rate_if_unpredictable": Case(0.0, -1, {"noise": 7.0}),
    "exact_relative_error": Case(1e-9, +1, {"a": 1.5}, t=-1.5),
    "leaning_weight": Case(0.0, -1, {"noisy": 8.0}, t=2),
    "odd_row_weight": Case(0.0, -1, {"a": 2.0, "c": 3.0, "weight": 30.0, "noisy": 5.0}),
    "odd_score": Case(math.inf, -1, {"a": 2.0, "c": 3.0, "weight": 30.0, "noisy": 5.0}),
    "odd_share": Case(0.0, +1, {"a": 2.0, "c": 3.0, "weight": 30.0, "noisy": 5.0}),
    # Typical kinds of errors.
    "unit_errors": Case([[1.0, 0.0]], +1, {"weight": lambda value: value * 2.2046}),
    "unit_error_share": Case(0.0, +1, {"weight": lambda value: value * 2.2046}),
    "unit_error_precision": Case(math.inf, -1, {"noisy": 15.0}, t=1.5),
    "gross_error_share": Case(0.0, +1, {"noise": 30.0}),
    "sentinel_log_ratio": Case(-math.inf, +1, {"noise": -9.0}),
    "sentinel_margin": Case(-1.0, -1, {"weight": 99.0}, t=2.4),
    "small_error": Case(0.0, -1, {"a": plus(0.4)}),
    "small_error_penalty": Case(0.0, -1, {"a": plus(0.4)}),
    "large_error_bonus": Case(0.0, +1, {"a": plus(2)}),
    "amount_penalty": Case(0.0, -1, {"amount": 2.0}, t=-1),
}


def with_parameters(model, **values):
    model = copy.deepcopy(model)
    model.repair_parameters = replace(model.repair_parameters, **values)
    return model


def changed_rows(case):
    rows = sound_rows(case.t, 5)
    for name, change in case.changes.items():
        j = [*COLUMNS, *LEVELS].index(name)
        rows[:, j] = change(rows[:, j]) if callable(change) else change
    return rows


@pytest.mark.parametrize("name", CASES)
def test_a_term_moves_the_score_of_the_cell_that_it_is_for(name):
    case = CASES[name]
    column = [*COLUMNS, *LEVELS].index(next(iter(case.changes)))
    rows = changed_rows(case)
    with_term = fitted_model().scores(rows)[:, column]
    without_term = with_parameters(fitted_model(), **{name: case.without}).scores(rows)[:, column]
    change_of_log_ratio = with_term.expm1().log() - without_term.expm1().log()
    assert case.effect * change_of_log_ratio.median() > 0.03


def test_every_parameter_has_a_test():
    tested_below = {
        "readmission_rounds",
        "level_priority",
        "row_distrust",
        "replace_probability",
        "suspect_probability",
        "certain_score",
        "recent_years",
        "impossible_time_spans",
    }
    assert {*CASES, *tested_below} == {parameter.name for parameter in fields(RepairParameters)}


def test_a_level_is_not_blamed_in_a_row_that_tells_little_of_it():
    model = quick_fit(punch_mixed(mixed(700)), "carleman", categories=CATEGORIES, width=64)
    rows = mixed(300, seed=5)
    # Only this number tells the category of twelve levels.
    rows[:, 4] = torch.nan
    with_term, without_term = (
        each.scores(rows)[:, 9].quantile(0.95) for each in (model, with_parameters(model, row_distrust=0.0))
    )
    assert with_term < 2.5
    assert with_term < 0.9 * without_term


@functools.cache
def model_with_a_sum_and_a_dose():
    """Columns: a, b, rough copies of both, nearly their sum, whether a is positive, and a dose for that."""
    a, b, *noise = normal(N_ROWS, 6).T
    treated = (a > 0).double()
    columns = [
        a,
        b,
        a + 0.2 * noise[0],
        b + 0.2 * noise[1],
        a + b + 0.1 * noise[2],
        treated,
        5 * treated + 0.05 * noise[3],
    ]
    return conveyor.fit(torch.stack(columns, 1), "soft", nodes=4, factors=1, effort="fast")


def test_a_sound_cell_that_was_hidden_is_let_back_in():
    wrong_parts = torch.tensor([-1.5, 2.5, 1.0, 0.0, 1.5, 1.0, 5.0]).double()
    model = model_with_a_sum_and_a_dose()
    with_term = model.scores(wrong_parts)
    without_term = with_parameters(model, readmission_rounds=0).scores(wrong_parts)
    # The two errors make a sound cell look wrong at first. Once it is back, it is evidence against them.
    assert with_term[1] > without_term[1] + 1
    assert with_term[2:].max() < 1


def test_a_wrong_level_is_blamed_before_the_number_that_it_determines():
    wrong_level = torch.tensor([0.3, 0.0, 0.3, 0.0, 0.3, 0.0, 5.0]).double()
    model = model_with_a_sum_and_a_dose()
    *_, level, dose = model.scores(wrong_level)
    assert level > 5 > 1 > dose
    assert with_parameters(model, level_priority=0.0).scores(wrong_level)[-1] > 5


def test_a_cell_is_replaced_where_it_is_wrong_with_the_replace_probability():
    model = with_parameters(fitted_model(), replace_probability=0.75)
    contamination = model.calibration.contamination
    posterior_odds = model.threshold().expm1() * contamination / (1 - contamination)
    assert float(posterior_odds) == pytest.approx(3)


def dated_frame():
    rng = numpy_generator(0)
    day = np.arange(300)
    frame = pd.DataFrame({"day": pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D"), "constant": 5.0})
    return frame.assign(x=day + rng.normal(size=300), y=-day + rng.normal(size=300))


def repair_with(imputer, frame, **values):
    imputer = copy.deepcopy(imputer)
    imputer.model_ = with_parameters(imputer.model_, **values)
    model, _, rows = imputer._prepare(frame)
    return model, repair_rows(model, rows, None)


@functools.cache
def dated_imputer():
    return conveyor.ConveyorImputer(effort="fast").fit(dated_frame())


def test_a_date_soon_after_the_fit_is_kept():
    row = dated_frame()[100:101].assign(day=pd.Timestamp("2022-06-01"))
    assert not repair_with(dated_imputer(), row)[1].flags.any()
    assert repair_with(dated_imputer(), row, recent_years=0.0)[1].flags[0, 0]


def test_a_cell_at_even_odds_is_kept_but_is_a_suspect():
    row = dated_frame()[100:101].assign(day=pd.Timestamp("2022-06-01"))
    model, repaired = repair_with(dated_imputer(), row)
    assert repaired.is_suspect(model)[0, 0]
    model, repaired = repair_with(dated_imputer(), row, suspect_probability=0.9)
    assert not repaired.is_suspect(model).any()


def test_a_cell_that_differs_from_a_constant_column_is_replaced():
    row = dated_frame()[100:101].assign(constant=6.0)
    assert repair_with(dated_imputer(), row)[1].values[0, 1] == 5
    assert not repair_with(dated_imputer(), row, certain_score=0.0)[1].flags.any()


def test_an_impossible_time_is_replaced():
    visit = np.arange(300) % 10
    frame = pd.DataFrame({"patient": np.arange(300) // 10, "week": visit + 0.0})
    frame = frame.assign(x=visit + 0.1 * normal(300).numpy(), y=normal(30).numpy().repeat(10))
    imputer = conveyor.ConveyorImputer(effort="fast", group="patient", time="week").fit(frame)
    frame.loc[14, "week"] = 4000
    assert repair_with(imputer, frame)[1].flags[14, 0]
    assert not repair_with(imputer, frame, impossible_time_spans=math.inf)[1].flags[14, 0]


def test_a_model_keeps_its_own_parameters_in_a_file(tmp_path):
    model = with_parameters(fitted_model(), large_error_bonus=3.0)
    conveyor.save(model, tmp_path / "model")
    row = changed_rows(CASES["large_error_bonus"])[0]
    same(conveyor.load(tmp_path / "model").scores(row), model.scores(row))
    assert model.scores(row)[0] > fitted_model().scores(row)[0] + 2


def test_the_tails_are_scipys_generalised_pareto():
    sides = torch.tensor([[0.4, 0.5, 0.2], [0.6, 2.0, 0.7]], dtype=torch.float64)
    zero = torch.zeros(1, dtype=torch.float64)
    tails = ParetoTails(zero + 1, sides[..., None], zero - 1e30, zero, zero + 1, zero, zero)
    x = 1 + 10 * torch.rand(50, 1, generator=generator(), dtype=torch.float64)
    same(tails.log_density(x).exp(), torch.from_numpy(0.6 * genpareto(0.7, 1, 2.0).pdf(x)), 1e-9)
    same(tails.log_density(2 - x).exp(), torch.from_numpy(0.4 * genpareto(0.2, 1, 0.5).pdf(x)), 1e-9)
