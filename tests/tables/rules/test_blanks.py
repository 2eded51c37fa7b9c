"""Blanks that are no accident stay in a file, with their cause, and the imputer warns of them."""

import numpy as np
import pandas as pd
import pytest
from ruled_tables import hide, quick
from seeds import numpy_generator
from support import QUICKLY

from conveyor.exceptions import SkipPatternWarning


def ledger(rng):
    amounts = rng.lognormal(4, 1, 300).round(2)
    is_income = rng.random(300) < 0.4
    frame = pd.DataFrame({"clerk": rng.choice(["north", "south"], 300), "items": rng.integers(1, 60, 300)})
    return frame.assign(
        received=np.where(is_income, amounts, np.nan), spent=np.where(is_income, np.nan, amounts)
    )


def outline(rng):
    """A region is written on the first of its rows alone."""
    regions = np.resize(["Alps", "Coast", "Plain", "Forest"], 80).repeat(rng.integers(2, 6, 80))
    frame = pd.DataFrame({"region": regions, "rain": rng.gamma(4, 20, len(regions)).round(1)})
    frame["sun"] = rng.normal(6, 2, len(frame)).round(1)
    return frame.assign(region=frame.region.mask(frame.region == frame.region.shift()))


def tally(rng):
    counts = pd.DataFrame(rng.poisson(rng.gamma(0.8, 4, (250, 4))), columns=["bus", "car", "van", "bike"])
    return counts.mask(counts == 0).assign(vehicles=counts.sum(axis=1))


def shop(rng):
    """Nobody is counted while it is closed."""
    time = pd.date_range("2022-03-01", periods=24 * 20, freq="h")
    frame = pd.DataFrame({"time": time, "degrees": rng.normal(12, 4, len(time)).round(1)})
    return frame.assign(visitors=np.where(time.hour.isin(range(8, 20)), rng.poisson(40, len(time)), np.nan))


def late_listing(rng):
    frame = pd.DataFrame({"date": pd.date_range("2019-01-01", periods=400)})
    frame[["old", "new"]] = (100 + rng.normal(size=(400, 2)).cumsum(0)).round(2)
    return frame.assign(new=frame.new.where(frame.index >= 150))


@pytest.mark.parametrize(
    ("table", "column", "cause"),
    [
        (ledger, "spent", "received"),
        (outline, "region", "written once"),
        (tally, "van", "blank for zero"),
        (shop, "visitors", "hour"),
        (late_listing, "new", "2019-05-31"),
    ],
)
def test_deliberate_blanks_stay_with_their_cause(command, table, column, cause):
    frame = table(numpy_generator(0))
    frame.to_csv("in.csv", index=False)
    printed = command("fill", "in.csv", "-o", "out.csv", *QUICKLY)
    assert pd.read_csv("out.csv")[column].isna().equals(frame[column].isna())
    assert cause in " ".join((printed.out + printed.err).split())

    command("fill", "in.csv", "-o", "all.csv", "--every-gap", *QUICKLY)
    assert pd.read_csv("all.csv")[column].notna().all()
    with pytest.warns(SkipPatternWarning, match=column):
        quick().fit_transform(frame)


def test_a_lost_cell_beside_deliberate_blanks_is_filled(command):
    frame = shop(numpy_generator(0))
    frame.loc[[12, 61, 110], "visitors"] = np.nan
    frame.to_csv("in.csv", index=False)
    command("fill", "in.csv", "-o", "out.csv", *QUICKLY)
    assert pd.read_csv("out.csv").visitors.notna().tolist() == frame.time.dt.hour.between(8, 19).tolist()


def test_a_series_that_starts_later_in_one_group_stays_blank_until_then(command):
    rng = numpy_generator(0)
    frame = pd.concat(
        [late_listing(rng).assign(market=name) for name in ("east", "west")], ignore_index=True
    )
    frame.loc[400:549, "new"] = frame.old[400:550] + 3
    frame.loc[[200, 420], "new"] = np.nan
    frame.to_csv("in.csv", index=False)
    command("fill", "in.csv", "-o", "out.csv", "--group", "market", "--time", "date", "--effort", "fast")
    assert np.flatnonzero(pd.read_csv("out.csv").new.isna()).tolist() == list(range(150))


@pytest.mark.parametrize("table", [ledger, outline, tally, shop, late_listing])
def test_cells_that_were_lost_at_random_are_all_filled(command, table):
    complete = table(numpy_generator(0))
    complete = complete.fillna(0) if table is tally else complete.ffill().bfill()
    hide(complete, complete.columns[1:], 0.3).to_csv("in.csv", index=False)
    command("fill", "in.csv", "-o", "out.csv", *QUICKLY)
    assert pd.read_csv("out.csv").notna().all(axis=None)


def test_one_outage_in_labels_that_take_turns_is_filled(command):
    rng = numpy_generator(0)
    frame = pd.DataFrame({"shift": ["early", "late"] * 60, "items": rng.integers(1, 60, 120)})
    frame.loc[75:, "shift"] = None
    frame.to_csv("in.csv", index=False)
    command("fill", "in.csv", "-o", "out.csv", *QUICKLY)
    assert pd.read_csv("out.csv")["shift"].notna().all()
