"""An imputer in a model file."""

import datetime
import enum
import json
import pickle
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from support import ORCHARD, QUICKLY, ROOT, curve, fitted, measurements, punch
from tables_of_all_types import all_types, imputer_of_all_types

import conveyor
from conveyor import ConveyorImputer
from conveyor.exceptions import DataError, ModelError
from conveyor.tables.serving.tagged_json import from_json, to_json

SAVED = ROOT / "tests" / "saved"

pytestmark = pytest.mark.filterwarnings("ignore")


def reloaded(imputer, folder):
    imputer.save(folder / "imputer.safetensors")
    return ConveyorImputer.load(folder / "imputer.safetensors")


def test_a_loaded_imputer_does_all_that_the_saved_one_did(tmp_path):
    imputer = imputer_of_all_types()
    loaded = reloaded(imputer, tmp_path)
    frame = all_types(40, seed=1)
    for one, other in zip(
        *(
            [own.transform(frame), *own.interval(frame), *own.repair(frame), *own.sample(frame, 1, 0)]
            for own in (imputer, loaded)
        ),
        strict=True,
    ):
        pd.testing.assert_frame_equal(one, other)
    pd.testing.assert_frame_equal(loaded.to_frame(loaded.to_tensor(frame)), frame.drop(columns="order_id"))
    assert loaded.summary() == imputer.summary()
    assert loaded.types_ == imputer.types_
    assert loaded.model_.notes.keys() == imputer.model_.notes.keys()


def test_its_options_come_back(tmp_path):
    frame = pd.DataFrame(measurements().fillna(-9).to_numpy())
    options = {"missing_values": [-9], "bounds": ({0: 0}, np.inf), "add_indicator": True, "factors": 1}
    imputer = ConveyorImputer("linear", **options).set_output(transform="pandas").fit(frame)
    loaded = reloaded(imputer, tmp_path)
    assert loaded.get_params() == imputer.get_params()
    pd.testing.assert_frame_equal(loaded.transform(frame), imputer.transform(frame))


@pytest.mark.parametrize(
    "value",
    [
        (1, "a"),
        b"\x00",
        Decimal("1.50"),
        datetime.date(2024, 2, 29),
        datetime.time(7, 30),
        datetime.datetime.min,
        datetime.timedelta(3, 5),
        pd.Timestamp("2024-07-01", tz="Asia/Kolkata"),
        pd.Period("2024Q2"),
        pd.Interval(0, 2.5),
        {(0, 1): [None, True]},
    ],
)
def test_cells_of_other_types_survive_json(value):
    assert from_json(json.loads(json.dumps(to_json(value)))) == value


def test_a_level_that_is_code_is_refused_by_name(tmp_path):
    colours = list(enum.Enum("Colour", "red green"))
    frame = measurements().assign(colour=colours * 30)
    with pytest.raises(ModelError, match="Colour"):
        ConveyorImputer("linear", factors=1).fit(frame).save(tmp_path / "m")
    assert not (tmp_path / "m").exists()


def test_the_command_and_load_open_an_imputers_file(command):
    ConveyorImputer("linear", factors=2).fit(pd.read_csv(ORCHARD)).save("m.safetensors")
    assert conveyor.load("m.safetensors").factors == 2
    assert "Filled 1" in command("fill", ORCHARD, "--model", "m.safetensors").err


@pytest.mark.parametrize("options", [{}, {"parse_dates": ["planted"], "dtype": {"variety": "category"}}])
def test_the_commands_model_fills_a_frame_as_the_command_does(command, options):
    command("fit", ORCHARD, "-o", "m.safetensors", *QUICKLY)
    command("fill", ORCHARD, "--model", "m.safetensors", "-o", "out.csv", "--every-gap")
    imputer = ConveyorImputer.load("m.safetensors")
    frame = pd.read_csv(ORCHARD, **options).iloc[:, ::-1]
    expected = pd.read_csv("out.csv", **options).iloc[:, ::-1]
    # The command rounds to each column's decimals.
    pd.testing.assert_frame_equal(imputer.transform(frame), expected, atol=0.051, check_dtype=False)
    singles = [imputer.transform(frame[row : row + 1]) for row in range(25)]
    pd.testing.assert_frame_equal(pd.concat(singles), expected[:25], atol=0.051, check_dtype=False)
    pd.testing.assert_frame_equal(reloaded(imputer, Path()).transform(frame), imputer.transform(frame))


@pytest.mark.parametrize(
    ("model", "table"),
    [
        ("v1-orchard.safetensors", ORCHARD),
        ("v2-orchard.safetensors", ORCHARD),
        *((f"0.2.0/{name}.model", f"0.2.0/{name}.csv") for name in ("orchard", "panel", "survey")),
    ],
)
def test_a_released_model_fills_a_frame(model, table):
    imputer = ConveyorImputer.load(SAVED / model)
    modelled = [name for name, kind in imputer.types_.items() if kind not in ("id", "text")]
    frame = pd.read_csv(SAVED / table)
    assert frame[modelled].isna().any(axis=None)
    assert imputer.transform(frame)[modelled].notna().all(axis=None)
    assert None not in map(imputer.fill_record({}).get, modelled)


@pytest.mark.parametrize("name", ["orchard", "panel", "survey"])
def test_a_released_pickle_moves_to_a_file(name, tmp_path):
    imputer = pickle.loads((SAVED / "0.2.0" / f"{name}.pickle").read_bytes())
    frame = pd.read_csv(SAVED / "0.2.0" / f"{name}.csv")
    pd.testing.assert_frame_equal(reloaded(imputer, tmp_path).transform(frame), imputer.transform(frame))


def test_a_tensors_model_fills_an_array(tmp_path, no_gradients):
    model = fitted("linear")
    conveyor.save(model, tmp_path / "m")
    x = punch(curve(20))
    np.testing.assert_allclose(ConveyorImputer.load(tmp_path / "m").transform(x.numpy()), model(x))


def test_a_failed_fit_changes_nothing():
    frame = measurements()
    bad = (100 * frame).set_axis([*"pqr"], axis=1).assign(p=np.inf)
    imputer = ConveyorImputer("linear", factors=1)
    with pytest.raises(DataError):
        imputer.fit(bad)
    with pytest.raises(NotFittedError):
        imputer.transform(frame)
    before = imputer.fit_transform(frame)
    with pytest.raises(DataError):
        imputer.fit(bad)
    pd.testing.assert_frame_equal(imputer.transform(frame), before)
    assert list(imputer.feature_names_in_) == [*"abc"]
