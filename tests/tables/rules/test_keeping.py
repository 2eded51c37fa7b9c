"""Fills, draws and intervals keep the rules, and gain from them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from ruled_tables import (
    beers,
    bodies,
    cars,
    fast,
    hide,
    quick,
    regions,
    sales,
    stays,
    with_outages,
    workers,
)
from scipy import stats
from seeds import numpy_generator
from support import QUICKLY

from conveyor import ConveyorImputer
from conveyor.exceptions import BrokenRuleWarning, SkipPatternWarning

DATES = ["admitted", "discharged"]


def fills_and_draws(imputer, frame, draws=3):
    return [imputer.transform(frame), *imputer.sample(frame, draws, seed=0)]


def days(frame):
    return (frame.discharged - frame.admitted).dt.days


def test_filled_stays_look_like_real_ones():
    truth = stays()
    gappy = hide(truth, DATES)
    has_gap = gappy[DATES].isna().any(axis=1)
    imputer = fast().fit(gappy)
    filled, *draws = fills_and_draws(imputer, gappy)
    by_ward = days(filled)[has_gap].groupby(truth.ward).mean()
    assert by_ward.to_dict() == pytest.approx({"general": 3, "surgery": 3, "intensive": 12}, rel=0.25)
    drawn = pd.concat([days(draw)[has_gap] for draw in draws])
    assert drawn.min() == 0
    assert stats.ks_2samp(drawn, days(truth)).pvalue > 0.01

    low, high = imputer.interval(gappy)
    assert not (low.discharged < low.admitted).any()
    assert not (high.admitted > high.discharged).any()
    one_gap = gappy.discharged.isna() & gappy.admitted.notna()
    assert truth.discharged.between(low.discharged, high.discharged)[one_gap].mean() > 0.85
    assert (high.discharged - low.discharged)[one_gap].dt.days.max() < 40


def test_a_date_between_two_others_piles_up_on_neither():
    rng = numpy_generator(0)
    ordered = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, 500), "D")
    shipped = ordered + pd.to_timedelta(rng.poisson(5, 500), "D")
    truth = pd.DataFrame(
        {
            "ordered": ordered,
            "shipped": shipped,
            "delivered": shipped + pd.to_timedelta(rng.poisson(3, 500), "D"),
        }
    )
    gappy = hide(truth, truth, 0.25)
    for table in fills_and_draws(quick().fit(gappy), gappy):
        assert (table.ordered <= table.shipped).all()
        assert (table.shipped <= table.delivered).all()
        assert (table.shipped == table.delivered)[gappy.shipped.isna()].mean() < 0.3


def test_a_given_bound_by_another_column_cuts_the_distribution():
    rng = numpy_generator(0)
    train = pd.DataFrame(rng.normal(50, 10, (400, 2)), columns=["limit", "spent"])
    imputer = fast(rules=["spent <= limit"]).fit(train)
    new = pd.DataFrame({"limit": [40.0, 45.0, 90.0], "spent": np.nan})
    expected = [stats.truncnorm(-np.inf, (limit - 50) / 10, 50, 10).mean() for limit in new.limit]
    assert imputer.transform(new).spent[:2].tolist() == pytest.approx(expected[:2], abs=2)
    draws = np.array([draw.spent for draw in imputer.sample(new.loc[[1] * 300], 2, seed=0)])
    assert draws.max() <= 45
    assert (draws > 44.9).mean() < 0.05
    assert imputer.interval(new)[1].spent[0] == 40


def test_a_product_and_a_sum_hold_after_rounding(command):
    truth = sales()
    gappy = hide(truth, truth, 0.25)
    gappy.to_csv("in.csv", index=False)
    said = command("fill", "in.csv", "-o", "filled.csv", "--effort", "fast").err
    assert "amount = quantity * `unit price`" in said
    command("fill", "in.csv", "-o", "drawn.csv", "--draws", 2, *QUICKLY)
    filled = pd.read_csv("filled.csv")
    for table in (filled, pd.read_csv("drawn.csv").query("`.imp` > 0")):
        assert (table.amount - table.quantity * table["unit price"]).abs().max() < 0.006
        assert (table.total - table.amount - table.shipping).abs().max() < 0.001
        assert table.min(axis=None) >= 0
    is_determined = gappy.isna().sum(axis=1) == 1
    assert (filled - truth)[is_determined].abs().max(axis=None) < 0.011


def test_the_interval_of_a_ratio_is_that_of_its_rounding():
    truth = bodies()
    gappy = hide(truth, ["weight"])
    low, high = quick().fit(gappy).interval(gappy)
    assert truth.weight.between(low.weight, high.weight).all()
    assert (high.weight - low.weight).max() < 0.5


def test_the_likeliest_dummy_is_set_and_draws_keep_the_shares():
    truth = regions(800)
    dummies = truth.filter(like="region").columns
    gappy = truth.copy()
    gappy.loc[::3, dummies] = np.nan
    gappy = hide(gappy, dummies, 0.1)
    filled, *draws = fills_and_draws(fast().fit(gappy), gappy)
    for table in (filled, *draws):
        assert (table[dummies].sum(axis=1) == 1).all()
    assert filled.region_0[::3][truth.x < -0.3].all()
    assert pd.concat([draw[::3] for draw in draws])[dummies].mean().tolist() == pytest.approx(
        [0.4, 0.25, 0.2, 0.15], abs=0.06
    )


@pytest.mark.filterwarnings("ignore::conveyor.exceptions.SkipPatternWarning")
def test_answers_come_first_and_amounts_follow():
    gappy = hide(workers(), ["age", "wage", "employed", "hours"], 0.3)
    imputer = fast().fit(gappy)
    for table in fills_and_draws(imputer, gappy):
        assert ((table.employed == "no") == (table.hours == 0)).all()
        assert (table.employed == "yes")[gappy.commute.notna()].all()
        assert (table.wage[table.age < 16] == 0).all()
        assert table.hours[gappy.employed.isna() & (table.employed == "yes")].mean() > 33
    low, high = imputer.interval(gappy)
    assert (high.hours[gappy.employed == "no"] == 0).all()
    assert (low.employed[gappy.hours > 0] == "yes").all()
    assert (low.age[gappy.wage > 0] >= 16).all()


def test_a_skipped_page_is_no_evidence_for_no():
    truth = workers().drop(columns=["hours", "wage"])
    gappy = truth.copy()
    gappy.loc[::6, ["employed", "commute"]] = np.nan
    with pytest.warns(SkipPatternWarning, match="commute is blank"):
        filled = ConveyorImputer().fit_transform(gappy)[::6]
    assert (filled.employed[filled.age < 40] == "yes").mean() > 0.9


def test_a_blank_that_was_asked_for_stays_in_a_frame_and_in_a_record():
    frame = hide(workers(), ["employed", "commute"])
    imputer = quick(rules=['employed == "no" => commute is blank'], find_rules=False).fit(frame)
    for table in (*fills_and_draws(imputer, frame), imputer.repair(frame).values):
        assert (table.commute.isna() == (table.employed == "no")).all()
    assert imputer.fill_record({"age": 40, "employed": "no"})["commute"] is None


def test_a_key_tells_its_value_in_the_fits_rows_in_new_ones_and_after_saving(tmp_path):
    truth = beers()
    gappy = hide(truth, ["state"])
    quick().fit(gappy).save(tmp_path / "model")
    imputer = ConveyorImputer.load(tmp_path / "model")
    is_told = gappy.state.notna().groupby(truth.brewery_id).transform("any")
    assert (
        imputer.transform(gappy.assign(state=None)).state[is_told].tolist() == truth.state[is_told].tolist()
    )
    assert imputer.fill_record({"brewery_id": int(truth.brewery_id[0])})["state"] == truth.state[0]

    others = beers(seed=1, first_brewery=1000)
    assert (imputer.transform(hide(others, ["state"])).state == others.state).mean() > 0.98
    assert (
        "state: category, error 1" in imputer.summary() or "state: category, error 0" in imputer.summary()
    )


def test_a_level_is_one_that_its_key_allows():
    rng = numpy_generator(0)
    model = rng.integers(0, 30, 500)
    frame = pd.DataFrame(
        {
            "model": [f"m{k}" for k in model],
            "maker": [f"k{k % 7}" for k in model],
            "x": rng.normal(size=500),
        }
    )
    gappy = hide(frame, ["model", "maker"], 0.3)
    for table in fills_and_draws(quick().fit(gappy), gappy):
        assert (table.model.str[1:].astype(int) % 7 == table.maker.str[1:].astype(int)).all()


def test_an_odometer_never_falls():
    truth = cars()
    gappy = with_outages(truth, "odometer").sample(frac=1, random_state=0)
    imputer = quick(group="car", time="date").fit(gappy)
    for table in (*fills_and_draws(imputer, gappy), *imputer.interval(gappy)):
        assert table.sort_index().groupby("car").odometer.diff().min() >= 0


@pytest.mark.parametrize("frequency", ["D", "h", "MS"])
def test_a_lost_time_is_that_of_its_row_unless_periods_are_absent(frequency):
    truth = pd.DataFrame(
        {"when": pd.date_range("2001-01-01", periods=90, freq=frequency), "x": np.sin(np.arange(90))}
    )
    gappy = truth.assign(when=truth.when.mask(truth.index.isin([0, 30, 31, 60, 89])))
    imputer = quick().fit(gappy)
    assert imputer.transform(gappy).when.tolist() == truth.when.tolist()
    shuffled = gappy.sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(
        imputer.transform(shuffled), quick(find_rules=False).fit(gappy).transform(shuffled)
    )


def staff():
    rng = numpy_generator(0)
    frame = pd.DataFrame(rng.integers(0, 60, (300, 3)), columns=["full", "part", "seasonal"]).astype(float)
    frame["staff"] = frame.sum(axis=1)
    frame.loc[4] = [30, 20, np.nan, 41]
    frame.loc[9, "part"] += 3
    return frame


def test_a_row_that_breaks_a_rule_is_kept_counted_and_suspect(command):
    frame = staff()
    imputer = quick().fit(frame)
    with pytest.warns(BrokenRuleWarning, match=r"2 rows .*staff = full \+ part \+ seasonal"):
        filled = imputer.transform(frame)
    assert filled.loc[4].tolist() == [30, 20, 0, 41]
    assert filled.loc[9].equals(frame.loc[9])
    assert imputer.model_(imputer.to_tensor(frame).requires_grad_())[4, 2] == 0

    frame.to_csv("in.csv", index=False)
    assert "2 rows break a rule" in command("fill", "in.csv", "-o", "out.csv", *QUICKLY).err
    command("repair", "in.csv", "-o", "out.csv", "--suspects", "suspects.csv", *QUICKLY)
    suspects = pd.read_csv("suspects.csv")
    assert set(suspects.row[suspects.reason.str.contains("breaks the rule")]) == {5, 10}


def test_rules_in_conflict_end_and_leave_no_gap():
    frame = hide(pd.DataFrame(numpy_generator(0).normal(size=(60, 3)), columns=[*"abc"]), "abc", 0.4)
    imputer = quick(rules=["a < b", "b < a", "a + b = c", "c = a * b"]).fit(frame)
    with pytest.warns(BrokenRuleWarning):
        tables = [*fills_and_draws(imputer, frame), *imputer.interval(frame)]
    for table in tables:
        assert np.isfinite(table).all(axis=None)
        assert table[frame.notna()].equals(frame)


@pytest.mark.parametrize("table", [stays, sales, regions, workers, beers])
def test_a_record_and_a_lone_row_get_the_fills_of_the_table(table):
    truth = table()
    gappy = hide(truth, truth.columns.difference(["brewery_id"]), 0.25)
    with warnings.catch_warnings(action="ignore", category=SkipPatternWarning):
        imputer = quick().fit(gappy)
        filled = imputer.transform(gappy)[:40]
        records = pd.DataFrame(map(imputer.fill_record, gappy[:40].to_dict("records")))
        assert imputer.transform(gappy[:0]).shape == (0, truth.shape[1])
    pd.testing.assert_frame_equal(records, filled, check_dtype=False)


def test_a_saved_model_takes_a_further_rule(command):
    hide(workers(), ["hours"]).to_csv("in.csv", index=False)
    command("fit", "in.csv", "-o", "model", "--no-find-rules", *QUICKLY)
    rule = 'employed = "no" => hours = 0'
    assert rule in command("fill", "in.csv", "--model", "model", "--rule", rule, "-o", "out.csv").err
    assert (pd.read_csv("out.csv").query("employed == 'no'").hours == 0).all()
    command("report", "in.csv", "--rule", "wage < 1000", "-o", "page.html", *QUICKLY)
    with open("page.html", encoding="utf-8") as page:
        assert "<code>wage &lt; 1000</code>" in page.read()


def test_the_model_is_given_what_a_chain_of_products_determines():
    rng = numpy_generator(0)
    truth = pd.DataFrame(rng.lognormal(size=(300, 3)), columns=["length", "width", "height"])
    truth["area"] = truth.length * truth.width
    truth["volume"] = truth.area * truth.height
    truth["price"] = truth.volume + rng.normal(size=300)
    # The first rule has two gaps until the second is solved.
    imputer = quick(rules=["volume = area * height", "area = length * width"], find_rules=False).fit(truth)
    rows = truth[:20].assign(price=np.nan)
    filled = imputer.transform(rows.assign(area=np.nan, volume=np.nan))
    pd.testing.assert_frame_equal(filled, imputer.transform(rows))


def test_an_exact_sum_is_not_spoilt_by_a_rounded_product():
    rng = numpy_generator(0)
    truth = pd.DataFrame(rng.uniform(1, 9, (300, 3)).round(2), columns=["kilos", "price", "shipping"])
    truth["amount"] = (truth.kilos * truth.price).round(2)
    truth["total"] = (truth.amount + truth.shipping).round(2)
    imputer = fast().fit(truth)
    assert len(imputer.rules_) == 2
    filled = imputer.transform(truth.assign(amount=np.nan))
    np.testing.assert_allclose(filled.amount, truth.amount, atol=1e-5)


def test_a_row_that_keeps_a_condition_on_two_amounts_stays_as_the_model_filled_it():
    rng = numpy_generator(0)
    size = rng.normal(size=300)
    rain = np.where(size > -0.5, np.exp(size), 0)
    truth = pd.DataFrame({"cloud": size, "rain": rain, "runoff": rain * rng.uniform(size=300)})
    imputer = fast(rules=["rain == 0 => runoff = 0"], find_rules=False).fit(truth)
    rows = truth[truth.cloud > 0].assign(rain=np.nan, runoff=np.nan)
    unruled = imputer.to_frame(imputer.model_(imputer.to_tensor(rows)))
    np.testing.assert_allclose(imputer.transform(rows), unruled, rtol=1e-4)
