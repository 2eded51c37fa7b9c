"""The same cells get the same type from a frame as from a file, and their fills are valid cells."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from seeds import numpy_generator
from support import QUICKLY, as_text

from conveyor import ConveyorImputer

QUICK = {"method": "linear", "factors": 2, "shrinkage": 0.05}
N_ROWS = 300
GAPS = np.arange(N_ROWS) % 7 == 3
SIZE = numpy_generator(0).uniform(0, 1, N_ROWS)
NOISY = (SIZE + numpy_generator(1).normal(0, 0.05, N_ROWS)).clip(0, 1)
DATES = pd.Timestamp("2018-01-01") + pd.to_timedelta((1500 * NOISY).round(), "D")
MINUTES = (300 + 1100 * NOISY).astype(int)
CLOCK = MINUTES // 60 * 100 + MINUTES % 60


def ticks():
    rng = numpy_generator(2)
    return [",".join(map(str, sorted(rng.choice(6, rng.integers(1, 4), replace=False) + 1))) for _ in SIZE]


# Each column's cells, its type, and what every fill must look like.
CASES = {
    "day": (DATES.strftime("%Y%m%d").astype(int), "date", r"20\d\d(0[1-9]|1[012])(0[1-9]|[12]\d|3[01])"),
    "month": (DATES.strftime("%Y%m").astype(int), "date", r"20\d\d(0[1-9]|1[012])"),
    "clock": (CLOCK, "date", r"[12]?\d[0-5]\d"),
    "padded clock": ([f"{time:04}" for time in CLOCK], "date", r"[012]\d[0-5]\d"),
    "round prices": (50 * (4 + 40 * NOISY).astype(int), "integer", r"\d+"),
    "rooms": (100 * (1 + 8 * NOISY).astype(int) + np.arange(N_ROWS) % 25, "integer", r"\d+"),
    "price": ([f"${5000 * size:,.2f}" for size in NOISY], "number", r"\$(\d,)?\d{1,3}\.\d\d"),
    "weight": ([f"{50 + 9 * size:.1f} kg" for size in NOISY], "number", r"\d\d\.\d kg"),
    "decimal comma": ([f"{9 * size:.1f}".replace(".", ",") for size in NOISY], "number", r"\d,\d"),
    "ticks": (ticks(), "category", r"[1-6](,[1-6]){0,2}"),
    "largest integer": ([2**63 - 1] * N_ROWS, "integer", str(2**63 - 1)),
}


def table(name):
    cells = pd.array(list(CASES[name][0]))
    return pd.DataFrame({"size": SIZE.round(3), "cell": pd.Series(cells).mask(GAPS)})


@pytest.mark.parametrize("name", CASES)
def test_a_frame_and_a_file_get_the_same_type_and_fills(name, command):
    _, kind, pattern = CASES[name]
    frame = table(name)
    imputer = ConveyorImputer(**QUICK).fit(frame)
    filled = imputer.transform(frame)
    frame.to_csv("in.csv", index=False)
    command("fill", "in.csv", "-o", "out.csv", "--independent", *QUICKLY)

    assert imputer.types_["cell"] == kind
    assert filled.cell.dtype == frame.cell.dtype
    assert filled.cell.astype(str).str.fullmatch(pattern).all()
    assert as_text("out.csv").cell.tolist() == filled.cell.astype(str).tolist()
    assert imputer.fill_record({"size": frame["size"][3]})["cell"] == filled.cell[3]


@pytest.mark.parametrize("name", ["day", "clock"])
def test_digits_stay_digits_in_every_container(name, command):
    frame = table(name)
    imputer = ConveyorImputer(**QUICK).fit(frame)
    expected = imputer.transform(frame).cell.tolist()
    imputer.save("model")
    frame.to_parquet("in.parquet")

    assert imputer.transform(frame.astype(float)).cell.tolist() == expected
    assert imputer.transform(pl.from_pandas(frame))["cell"].to_list() == expected
    assert ConveyorImputer.load("model").transform(frame).cell.tolist() == expected
    for suffix, read in ((".parquet", pd.read_parquet), (".csv", pd.read_csv), (".xlsx", pd.read_excel)):
        command("fill", "in.parquet", "-o", f"out{suffix}", "--model", "model")
        written = read(f"out{suffix}").cell
        assert written.dtype.kind == "i"
        assert written.tolist() == expected


def test_a_rule_takes_a_time_as_its_column_writes_it():
    frame = table("clock").query("cell.isna() or cell >= 1200")
    filled = ConveyorImputer(**QUICK, rules=["cell >= 1200"]).fit_transform(frame)
    assert 1200 <= filled.cell.min() < 1230


def test_shares_beside_billions_keep_their_digits(command):
    values = np.where(np.arange(N_ROWS) % 2, (1e11 * (1 + SIZE)).round(), (0.03 + 0.1 * SIZE).round(3))
    frame = pd.DataFrame({"indicator": np.tile(["share", "product"], N_ROWS // 2), "value": values})
    frame.assign(value=frame.value.mask(GAPS)).to_csv("in.csv", index=False)
    command("fill", "in.csv", "-o", "out.csv", "--effort", "fast")
    fills = as_text("out.csv")[GAPS].groupby("indicator").value
    assert fills.get_group("share").str.fullmatch(r"0\.\d{2,3}").all()
    assert fills.get_group("product").str.fullmatch(r"\d{12}(\.0)?").all()


def test_a_few_numbers_that_each_occur_twice_are_filled_with_one_of_them():
    sizes = [1, 2, 4, 8, 16, 32, 64, 128]
    frame = pd.DataFrame({"size": SIZE[:20], "memory": [*sizes, *sizes, *[np.nan] * 4]})
    assert ConveyorImputer(**QUICK).fit_transform(frame).memory.isin(sizes).all()


@pytest.mark.parametrize(
    ("levels", "gap", "is_mentioned"),
    [
        (["NA", "EMEA", "APAC"], "NA", True),
        (["NA", "Europe", "Asia"], "", True),
        (["NA", "Europe", "Asia"], "NA", False),
    ],
)
def test_the_command_says_where_a_marker_may_be_a_level(levels, gap, is_mentioned, command):
    frame = pd.DataFrame({"region": np.resize(levels, N_ROWS), "size": np.where(GAPS, np.nan, SIZE)})
    frame.to_csv("in.csv", index=False, na_rep=gap)
    assert ("--not-missing NA" in command("fill", "in.csv", *QUICKLY).err) == is_mentioned


def test_a_marker_may_hold_in_one_column_alone(command):
    frame = pd.DataFrame(
        {"births": np.arange(N_ROWS) % 4, "bmi": np.where(GAPS, 0, 20 + 9 * SIZE).round(1)}
    )
    imputer = ConveyorImputer(**QUICK, missing_values={"bmi": 0}).fit(frame)
    imputer.save("model")
    frame.to_csv("in.csv", index=False)
    command("fill", "in.csv", "-o", "flag.csv", "--missing", "bmi=0", *QUICKLY)
    command("fill", "in.csv", "-o", "stored.csv", "--model", "model")
    results = [
        imputer.transform(frame),
        ConveyorImputer.load("model").transform(frame),
        pd.DataFrame(map(imputer.fill_record, frame.to_dict("records"))),
        pd.read_csv("flag.csv"),
        pd.read_csv("stored.csv"),
    ]
    for filled in results:
        assert filled.births.tolist() == frame.births.tolist()
        assert filled.bmi.min() >= 20
