"""Misspelt words are mended, and true words that look alike stay."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from ruled_tables import fast, quick
from seeds import numpy_generator
from support import QUICKLY, as_text

from conveyor.tables.review.likeness import is_near, near_pairs

COUNTIES = {"Ashford": "Kent", "Bedford": "Bedfordshire", "Carlisle": "Cumbria", "Dorking": "Surrey"}

pytestmark = pytest.mark.filterwarnings("ignore::conveyor.exceptions.DataWarning")


def depots(rows=400):
    rng = numpy_generator(0)
    town = rng.choice(list(COUNTIES), rows)
    frame = pd.DataFrame({"town": town, "county": [COUNTIES[name] for name in town]}, dtype=object)
    return frame.assign(
        insured=rng.choice(["yes", "not yet"], rows).astype(object), load=rng.normal(50, 5, rows).round(1)
    )


def mistyped(frame):
    dirty = frame.copy()
    # A wrong letter that came twice in one word would be taken for a word of its own.
    wrong_letters = iter("qzxjvk")
    slips = [
        lambda word: word[1:],
        lambda word: word[0] + word,
        lambda word: word[1] + word[0] + word[2:],
        lambda word: word[:-1] + next(wrong_letters),
    ]
    for k, row in enumerate(range(3, len(frame), 17)):
        dirty.iloc[row, k % 3] = slips[k % 4](frame.iloc[row, k % 3])
    return dirty


@pytest.mark.parametrize(
    "convert", [pd.DataFrame, lambda frame: frame.astype({"town": "category"}), pl.from_pandas]
)
@pytest.mark.parametrize("fitted_on_dirty", [True, False])
def test_each_kind_of_slip_is_mended_with_a_reason(convert, fitted_on_dirty):
    truth = depots()
    dirty = mistyped(truth)
    repair = quick().fit(convert(dirty if fitted_on_dirty else truth)).repair(convert(dirty))
    values, flags, _ = (table.to_numpy() for table in repair)
    assert (values == truth.to_numpy()).all()
    assert (flags == (dirty != truth).to_numpy()).all()
    assert all("misspelling of" in reason for reason in repair.reasons.to_numpy()[flags])


def test_one_new_row_is_mended_by_the_fits_levels():
    row = depots()[:1].assign(town="Bedfrod", county="Bedfordshire")
    assert quick().fit(depots()).repair(row).values.town[0] == "Bedford"


def test_a_real_town_that_looks_alike_stays():
    frame = mistyped(depots())
    frame.loc[0, ["town", "county"]] = ["Redford", "Sussex"]
    frame.loc[[1, 2], ["town", "county"]] = ["Ashfold", "Norfolk"]
    assert quick().fit(frame).repair(frame).values.town[:3].tolist() == ["Redford", "Ashfold", "Ashfold"]


@pytest.mark.parametrize(
    ("common", "rare"),
    [
        (["A320-211", "A319-114", "MD-88"], ["A320-212", "A319-115"]),
        (["737-7H4", "757-222"], ["737-7B4"]),
        (["S", "M", "L", "XL"], ["XXL", "XS"]),
        (["grade A+", "grade B"], ["grade A-", "grade B+"]),
        (["auto(l4)", "auto(l6)", "auto(s6)"], ["auto(s4)"] * 3),
        (["CA", "TX", "NY", "FL", "WA", "OH", "MI", "GA", "NC"], ["MA", "ND"]),
    ],
)
def test_codes_that_look_alike_stay(common, rare):
    frame = pd.DataFrame(
        {"code": np.resize(common, 300).astype(object), "x": numpy_generator(0).normal(size=300)}
    )
    frame.loc[: len(rare) - 1, "code"] = rare
    assert quick().fit(frame).repair(frame).values.code.equals(frame.code)


def clinics():
    """Twenty clinics with twelve measures each. The last lies in another state."""
    clinic, measure = np.divmod(np.arange(240), 12)
    state = np.where(clinic == 19, "ak", "al")
    sentence = "patients who were told at discharge what to do at home, and whose record shows that {}."
    return pd.DataFrame(
        {
            "clinic": [f"clinic {chr(97 + k) * 4}" for k in clinic],
            "branch_number": (10_100 + 7 * clinic).astype(str),
            "measure": [f"hf-{k}" for k in measure],
            "description": [sentence.format(k) for k in measure],
            "benchmark": [f"{own}_hf-{k}" for own, k in zip(state, measure, strict=True)],
            "sample": [f"{k} patients" for k in numpy_generator(0).integers(5, 300, 240)],
        }
    )


def test_a_key_mends_numbers_codes_and_text_and_spares_a_habit(command):
    truth = clinics()
    dirty = truth.copy()
    dirty.loc[5, "branch_number"] = "1x1xx"
    dirty.loc[30, "measure"] = "hf-x"
    dirty.loc[50, "description"] = truth.description[50].replace("h", "x")
    dirty.loc[70, "sample"] = truth["sample"][70].replace("t", "x")
    dirty.to_csv("in.csv", index=False)
    said = command(
        "repair", "in.csv", "-o", "out.csv", "--suspects", "s.csv", "--changes", "c.csv", *QUICKLY
    ).err
    pd.testing.assert_frame_equal(as_text("out.csv"), truth, check_dtype=False)
    assert "Replaced 4 suspect cells" in said
    assert pd.read_csv("c.csv").row.tolist() == [6, 31, 51, 71]
    assert "with the same 'clinic'" in pd.read_csv("s.csv").query("row == 6").reason.item()

    command("repair", "in.csv", "-o", "out.csv", "--skip", "description", *QUICKLY)
    assert as_text("out.csv").description.equals(as_text("in.csv").description)


def test_text_that_was_asked_for_passes_through():
    dirty = mistyped(depots())
    assert fast(types={"town": "text"}).fit(dirty).repair(dirty).values.town.equals(dirty.town)


@pytest.mark.filterwarnings("ignore")
def test_on_among_yes_and_no_is_a_slip_for_no():
    size = np.linspace(-1, 1, 200)
    frame = pd.DataFrame({"size": size, "is_large": np.where(size > 0, "yes", "no")})
    frame.loc[20, "is_large"] = "on"
    repair = fast(robust=True).fit(frame).repair(frame)
    assert repair.values.is_large[20] == "no"
    assert "misspelling" in repair.reasons.is_large[20]


def test_the_search_for_near_words_misses_no_pair():
    rng = numpy_generator(0)
    words = sorted({"".join(rng.choice([*"abx12-"], rng.integers(2, 6))) for _ in range(300)})
    near = {(a, b) for a, word in enumerate(words) for b, meant in enumerate(words) if is_near(word, meant)}
    assert len(near) > 2 * len(words)
    assert near <= set(near_pairs(words, words))


def test_ids_that_differ_in_their_digits_are_not_compared():
    ids = [f"AB{k:05}" for k in range(2000)]
    assert near_pairs(ids[:1000], ids[1000:]) == []


def test_a_rare_code_that_stands_under_several_keys_is_a_word_of_its_own(command):
    rng = numpy_generator(0)
    units = {"flour": "kg", "saffron": "mg", "milk": "ml", "cloth": "cm", "eggs": "dz"}
    frame = pd.DataFrame({"product": rng.choice(list(units), 300), "sold": rng.integers(1, 80, 300)})
    frame["unit"] = frame["product"].map(units)
    frame.loc[frame.groupby("product").head(1).index, "unit"] = "mm"
    frame.to_csv("in.csv", index=False)
    command("repair", "in.csv", "-o", "out.csv", "--effort", "fast")
    assert pd.read_csv("out.csv").unit.equals(frame.unit)
