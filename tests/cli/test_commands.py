import csv
import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from seeds import numpy_generator
from sklearn.datasets import load_breast_cancer, load_wine
from support import ORCHARD, QUICKLY, curve, fitted, punch, same

import conveyor
from conveyor.cli.main import main
from conveyor.tables.imputation.model import TableModel

TEXT = ORCHARD.read_text()


def cells(text, delimiter=","):
    return pd.DataFrame(list(csv.reader(io.StringIO(text), delimiter=delimiter)))


def assert_filled(before, after):
    assert after.where(before != "", "").equals(before)
    assert (after != "").all(axis=None)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "orchard.safetensors"
    assert (
        main(["fit", str(ORCHARD), "-o", str(path), "--robust", "--effort", "fast", "--missing=-99"]) == 0
    )
    return path


def test_fill_changes_only_the_gaps_and_says_what_it_did(command):
    printed = command("fill", ORCHARD, *QUICKLY)
    assert_filled(cells(TEXT), cells(printed.out))
    assert f"Filled {(cells(TEXT) == '').to_numpy().sum()} gaps in 300 rows" in printed.err
    assert "'tree_id' (id" in printed.err
    assert "Expected error" in printed.err


def test_standard_input_and_progress_on_a_terminal(command, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TEXT.encode())))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    printed = command("fill", "-", *QUICKLY)
    assert_filled(cells(TEXT), cells(printed.out))
    assert "Fitting:" in printed.err


def test_a_saved_model_matches_columns_by_name_in_any_dialect(command, saved):
    expected = cells(command("fill", ORCHARD, "--model", saved).out)
    other = cells(TEXT).iloc[:9, ::-1].replace(r"\.", ",", regex=True).replace("", "-99").assign(extra="")
    other.iloc[0] = [*other.iloc[0, :-1].str.upper(), "extra"]
    other.to_csv("other.csv", sep=";", header=False, index=False)
    printed = command("fill", "other.csv", "--model", saved)
    filled = cells(printed.out.replace(",", "."), ";").iloc[1:, -2::-1]
    assert filled.to_numpy().tolist() == expected[1:9].to_numpy().tolist()
    assert "'extra'" in printed.err


def test_an_absent_column_is_named(command, saved):
    Path("short.csv").write_text(TEXT.replace("crop_kg", "yield"))
    assert "needs the columns 'crop_kg'" in command("fill", "short.csv", "--model", saved, status=1).err


def test_a_model_from_python_fills_by_position(command):
    model = fitted("quasilinear")
    conveyor.save(model, "m")
    x = curve(3)
    x[1, 2] = torch.nan
    pd.DataFrame(x.numpy(), columns=list("abcde")).to_csv("x.csv", index=False)
    assert float(cells(command("fill", "x.csv", "--model", "m").out).iloc[2, 2]) == pytest.approx(
        model(x)[1, 2].item()
    )


def test_repair_lists_exactly_what_it_replaced(command, saved):
    Path("in.csv").write_text(TEXT.replace(",3.86,", ",=3.8,"))
    printed = command(
        "repair", "in.csv", "--model", saved, "--changes", "changes.csv", "--suspects", "s.csv"
    )
    before = cells(Path("in.csv").read_text())
    changes = pd.read_csv("changes.csv", index_col=["row", "column"])
    assert ((cells(printed.out) != before) & (before != "")).to_numpy().sum() == len(changes) < 50
    assert float(changes.loc[(12, "height_m"), "new"]) == 5.91
    suspects = pd.read_csv("s.csv", index_col=["row", "column"])
    assert set(suspects.index[suspects.action == "replaced"]) == set(changes.index)
    assert {(48, "sugar_brix"), (203, "girth_cm")} <= set(suspects.index)
    assert changes.loc[(2, "height_m"), "old"] == "'=3.8"


def test_repair_keeps_a_bound(command, saved):
    Path("in.csv").write_text(TEXT.replace(",3.86,", ",<4,"))
    assert ",<4," in command("repair", "in.csv", "--model", saved).out


def test_a_row_of_gaps_is_spelt_as_the_models_table_was(command, saved):
    Path("one.csv").write_text(TEXT.partition("\n")[0] + "\nT1,Cox,,,,,,\n")
    line = command("fill", "one.csv", "--model", saved).out.splitlines()[1]
    assert re.fullmatch(r"T1,Cox,\d{4}-\d\d-\d\d,(yes|no),\d\.\d\d?,\d+,\d+\.\d,\d+\.\d", line)


def test_a_typo_is_reported_and_kept(command):
    Path("in.csv").write_text(TEXT.replace(",3.86,", ",3.8b,"))
    printed = command("fill", "in.csv", *QUICKLY)
    assert "Row 2 (line 3, 'T002'), column 'height_m': '3.8b' is not a number" in printed.err
    assert_filled(cells(Path("in.csv").read_text()), cells(printed.out))


def test_a_unit_is_written_back_and_another_unit_is_reported(command):
    table = cells(TEXT)
    table[4] = table[4].replace(r"(\d)$", r"\1 m", regex=True)
    table.to_csv("m.csv", header=False, index=False)
    command("fit", "m.csv", "-o", "model", *QUICKLY)
    filled = cells(command("fill", "m.csv", "--model", "model").out)
    assert filled[4][1:].str.fullmatch(r"\d+\.\d\d? m").all()
    table.replace(" m$", " ft", regex=True).to_csv("ft.csv", header=False, index=False)
    assert "'1.69 ft' is not a number" in command("fill", "ft.csv", "--model", "model").err


def test_a_likely_marker_is_pointed_out(command):
    Path("in.csv").write_text(TEXT.replace(",\n", ",-200\n"))
    assert "--missing=-200" in command("fill", "in.csv", *QUICKLY).err
    assert "-200" not in command("fill", "in.csv", "--missing=-200", *QUICKLY).out


def test_the_input_is_overwritten_only_when_asked(command):
    path = Path("in.csv")
    path.write_text(TEXT)
    Path("link.csv").symlink_to(path)
    for words in (
        ("fill", "-o", "link.csv"),
        ("fit", "-o", path),
        ("report", "-o", path),
        ("repair", "--changes", path),
    ):
        assert "would overwrite" in command(*words, path, status=1).err
    assert path.read_text() == TEXT
    command("fill", path, "--in-place", *QUICKLY)
    assert_filled(cells(TEXT), cells(path.read_text()))


def test_an_interruption_leaves_no_half_written_file(command, saved, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    Path("out.csv").write_text("old")
    monkeypatch.setattr(TableModel, "fill", interrupt)
    command("repair", ORCHARD, "--model", saved, "-o", "out.csv", "--changes", "c.csv", status=130)
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent.csv"], "no file absent.csv"),
        ([ORCHARD, "-o", "absent/out.csv"], "does not exist"),
        ([ORCHARD, "--model", ORCHARD], "not a Conveyor model"),
        ([ORCHARD, "--type", "colour=text"], "no column 'colour'"),
        ([ORCHARD, "--type", "variety=number"], "No cell of 'variety'"),
        ([ORCHARD, "--encoding", "martian"], "no encoding"),
        ([ORCHARD, "--device", "cuda:99"], "cannot be used"),
    ],
)
def test_mistakes_get_a_message(command, words, message):
    assert message in command("fill", *words, status=1).err


def test_evaluate_beats_the_mean_on_every_modelled_column(command):
    _, *lines = command("evaluate", ORCHARD, "--effort", "fast").out.splitlines()
    assert [line.split()[0] for line in lines] == cells(TEXT).iloc[0, 1:].tolist()
    assert sum(float(line.split()[5]) for line in lines) / len(lines) < 0.6


def test_export(command):
    conveyor.save(fitted("linear"), "m")
    command("export", "m", "-o", "m.pt2", "--dtype", "float32")
    x = punch(curve(40, seed=5), 0.4)
    exported = torch.export.load("m.pt2").module()(x.float())
    assert exported.dtype == torch.float32
    same(exported.double(), fitted("linear")(x), 1e-4)


def error_ratio(filled, truth, gaps):
    """The RMSE of the fills in standard deviations, as a share of that of mean imputation."""
    fill_errors = ((filled - truth) / truth.std()).to_numpy()[gaps]
    mean_errors = ((truth.mean() - truth) / truth.std()).to_numpy()[gaps]
    return np.linalg.norm(fill_errors) / np.linalg.norm(mean_errors)


def test_a_real_table_as_a_spreadsheet_saved_it(command):
    """It has semicolons, decimal commas, -200 for a gap, dates and times, and empty columns and rows."""
    truth = load_breast_cancer(as_frame=True).data.iloc[:, :10]
    gaps = numpy_generator(0).random(truth.shape) < 0.15
    hours = pd.date_range("2004-03-10 18:00", periods=len(truth), freq="h")
    table = truth.mask(gaps, -200)
    table.insert(0, "Date", hours.strftime("%d/%m/%Y"))
    table.insert(1, "Time", hours.strftime("%H.%M.%S"))
    lines = table.to_csv(sep=";", decimal=",", float_format="%g", index=False).splitlines()
    text = "".join(f"{line};;\n" for line in lines) + (13 * ";" + "\n") * 3
    Path("in.csv").write_text(text)

    printed = command("fill", "in.csv", "--missing=-200", *QUICKLY)
    assert f"Filled {gaps.sum():,} gaps" in printed.err
    before = cells(text, ";")
    after = cells(printed.out, ";")
    assert after.mask(before == "-200", "-200").equals(before)
    fills = after.to_numpy()[(before == "-200").to_numpy()]
    assert all(re.fullmatch(r"\d+(,\d+)?", fill) for fill in fills)
    filled = pd.read_csv(io.StringIO(printed.out), sep=";", decimal=",", nrows=len(truth))
    assert error_ratio(filled[truth.columns], truth, gaps) < 0.65


def test_a_real_table_with_an_id_whole_numbers_and_a_mostly_missing_column(command):
    truth = load_wine(as_frame=True).frame
    truth["strong"] = (truth.alcohol > 13).astype(int)
    missing_share = np.where(truth.columns == "hue", 0.7, 0.1)
    gaps = numpy_generator(0).random(truth.shape) < missing_share
    table = truth.mask(gaps).set_axis(range(1, len(truth) + 1))
    table.to_csv("in.csv", index_label="ID", float_format="%g")

    printed = command("fill", "in.csv", *QUICKLY)
    assert f"Filled {gaps.sum():,} gaps" in printed.err
    assert_filled(cells(Path("in.csv").read_text()), cells(printed.out))
    filled = pd.read_csv(io.StringIO(printed.out)).drop(columns="ID")
    assert (filled.dtypes[["magnesium", "proline", "target", "strong"]] == "int64").all()
    assert set(filled.target) == {0, 1, 2}
    assert set(filled.strong) == {0, 1}
    assert error_ratio(filled, truth, gaps) < 0.8


@pytest.mark.slow
def test_imports_are_lazy():
    code = """
import sys
import conveyor.cli.main
assert "torch" not in sys.modules
import conveyor, torch
conveyor.fit(torch.eye(3), "linear")
assert not {"lightning", "sklearn", "pandas", "matplotlib"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_summary_says_when_extreme_cells_make_a_column_look_unpredictable(command):
    rng = numpy_generator(0)
    frame = pd.DataFrame(rng.normal(size=(300, 1)) + rng.normal(0, 0.3, (300, 3)), columns=[*"abc"])
    frame = frame.round(2).mask(np.eye(300, 3, dtype=bool))
    frame.to_csv("sound.csv", index=False)
    assert "extreme" not in command("fill", "sound.csv", "--effort=fast").err
    frame.loc[7, "b"] = 80
    frame.to_csv("spoilt.csv", index=False)
    assert (
        "error of 'b' comes from a few extreme cells" in command("fill", "spoilt.csv", "--effort=fast").err
    )
